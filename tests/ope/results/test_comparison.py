import json

import numpy as np
import pytest
from toys import FiniteMDP, coin, constant, drift, drift_value, switch

from specope import compare_policies


@pytest.fixture(scope="module")
def coins():
    policies = {"half": coin(0.5), "always": coin(1), "twin": coin(0.5), "never": coin(0)}
    return compare_policies(switch(noise=1), policies, 0.9)


def test_the_ranking_and_the_ties(coins):
    assert coins.ranking == ["always", "half", "twin", "never"]
    assert coins.ties == [("half", "twin")]
    assert "cannot be told apart: half and twin" in coins.summary()
    gap = coins.difference("always", "never")
    # One log in twenty misses a 95% interval. A later test counts that over many logs.
    assert gap.value == pytest.approx(9, abs=3 * gap.stderr)
    assert gap.distinct
    assert coins.difference("never", "always").value == -gap.value
    assert coins.difference("half", "half").interval == (0, 0)


def test_the_table_and_the_json(coins):
    frame = coins.to_frame()
    assert list(frame.index) == coins.ranking
    assert frame.loc["never", "gap"] == coins.difference("never", "always").value
    assert json.loads(json.dumps(coins.to_dict(), allow_nan=False))["ranking"] == coins.ranking


@pytest.mark.slow
def test_paired_intervals_hold_and_are_narrower_than_unpaired_ones():
    policies, held = {"a": coin(0.6), "b": coin(0.5)}, 0
    for seed in range(100):
        log = switch(seed=seed, noise=1)
        table = compare_policies(log, policies, 0.9, steps=1, n_fits=1, hidden=(4,))
        gap = table.difference("a", "b")
        held += gap.interval[0] < 0.9 < gap.interval[1]
        assert gap.stderr < table.results["b"].stderr / 2
    assert 90 <= held <= 99


@pytest.mark.slow
def test_continuous_policies():
    table = compare_policies(drift(), {str(c): constant(c) for c in (0.1, -0.3, 0.2)}, 0.9)
    assert table.ranking == ["0.2", "0.1", "-0.3"]
    gap = table.difference("0.2", "0.1")
    # A fixed 0.05 would lie within the noise of a log this small.
    assert gap.value == pytest.approx(drift_value(0.1), abs=3 * gap.stderr)
    assert gap.stderr < 0.1


def test_the_baseline_needs_complete_episodes(coins):
    assert coins.baseline is None
    mdp = FiniteMDP(0, ending=True)
    uniform = np.full_like(mdp.pi, 1 / 3)
    table = compare_policies(mdp.sample(0, 500, steps=300), {"pi": mdp.pi}, 0.9)
    assert table.baseline.interval[0] < mdp.value(0.9, uniform) < table.baseline.interval[1]
    assert "(the log itself)" in table.summary()
    assert compare_policies(mdp.sample(0, steps=4), {"pi": mdp.pi}, 0.9).baseline is None


def test_names_stay_text_in_a_terminal():
    table = compare_policies(switch(), {"\x1b[2Jwipe\n": coin(1)}, 0.9)
    assert "\x1b" not in table.summary()
    assert r"\x1b[2Jwipe\n" in table.summary()


def test_bad_input(coins):
    with pytest.raises(ValueError, match="No policy is named 'other'"):
        coins.difference("other", "half")
    for policies in ({}, [coin(1)], {1: coin(1)}):
        with pytest.raises(ValueError, match="`policies`"):
            compare_policies(switch(), policies, 0.9)
    policies = {"fine": coin(1), "broken": lambda s: np.zeros((len(s), 2))}
    with pytest.raises(ValueError, match="broken"):
        compare_policies(switch(), policies, 0.9, callback=pytest.fail)
