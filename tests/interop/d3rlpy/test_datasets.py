"""The d3rlpy readers against the real d3rlpy."""

import d3rlpy
import numpy as np
import pytest
from formats.logs import assert_holds, assert_same, assert_trees_equal, expected

from specope.data import load_dataset, tree


def buffer_of(log, **settings):
    states = log["observations"]
    return d3rlpy.dataset.MDPDataset(
        tree.leaves(states) if isinstance(states, dict) else states,
        log["actions"],
        log["rewards"],
        log["terminated"],
        log["truncated"] & ~log["terminated"],
        **settings,
    )


def dumped(buffer, directory):
    with (directory / "log.h5").open("w+b") as file:
        buffer.dump(file)
    return directory / "log.h5"


@pytest.mark.parametrize("dtype", [np.int64, np.float32])
@pytest.mark.parametrize("name", ["cartpole", "catch"])
def test_a_buffer_its_episodes_and_its_file(name, dtype, tmp_path):
    log = expected(name)
    buffer = buffer_of(log | {"actions": log["actions"].astype(dtype)})
    for source in (buffer, buffer.episodes, dumped(buffer, tmp_path)):
        assert_holds(load_dataset(source), name, has_final=False)


def test_tuple_observations_give_the_transitions_that_d3rlpy_trains_on(tmp_path):
    buffer = buffer_of(expected("dict-continuous"))
    dataset = load_dataset(dumped(buffer, tmp_path))
    assert_same(dataset, load_dataset(buffer))
    assert len(dataset) == buffer.transition_count
    for row in range(len(dataset)):
        theirs = buffer.transition_picker(*buffer.buffer[row])
        assert_trees_equal(tree.take(dataset.observations, row), tuple(theirs.observation))
        assert np.array_equal(dataset.actions[row], theirs.action)
        assert (dataset.rewards[row], dataset.terminated[row]) == (theirs.reward, theirs.terminal)
        if not theirs.terminal:
            following = tree.take(dataset.next_observations, row)
            assert_trees_equal(following, tuple(theirs.next_observation))


def test_the_declared_kind_of_action_is_kept():
    log = expected("cartpole")
    assert load_dataset(buffer_of(log, action_size=5)).n_actions == 5
    assert not load_dataset(buffer_of(log, action_space=d3rlpy.ActionSpace.CONTINUOUS)).discrete


def test_frame_stacking_is_reported():
    picker = d3rlpy.dataset.FrameStackTransitionPicker(2)
    dataset = load_dataset(buffer_of(expected("catch"), transition_picker=picker))
    assert "FrameStackTransitionPicker was not applied" in dataset.notes[0]
