"""The Bellman moment condition E[f (r + gamma f_next' theta - f' theta)] = 0, in fixed features.

f(s, a) holds the whitened hidden features of (s, a) in the block of a, and zeros elsewhere.
Shapes: `M` fits, `n` rows, `k` blocks, `w` features a block.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from specope.data.chunking import slices
from specope.npiv.two_stage import ridge_solve, two_stage_from_moments
from specope.ope.bellman import tuning
from specope.ope.bellman.networks import Features
from specope.ope.context import Context
from specope.ope.inputs import Batch, StateActions, chunk_size


@dataclass(frozen=True, eq=False)
class Readout:
    """An affine map of the features: `weight` [M, width, outputs], `bias` [M, 1, outputs]."""

    weight: Tensor
    bias: Tensor

    def __call__(self, hidden: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, hidden.to(self.weight.dtype), self.weight)

    def then(self, theta: Tensor) -> "Readout":
        """The functions with coefficients `theta` [M, k, w] in these features: k outputs."""
        # These weights are large and cancel, so they stay in float64.
        return Readout(*(part.double() @ theta.mT for part in (self.weight, self.bias)))

    @classmethod
    def beside(cls, parts: Sequence["Readout"]) -> "Readout":
        """The outputs of all the `parts`, in order."""
        return cls(torch.cat([p.weight for p in parts], 2), torch.cat([p.bias for p in parts], 2))

    def single(self) -> "Readout":
        return Readout(self.weight.float(), self.bias.float())

    def columns(self, part: slice) -> "Readout":
        return Readout(self.weight[..., part], self.bias[..., part])

    def first(self, count: int) -> "Readout":
        return self.columns(slice(count))

    def joined(self, theta: Tensor) -> "Readout":
        """The same for `theta` [1, k, M * w] on all fits' features: the mean over fits is it."""
        fits = len(self.weight)
        return self.then(fits * theta[0].unflatten(1, (fits, -1)).transpose(0, 1))

    def taken(self, hidden: Tensor, blocks: Tensor) -> Tensor:
        """Each row's own output, [M, n]."""
        return self(hidden).take_along_dim(blocks[None, :, None], dim=2)[..., 0]

    def expected(self, hidden: Tensor, probabilities: Tensor) -> Tensor:
        """The outputs averaged by `probabilities` [n, k], [M, n]."""
        return (self(hidden) * probabilities).sum(-1)


def whiten(
    features: Features,
    rows: Batch,
    width: int,
    about: int = tuning.WHITENING_ROWS,
    lead: Readout | None = None,
) -> Readout:
    """Each fit's first `width` orthonormal features, the plainest first: a constant, the inputs,
    the outputs of `lead`, then the principal components of what the hidden layer adds. Uses
    `about` so many rows."""
    stride = slice(None, None, max(len(rows) // about, 1))
    states, codes = rows.states[stride], rows.codes[stride]
    parts = slices(len(states), chunk_size(states))
    hidden = torch.cat([features(states[part], codes[part]) for part in parts], 1)
    # A fit that has blown up is reported by its values; it must not break the decomposition.
    hidden = hidden.nan_to_num_(0.0, 0.0, 0.0).double()
    mean = hidden.mean(1, keepdim=True)
    hidden -= mean
    covariance = hidden.mT @ hidden / len(states)
    mean_square = covariance.diagonal(0, 1, 2) + mean[:, 0].square()
    rounding = 1e-10 * mean_square.mean(1, keepdim=True) + 1e-30
    identity = torch.eye(features.width, dtype=torch.float64, device=hidden.device)
    stages = list(identity.split([features.n_linear, features.width - features.n_linear], dim=1))
    if lead is not None:
        stages.insert(1, torch.nn.functional.normalize(lead.weight.double().nan_to_num(), dim=1))
    weight = hidden.new_zeros(features.n_fits, features.width, 1)
    for axes in stages:
        if axes.shape[-1]:
            floor = tuning.WHITENING_FLOOR * (axes.mT @ covariance @ axes).diagonal(0, 1, 2).mean(
                1, True
            )
            new = axes - weight @ (weight.mT @ covariance @ axes)
            variances, turn = torch.linalg.eigh(new.mT @ covariance @ new)
            scale = (variances.clamp(min=0) + floor + rounding).rsqrt() * (
                variances > rounding / 100
            )
            weight = torch.cat([weight, (new @ turn * scale[:, None]).flip(2)], 2)
    bias = -mean @ weight
    bias[..., 0] = 1
    return Readout(weight, bias).single().first(width)


@dataclass(frozen=True, eq=False)
class FeatureRun:
    """Rows of one block with their features now and next, each [M, n, w]."""

    block: int
    part: slice
    now: Tensor
    next: Tensor


def runs(features: Features, basis: Readout | None, rows: Batch) -> Iterator[FeatureRun]:
    for block, part in rows.runs():
        now, following = (
            features(rows.states[part], rows.codes[part]),
            features.expected(rows.next[part]),
        )
        yield FeatureRun(block, part, *(h if basis is None else basis(h) for h in (now, following)))


def side_by_side(features: Tensor) -> Tensor:
    """[M, n, w] to [1, n, M * w]."""
    return features.transpose(0, 1).flatten(1)[None]


def on_state_actions(
    features: Features, state_actions: StateActions
) -> Iterator[tuple[Tensor, Tensor]]:
    """The hidden features and the probabilities, a chunk at a time."""
    size = chunk_size(state_actions.states)
    for start in range(0, len(state_actions), size):
        part = state_actions[start : start + size]
        yield features.expected(part), part.probabilities


def state_values(features: Features, q: Readout, state_actions: StateActions) -> Tensor:
    """[M, n]."""
    return torch.cat([q.expected(*pair) for pair in on_state_actions(features, state_actions)], 1)


def mean_features(features: Features, basis: Readout, state_actions: StateActions) -> Tensor:
    """E[f(s, pi)] in all the fits' features side by side, [k * M * w]."""
    sums = [
        (probabilities.T @ side_by_side(basis(hidden))[0]).double()
        for hidden, probabilities in on_state_actions(features, state_actions)
    ]
    return torch.stack(sums).sum(0).flatten() / len(state_actions)


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means over rows, in float64.

    Attributes:
        c: E[f f'], whose blocks are [M, k, w, w].
        d: E[f f_next'], [M, k, w, k, w].
        reward: E[f r], [M, k, w].
        outcome: E[f y], [M, k, w], for the outcome y that was given.
    """

    c: Tensor
    d: Tensor
    reward: Tensor
    outcome: Tensor

    @classmethod
    def of(
        cls,
        featured: Iterable[FeatureRun],
        rows: Batch,
        outcome: Tensor,
        dtype: torch.dtype = torch.float64,
    ) -> "Moments":
        """The weighted means over `rows`, whose outcome is [M, n]."""
        sums = MomentSums(rows, dtype)
        for run in featured:
            sums.add(run, outcome[:, run.part])
        return sums.over(float(rows.weights.double().sum()))

    def __truediv__(self, total: float) -> "Moments":
        return Moments(*(getattr(self, f.name) / total for f in fields(self)))

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def survives_float32(self, ridge: float, slack: float) -> bool:
        """Whether the rounding of float32 products stays out of a solve with this ridge."""
        allowed = tuning.SAFE_ROUNDING * ridge * slack / tuning.FLOAT32_ERROR
        identity = torch.eye(self.c.shape[-1], dtype=self.c.dtype, device=self.c.device)
        # This factor exists only if every eigenvalue of C is below what is allowed.
        return not torch.linalg.cholesky_ex(allowed * identity - self.c)[1].any()

    def apart(self, fits: int) -> "Moments":
        """From the moments of features side by side, those of each fit's features alone."""
        k, w = self.c.shape[1], self.c.shape[2] // fits
        return Moments(
            self.c.reshape(k, fits, w, fits, w).diagonal(dim1=1, dim2=3).movedim(-1, 0),
            self.d.reshape(k, fits, w, k, fits, w).diagonal(dim1=1, dim2=4).movedim(-1, 0),
            *(v.reshape(k, fits, w).transpose(0, 1) for v in (self.reward, self.outcome)),
        )

    def first(self, count: int) -> "Moments":
        """The moments of each block's first `count` features."""
        c, d = self.c[..., :count, :count], self.d[:, :, :count, :, :count]
        return Moments(c, d, self.reward[..., :count], self.outcome[..., :count])

    def useful_width(self, mean_square: Tensor, effective_rows: float) -> int:
        """How many leading features explain more of the outcome than noise would (by BIC).

        Args:
            mean_square: E[y^2], [M].
        """
        _, k, w = self.outcome.shape
        gram = self.c + 1e-9 * torch.eye(w, dtype=self.c.dtype, device=self.c.device)
        factor = torch.linalg.cholesky_ex(gram)[0]
        gains = torch.linalg.solve_triangular(factor, self.outcome[..., None], upper=False)
        gains = gains.square().sum((1, 3)).nan_to_num()
        noise = (mean_square - gains.sum(1)).clamp(min=0)[:, None]
        price = k * math.log(effective_rows + 1) / effective_rows
        return int((gains - price * noise).mean(0).cumsum(0).argmax()) + 1

    def regress(self, ridge: float) -> Tensor:
        """The outcome's coefficients [M, k, w], those of a rare block shrunk to the common ones."""
        return regress(self.c, self.outcome[..., None], ridge)[..., 0]

    def residual(self, theta: Tensor, gamma: float) -> Tensor:
        """E[f * TD error], [M, k, w]."""
        following = torch.einsum("mavbw,mbw->mav", self.d, theta)
        return self.reward + gamma * following - (self.c @ theta[..., None])[..., 0]

    def matrices(self) -> tuple[Tensor, Tensor]:
        """C and D as [M, k * w, k * w]."""
        d = self.d.flatten(3).flatten(1, 2)
        return torch.stack([torch.block_diag(*blocks) for blocks in self.c]), d

    def two_stage(self, regressors: Tensor, moment: Tensor, ridge: float, slack: float) -> Tensor:
        """2SLS with f as the instrument, for E[f regressors'] and moments [M, k * w, K].

        The regressors are about `slack` times as large as f, and so is their ridge's root.
        """
        # With the ridge inside C itself, stage 2 does not inflate what stage 1 has shrunk.
        c = self.matrices()[0]
        c.diagonal(dim1=1, dim2=2).add_(ridge)
        return two_stage_from_moments(c, regressors, moment, ridge_2=ridge * slack**2)

    def solve(self, moment: Tensor, discount: float, ridge: float, slack: float) -> Tensor:
        """(C - discount D)^-1 moment, in the ridge form of stage 2, which survives singularity."""
        c, d = self.matrices()
        return self.two_stage(c - discount * d, moment, ridge, slack)

    def step(self, theta: Tensor, gamma: float, trace: float, ridge: float, slack: float) -> Tensor:
        """theta + (C - trace gamma D)^-1 E[f * TD error]. At `trace` 1, that is the solution."""
        residual = self.residual(theta, gamma).flatten(1)[..., None]
        return theta + self.solve(residual, trace * gamma, ridge, slack).view_as(theta)


class MomentSums:
    """Adds up runs of `rows` in float64, with each run's products formed in `dtype`.

    C - gamma D is only about 1 - gamma of either, so after float32, check `survives_float32`.
    """

    def __init__(self, rows: Batch, dtype: torch.dtype) -> None:
        self._rows, self._dtype = rows, dtype
        self._sums: Tensor | None = None

    def add(self, run: FeatureRun, outcome: Tensor) -> None:
        rows, (fits, n, w) = self._rows, run.now.shape
        probabilities = rows.next.probabilities[run.part]
        k = probabilities.shape[1]
        # A greedy or epsilon-greedy policy has the same probabilities all through most runs.
        alike = k > 1 and bool((probabilities == probabilities[0]).all())
        # All that f multiplies stands side by side, so that a run takes one matrix product.
        right = run.now.new_empty((fits, n, (2 if alike else k + 1) * w + 2), dtype=self._dtype)
        right[..., :w] = run.now
        if alike:
            right[..., w:-2] = run.next
        else:
            ahead = right[..., w:-2].unflatten(2, (k, w))
            torch.mul(run.next.to(self._dtype)[:, :, None], probabilities[..., None], out=ahead)
        right[..., -2], right[..., -1] = rows.rewards[run.part], outcome
        product = (right[..., :w] * rows.weights[run.part, None]).mT @ right
        if self._sums is None:
            self._sums = right.new_zeros((k, fits, w, (k + 1) * w + 2), dtype=torch.float64)
        sums = self._sums[run.block]
        sums[..., :w] += product[..., :w]
        sums[..., -2:] += product[..., -2:]
        if alike:
            ahead = product[..., None, w:-2].double()
            sums[..., w:-2].unflatten(2, (k, w)).addcmul_(ahead, probabilities[0, :, None].double())
        else:
            sums[..., w:-2] += product[..., w:-2]

    def over(self, total_weight: float) -> Moments:
        assert self._sums is not None
        k, _, w, _ = self._sums.shape
        # A fit that has blown up is reported by its values; it must not break the solves.
        means = self._sums.transpose(0, 1).nan_to_num(0.0, 0.0, 0.0) / total_weight
        c, d = means[..., :w], means[..., w:-2].unflatten(3, (k, w))
        return Moments(c.contiguous(), d.contiguous(), means[..., -2], means[..., -1])


def ridge_for(context: Context, rows: Batch) -> float:
    """The default is a prior of one row, or more on a large log, where it steadies the solve."""
    if context.settings.ridge is not None:
        return max(context.settings.ridge, 1e-9)
    return max(1 / len(rows), 2e-3) / context.log.action_coder.n_blocks


def regress(c: Tensor, targets: Tensor, ridge: float) -> Tensor:
    """Ridge regression [M, k, w, K] in each block, centred on one regression over all blocks."""
    common = ridge_solve(c.sum(1), targets.sum(1), _penalty(c, ridge))[:, None]
    return common + ridge_solve(c, targets - c @ common, ridge)


def _penalty(c: Tensor, ridge: float) -> Tensor:
    """The ridge of each feature. The constant, which comes first, is all but free."""
    penalty = c.new_full(c.shape[-1:], ridge)
    penalty[0] *= 1e-6
    return penalty
