"""A progress bar on standard error."""

import sys
from types import TracebackType
from typing import Any, Self


class Progress:
    """Draws if `wanted` is True, or if it is None on a terminal or in a notebook.

    Attributes:
        label: Stands before the bar.
    """

    def __init__(self, wanted: bool | None) -> None:
        self.label = "evaluating"
        self._wanted = _is_watched() if wanted is None else wanted
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._wanted:
            from rich import progress
            from rich.console import Console

            console = Console(stderr=True)
            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TextColumn("{task.fields[status]}", markup=False),
                progress.TimeElapsedColumn(),
                console=console,
                transient=console.is_terminal,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._task = self._bar.add_task(self.label, total=None, status="reading the log")
            self._bar.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if self._bar is not None:
            self._bar.stop()

    def show(self, status: str, done: int = 0, expected: int = 0) -> None:
        """The bar never fills, since the loop may take longer than `expected`."""
        if self._bar is not None:
            total = max(done, expected) + 1
            self._bar.update(
                self._task, description=self.label, status=status, completed=done, total=total
            )


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules and "ipykernel" in type(sys.stderr).__module__
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
