"""How often the intervals of `horizon`, `by_group` and `LOGGED` hold, at default settings.

Run `python -m benchmarks.decisions`. It rewrites benchmarks/results/decisions.md, and resumes.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from benchmarks.cells import ROOT, write_atomically
from specope import LOGGED, Dataset, compare_policies
from specope.data.arrays import Array
from specope.datasets import sepsis

FIRST_SEED = 1000  # Earlier ones were used while the intervals were built.


@dataclass(frozen=True)
class Case:
    """`truth` gives the groups' shares, and their values under the new and the logging policy."""

    log: Callable[[np.random.Generator], Dataset]
    policy: Any
    group_of: Callable[[Array], Array]
    truth: Callable[[float, int | None], tuple[Array, Array, Array]]
    gamma: float
    horizon: int | None = None


class Sepsis:
    """The clinicians' log of 10,000 patients, in four groups by their SOFA score on admission."""

    def __init__(self) -> None:
        self._source = sepsis.SepsisSource()
        named = self._source.candidates(0)
        self.policy, self._logger = named["target"], named["clinicians"]
        with np.load(sepsis._tables_path()) as tables:
            self._moves, self._start = tables["tx_mat"], tables["d_0"]
            self._groups = np.digitize(tables["sofa_scores"], [5, 7, 9])

    def case(self, horizon: int | None, steps: int | None) -> Case:
        def log(rng: np.random.Generator) -> Dataset:
            whole = Dataset(**self._source.log("offline", 0, 10_000, rng))
            if steps is None:
                return whole
            ids = whole.episode_id
            kept = np.arange(len(ids)) - np.searchsorted(ids, ids) < steps
            columns = whole.observations, whole.actions, whole.rewards, whole.next_observations
            columns = tuple(column[kept] for column in (*columns, whole.terminated))
            return Dataset(*columns, episode_id=ids[kept])

        return Case(log, self.policy, self._groups.__getitem__, self._truth, 1.0, horizon)

    def _truth(self, gamma: float, horizon: int | None) -> tuple[Array, Array, Array]:
        """By dynamic programming. State 714 is survival, and the last three end an episode."""
        shares, found = np.bincount(self._groups, self._start), []
        for policy in (self.policy, self._logger):
            chain = np.einsum("sa,sat->st", policy(np.arange(716)), self._moves)
            values = np.zeros(716)
            for _ in range(horizon or 2000):
                values = chain[:, 714] + gamma * chain[:, :713] @ values[:713]
            found.append(np.bincount(self._groups, self._start * values) / shares)
        return shares, found[0], found[1]


class Level:
    """Keep a drifting level near 0. An episode ends if it passes 2, and is cut off after 15 steps.

    The log has 400 episodes and no next observations. The groups start low, near 0 and high.
    """

    @staticmethod
    def policy(levels: Array) -> Array:
        up = np.where(levels[:, 0] < 0, 0.9, 0.1)
        return np.c_[1 - up, up]

    @staticmethod
    def _logger(levels: Array) -> Array:
        up = 1 / (1 + np.exp(-0.5 * levels[:, 0]))
        return np.c_[1 - up, up]

    @staticmethod
    def _group_of(levels: Array) -> Array:
        return np.digitize(levels[:, 0], [-0.5, 1.0])

    @staticmethod
    def _run(policy: Any, n: int, steps: int, rng: np.random.Generator) -> Iterator[tuple]:
        ids, levels = np.arange(n), rng.uniform(-1.5, 1.5, (n, 1))
        for _ in range(steps):
            actions = (rng.random(len(ids)) < policy(levels)[:, 1]).astype(int)
            after = 0.8 * levels[:, 0] + 0.6 * actions - 0.25 + rng.normal(0, 0.3, len(ids))
            ended = after > 2
            yield ids, levels, actions, np.exp(-(after**2)) - 0.1 * actions, ended
            ids, levels = ids[~ended], after[~ended, None]

    def case(self, gamma: float, horizon: int | None) -> Case:
        def log(rng: np.random.Generator) -> Dataset:
            rows = zip(*self._run(self._logger, 400, 15, rng), strict=True)
            ids, levels, actions, rewards, ended = map(np.concatenate, rows)
            return Dataset(levels, actions, rewards, terminated=ended, episode_id=ids)

        return Case(log, self.policy, self._group_of, self._truth, gamma, horizon)

    def _truth(self, gamma: float, horizon: int | None) -> tuple[Array, Array, Array]:
        """From 200,000 simulated episodes of each policy."""
        n, found = 200_000, []
        for policy in (self.policy, self._logger):
            returns, rng = np.zeros(n), np.random.default_rng(0)
            for step, (ids, levels, _, rewards, _) in enumerate(
                self._run(policy, n, horizon or 90, rng)
            ):
                if not step:
                    groups = self._group_of(levels)
                returns[ids] += gamma**step * rewards
            found.append(np.bincount(groups, returns) / np.bincount(groups))
        return np.array([1 / 3, 1 / 2, 1 / 6]), found[0], found[1]


CASES: dict[str, Callable[[], Case]] = {
    "ICU-Sepsis, whole stays": lambda: Sepsis().case(None, None),
    "ICU-Sepsis, cut off at 6 steps, horizon 10": lambda: Sepsis().case(10, 6),
    "Level, gamma 0.9": lambda: Level().case(0.9, None),
    "Level, gamma 1, horizon 25": lambda: Level().case(1.0, 25),
}
ANSWERS = ("Value", "`LOGGED`", "Gain")


def measure(case: Case, seed: int) -> list[list[list[float]]]:
    """For all starts and then each group, and for each of `ANSWERS`: value, ends, reliable."""
    log, policies = case.log(np.random.default_rng(seed)), {"new": case.policy, "now": LOGGED}
    whole = compare_policies(
        log, policies, case.gamma, horizon=case.horizon, seed=seed, progress=False
    )
    tables = whole, *whole.by_group(case.group_of(log.initial_observations)).values()
    answers = [(*table.results.values(), table.difference("new", "now")) for table in tables]
    return [[[own.value, *own.interval, own.reliable] for own in row] for row in answers]


def rows(name: str, logs: int, first: int, redo: bool) -> Iterator[str]:
    case, slug = CASES[name](), "-".join(name.lower().replace(",", "").split())
    path = ROOT / "benchmarks" / "cells" / f"decisions-{slug}-{first}.json"
    done = json.loads(path.read_text()) if path.exists() and not redo else []
    for seed in range(first + len(done), first + logs):
        done.append(measure(case, seed))
        write_atomically(path, json.dumps(done))
    shares, new, now = case.truth(case.gamma, case.horizon)
    by_group = np.c_[new, now, new - now]
    truth = np.vstack([shares @ by_group, by_group])
    value, low, high, reliable = np.moveaxis(np.array(done[:logs], float), -1, 0)
    held, errors = (low <= truth) & (truth <= high), np.abs(value - truth)
    for starts, part in (("All", slice(1)), (f"{len(shares)} groups", slice(1, None))):
        for answer, title in enumerate(ANSWERS):
            own = slice(None), part, answer
            span = " to ".join(dict.fromkeys(f"{end(truth[own[1:]]):.3f}" for end in (min, max)))
            yield (
                f"| {name} | {starts} | {title} | {span} | {held[own].sum()} of {held[own].size} "
                f"({held[own].mean():.0%}) | {np.median((high - low)[own]):.3f} | "
                f"{errors[own].mean():.3f} | {reliable[own].mean():.0%} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, nargs=4, default=[20] * 4, help="for each problem")
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED)
    parser.add_argument("--redo", action="store_true", help="discard the stored results")
    options = parser.parse_args()
    torch.set_num_threads(1)
    lines = [
        "# Horizons, groups and the logging policy",
        "",
        f"Written by `python -m benchmarks.decisions --logs {' '.join(map(str, options.logs))}`: "
        "so many independent logs of each problem, at default settings. Each compares a new policy "
        "with `LOGGED`, and the gain is their difference. Held counts the 95% intervals that hold "
        "the true value. The groups of one log share some of their error.",
        "",
        "- **ICU-Sepsis** (Choudhary, Gupta and Thomas): 10,000 patients treated by the "
        "clinicians, in four groups by their SOFA score on admission. True values are exact.",
        "- **Level**: a real-valued level that drifts, and ends the episode if it passes 2. There "
        "are 400 episodes, cut off after 15 steps, with no next observations. The groups start "
        "low, near 0 and high. True values are the means of 200,000 simulated episodes.",
        "",
        "| Problem | Starts | Answer | True value | Held | Median width | Mean absolute error "
        "| Reliable |",
        "| --- | --- | --- | --- | --- | --- | --- | --- |",
        *(
            row
            for name, logs in zip(CASES, options.logs, strict=True)
            for row in rows(name, logs, options.first_seed, options.redo)
        ),
    ]
    text = "\n".join(lines) + "\n"
    write_atomically(ROOT / "benchmarks" / "results" / "decisions.md", text)
    print(text)


if __name__ == "__main__":
    main()
