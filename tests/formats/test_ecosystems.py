"""RLlib, TorchRL and LeRobot, on files that those libraries wrote."""

import base64
import contextlib
import gzip
import json
import pickle
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from data.walk.make import episodes
from formats.logs import assert_same, assert_trees_equal
from formats.walk import WALK, assert_follows_the_task
from gymnasium import spaces

from specope import check_log
from specope.data import DataError, load_dataset, tree


def has_note(log, words):
    return any(words in note for note in log.notes)


def steps():
    """The task's steps as columns: state, action, reward, next state, terminated, timed out."""
    rows = [step for episode in episodes() for step in episode]
    return [np.array(column) for column in zip(*rows, strict=True)]


def batch(**changes):
    names = ("obs", "actions", "rewards", "new_obs", "terminateds", "truncateds")
    found = dict(zip(names, steps(), strict=True))
    found |= {"eps_id": 7 + found["obs"][:, 0].astype(int), "t": found["obs"][:, 1].astype(int)}
    return {key: value for key, value in (found | changes).items() if value is not None}


def pack(value, protocol=5):
    data = pa.compress(pickle.dumps(value, protocol), "lz4", asbytes=True)
    return base64.b64encode(data).decode()


def write_batches(path, *batches):
    lines = [json.dumps({"type": "SampleBatch"} | b, default=np.ndarray.tolist) for b in batches]
    path.write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize(
    "kind", ["json", "batches", "episodes", "episodes-box", "columns", "plain"]
)
def test_what_rllib_wrote_is_read_without_unpickling(kind, monkeypatch):
    monkeypatch.setattr(pickle, "loads", None)
    monkeypatch.setattr(pickle, "load", None)
    log = load_dataset(WALK / f"rllib-{kind}")
    assert (len(log), log.n_episodes, log.observations.dtype) == (24, 6, np.float32)
    assert_follows_the_task(log)
    assert has_note(log, "12 steps were written more than once") == (kind not in "json batches")
    if kind != "episodes-box":
        assert log.propensities == pytest.approx(np.full(24, 0.5), abs=0.15)


@pytest.mark.parametrize("nesting", [0, 1])
def test_a_column_type_that_would_unpickle_is_read_from_its_storage(nesting, tmp_path):
    class Cell(pa.ExtensionScalar):
        def as_py(self, **options):
            raise AssertionError("Ray unpickles the cell here.")

    class Pickled(pa.ExtensionType):
        def __init__(self):
            super().__init__(pa.binary(), "made.arrow_pickled_object")

        def __arrow_ext_serialize__(self):
            return b""

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls()

        def __arrow_ext_scalar_class__(self):
            return Cell

    source = {key: [value.tolist()] for key, value in batch().items()}
    for key in ("obs", "new_obs"):
        cells = Pickled().wrap_array(pa.array([pickle.dumps(batch()[key])]))
        source[key] = pa.StructArray.from_arrays([cells], ["walk"]) if nesting else cells
    pq.write_table(pa.table(source), tmp_path / "log.parquet")
    pa.register_extension_type(Pickled())
    try:
        log = load_dataset(tmp_path / "log.parquet")
    finally:
        pa.unregister_extension_type("made.arrow_pickled_object")
    assert_follows_the_task(log, lambda tree: tree["walk"] if nesting else tree)


def test_rllib_files_by_pattern_list_and_gzip(tmp_path):
    whole = load_dataset(WALK / "rllib-episodes")
    assert_same(load_dataset(f"{WALK}/rllib-episodes/*/*2/*.parquet"), whole)
    files = sorted((WALK / "rllib-episodes").glob("*/*2/*.parquet"), reverse=True)
    assert_follows_the_task(load_dataset(files))
    source = next((WALK / "rllib-json").iterdir())
    (tmp_path / "log.json.gz").write_bytes(gzip.compress(source.read_bytes()))
    assert_same(load_dataset(tmp_path / "log.json.gz"), load_dataset(source))


def test_a_batch_that_another_program_saved_again(tmp_path):
    path = write_batches(tmp_path / "log.json", batch(actions=steps()[1] * 1.0))
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n\r\n"))
    log = load_dataset(path)
    assert (log.n_actions, log.notes) == (2, ())
    assert_follows_the_task(log)


def test_an_rllib_episode_that_began_in_a_lost_file_gives_no_start_state(tmp_path):
    lines = next((WALK / "rllib-json").iterdir()).read_text().splitlines()
    (tmp_path / "log.json").write_text("\n".join(lines[1:]))
    log = load_dataset(tmp_path / "log.json")
    assert_follows_the_task(log)
    assert len(log.initial_observations) == 3 < log.n_episodes


def record_steps(folder, *files):
    """Rows of single steps, with no step number, in a folder for each write."""
    columns = batch(t=None)
    for number, rows in enumerate(files, 1):
        (run := folder / f"run-000001-{number:05}").mkdir()
        table = {key: column[rows].tolist() for key, column in columns.items()}
        pq.write_table(pa.table(table | {"module_id": [None] * len(rows)}), run / "0.parquet")
    return folder


@pytest.mark.parametrize(
    ("files", "is_whole"),
    [
        ([range(7), range(7, 12), range(12, 16)], True),
        ([range(3), range(6, 12)], False),
        ([range(2), range(3, 17)], False),
    ],
)
def test_rllib_steps_with_some_lost_leave_the_start_states_in_doubt(files, is_whole, tmp_path):
    log = load_dataset(record_steps(tmp_path, *files))
    assert has_note(log, "output_max_rows_per_file") != is_whole
    assert any(found.name == "broken_order" for found in check_log(log)) != is_whole
    assert not load_dataset(tmp_path, initial_observations=np.zeros((1, 3))).notes[is_whole:]


@pytest.mark.parametrize(("rows", "starts"), [(range(1, 17), [1, 2, 3]), (range(1, 3), None)])
def test_the_first_row_of_a_lone_write_may_be_from_the_middle_of_an_episode(rows, starts, tmp_path):
    log = load_dataset(record_steps(tmp_path, rows))
    assert len(log) == len(rows)
    if starts is None:
        assert has_note(log, "start states are not known")
    else:
        assert log.initial_observations[:, :2].tolist() == [[number, 0] for number in starts]
        assert has_note(log, "not counted as a start state")


@pytest.mark.parametrize(("later", "is_whole"), [(range(2, 12), True), (range(6, 12), False)])
def test_rllib_files_that_were_moved_into_one_folder(later, is_whole, tmp_path):
    for number, file in enumerate(sorted(record_steps(tmp_path, range(2), later).glob("*/*"))):
        file.rename(tmp_path / f"035KA{number}_61b4a3cd_000000-0.parquet")
    log = load_dataset(tmp_path)
    assert has_note(log, "output_max_rows_per_file") != is_whole
    if is_whole:
        assert_follows_the_task(log)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: [json.dumps(json.loads(lines[0]), indent=2)], "each batch on one line"),
        (lambda lines: ["// My log", *lines], "no comments"),
        (lambda lines: ["[", ",".join(lines), "]"], "brackets"),
        (lambda lines: [lines[0], lines[1][:-1] + ",}"], r"Line 2 .* in column \d+\)"),
        (lambda lines: [lines[0], "3"], "Record 2 of log.json"),
        (
            lambda lines: [lines[0], lines[1].replace('"rewards": [', '"rewards": [0, ')],
            "Record 2 of log.json: .* `rewards` has 9 rows",
        ),
    ],
)
def test_rllib_json_that_was_edited_by_hand(edit, message, tmp_path):
    lines = next((WALK / "rllib-json").iterdir()).read_text().splitlines()
    (tmp_path / "log.json").write_text("\n".join(edit(lines)))
    with pytest.raises(DataError, match=message):
        load_dataset(tmp_path / "log.json")


def test_rllib_box_actions_and_their_densities_are_mapped_to_the_bounds():
    stored = load_dataset(WALK / "rllib-episodes-box", scaled_actions=False)
    log = load_dataset(WALK / "rllib-episodes-box")
    assert log.actions == pytest.approx(1 + 3 * np.clip(stored.actions, -1, 1), abs=1e-6)
    assert (log.propensities, has_note(log, "scaled_actions")) == (None, True)
    source = batch(actions=np.full((17, 1), 0.5), action_logp=np.full(17, np.log(0.6)))
    assert has_note(load_dataset(source), "pass `action_space`")
    log = load_dataset(source, action_space=spaces.Box(-2, 4, (1,)))
    assert (log.actions[0, 0], log.propensities[0]) == pytest.approx((2.5, 0.2))


@pytest.mark.parametrize("protocol", [3, 4, 5])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_packed_columns_of_any_pickle_protocol_and_layout(protocol, dtype, order, tmp_path):
    source = batch()
    parts = {key: np.asarray(source[key], dtype, order=order) for key in ("obs", "new_obs")}
    packed = {
        key: pack({"a": value, "b": (value[:, 0],)}, protocol) for key, value in parts.items()
    }
    log = load_dataset(write_batches(tmp_path / "log.json", source | packed))
    assert_follows_the_task(log, lambda tree: tree["a"])
    assert log.observations["b"][0].tolist() == source["obs"][:, 0].tolist()


class Opener:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: np.array([x]), lambda x: {"a": [x]}])
def test_a_packed_object_is_refused_and_never_built(wrap, tmp_path):
    path = write_batches(tmp_path / "log.json", batch(obs=pack(wrap(Opener(tmp_path / "made")))))
    with pytest.raises(DataError, match="unpickling can run code"):
        load_dataset(path)
    assert not (tmp_path / "made").exists()


def test_a_lone_dones_is_refused_unless_the_infos_or_an_option_settle_it(tmp_path):
    *_, ended, cut = steps()
    old = batch(terminateds=None, truncateds=None, dones=ended | cut)
    with pytest.raises(DataError, match="episodes_end"):
        load_dataset(write_batches(tmp_path / "a.json", old))
    assert_follows_the_task(load_dataset(tmp_path / "a.json", time_limit=5))
    infos = [{"TimeLimit.truncated": True} if flag else {} for flag in cut]
    assert_follows_the_task(
        load_dataset(write_batches(tmp_path / "b.json", old | {"infos": infos}))
    )


def test_several_rllib_policies_need_a_choice():
    source = {"policy_batches": {"red": batch(), "blue": batch(rewards=np.zeros(17))}}
    with pytest.raises(DataError, match=r"\['blue', 'red'\]; choose a `policy_id`"):
        load_dataset(source)
    assert_follows_the_task(load_dataset(source, policy_id="red"))
    with pytest.raises(DataError, match="no step of the policy 'green'"):
        load_dataset(source, policy_id="green")


def test_placeholders_for_probabilities_and_summed_steps_are_pointed_out():
    log = load_dataset(batch(action_logp=np.zeros(17)))
    assert (log.propensities, has_note(log, "epsilon-greedy")) == (None, True)
    with pytest.raises(DataError, match=r"summed 2 steps.*n_step=1"):
        load_dataset(batch(new_obs=np.roll(batch()["obs"], -2, axis=0)))


@pytest.mark.parametrize(
    ("kind", "n"), [("pair", 24), ("part", 24), ("wrapped", 17), ("streams", 20)]
)
def test_what_torchrl_saved(kind, n):
    log = load_dataset(WALK / f"torchrl-{kind}")
    assert (len(log), log.n_actions) == (n, 2)
    assert_follows_the_task(log, overwritten=int(n < 24))
    assert has_note(log, "overwritten") == (n < 24)
    if kind == "pair":
        assert log.propensities == pytest.approx(np.where(log.actions, 0.75, 0.25), rel=1e-5)


def nested(**more):
    state, action, reward, after, ended, cut = steps()
    flags = {"terminated": ended, "truncated": cut, "done": ended | cut}
    following = {key: value[:, None] for key, value in (flags | {"reward": reward}).items()}
    root = {"observation": state, "action": action, "done": np.zeros((17, 1), bool)}
    return root | {"next": following | {"observation": after}} | more


def test_a_dict_with_the_nesting_of_torchrl_whole_in_pieces_and_by_step():
    log = load_dataset(nested())
    assert_follows_the_task(log)
    assert log.notes == ()
    assert_same(load_dataset([tree.take(nested(), s) for s in (slice(7), slice(7, 17))]), log)
    assert_same(load_dataset([tree.take(nested(), i) for i in range(17)]), log)


def test_a_shuffled_torchrl_sample_needs_marks_of_its_start_states():
    state, order = steps()[0].astype(int), np.random.default_rng(0).permutation(17)
    assert has_note(load_dataset(tree.take(nested(), order)), "initial_observations")
    marked = nested(step_count=state[:, 1:2], collector={"traj_ids": state[:, 0]})
    assert_same(load_dataset(tree.take(marked, order)), load_dataset(nested()))


def test_the_clocks_of_a_torchrl_timer_are_no_part_of_the_state():
    source, clock = nested(), np.linspace(0, 1, 17)
    for part in (source, source["next"]):
        part |= dict.fromkeys(("time_step", "time_policy", "time_reset"), clock)
    assert_same(load_dataset(source), load_dataset(nested()))
    del source["time_policy"]
    assert "time_step" in load_dataset(source).observations


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_torchrl_rollout_that_repeats_its_finished_steps(is_flat):
    state = steps()[0].astype(int)
    rows = np.zeros((4, 5), int)
    rows[state[:, 0], state[:, 1]] = np.arange(17)
    rows = np.maximum.accumulate(rows, axis=1)
    log = load_dataset(tree.take(nested(), rows.ravel() if is_flat else rows))
    assert_follows_the_task(log)
    assert has_note(log, "3 rows repeat")


@pytest.mark.parametrize("chance", [0.2, 0.8, 1])
def test_true_episodes_that_equal_the_step_before_them_are_kept(chance):
    ended, same = np.random.default_rng(0).random((300, 1)) < chance, np.zeros((300, 1))
    after = {"observation": same, "reward": same + 1, "done": ended, "terminated": ended}
    assert len(load_dataset({"observation": same, "action": same, "next": after})) == 300


def test_padded_trajectories_and_blocks_of_one_hot_actions():
    state, action = steps()[:2]
    rows = np.zeros((4, 5), int) - 1
    rows[tuple(state[:, :2].astype(int).T)] = np.arange(17)
    one_hot = np.hstack([np.eye(2, dtype=int)[action], np.eye(3, dtype=int)[0 * action]])
    padded = tree.take(nested(action=one_hot), rows) | {"collector": {"mask": rows >= 0}}
    log = load_dataset(padded, action_space=spaces.MultiDiscrete([2, 3]))
    assert log.logged_actions().tolist() == [[a, 0] for a in action]
    assert_follows_the_task(log)


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_what_lerobot_wrote(version):
    log = load_dataset(WALK / f"lerobot-{version}")
    assert (len(log), len(log.unfollowed.rewards), log.actions.shape[1]) == (15, 2, 2)
    assert_follows_the_task(log)
    assert log.observation_names == ("episode", "step", "position")
    assert has_note(log, "['observation.images.top'] were left out")
    assert (
        load_dataset(WALK / f"lerobot-{version}", episodes_end="terminated").terminated.sum() == 4
    )
    chosen = ["observation.state", "task_index"]
    both = load_dataset(WALK / f"lerobot-{version}", observations=chosen)
    assert_trees_equal(both.observations["state"], log.observations)
    assert both.observation_names == (*log.observation_names, "task_index")


def test_lerobot_demonstrations_need_a_reward_and_every_file(tmp_path):
    root = shutil.copytree(WALK / "lerobot-v2", tmp_path / "log")
    info = json.loads((root / "meta/info.json").read_text())
    del info["features"]["next.reward"]
    (root / "meta/info.json").write_text(json.dumps(info))
    with pytest.raises(DataError, match=r"no `next\.reward`.*option `rewards`"):
        load_dataset(root)
    assert load_dataset(root, rewards="next.success").rewards.sum() == 2
    assert_follows_the_task(load_dataset(root, rewards=steps()[2]))
    del info["features"]["next.done"]
    (root / "meta/info.json").write_text(json.dumps(info))
    assert has_note(load_dataset(root, rewards="next.success"), 'episodes_end="terminated"')
    assert load_dataset(root, rewards=steps()[2], episodes_end="terminated").terminated.sum() == 4
    options = {"rewards": steps()[2], "episodes_end": "terminated", "time_limit": 5}
    first = min(root.rglob("*.parquet"))
    pq.write_table(pq.read_table(first).take([4, 3, 2, 1, 0]), first)
    assert_follows_the_task(load_dataset(root, **options))
    first.unlink()
    with pytest.raises(DataError, match=r"12 frames where meta/info\.json lists 17"):
        load_dataset(root, rewards="next.success")


@pytest.mark.parametrize(
    "kind", ["rllib-json", "rllib-batches", "rllib-episodes", "torchrl-streams", "lerobot-v3"]
)
def test_damaged_files_raise_nothing_but_data_errors(kind, tmp_path):
    root = shutil.copytree(WALK / kind, tmp_path / kind)
    files, refused = sorted(path for path in root.rglob("*") if path.is_file()), 0
    rng = np.random.default_rng(0)
    for trial in range(24):
        file = files[rng.integers(len(files))]
        whole = file.read_bytes()
        at = rng.integers(len(whole))
        file.write_bytes(whole[:at] + (rng.bytes(2) + whole[at + 2 :] if trial % 4 else b""))
        refused += 1
        with contextlib.suppress(DataError):
            load_dataset(root)
            refused -= 1
        file.write_bytes(whole)
    assert refused >= 3
