"""Several logs as one."""

import numpy as np
import pandas as pd
import pytest
from formats.logs import assert_same, sample
from gymnasium import spaces

from specope.data import DataError, Dataset, arrays, load_dataset, write_dataset


def visits(wards, doses, columns=("ward", "lactate"), **more):
    """One patient, whose last row nothing follows."""
    frame = pd.DataFrame({"ward": wards, "lactate": np.arange(len(wards)) + 0.5})[list(columns)]
    return Dataset(frame, doses, np.arange(len(wards)), episode_id=[7] * len(wards), **more)


@pytest.mark.parametrize("name", ["cartpole", "dict-continuous"])
def test_the_parts_of_a_log_give_that_log(name, tmp_path, monkeypatch):
    log = sample(name)
    parts = [log.select_episodes([0]), log.select_episodes(range(1, log.n_episodes))]
    assert_same(load_dataset(parts), log)
    for number, part in enumerate(parts):
        write_dataset(part, tmp_path / f"part{number}.npz")
    for source in (tmp_path, tmp_path / "*.npz", [parts[0], tmp_path / "part1.npz"]):
        assert_same(load_dataset(source), log)
    monkeypatch.setattr(arrays, "SPILL_BYTES", 8)
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 64)
    assert arrays.is_mapped(load_dataset(parts).rewards)
    assert_same(load_dataset(parts), log)


def test_columns_and_labels_are_matched_by_name():
    first = visits(["icu", "day", "icu"], ["low", "none", "low"], propensities=[0.5] * 3)
    second = visits(
        ["home", "icu"],
        ["low", "high"],
        ("lactate", "ward"),
        propensities=[0.2] * 2,
        action_labels=["high", "low"],
    )
    log = load_dataset([first, second])
    assert log.categories == {"ward": ("day", "home", "icu")}
    assert log.action_labels == ("high", "low", "none")
    assert log.observations.tolist() == [[2, 0.5], [0, 1.5], [1, 0.5]]
    assert log.next_observations.tolist() == [[0, 1.5], [2, 2.5], [2, 1.5]]
    assert (log.actions.tolist(), log.episode_id.tolist()) == ([1, 2, 1], [0, 0, 1])
    lost = [column.tolist() for column in log.unfollowed if column is not None]
    assert lost == [[[2, 2.5], [2, 1.5]], [1, 0], [2, 1], [0, 1], [0.5, 0.2]]
    assert (log.n_dropped, log.n_actions, log.initial_episode.tolist()) == (2, 3, [0, 1])
    assert vars(log).keys() == vars(first).keys()
    assert first.observations.tolist() == [[1, 0.5], [0, 1.5]]


def test_what_only_some_logs_have_is_left_out_with_a_note():
    log = load_dataset(
        [visits(["a", "b"], [0, 1], propensities=[1, 1]), visits(["a", "b"], [2, 1])]
    )
    assert (log.propensities, log.n_actions) == (None, 3)
    assert "`propensities` was left out, since log 1 has none." in log.notes


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (visits(["a", "b"], [0, 1], ["ward"]), r"the columns \['lactate'\]"),
        (visits([1, 2], [0, 1]), r"categories in \['ward'\]"),
        (visits(["a", "b"], [0.5, 1]), "continuous of size 1, not discrete"),
        (visits(["a", "b"], ["x", "y"]), "text as labels, not discrete"),
        (visits(["a", "b"], [0, 1], action_space=spaces.Discrete(3, start=-1)), "action_space"),
        (Dataset(np.eye(2), [0, 1], [0, 0]), "only one of them names its columns"),
    ],
)
def test_logs_that_differ_are_refused(other, message):
    with pytest.raises(DataError, match=f"log 1 cannot be joined with log 0: .*{message}"):
        load_dataset([visits(["a", "b"], [0, 1]), other])


def test_an_option_for_each_row_covers_the_whole():
    logs = [visits(["a", "b", "a"], [0, 1, 0]), visits(["a", "b"], [0, 1])]
    log = load_dataset(logs, propensities=[0.1, 0.2, 0.3], initial_observations=[[1, 9]])
    assert log.propensities.tolist() == [0.1, 0.2, 0.3]
    assert log.initial_observations.tolist() == [[1, 9]]


def test_flat_arrays_name_their_propensities(tmp_path):
    fields = {"obs": [0, 1, 0], "act": [0, 1, 0], "rew": [0, 1, 2], "timeouts": [0, 0, 1]}
    np.savez(tmp_path / "log.npz", **fields, chance=[0.1, 0.2, 0.3])
    for source in (tmp_path / "log.npz", fields | {"chance": [0.1, 0.2, 0.3]}):
        log = load_dataset(source, propensities="chance")
        assert (log.propensities.tolist(), log.unfollowed.propensities.tolist()) == (
            [0.1, 0.2],
            [0.3],
        )
        with pytest.raises(DataError, match=r"'odds'.*chance"):
            load_dataset(source, propensities="odds")
