"""Tianshou, robomimic and imitation, on files that they wrote; and layouts that must be mapped."""

import contextlib
import pickle
import shutil
from types import SimpleNamespace

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from data.walk.make import episodes
from formats.logs import assert_same
from formats.test_ecosystems import has_note, steps
from formats.walk import WALK, assert_follows_the_task
from gymnasium import spaces

from specope.data import DataError, load_dataset


def walk(tree):
    return tree["walk"] if isinstance(tree, dict) else tree


def write(path, named):
    if path.suffix == ".npz":
        np.savez(path, **named)
    else:
        with h5py.File(path, "w") as file:
            file.update(named)
    return path


@pytest.mark.parametrize(
    ("kind", "n", "is_full"),
    [("part", 15, False), ("wrapped-0.5.1", 13, True), ("wrapped-2.1.0", 13, True)],
)
def test_what_tianshou_saved(kind, n, is_full, monkeypatch):
    monkeypatch.setattr(pickle, "loads", None)
    log = load_dataset(WALK / f"tianshou-{kind}.h5")
    assert (len(log), log.n_actions, has_note(log, "oldest row")) == (n, 2, is_full)
    assert has_note(log, "ignore_obs_next") == (kind == "part")
    assert_follows_the_task(log)


def test_tianshou_with_a_ring_for_each_environment_and_a_reset_between_two_calls():
    log = load_dataset(WALK / "tianshou-streams.h5")
    assert len(log) == 22
    assert has_note(log, "break off with no flag")
    assert_follows_the_task(log, walk)


def buffer(**changes):
    """What a `ReplayBuffer` has after `from_data`."""
    names = ("obs", "act", "rew", "obs_next", "terminated", "truncated")
    stored = dict(zip(names, steps(), strict=True)) | changes
    return SimpleNamespace(_meta=stored, _size=17, _insertion_idx=0, last_index=np.array([0]))


def test_a_tianshou_buffer_in_memory_and_its_unscaled_actions():
    log = load_dataset(buffer(info={"cost": np.arange(17)}), outcomes={"cost": "info/cost"})
    assert_follows_the_task(log, overwritten=1)
    assert log.outcomes["cost"].tolist() == list(range(17))
    raw = buffer(act=np.linspace(-2, 2, 17)[:, None])
    assert has_note(load_dataset(raw), "scaled_actions")
    log = load_dataset(raw, scaled_actions=True, action_space=spaces.Box(0, 10, (1,)))
    assert log.actions[::2, 0].tolist() == [0, 0, 0, 2.5, 5, 7.5, 10, 10, 10]


def test_a_pickle_in_a_tianshou_file_is_refused(tmp_path):
    with h5py.File(path := shutil.copy(WALK / "tianshou-part.h5", tmp_path), "a") as file:
        del file["_meta/obs"]
        file["_meta/obs"] = np.frombuffer(pickle.dumps(np.array([None] * 30)), np.byte)
    with pytest.raises(DataError, match="`obs` is stored as a pickle"):
        load_dataset(path)


def test_what_robomimic_wrote():
    path = WALK / "robomimic.hdf5"
    log = load_dataset(path)
    assert (len(log), sorted(log.observations)) == (17, ["position", "walk"])
    assert log.initial_observations["walk"][:, 0].tolist() == [0, 1, 2, 3]
    assert has_note(log, "2 episode(s) that reach the same greatest length")
    assert_follows_the_task(log, walk)
    assert_follows_the_task(load_dataset(path, observations="obs/walk"))
    assert len(load_dataset(path, observations="states")) == 15
    assert load_dataset(path, episodes_end="terminated").terminated.sum() == 4
    assert not load_dataset(path, episodes_end="truncated").terminated.any()
    train = load_dataset(path, split="train", time_limit=5)
    assert train.initial_observations["walk"][:, 0].tolist() == [0, 3]
    with pytest.raises(DataError, match=r"the file has \['train'\]"):
        load_dataset(path, split="valid")


def demos(*dones):
    return {
        f"data/demo_{number}/{name}": column
        for number, done in enumerate(dones)
        for name, column in {
            "obs/t": np.arange(len(done)),
            "next_obs/t": np.arange(len(done)) + 1,
            "actions": np.zeros(len(done), int),
            "rewards": np.ones(len(done)),
            "dones": done,
        }.items()
    }


@pytest.mark.parametrize(
    ("dones", "terminated"),
    [
        ([[0, 1, 1], [0, 0, 1], [0, 0, 1]], [0, 1, 0, 0, 0, 0, 0, 0]),
        ([[0, 0, 0], [0, 0, 1], [0, 0, 1]], [0, 0, 0, 0, 0, 1, 0, 0, 1]),
        ([[0, 1, 1], [0, 1, 0]], [0, 1, 0, 1]),
    ],
)
def test_a_demonstration_ends_at_its_first_success(dones, terminated, tmp_path):
    log = load_dataset(write(tmp_path / "log.hdf5", demos(*dones)))
    assert log.terminated.tolist() == terminated


def test_other_files_with_a_group_for_each_episode(tmp_path):
    named = {}
    for number, rows in enumerate(episodes()):
        state, action, reward, after, ended, _ = map(np.array, zip(*rows, strict=True))
        parts = {"obs": np.r_[state, after[-1:]], "u": action, "rewards": reward, "done": ended}
        named |= {f"episode_{number}/{name}": column for name, column in parts.items()}
    path = write(tmp_path / "log.h5", named)
    with pytest.raises(DataError, match=r"no `actions`, only \['done', 'obs', 'rewards', 'u'\]"):
        load_dataset(path)
    with pytest.raises(DataError, match="lone `done`"):
        load_dataset(path, actions="u")
    assert_follows_the_task(load_dataset(path, actions="u", terminated="done"))


def test_what_imitation_saved_in_each_of_its_forms(tmp_path):
    log = load_dataset(WALK / "imitation.npz")
    assert (len(log), log.n_actions, log.observations.dtype) == (17, 2, np.float32)
    assert_follows_the_task(log)
    shard = next((WALK / "imitation").glob("*.arrow"))
    table = pa.ipc.open_stream(shard.read_bytes()).read_all()
    pq.write_table(table, tmp_path / "train.parquet")
    objects = [SimpleNamespace(**row) for row in table.to_pylist()]
    for each in objects:
        each.obs = np.float32(each.obs)
    with np.load(WALK / "imitation.npz") as opened:
        for source in (WALK / "imitation", shard, tmp_path / "train.parquet", objects, opened):
            assert_same(load_dataset(source), log)
        arrays = {name: opened[name] for name in opened if name != "infos"}
    with pytest.raises(DataError, match="one more row of `obs`"):
        load_dataset(arrays | {"obs": arrays["obs"][1:]})
    with pytest.raises(DataError, match="no `rewards`"):
        load_dataset({name: arrays[name] for name in arrays if name != "rews"})


@pytest.mark.parametrize("suffix", ["h5", "npz"])
def test_an_unknown_layout_says_what_it_holds_and_can_be_mapped(suffix, tmp_path):
    names = ("x/walk", "u", "reward", "x_next/walk", "over", "timeouts")
    named = {f"log/{name}": column for name, column in zip(names, steps(), strict=True)}
    path = write(tmp_path / f"log.{suffix}", named)
    with pytest.raises(DataError, match=r"'log/x/walk'.*`rewards=\"log/reward\"`") as caught:
        load_dataset(path)
    assert [option.name for option in caught.value.options[:2]] == ["observations", "actions"]
    options = {"observations": "log/x", "actions": "log/u", "rewards": "log/reward"}
    log = load_dataset(path, **options, terminated="log/over")
    assert (len(log), log.notes) == (17, ())
    assert_follows_the_task(log, walk)
    with pytest.raises(DataError, match="no numbers under `over`"):
        load_dataset(path, **options, terminated="over")


def test_several_arrays_as_the_parts_of_an_observation():
    state, action, reward, after, ended, cut = steps()
    named = {"walk": state, "next_walk": after, "t": state[:, 1], "next_t": after[:, 1]}
    named |= {"act": action, "rew": reward, "terminated": ended, "truncated": cut}
    log = load_dataset(named, observations=["walk", "t"])
    assert (len(log), sorted(log.observations)) == (17, ["t", "walk"])
    assert_follows_the_task(log, walk)


@pytest.mark.parametrize("name", ["imitation.npz", "robomimic.hdf5", "tianshou-streams.h5"])
def test_a_file_that_is_cut_off_is_refused(name, tmp_path):
    whole = (WALK / name).read_bytes()
    for size in range(100, len(whole), len(whole) // 7):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(DataError):
            load_dataset(tmp_path / name)


def test_an_imitation_folder_that_lost_bytes_gives_no_shorter_log(tmp_path):
    shard = next(shutil.copytree(WALK / "imitation", tmp_path / "log").glob("*.arrow"))
    whole = shard.read_bytes()
    for size in range(0, len(whole), 64):
        shard.write_bytes(whole[:size])
        with contextlib.suppress(DataError):
            assert len(load_dataset(shard.parent)) == 17
