"""Random continuous actions whose density is known. Shapes: n rows, m numbers an action."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import distributions

from specope.policies.batches import to_numpy

# A bound that was logged in single precision is off by about this share of itself.
_ROUNDING = 1e-6


class BoundedNormal(distributions.Distribution):
    """Normal draws [n, m], clipped to the bounds or else squashed into them by tanh.

    Clipping puts a whole tail on each bound, so `log_prob` gives that tail's mass there.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = distributions.constraints.real

    def __init__(self, mean: Any, std: Any, low: Any, high: Any, *, squashed: bool = False) -> None:
        mean, std, self._low, self._high = (
            torch.tensor(to_numpy(value), dtype=torch.float64) for value in (mean, std, low, high)
        )
        self._normal = distributions.Normal(mean, std, validate_args=False)
        self._squashed = squashed
        super().__init__(self._normal.batch_shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        drawn = self._normal.sample(sample_shape)
        if self._squashed:
            return self._low + (self._high - self._low) * (drawn.tanh() + 1) / 2
        return drawn.clamp(self._low, self._high)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        low, high, mean, std = self._low, self._high, self._normal.loc, self._normal.scale
        at_low, at_high = (torch.isclose(value, b, _ROUNDING, 0) for b in (low, high))
        if self._squashed:
            half = (high - low) / 2
            unit = ((value - low) / half - 1).clamp(_ROUNDING - 1, 1 - _ROUNDING)
            logs = self._normal.log_prob(unit.atanh()) - (half * (1 - unit**2)).log()
        else:
            logs = self._normal.log_prob(value)
            logs = torch.where(at_low, torch.special.log_ndtr((low - mean) / std), logs)
            logs = torch.where(at_high, torch.special.log_ndtr((mean - high) / std), logs)
        return torch.where(at_low | at_high | ((low < value) & (value < high)), logs, -math.inf)


def log_density(output: Any, actions: NDArray[Any]) -> NDArray[np.float64] | None:
    """Of `actions` [n, m], or None unless the policy's `output` is a distribution that has one."""
    if not isinstance(output, distributions.Distribution):
        return None
    n = len(actions)
    with torch.no_grad():
        drawn = output.sample()
        given = torch.tensor(actions).to(drawn).reshape(drawn.shape)
        try:
            support = output.support or distributions.constraints.real
            inside = support.check(given).reshape(n, -1).all(1)
            # Torch refuses a value outside the support, so a draw stands in for it.
            given = torch.where(inside.reshape(n, *[1] * (drawn.ndim - 1)), given, drawn)
            logs = output.log_prob(given).double().reshape(n, -1).sum(1)
        except NotImplementedError:
            return None
    return to_numpy(torch.where(inside & ~logs.isnan(), logs, -math.inf))
