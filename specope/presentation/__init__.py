"""Pictures and pages for a result or a comparison."""

import os
from typing import TYPE_CHECKING

from specope.data.atomic import atomic_write
from specope.ope.results import Comparison, PolicyValue
from specope.presentation import pages

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["notebook_html", "plot", "write_report"]


def plot(obj: object) -> "Figure":
    """A result's convergence and coverage, or a comparison's intervals side by side.

    The figure shows in a notebook and has `savefig`. pyplot does not know of it.
    """
    return _figure(_checked(obj), on_page=False)


def write_report(obj: object, path: str | os.PathLike[str]) -> None:
    """Write one HTML page that needs no other file and no network."""
    from specope.presentation.canvas import svg

    shown = _checked(obj)
    page = pages.report(shown, svg(_figure(shown, on_page=True)))
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def notebook_html(obj: object) -> str:
    """The numbers and the warnings, as a piece of HTML that takes on the notebook's colours."""
    return pages.fragment(_checked(obj))


def _checked(obj: object) -> PolicyValue | Comparison:
    if not isinstance(obj, PolicyValue | Comparison):
        raise ValueError(f"Only a result or a comparison can be shown, not a {type(obj).__name__}.")
    return obj


def _figure(obj: PolicyValue | Comparison, *, on_page: bool) -> "Figure":
    """On a page, the picture has no heading of its own, and the browser finds its fonts."""
    from specope.presentation.canvas import house_style
    from specope.presentation.comparison import draw_comparison
    from specope.presentation.result import draw_result

    with house_style():
        if isinstance(obj, Comparison):
            return draw_comparison(obj, on_page)
        return draw_result(obj, on_page)
