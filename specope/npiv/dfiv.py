"""The two stage losses of deep feature IV (Xu et al., 2021), as pure functions of features.

Shapes: `n` stage-1 rows, `m` stage-2 rows, `d` regressor features, `p` instrument features,
`K` outcomes. Leading axes index independent fits, and each loss has one number for each.
No intercept is added: append a constant feature where one is wanted.
"""

from torch import Tensor

from specope.npiv.two_stage import ridge_solve, row_products


def ridge_weights(features: Tensor, target: Tensor, ridge: float) -> Tensor:
    """The W [..., p, d] that minimises E||target - features W||^2 + ridge ||W||^2.

    The small system is solved in float64, and gradients pass through the solve.
    """
    mean = features.mT / features.shape[-2]
    weights = ridge_solve((mean @ features).double(), (mean @ target).double(), ridge)
    return weights.to(features.dtype)


def _least_ridge_loss(features: Tensor, target: Tensor, ridge: float) -> Tensor:
    # The loss is flat in W at its minimum, so the gradient is exact with W held fixed.
    weights = ridge_weights(features.detach(), target.detach(), ridge)
    error = (target - features @ weights).square().sum(-1).mean(-1)
    return error + ridge * weights.square().sum((-2, -1))


def stage1_loss(phi: Tensor, psi: Tensor, ridge: float) -> Tensor:
    """How badly psi [..., n, p] predicts phi [..., n, d]. Its gradient reaches psi alone."""
    return _least_ridge_loss(psi, phi.detach(), ridge)


def stage2_loss(
    phi_1: Tensor,
    psi_1: Tensor,
    psi_2: Tensor,
    y_2: Tensor,
    ridge_1: float,
    ridge_2: float,
    xi_2: Tensor | None = None,
) -> Tensor:
    """How badly the fitted E[phi | Z] predicts the outcome. Its gradient never reaches psi.

    Args:
        phi_1: Regressor features of the stage-1 rows, [..., n, d].
        psi_1: Instrument features of the same rows, [..., n, p].
        psi_2: Instrument features of the stage-2 rows, [..., m, p].
        y_2: Outcomes of the stage-2 rows, [..., m, K].
        xi_2: Features of those rows' observed covariates, [..., m, q]. Each multiplies every phi.
    """
    fitted = psi_2.detach() @ ridge_weights(psi_1.detach(), phi_1, ridge_1)
    return _least_ridge_loss(fitted if xi_2 is None else row_products(fitted, xi_2), y_2, ridge_2)
