"""What a log knows besides its transitions: names, labels, propensities, clocks and lost steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formats.logs import DATA, assert_same

from specope.data import DataError, Dataset, load_dataset, write_dataset
from specope.ope import Problem
from specope.ope.running.keys import log_key
from specope.policies import PolicyError, by_name

STORED = ["log.specope", "log.npz", "log.hdf5"]


def clinic(**changes):
    """Three patients. The second dies, and the third has one row, which nothing follows."""
    frame = pd.DataFrame(
        {"ward": ["icu", "day", "icu", "day", "icu", "äußere"], "lactate": np.arange(6) / 2}
    )
    arguments = {
        "observations": frame,
        "actions": pd.Series(["low", "high", "low", "low", "high", "high"], name="dose"),
        "rewards": np.arange(6.0),
        "terminated": [0, 0, 0, 0, 1, 0],
        "episode_id": list("aaabbc"),
        "propensities": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
        "steps": [0, 1, 2, 3, 4, 0],
        "times": np.datetime64("1970-01-01") + np.arange(6),
    }
    return Dataset(**arguments | changes)


def assert_is_clinic(log):
    assert log.naming() == {
        "observation_names": ("ward", "lactate"),
        "categories": {"ward": ("day", "icu", "äußere")},
        "action_name": "dose",
        "action_labels": ("high", "low"),
    }
    assert log.observations.tolist() == [[1, 0], [0, 0.5], [0, 1.5], [1, 2]]
    assert log.actions.tolist() == [1, 0, 1, 0]
    assert log.propensities.tolist() == [0.1, 0.2, 0.4, 0.5]
    assert log.steps.tolist() == [0, 1, 3, 4]
    assert (log.times / 86_400).tolist() == [0, 1, 3, 4]
    lost = [column.tolist() for column in log.unfollowed[:5]]
    assert lost == [[[1, 1], [2, 2.5]], [1, 0], [2, 5], [0, -1], [0.3, 0.6]]
    assert (log.n_dropped, log.initial_episode.tolist()) == (2, [0, 1, -1])


def test_a_frame_gives_names_and_text_gives_labels():
    assert_is_clinic(clinic())
    assert_is_clinic(pickle.loads(pickle.dumps(clinic())))
    assert_is_clinic(load_dataset(clinic(), action_name="dose"))


@pytest.mark.parametrize("name", STORED)
def test_all_of_it_is_stored(name, tmp_path):
    write_dataset(clinic(), tmp_path / name)
    for folder in (tmp_path, DATA / "stored-v2"):
        assert_is_clinic(load_dataset(folder / name))
        assert_same(load_dataset(folder / name), clinic())
    assert (load_dataset(tmp_path / name).unfollowed.times / 86_400).tolist() == [2, 5]


def test_version_1_has_none_of_it():
    log = load_dataset(DATA / "stored-v1/log.specope")
    assert vars(log).keys() == vars(clinic()).keys()
    assert (log.observation_names, log.categories, log.unfollowed) == (None, {}, None)


def test_a_checkpoint_tells_logs_apart_by_any_of_it():
    changes = [{}, {"propensities": None}, {"action_name": "x"}, {"rewards": [0, 1, 9, 3, 4, 5]}]
    assert len({log_key(clinic(**change)) for change in changes}) == len(changes)
    assert log_key(clinic()) == log_key(clinic())


def test_some_episodes_keep_all_of_it():
    first, rest = clinic().select_episodes([0]), clinic().select_episodes([1, -1])
    assert first.naming() == rest.naming() == clinic().naming()
    assert (first.propensities.tolist(), rest.steps.tolist()) == ([0.1, 0.2], [3, 4])
    assert (first.unfollowed.rewards.tolist(), rest.unfollowed.rewards.tolist()) == ([2], [5])
    assert (rest.episode_id.tolist(), rest.initial_episode.tolist()) == ([0, 0], [0, -1])
    assert rest.episode_returns(1).tolist() == [7]


def test_a_final_observation_is_no_lost_step():
    assert clinic(rewards=[0, 1, np.nan, 3, 4, 5]).unfollowed.rewards.tolist() == [5]
    finals = Dataset(
        [0, 1, 0, 1], [0] * 4, [1, 0, 1, 0], None, [1, 0, 0, 0], episode_id=[0, 0, 1, 1]
    )
    assert (finals.n_dropped, finals.unfollowed) == (2, None)


def test_labels_that_are_numbers_are_given_as_logged():
    log = clinic(actions=[1, 2, 1, 1, 2, 2], action_labels=[1, 2, 3])
    assert (log.actions.tolist(), log.n_actions) == ([0, 1, 0, 1], 3)
    assert load_dataset(log, action_name="x").actions.tolist() == [0, 1, 0, 1]


def test_next_observations_are_matched_by_name():
    now = pd.DataFrame({"x": [0, 1], "ward": ["a", "b"]})
    following = pd.DataFrame({"ward": ["c", None], "x": [5, 6]})
    log = Dataset(now, [0, 0], [0, 0], following, [0, 1])
    assert log.describe_observation(log.next_observations[0]) == "x = 5, ward = c"


def test_things_are_called_by_their_names():
    log, bare = clinic(), Dataset({"goal": np.eye(2)}, [0, 2], [0, 0], terminated=[1, 1])
    assert (log.describe_action(0), bare.describe_action(2)) == ("dose = high", "action 2")
    assert (log.describe_column(0, 1), bare.describe_column(1, 0.5)) == (
        "ward = icu",
        "goal[1] = 0.5",
    )
    assert clinic(action_name="a\x1b[0m").describe_action(1) == "a\\x1b[0m = low"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"propensities": [0.5, 0, 1, 1, 1, 1]}, "`propensities` has 0.0 in row 1"),
        ({"propensities": [0.5, 2, 1, 1, 1, 1]}, "row 1.*at most 1"),
        ({"propensities": "p"}, "Pass an array"),
        ({"steps": [0, 0.5, 1, 1, 1, 1]}, "`steps` has 0.5 in row 1"),
        ({"observation_names": ["ward"]}, "1 names, but an observation has 2"),
        ({"categories": {"lactate": ["a", "b", "c"]}}, "0.5 for 'lactate' in row 1"),
        ({"categories": {"bed": ["a"]}}, "'bed', which is not in `observation_names`"),
        ({"action_labels": ["low", "none"]}, "'high' in row 1"),
        ({"action_labels": ["low", "high", "low"]}, "'low' 2 times"),
    ],
)
def test_what_does_not_fit_is_refused(changes, message):
    with pytest.raises(DataError, match=message):
        clinic(**changes)


def test_true_and_false_stay_so_beside_numbers():
    log = clinic(observations=pd.DataFrame({"fever": [True, False] * 3, "x": np.arange(6) / 2}))
    assert log.describe_observation(log.observations[0]) == "fever = True, x = 0"


@pytest.mark.parametrize("through", ["frame", "table", *STORED, "log.csv", "log.parquet"])
def test_a_rule_names_the_numbers_of_a_continuous_action(through, tmp_path):
    given = pd.DataFrame({"fluid": [0.5, 1.5, 2.5], "dose": [0.1, 0.2, 0.3]})
    seen, rest = pd.DataFrame({"age": [1.0, 2.0, 3.0]}), {"reward": 1.0, "terminated": True}
    if through == "table":
        log = load_dataset(seen.assign(**given, **rest), observations="age", actions=list(given))
    else:
        log = Dataset(seen, given, np.ones(3), terminated=np.ones(3, bool))
    if "." in through:
        write_dataset(log, tmp_path / through)
        log = load_dataset(tmp_path / through)
    assert log.describe_action(log.actions[0]) == "fluid = 0.5, dose = 0.1"

    def taken(rule):
        return Problem(log, by_name(rule), 0.9).policy.actions(log.observations[:1]).tolist()

    assert taken(lambda f: pd.DataFrame({"dose": f["age"] / 4, "fluid": 2})) == [[2, 0.25]]
    assert taken(lambda f: {"dose": 0.25, "fluid": 2 * f["age"]}) == [[2, 0.25]]
    assert taken(lambda f: pd.DataFrame({"x": 2 * f["age"], "y": 0.25})) == [[2, 0.25]]
    with pytest.raises(PolicyError, match=r"'dose', 'fluids'.*'fluid', 'dose'"):
        taken(lambda f: pd.DataFrame({"dose": f["age"], "fluids": 2}))
