"""Logs that mislead. Each is repaired, or flagged with an option that leads to the right value."""

import re

import numpy as np
import pandas as pd
import pytest

from specope import Dataset, check_log, evaluate_policy, load_dataset
from tests.checks import worlds as w

CORRIDOR, SWITCH, TEN_STEPS = 0.729, 9.0, sum(0.9**t for t in range(1, 10))


def value_of(log, **options):
    return evaluate_policy(log, lambda s: np.ones(len(s), int), 0.9, method="lstd", **options)


def assert_right(log, truth, repaired=None, **options):
    result = value_of(log, **options)
    assert result.value == pytest.approx(truth, rel=1e-3)
    assert result.reliable, result.doubts
    assert [finding.name for finding in result.findings] == ([repaired] if repaired else [])
    assert all(finding.message in result.notes for finding in result.findings)


def assert_flagged(log, name, *words):
    result = value_of(log)
    (finding,) = result.findings
    assert (finding.name, finding.serious, result.reliable) == (name, True, False)
    assert result.doubts[0] == finding.message
    assert re.search(r"rows? \d", finding.message)
    for word in words:
        assert word in finding.message


@pytest.fixture(params=[(), ("next_observations",)], ids=["with-next", "without-next"])
def lacks(request):
    return request.param


def test_a_goal_flag_that_stays_on(lacks):
    assert_right(w.without(w.sticky(w.corridor()), *lacks), CORRIDOR, "sticky_flags")


def test_a_goal_flag_that_stays_on_for_a_while():
    rng, episodes = np.random.default_rng(0), w.episodes_of(w.corridor())
    parts = [w.sticky(e, len(e["rewards"]) + rng.integers(1, 4)) for e in episodes]
    log = w.without(w.join(*parts), "next_observations")
    assert_flagged(log, "sticky_flags", "`initial_observations`")
    assert_right(load_dataset(log, initial_observations=[[0.0]]), CORRIDOR)


def test_a_vector_environment_that_resets_late(lacks):
    assert_right(w.without(w.reset_late(w.corridor()), *lacks), CORRIDOR, "late_resets")


def test_parallel_environments_that_reset_late():
    result = value_of(w.interleaved(*(w.reset_late(w.switch(seed, 50)) for seed in range(4))))
    assert (result.value, result.reliable) == (pytest.approx(SWITCH), True)
    assert [finding.name for finding in result.findings] == ["interleaved", "late_resets"]


def test_an_environment_that_loses_its_final_observations():
    assert_right(w.reset_early(w.switch()), SWITCH, "early_resets")


def test_parallel_environments():
    log = w.interleaved(w.corridor(0), w.corridor(1))
    assert_right(log, CORRIDOR, "interleaved")
    log = w.without(w.interleaved(*map(w.corridor, range(5))), "next_observations")
    assert_flagged(log, "interleaved", "`n_envs=5`")
    assert_right(load_dataset(log, n_envs=5), CORRIDOR)


def test_a_shuffled_replay_sample(lacks):
    log = w.shuffled(w.corridor())
    assert_flagged(w.without(log, *lacks), "broken_order", "shuffled", "`initial_observations`")
    assert_right(load_dataset(log, initial_observations=[[0.0]]), CORRIDOR)


@pytest.mark.parametrize("first", [0, 1])
def test_episodes_padded_to_one_length(first, lacks):
    clean = w.corridor(first=first)
    log = w.without(w.padded(clean), *lacks)
    assert_right(log, CORRIDOR, "padding")
    assert_right(load_dataset(log, lengths=w.lengths_of(clean)), CORRIDOR)


def test_padding_with_no_flag_before_it():
    clean = w.cut_at_random(w.switch())
    log = w.without(w.padded_within(clean), "next_observations")
    assert_flagged(log, "padding", "`mask`", "`lengths`")
    assert_right(load_dataset(log, lengths=w.lengths_of(clean)), SWITCH)


def test_several_runs_in_one_file():
    log = w.unmarked(w.climb())
    (finding,) = check_log(log)
    assert (finding.name, finding.serious) == ("unmarked_resets", True)
    assert re.search("rows 99, 199, 299 and 16 more.*`lengths=100`", finding.message)
    assert check_log(load_dataset(log, lengths=100)) == []


def test_runs_of_uneven_length_in_one_file():
    runs = [w.climb(seed, 1, steps) for seed, steps in enumerate([80, 131, 57, 90])]
    (finding,) = check_log(w.unmarked(w.join(*runs)))
    assert finding.serious
    assert "after rows 79, 210, 267," in finding.message


def test_a_deadline_that_the_state_does_not_show(lacks):
    log = w.without(w.deadline(w.switch(steps=10)), *lacks)
    assert_flagged(log, "hidden_deadline", "`horizon=10`", "`time_limit=10`", "`add_step=True`")
    assert_right(log, TEN_STEPS, "hidden_deadline", horizon=10)
    assert_right(load_dataset(log, add_step=True), TEN_STEPS)
    assert_right(load_dataset(log, time_limit=10), SWITCH)


def test_a_state_that_leaves_something_out(lacks):
    log = w.without(w.switch(reward=lambda s, earlier, t: s * earlier), *lacks)
    assert_flagged(log, "hidden_state", "past", "`history=1`")
    assert_right(load_dataset(log, history=1), 8.1)


@pytest.mark.parametrize("shift", [1, -1])
def test_rewards_on_the_wrong_row(shift):
    log = w.shifted(w.corridor(), shift)
    assert_flagged(log, "shifted_rewards", f"`reward_shift={shift}`")
    assert_right(load_dataset(log, reward_shift=shift), CORRIDOR)


def test_a_world_that_changed():
    log = Dataset(**w.join(w.switch(0, reward=lambda s, earlier, t: s / 2), w.switch(1)))
    assert_flagged(log, "world_changed", "near row 399", "select_episodes")
    assert_right(log.select_episodes(np.arange(200, 400)), SWITCH)


def test_visits_at_uneven_intervals():
    log, gaps = w.switch(), np.random.default_rng(0).integers(1, 10, (200, 20))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(gaps.cumsum(axis=1).ravel(), "D")
    table = {"state": log["observations"][:, 0], "action": log["actions"], "reward": log["rewards"]}
    table = pd.DataFrame(table | {"episode": np.arange(4000) // 20, "timestamp": dates})
    for source in (table, Dataset(**log, times=dates)):
        assert_flagged(source, "uneven_time", '`step_size="any"`')
        assert_right(load_dataset(source, step_size="any"), SWITCH)


@pytest.mark.parametrize("adjacent", [False, True])
def test_episodes_exported_more_than_once(adjacent):
    once = w.switch(episodes=40, noise=1)
    parts = [e for e in w.episodes_of(once) for _ in range(9)] if adjacent else [once] * 9
    result = value_of(w.join(*parts))
    assert result.interval == pytest.approx(value_of(once).interval)
    assert [(f.name, f.serious) for f in result.findings] == [("copies", False)]


def test_honest_repeats_are_no_fault():
    assert_right(w.switch(episodes=500, steps=3), SWITCH)
    assert_right(w.corridor(episodes=3000), CORRIDOR)


def test_a_finding_is_overruled_by_name():
    log = w.switch(reward=lambda s, earlier, t: s * earlier)
    assert value_of(log, overrule="hidden_state").findings[0].serious is False
    assert value_of(log, overrule=["copies"]).findings[0].serious
    kept = value_of(w.reset_late(w.corridor()), overrule="late_resets")
    assert kept.value == pytest.approx(0.9 * CORRIDOR, rel=0.01)
    with pytest.raises(ValueError, match=r"'hiden_state'.*hidden_state"):
        value_of(log, overrule="hiden_state")
