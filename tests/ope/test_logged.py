"""`LOGGED`, on logs whose logging policy has a known value."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import FiniteMDP, coin, drift, switch

from specope import LOGGED, Dataset, compare_policies, evaluate_policy, load_dataset, sweep
from specope.ope import Problem, Settings
from specope.ope.inputs import CodedLog
from specope.ope.logged import estimate_logged
from specope.ope.logged.episodes import follow_episodes

QUICK = {"steps": 1, "min_iterations": 3, "hidden": (8, 8)}
UNIFORM = np.full((6, 3), 1 / 3)


def survive(seed, episodes, steps=200):
    """Reward 1 until an ending, which comes at one step in five."""
    lengths = np.random.default_rng(seed).geometric(0.2, episodes)
    step = np.concatenate([np.arange(n) for n in lengths])
    columns = {"episode": np.arange(episodes).repeat(lengths), "step": step, "state": 0}
    ends = step == lengths.repeat(lengths) - 1
    frame = pd.DataFrame(columns | {"action": 0, "reward": 1.0, "terminated": ends})
    return frame[frame.step < steps]


def test_whole_episodes_give_their_mean_return_with_students_interval():
    log = FiniteMDP(1, ending=True).sample(0, episodes=300, steps=500)
    returns, result = log.episode_returns(1), evaluate_policy(log, LOGGED, 1, level=0.9)
    wanted = stats.t.interval(0.9, 299, returns.mean(), stats.sem(returns))
    assert result.interval == pytest.approx(wanted, abs=1e-3)
    assert (result.value, result.method) == (pytest.approx(returns.mean()), "logged")
    assert not result.notes


def test_returns_with_no_bound_are_judged_against_those_that_were_logged():
    """The mean stay is known to 4% of itself, which is under 1% of the longest."""
    assert evaluate_policy(survive(0, 2000), LOGGED, 1).reliable
    assert "only good to" in " ".join(evaluate_policy(survive(0, 30), LOGGED, 1).doubts)


def squares(seed):
    log = drift(100, 8, seed)
    return Dataset(**log | {"rewards": log["rewards"] ** 2})


def without_successors(seed):
    frame = survive(seed, 300, 3)
    return Dataset(
        frame.state, frame.action, frame.reward, None, frame.terminated, episode_id=frame.episode
    )


MDP = FiniteMDP(2)
VARIANCES = (1 / 3 + 0.01) * (1 - 0.25 ** np.arange(400)) / 0.75


@pytest.mark.parametrize(
    ("make", "gamma", "horizon", "truth"),
    [
        (lambda seed: MDP.sample(seed, 100, 5), 0.9, None, MDP.value(0.9, UNIFORM)),
        (lambda seed: Dataset(**switch(1, 1000, seed)), 0.9, None, 4.5),
        (lambda seed: Dataset(**switch(100, 6, seed)), 1, 40, 19.5),
        (without_successors, 0.95, None, 1 / 0.24),
        (without_successors, 1, 6, (1 - 0.8**6) / 0.2),
        (squares, 0.9, None, VARIANCES @ 0.9 ** np.arange(400)),
    ],
)
def test_cut_off_episodes_give_no_bias_and_an_honest_error(make, gamma, horizon, truth):
    logs = (CodedLog(make(seed), 0.99, Settings(table=False)) for seed in range(60))
    found = [estimate_logged(log, gamma, horizon, 0) for log in logs]
    values, errors = np.array([(own.value, own.stderr) for own in found]).T
    assert values.mean() == pytest.approx(truth, abs=3 * stats.sem(values))
    assert errors.mean() == pytest.approx(values.std(), rel=0.3)


def test_rows_lost_at_random():
    frame = survive(0, 6000)
    frame = frame[np.random.default_rng(1).random(len(frame)) > 0.1]
    result = evaluate_policy(load_dataset(frame), LOGGED, 0.95)
    assert result.value == pytest.approx(1 / 0.24, abs=3 * result.stderr)
    assert result.stderr < 0.06


def test_a_logger_that_mixes_policies_is_judged_by_what_it_earned():
    """Half of the episodes always take 1. The transitions alone would say about 3."""
    log = switch(400)
    log["actions"] = np.arange(8000) // 20 % 2
    log["next_observations"] = log["actions"][:, None] * 1.0
    log["rewards"] = log["actions"] * (np.arange(8000) % 20 > 0) * 1.0
    log["observations"] = log["rewards"][:, None]
    result = evaluate_policy(log, LOGGED, 0.9)
    assert result.interval[0] < 4.5 < result.interval[1]
    assert result.value == pytest.approx(4.5, abs=0.2)


def test_the_gain_is_paired():
    """The rewards' noise is common to the logger and a policy like it, so it cancels."""
    policies = {"same": coin(0.5), "now": LOGGED, "new": coin(1)}
    table = compare_policies(switch(400, 40, noise=5), policies, 0.97, **QUICK)
    assert list(table.results) == list(policies)
    same, gain = table.difference("same", "now"), table.difference("new", "now")
    assert same.stderr < 0.5 * table.results["now"].stderr
    assert not same.distinct
    assert gain.interval[0] < 0.5 * 0.97 / 0.03 < gain.interval[1]
    assert table.to_frame().gain["new"] == gain.value
    assert "gain over now" in str(table)


def test_a_return_follows_interleaved_rows_and_stops_at_a_missing_one():
    now, following, rewards = [0, 10, 1, 11, 13], [1, 11, 2, 12, 14], [1, 2, 4, 8, 16]
    ended = np.array([0, 0, 1, 0, 1], bool)
    log = Dataset(now, [0] * 5, rewards, following, ended, episode_id=[0, 1, 0, 1, 1])
    found = follow_episodes(log, 0.5, None)
    assert (list(found.returns), list(found.cut), list(found.states)) == ([3, 6], [1], [12])
    assert list(follow_episodes(log, 0.5, 1).returns) == [1, 2]


def test_a_last_step_with_no_successor_counts_within_a_horizon():
    steps = np.tile(np.arange(3), 20)
    log = Dataset(steps, 0 * steps, 10.0**steps, truncated=steps == 2)
    assert evaluate_policy(log, LOGGED, 1, horizon=3).value == pytest.approx(111)
    assert any("cut off in states unlike" in s for s in evaluate_policy(log, LOGGED, 0.9).doubts)


def test_given_start_states_are_valued_from_the_transitions():
    log = switch(1000) | {"initial_observations": np.ones((1, 1))}
    result = evaluate_policy(log, LOGGED, 0.9)
    assert result.value == pytest.approx(5.5, abs=3 * result.stderr)
    assert result.stderr < 0.05


def test_no_click_yet_leaves_room_for_one():
    log = Dataset(np.zeros(400), np.zeros(400, int), np.zeros(400), terminated=np.ones(400, bool))
    wilson = stats.binomtest(0, 400).proportion_ci(method="wilson").high
    assert evaluate_policy(log, LOGGED, 0.9).interval[1] == pytest.approx(wilson, rel=0.05)


def test_it_goes_through_a_sweep_and_a_checkpoint_but_cannot_be_called(tmp_path):
    assert pickle.loads(pickle.dumps(LOGGED)) is LOGGED
    policies = {"now": LOGGED, "new": coin(1)}
    runs = {"seeds": [0, 1], "settings": [QUICK, {"method": "pdis"}], "checkpoint": tmp_path}
    first, again = (sweep(switch(), policies, 0.5, **runs) for _ in range(2))
    assert first.results == again.results
    assert [own.provenance.seed for own in first.results.values()] == [0, 1] * 4
    with pytest.raises(ValueError, match="cannot be called"):
        Problem(switch(), LOGGED, 0.9)


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_deadline_that_the_state_lacks_costs_whole_episodes_nothing(horizon):
    log = switch(300, 6)
    log["terminated"] = log.pop("truncated")
    result = evaluate_policy(log, LOGGED, 1, horizon=horizon)
    assert result.value == pytest.approx(log["rewards"].sum() / 300)
    assert not any(finding.serious for finding in result.findings)
    assert "'logged' is not misled" in result.notes[0]


@pytest.mark.parametrize(
    "seen_as",
    [
        lambda s: np.multiply.outer(s[:, 0] * 200, np.ones((8, 8))).astype(np.uint8),
        lambda s: {"lamp": s[:, 0] > 0, "noise": np.random.default_rng(0).normal(size=len(s))},
    ],
)
def test_images_and_dicts_with_no_next_observations(seen_as):
    log = switch(200, 8)
    log = Dataset(
        seen_as(log["observations"]), log["actions"], log["rewards"], truncated=log["truncated"]
    )
    result = evaluate_policy(log, LOGGED, 0.9)
    assert result.value == pytest.approx(4.5, abs=3 * result.stderr)
    assert result.stderr < 0.2


@pytest.mark.parametrize("decimals", [0, 6])
def test_a_bandit_log_with_other_start_states(decimals):
    x = np.random.default_rng(0).uniform(0, 3, (600, 1)).round(decimals)
    ended = np.ones(600, bool)
    log = Dataset(
        x, np.zeros(600, int), 2 * x[:, 0], terminated=ended, initial_observations=[[1.0]]
    )
    assert evaluate_policy(log, LOGGED, 0.9).value == pytest.approx(2, abs=0.01)
