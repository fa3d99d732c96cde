"""What results have in common: they are printed, drawn, reported and saved."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

from specope import outlets
from specope.ope.results.export import Exportable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown:
    """What can be printed, drawn and reported."""

    def summary(self) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """A matplotlib figure. No window is opened."""
        return outlets.presentation().plot(self)

    def report(
        self,
        path: str | os.PathLike[str],
        *evidence: object,
        unit: str | None = None,
        episode: str | Sequence[str] | None = None,
        step: str | Sequence[str] | None = None,
    ) -> None:
        """Write one self-contained HTML page, with any `evidence`, such as a backtest or groups.

        Args:
            unit: That of the rewards, such as "$" or "kWh".
            episode: The reader's word for one, such as "customer", or a word and its plural.
            step: The same for a step, such as "month".
        """
        words = {"unit": unit, "episode": episode, "step": step}
        outlets.presentation().write_report(self, path, *evidence, **words)

    def _repr_html_(self) -> str:
        return outlets.presentation().notebook_html(self)


class Presentable(Shown, Exportable):
    """What a result and a comparison can both do: be shown, exported and kept."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file that `load_result` opens without the data."""
        outlets.storage().save_result(self, path)
