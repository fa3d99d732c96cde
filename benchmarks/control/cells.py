"""A control cell is one method on one log, for one policy or for all of the task's."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.cells import BaseCell, Record, run_alone
from benchmarks.control.tasks import ControlTask, folder_of, load


@dataclass(frozen=True, kw_only=True)
class ControlCell(BaseCell):
    """`level` is None for all the policies in one comparison. `digest` is the task's."""

    log: str
    rows: int
    level: int | None
    digest: str

    def __str__(self) -> str:
        targets = "all" if self.level is None else f"level{self.level}"
        return f"control-{self.task}-{self.log}-s{self.seed}-{targets}-{self.method}"

    def load(self, folder: Path | None) -> ControlTask:
        return load(self.task, self.log, self.seed, folder, rows=self.rows)


def score(measured: Record, task: ControlTask) -> Record:
    """Set a cell's estimates beside the true values."""
    truths = task.monte_carlo
    results = {
        name: {**fields, "true_value": truths[name].value, "true_stderr": truths[name].stderr}
        for name, fields in measured["results"].items()
    }
    return {**measured, "results": results, "spread": task.spread, "n_policies": len(truths)}


def measure(cell: ControlCell, python: Path | None, dope: Path | None, zoo: Path | None) -> Record:
    """Measure a cell on one thread and score it. A failure raises `RuntimeError`."""
    folder = folder_of(cell.task, dope, zoo)
    task = cell.load(folder)
    # Both are cached first: the cell's process then needs no simulator, and no memory for one.
    _ = task.dataset, task.monte_carlo
    arguments = [str(folder.expanduser().absolute())] if folder else []
    return score(run_alone("benchmarks.control.measure", cell, python, *arguments), task)
