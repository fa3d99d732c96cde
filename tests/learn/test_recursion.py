import numpy as np
import pytest
from scipy import sparse

from specope.learn.linear import lstd
from specope.learn.recursion import FixedPoint, Induction, recursion


@pytest.fixture
def step():
    return 0.9 * np.random.default_rng(0).dirichlet(np.ones(5), 5)


def test_a_long_horizon_is_no_horizon(step):
    paid, knots = np.random.default_rng(1).normal(size=(1, 5, 2)), np.array([1, 7, 300])
    endless = FixedPoint(step).solve(paid, 0 * paid)[0][-1]
    finite = Induction(step, 300, knots).solve(paid.repeat(3, 0), np.zeros((3, 5, 2)))[0][-1]
    np.testing.assert_allclose(finite, endless)
    np.testing.assert_allclose(endless, paid[0] + step @ endless)


@pytest.mark.parametrize("knots", [[1], [1, 2, 3], [1, 4, 9, 20]])
def test_any_q_is_corrected_to_the_exact_value(step, knots):
    rng, flow = np.random.default_rng(2), Induction(step, knots[-1], np.array(knots))
    rewards, q = rng.normal(size=(5, 1)), rng.normal(size=(len(knots), 5, 1))
    exact = sum(np.linalg.matrix_power(step, t) for t in range(knots[-1])) @ rewards
    np.testing.assert_allclose(q[-1] + flow.solve(rewards - q, step @ q)[0][-1], exact)


@pytest.mark.parametrize("knots", [None, [1, 4, 9, 20]])
def test_the_visits_are_the_transpose_of_the_solve(step, knots):
    flow = recursion(step, knots and knots[-1], np.array(knots))
    rng = np.random.default_rng(3)
    start, errors = rng.normal(size=5), rng.normal(size=(len(flow.earlier), 5, 1))
    moved = start @ flow.propagate(errors)
    np.testing.assert_allclose(moved, (flow.visits(start) * errors[..., 0]).sum())


@pytest.mark.parametrize("horizon", [1, 24, 25, 400])
def test_errors_between_the_knots_add_up(horizon):
    rng = np.random.default_rng(horizon)
    step, start, paid = rng.dirichlet(np.ones(4), 4), rng.random(4), rng.random(4)
    induction = Induction(step, horizon)
    value = start @ sum(np.linalg.matrix_power(step, h) for h in range(horizon)) @ paid
    assert start @ induction.at_knots(paid)[0][-1] == pytest.approx(value)
    assert induction.visits(start).sum(0) @ paid == pytest.approx(value)
    errors = rng.normal(size=(len(induction.knots), 4, 1))
    moved = (induction.visits(start) * errors[..., 0]).sum()
    assert start @ induction.propagate(errors)[:, 0] == pytest.approx(moved)


def test_steps_that_grow_leave_finite_values():
    assert np.isfinite(Induction(np.full((2, 2), 5.0), 500).value(np.ones(2))).all()


def test_a_long_sparse_corridor_is_solved():
    """Krylov steps cannot cross it, so it is factorised."""
    corridor = FixedPoint(sparse.eye_array(3000, k=1))
    np.testing.assert_allclose(corridor.value(np.ones(3000)), np.arange(3000, 0, -1), 1e-6)
    np.testing.assert_allclose(corridor.visits(np.eye(1, 3000)[0]), 1, 1e-6)


def test_lstd_is_exact_in_indicators(step):
    rewards = np.arange(5.0)
    values = lstd(np.eye(5), step, rewards, 0)
    np.testing.assert_allclose(values, rewards + step @ values)
