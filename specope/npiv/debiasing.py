"""The debiased estimate of a linear functional m: the mean of m(h) + q(Z) (Y - h(X)).

The weights q solve E[q(Z) f(X)] = E[m(f)] for the functions f of a sieve, as nearly as their noise
allows. What they leave unbalanced is counted in the error, under a Gaussian prior on h.

The evaluator's correction has weights of the same form, but no first stage and no learned prior:
its rows are their own instruments, and its work is the recursion over steps. The two have only a
ridge solve in common.

Shapes: `n` rows, `d` functions of x, `k` instruments. An array [2, n, ...] holds functions at the
rows, and then m of them. y has variance 1, and everything is in float64.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from specope.npiv.operator import is_significant, orthonormal, partial_out, whitener

_FLAT = 1e3  # The prior standard deviation of a slope, which is as good as no prior.
# The sizes that a block of the sieve may have in h, over that of what a line leaves of y. Each is
# as likely as the next up to 1, and then they fall off.
_SIZES = 2.0 ** torch.arange(-7, 5, dtype=torch.float64)
_LOG_PRIOR = -_SIZES.square().log1p()
_SWEEPS = 4
# The weights are made for an h this many times as large. That trades bias, which is known only as
# far as the prior is right, for noise, which is measured.
_UNDERSMOOTHING = 3.0
# And the error allows for one this many times as large: h may be rougher than the moments show.
_MARGIN = 2.0
_LEAST_NOISE = 1e-8
LINE = -1


def relevant(candidates: Tensor, blocks: list[Tensor]) -> Tensor:
    """Which orthonormal instruments [n, k] predict any of the `blocks` of regressors [n, d], [k].

    Many instruments that predict nothing would pull the estimate to the confounded regression.
    """
    found = torch.zeros(candidates.shape[1], dtype=torch.bool)
    for block in blocks:
        gram = block.mT @ block
        noise = candidates.square().mT @ block.square().sum(1)
        freedom = gram.trace() ** 2 / gram.square().sum()  # Satterthwaite's.
        ratios = (candidates.mT @ block).square().sum(1) / noise
        found |= is_significant(freedom * ratios, freedom)
    return found


def without(functions: Tensor, basis: Tensor) -> Tensor:
    """Functions [2, n, d] less their regression on those of an orthonormal `basis` [2, n, r]."""
    return functions - basis @ (basis[0].mT @ functions[0] / basis.shape[1])


@dataclass(frozen=True, eq=False)
class _Ridge:
    """Ridge 2SLS, as the posterior under independent normal coefficients.

    Attributes:
        scales: Their standard deviations, [d].
        noise: The variance of a moment.
        left, values, right: The SVD of E[instruments regressors'] times the scales.
    """

    scales: Tensor
    noise: float
    left: Tensor
    values: Tensor
    right: Tensor

    @classmethod
    def of(cls, cross: Tensor, scales: Tensor, noise: float) -> Self:
        return cls(scales, noise, *torch.linalg.svd(cross * scales, full_matrices=False))

    @property
    def shares(self) -> Tensor:
        """How much of each singular direction the instruments resolve."""
        return self.values.square() / (self.values.square() + self.noise)

    @property
    def gain(self) -> Tensor:
        """The map [d, k] from the moments of an outcome to its coefficients."""
        inverse = self.values / (self.values.square() + self.noise)
        return self.scales[:, None] * self.right.mT * inverse @ self.left.mT

    def imbalance(self, target: Tensor) -> Tensor:
        """The bias in `target` . coefficients that one standard deviation of each leaves, [d]."""
        scaled = self.scales * target
        return scaled - self.right.mT @ (self.shares * (self.right @ scaled))


def _posterior_size(block: Tensor, others: Tensor, moments: Tensor, noise: float) -> Tensor:
    """The root of the posterior mean of a block's squared size.

    The likeliest size would be 0 wherever the instruments show little, and claim far too much.

    Args:
        block, others: E[instruments regressors'], [k, d]. The others' sizes are multiplied in.
    """
    left, values, _ = torch.linalg.svd(others, full_matrices=others.shape[1] < len(others))
    variances = noise + torch.nn.functional.pad(values.square(), (0, len(left) - len(values)))
    white = (left / variances.sqrt()).mT
    axes, lengths, _ = torch.linalg.svd(white @ block, full_matrices=False)
    gains = (_SIZES[:, None] * lengths).square()
    energy = (axes.mT @ white @ moments).square()
    log_likelihood = (energy * gains / (1 + gains) - gains.log1p()).sum(1) / 2
    return ((log_likelihood + _LOG_PRIOR).softmax(0) @ _SIZES.square()).sqrt()


def _tuned_ridge(y: Tensor, regressors: Tensor, blocks: Tensor, instruments: Tensor) -> _Ridge:
    """Size each block of the prior in turn. y [n] has no part along the controls."""
    n, is_line = len(y), blocks == LINE
    cross, moments = instruments.mT @ regressors / n, instruments.mT @ y / n
    residuals = partial_out(y, orthonormal(regressors[:, is_line]))
    unit = residuals.square().mean().sqrt()
    scales = torch.where(is_line, _FLAT, unit)
    for _ in range(_SWEEPS):
        # The noise is the structural residual's variance, which in turn depends on the fit.
        noise = max(float(residuals.square().mean()), _LEAST_NOISE) / n
        for block in blocks[~is_line].unique():
            inside = blocks == block
            others = (cross * scales)[:, ~inside]
            scales[inside] = unit * _posterior_size(unit * cross[:, inside], others, moments, noise)
        residuals = y - regressors @ (_Ridge.of(cross, scales, noise).gain @ moments)
    return _Ridge.of(cross, _UNDERSMOOTHING * scales, noise)


@dataclass(frozen=True)
class Debiased:
    """An estimate, with its variance as a quadratic in the distance to the truth.

    Attributes:
        value: Includes `jackknife`, which undoes the pull towards the confounded regression.
        sampling: The variance from the noise of the rows.
        unresolved: That from the part of h which the instruments do not show.
        tilt, curve: If the truth lay t above, the variance would be 2 tilt t + curve t^2 larger.
        pull: And the estimate would be higher by t times this.
    """

    value: float
    jackknife: float
    sampling: float
    unresolved: float
    tilt: float
    curve: float
    pull: float

    @property
    def variance(self) -> float:
        return self.sampling + self.unresolved

    def interval(self, quantile: float) -> tuple[float, float]:
        """The values that a test with their own residuals accepts (Anderson and Rubin, 1949)."""
        a = max(1 - self.pull, 0.0) ** 2 - quantile**2 * self.curve
        if a <= 0:
            return -math.inf, math.inf
        centre = quantile**2 * self.tilt / a
        reach = math.sqrt(centre**2 + quantile**2 * self.variance / a)
        return self.value + centre - reach, self.value + centre + reach


class Debiaser:
    """Weights for one functional. They depend on no fitted model.

    Args:
        controls: Orthonormal functions of the covariates, the constant among them, [2, n, c].
        regressors: Functions of x that are orthogonal to those, [2, n, d].
        blocks: The number of each regressor's block in the sieve, or `LINE` for x's own, [d].
        instruments: Orthonormal, and orthogonal to the controls, [n, k].
    """

    def __init__(
        self, y: Tensor, controls: Tensor, regressors: Tensor, blocks: Tensor, instruments: Tensor
    ) -> None:
        self._y, self._controls, self._regressors = y, controls, regressors
        self._instruments, self._is_line = instruments, blocks == LINE
        self._target = regressors[1].mean(0)
        self._ridge = _tuned_ridge(partial_out(y, controls[0]), regressors[0], blocks, instruments)
        self._gain, self._of_controls = self._ridge.gain, controls[1].mean(0)
        self._weights = instruments @ (self._target @ self._gain) + controls[0] @ self._of_controls

    def _corrected(self, h: Tensor) -> tuple[Tensor, Tensor]:
        """The functional and the residuals [n] of h [2, n], once those have had a 2SLS fit."""
        residuals = (self._y - h[0]) / len(self._y)
        slopes = self._gain @ (self._instruments.mT @ residuals)
        h = h + self._regressors @ slopes + self._controls @ (residuals @ self._controls[0])
        return h[1], self._y - h[0]

    def _trust(self, h: Tensor) -> float:
        """The multiple of h, from 0 to 1, that leaves the least variance."""
        (none, rest), (whole, residuals) = self._corrected(0 * h), self._corrected(h)
        change = whole - none + self._weights * (residuals - rest)
        spread = torch.stack([none + self._weights * rest, change]).cov()
        return float((-spread[0, 1] / spread[1, 1]).nan_to_num(1.0).clamp(0, 1))

    def curved_part(self, functions: Tensor) -> Tensor:
        """[2, n, d] without the controls and the line, which the weights balance exactly."""
        line = self._regressors[..., self._is_line]
        return without(without(functions, self._controls), line @ whitener(line[0]))

    def estimate(self, h: Tensor) -> Debiased:
        """From a function [2, n] that was fitted, for each row, without that row."""
        (n, k), ridge, weights = self._instruments.shape, self._ridge, self._weights
        trust = self._trust(h)
        terms, residuals = self._corrected(trust * h)
        scores = terms + weights * residuals

        # The bias is what the weights leave of the true h, less what they leave of the model's.
        # The model may be right about that part, or of no use, and the error allows for both.
        imbalance = ridge.imbalance(self._target)
        of_truth = imbalance.norm() * _MARGIN / _UNDERSMOOTHING
        of_model = max(trust, 1 - trust) * (h[1] - weights * h[0]).mean()

        # How the true h would differ from the fit, for each unit by which the functional does.
        covariances = ridge.scales * imbalance
        others = ridge.noise * self._of_controls.square().sum() + terms.var() / n
        variance = covariances @ self._target + others
        change = self._regressors @ covariances
        step = change / variance.clamp(min=1e-300)
        score_steps = step[1] - weights * step[0]

        # The part of each row's weight that its own x put there, through the spare instruments.
        spare = 1 - ridge.shares.sum() / max(k, 1)
        own = spare * self._instruments.square().sum(1) / n * change[0] / ridge.noise
        pull = float((own * step[0]).mean())
        jackknife = -float((own * residuals).mean()) / max(abs(pull), 1.0)
        spread = torch.stack([scores, score_steps]).cov(correction=0) / n
        return Debiased(
            value=float(terms.mean()) + jackknife,
            jackknife=jackknife,
            sampling=float(spread[0, 0]),
            unresolved=float(of_truth**2 + of_model**2),
            tilt=float(spread[0, 1]),
            curve=float(spread[1, 1]),
            pull=pull,
        )


def fits_a_line(y: Tensor, line: Tensor, instruments: Tensor) -> bool:
    """Hansen's test of overidentification. y [n] and x's columns [n, d] lack the controls."""
    spare = instruments.shape[1] - line.shape[1]
    if spare <= 0:
        return True
    cross, moments = instruments.mT @ line, instruments.mT @ y
    residuals = y - line @ (torch.linalg.pinv(cross) @ moments)
    if residuals.square().mean() < _LEAST_NOISE:
        return True
    white = whitener(instruments * residuals[:, None]).mT / math.sqrt(len(y))
    cross, moments = white @ cross, white @ moments
    statistic = (moments - cross @ (torch.linalg.pinv(cross) @ moments)).square().sum()
    return not is_significant(statistic, spare)
