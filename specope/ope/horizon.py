"""A return that counts only its first steps."""

import numbers
from typing import Any

from specope.data import Dataset
from specope.data.chunking import chunks


def check_horizon(horizon: Any) -> int | None:
    if horizon is None:
        return None
    if getattr(horizon, "ndim", None) == 0:
        horizon = horizon.item()
    if not isinstance(horizon, numbers.Integral) or isinstance(horizon, bool) or int(horizon) < 1:
        raise ValueError(
            f"`horizon` is {horizon!r}, but must be a whole number of steps from 1 up. Leave it "
            "out to count every step."
        )
    return int(horizon)


def discounted_steps(gamma: float, steps: Any) -> Any:
    """1 + gamma + gamma^2 ..., with so many terms, which may be an array."""
    return 1.0 * steps if gamma == 1 else (1 - gamma**steps) / (1 - gamma)


def matching_discount(gamma: float, horizon: int | None) -> float:
    """The discount at which endless steps weigh as much as the first `horizon` do at `gamma`."""
    return gamma if horizon is None else max(1 - 1 / discounted_steps(gamma, horizon), 0.0)


def horizon_bounds(dataset: Dataset, gamma: float, horizon: int) -> tuple[float, float]:
    """The least and the greatest return of `horizon` steps that the logged rewards allow."""
    running, last = list[float](), list[float]()
    for part in chunks(dataset.rewards):
        rewards, ended = dataset.rewards[part], dataset.terminated[part]
        for extremes, own in ((running, rewards[~ended]), (last, rewards[ended])):
            extremes += [float(own.min()), float(own.max())] if len(own) else []
    if dataset.unfollowed is not None:
        running += [
            float(end()) for end in (dataset.unfollowed.rewards.min, dataset.unfollowed.rewards.max)
        ]
    returns = list(last)
    if running:
        before, discount = discounted_steps(gamma, horizon - 1), gamma ** (horizon - 1)
        returns.append(before * min(running) + discount * min(running + last))
        returns.append(before * max(running) + discount * max(running + last))
    return min(returns), max(returns)
