"""A return that counts only its first steps."""

import numbers
from typing import Any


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


def discounted_steps(gamma: float, steps: int) -> float:
    """1 + gamma + gamma^2 ..., with so many terms."""
    return float(steps) if gamma == 1 else (1 - gamma**steps) / (1 - gamma)


def matching_discount(gamma: float, horizon: int | None) -> float:
    """The discount at which endless steps weigh as much as the first `horizon` do at `gamma`."""
    return gamma if horizon is None else max(1 - 1 / discounted_steps(gamma, horizon), 0.0)
