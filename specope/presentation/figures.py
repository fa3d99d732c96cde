"""Finds the picture for a result or an answer. matplotlib is imported only when one is drawn."""

import base64
from typing import TYPE_CHECKING

from specope.ope.results import Comparison
from specope.presentation.dossier import Dossier

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(obj: object, *, on_page: bool) -> "Figure":
    """On a page, the picture has no heading of its own, and the browser finds its fonts."""
    from specope.presentation.canvas import house_style
    from specope.presentation.comparison import draw_comparison
    from specope.presentation.result import draw_result
    from specope.presentation.risk import draw_distribution, draw_sensitivity

    dossier = Dossier.of(obj)
    with house_style():
        if dossier.distributions:
            return draw_distribution(dossier.distributions[""], on_page)
        if dossier.sensitivity is not None:
            return draw_sensitivity(dossier.sensitivity, on_page)
        if isinstance(dossier.subject, Comparison):
            return draw_comparison(dossier.subject)
        return draw_result(dossier.subject, on_page)


def image(drawn: "Figure", described: str, kind: str = "plain") -> str:
    """As a piece of HTML that holds the picture itself. A "broad" one scrolls on a phone."""
    from specope.presentation.canvas import svg

    source = f"data:image/svg+xml;base64,{base64.b64encode(svg(drawn)).decode()}"
    hint = '<small class="hint">Scroll the picture sideways.</small>' * (kind == "broad")
    return f'<div class="wide"><img class="{kind}" alt="{described}" src="{source}"></div>{hint}'


def picture(obj: object, described: str, kind: str = "plain") -> str:
    return image(figure(obj, on_page=True), described, kind)


def gains(comparison: Comparison, reference: str, unit: str) -> str:
    from specope.presentation.canvas import house_style
    from specope.presentation.comparison import draw_gains

    with house_style():
        drawn = draw_gains(comparison, reference, unit)
    return image(drawn, "Each policy's gain and its likely range, as in the table", "narrow")
