"""Reads what a page or a picture shows."""

import itertools
from html.parser import HTMLParser

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

AWKWARD = ["<script>alert(1)</script>", '"><img src=x>', "a &amp; b", "$x^$", "策略", "سیاست"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.rows, self.text = [], [], [], ""
        self._in_cell = False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for key, value in attrs if key in ("src", "href", "srcset")]
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.rows[-1][-1] += data


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


def assert_legible(figure):
    """No text leaves the figure or covers other text."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    shown = list(figure.texts)
    for axes in figure.axes:
        shown += [*axes.texts, *(axes.get_legend().texts if axes.get_legend() else ())]
        if axes.axison:
            shown += [*axes.get_xticklabels(), *axes.get_yticklabels(), axes._left_title]
            shown += [axes.xaxis.label, axes.yaxis.label]
    boxes = [(t.get_text(), t.get_window_extent().padded(-1)) for t in shown if t.get_text()]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
    for (a, first), (b, second) in itertools.combinations(boxes, 2):
        assert not first.overlaps(second), (a, b)
