"""How time and memory grow with rows and policies, as ratios within one run.

Run `python -m benchmarks.scaling` on an idle Linux machine with 10 GiB of free disk. It rewrites
benchmarks/results/scaling.md.
"""

import argparse
import compileall
import multiprocessing
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import specope
from benchmarks.cells import ROOT, write_atomically
from specope.learn.networks import FeatureNetwork
from specope.npiv.learner import SpectralLearner
from specope.ope import Problem
from specope.ope.bellman import linear
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows

Row = tuple[str, str, str]
WIDTH, STEPS = 64, 50


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def private_gib() -> float:
    """Memory that no file backs."""
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 2**20


def _watched(load: Callable[[], tuple[Any, Any, float]]) -> tuple[float, float, float]:
    torch.set_num_threads(1)
    peak = [0.0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], private_gib())
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    arguments, evaluate, start = load(), specope.evaluate_policy, time.process_time()
    value = evaluate(*arguments, progress=False).value
    return time.process_time() - start, peak[0], value


def evaluated_alone(load: Callable[[], tuple[Any, Any, float]]) -> tuple[float, float, float]:
    """CPU seconds, peak private GiB and the value, from a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_watched, (load,))


def _mountain_car(size: int) -> tuple[Any, Any, float]:
    task = specope.datasets.load("mountain_car", size=size)
    return task.dataset, task.policy, task.gamma


def rows() -> Iterator[Row]:
    sizes = (150_000, 1_500_000)
    for size in sizes:
        truth = specope.datasets.load("mountain_car", size=size).true_value
    small, large = (evaluated_alone(partial(_mountain_car, size)) for size in sizes)
    errors = f"errors {small[2] - truth:+.2f} and {large[2] - truth:+.2f}"
    yield (
        "Mountain Car, 1.5 million rows over 150,000",
        f"{large[0] / small[0]:.1f} times the time, {large[1]:.2f} GiB",
        f"{small[0]:.0f} s and {large[0]:.0f} s; {errors}",
    )


def policies() -> Iterator[Row]:
    """The candidates of the first two targets, on the first's log, against that target alone."""
    for name in specope.datasets.TASKS:
        regime = "offline" if name == "icu_sepsis" else "mixed"
        tasks = [specope.datasets.load(name, regime=regime, target=target) for target in (0, 1)]
        every = [candidate.policy for task in tasks for candidate in task.candidates.values()]
        ten = {str(number): pi for number, pi in enumerate(every[:10])}
        log, gamma = tasks[0].dataset, tasks[0].gamma
        compare = partial(specope.compare_policies, log, gamma=gamma, progress=False)
        # The first run pays for late imports. The others stand around the ten, against drift.
        runs = ({"0": ten["0"]}, {"0": ten["0"]}, ten, {"0": ten["0"]})
        _, before, together, after = (seconds(partial(compare, chosen)) for chosen in runs)
        one = (before + after) / 2
        yield (
            f"Ten policies over one, {name}",
            f"{together / one:.1f} times the time",
            f"{one:.1f} s and {together:.1f} s",
        )


def _mostly_one(observations: Any) -> Any:
    return np.tile([0.2, 0.8], (len(observations), 1))


def _on_disk(path: Path) -> tuple[Any, Any, float]:
    return specope.load_dataset(path), _mostly_one, 0.9


def disk(gib: float = 4.1) -> Iterator[Row]:
    """s' = s / 2 + a + noise in the first of 64 columns, which is also the reward."""
    rng = np.random.default_rng(0)
    episodes, batch = int(gib * 2**30 / (8 * WIDTH * STEPS)) // 2000 * 2000 + 2000, 2000
    with tempfile.TemporaryDirectory() as folder:
        shape = (episodes, STEPS, WIDTH)
        now, following = (np.memmap(Path(folder, n), np.float32, "w+", shape=shape) for n in "ab")
        actions = rng.integers(2, size=shape[:2])
        for first in range(0, episodes, batch):
            part = slice(first, first + batch)
            states = 0.1 * rng.standard_normal((batch, STEPS + 1, WIDTH), np.float32)
            for step in range(STEPS):
                states[:, step + 1, 0] += states[:, step, 0] / 2 + actions[part, step]
            now[part], following[part] = states[:, :-1], states[:, 1:]
        path = Path(folder, "log.specope")
        specope.Dataset(
            now.reshape(-1, WIDTH),
            actions.ravel(),
            now[..., 0].ravel(),
            following.reshape(-1, WIDTH),
            truncated=np.arange(actions.size) % STEPS == STEPS - 1,
        ).save(path)
        cpu, peak, value = evaluated_alone(partial(_on_disk, path))
        yield (
            f"A log of {path.stat().st_size / 2**30:.1f} GiB on disk ({actions.size:,} rows)",
            f"{peak:.2f} GiB of private memory",
            f"{cpu:.0f} s; value {value:.3f}, true {0.9 * 0.8 / (0.1 * 0.55):.3f}",
        )


def imports() -> Iterator[Row]:
    def timed(statement: str) -> float:
        code = f"import time; t = time.process_time(); {statement}; print(time.process_time() - t)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    # pip compiled torch's source when it installed it, but not that of a checkout.
    compileall.compile_dir(Path(specope.__file__).parent, quiet=1)
    # Taken in turns, so that a change in the machine's speed meets them all.
    statements = ("import torch", "import specope", "from specope import evaluate_policy")
    base, *others = np.min([list(map(timed, statements)) for _ in range(7)], axis=0)
    for statement, own in zip(statements[1:], others, strict=True):
        yield f"`{statement}` over `import torch`", f"{own / base:.2f} times", f"{own:.2f} s"


def rates() -> Iterator[Row]:
    """Floating-point operations a second, counted by torch, over those of one large product."""
    from torch.utils.flop_counter import FlopCounterMode

    def operations(work: Callable[[], object]) -> int:
        with FlopCounterMode(display=False) as counter:
            work()
        return counter.get_total_flops()

    square, generator = torch.ones(2048, 2048), torch.Generator().manual_seed(0)
    phi, psi = (
        FeatureNetwork(3, 16, hidden=hidden, n_fits=3, generator=generator)
        for hidden in ((32, 32), (64, 64))
    )
    learner = SpectralLearner(phi, psi, torch.ones(3), n_features=16, n_outcomes=2)
    x = torch.randn(256, 3, generator=generator)

    task = specope.datasets.load("mountain_car")
    log = CodedLog(task.dataset, task.gamma, specope.ope.Settings())
    target = TargetPolicy(log, Problem(task.dataset, task.policy, task.gamma))
    shard = next(WeightedRows(target).shards())
    features = torch.randn(1, len(shard), 201, generator=generator)
    runs = [
        linear.FeatureRun(block, p, features[:, p], features[:, p]) for block, p in shard.runs()
    ]
    works: tuple[Callable[[], object], ...] = (
        lambda: square @ square,
        lambda: learner.refit([(x, x[:, :2], x)] * 100, [1e-3] * 100),
        lambda: linear.Moments.of(runs, shard, shard.rewards[None], dtype=torch.float32),
    )
    best = np.min([list(map(seconds, works)) for _ in range(10)], axis=0)
    peak, step, solve = np.array(list(map(operations, works))) / best / 1e9
    for what, own in (("A training step", step), ("The final solve's moments", solve)):
        yield (
            f"{what} over a large float32 matrix product",
            f"{own / peak:.0%} of its rate",
            f"{own:.0f} and {peak:.0f} GFLOP/s",
        )


def main() -> None:
    parts = {part.__name__: part for part in (rows, policies, disk, imports, rates)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, help="replace only these parts' rows")
    only, path = parser.parse_args().only, ROOT / "benchmarks" / "results" / "scaling.md"
    torch.set_num_threads(1)
    head = [
        "# Scaling",
        "",
        "Written by `python -m benchmarks.scaling`, at default settings. Times are CPU seconds on "
        "one thread, and memory is the peak of what no file backs.",
        "",
        "| What | Figure | Behind it |",
        "| --- | --- | --- |",
    ]
    kept = path.read_text().splitlines()[len(head) :] if only and path.exists() else []
    lines = {line.split(" | ")[0]: line for line in kept}
    for name in only or parts:
        for row in parts[name]():
            line = lines[f"| {row[0]}"] = f"| {' | '.join(row)} |"
            print(line, flush=True)
    write_atomically(path, "\n".join([*head, *lines.values()]) + "\n")


if __name__ == "__main__":
    main()
