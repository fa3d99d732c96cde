"""A study is a set of cells, each stored as it finishes, so that a killed run resumes."""

import hashlib
import json
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from specope.data.atomic import atomic_write
from specope.npiv import IVWarning
from specope.version import __version__

VERSION = 1
# The estimators' defaults were tuned on seeds below this.
_FIRST_SEED = 2000
Cell = dict[str, Any]


def grid(**axes: Sequence[Any]) -> list[Cell]:
    """Every combination, with the last axis changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _compute(function: Callable[..., Cell], arguments: Cell) -> tuple[Cell, Cell]:
    began = time.process_time()
    with warnings.catch_warnings():
        # Cells record what they need of a fit's doubts, and hard cases are the point here.
        warnings.simplefilter("ignore", IVWarning)
        result = function(**arguments)
    return arguments, result | {"cpu_seconds": time.process_time() - began}


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


@dataclass(frozen=True)
class Runner:
    """Computes the cells that `folder` does not hold yet.

    Attributes:
        full: Whether to use the paper's sizes.
        seeds: How many seeds to run, if not the study's own number.
        archive: The real dSprites file, if there is one.
    """

    folder: Path
    full: bool = False
    seeds: int | None = None
    archive: str | None = None
    jobs: int = 1
    tell: Callable[[str], None] = lambda _: None

    def seed_range(self, reduced: int, full: int) -> range:
        return range(_FIRST_SEED, _FIRST_SEED + (self.seeds or (full if self.full else reduced)))

    def run(self, function: Callable[..., Cell], cells: Sequence[Cell]) -> list[Cell]:
        """Each cell's arguments joined with what `function(**arguments)` returns."""
        from joblib import Parallel, delayed

        name = function.__name__
        self.folder.mkdir(parents=True, exist_ok=True)
        missing = [cell for cell in cells if self._read(name, cell) is None]
        if len(missing) < len(cells):
            self.tell(f"{name}: {len(cells) - len(missing)} of {len(cells)} cells already done")
        work = (delayed(_compute)(function, cell) for cell in missing)
        finished = Parallel(self.jobs, return_as="generator_unordered")(work)
        for count, (arguments, result) in enumerate(finished, len(cells) - len(missing) + 1):
            record = {"version": VERSION, "arguments": arguments, "result": result}
            write_text(self._path(name, arguments), json.dumps(record))
            self.tell(f"{name}: {count} of {len(cells)}")
        return [cell | (self._read(name, cell) or {}) for cell in cells]

    def _path(self, name: str, arguments: Cell) -> Path:
        key = json.dumps([__version__, arguments], sort_keys=True)
        return self.folder / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:12]}.json"

    def _read(self, name: str, arguments: Cell) -> Cell | None:
        return read_cell(self._path(name, arguments))


def read_cell(path: Path) -> Cell | None:
    """A stored result, or None for one that is absent, damaged or of another version."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        return dict(record["result"]) if record["version"] == VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None
