"""The discount and the horizon, and the returns that they allow."""

import itertools
import math
import numbers
from dataclasses import dataclass
from typing import Any

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks
from specope.support.advice import AdvisedError, Option


def check_horizon(horizon: Any) -> int | None:
    if horizon is None:
        return None
    if getattr(horizon, "ndim", None) == 0:
        horizon = horizon.item()
    if not isinstance(horizon, numbers.Integral) or isinstance(horizon, bool) or int(horizon) < 1:
        raise AdvisedError(
            f"`%s` is {horizon!r}, but must be a whole number of steps from 1 up. Leave it out to "
            "count every step.",
            Option("horizon"),
        )
    return int(horizon)


def discounted_steps(gamma: float, steps: Any) -> Any:
    """1 + gamma + gamma^2 ..., with so many terms, which may be an array."""
    return 1.0 * steps if gamma == 1 else (1 - gamma**steps) / (1 - gamma)


@dataclass(frozen=True)
class Discount:
    """What each step of a return counts for: `gamma` to its power, and nothing past `horizon`."""

    gamma: float
    horizon: int | None = None

    @property
    def stationary(self) -> float:
        """The discount at which endless steps weigh as much. Features are learned at it."""
        if self.horizon is None:
            return self.gamma
        return float(max(1 - 1 / discounted_steps(self.gamma, self.horizon), 0.0))

    def bounds(self, dataset: Dataset) -> tuple[float, float]:
        """The least and the greatest return that the logged rewards allow."""
        if self.horizon is None:
            return return_bounds(dataset.rewards, dataset.terminated, self.gamma)
        return _horizon_bounds(dataset, self.gamma, self.horizon)


def return_bounds(rewards: Array, terminated: Array, gamma: float) -> tuple[float, float]:
    """A return is a weighted mean of one last reward and of running rewards over 1 - gamma."""
    extremes = []
    for part, forever in itertools.product(chunks(rewards), (False, True)):
        paid = rewards[part][terminated[part] != forever]
        for reward in (paid.min(), paid.max()) if len(paid) else ():
            if not forever or gamma < 1:
                extremes.append(float(reward) / (1 - gamma * forever))
            elif reward:
                extremes.append(math.copysign(math.inf, reward))
    return min(extremes), max(extremes)


def _horizon_bounds(dataset: Dataset, gamma: float, horizon: int) -> tuple[float, float]:
    """The least and the greatest return of `horizon` steps that the logged rewards allow."""
    running, last = list[float](), list[float]()
    for part in chunks(dataset.rewards):
        rewards, ended = dataset.rewards[part], dataset.terminated[part]
        for extremes, paid in ((running, rewards[~ended]), (last, rewards[ended])):
            extremes += [float(paid.min()), float(paid.max())] if len(paid) else []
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
