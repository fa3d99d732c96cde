"""A baseline: the confounded moment conditions by two-stage least squares, in polynomials."""

from collections.abc import Sequence

import numpy as np
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.noisy.problem import Rule
from specope import Dataset
from specope.data.arrays import Array

_ROUNDING = 1e-10  # Discrete columns make some of the polynomials equal.


def _polynomials(*columns: Array) -> Array:
    return PolynomialFeatures(2).fit_transform(np.hstack(columns))


def _in_blocks(features: Array, probabilities: Array) -> Array:
    return (probabilities[:, :, None] * features[:, None]).reshape(len(features), -1)


def _with_instruments(log: Dataset, policy: Rule) -> tuple[Array, ...]:
    """X, Z, the factor of the outcome, and X under the policy in the next and the start states."""
    now, later = log.observations, (log.next_observations, log.initial_observations)
    if not log.discrete:
        x, z = _polynomials(now, log.actions), _polynomials(now, log.instruments)
        return x, z, np.ones(len(log)), *(_polynomials(s, policy(s)) for s in later)
    x = _in_blocks(_polynomials(now), np.eye(log.n_actions)[log.actions])
    z = _in_blocks(_polynomials(now), _polynomials(log.instruments))
    return x, z, np.ones(len(log)), *(_in_blocks(_polynomials(s), policy(s)) for s in later)


def _with_proxies(log: Dataset, policy: Rule, readings: Sequence[int]) -> tuple[Array, ...]:
    """The same. The first row of an episode has no earlier readings, and is no instrument."""
    now, later = log.observations, (log.next_observations, log.initial_observations)
    taken, before = np.eye(log.n_actions)[log.actions], now.copy()
    before[1:, readings] = now[:-1, readings]
    follows = np.diff(log.episode_id, prepend=-1) == 0
    x, z = _in_blocks(_polynomials(now), taken), _in_blocks(_polynomials(before), taken)
    z *= follows[:, None]
    if np.array_equal(policy(now), policy(before)):  # The policy's factor can be divided out.
        return x, z, np.ones(len(log)), *(_in_blocks(_polynomials(s), policy(s)) for s in later)
    summed = (np.tile(_polynomials(s), log.n_actions) for s in later)
    return x, z, (policy(now) * taken).sum(1), *summed


def value(
    log: Dataset, policy: Rule, gamma: float, horizon: int | None, readings: Sequence[int]
) -> float:
    """For a log whose rows are in order, with `readings` or else with its instruments."""
    found = _with_proxies(log, policy, readings) if readings else _with_instruments(log, policy)
    x, z, factor, ahead, starts = found
    first_stage = np.linalg.pinv(z.T @ z, _ROUNDING, hermitian=True) @ (z.T @ x)
    fit = np.linalg.pinv(x.T @ z @ first_stage, _ROUNDING, hermitian=True) @ first_stage.T
    once = fit @ (z.T @ (factor * log.rewards))
    step = gamma * fit @ (z.T @ ((factor * ~log.terminated)[:, None] * ahead))
    if horizon is None:
        return float(starts.mean(0) @ np.linalg.solve(np.eye(len(step)) - step, once))
    theta = np.zeros_like(once)
    for _ in range(horizon):
        theta = once + step @ theta
    return float(starts.mean(0) @ theta)
