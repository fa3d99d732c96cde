"""Two ways to read a wide part of an observation as a few hundred numbers at most.

A reader's `fixed` step has nothing to train, so a sample passes through it once.
"""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from specope.learn.trainer import fixed_sample
from specope.ope.representation import tuning

_PACE = 10  # Thresholds and regions have further to go in training than a filter's weights.


def grid_axis(shape: Sequence[int]) -> int | None:
    """The first of the two axes that make a row of this shape an image, if any do."""
    sides = [min(shape[axis : axis + 2]) for axis in range(len(shape) - 1)]
    if max(sides, default=0) < tuning.LEAST_SIDE:
        return None
    return max(range(len(sides)), key=lambda axis: (sides[axis], axis))


def as_planes(images: Tensor) -> Tensor:
    """Floats [n, planes, height, width], with a plane for each colour of each stacked frame."""
    axis = grid_axis(images.shape[1:])
    assert axis is not None
    planes = images.movedim((axis + 1, axis + 2), (-2, -1))
    planes = planes.reshape(len(images), -1, *planes.shape[-2:]).float()
    window = [max(round(side / tuning.USUAL_SIDE), 1) for side in planes.shape[2:]]
    return planes if window == [1, 1] else nn.functional.avg_pool2d(planes, window, ceil_mode=True)


class Keypoints(nn.Module):
    """Where each filter responds, and how widely: the moments of its response above a threshold.

    A spatial softmax (Finn et al., 2016) would let noise choose among places that respond alike.
    All planes share the filters, so a speed is a difference of two outputs. So few weights cannot
    learn a background, or a frame's noise, by heart.
    """

    centre: Tensor
    std: Tensor
    moments: Tensor

    def __init__(self, centre: Tensor, std: Tensor) -> None:
        """`centre` [planes, height, width] is the scenery that stands still."""
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("std", std)
        places = [(side - tuning.KERNEL) // tuning.STRIDE + 1 for side in centre.shape[1:]]
        y, x = torch.cartesian_prod(*(torch.linspace(-1, 1, n) for n in places)).T
        self.register_buffer("moments", torch.stack([x, y, x * x, y * y, x * y], 1), False)
        self.filters = nn.Parameter(_first_filters())
        self.thresholds = nn.Parameter(torch.zeros(tuning.FILTERS, 1))
        # A filter may favour a region, which tells objects apart that look alike.
        self.regions = nn.Parameter(torch.zeros(tuning.FILTERS, 5))
        self.width = len(centre) * tuning.FILTERS * 5
        self.norm = nn.BatchNorm1d(self.width, affine=False)

    @classmethod
    def fit(cls, planes: Tensor) -> Self:
        sample = planes[fixed_sample(len(planes), 2048)].float()
        centre = sample.median(0).values
        found = cls(centre, (sample - centre).std() + 1e-6)
        with torch.no_grad():
            responses = found._responses(sample[:: 1 + sample.numel() // 2**20])
            levels = responses.transpose(0, 1).flatten(1).quantile(1 - tuning.RESPONDING, 1)
            found.thresholds[:, 0] = levels / _PACE
        return found

    def fixed(self, planes: Tensor) -> Tensor:
        return planes

    def forward(self, planes: Tensor) -> Tensor:
        favour = _PACE * self.regions @ self.moments.T
        return self.norm(self.located(self._responses(planes), favour).view(len(planes), -1))

    def _responses(self, planes: Tensor) -> Tensor:
        """[n * planes, filters, places]."""
        scaled = ((planes - self.centre) / self.std).flatten(0, 1)[:, None]
        return nn.functional.conv2d(scaled, 2 * self.filters, stride=tuning.STRIDE).flatten(2)

    def located(self, responses: Tensor, favour: Tensor) -> Tensor:
        """The moments, which are 0 for a filter that responds nowhere."""
        heat = (responses - _PACE * self.thresholds).relu().square() * favour.softmax(1)
        return heat @ self.moments / (heat.sum(2, keepdim=True) + 1e-4)


def _first_filters() -> Tensor:
    """For a bright patch, a dark one and a small spot, and then random ones.

    Random ones alone may all settle on the background, from where no gradient leads to an object.
    """
    offsets = torch.arange(tuning.KERNEL) - (tuning.KERNEL - 1) / 2
    squares = offsets[:, None] ** 2 + offsets**2
    patch, spot = (torch.exp(-squares / w) / torch.exp(-squares / w).sum() for w in (3, 1.5))
    filters = torch.randn(tuning.FILTERS, tuning.KERNEL, tuning.KERNEL) / (2 * tuning.KERNEL)
    filters[:3] = torch.stack([1.25 * patch, -1.25 * patch, 3 * (spot - spot.mean())])
    return filters[:, None]


class Components(nn.Module):
    """Leading principal components. In training they get as much noise again as they hold.

    A network could otherwise tell each row by its noise.
    """

    centre: Tensor
    limit: Tensor
    axes: Tensor
    noise: Tensor

    def __init__(self, centre: Tensor, limit: Tensor, axes: Tensor, noise: Tensor) -> None:
        """Columns [p] are cut off at `limit` from their `centre`, and meet the `axes` [p, k]."""
        super().__init__()
        for name, values in {
            "centre": centre,
            "limit": limit,
            "axes": axes,
            "noise": noise,
        }.items():
            self.register_buffer(name, values)
        self.width = axes.shape[1]

    @classmethod
    def of_pixels(cls, planes: Tensor) -> Self:
        sample = planes[fixed_sample(len(planes), tuning.COMPONENT_ROWS)].flatten(1).float()
        centre = sample.mean(0)
        return cls(centre, torch.full_like(centre, math.inf), *_leading_axes(sample - centre))

    @classmethod
    def of_columns(cls, columns: Tensor, outcomes: Tensor) -> Self:
        """Few are only standardised. Many count by how they bear on the standardised `outcomes`."""
        std, centre = torch.std_mean(columns.double(), 0, correction=0)
        centre, limit = centre.float(), tuning.LARGEST_SCALED * std.float()
        factors = (1 / std).float().nan_to_num(posinf=0)
        if len(centre) <= tuning.COMPONENTS:
            return cls(centre, limit, torch.diag(factors), torch.zeros(()))
        scaled = (columns - centre).clamp(-limit, limit) * factors
        bearing = sum((each.T @ outcomes).square().sum(1) for each in (scaled, scaled.abs()))
        weights = torch.as_tensor(bearing).sqrt() / len(scaled) + len(scaled) ** -0.5
        sample = scaled[fixed_sample(len(scaled), tuning.COMPONENT_ROWS)]
        axes, noise = _leading_axes(sample * weights)
        return cls(centre, limit, axes * (factors * weights)[:, None], noise)

    def fixed(self, values: Tensor) -> Tensor:
        return (values.flatten(1) - self.centre).clamp(-self.limit, self.limit) @ self.axes

    def forward(self, components: Tensor) -> Tensor:
        if not self.training:
            return components
        return components + self.noise * torch.randn_like(components)


def _leading_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Axes [p, k] along which the mean variance is 1, and the deviation along any other."""
    n, p = centred.shape
    _, singular, axes = torch.svd_lowrank(centred, min(tuning.COMPONENTS, n, p))
    kept = singular.square().sum()
    rest = (centred.square().sum() - kept).clamp(min=0) / max(p - len(singular), 1)
    unit = kept / len(singular) + 1e-12
    return axes * (n / unit).sqrt(), (rest / unit).sqrt()
