import numpy as np
import pytest

from specope import Dataset, evaluate_policy


def clicks(count, others):
    """200 rows of action 1, `count` of them clicked, and 1,800 of action 0."""
    actions = (np.arange(2000) < 200).astype(int)
    rewards = np.r_[np.arange(200) < count, np.arange(1800) < others].astype(float)
    return Dataset(np.zeros((2000, 1)), actions, rewards, terminated=np.ones(2000, bool))


def always_1(observations):
    return np.ones(len(observations), int)


@pytest.mark.parametrize("others", [0, 9, 600])
def test_the_interval_holds_a_rare_rate_in_95_logs_of_100(others):
    """The count of clicks decides the interval, so its binomial law gives the coverage exactly."""
    from scipy.stats import binom

    found = [evaluate_policy(clicks(k, others), always_1, 0.9, method="lstd") for k in range(7)]
    for rate in (0.001, 0.005, 0.01):
        holds = [low <= rate <= high for low, high in (result.interval for result in found)]
        assert binom.pmf(range(7), 200, rate) @ holds >= 0.95
    if others < 100:  # Beside common clicks, the estimate is shrunk a little towards theirs.
        assert found[0].interval[1] == pytest.approx(3.84 / 203.84, rel=0.1)  # Wilson's.


def test_common_rewards_keep_the_usual_interval():
    result = evaluate_policy(clicks(80, 600), always_1, 0.9, method="lstd")
    assert result.stderr == pytest.approx(np.sqrt(0.4 * 0.6 / 200), rel=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_heavy_tail_lengthens_its_own_side_of_the_interval(sign):
    rewards = sign * np.exp(1.2 * np.random.default_rng(0).standard_normal(3000))
    log = Dataset(np.zeros(3000), np.zeros(3000, int), rewards, terminated=np.ones(3000, bool))
    result = evaluate_policy(log, lambda s: np.zeros(len(s), int), 1, steps=1)
    short, long = np.abs(np.subtract(result.interval, result.value))[::sign]
    deviations = sign * (rewards - rewards.mean()) / 3000
    skew = (deviations**3).sum() / (deviations**2).sum()
    assert long - short >= 0.9 * 1.96**2 / 2 * skew > 0.1 * result.stderr
