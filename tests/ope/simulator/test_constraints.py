"""Equations that every logged state obeys are found, and no others."""

import numpy as np
import pytest

from specope.ope.simulator.constraints import Constraints


def constraints_of(states):
    return Constraints(states, np.ones(states.shape[1], bool))


def on_a_circle(angles, radius=1.0):
    return radius * np.c_[np.cos(angles), np.sin(angles)]


@pytest.mark.parametrize("seed", range(3))
def test_a_state_returns_to_each_circle_and_keeps_its_angle_and_its_other_columns(seed):
    rng = np.random.default_rng(seed)
    first, second, free = rng.normal(size=(3, 3000))
    logged = np.c_[on_a_circle(first), on_a_circle(second), free]
    drifted = np.c_[on_a_circle(first, 1.03), on_a_circle(second, 0.97), free]
    np.testing.assert_allclose(constraints_of(logged).project(drifted), logged, atol=2e-3)


def test_shares_that_sum_to_1_do_so_again():
    shares = np.random.default_rng(0).dirichlet([2, 2, 2], 3000) * 5
    np.testing.assert_allclose(constraints_of(shares).project(shares + 0.02), shares, atol=1e-3)


def test_a_logged_state_is_never_moved_though_its_surface_is_rough():
    rng = np.random.default_rng(0)
    logged = on_a_circle(rng.uniform(0, 7, 30_000)) + 0.003 * rng.normal(size=(30_000, 2))
    constraints = constraints_of(logged)
    assert len(constraints) == 1
    np.testing.assert_allclose(constraints.project(logged), logged, atol=1e-12)


@pytest.mark.parametrize("rows", [12, 200, 5000])
def test_columns_that_are_only_closely_correlated_obey_nothing(rows):
    rng = np.random.default_rng(0)
    assert not constraints_of(rng.normal(size=(rows, 1)) + 0.05 * rng.normal(size=(rows, 4)))
