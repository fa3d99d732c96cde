"""ICU-Sepsis, by Kartik Choudhary, Dhawal Gupta and Philip S. Thomas.

A finite MDP that they estimated from the patient records of MIMIC-III. Its tables come from their
`icu-sepsis` package, and none of them is shipped here.
"""

import hashlib
import importlib.util
import sys
from functools import cache
from pathlib import Path

import numpy as np
from gymnasium.spaces import Discrete
from numpy.random import Generator

from specope.datasets.policies import Table
from specope.envs.finite import FiniteMDP
from specope.envs.simulate import Columns, Policy, join, log_batch
from specope.envs.twins import Array

_TERMINAL = (713, 714, 715)  # Death, survival, and an absorbing state after both.
_SURVIVAL = 714
# Candidates are the clinicians' policy with a share of another mixed in. The first is the target.
_OTHERS = (("optimal", 0.5), ("optimal", 0.0), ("worst", 0.1), ("worst", 0.25))
_MIXTURES = (
    (("optimal", 0.3), ("optimal", 0.15), *_OTHERS),
    (("optimal", 0.2), ("optimal", 0.35), *_OTHERS),
    (("optimal", 0.35), ("optimal", 0.15), *_OTHERS),
)


def _tables_path() -> Path:
    # Importing the package would print gym's notice and configure the root logger.
    spec = importlib.util.find_spec("icu_sepsis")
    if spec is not None and spec.origin is not None:
        # A script named icu_sepsis.py, as one of the examples is, hides the package.
        for folder in (Path(spec.origin).parents[1], *map(Path, sys.path)):
            if (path := folder / "icu_sepsis" / "envs" / "assets" / "dynamics.npz").is_file():
                return path
    raise ImportError('The task "icu_sepsis" needs its tables: pip install "icu-sepsis>=2,<3".')


@cache
def _read(path: Path) -> tuple[FiniteMDP, dict[str, Array]]:
    """The MDP, and the policies from which the candidates are mixed."""
    with np.load(path, allow_pickle=False) as tables:
        states = np.arange(len(tables["d_0"]))
        arrival_rewards = (states == _SURVIVAL).astype(np.float64)
        mdp = FiniteMDP(
            tables["tx_mat"], arrival_rewards, tables["d_0"], np.isin(states, _TERMINAL)
        )
        clinicians = tables["expert_policy"]
    clinicians[mdp.terminal] = 1 / mdp.n_actions  # Never used, but every row must sum to 1.
    return mdp, {
        "clinicians": clinicians,
        "optimal": mdp.best_policy(1.0, clinicians),
        "worst": mdp.best_policy(1.0, clinicians, sign=-1),
    }


class SepsisSource:
    """Policies near the clinicians', whose values are their patients' chances of survival."""

    gamma = 1.0
    noise = 0.0
    size = 20_000  # Patients, not rows.
    return_range = (0.0, 1.0)

    def __init__(self) -> None:
        path = _tables_path()
        self._mdp, self._policies = _read(path)
        self.action_space = Discrete(self._mdp.n_actions)
        self.fingerprint = f"{hashlib.sha256(path.read_bytes()).hexdigest()} {_MIXTURES}"

    def candidates(self, target: int) -> dict[str, Policy]:
        policies: dict[str, Policy] = {}
        for other, share in _MIXTURES[target]:
            label = f"{other}-{share}" if share else "clinicians"
            table = (1 - share) * self._policies["clinicians"] + share * self._policies[other]
            policies[label if policies else "target"] = Table(table)
        return policies

    def log(self, regime: str, target: int, size: int, rng: Generator) -> Columns:
        named = self.candidates(target)
        policies = list(named.values()) if regime == "mixed" else [named["clinicians"]]
        assignments = zip(policies, np.array_split(np.arange(size), len(policies)), strict=True)
        return join([log_batch(self._mdp, p, len(ids), rng) for p, ids in assignments if len(ids)])

    def value(self, policy: Policy, rng: Generator) -> tuple[float, float]:
        return self._mdp.value(policy(np.arange(len(self._mdp.start))), self.gamma), 0.0
