"""Pictures and pages for a result, a comparison, or an answer that rests on one."""

import os
from typing import TYPE_CHECKING

from specope.data.atomic import atomic_write
from specope.ope.results import Comparison
from specope.presentation import notebook, report
from specope.presentation.dossier import Dossier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["notebook_html", "plot", "write_report"]


def plot(obj: object) -> "Figure":
    """A result's convergence and coverage, a comparison's intervals, or an answer's curves.

    The figure shows in a notebook and has `savefig`. pyplot does not know of it.
    """
    return _figure(obj, on_page=False)


def write_report(obj: object, path: str | os.PathLike[str], *evidence: object) -> None:
    """Write one HTML page that needs no other file and no network."""
    from specope.presentation.canvas import svg

    report.check_name(path)
    page = report.page(
        Dossier.of(obj, *evidence), lambda subject: svg(_figure(subject, on_page=True))
    )
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def notebook_html(obj: object) -> str:
    """The numbers, doubts and notes, as a piece of HTML that takes on the notebook's colours."""
    return notebook.fragment(obj)


def _figure(obj: object, *, on_page: bool) -> "Figure":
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
            return draw_comparison(dossier.subject, on_page)
        return draw_result(dossier.subject, on_page)
