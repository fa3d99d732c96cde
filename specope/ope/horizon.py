"""The discount and the horizon, and the returns that they allow.

Every estimator solves for one `gamma` a step. A discount by the clock, or the long run, is first
restated in those terms, as a `RestatedLog`.
"""

import datetime
import math
import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks
from specope.support.advice import AdvisedError, Option

# The long run is approached by a discount over so many steps. With many more, a season looks like
# a state that is never left, and the solve is nearly singular.
LONG_RUN = 500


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


def check_per(per: Any) -> str | float | None:
    """A number as it is, and a span of time as text."""
    if per is None:
        return None
    if isinstance(per, datetime.timedelta | np.timedelta64) or hasattr(per, "nanos"):
        per = str(_timedelta(per))
    elif getattr(per, "ndim", None) == 0:
        per = per.item()
    is_span = isinstance(per, str | numbers.Real) and not isinstance(per, bool)
    if not is_span or not 0 < span_length(per) < math.inf:
        raise _no_span(per)
    return per if isinstance(per, str) else float(per)


def span_length(per: Any) -> float:
    """In the units of the log's times, which for dates are seconds."""
    if not isinstance(per, str):
        return float(per)
    if not any(letter.isalpha() or letter == ":" for letter in per):
        raise _no_span(per)  # Pandas would take a bare number for nanoseconds.
    return float(_timedelta(per).to_timedelta64() / np.timedelta64(1, "s"))


def _timedelta(per: Any) -> Any:
    import pandas as pd

    try:
        return pd.Timedelta(per)
    except ValueError as error:
        raise _no_span(per) from error


def _no_span(per: Any) -> AdvisedError:
    return AdvisedError(
        f"`%s` is {per!r:.60}, but must be a span of time above 0, as in `%s`, or a number where "
        "the log's times are numbers. Give a month or a year in days.",
        Option("per"),
        Option("per", "30D"),
    )


def check_average(average: Any) -> bool:
    if not isinstance(average, bool | np.bool_):
        raise AdvisedError(
            f"`%s` is {average!r:.60}, but must be True or False.", Option("average")
        )
    return bool(average)


def discounted_steps(gamma: float, steps: Any) -> Any:
    """1 + gamma + gamma^2 ..., with so many terms, which may be an array."""
    return 1.0 * steps if gamma == 1 else (1 - gamma**steps) / (1 - gamma)


@dataclass(frozen=True)
class Discount:
    """What each step of a return counts for: `gamma` to its power, and nothing past `horizon`.

    Attributes:
        per: The span of the log's times for which `gamma` is the discount, if not for a step.
        average: Whether the value is the reward per step in the long run, and no return.
    """

    gamma: float
    horizon: int | None = None
    per: str | float | None = None
    average: bool = False

    def __post_init__(self) -> None:
        given = {"horizon": self.horizon, "per": self.per, "average": self.average}
        if len(both := [Option(name) for name, value in given.items() if value]) > 1:
            raise AdvisedError("`%s` cannot be used with `%s`. Leave one out.", *both[:2])
        if self.average and self.gamma != 1:
            raise AdvisedError(
                f"`%s` counts every step alike, but `gamma` is {self.gamma:g}. Pass `%s`.",
                Option("average", True),
                Option("gamma", 1),
            )

    @property
    def stationary(self) -> float:
        """The discount at which endless steps weigh as much. Features are learned at it."""
        if self.horizon is None:
            return self.gamma
        return float(max(1 - 1 / discounted_steps(self.gamma, self.horizon), 0.0))

    def bounds(self, dataset: Dataset) -> tuple[float, float]:
        """The least and the greatest return that the logged rewards allow."""
        if self.horizon is not None:
            return _horizon_bounds(dataset, self.gamma, self.horizon)
        relative = _relative_discounts(dataset)
        discounts = self.gamma if relative is None else self.gamma * relative
        return return_bounds(dataset.rewards, dataset.terminated, discounts)


class RestatedLog(Dataset):
    """A log whose return, at one `gamma` a step, is the value that was `asked` for.

    Attributes:
        relative_discounts: By the clock, each row's own discount over `gamma`, and else None.
    """

    asked: Discount
    gamma: float
    relative_discounts: Array | None = None

    @classmethod
    def of(cls, dataset: Dataset, asked: Discount, gamma: float, **changes: Any) -> Self:
        log = object.__new__(cls)
        vars(log).update(vars(dataset), asked=asked, gamma=gamma, **changes)
        return log


def asked_of(dataset: Dataset, gamma: float, horizon: int | None) -> Discount:
    """What the user asked for, where a stage is handed this log and this discount for a step."""
    return dataset.asked if isinstance(dataset, RestatedLog) else Discount(gamma, horizon)


def continuation(dataset: Dataset, index: Array | slice) -> Array:
    """What follows each of these rows counts for `gamma` times this.

    It is 0 after a termination and otherwise 1, unless the discount goes by the clock.
    """
    going, relative = 1.0 - dataset.terminated[index], _relative_discounts(dataset)
    return going if relative is None else going * relative[index]


def _relative_discounts(dataset: Dataset) -> Array | None:
    return dataset.relative_discounts if isinstance(dataset, RestatedLog) else None


def discounts_along(gamma: float, weights: Array, time: Array) -> Array:
    """The discount of each step, for episodes that are laid end to end.

    Args:
        weights: Each step's `continuation`.
        time: The number of its episode's steps before it.
    """
    logs = np.log(np.maximum(weights, np.finfo(float).tiny)) * (np.roll(time, -1) > 0)
    if not logs.any():
        return gamma**time
    logs += math.log(gamma or np.finfo(float).tiny)
    before = np.cumsum(logs) - logs
    return np.exp(before - before[np.arange(len(time)) - time])


def return_bounds(rewards: Array, terminated: Array, gamma: float | Array) -> tuple[float, float]:
    """A return is a weighted mean of its rewards, each over 1 less its own row's discount."""
    extremes, discounts = [], np.broadcast_to(gamma, len(rewards))
    for part in chunks(rewards):
        paid, lost = rewards[part], 1 - discounts[part] * ~terminated[part]
        counts = lost > 0
        endless = np.copysign(np.inf, paid[~counts & (paid != 0)])
        if len(returns := np.r_[paid[counts] / lost[counts], endless]):
            extremes += [float(returns.min()), float(returns.max())]
    return min(extremes, default=0.0), max(extremes, default=0.0)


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
