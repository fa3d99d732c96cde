"""Densities of actions that are stored as rows of floats, some of which may be labels."""

import math

import numpy as np
import torch
from torch import Tensor

from specope.data import Dataset
from specope.data.arrays import Array
from specope.ope.estimators.importance import tuning


class ActionColumns:
    """Which columns of the log's actions are real numbers, and how far those range.

    Attributes:
        real: For each column, whether it is neither a label nor constant.
        centre, std: Of the real columns.
        limits: Their least and greatest values [2, m], scaled.
    """

    def __init__(self, dataset: Dataset, actions: Array) -> None:
        form, low, high = dataset.action_form, actions.min(0), actions.max(0)
        self.real = (high > low) & (True if form is None else form.sizes == 0)
        values = actions[:, self.real].astype(np.float64)
        self.centre, self.std = values.mean(0), values.std(0)
        limits = np.stack([low, high])[:, self.real]
        least = max(tuning.ATOM * len(values), 2)
        self._clipped = torch.as_tensor((values[:, None] == limits).sum(0) > least)
        self.limits = torch.as_tensor((limits - self.centre) / self.std)

    def scaled(self, actions: Array) -> Tensor:
        """The real columns, with mean 0 and std 1 on the log."""
        return torch.as_tensor((actions[..., self.real] - self.centre) / self.std)

    def log_normal(self, scaled: Tensor, mean: Tensor, width: Tensor) -> Tensor:
        """The log-density, in logged units, of a Gaussian that is held to the logged range.

        Where the logger was clipped, the tail's mass lies on the limit. Elsewhere it is cut off.
        All three arguments are in scaled units, and their last axis is summed over.
        """
        inside = (scaled > self.limits[0]) | ~self._clipped[0]
        inside &= (scaled < self.limits[1]) | ~self._clipped[1]
        z = (scaled.to(mean.dtype) - mean) / width
        unit = width * torch.as_tensor(math.sqrt(2 * math.pi) * self.std, dtype=mean.dtype)
        density = -z * z / 2 - unit.log()
        if not inside.all():
            tail = torch.special.log_ndtr(torch.where(scaled > 0, -z, z).clamp(-30, 30))
            density = torch.where(inside, density, tail)
        low, high = (torch.special.ndtr((end - mean) / width) for end in self.limits.to(mean.dtype))
        kept = torch.where(self._clipped[1], 1, high) - torch.where(self._clipped[0], 0, low)
        return (density - kept.clamp(min=1e-3).log()).sum(-1)
