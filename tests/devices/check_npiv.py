"""The parts of `specope.npiv` that take tensors stay on their device. The estimators, which work
on the CPU, accept data and networks from another."""

import numpy as np
import pytest
import torch
from devices.card import CARD, products
from torch import nn

from specope import npiv
from specope.learn.networks import FeatureNetwork
from specope.npiv import dfiv, losses, operator
from specope.npiv.learner import SpectralLearner
from specope.npiv.two_stage import two_stage_least_squares


def sample(device, width=3):
    """x and z [200, width], and y [200, 1]."""
    z, noise = torch.randn(2, 200, width, generator=torch.Generator().manual_seed(0))
    x = z + noise / 2
    return x.to(device), (x[:, :1] + noise[:, :1]).to(device), z.to(device)


def alignment(x, y, z):
    return operator.alignment(operator.empirical_svd(x, z, z.mT @ y / len(y)), z, y[:, 0])


def learned(x, y, z):
    generator = torch.Generator().manual_seed(0)
    phi, psi = (FeatureNetwork(3, 2, hidden=(8,), generator=generator) for _ in range(2))
    learner = SpectralLearner(phi, psi, x.new_ones(1), n_features=2, orthonormality=0.1)
    learner.refit([(x, y, z)] * 3, [0.01] * 3)
    return learner.loss((x, y, z)).detach()


FUNCTIONS = {
    "learner": learned,
    "alignment": alignment,
    "correlations": lambda x, y, z: operator.canonical_correlations(x, z),
    "partial_out": lambda x, y, z: operator.partial_out(
        y.double(), operator.orthonormal(z.double())
    ),
    "best_omega": lambda x, y, z: losses.best_omega(z, y, 1.0, 1e-6),
    "two_stage": lambda x, y, z: two_stage_least_squares(x, y, z, 1e-3, 1e-3),
    "stage1": lambda x, y, z: dfiv.stage1_loss(x, z, 1e-3),
    "stage2": lambda x, y, z: dfiv.stage2_loss(x, z, z, y, 1e-3, 1e-3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_of_tensors_stay_on_the_card(name):
    with products() as work:
        found = FUNCTIONS[name](*sample(CARD))
    assert set(work) == {"card"}
    assert found.device == CARD
    torch.testing.assert_close(found.cpu(), FUNCTIONS[name](*sample("cpu")))


@pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")
@pytest.mark.parametrize(
    "name", ["AugSpecIV", "SpecIV", "NaiveOutcomeAwareIV", "DFIV", "KIV", "TwoStageLeastSquares"]
)
def test_estimators_take_data_and_networks_from_the_card(name):
    network, predictions = nn.Sequential(nn.Linear(1, 4), nn.BatchNorm1d(4), nn.Tanh()), []
    for device in (torch.device("cpu"), CARD):
        model, (x, y, z) = getattr(npiv, name)(), sample(device, width=1)
        if "x_network" in model.get_params():
            model.set_params(n_features=3, hidden=(8,), steps=2, x_network=network.to(device))
        predictions.append(model.fit(x, y, z).predict(x))
    np.testing.assert_allclose(*predictions, rtol=1e-6, equal_nan=False)


@pytest.mark.filterwarnings("ignore::specope.npiv.IVWarning")
def test_partial_fit_and_score_take_unstandardised_rows_from_the_card():
    scores = []
    for device in (torch.device("cpu"), CARD):
        model, (x, y, z) = npiv.SpecIV(3, hidden=(8,), steps=2, standardise=False), sample(device)
        model.partial_fit(x, y, z, solve=False).partial_fit(x, y, z, sample_weight=y.abs())
        assert model.instrument_features(z).device == device
        scores.append(model.score(x, y, z))
    np.testing.assert_allclose(*scores, rtol=1e-6, equal_nan=False)
