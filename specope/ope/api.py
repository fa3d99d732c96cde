"""The calls that users make."""

from collections.abc import Mapping
from typing import Any

from specope.data import as_dataset
from specope.ope.comparison import Baseline, Comparison
from specope.ope.result import PolicyValue
from specope.ope.settings import check_gamma, check_seed
from specope.ope.study import evaluate_all, settings_for


class IterativeNPIVEvaluator:
    """Estimates a policy's value with a fitted-Q loop around AugSpecIV.

    Each iteration rebuilds the outcome Y_k from Q_k, refits the spectral features on
    (s, a) -> (s', a'), and solves the Bellman moment condition in them.

    Args:
        gamma: The discount, from 0 to 1. 1 needs episodes that terminate.
        seed: The same seed gives the same result.
        progress: Whether to draw a bar. None draws on a terminal or in a notebook only.
        **settings: The fields of `specope.ope.Settings`, among them `callback`, `initial_q`,
            `encoder` and `device`.
    """

    def __init__(
        self, gamma: float, *, seed: int = 0, progress: bool | None = None, **settings: Any
    ) -> None:
        self.gamma = check_gamma(gamma)
        self.seed = check_seed(seed)
        self.progress = progress
        self.settings = settings_for("augspeciv", settings)

    def fit(self, dataset: Any, pi: Any) -> PolicyValue:
        """Evaluate the policy `pi` on a `Dataset`, or on whatever `load_dataset` takes."""
        return evaluate_all(
            as_dataset(dataset),
            {"pi": pi},
            self.gamma,
            method="augspeciv",
            settings=self.settings,
            seed=self.seed,
            progress=self.progress,
        )["pi"]


def evaluate_policy(
    dataset: Any,
    pi: Any,
    gamma: float,
    *,
    method: str = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    **settings: Any,
) -> PolicyValue:
    """Estimate the expected discounted return of `pi` from the log's start states.

    Args:
        dataset: A `Dataset`, a dict of its arguments, or whatever `load_dataset` takes.
        pi: A function of a batch of observations, a table, a torch module, or a
            Stable-Baselines3 or d3rlpy model.
        gamma: The discount, from 0 to 1. 1 needs episodes that terminate.
        method: "augspeciv", "speciv", "dfiv", "fqe", "lstd" or "model".
        seed: The same seed gives the same result.
        progress: Whether to draw a bar. None draws on a terminal or in a notebook only.
        **settings: The fields of `specope.ope.Settings`.

    Raises:
        ValueError: For bad input, before any training. Doubt about the result is not an error:
            it makes `reliable` false and adds to `warnings`.
    """
    gamma, seed, checked = check_gamma(gamma), check_seed(seed), settings_for(method, settings)
    return evaluate_all(
        as_dataset(dataset),
        {"pi": pi},
        gamma,
        method=method,
        settings=checked,
        seed=seed,
        progress=progress,
    )["pi"]


def compare_policies(
    dataset: Any,
    policies: Mapping[str, Any],
    gamma: float,
    *,
    method: str = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Comparison:
    """Rank the named `policies` on one log. The other arguments are those of `evaluate_policy`."""
    gamma, seed, checked = check_gamma(gamma), check_seed(seed), settings_for(method, settings)
    if not isinstance(policies, Mapping) or not policies:
        kind = "empty" if isinstance(policies, Mapping) else f"a {type(policies).__name__}"
        raise ValueError(
            f'`policies` is {kind}, but must map names to policies: {{"old": pi, "new": other}}.'
        )
    for name in policies:
        if not isinstance(name, str):
            raise ValueError(f"`policies` has the name {name!r}, but names must be text.")
    log = as_dataset(dataset)
    results = evaluate_all(
        log, policies, gamma, method=method, settings=checked, seed=seed, progress=progress
    )
    return Comparison(results=results, baseline=Baseline.of(log, gamma))
