"""Pieces of HTML. All text from a user or a result passes through `text`."""

import html
import re
from collections.abc import Iterable, Sequence

from specope.presentation import words


def text(plain: object) -> str:
    return html.escape(words.visible(str(plain)))


def sentence(plain: str) -> str:
    """A warning marks code with backticks."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", text(plain))


def name(plain: object) -> str:
    """Isolated, so that a right-to-left name does not reorder the text around it."""
    return f"<bdi>{text(plain)}</bdi>"


def doubt(markup: str) -> str:
    return f'<strong class="doubt">{markup}</strong>'


def verdict(reliable: bool) -> str:
    return "reliable" if reliable else doubt(words.UNRELIABLE)


def paragraph(markup: str, kind: str = "") -> str:
    return f'<p class="{kind}">{markup}</p>' if kind else f"<p>{markup}</p>"


def bullets(items: Iterable[str], kind: str = "") -> str:
    listed = "".join(f"<li>{item}</li>" for item in items)
    return listed and (f'<ul class="{kind}">' if kind else "<ul>") + listed + "</ul>"


def table(head: Sequence[str], rows: Iterable[Sequence[str]], *, title_column: int = 0) -> str:
    """Cells are HTML already. Only those of `title_column` may wrap.

    Each cell carries its column's head, so that a narrow page can stack a row of many columns.
    """
    labels = [re.sub("<[^>]*>", "", cell.replace("<small>", " ")) for cell in head]
    lines = [f'<div class="wide"><table class="{"many" if len(head) > 3 else "few"}">']
    lines.append(f"<thead><tr>{''.join(f'<th>{cell}</th>' for cell in head)}</tr></thead><tbody>")
    for row in rows:
        cells = [
            f'<td data-head="{label}">{cell and f"<span>{cell}</span>"}</td>'
            for label, cell in zip(labels, row, strict=True)
        ]
        cells[title_column] = f'<th scope="row">{row[title_column]}</th>'
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody></table></div>"])


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    """Names and values, both HTML already."""
    rows = (f'<tr><th scope="row">{key}</th><td>{value}</td></tr>' for key, value in pairs)
    return "\n".join(['<table class="facts"><tbody>', *rows, "</tbody></table>"])


def section(title: str, *parts: str) -> str:
    """Nothing, if it has no content."""
    body = "\n".join(filter(None, parts))
    return body and f"<section><h2>{title}</h2>\n{body}</section>"
