"""The defaults on the real tasks, at one seed. `benchmarks/` has the full figures."""

import pytest

import specope

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "regime", "tolerance"),
    [
        ("catch", "near", 0.04),
        ("mountain_car", "offline", 1.0),
        ("cartpole", "offline", 1.5),
    ],
)
def test_bsuite(name, regime, tolerance):
    task = specope.datasets.load(name, regime=regime, seed=7)
    result = specope.evaluate_policy(task.dataset, task.policy, task.gamma)
    assert result.value == pytest.approx(task.true_value, abs=tolerance)
    assert result.reliable
