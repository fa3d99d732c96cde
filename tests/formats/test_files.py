"""Every sample file, the variants that each format has elsewhere, and finding a log."""

import gzip
import json
import shutil

import h5py
import numpy as np
import pytest
from formats.logs import DATA, assert_holds, assert_same, expected, sample
from gymnasium import spaces

import specope
from specope.data import DataError, arrays, load_dataset
from specope.data.formats import tfrecord
from specope.data.limits import Budget

WHOLE = [
    *(f"{name}/expected.npz" for name in ("cartpole", "dict-continuous", "catch")),
    *(f"{name}/rlds" for name in ("cartpole", "dict-continuous")),
    *(f"{n}/minari/{n}-{s}-v0" for n in ("cartpole", "dict-continuous") for s in ("hdf5", "arrow")),
    "cartpole/d4rl/with_next.hdf5",
    "catch/rl_unplugged",
]
WITHOUT_FINAL = [
    "cartpole/d3rlpy/dataset.h5",
    "cartpole/d4rl/without_next.hdf5",
    "cartpole/table/steps.csv",
    "cartpole/table/steps.parquet",
]
SHARD = "catch/rl_unplugged/0_full-00000-of-00001"


@pytest.mark.parametrize("spilled", [False, True])
@pytest.mark.parametrize("path", WHOLE + WITHOUT_FINAL)
def test_every_sample_reads_to_its_expected_rows(path, spilled, monkeypatch):
    if spilled:
        monkeypatch.setattr(arrays, "SPILL_BYTES", 40)
        monkeypatch.setattr(arrays, "CHUNK_BYTES", 40)
    dataset = load_dataset(DATA / path)
    name = path.split("/")[0]
    assert_holds(dataset, name, has_final=path in WHOLE, single_precision="rlds" in path)
    if "table" not in path:
        assert arrays.is_mapped(dataset.observations) == (spilled and name != "dict-continuous")


@pytest.mark.parametrize(
    "path",
    [
        "cartpole/rlds/features.json",
        "cartpole/rlds/cartpole-train.tfrecord-00001",
        "cartpole/minari/cartpole-hdf5-v0/data",
        "cartpole/minari/cartpole-hdf5-v0/data/main_data.hdf5",
        "cartpole/minari/cartpole-arrow-v0/data/metadata.json",
        SHARD,
    ],
)
def test_a_part_of_a_log_leads_to_the_whole(path):
    assert_holds(load_dataset(str(DATA / path)), path.split("/")[0])


@pytest.mark.parametrize("paths", [WHOLE, WITHOUT_FINAL])
def test_formats_that_hold_the_same_rows_give_the_same_estimate(paths):
    def push(states):
        return (states[:, 2] > 0).astype(int)

    sources = [DATA / path for path in paths if path.startswith("cartpole")]
    quick = {"method": "lstd", "simulator": False}
    values = [specope.evaluate_policy(path, push, 0.9, **quick).value for path in sources]
    assert values == [values[0]] * len(sources)
    assert np.isfinite(values[0])


def test_a_directory_with_one_log_below_it(tmp_path):
    shutil.copytree(DATA / "cartpole/rlds", tmp_path / "cartpole/default/0.0.1")
    (tmp_path / "README.txt").write_text("Six episodes.")
    assert_holds(load_dataset(tmp_path), "cartpole")
    assert len(load_dataset(DATA / "cartpole/d3rlpy")) == 108
    with pytest.raises(DataError, match=r"several logs.*with_next\.hdf5"):
        load_dataset(DATA / "cartpole/d4rl")


@pytest.mark.parametrize("path", [*WITHOUT_FINAL, "cartpole/expected.npz", SHARD])
def test_the_contents_decide_the_format(path, tmp_path):
    shutil.copy(DATA / path, tmp_path / "log.data")
    assert_same(load_dataset(tmp_path / "log.data"), load_dataset(DATA / path))


def test_a_local_minari_id(monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(DATA / "cartpole/minari"))
    assert_holds(load_dataset("cartpole-arrow-v0"), "cartpole")
    with pytest.raises(FileNotFoundError, match="cartpole-v9 does not exist"):
        load_dataset("cartpole-v9")


def test_minari_metadata_in_the_attributes_of_older_files(tmp_path):
    data = shutil.copytree(DATA / "cartpole/minari/cartpole-hdf5-v0/data", tmp_path / "data")
    with h5py.File(data / "main_data.hdf5", "a") as file:
        file.attrs.update(json.loads((data / "metadata.json").read_text()))
    (data / "metadata.json").unlink()
    assert_holds(load_dataset(tmp_path), "cartpole")


@pytest.mark.parametrize("path", ["cartpole/rlds", "cartpole/d3rlpy", "cartpole/expected.npz"])
def test_options_that_every_format_takes(path):
    source = DATA / path
    assert load_dataset(source, action_space=spaces.Discrete(5)).n_actions == 5
    assert not load_dataset(source, discrete=False).discrete
    starts = load_dataset(source, initial_observations=np.ones((2, 4)))
    assert (starts.initial_observations.sum(), starts.initial_episode) == (8, None)
    assert load_dataset(load_dataset(source), action_space=spaces.Discrete(3)).n_actions == 3
    with pytest.raises(DataError, match=r"no option `splt`; it takes .*action_space"):
        load_dataset(source, splt="train")


def write_hdf5(path, **named):
    with h5py.File(path, "w") as file:
        for name, value in named.items():
            file[name] = value
    return path


@pytest.fixture
def flat():
    log = expected("cartpole")
    named = {name: log[name] for name in ("observations", "actions", "rewards")}
    return named | {"terminals": log["terminated"], "timeouts": log["truncated"]}


def test_d4rl_columns_groups_and_links(tmp_path, flat):
    flat = {name: value.reshape(110, -1).astype(np.float32) for name, value in flat.items()}
    flat |= {"infos/r": flat["rewards"], "rewards": h5py.SoftLink("/infos/r"), "metadata/a": "SAC"}
    assert_holds(load_dataset(write_hdf5(tmp_path / "a.h5", **flat)), "cartpole", has_final=False)


def test_d4rl_without_timeouts_asks_for_the_time_limit(tmp_path, flat):
    del flat["timeouts"]
    path = write_hdf5(tmp_path / "old.hdf5", **flat)
    assert "time_limit" in load_dataset(path).notes[0]
    assert_holds(load_dataset(path, time_limit=25), "cartpole", has_final=False)


def test_d4rl_that_stops_within_an_episode(tmp_path, flat):
    dataset = load_dataset(write_hdf5(tmp_path / "a.h5", **{k: v[:20] for k, v in flat.items()}))
    assert (len(dataset), dataset.n_dropped, dataset.terminated.sum()) == (19, 1, 1)


def test_d3rlpy_version_1(tmp_path, flat):
    flat["episode_terminals"] = flat.pop("timeouts") | flat["terminals"]
    path = write_hdf5(tmp_path / "v1.h5", **flat, discrete_action=True, version="1.0")
    assert_holds(load_dataset(path), "cartpole", has_final=False)


def test_a_lone_done_flag_needs_an_option(tmp_path, flat):
    timeouts, path = flat.pop("timeouts"), tmp_path / "log.npz"
    flat["dones"] = flat.pop("terminals") | timeouts
    np.savez_compressed(path, **flat)
    with pytest.raises(DataError, match=r"lone `done`.*episodes_end.*time_limit"):
        load_dataset(path)
    assert load_dataset(path, episodes_end="terminated").terminated.sum() == 6
    assert load_dataset(path, episodes_end="truncated").n_dropped == 6
    assert_holds(load_dataset(path, time_limit=25), "cartpole", has_final=False)
    assert_holds(load_dataset(flat | {"timeouts": timeouts}), "cartpole", has_final=False)


def test_episode_ids_alone_take_their_ending_from_an_option():
    log = {"obs": [0, 1, 2], "action": [0, 0, 0], "reward": [1, 1, 1], "episode": [4, 4, 5]}
    assert "no `terminated`" in load_dataset(log).notes[0]
    assert load_dataset(log, episodes_end="terminated").episode_returns(1).tolist() == [2, 1]


def test_npz_layouts_and_arrays_that_are_not_read(tmp_path, flat):
    flat["observations"] = np.asfortranarray(flat["observations"].astype(">f4"))
    np.savez(tmp_path / "a.npz", **flat, infos=np.array([{}] * 110))
    assert_holds(load_dataset(tmp_path / "a.npz"), "cartpole", has_final=False)
    assert "`is_done` was not read" in load_dataset(flat | {"is_done": flat["timeouts"]}).notes[0]


def test_rows_out_of_step_order_are_refused():
    log = {name: value[::-1] for name, value in expected("cartpole").items()}
    with pytest.raises(DataError, match="`step` goes backwards"):
        load_dataset(log)


def test_rl_unplugged_in_shuffled_shards(tmp_path):
    order = np.random.default_rng(0).permutation(36)
    records = list(tfrecord.read_examples(DATA / SHARD, Budget()))
    for shard, rows in enumerate(np.split(order, 12)):
        with gzip.open(tmp_path / f"0_full-{shard:05d}-of-00012", "wb") as file:
            for row in rows:
                example = tfrecord.example_type()(features={"feature": dict(records[row])})
                tfrecord.write_record(file, example.SerializeToString())
    dataset, log = load_dataset(tmp_path), expected("catch")
    for field in ("observations", "actions", "rewards", "next_observations", "terminated"):
        assert np.array_equal(getattr(dataset, field), log[field][order])
    starts = log["observations"][order][log["step"][order] == 0]
    assert np.array_equal(dataset.initial_observations, starts)
    assert (len(dataset.episode_returns(1)), dataset.notes) == (0, ())
    assert load_dataset(tmp_path, observation_shape=(50,)).observations.shape == (36, 50)
    (tmp_path / "0_full-00007-of-00012").unlink()
    with pytest.raises(DataError, match="0_full-00007-of-00012 is missing"):
        load_dataset(tmp_path)


def test_rlds_options_choose_fields():
    source = DATA / "dict-continuous/rlds"
    angle = sample("dict-continuous").observations["angle"]
    assert np.array_equal(
        load_dataset(source, observations="observation/angle").observations, angle
    )
    assert list(load_dataset(source, observations=["observation/angle"]).observations) == ["angle"]
    with pytest.raises(DataError, match=r"no field `pay`.*`rewards`"):
        load_dataset(source, rewards="pay")
    with pytest.raises(DataError, match=r"`split` is 'test'.*\['train'\]"):
        load_dataset(source, split="test")
