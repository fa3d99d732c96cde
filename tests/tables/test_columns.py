"""Columns are found by name, and none is misread or left out in silence."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from gymnasium import spaces
from pyarrow import feather
from tables.sample import EXPECTED, OBS, assert_sample, frame, with_next

from specope.data import DataError, load_dataset
from specope.data.tables import read_table


def renamed(table, pattern, old="obs_{}"):
    return table.rename(columns={old.format(i): pattern.format(i) for i in range(4)})


@pytest.mark.parametrize(
    "pattern", ["obs{}", "State {}", "observation[{}]", "observations.{}", "s{}", "obs_dim_{}"]
)
def test_usual_observation_names(pattern):
    assert_sample(read_table(renamed(frame(), pattern).iloc[:, ::-1]))


@pytest.mark.parametrize(
    "names",
    [
        ("episode", "t", "actions", "rewards", "terminals", "timeouts"),
        ("TrajectoryID", "TimeStep", "Act", "Rew", "IsTerminal", "TimeLimit.truncated"),
        ("traj id", "step_index", "a", "r", "terminations", "truncations"),
    ],
)
def test_usual_names_of_the_other_columns(names):
    table = frame()
    others = [name for name in table if name not in OBS]
    assert_sample(read_table(table.rename(columns=dict(zip(others, names, strict=True)))))


@pytest.mark.parametrize(
    "pattern",
    [
        "next_obs_{}",
        "NextState{}",
        "obs_{}_next",
        "obs_next_{}",
        "new_obs_{}",
        "s'{}",
        "obs_tp1_{}",
    ],
)
def test_next_observations_keep_every_row(pattern):
    assert_sample(read_table(renamed(with_next(), pattern, "next_obs_{}")), has_next=True)


def test_numbered_columns_go_by_number_and_may_start_at_one():
    table = pd.DataFrame({f"obs_{i}": [float(i)] for i in sorted(range(1, 13), key=str)})
    table = table.assign(action=0, reward=1, terminal=True)
    for options in ({}, {"observations": "obs_*"}, {"observations": "obs"}):
        assert read_table(table, **options).observations.tolist() == [list(range(1, 13))]


@pytest.mark.parametrize("cell", [np.asarray, list, tuple, torch.tensor])
def test_a_vector_in_each_cell(cell):
    table = frame().drop(columns=OBS)
    for name in ("observation", "next_observation"):
        table[name] = pd.Series([cell(row) for row in EXPECTED[f"{name}s"]], dtype=object)
    assert_sample(load_dataset(table), has_next=True)


def test_list_columns_in_parquet_and_arrow(tmp_path):
    table = pa.table(frame().drop(columns=OBS).assign(obs=list(EXPECTED["observations"])))
    feather.write_feather(table, tmp_path / "log.feather")
    table.to_pandas().to_parquet(tmp_path / "log.parquet")
    for source in (table, table.to_reader(), tmp_path / "log.feather", tmp_path / "log.parquet"):
        assert_sample(read_table(source))


def test_images_and_dicts_in_cells_keep_their_structure():
    images = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    cells = [{"image": image, "speed": 0.5} for image in images]
    dataset = read_table(pd.DataFrame({"obs": cells, "action": 0, "reward": 1, "terminal": True}))
    np.testing.assert_array_equal(dataset.observations["image"], images, strict=True)
    assert dataset.observations["speed"].tolist() == [0.5, 0.5]


def test_paths_in_names_make_a_dict():
    names = ["obs/cart_0", "obs/cart_1", "obs.pole[0]", "obs.pole[1]"]
    dataset = read_table(frame().rename(columns=dict(zip(OBS, names, strict=True))))
    whole = np.c_[dataset.observations["cart"], dataset.observations["pole"]]
    np.testing.assert_array_equal(whole, read_table(frame()).observations)


def test_integer_states_stay_integers(read_text):
    dataset = read_text("state,action,reward,next_state,terminal\n0,1,0,1,0\n1,1,1,,1\n")
    np.testing.assert_array_equal(dataset.observations, np.array([0, 1]), strict=True)
    assert dataset.next_observations.dtype == np.int64


def test_index_levels_and_extension_types_of_a_frame():
    table = frame().astype({"action": "category", "terminated": "boolean", "reward": "Float64"})
    assert_sample(read_table(table.set_index(["episode_id", "step"])[::-1]))


def test_options_name_the_columns():
    table = with_next()
    table.columns = [*"GKwxyzMPEC", "w_next", "x_next", "y_next", "z_next"]
    options = {"actions": "m", "rewards": "P", "terminated": "E", "truncated": "C"}
    options |= {"episode_id": "G", "step": "K"}
    for observations in (list("wxyz"), "w, x,y,z", pd.Index(list("wxyz"))):
        assert_sample(read_table(table[::-1], observations=observations, **options), has_next=True)
    parts = read_table(table, observations={"cart": "w,x", "angle": "y"}, **options)
    np.testing.assert_array_equal(parts.next_observations["angle"], table["y_next"])


def test_unused_columns_are_noted_and_never_read():
    table = frame().assign(state="Ohio", info=[object()] * 110, obs_time="noon")
    dataset = read_table(table)
    assert_sample(dataset)
    assert dataset.notes == ("These columns were not used: 'state', 'info', 'obs_time'.",)


@pytest.mark.parametrize(
    ("table", "message", "settled"),
    [
        (frame().assign(rewards=2.0), 'rewards="reward"', {"rewards": "reward"}),
        (frame().assign(state_0=1.0), "could each hold the observations", {"observations": "obs"}),
        (frame().assign(obs=1.0), "could each hold the observations", {"observations": "obs_*"}),
        (frame().rename(columns={"obs_3": "obs_5"}), "skip or repeat", {"observations": "obs_*"}),
        (with_next().drop(columns="next_obs_2"), "'obs_2'", {"next_observations": False}),
        (frame().assign(next_state=1.0), "do not match", {"next_observations": False}),
        (renamed(frame(), "x{}"), "'x0', 'x1', 'x2', 'x3'", {"observations": "x*"}),
        (
            frame().rename(columns={"terminated": "dead"}),
            'terminated="dead"',
            {"terminated": "dead"},
        ),
    ],
)
def test_ambiguous_columns_name_the_option_that_settles_them(table, message, settled):
    with pytest.raises(DataError, match=message):
        read_table(table)
    assert_sample(read_table(table, **settled))


def test_a_repeated_name_is_not_resolved_by_position(read_text):
    with pytest.raises(DataError, match="differ"):
        read_text("state,action,reward,reward,terminal\n0,0,1,2,1\n")
    with pytest.raises(DataError, match="skip or repeat"):
        read_text("obs_0,obs_0,action,reward,terminal\n0,0,1,2,1\n")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": "gain"}, "Did you mean `rewards`"),
        ({"rewards": "gain"}, "no such column"),
        ({"rewards": "obs_*"}, "must name one column"),
        ({"terminated": True}, "must name columns"),
        ({"episodes_end": "yes"}, '"terminated" or "truncated"'),
        ({"step_size": -1}, "positive"),
        ({"time_limit": 20}, "step 25 of its episode"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(DataError, match=message):
        read_table(frame(), **options)


def acting(**actions):
    return pd.DataFrame({"state": [0, 1, 2], **actions, "reward": 1.0, "terminal": True})


def test_several_action_columns_are_one_continuous_action():
    table = acting(action_1=[0.5, 1, 2], action_0=[3.0, 4, 5])
    assert read_table(table).actions.tolist() == [[3, 0.5], [4, 1], [5, 2]]
    named = read_table(acting(action_steer=[0.5, 1, 2], action_gas=[3.0, 4, 5], action_logp=-1.0))
    assert named.actions.tolist() == [[0.5, 3], [1, 4], [2, 5]]


def test_whole_floats_are_labels_unless_told_otherwise():
    table = acting(action=[0.0, 2.0, 1.0])
    assert read_table(table).n_actions == 3
    assert "discrete=False" in read_table(table).notes[0]
    assert not read_table(table, discrete=False).discrete
    assert not read_table(table, action_space=spaces.Box(0, 2, (1,))).discrete
    assert read_table(table, action_space=spaces.Discrete(5)).n_actions == 5


@pytest.mark.parametrize(
    ("actions", "message", "settled", "wanted"),
    [
        ({"action": ["up", "2", "up"]}, "action_labels", {"action_labels": "up,2"}, [0, 1, 0]),
        ({"action": [-1, 1, 0]}, "action_labels", {"action_labels": [-1, 0, 1]}, [0, 2, 1]),
        ({"action": [-1, 1, 0]}, "discrete=False", {"discrete": False}, [[-1], [1], [0]]),
        ({"a0": [1.0, 0, 0], "a1": [0.0, 1, 1]}, "one-hot", {"discrete": True}, [0, 1, 1]),
    ],
)
def test_actions_that_need_an_option(actions, message, settled, wanted):
    with pytest.raises(DataError, match=message):
        read_table(acting(**actions))
    assert read_table(acting(**actions), **settled).actions.tolist() == wanted
