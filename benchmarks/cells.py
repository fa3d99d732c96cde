"""A cell is one method on one log. It runs in a process of its own and is stored when it ends."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from specope import __version__, datasets
from specope.data.atomic import atomic_write
from specope.datasets.cache import VERSION as DATA_VERSION

ROOT = Path(__file__).resolve().parents[1]
CELLS = ROOT / "benchmarks" / "cells"
PEER = "d3rlpy"
VERSION = 1
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

Record = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class BaseCell:
    """What the cells of every benchmark have.

    Its fields and specope's version go into its file's name, so no other version finds the file.
    """

    task: str
    seed: int
    method: str
    settings: dict[str, Any] = field(default_factory=dict)

    def path(self, folder: Path) -> Path:
        key = json.dumps([__version__, DATA_VERSION, asdict(self)], sort_keys=True)
        return folder / f"{self}-{hashlib.sha256(key.encode()).hexdigest()[:10]}.json"


@dataclass(frozen=True, kw_only=True)
class Cell(BaseCell):
    """`kind` is "value" for the target's value, or "ranking" for the order of the candidates."""

    kind: str = "value"
    regime: str
    noise: float = 0.2
    size: int | None = None
    target: int

    def __str__(self) -> str:
        return f"{self.kind}-{self.task}-{self.regime}-t{self.target}-s{self.seed}-{self.method}"

    def load(self) -> datasets.Task:
        options = {k: getattr(self, k) for k in ("regime", "noise", "size", "target", "seed")}
        return datasets.load(self.task, **options)


def write_atomically(path: Path, text: str) -> None:
    """Leave either the old file or the whole new one."""
    with atomic_write(path) as partial:
        partial.write_text(text, encoding="utf-8")


def kept(name: str, work: Callable[[], Any], folder: Path) -> Any:
    """What `work` gives on one thread of this process. It is stored as JSON, and done only once."""
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            write_atomically(path, json.dumps(work()))
    return json.loads(path.read_text())


def stored(cell: BaseCell, folder: Path) -> Record | None:
    """The cell's record, unless it is missing, damaged or of another version."""
    try:
        record = json.loads(cell.path(folder).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and record.get("version") == VERSION else None


def peer_python(folder: Path) -> Path:
    """The interpreter of d3rlpy's environment, which is installed if need be."""
    python = folder / "bin" / "python"
    probe = [str(python), "-c", "import d3rlpy, specope.datasets"]
    if not python.exists() or subprocess.run(probe, capture_output=True, cwd=ROOT).returncode:
        print(f"Installing d3rlpy in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        torch = f"torch=={version('torch').split('+')[0]}"  # The same on both sides of a ratio.
        for packages in ([torch], ["-r", "benchmarks/requirements-d3rlpy.txt", "-e", "."]):
            subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True, cwd=ROOT)
    return python


def score(measured: Record, task: datasets.Task) -> Record:
    """Set a cell's estimates beside the true values."""
    span = task.return_range[1] - task.return_range[0]

    def beside(fields: Record, name: str) -> Record:
        truth = task.candidates[name].true_value
        return {**fields, "true_value": truth, "error": fields["estimate"] - truth}

    if "ranking" not in measured:
        return {**beside(measured, "target"), "true_stderr": task.true_stderr, "range": span}

    from scipy.stats import spearmanr

    candidates = {name: beside(fields, name) for name, fields in measured["candidates"].items()}
    truths = [candidates[name]["true_value"] for name in measured["ranking"]]
    return {
        **measured,
        "candidates": candidates,
        "range": span,
        "rank_correlation": float(spearmanr(truths, range(len(truths), 0, -1)).statistic),
        "regret": (max(truths) - truths[0]) / span,
    }


def run_alone(module: str, cell: BaseCell, python: Path | None, *arguments: str) -> Record:
    """The cell's fields, and what `module` measures of it in a new process on one thread.

    A failure raises `RuntimeError`.
    """
    python = python or Path(sys.executable)
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "measured.json"
        process = subprocess.run(
            [python, "-m", module, json.dumps(asdict(cell)), output, *arguments],
            cwd=ROOT,
            env={**os.environ, **_ONE_THREAD, "SPECOPE_CACHE": str(datasets.cache_dir().resolve())},
            capture_output=True,
            text=True,
        )
        if process.returncode:
            raise RuntimeError(
                f"{cell} exited with {process.returncode}:\n{process.stderr[-2000:]}"
            )
        return {"version": VERSION, **asdict(cell), **json.loads(output.read_text())}


def measure(cell: Cell, python: Path | None = None) -> Record:
    """Measure a cell on one thread and score it. A failure raises `RuntimeError`."""
    task = cell.load()  # Caches the log, so that generating it is no part of the cell's memory.
    return {"rows": len(task.dataset), **score(run_alone("benchmarks.measure", cell, python), task)}


def store(cell: BaseCell, folder: Path, record: Record) -> None:
    write_atomically(cell.path(folder), json.dumps(record, indent=1))
