"""The gain as a share, and the episodes that would show it."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, stats
from toys import coin

from specope import LOGGED, Comparison, Dataset, compare_policies, evaluate_policy
from specope.ope import Estimate


class Mean:
    """The mean of a column of numbers, one for each episode."""

    name = "mean"

    def __init__(self, values):
        self.values = values

    def estimate(self, problem):
        n = len(self.values)
        influence = (self.values - self.values.mean()) / math.sqrt(n * (n - 1))
        return Estimate(
            value=self.values.mean(), stderr=stats.sem(self.values), influence=influence
        )


def one_step(rewards, actions=None):
    n = len(rewards)
    actions = np.arange(n) % 2 if actions is None else actions
    return Dataset(np.zeros((n, 1)), actions, rewards, terminated=np.ones(n, bool))


def paired(a, b, level=0.95):
    log = one_step(np.linspace(-100, 100, len(a)))
    results = {
        name: evaluate_policy(log, coin(1), 1, method=Mean(values), level=level)
        for name, values in {"a": a, "b": b}.items()
    }
    return Comparison(results=results)


def samples(base, n=200):
    rng = np.random.default_rng(0)
    b = base + rng.normal(0, 4, n)
    return 0.8 * b + 0.2 * base + 0.5 + rng.normal(0, 2, n), b


@pytest.mark.parametrize(("base", "level"), [(10, 0.95), (1.2, 0.95), (-3, 0.8)])
def test_the_relative_interval_inverts_the_paired_test(base, level):
    a, b = samples(base)
    gain = paired(a, b, level).difference("a", "b")
    assert gain.relative == pytest.approx((a.mean() - b.mean()) / abs(b.mean()))
    assert gain.relative * gain.value > 0

    def beyond(share):
        rest = a - b - share * np.sign(base) * b
        return abs(rest.mean()) / stats.sem(rest) - stats.norm.ppf((1 + level) / 2)

    ends = [optimize.brentq(beyond, gain.relative, gain.relative + far) for far in (-50, 50)]
    assert gain.relative_interval == pytest.approx(ends)


def test_a_share_of_about_nothing_has_no_bounds():
    a, b = samples(0)
    table = paired(a, b - b.mean() + 0.1)
    assert table.difference("a", "b").relative_interval == (-math.inf, math.inf)
    assert table.difference("a", "a").relative_interval == (0, 0)
    gain = (table := paired(a, 0 * b)).difference("a", "b")
    assert math.isnan(gain.relative)
    assert json.loads(json.dumps(table.to_dict(), allow_nan=False))["differences"][0] == {
        **{"a": "a", "b": "b", "value": gain.value, "interval": list(gain.interval)},
        **{"stderr": gain.stderr, "reliable": gain.reliable},
        **{"relative": None, "relative_interval": [None, None]},
    }
    with pytest.raises(ValueError, match="second policy's value is 0"):
        gain.episodes_needed(0.1)


@pytest.mark.parametrize(("base", "level"), [(10, 0.95), (-10, 0.8)])
def test_the_episodes_needed_give_a_paired_test_a_power_of_four_in_five(base, level):
    a, b = samples(base)
    n = paired(a, b, level).difference("a", "b").episodes_needed(0.01)
    shift = 0.01 * abs(b.mean()) / np.std(a - b, ddof=1) * math.sqrt(n)
    power = stats.nct.sf(stats.t.ppf((1 + level) / 2, n - 1), n - 1, shift)
    assert power == pytest.approx(0.8, abs=0.002)


@pytest.mark.parametrize("share", [0, math.nan, math.inf, "3%", None, True])
def test_a_bad_share(share):
    with pytest.raises(ValueError, match=r"Pass 0\.03 for a gain of 3%"):
        paired(*samples(10)).difference("a", "b").episodes_needed(share)


@pytest.mark.slow
def test_logs_of_the_size_that_was_asked_for_show_the_gain_four_times_in_five():
    def gain(seed, n):
        rng = np.random.default_rng(seed)
        actions = rng.integers(2, size=n)
        log = one_step(1.9 + 0.2 * actions + rng.normal(size=n), actions)
        quick = {"steps": 1, "n_fits": 1, "hidden": (4,), "simulator": False}
        table = compare_policies(log, {"new": coin(1), "now": LOGGED}, 1, **quick)
        return table.difference("new", "now")

    n = gain(0, 4000).episodes_needed(0.05)
    found = [gain(seed, n) for seed in range(1, 81)]
    # 64 and 76 are expected, with standard deviations of 3.6 and 1.9.
    assert 55 <= sum(each.interval[0] > 0 for each in found) <= 73
    assert sum(low < 0.05 < high for low, high in (f.relative_interval for f in found)) >= 71
