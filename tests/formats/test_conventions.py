"""What D4RL, tensorflow-datasets, RLDS, d3rlpy and Minari mean by their files."""

import json

import h5py
import minari
import numpy as np
import pytest
from formats.logs import assert_same, assert_trees_equal, episodes, rlds_steps
from formats.walk import WALK, assert_follows_the_task
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer

from specope.data import DataError, load_dataset, tree
from specope.data.formats import common, tfds_writer, tfrecord

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def maze(runs=4, length=30, single=False, seed=0):
    """An ant walks to a goal and stays near it until the time-out. Flags were set afterwards."""
    rng = np.random.default_rng(seed)
    way = np.minimum(np.arange(length + 1), 20)[:, None] * [0.4, 0.3]
    states = (way + rng.normal(0, 0.05, (runs, length + 1, 2))).astype(np.float32)
    near = np.linalg.norm(states[:, 1:] - [8, 6], axis=2) < 0.3
    goal = (near & (near.cumsum(1) == 1) if single else near).ravel()
    return {
        "observations": states[:, :-1].reshape(-1, 2),
        "next_observations": states[:, 1:].reshape(-1, 2),
        "actions": rng.uniform(-1, 1, (runs * length, 2)).astype(np.float32),
        "rewards": goal.astype(np.float32),
        "terminals": goal,
        "timeouts": np.arange(runs * length) % length == length - 1,
    }


def without_next(log):
    return {key: value for key, value in log.items() if key != "next_observations"}


def write_hdf5(path, log):
    with h5py.File(path, "w") as file:
        file.update(log)
    return path


def tfds_copy(log):
    """The episodes that tensorflow-datasets makes of a D4RL log."""
    ends = np.flatnonzero(log["terminals"] | log["timeouts"]) + 1
    final = log.get("next_observations", 0 * log["observations"])[-1:]
    for rows in np.split(np.arange(ends[-1]), ends[:-1]):
        ended = log["terminals"][rows[-1]]
        steps = {key[:-1]: log[key][rows] for key in ("observations", "actions", "rewards")}
        if ended or "next_observations" in log:
            steps = {key: np.concatenate([value, 0 * value[:1]]) for key, value in steps.items()}
            steps["observation"][-1:] = final
        last = np.arange(len(steps["reward"])) == len(steps["reward"]) - 1
        yield {
            "steps": steps | {"is_first": last[::-1], "is_last": last, "is_terminal": last & ended}
        }


def write_tfds(path, episodes, name="made"):
    path.mkdir()
    with (path / f"{name}-train.tfrecord-00000-of-00001").open("wb") as file:
        for episode in episodes:
            steps = {k[6:]: v for k, v in common.flatten(episode["steps"], "steps").items()}
            example = tfrecord.example_type().FromString(tfds_writer._serialize(steps, {}))
            if "invalid" in episode:
                example.features.feature["invalid"].int64_list.value.append(int(episode["invalid"]))
            tfrecord.write_record(file, example.SerializeToString())
    info = {"name": name, "splits": [{"name": "train", "shardLengths": [len(episodes)]}]}
    (path / "dataset_info.json").write_text(json.dumps(info))
    (path / "features.json").write_text(json.dumps(tfds_writer._features(steps, {})))
    return path


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("form", [dict, without_next])
def test_antmaze_goal_flags_end_the_return_but_open_no_start(single, form, tmp_path):
    source = maze(single=single)
    log = load_dataset(write_hdf5(tmp_path / "log.hdf5", form(source)))
    assert np.array_equal(log.initial_observations, source["observations"][::30])
    assert log.episode_returns(0.9) == pytest.approx([0.9**19] * 4)
    assert "without a reset" in log.notes[0]
    assert_same(load_dataset(form(source)), log)


def test_time_outs_out_of_step_with_the_resets_give_way_to_the_jumps(tmp_path):
    source = without_next(maze(runs=8))
    source["timeouts"] = np.arange(240) % 29 == 28
    log = load_dataset(write_hdf5(tmp_path / "log.hdf5", source))
    assert np.array_equal(log.initial_observations, source["observations"][::30])


def test_terminal_flags_that_do_reset_open_starts(tmp_path):
    source = maze(runs=8, single=True)
    source = tree.take(source, np.arange(240) % 30 < np.repeat([20, 9] * 4, 30))
    source["timeouts"] = np.arange(len(source["rewards"])) % 29 == 28
    log = load_dataset(write_hdf5(tmp_path / "antmaze.hdf5", without_next(source)))
    assert (len(log.initial_observations), log.notes) == (8, ())


@pytest.mark.parametrize("single", [False, True])
def test_the_tfds_copy_of_antmaze_asks_for_start_states(single, tmp_path):
    source = without_next(maze(single=single))
    copy = list(tfds_copy(source))
    named = write_tfds(tmp_path / "log", copy[::-1], "d4rl_antmaze")
    for form in (copy, named):
        assert any("`initial_observations`" in note for note in load_dataset(form).notes)
        assert load_dataset(form, initial_observations=source["observations"][::30]).notes == ()


def test_the_made_up_last_transition_of_a_tfds_copy_is_left_out(tmp_path):
    source = maze(length=10)
    source["terminals"][9], source["timeouts"][9] = True, False
    copy = list(tfds_copy(source))
    kept = ~source["timeouts"]
    for form in (copy, write_tfds(tmp_path / "log", copy, "d4rl_mujoco_hopper")):
        log = load_dataset(form)
        going = ~log.terminated
        assert np.array_equal(log.observations, source["observations"][kept])
        assert np.array_equal(
            log.next_observations[going], source["next_observations"][kept][going]
        )
        assert np.array_equal(log.unfollowed.actions, source["actions"][~kept])
        assert (log.terminated.sum(), len(log.notes)) == (1, 1)


def test_a_real_last_step_with_no_successor_is_unfollowed():
    source = without_next(maze(length=10))
    log = load_dataset(list(tfds_copy(source)), use_last_step=True)
    assert np.array_equal(log.unfollowed.actions, source["actions"][9::10])


@pytest.mark.parametrize(("version", "n"), [("1.0.0", 17), ("1.1.1", 15)])
def test_both_layouts_that_d3rlpy_wrote_before_2(version, n):
    log = load_dataset(WALK / f"d3rlpy-{version}.h5")
    assert (len(log), log.n_actions) == (n, 2)
    assert_follows_the_task(log)
    assert ["following row" in note for note in log.notes] == [True] * (n == 17)


def test_episodes_flagged_invalid_are_left_out_and_counted(tmp_path):
    source = [{"steps": rlds_steps(e), "invalid": i in (1, 4)} for i, e in enumerate(episodes())]
    kept = [episode["steps"]["action"][:-1] for episode in source if not episode["invalid"]]
    for form in (source, write_tfds(tmp_path / "log", source)):
        log = load_dataset(form)
        assert (log.actions.tolist(), len(log.initial_observations)) == ([*np.hstack(kept)], 4)
        assert log.notes == ("2 episode(s) are flagged `invalid`, and were left out.",)
    with pytest.raises(DataError, match=r"1 episode.* flagged `invalid`"):
        load_dataset(source[1:2])


def test_the_parts_of_an_action_are_joined_in_the_order_given(tmp_path):
    steps = rlds_steps(next(episodes()))
    grip, arm = steps["action"].astype(np.int32), steps["observation"][:, :3] + 1
    source = [{"steps": steps | {"action": {"arm": arm, "grip": grip}}}]
    for form in (source, write_tfds(tmp_path / "log", source)):
        with pytest.raises(DataError, match=r"'action/arm', 'action/grip'\]\. List them"):
            load_dataset(form)
        log = load_dataset(form, actions=["action/grip", "action/arm"])
        assert_trees_equal(log.actions, np.c_[grip, arm][:-1].astype(np.float32))
        space = spaces.Dict(arm=spaces.Box(-9, 9, (3,)), grip=spaces.Discrete(2))
        apart = load_dataset(form, action_space=space).logged_actions()
        assert apart["grip"].tolist() == grip[:-1].tolist()


@pytest.mark.parametrize("storage", ["hdf5", "arrow", "parquet"])
def test_minari_keys_with_a_slash_and_actions_in_parts(storage, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    box = spaces.Box(0, 1, (2,))
    seen = spaces.Dict({"arm/angle": box, "leg": spaces.Dict({"knee/left": box})}, seed=0)
    done = spaces.Dict({"a/b": spaces.MultiDiscrete([2, 3]), "c": spaces.Tuple([box])}, seed=0)
    states, actions = (
        tree.tree_map(lambda *x: np.stack(x), *(space.sample() for _ in range(n)))
        for space, n in [(seen, 4), (done, 3)]
    )
    flags = {"terminations": np.arange(3) == 2, "truncations": np.zeros(3, bool)}
    written = minari.create_dataset_from_buffers(
        "made/slash-v0",
        [EpisodeBuffer(observations=states, actions=actions, rewards=np.ones(3), **flags)],
        observation_space=seen,
        action_space=done,
        data_format=storage,
    )
    # Minari cannot read such a key back from HDF5 itself.
    for form in ["made/slash-v0", written][: 1 if storage == "hdf5" else 2]:
        log = load_dataset(form)
        assert_trees_equal(log.observations, tree.take(states, slice(3)))
        tree.tree_map(np.testing.assert_array_equal, log.logged_actions(), actions)
