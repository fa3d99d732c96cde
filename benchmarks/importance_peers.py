"""The importance-sampling estimators beside SCOPE-RL's and Open Bandit Pipeline's.

    pip install --no-deps --target PEERS scope-rl==0.2.1 obp==0.4.1
    python -m benchmarks.importance_peers PEERS

Both sides get the same logs, propensities, kernel and Q. Then the uniform policy is estimated from
the Thompson-sampling logs of the Open Bandit Dataset (Saito et al., ZOZO), whose sample comes with
`obp`. `--keep FILE` stores the peers' numbers, against which the tests hold ours.
"""

import argparse
import importlib
import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import MagicMock

import numpy as np

import specope
from benchmarks.cells import ROOT, write_atomically
from specope.data.arrays import Array
from specope.ope.uncertainty import Uncertainty

SCOPE_RL = {
    "is": "TrajectoryWiseImportanceSampling",
    "wis": "SelfNormalizedTIS",
    "pdis": "PerDecisionImportanceSampling",
    "wpdis": "SelfNormalizedPDIS",
    "dr": "DoublyRobust",
    "wdr": "SelfNormalizedDR",
}
OBP = {
    "is": "InverseProbabilityWeighting",
    "wis": "SelfNormalizedInverseProbabilityWeighting",
    "dr": "DoublyRobust",
    "wdr": "SelfNormalizedDoublyRobust",
}
GAMMA, BANDWIDTH, EPISODES = 0.9, 0.3, 300


@dataclass(frozen=True)
class Case:
    """Episodes of one length, among four states. Discrete actions number three."""

    steps: int
    discrete: bool = True

    def log(self) -> specope.Dataset:
        rng, shape = np.random.default_rng(self.steps), (EPISODES, self.steps)
        states = rng.integers(4, size=shape)
        if self.discrete:
            chances = rng.dirichlet(np.full(3, 8.0), 4)[states]
            actions = (chances.cumsum(-1)[..., :-1] < rng.random((*shape, 1))).sum(-1)
            propensities = np.take_along_axis(chances, actions[..., None], -1)
        else:
            actions = rng.normal(size=shape)
            propensities = np.exp(-(actions**2) / 2) / np.sqrt(2 * np.pi)
        rewards = states * actions + rng.normal(size=shape)
        last = np.arange(states.size) % self.steps == self.steps - 1
        columns = states.ravel(), actions.ravel(), rewards.ravel()
        return specope.Dataset(*columns, terminated=last, propensities=propensities.ravel())

    def policy(self, states: Array) -> Array:
        if self.discrete:
            return np.random.default_rng(0).dirichlet(np.full(3, 4.0), 4)[states]
        return 0.1 * states[:, None]

    @staticmethod
    def q(states: Array, actions: Array) -> Array:
        return 1 + np.sin(states + 2 * np.ravel(actions))

    def ours(self, method: str) -> float:
        settings = {"bandwidth": BANDWIDTH} | ({"q": self.q} if "dr" in method else {})
        found = specope.evaluate_policy(self.log(), self.policy, GAMMA, method=method, **settings)
        return found.value

    def inputs(self) -> dict[str, Any]:
        """As SCOPE-RL names them."""
        log = self.log()
        states, given = log.observations, {"action": log.actions, "reward": log.rewards}
        given |= {"step_per_trajectory": self.steps, "gamma": GAMMA, "pscore": log.propensities}
        if self.discrete:
            q = [self.q(states, np.full(len(log), action)) for action in range(3)]
            given["evaluation_policy_action_dist"] = self.policy(states)
        else:
            q = [self.q(states, actions) for actions in (log.actions, self.policy(states))]
            given["evaluation_policy_action"] = self.policy(states)
            given |= {"bandwidth": BANDWIDTH, "pscore": given["pscore"][:, None]}
        return given | {"state_action_value_prediction": np.column_stack(q)}


CASES = {"discrete": Case(6), "continuous": Case(3, discrete=False), "one step": Case(1)}


def _module(folder: Path, name: str) -> ModuleType:
    """A peer's module, without its packages' `__init__` and the libraries for training."""
    for unused in ("gym", "d3rlpy", "d3rlpy.preprocessing"):
        sys.modules.setdefault(unused, MagicMock())
    parts = name.split(".")
    for depth in range(1, len(parts)):
        package = ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(folder.joinpath(*parts[:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return importlib.import_module(name)


def _marginal_ratio(case: Case) -> Array:
    """Each row's ratio as SCOPE-RL takes it, from the logged chain under the policy."""
    log = case.log()
    states, rows = log.observations, np.arange(len(log))
    ratios = case.policy(states)[rows, log.actions] / log.propensities
    totals, moves = np.bincount(states, ratios), np.zeros((4, 4))
    np.add.at(moves, (states, log.next_observations), ratios * ~log.terminated)
    starts = np.bincount(log.initial_observations)
    visits = np.linalg.solve((np.eye(4) - GAMMA * moves / totals[:, None]).T, starts)
    return (visits / totals)[states] * ratios / GAMMA ** (rows % case.steps)


def theirs(folder: Path) -> Iterator[tuple[str, str, str, float]]:
    """The peer, the case, our name for the method, and the peer's value."""
    for name in ("discrete", "continuous"):
        module = _module(folder, f"scope_rl.ope.{name}.basic_estimators")
        for method, kind in SCOPE_RL.items():
            value = getattr(module, kind)().estimate_policy_value(**CASES[name].inputs())
            yield "SCOPE-RL", name, method, float(value)
    marginal = _module(folder, "scope_rl.ope.discrete.marginal_estimators").StateActionMarginalIS()
    given = {"state_action_marginal_importance_weight": _marginal_ratio(CASES["discrete"])}
    value = marginal.estimate_policy_value(n_step_pdis=0, **given, **CASES["discrete"].inputs())
    yield "SCOPE-RL", "discrete", "mis", float(value)

    module, given = _module(folder, "obp.ope.estimators"), CASES["one step"].inputs()
    bandit = {key: given[key] for key in ("reward", "action", "pscore")} | {
        "position": np.zeros(EPISODES, int),
        "action_dist": given["evaluation_policy_action_dist"][..., None],
        "estimated_rewards_by_reg_model": given["state_action_value_prediction"][..., None],
    }
    for method, kind in OBP.items():
        yield (
            "OBP",
            "one step",
            method,
            float(getattr(module, kind)().estimate_policy_value(**bandit)),
        )


def clicks(folder: Path) -> Iterator[str]:
    """The uniform policy's clicks in 1,000, from its own log and from the other."""
    import pandas as pd

    def shown(value: float, interval: tuple[float, float]) -> str:
        return f"{1000 * value:.1f} ({1000 * interval[0]:.1f} to {1000 * interval[1]:.1f})"

    for campaign in ("all", "men", "women"):
        own, other = (
            pd.read_csv(folder / "obp/dataset/obd" / logger / campaign / f"{campaign}.csv")
            for logger in ("random", "bts")
        )
        seen, k = own["click"].to_numpy(float), own["item_id"].max() + 1
        log = specope.Dataset(
            *(other[column].to_numpy() for column in ("position", "item_id", "click")),
            terminated=np.ones(len(other), bool),
            propensities=other["propensity_score"].to_numpy(),
        )
        low, high = Uncertainty.of_mean(seen).around(seen.mean())
        for method in ("is", "wis", "dr", "wdr", "mis"):
            found = specope.evaluate_policy(
                log, lambda x, k=k: np.full((len(x), k), 1 / k), 1.0, method=method
            )
            agrees = found.interval[0] <= high and low <= found.interval[1]
            holds = found.interval[0] <= seen.mean() <= found.interval[1]
            cells = [shown(seen.mean(), (low, high)), method, shown(found.value, found.interval)]
            cells += ["yes" if flag else "no" for flag in (agrees, holds, found.reliable)]
            yield f"| {campaign} | {' | '.join(cells)} |"


def main() -> int:
    """Write the results. Returns 1 if any value differs from the peer's."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("peers", type=Path, help="the folder in which the two are installed")
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks/results/importance_peers.md")
    parser.add_argument("--keep", type=Path, help="write the peers' numbers to this JSON file")
    options = parser.parse_args()
    found = list(theirs(options.peers))
    if options.keep:
        write_atomically(options.keep, "[\n" + ",\n".join(map(json.dumps, found)) + "\n]\n")
    ours = [CASES[case].ours(method) for _, case, method, _ in found]
    lines = [
        "# Importance sampling beside other libraries\n",
        "From `python -m benchmarks.importance_peers`, with SCOPE-RL 0.2.1 and obp 0.4.1. Both "
        "sides get the same log, propensities, kernel and Q. SCOPE-RL's marginal estimator takes "
        "its ratio as an input, and is given that of the logged chain, solved without specope.\n",
        "| Peer | Actions | Method | Theirs | Ours |\n| --- | --- | --- | --- | --- |",
        *(
            f"| {peer} | {case} | {method} | {value:.8f} | {own:.8f} |"
            for (peer, case, method, value), own in zip(found, ours, strict=True)
        ),
        "\n## Real clicks\n",
        "Clicks in 1,000 under the uniform policy, with 95% intervals, on the sample of the Open "
        "Bandit Dataset (Saito et al., ZOZO). Each log has 10,000 rows. The state is the slot.\n",
        "| Campaign | Its own log | Method | From the Thompson-sampling log | Intervals overlap | "
        "Holds its own log's mean | Reliable |\n" + "| --- " * 7 + "|",
        *clicks(options.peers),
    ]
    write_atomically(options.out, "\n".join(lines) + "\n")
    print(*lines, sep="\n")
    return int(not np.allclose(ours, [value for *_, value in found], rtol=1e-6))


if __name__ == "__main__":
    sys.exit(main())
