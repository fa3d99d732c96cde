"""Pictures and pages for a result, a comparison, or an answer that rests on one."""

import os
from typing import TYPE_CHECKING, Any

from specope.data.atomic import atomic_write
from specope.presentation import figures, notebook, report
from specope.presentation.dossier import Dossier
from specope.presentation.vocabulary import Vocabulary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["notebook_html", "plot", "write_report"]


def plot(obj: object) -> "Figure":
    """A result's convergence and coverage, a comparison's intervals, or an answer's curves.

    The figure shows in a notebook and has `savefig`. pyplot does not know of it.
    """
    return figures.figure(obj, on_page=False)


def write_report(
    obj: object, path: str | os.PathLike[str], *evidence: object, **words: Any
) -> None:
    """Write one HTML page that needs no other file and no network."""
    report.check_name(path)
    page = report.page(Dossier.of(obj, *evidence, terms=Vocabulary.of(**words)))
    with atomic_write(path) as temporary:
        temporary.write_text(page, encoding="utf-8")


def notebook_html(obj: object) -> str:
    """The numbers, doubts and notes, as a piece of HTML that takes on the notebook's colours."""
    return notebook.fragment(obj)
