import itertools

import numpy as np
import pytest
from policies.bound import continuous, discrete
from toys import drift, switch

from specope import Dataset, evaluate_policy
from specope.policies import per_observation
from specope.policies.memory import MemoryProbe

X = np.random.default_rng(0).normal(size=(200, 1))


def by_call(rule):
    calls = itertools.count()
    return lambda x: np.full(len(x), int(rule(next(calls))))


def by_row(rule):
    calls = itertools.count()
    return per_observation(lambda x: int(rule(next(calls))))


def by_last_observation():
    seen = [0.0]

    def act(x):
        seen.append(x[0])
        return int(seen[-1] > seen[-2])

    return per_observation(act)


def sticky():
    rng, last = np.random.default_rng(0), [0]

    def act(x):
        last[0] = last[0] if rng.random() < 0.5 else rng.integers(2)
        return last[0]

    return per_observation(act)


def test_a_policy_that_alternates_is_flagged():
    result = evaluate_policy(Dataset(**switch()), by_call(lambda t: t % 2), 0.9)
    assert not result.reliable
    assert "has a memory" in result.doubts[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: by_call(lambda t: t % 3 == 0),
        lambda: by_call(lambda t: t % 20 < 10),
        lambda: by_call(lambda t: t < 12),
        lambda: by_row(lambda t: t % 2),
        lambda: by_row(lambda t: t % 7 == 0),
        by_last_observation,
        sticky,
        lambda: lambda x: np.random.default_rng(0).integers(2, size=len(x)),
    ],
)
def test_kinds_of_memory(make):
    assert MemoryProbe(discrete(make()), X).doubts("pi")


def test_a_change_after_the_experiment_is_noticed():
    policy = discrete(by_call(lambda t: t > 100))
    probe = MemoryProbe(policy, X)
    assert not probe.doubts("pi")
    for _ in range(100):
        policy(X)
    assert probe.doubts("pi")


def test_correlated_noise_is_a_memory():
    noise = [0.0]

    def act(x):
        noise[0] = 0.85 * noise[0] + 0.2 * np.random.default_rng(len(noise)).normal()
        noise.append(0.0)
        return x + noise[0]

    assert MemoryProbe(continuous(per_observation(act)), X).doubts("pi")


@pytest.mark.parametrize("seed", range(8))
def test_random_policies_are_no_fault(seed):
    rng = np.random.default_rng(seed)
    for policy in (
        discrete(lambda x: rng.integers(2, size=len(x))),
        discrete(lambda x: (x[:, 0] > 0) ^ (rng.random(len(x)) < 0.003)),
        continuous(lambda x: x + np.exp(x) * rng.standard_t(2, x.shape)),
    ):
        probe = MemoryProbe(policy, X)
        assert not probe.doubts("pi")
        assert not probe.shares_draws


def test_one_coin_for_a_whole_batch_gives_the_right_value():
    rng = np.random.default_rng(0)
    result = evaluate_policy(Dataset(**switch()), lambda x: np.full(len(x), rng.integers(2)), 0.9)
    assert result.reliable
    assert result.interval[0] < 4.5 < result.interval[1] < result.interval[0] + 0.5
    assert any("one random draw for a whole batch" in note for note in result.notes)


def test_noise_that_is_added_to_a_whole_batch_is_noticed():
    rng, x = np.random.default_rng(0), drift()["observations"]
    probe = MemoryProbe(continuous(lambda x: x + rng.normal(size=1)), x)
    assert probe.shares_draws
    assert not probe.doubts("pi")
