"""From learned features to h: two-stage least squares on the held-out rows, for every fit.

h(x, w) = (phi(x), x)' B modifiers(w) + controls(w)' c. With no covariates, the modifiers and the
controls are both the constant alone. Everything is in float64.
"""

import dataclasses
import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from specope.npiv.operator import empirical_svd, orthonormal, partial_out, whitener
from specope.npiv.ridges import Moments, TunedFit, evidence_cost, projected_error, tuned_two_stage
from specope.npiv.two_stage import row_products, two_stage_least_squares
from specope.npiv.weights import Weights

_INTERACTIONS = (0.0, 0.1, 0.3, 1.0)
_TRENDS = (0.0, 3.0, 30.0)
# A trend is used only when it is about seven times as likely as none.
_TREND_COST = 4.0
_POWERS = (1.0, 2.0)


@dataclass(frozen=True, eq=False)
class Solution:
    """One fit's B [d, q] and c, its ridges, and its two-fold held-out residuals [n], which are
    scaled by the roots of the rows' weights."""

    weights: Tensor
    control_weights: Tensor
    ridge_1: float
    ridge_2: float
    residuals: Tensor


def _centring(features: Tensor, weights: Weights) -> Tensor:
    """The map [d, d - 1] that drops the constant first feature and centres the others."""
    identity = torch.eye(features.shape[1] - 1, dtype=features.dtype)
    return torch.cat([-weights.mean(features[:, 1:]), identity])


def centred(features: Tensor, weights: Weights) -> Tensor:
    """The features after the constant, centred and scaled by the roots of the weights."""
    return weights.deviations(features[..., 1:])


def _modifier_map(modifiers: Tensor, weights: Weights) -> Tensor:
    """The map [q, r] to the constant followed by an orthonormal basis of the rest."""
    constant = torch.eye(modifiers.shape[1], 1, dtype=modifiers.dtype)
    rest = _centring(modifiers, weights) @ whitener(centred(modifiers, weights), 1e-4)
    return torch.cat([constant, rest], 1)


def _halves(n: int) -> list[tuple[slice, slice]]:
    first, second = slice(n // 2), slice(n // 2, n)
    return [(first, second), (second, first)]


@dataclass(frozen=True)
class _Prior:
    """How the features are weighted, which is what the second ridge believes about h.

    Attributes:
        power: A singular function's weight is its singular value to this power.
        trend: The weight of x's own columns.
        interaction: The weight of the products with the modifiers.
    """

    power: float = 1.0
    trend: float = 0.0
    interaction: float = 0.0


class SecondHalf:
    """The held-out rows, ready for 2SLS on any fit's features. The controls get no ridge.

    Args:
        y: [n].
        x_trend, z_trend: The inputs' own columns, to use beside the features; there may be none.

    Attributes:
        target: y without the controls, scaled by the roots of the weights, [n, 1].
    """

    def __init__(
        self,
        y: Tensor,
        x_trend: Tensor,
        z_trend: Tensor,
        modifiers: Tensor,
        controls: Tensor,
        weights: Weights,
    ) -> None:
        self.y, self.x_trend, self.z_trend = y, x_trend, z_trend
        self.modifiers, self.weights = modifiers, weights
        self._to_modifiers = _modifier_map(modifiers, weights)
        self._to_controls = whitener(weights.scaled(controls))
        self._basis = weights.scaled(controls) @ self._to_controls
        self.target = partial_out(weights.scaled(y[:, None]), self._basis)

    def _columns(self, features: Tensor, trend: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
        """The singular functions and the trend, times each modifier, and the map to the former."""
        both = torch.cat([features, trend], 1)
        turn = torch.block_diag(turn, torch.eye(trend.shape[1]).double())
        basis = _centring(both, self.weights) @ turn
        products = row_products(both @ basis, self.modifiers @ self._to_modifiers)
        return partial_out(self.weights.scaled(products), self._basis), basis

    def solve(
        self, phi: Tensor, psi: Tensor, ridge_1: float | None, ridge_2: float | None
    ) -> Solution:
        """2SLS on one fit's features [n, d], with the prior that has the most evidence.

        The features are turned to the learned operator's singular functions and weighted by their
        singular values. The ridges then press hardest on the directions that carry least, and do
        not depend on how the networks happened to share out the scale between phi and psi.
        """
        svd = empirical_svd(centred(phi, self.weights), centred(psi, self.weights))
        left, to_phi = self._columns(phi, self.x_trend, svd.right)
        right, _ = self._columns(psi, self.z_trend, svd.left)
        q, n = self._to_modifiers.shape[1], self.weights.effective_rows
        moments = Moments.of(left, self.target[:, 0], right, n)

        def scales(prior: _Prior) -> tuple[Tensor, Tensor]:
            across = svd.values.new_tensor([1.0] + [prior.interaction] * (q - 1))
            pad = torch.nn.functional.pad
            on_x = pad(svd.values**prior.power, (0, self.x_trend.shape[1]), value=prior.trend)
            on_z = pad(svd.values.sqrt(), (0, self.z_trend.shape[1]), value=min(prior.trend, 1.0))
            return torch.kron(on_x, across), torch.kron(on_z, across)

        @functools.cache
        def attempt(prior: _Prior) -> TunedFit:
            return tuned_two_stage(moments.weighted(*scales(prior)), ridge_1, ridge_2)

        options = {
            "interaction": _INTERACTIONS if q > 1 else (0.0,),
            "trend": _TRENDS if self.x_trend.shape[1] else (0.0,),
            "power": _POWERS,
        }
        white = Moments.of(left, self.target[:, 0], orthonormal(right), n)
        prior = _Prior()
        for name, values in 2 * list(options.items()):
            rivals = [dataclasses.replace(prior, **{name: value}) for value in values]
            noise = attempt(prior).noise
            costs = [
                evidence_cost(white, scales(rival)[0], attempt(rival), noise)
                + _TREND_COST * (rival.trend > 0)
                for rival in rivals
            ]
            prior = rivals[costs.index(min(costs))]
        fit, (on_left, on_right) = attempt(prior), scales(prior)

        left, right = left * on_left, right * on_right
        residuals = torch.empty_like(self.y)
        for used, held in _halves(len(self.y)):
            beta = two_stage_least_squares(
                left[used], self.target[used], right[used], fit.ridge_1, fit.ridge_2
            )
            residuals[held] = (self.target[held] - left[held] @ beta)[:, 0]
        table = to_phi @ (fit.coefficients * on_left).reshape(-1, q) @ self._to_modifiers.mT
        rest = self.y - (torch.cat([phi, self.x_trend], 1) @ table * self.modifiers).sum(1)
        rest = self.weights.scaled(rest[:, None])[:, 0]
        control_weights = self._to_controls @ (self._basis.mT @ rest) / len(rest)
        return Solution(table, control_weights, fit.ridge_1, fit.ridge_2, residuals)


def shared_stage2_loss(residuals: Tensor, psi: Tensor, rows: SecondHalf) -> tuple[Tensor, Tensor]:
    """Each fit's held-out stage-2 loss [fits], and the rows' influences on it [n, fits].

    Every fit is tested on the instrument features of all, psi [fits, n, d]. On its own alone, a
    fit that missed the outcome's direction on both sides would look perfect.
    """
    # A direction that any one fit spans has variance 1 or more in the pool.
    pool = orthonormal(
        torch.cat([orthonormal(centred(each, rows.weights)) for each in psi], 1), 0.3
    )
    leading = pool[:, -psi.shape[-1] :]
    modifiers = rows.modifiers @ _modifier_map(rows.modifiers, rows.weights)[:, 1:]
    pool = torch.cat([pool, row_products(leading, modifiers)], 1)
    losses, influences = zip(
        *(
            projected_error(residuals[held], orthonormal(pool[held]))
            for _, held in _halves(len(pool))
        ),
        strict=True,
    )
    return torch.stack(losses).mean(0), torch.cat(influences)
