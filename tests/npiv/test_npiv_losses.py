import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from specope.npiv import dfiv, losses


def normal(seed, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]


def direct_loss(phi, psi, y, omega, delta, orthonormality):
    n, d = phi.shape
    scores = phi @ psi.T
    loss = scores[~torch.eye(n, dtype=torch.bool)].square().mean() - 2 * scores.diagonal().mean()
    for outcome, vector in zip(y.T, omega.T, strict=True):
        loss += vector @ (psi.T @ psi / n) @ vector - 2 * delta * (outcome @ psi / n) @ vector
    for features in (phi, psi):
        loss += orthonormality * (features.T @ features / n - torch.eye(d)).square().sum()
    return loss


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(2, 12), st.integers(1, 5), st.integers(1, 3), st.floats(0, 5), st.floats(0, 1))
def test_loss_equals_its_n_by_n_form(n, d, k, delta, orthonormality):
    parts = normal(n, (n, d), (n, d), (n, k), (d, k))
    expected = direct_loss(*parts, delta, orthonormality)
    torch.testing.assert_close(losses.augmented_loss(*parts, delta, orthonormality), expected)


def test_stacked_fits_each_get_their_own_delta():
    phi, psi, y, omega = normal(0, (3, 9, 4), (3, 9, 4), (9, 2), (3, 4, 2))
    deltas = torch.tensor([0.0, 1.0, 7.0], dtype=torch.float64)
    expected = [direct_loss(phi[i], psi[i], y, omega[i], deltas[i], 0.1) for i in range(3)]
    stacked = losses.augmented_loss(phi, psi, y, omega, deltas[:, None, None], 0.1)
    torch.testing.assert_close(stacked, torch.stack(expected))


@pytest.mark.parametrize("shapes", [[(1, 3), (1, 3)], [(5, 3), (5, 2)]])
def test_loss_refuses_unusable_shapes(shapes):
    with pytest.raises(ValueError, match="n >= 2"):
        losses.spectral_loss(*normal(0, *shapes))


def assert_same_value_and_gradient(actual, expected, argument):
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(*(torch.autograd.grad(f, argument)[0] for f in (actual, expected)))


def test_profiled_loss_equals_the_form_with_an_inverse():
    phi, psi, y = normal(1, (30, 4), (30, 4), (30, 2))
    psi.requires_grad_()
    moments = psi.T @ y / 30
    outcome = (moments.T @ torch.linalg.inv(psi.T @ psi / 30) @ moments).trace()
    expected = losses.spectral_loss(phi, psi) - 9 * outcome
    assert_same_value_and_gradient(losses.profiled_loss(phi, psi, y, 3.0), expected, psi)


def ridge_fit(features, target, ridge):
    n, p = features.shape
    weights = torch.linalg.inv(features.T @ features + n * ridge * torch.eye(p).double())
    weights = weights @ features.T @ target
    return weights, (
        target - features @ weights
    ).square().sum() / n + ridge * weights.square().sum()


def test_dfiv_losses_equal_their_closed_forms():
    phi, psi, psi_2, y, xi = normal(2, (20, 3), (20, 4), (15, 4), (15, 1), (15, 2))
    phi.requires_grad_(), psi.requires_grad_()
    assert_same_value_and_gradient(
        dfiv.stage1_loss(phi, psi, 0.1), ridge_fit(psi, phi, 0.1)[1], psi
    )
    for covariates in (None, xi):
        fitted = psi_2 @ ridge_fit(psi, phi, 0.1)[0]
        if covariates is not None:
            fitted = torch.stack([torch.kron(a, b) for a, b in zip(fitted, xi, strict=True)])
        actual = dfiv.stage2_loss(phi, psi, psi_2, y, 0.1, 0.2, covariates)
        assert_same_value_and_gradient(actual, ridge_fit(fitted, y, 0.2)[1], phi)


def test_each_dfiv_loss_trains_one_side_of_each_fit():
    phi, psi, y = normal(3, (2, 20, 3), (2, 20, 4), (20, 1))
    phi.requires_grad_(), psi.requires_grad_()
    first, second = dfiv.stage1_loss(phi, psi, 0.1), dfiv.stage2_loss(phi, psi, psi, y, 0.1, 0.1)
    torch.testing.assert_close(second[1], dfiv.stage2_loss(phi[1], psi[1], psi[1], y, 0.1, 0.1))
    assert torch.autograd.grad(first.sum(), phi, allow_unused=True) == (None,)
    assert torch.autograd.grad(second.sum(), psi, allow_unused=True) == (None,)
