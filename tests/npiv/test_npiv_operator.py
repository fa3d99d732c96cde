"""A joint distribution on 6 x 6 points, held exactly by the rows, so every answer is an SVD."""

import itertools

import numpy as np
import pytest
import torch

from specope.learn.networks import StackedLinear
from specope.npiv import AugSpecIV, operator
from specope.npiv.learner import SpectralLearner
from specope.npiv.losses import best_omega
from specope.npiv.ridges import Moments, projected_error, tuned_two_stage

RNG = np.random.default_rng(0)
COUNTS = RNG.integers(5, 40, (6, 6)) + np.diag([400, 250, 160, 100, 70, 50])
Z, X = np.repeat(np.indices((6, 6)).reshape(2, -1), COUNTS.ravel(), axis=1)
H = RNG.standard_normal(6)
H = (H - H[X].mean()) / H[X].std()
ROOT_X, ROOT_Z = (np.sqrt(COUNTS.sum(axis) / COUNTS.sum()) for axis in (0, 1))
T = COUNTS / COUNTS.sum() / np.outer(ROOT_Z, ROOT_X)
ONE_HOT_X, ONE_HOT_Z = np.eye(6)[X], np.eye(6)[Z]


def exact(delta, d):
    """The leading singular values of [T | delta r], and the squared projection of h."""
    _, values, right = np.linalg.svd(np.column_stack([T, delta * T @ (ROOT_X * H)]))
    basis = np.linalg.qr(right[:d, :6].T)[0]
    return values[:d], np.sum((basis.T @ (ROOT_X * H)) ** 2)


def test_gradient_steps_reach_the_known_optimum_at_every_delta():
    deltas, generator = [0.0, 1.0, 3.0], torch.Generator().manual_seed(0)
    phi, psi = (StackedLinear(6, 3, 3, generator) for _ in range(2))
    learner = SpectralLearner(phi, psi, torch.tensor(deltas), n_features=3)
    rows = [torch.tensor(a).float() for a in (ONE_HOT_X, H[X, None], ONE_HOT_Z)]
    learner.refit(itertools.repeat(rows), np.linspace(0.1, 0.002, 400))
    expected = [-np.sum(exact(delta, 3)[0] ** 2) for delta in deltas]
    np.testing.assert_allclose(learner.loss(rows).detach(), expected, atol=0.01)


@pytest.mark.parametrize(("delta", "loss"), [(0.0, "joint"), (0.5, "joint"), (2.0, "profiled")])
def test_estimator_finds_the_spectrum_the_optimum_and_the_alignment(delta, loss):
    model = AugSpecIV(3, delta, loss=loss, feature_share=None, steps=20)
    model.fit(ONE_HOT_X, 5 + 10 * H[X], ONE_HOT_Z)
    values, projection = exact(delta, 3)
    np.testing.assert_allclose(sorted([1, *model.singular_values_]), sorted(values), atol=2e-3)
    assert model.loss_ == pytest.approx(-np.sum(values**2), abs=0.01)
    assert model.alignment_ == pytest.approx(100 * projection, rel=5e-3)
    basis = np.linalg.qr(model.regressor_features(ONE_HOT_X))[0]
    assert np.sum((basis.T @ H[X]) ** 2) / len(X) == pytest.approx(projection, rel=5e-3)
    if delta == 0:
        assert model.ill_posedness_ == pytest.approx(values[-1], abs=1e-3)


@pytest.mark.parametrize("delta", [0.0, 0.7, 4.0])
def test_svd_and_alignment_ignore_how_the_optimal_features_are_mixed(delta):
    left, values, right = np.linalg.svd(np.column_stack([T, delta * T @ (ROOT_X * H)]))
    mix = np.random.default_rng(1).standard_normal((4, 4))
    psi = torch.tensor((left[:, :4] / ROOT_Z[:, None])[Z] @ mix)
    phi = torch.tensor(((right[:4, :6].T * values[:4]) / ROOT_X[:, None])[X] @ np.linalg.inv(mix).T)
    y = torch.tensor(H[X])
    svd = operator.empirical_svd(phi, psi, best_omega(psi, y[:, None], delta))
    np.testing.assert_allclose(svd.values, values[:4])
    expected = [exact(delta, d)[1] for d in range(1, 5)]
    np.testing.assert_allclose(operator.alignment(svd, psi, y), expected, atol=1e-8)


def test_repeated_features_are_as_ill_posed_as_can_be():
    phi, psi = torch.tensor(ONE_HOT_X), torch.tensor(ONE_HOT_Z)
    assert operator.ill_posedness(phi, psi) == pytest.approx(np.linalg.svd(T)[1][-1])
    assert operator.ill_posedness(phi[:, [0, 0]], psi[:, :2]) == 0


def test_projected_error_is_the_mean_over_pairs_of_distinct_rows():
    rng = np.random.default_rng(2)
    basis, e = operator.orthonormal(torch.tensor(rng.normal(size=(40, 3)))), rng.normal(size=40)
    pairs = np.outer(e, e) * (basis @ basis.T).numpy()
    estimate, _ = projected_error(torch.tensor(e[:, None]), basis)
    assert float(estimate) == pytest.approx(pairs[~np.eye(40, dtype=bool)].mean())


def test_chosen_ridges_tame_useless_directions_and_spare_good_ones():
    errors = {"auto": [], "none": []}
    for seed in range(10):
        z, u = torch.tensor(np.random.default_rng(seed).normal(size=(2, 2000, 6)))
        x, beta = z * torch.tensor([1, 1, 0, 0, 0, 0]) + u, torch.tensor([1.0, -1, 0, 0, 0, 0])
        moments = Moments.of(x, x @ beta.double() + u[:, 0], z)
        for name, ridge in (("auto", None), ("none", 0.0)):
            fit = tuned_two_stage(moments, ridge, ridge)
            errors[name].append(float((fit.coefficients - beta).square().sum()))
    assert np.mean(errors["auto"]) < np.mean(errors["none"]) / 3
    assert np.median(errors["auto"]) < 0.4
