"""How often `check_log` doubts a clean log, how small a fault it catches, and what it costs.

Run `python -m benchmarks.log_checks`. It rewrites benchmarks/results/log_checks.md, and resumes.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks import report, runner
from benchmarks.cells import kept
from benchmarks.noisy import held_out, tuned
from specope import Dataset, datasets, evaluate_policy
from specope.checks import review_log
from tests import toys
from tests.checks import problems as generated
from tests.checks import worlds as w

FIRST_SEED = 9000  # The checks were tuned on lower ones.
GAMMA = 0.9
TRIALS = 10

Log = dict[str, Any]
World = Callable[..., Log]

NOISY_SWITCH = partial(w.switch, noise=0.5)
NOISY_DRIFT = partial(w.drift, noise=0.5)


def seeded(make: World, seed: int) -> Log:
    """Every other log lacks its next observations."""
    return make(seed) if seed % 2 else w.without(make(seed), "next_observations")


def false_alarms(problems: Mapping[str, Callable[[int], Dataset]], logs: int) -> Iterator[str]:
    """A row for each problem with a finding, and one for all."""
    yield "| Problem | Logs | Serious finding | Repaired | Note only | Findings |"
    yield "| --- | --- | --- | --- | --- | --- |"
    total = np.zeros(3, int)
    for name, make in problems.items():
        counts, names = np.zeros(3, int), set[str]()
        for seed in range(FIRST_SEED, FIRST_SEED + logs):
            log = make(seed)
            repaired, found = review_log(log, GAMMA if seed % 4 < 2 else 0.99)
            is_serious, is_repaired = any(f.serious for f in found), repaired is not log
            counts += is_serious, is_repaired, bool(found) and not (is_serious or is_repaired)
            names |= {f.name for f in found}
        total += counts
        if names:
            shown = " | ".join(map(str, counts))
            yield f"| {name} | {logs} | {shown} | {', '.join(sorted(names))} |"
    shown = " | ".join(map(str, total))
    yield f"| **All {len(problems)}** | {logs * len(problems):,} | {shown} | |"


def small_log(make: World, seed: int) -> Dataset:
    return Dataset(**seeded(make, seed))


def logs_of(kinds: Mapping[str, World], read: Any = generated.as_logged) -> dict[str, Any]:
    return {name: partial(read, make) for name, make in kinds.items()}


def tasks() -> Iterator[str]:
    def row(name: str, log: Dataset, gamma: float) -> str:
        began = time.process_time()
        found = review_log(log, gamma).findings
        shown = ", ".join(f.name + (" (serious)" if f.serious else "") for f in found) or "none"
        return f"| {name} | {len(log):,} | {shown} | {time.process_time() - began:.2f} |"

    yield "| Log | Rows | Findings | Seconds |"
    yield "| --- | --- | --- | --- |"
    for name in datasets.TASKS:
        for regime in datasets.REGIMES:
            task = datasets.load(name, regime=regime, seed=2)
            yield row(f"{name}, {regime}", task.dataset, task.gamma)


def by_episodes(damage: Callable[[Log], Log]) -> Callable[[World, int, Any], Log]:
    """The whole of a log is damaged, and the size is its number of episodes."""
    return lambda make, seed, episodes: damage(make(seed, episodes=episodes))


def interleaved(make: World, seed: int, episodes: int) -> Log:
    return w.interleaved(*(make(seed + 1000 * i, episodes=episodes // 2) for i in range(2)))


def copied(make: World, seed: int, share: float) -> Log:
    return w.join(log := make(seed), *w.episodes_of(log)[: round(200 * share)])


def echoing(make: World, seed: int, weight: float) -> Log:
    return make(seed, reward=lambda s, earlier, t: s + weight * earlier)


def fading(make: World, seed: int, loss: float) -> Log:
    return make(seed, reward=lambda s, earlier, t: s * (1 - loss * t / 19))


def changing(make: World, seed: int, rise: float) -> Log:
    return (log := make(seed)) | {"rewards": log["rewards"] + rise * (np.arange(4000) >= 2000)}


def jittered(make: World, seed: int, jitter: float) -> Log:
    gaps = np.random.default_rng(seed).uniform(1 - jitter, 1 + jitter, 4000)
    return make(seed) | {"times": gaps.cumsum()}


def coded(make: World, seed: int, rows: int) -> Log:
    log = make(seed)
    log["rewards"][np.random.default_rng(seed).choice(200, rows, replace=False) * 20 + 3] = -999
    return log


EPISODES = ("episodes in the log", (400, 200, 100, 50, 20, 10, 6, 4))
ENDING, ENDLESS = (w.corridor, w.walk), (NOISY_SWITCH, NOISY_DRIFT)
# For each kind: the damage, a discrete and a real-valued problem, and sizes from large to small.
FAULTS: dict[str, tuple[Callable[[World, int, Any], Log], tuple[World, World], str, tuple]] = {
    "Shuffled rows": (by_episodes(w.shuffled), ENDING, *EPISODES),
    "Two environments in turn": (interleaved, ENDING, *EPISODES),
    "Padding": (by_episodes(w.padded), ENDING, *EPISODES),
    "A goal flag that stays on": (by_episodes(w.sticky), ENDING, *EPISODES),
    "Late resets": (by_episodes(w.reset_late), ENDING, *EPISODES),
    "Unmarked resets": (by_episodes(w.unmarked), ENDLESS, *EPISODES),
    "A hidden deadline": (by_episodes(w.deadline), ENDLESS, *EPISODES),
    "Rewards one row late": (by_episodes(partial(w.shifted, rows_late=1)), ENDLESS, *EPISODES),
    "Copies": (copied, ENDLESS, "share of episodes copied", (1, 0.3, 0.1, 0.02, 0.005)),
    "A reward of -999": (coded, ENDLESS, "rows", (40, 10, 3, 1)),
    "Hidden state": (echoing, ENDLESS, "weight of the state before", (0.5, 0.3, 0.2, 0.15, 0.1)),
    "Rewards that fade": (fading, ENDLESS, "share lost by step 20", (1, 0.7, 0.5, 0.3, 0.2)),
    "A changed world": (changing, ENDLESS, "rise in reward halfway", (0.5, 0.3, 0.2, 0.15, 0.1)),
    "Uneven time": (jittered, ENDLESS, "largest relative jitter", (0.9, 0.6, 0.4, 0.3, 0.2)),
}


def smallest_faults() -> Iterator[str]:
    def is_caught(damage: Any, make: World, size: float, seed: int) -> bool:
        log = Dataset(**seeded(lambda s: damage(make, s, size), seed))
        repaired, found = review_log(log, GAMMA)
        return repaired is not log or any(finding.serious for finding in found)

    def smallest(damage: Any, make: World, sizes: tuple) -> str:
        for size in reversed(sizes):
            seeds = range(FIRST_SEED, FIRST_SEED + TRIALS)
            misses = (seed for seed in seeds if not is_caught(damage, make, size, seed))
            if len(list(itertools.islice(misses, 2))) < 2:
                return f"{size:g}" + ", the least tried" * (size == sizes[-1])
        return "missed"

    yield "| Fault | Size | Discrete states | Real states |"
    yield "| --- | --- | --- | --- |"
    for name, (damage, worlds, unit, sizes) in FAULTS.items():
        yield f"| {name} | {unit} | {' | '.join(smallest(damage, m, sizes) for m in worlds)} |"


def costs() -> Iterator[str]:
    cases = {
        "Corridor": (Dataset(**w.corridor()), toys.coin(1), GAMMA),
        "Switch with noisy rewards": (Dataset(**toys.switch(noise=1)), toys.coin(1), GAMMA),
        "Drift": (Dataset(**toys.drift()), toys.constant(0.2), GAMMA),
    }
    for name in ("catch", "icu_sepsis"):
        task = datasets.load(name)
        cases[name] = task.dataset, task.policy, task.gamma
    evaluate_policy(*cases["Corridor"], progress=False)  # The first call also imports.
    yield "| Log | Checks, seconds | Evaluation without them | Added |"
    yield "| --- | --- | --- | --- |"
    for name, (log, pi, gamma) in cases.items():
        began = time.process_time()
        evaluate_policy(log, pi, gamma, progress=False)
        between = time.process_time()
        review_log(log, gamma)
        checks = time.process_time() - between
        rest = between - began - checks
        yield f"| {name} | {checks:.3f} | {rest:.2f} | {checks / rest:.1%} |"


def main(argv: Sequence[str] | None = None) -> int:
    parser = runner.page_parser("log_checks", __doc__)
    parser.add_argument("--logs", type=int, default=25, help="of each small problem")
    options = parser.parse_args(argv)
    sections = {
        "Clean logs of small problems": (
            "The problems are those of `tests/checks/worlds.py`. Half of the logs lack next "
            "observations, and half are checked at gamma 0.9 and half at 0.99.",
            false_alarms(logs_of(w.CLEAN, small_log), options.logs),
        ),
        "Generated problems that the checks were tuned on": (
            "The problems are in `tests/checks/problems/`.",
            false_alarms(logs_of(generated.TUNED), options.logs),
        ),
        "Generated problems that they were not tuned on": (
            "No check was changed for anything that these showed.",
            false_alarms(logs_of(generated.HELD_OUT), options.logs),
        ),
        "Clean logs that a damaged log may match": (
            "These were set apart from the tuned ones because the checks cannot tell them from a "
            "fault.",
            false_alarms(logs_of(generated.LOOKALIKES), options.logs),
        ),
        "The noisy problems": (
            "These are the tuned and the held-out problems of `benchmarks/noisy/`.",
            false_alarms(
                {kind.name: kind.log for kind in (*tuned.PROBLEMS, *held_out.PROBLEMS)},
                options.logs,
            ),
        ),
        "The benchmark logs": (
            "All of these are clean. The checks were tuned on other logs of these tasks.",
            tasks(),
        ),
        "The smallest fault that is caught": (
            f"A fault is caught if it is repaired or serious in at least 9 of {TRIALS} logs, "
            "half of which lack next observations. The first five kinds damage Corridor and Walk. "
            "The others damage Switch and Drift, in 200 episodes of 20 steps unless the size says "
            "otherwise. Their reward is the state plus noise with a standard deviation of 0.5.",
            smallest_faults(),
        ),
        "Cost": ("Each row is one evaluation with default settings.", costs()),
    }
    blocks = [
        "# The checks of a log",
        f"{report.written_by(f'log_checks --logs {options.logs}')} Times are CPU seconds on one "
        "thread. Tables of clean logs list only the problems with a finding.",
    ]
    for title, (text, rows) in sections.items():
        lines = kept(f"{title} {options.logs}", partial(list, rows), options.cells)
        blocks += [f"## {title}", text, "\n".join(lines)]
    return runner.write_page(options.out, *blocks)


if __name__ == "__main__":
    runner.exit_with(main)
