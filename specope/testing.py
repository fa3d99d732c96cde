"""Checks that any estimator should pass, for use in its author's tests."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.ope import PolicyValue, compare_policies, evaluate_policy
from specope.ope.estimators.registry import Method, make_estimator
from specope.storage import load_result
from specope.support.digests import digest

__all__ = ["check_estimator"]

# An estimate may miss by three of its standard errors and this share of the gap between the two
# policies' values. That sum must stay under half the gap, or one number could pass for both.
_BIAS = 0.15
_MOST = 0.45


@dataclass(frozen=True)
class _Case:
    """A log of uniformly random actions, and two policies with their true values."""

    name: str
    log: Dataset
    gamma: float
    policies: dict[str, tuple[Callable[[Array], Array], float]]
    may_decline: bool = False  # Whether an answer that is marked unreliable may be wrong.

    @property
    def gap(self) -> float:
        return float(np.ptp([truth for _, truth in self.policies.values()]))


def check_estimator(estimator: Method, *, continuous: bool = False) -> None:
    """Run an estimator on small problems whose values are known on paper.

    It must find the value of two policies on each, to within three standard errors and 15% of the
    gap between them, and never miss by nearly half that gap. It must also repeat itself under one
    seed, leave the log as it was, work in a comparison, and give a result that can be saved. Unless
    it doubts its answer, it must allow for the return beyond the point where episodes are cut off.
    Whether `stderr` and `influence` are of the right size is not checked.

    Args:
        estimator: Whatever `method=` takes.
        continuous: Whether to try continuous actions too. The other problems have two actions.

    Raises:
        AssertionError: With a line for each check that failed.
    """
    try:
        made = make_estimator(estimator, {})
    except ValueError as error:
        raise AssertionError(str(error)) from error
    failures, cause = [], None
    for case in (_switch(8, 0.5), _switch(3, 0.8), _fork(), *([_drift()] if continuous else [])):
        try:
            for failure in _failures(made, case):
                failures.append(f"{case.name}: {failure}")
        except Exception as error:
            failures.append(f"{case.name}: {error}")
            cause = cause or error
    if failures:
        lines = "".join(f"\n- {failure}" for failure in failures)
        raise AssertionError(f"The estimator {made.name!r} failed these checks:{lines}") from cause


def _failures(estimator: Any, case: _Case) -> Iterator[str]:
    options: dict[str, Any] = {"gamma": case.gamma, "method": estimator, "progress": False}
    policies, before = {name: pi for name, (pi, _) in case.policies.items()}, digest(vars(case.log))
    results = compare_policies(case.log, policies, **options).results
    if digest(vars(case.log)) != before:
        yield "it changed the log. Work on copies of its arrays."
    first, second = results.values()
    if case.may_decline:
        yield from (m for k, r in results.items() if r.reliable for m in _inaccuracies(case, k, r))
        return
    if abs(first.value - second.value) < case.gap / 10:
        yield (
            f"it seems to ignore the policy: it gave {first.value:.4g} and {second.value:.4g} for "
            f"two whose values lie {case.gap:.4g} apart."
        )
    for name, result in results.items():
        yield from _inaccuracies(case, name, result)

    name = next(iter(policies))
    alone = evaluate_policy(case.log, policies[name], **options)
    again = first
    if hasattr(estimator, "estimate_many") and alone.value != first.value:
        yield from (f"alone, {failure}" for failure in _inaccuracies(case, name, alone))
        again = evaluate_policy(case.log, policies[name], **options)
    if not np.isclose(alone.value, again.value, rtol=1e-6, atol=1e-9):
        yield (
            f"one seed gave {again.value:.8g}, and then {alone.value:.8g}. Draw from "
            "`problem.seed`, and keep nothing from one call to the next."
        )
    if alone._q is not None:
        q = alone.q(case.log.observations[:7], case.log.actions[:7])
        if q.shape != (7,) or not np.isfinite(q).all():
            yield f"its `q` gave {q!r:.80} for 7 rows. Return a finite number for each."
    with tempfile.TemporaryDirectory() as folder:
        alone.save(Path(folder) / "result")
        if load_result(Path(folder) / "result").to_dict() != alone.to_dict():
            yield "its result changed when it was saved and loaded."


def _inaccuracies(case: _Case, name: str, result: PolicyValue) -> Iterator[str]:
    truth = case.policies[name][1]
    allowed = min(3 * result.stderr + _BIAS * case.gap, _MOST * case.gap)
    if abs(result.value - truth) > allowed:
        yield (
            f"for the policy {name!r} it gave {result.value:.4g} with a standard error of "
            f"{result.stderr:.2g}, and the true value is {truth:.4g}."
        )


def _bernoulli_policy(p: float) -> Callable[[Array], Array]:
    return lambda observations: np.tile([1 - p, p], (len(observations), 1))


def _episodes(states: Array, actions: Array, rewards: Array, ending: str) -> Dataset:
    """From `states` [episodes, steps + 1], and the others [episodes, steps]."""
    last = np.arange(rewards.size) % rewards.shape[1] == rewards.shape[1] - 1
    now, following = states[:, :-1].reshape(-1, 1), states[:, 1:].reshape(-1, 1)
    flags: dict[str, Any] = {ending: last}
    return Dataset(now, actions.ravel(), rewards.ravel(), following, **flags)


def _switch(steps: int, gamma: float) -> _Case:
    """The action becomes the next state, which is the next reward. Starts in 0, and never ends."""
    actions = np.random.default_rng(0).integers(2, size=(8000 // steps, steps))
    states = np.pad(actions, ((0, 0), (1, 0))).astype(float)
    log = _episodes(states, actions, states[:, :-1], "truncated")
    policies = {
        f"action 1 at {p:.0%}": (_bernoulli_policy(p), gamma * p / (1 - gamma)) for p in (0.2, 0.8)
    }
    name = f"Switch (episodes are cut off after {steps} steps, at gamma {gamma})"
    return _Case(name, log, gamma, policies, may_decline=gamma**steps > 0.01)


def _fork() -> _Case:
    """The first action picks state 1 or 2. There the second ends the episode, and pays 1 on average
    if it is the action that led there. So the state decides which action is good.
    """
    rng, gamma = np.random.default_rng(1), 0.9
    actions = rng.integers(2, size=(2000, 2))
    states = np.column_stack([np.zeros(2000), 1.0 + actions[:, 0], np.full(2000, 3.0)])
    rewards = (actions[:, 0] == actions[:, 1]) + rng.normal(0, 0.1, 2000)
    log = _episodes(states, actions, np.column_stack([np.zeros(2000), rewards]), "terminated")

    def repeating(p: float) -> Callable[[Array], Array]:
        table = np.array([[0.5, 0.5], [p, 1 - p], [1 - p, p], [0.5, 0.5]])
        return lambda observations: table[observations[:, 0].astype(int)]

    policies = {f"repeat at {p:.0%}": (repeating(p), gamma * p) for p in (0.1, 0.9)}
    return _Case("Fork (episodes terminate)", log, gamma, policies)


def _drift() -> _Case:
    """s' = s / 2 + a + noise from s = 0, with reward s."""
    rng, gamma, states = np.random.default_rng(2), 0.5, np.zeros((500, 9))
    actions = rng.uniform(-1, 1, (500, 8))
    for t in range(8):
        states[:, t + 1] = states[:, t] / 2 + actions[:, t] + rng.normal(0, 0.1, 500)

    def constant(a: float) -> tuple[Callable[[Array], Array], float]:
        value = gamma * a / ((1 - gamma) * (1 - gamma / 2))
        return lambda observations: np.full((len(observations), 1), a), value

    log = _episodes(states, actions, states[:, :-1], "truncated")
    return _Case("Drift (continuous)", log, gamma, {f"a = {a}": constant(a) for a in (-0.4, 0.4)})
