"""The Bellman moment condition E[f (r + gamma f_next' theta - f' theta)] = 0, in fixed features.

f(s, a) holds the whitened hidden features of (s, a) in the block of a, and zeros elsewhere.
Shapes: `M` fits, `n` rows, `k` blocks, `w` features a block.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from specope.npiv.two_stage import ridge_solve, two_stage_from_moments
from specope.ope.networks import Trunk
from specope.ope.rows import Rows, Situations, chunk_size

# Directions that vary less than this share of the mean variance are not blown up to full size.
_WHITENING_FLOOR = 1e-5
_WHITENING_ROWS = 2048
# As a share of the largest eigenvalue of C, which a few extreme rows can make huge.
_FLOAT32_ERROR = 4e-9


@dataclass(frozen=True, eq=False)
class Readout:
    """An affine map of a trunk's features: `weight` [M, width, outputs], `bias` [M, 1, outputs]."""

    weight: Tensor
    bias: Tensor

    def __call__(self, hidden: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, hidden.to(self.weight.dtype), self.weight)

    def then(self, theta: Tensor) -> "Readout":
        """The functions with coefficients `theta` [M, k, w] in these features: k outputs."""
        # These weights are large and cancel, so they stay in float64.
        return Readout(*(part.double() @ theta.mT for part in (self.weight, self.bias)))

    def first(self, count: int) -> "Readout":
        return Readout(self.weight[..., :count], self.bias[..., :count])

    def joined(self, theta: Tensor) -> "Readout":
        """The same for `theta` [1, k, M * w] on all fits' features: the mean over fits is it."""
        fits = len(self.weight)
        return self.then(fits * theta[0].unflatten(1, (fits, -1)).transpose(0, 1))

    def taken(self, hidden: Tensor, blocks: Tensor) -> Tensor:
        """Each row's own output, [M, n]."""
        return self(hidden).take_along_dim(blocks[None, :, None], dim=2)[..., 0]

    def expected(self, hidden: Tensor, shares: Tensor) -> Tensor:
        """The outputs averaged by `shares` [n, k], [M, n]."""
        return (self(hidden) * shares).sum(-1)


def whiten(trunk: Trunk, rows: Rows, width: int, about: int = _WHITENING_ROWS) -> Readout:
    """Each fit's first `width` orthonormal features, the plainest first: a constant, the inputs,
    then the principal components of what the hidden layer adds. Uses `about` so many rows."""
    sample = rows[:: max(len(rows) // about, 1)]
    hidden = torch.cat([trunk(sample.states[p], sample.codes[p]) for _, p in sample.runs()], 1)
    # A fit that has blown up is reported by its values; it must not break the decomposition.
    hidden = hidden.double().nan_to_num(0.0, 0.0, 0.0)
    mean = hidden.mean(1, keepdim=True)
    covariance = (hidden - mean).mT @ (hidden - mean) / len(sample)
    rounding = 1e-10 * hidden.square().mean((1, 2))[:, None] + 1e-30
    identity = torch.eye(trunk.width, dtype=torch.float64, device=hidden.device)
    weight = hidden.new_zeros(trunk.n_fits, trunk.width, 1)
    for axes in identity.split([trunk.n_linear, trunk.width - trunk.n_linear], dim=1):
        if axes.shape[1]:
            floor = _WHITENING_FLOOR * (axes.T @ covariance @ axes).diagonal(0, 1, 2).mean(1, True)
            new = axes - weight @ (weight.mT @ covariance @ axes)
            variances, turn = torch.linalg.eigh(new.mT @ covariance @ new)
            scale = (variances.clamp(min=0) + floor + rounding).rsqrt() * (
                variances > rounding / 100
            )
            weight = torch.cat([weight, (new @ turn * scale[:, None]).flip(2)], 2)
    bias = -mean @ weight
    bias[..., 0] = 1
    return Readout(weight.float(), bias.float()).first(width)


@dataclass(frozen=True, eq=False)
class Run:
    """Rows of one block with their features now and next, each [M, n, w]."""

    block: int
    part: slice
    now: Tensor
    next: Tensor


def runs(trunk: Trunk, basis: Readout | None, rows: Rows) -> Iterator[Run]:
    for block, part in rows.runs():
        now, following = trunk(rows.states[part], rows.codes[part]), trunk.expected(rows.next[part])
        yield Run(block, part, *(h if basis is None else basis(h) for h in (now, following)))


def side_by_side(features: Tensor) -> Tensor:
    """[M, n, w] to [1, n, M * w]."""
    return features.transpose(0, 1).flatten(1)[None]


def on_situations(trunk: Trunk, situations: Situations) -> Iterator[tuple[Tensor, Tensor]]:
    """The hidden features and the shares, a chunk at a time."""
    size = chunk_size(situations.states)
    for start in range(0, len(situations), size):
        part = situations[start : start + size]
        yield trunk.expected(part), part.shares


def state_values(trunk: Trunk, q: Readout, situations: Situations) -> Tensor:
    """[M, n]."""
    return torch.cat([q.expected(*pair) for pair in on_situations(trunk, situations)], 1)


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
        featured: Iterable[Run],
        rows: Rows,
        outcome: Tensor,
        total_weight: float | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> "Moments":
        """The weighted sums over `rows`, divided by `total_weight` or else by the rows' own.

        Each run's products are formed in `dtype`. C - gamma D is only about 1 - gamma of either,
        so check `rounding` after float32.
        """
        k, sums = rows.next.shares.shape[1], None
        for run in featured:
            fits, _, w = run.now.shape
            if sums is None:
                shapes = ((w, w), (k, w, w), (w, 2))
                sums = [run.now.new_zeros((k, fits, *s), dtype=torch.float64) for s in shapes]
            c, d, targets = (total[run.block] for total in sums)
            now, following = run.now.to(dtype), run.next.to(dtype)
            weighted = (now * rows.weights[run.part, None]).mT
            c += weighted @ now
            for block, shares in enumerate(rows.next.shares[run.part].unbind(1)):
                if shares.any():
                    d[:, block] += weighted @ (following * shares[:, None])
            pair = (rows.rewards[run.part].expand(fits, -1), outcome[:, run.part].float())
            targets += weighted @ torch.stack(pair, -1).to(dtype)
        assert sums is not None
        total_weight = total_weight or float(rows.weights.double().sum())
        # A fit that has blown up is reported by its values; it must not break the solves.
        c, d, targets = (s.transpose(0, 1).nan_to_num(0.0, 0.0, 0.0) / total_weight for s in sums)
        return cls(c, d.transpose(2, 3), targets[..., 0], targets[..., 1])

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def rounding(self) -> float:
        """About how far off the entries are, if many runs were formed in float32."""
        return _FLOAT32_ERROR * float(torch.linalg.matrix_norm(self.c, ord=2).max())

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
        return regress(self.c, self.outcome, ridge)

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


def regress(c: Tensor, target: Tensor, ridge: float) -> Tensor:
    """Ridge regression in each block, centred on one regression over all blocks."""
    common = ridge_solve(c.sum(1), target.sum(1)[..., None], _penalty(c, ridge))[:, None]
    return (common + ridge_solve(c, target[..., None] - c @ common, ridge))[..., 0]


def _penalty(c: Tensor, ridge: float) -> Tensor:
    """The ridge of each feature. The constant, which comes first, is all but free."""
    penalty = c.new_full(c.shape[-1:], ridge)
    penalty[0] *= 1e-6
    return penalty
