"""Each option gives back the log that was damaged."""

import numpy as np
import pandas as pd
import pytest

from specope import Dataset, evaluate_policy, load_dataset
from specope.data import DataError
from specope.policies import by_name
from tests.checks import worlds as w


def transitions(log):
    """Every usable row and every start state, in an order of their own."""
    following = np.where(log.terminated[:, None], 0, log.next_observations)
    table = np.c_[log.observations, log.actions, log.rewards, following, log.terminated]
    return sorted(table.tolist()), sorted(log.initial_observations.tolist())


def always(observations):
    assert observations.shape[1:] == (1,)
    return np.ones(len(observations), int)


def read_in_each_way(arrays, **options):
    yield Dataset(**arrays, **options)
    yield load_dataset(arrays, **options)
    yield load_dataset(Dataset(**arrays), **options)


@pytest.fixture(params=[(), ("next_observations",)], ids=["with-next", "without-next"])
def lacks(request):
    return request.param


def test_a_mask_or_lengths_leave_out_padding(lacks):
    clean = w.walk(episodes=30, steps=7)
    lengths, padded = w.lengths_of(clean), w.without(w.padded(clean, 9), *lacks)
    mask = np.arange(9) < lengths[:, None]
    wanted = transitions(Dataset(**w.without(clean, *lacks)))
    for option in ({"mask": mask.ravel()}, {"lengths": lengths}):
        for log in read_in_each_way(padded, **option):
            assert transitions(log) == wanted
    padded["observations"][~mask.ravel()], padded["actions"][~mask.ravel()] = np.nan, -1
    stacked = {name: v.reshape(30, 9, *v.shape[1:]) for name, v in padded.items()}
    assert transitions(Dataset(**stacked, mask=mask)) == wanted
    assert transitions(Dataset(**w.without(stacked, "truncated"), lengths=lengths)) == wanted


def test_a_masked_row_within_an_episode_is_a_gap():
    states = pd.DataFrame({"x": [0.0, 1, -999, 3, 4]})
    log = Dataset(states, [0] * 5, [1] * 5, episode_id=["a"] * 5, mask=states["x"] >= 0)
    assert transitions(log) == ([[0, 0, 1, 1, 0], [3, 0, 1, 4, 0]], [[0]])
    assert log.unfollowed.observations.tolist() == [[1], [4]]


def test_environments_are_taken_apart(lacks):
    streams = [w.without(w.drift(seed, episodes=4, steps=5), *lacks) for seed in range(3)]
    wanted, woven = transitions(Dataset(**w.join(*streams))), w.interleaved(*streams)
    for log in read_in_each_way(woven, n_envs=3):
        assert transitions(log) == wanted
    stacked = {name: v.reshape(20, 3, *v.shape[1:]) for name, v in woven.items()}
    assert transitions(Dataset(**stacked, n_envs=3)) == wanted


@pytest.mark.parametrize("option", [{"lengths": 10}, {"lengths": [10] * 4}, {"time_limit": 10}])
def test_unmarked_runs_are_parted(option):
    clean = w.without(w.climb(episodes=4, steps=10), "next_observations")
    for log in read_in_each_way(w.unmarked(clean), **option):
        assert transitions(log) == transitions(Dataset(**clean))


def test_a_time_limit_turns_terminations_into_time_outs(lacks):
    clean = w.drift(episodes=5, steps=6)
    wanted = transitions(Dataset(**w.without(clean, "next_observations")))
    for log in read_in_each_way(w.without(w.deadline(clean), *lacks), time_limit=6):
        assert transitions(log) == wanted
        assert log.unfollowed is None


@pytest.mark.parametrize("shift", [1, 2, -1])
def test_rewards_are_moved_to_their_row(shift, lacks):
    clean = w.walk(episodes=20, steps=7)
    clean["rewards"] = clean["observations"][:, 1]
    for log in read_in_each_way(w.without(w.shifted(clean, shift), *lacks), reward_shift=shift):
        assert np.array_equal(log.rewards, log.observations[:, 1])
        assert log.terminated.sum() == clean["terminated"].sum()
        assert len(log.initial_observations) == 20


def test_the_added_past_is_that_of_the_episode():
    log = Dataset([5, 6, 7, 8, 9], [0, 1, 0, 1, 1], [0] * 5, episode_id=[0, 1, 0, 1, 0], history=1)
    log = load_dataset(log, add_step=True)
    now, then, lost = log.observations, log.next_observations, log.unfollowed.observations
    assert [x["step"].tolist() for x in (now, then, lost)] == [[0, 0, 1], [1, 1, 2], [1, 2]]
    before = [x["past_01"]["observation"].tolist() for x in (now, then, lost)]
    assert before == [[5, 6, 5], [5, 6, 7], [6, 7]]
    assert now["past_01"]["action"].tolist() == [[0, 0], [0, 0], [1, 0]]
    assert load_dataset(log, add_step=False, history=0).observations.tolist() == [5, 6, 7]


def test_a_policy_sees_only_what_was_logged(tmp_path):
    arrays = w.switch(reward=lambda s, earlier, t: s * earlier)
    frame = pd.DataFrame({"light": np.where(arrays["observations"][:, 0], "on", "off")})
    frame = frame.assign(action=arrays["actions"], reward=arrays["rewards"])
    frame = frame.assign(episode=np.arange(4000) // 20)
    Dataset(**arrays, history=1).save(tmp_path / "log.specope")
    result = evaluate_policy(tmp_path / "log.specope", always, 0.9, method="lstd")
    assert result.value == pytest.approx(8.1, abs=0.01)

    named = Dataset(
        frame[["light"]], frame.action, frame.reward, episode_id=frame.episode, history=1
    )
    policy = by_name(lambda rows: np.full(len(rows), len(rows.columns)))
    assert evaluate_policy(named, policy, 0.9, method="lstd").value == pytest.approx(8.1, abs=0.01)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"mask": [1, 0]}, "`mask` has 2 rows"),
        ({"mask": np.zeros(40)}, "false in every row"),
        ({"mask": "valid"}, "no such column"),
        ({"lengths": [30, 30]}, "end to end"),
        ({"lengths": 2.5}, "whole number"),
        ({"lengths": 20, "n_envs": 2}, "cannot go with"),
        ({"n_envs": 0}, "at least 1"),
        ({"reward_shift": 0.5}, "an integer"),
        ({"history": 1000}, "at most"),
        ({"add_step": "yes"}, "true or false"),
        ({"step_size": 3}, "Only a table"),
    ],
)
def test_bad_options_are_refused(option, message):
    with pytest.raises(DataError, match=message):
        load_dataset(w.switch(episodes=2), **option)
