"""How time and memory grow with policies, rows and workers, and how long a log takes to load.

python -m benchmarks.speed
"""

import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import specope
from benchmarks import report, runner
from benchmarks.cells import kept
from specope import Dataset, datasets
from specope.data import write_dataset
from specope.parallel import one_thread

Row = dict[str, str]
WIDTH, STEPS, GAMMA, CHANCE = 8, 50, 0.9, 0.8
TRUE_VALUE = GAMMA * CHANCE / ((1 - GAMMA) * (1 - GAMMA / 2))
FILES = ("log.specope", "log.npz", "log.hdf5", "log.parquet", "log.csv", "rlds")


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """What `work` gives, and its CPU seconds."""
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def drift(rows: int) -> Dataset:
    """s' = s / 2 + a + noise in the first column, which is also the reward. The rest is noise."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(rows // STEPS, STEPS))
    states = 0.1 * rng.standard_normal((len(actions), STEPS + 1, WIDTH), np.float32)
    for step in range(STEPS):
        states[:, step + 1, 0] += states[:, step, 0] / 2 + actions[:, step]
    now, following = (part.reshape(-1, WIDTH) for part in (states[:, :-1], states[:, 1:]))
    last = np.arange(actions.size) % STEPS == STEPS - 1
    return Dataset(now, actions.ravel(), now[:, 0], following, truncated=last)


def mostly_one(observations: Any) -> Any:
    return np.tile([1 - CHANCE, CHANCE], (len(observations), 1))


@cache
def _import_late_modules() -> None:
    specope.evaluate_policy(drift(1000), mostly_one, GAMMA, steps=1, progress=False)


def policies(name: str) -> Row:
    regime = "offline" if name == "icu_sepsis" else "mixed"
    task, other = (datasets.load(name, regime=regime, target=target) for target in (1, 2))
    every = [known.policy for own in (task, other) for known in own.candidates.values()]
    ten, log = {str(i): pi for i, pi in enumerate(every[:10])}, task.dataset
    asked = {"gamma": task.gamma, "progress": False}
    _import_late_modules()
    _, one = timed(partial(specope.evaluate_policy, log, task.policy, **asked))
    _, together = timed(partial(specope.compare_policies, log, ten, **asked))
    prepared, to_prepare = timed(partial(specope.prepare, log, **asked))
    _, further = timed(prepared.evaluate, task.policy)
    return {
        "Task": name,
        "Rows": f"{len(log):,}",
        "One policy": f"{one:.1f}",
        "Ten": f"{together:.1f}",
        "Ten over one": f"{together / one:.1f}",
        "`prepare`": f"{to_prepare:.1f}",
        "Then one policy": f"{further:.1f}",
    }


def _evaluate_file(path: Path) -> tuple[float, float, float]:
    """The value, the CPU seconds, and the peak GiB of the memory that no file backs."""
    peak = [0]

    def watch() -> None:
        while True:
            status = Path("/proc/self/status").read_text()
            peak[0] = max(peak[0], int(status.split("RssAnon:")[1].split()[0]))
            time.sleep(0.05)

    threading.Thread(target=watch, daemon=True).start()
    with one_thread():
        _import_late_modules()
        evaluate = partial(specope.evaluate_policy, progress=False)
        result, seconds = timed(evaluate, specope.load_dataset(path), mostly_one, GAMMA)
    return result.value, seconds, peak[0] / 2**20


def growth(rows: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        drift(rows).save(path := Path(folder, FILES[0]))
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            value, seconds, peak = pool.apply(_evaluate_file, (path,))
        return {
            "Rows": f"{rows:,}",
            "File, GiB": f"{path.stat().st_size / 2**30:.2f}",
            "CPU seconds": f"{seconds:.0f}",
            "Peak GiB": f"{peak:.2f}",
            "Value": f"{value:.3f}",
        }


def loading(name: str, rows: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        kind = write_dataset(drift(rows), path := Path(folder, name))
        seconds = min(timed(specope.load_dataset, path)[1] for _ in range(2))
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
    cells = kind, f"{rows:,}", f"{size / 1e6:.0f}", f"{seconds:.2f}"
    return dict(zip(("Format", "Rows", "MB", "CPU seconds"), cells, strict=True))


def workers(rows: int) -> Row:
    _import_late_modules()
    log, seconds = drift(rows), []
    for n_jobs in (1, 2):
        began = time.perf_counter()
        specope.sweep(log, {"pi": mostly_one}, GAMMA, seeds=range(6), n_jobs=n_jobs)
        seconds.append(time.perf_counter() - began)
    one, two = seconds
    cells = f"{rows:,}", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"
    return dict(zip(("Rows", "One worker", "Two workers", "Times as fast"), cells, strict=True))


# Each has its measurement, its heading and its legend.
PARTS: dict[str, tuple[Callable[..., Row], str, str]] = {
    "policies": (
        policies,
        "Many policies",
        "CPU seconds of `evaluate_policy` on the target, of `compare_policies` on ten candidates, "
        "and of `prepare` followed by `evaluate` on the target.",
    ),
    "rows": (
        growth,
        "Many rows",
        f"One policy on a saved log with {WIDTH} numbers an observation, in a process of its own. "
        "The peak is that of the memory which no file backs, torch included. The true value is "
        f"{TRUE_VALUE:.3f}.",
    ),
    "loading": (
        loading,
        "Loading",
        "The same log through `load_dataset`, from the page cache: the better of two loads.",
    ),
    "workers": (
        workers,
        "Workers",
        "Seconds by the wall clock for a `sweep` over six seeds, with starting the workers.",
    ),
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = runner.page_parser("speed", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--tasks", nargs="+", choices=datasets.TASKS, default=datasets.TASKS)
    parser.add_argument(
        "--rows",
        nargs="+",
        type=int,
        default=[100_000, 1_000_000, 10_000_000],
        help="of the generated logs. The workers get the first, and the second is loaded",
    )
    options = parser.parse_args(argv)
    arguments = {
        "policies": [(name,) for name in options.tasks],
        "rows": [(rows,) for rows in options.rows],
        "loading": [(name, options.rows[:2][-1]) for name in FILES],
        "workers": [(options.rows[0],)],
    }
    blocks = ["# Speed", f"{report.written_by('speed')} Default settings, and one thread a run."]
    if left_out := [title for name, (_, title, _) in PARTS.items() if name not in options.parts]:
        blocks.append(f"Not measured in this run: {', '.join(left_out).lower()}.")
    for name in options.parts:
        measure, title, legend = PARTS[name]
        rows = (
            kept("-".join(map(str, (name, *own))), partial(measure, *own), options.cells)
            for own in arguments[name]
        )
        blocks += report.table(title, legend, rows)
    return runner.write_page(options.out, *blocks)


if __name__ == "__main__":
    runner.exit_with(main)
