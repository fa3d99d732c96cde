import numpy as np
import pytest

from specope.ope.correction.flow import EndlessFlow, HorizonFlow


@pytest.fixture
def step():
    return 0.9 * np.random.default_rng(0).dirichlet(np.ones(5), 5)


def test_a_long_horizon_is_no_horizon(step):
    paid, knots = np.random.default_rng(1).normal(size=(1, 5, 2)), np.array([1, 7, 300])
    endless = EndlessFlow(step).solve(paid, 0 * paid)[0][-1]
    finite = HorizonFlow(step, knots).solve(paid.repeat(3, 0), np.zeros((3, 5, 2)))[0][-1]
    np.testing.assert_allclose(finite, endless)
    np.testing.assert_allclose(endless, paid[0] + step @ endless)


@pytest.mark.parametrize("knots", [[1], [1, 2, 3], [1, 4, 9, 20]])
def test_any_q_is_corrected_to_the_exact_value(step, knots):
    rng, flow = np.random.default_rng(2), HorizonFlow(step, np.array(knots))
    rewards, q = rng.normal(size=(5, 1)), rng.normal(size=(len(knots), 5, 1))
    exact = sum(np.linalg.matrix_power(step, t) for t in range(knots[-1])) @ rewards
    np.testing.assert_allclose(q[-1] + flow.solve(rewards - q, step @ q)[0][-1], exact)


@pytest.mark.parametrize("knots", [None, [1, 4, 9, 20]])
def test_the_visits_are_the_transpose_of_the_solve(step, knots):
    flow = EndlessFlow(step) if knots is None else HorizonFlow(step, np.array(knots))
    rng = np.random.default_rng(3)
    start, errors = rng.normal(size=5), rng.normal(size=(len(flow.earlier), 5, 1))
    moved = start @ flow.solve(errors, 0 * errors)[0][-1]
    np.testing.assert_allclose(moved, (flow.visits(start) * errors[..., 0]).sum())
