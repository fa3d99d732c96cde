"""Instruments, outcomes and action features: checked at the door, and kept with their rows."""

import numpy as np
import pandas as pd
import pytest
from formats.logs import DATA

from specope.cli.log_options import options
from specope.data import DataError, Dataset, load_dataset, reloading, write_dataset
from specope.ope.results.provenance import fingerprint_of
from specope.ope.running.keys import log_key

ROW = np.arange(12.0)
FILMS = pd.DataFrame({"length": [3, 1, 2], "age": [0.5, 0.25, 0]}, index=["old", "cult", "new"])
CHOSEN = ["cult", "old", "old"] * 4


def shop(**changes):
    """Three visits of four steps, whose columns all tell the row. The first visit terminates."""
    arguments = {
        "observations": ROW[:, None],
        "actions": CHOSEN,
        "rewards": ROW,
        "terminated": ROW == 3,
        "episode_id": ROW // 4,
        "instruments": np.c_[ROW + 100, -ROW],
        "outcomes": {"cost": 2 * ROW, "Ärger": ROW % 2},
        "action_features": FILMS,
    }
    return Dataset(**arguments | changes)


def table():
    return pd.DataFrame(
        {"episode_id": ROW // 4, "step": ROW % 4, "obs": ROW, "action": CHOSEN, "reward": ROW}
        | {"terminated": ROW == 3, "z0": ROW + 100, "z1": -ROW, "cost": 2 * ROW, "Ärger": ROW % 2}
    )


def assert_aligned(log):
    for rows in filter(None, (log, log.unfollowed)):
        row = rows.rewards
        np.testing.assert_array_equal(rows.instruments, np.c_[row + 100, -row], strict=True)
        np.testing.assert_equal(rows.outcomes, {"cost": 2 * row, "Ärger": row % 2})
    assert log.action_labels == ("old", "cult", "new")
    np.testing.assert_array_equal(log.action_features, FILMS.to_numpy(), strict=True)
    assert log.actions.tolist() == (log.rewards % 3 == 0).tolist()


FOLLOWED = {"next_observations": ROW[:, None] + 1}
CHANGES = {
    "as given": shop,
    "mask": lambda: shop(mask=ROW != 4),
    "n_envs": lambda: shop(n_envs=2),
    "lengths": lambda: shop(lengths=[3, 4, 2]),
    "time_limit": lambda: load_dataset(shop(), time_limit=2),
    "history": lambda: load_dataset(shop(), history=2, add_step=True),
    "split": lambda: shop().split(0.6)[0],
    "join": lambda: load_dataset([shop(), shop(history=0, mask=ROW > 2)]),
    "kept rows": lambda: reloading.keep_rows(shop(), shop().episode_id > 0),
    "no finals": lambda: reloading.without_final_observations(shop(**FOLLOWED)),
    "dict": lambda: load_dataset(shop().arguments()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_they_stay_with_their_rows(change):
    log = CHANGES[change]()
    assert log.unfollowed is not None
    assert_aligned(log)


def test_padded_episodes_and_late_rewards():
    def padded(column):
        return np.reshape(column, (3, 4, *np.shape(column)[1:]))

    given = {
        name: padded(shop(**FOLLOWED).arguments()[name]) for name in ("instruments", "actions")
    }
    outcomes = {"cost": padded(np.where(ROW == 7, np.nan, 2 * ROW)), "Ärger": padded(ROW % 2)}
    given |= {"outcomes": outcomes, "action_features": FILMS, "action_labels": FILMS.index}
    assert_aligned(Dataset(padded(ROW), rewards=padded(ROW), lengths=[4, 3, 4], **given))
    late = shop(reward_shift=1, terminated=None)
    assert late.rewards[0] == 1
    np.testing.assert_array_equal(late.outcomes["cost"], 2 * late.rewards)
    np.testing.assert_array_equal(late.instruments[:, 1], -late.observations[:, 0])


@pytest.mark.parametrize("name", ["specope", "npz", "hdf5", "csv", "parquet", "rlds"])
def test_every_format_keeps_them(name, tmp_path):
    write_dataset(shop(), path := tmp_path / f"log.{name}")
    assert_aligned(found := load_dataset(path))
    assert len(found.unfollowed.rewards) == 2


def test_the_sample_of_version_3_opens_and_older_ones_have_none():
    assert_aligned(load_dataset(DATA / "stored-v3/log.specope"))
    for version in (1, 2):
        log = load_dataset(DATA / f"stored-v{version}/log.specope")
        assert (log.instruments, log.outcomes, log.action_features) == (None, None, None)


def test_a_table_takes_names_or_arrays_in_any_order_of_rows():
    frame = table().sample(frac=1, random_state=0)
    named = {"instruments": "z*", "outcomes": ["cost", "Ärger"]}
    given = {"instruments": frame[["z0", "z1"]].to_numpy(), "outcomes": frame[["cost", "Ärger"]]}
    for how in (named, given):
        assert_aligned(load_dataset(frame, action_features=FILMS, **how))
        assert_aligned(load_dataset(frame, action_features=FILMS, mask=frame.obs != 4, **how))
    assert not any("not used" in note for note in load_dataset(frame, **named).notes)


def test_arrays_of_a_file_and_columns_of_the_observations_can_be_named(tmp_path):
    named = {"instruments": ["z0", "z1"], "outcomes": "cost,Ärger", "action_features": FILMS}
    columns = {name: np.array(column.tolist()) for name, column in table().items()}
    np.savez(tmp_path / "log.npz", **columns)
    episodes = [{k: v[i : i + 4] for k, v in columns.items() if k != "action"} for i in (0, 4, 8)]
    for source in (columns, tmp_path / "log.npz"):
        assert_aligned(load_dataset(source, **named))
    found = load_dataset([e | {"action": np.zeros(4, int)} for e in episodes], outcomes="cost")
    np.testing.assert_array_equal(found.outcomes["cost"], 2 * found.rewards)
    log = shop(observations=table()[["obs", "z0", "cost", "z1", "Ärger"]], mask=ROW != 4, **named)
    assert_aligned(log)
    assert log.observation_names == ("obs", "cost", "Ärger")
    assert log.next_observations[0].tolist() == [1, 2, 1]


def test_the_command_line_names_them(tmp_path):
    table().to_csv(tmp_path / "log.csv", index=False)
    FILMS.to_csv(tmp_path / "films.csv")
    FILMS.reset_index().to_parquet(tmp_path / "films.parquet")
    for name in ("films.csv", "films.parquet"):
        flags = {"instruments": "z0,z1", "outcomes": "cost,Ärger"}
        given = options(**flags, action_features=str(tmp_path / name))
        assert_aligned(load_dataset(tmp_path / "log.csv", **given))


def test_features_say_which_actions_there_are():
    numbered = {"actions": [1, 0, 0] * 4}
    assert shop(**numbered, action_features=np.eye(5)).n_actions == 5
    shuffled = shop(**numbered, action_features=FILMS.set_axis([2, 0, 1]))
    assert (shuffled.action_labels, shuffled.action_features[:, 0].tolist()) == (None, [1, 2, 3])
    ids = shop(actions=[7, 10**9, 7] * 4, action_features=FILMS.set_axis([10**9, 7, 8]))
    assert (ids.action_labels, ids.actions[:2].tolist()) == ((10**9, 7, 8), [1, 0])
    later = load_dataset(shop(action_features=None), action_features=FILMS)
    assert later.action_labels == ("cult", "old", "new")
    assert later.action_features[:, 0].tolist() == [1, 3, 2]
    assert load_dataset([shop(), later]).action_features[:, 0].tolist() == [3, 1, 2]


def test_a_join_keeps_what_all_have_and_refuses_features_that_differ():
    whole = load_dataset([shop(), shop(instruments=None, outcomes={"cost": ROW})])
    assert (whole.instruments, list(whole.outcomes)) == (None, ["cost"])
    assert (whole.unfollowed.instruments, list(whole.unfollowed.outcomes)) == (None, ["cost"])
    assert sum("left out" in note for note in whole.notes) == 2
    with pytest.raises(DataError, match="`action_features` differ"):
        load_dataset([shop(), shop(action_features=FILMS + 1)])


GAP = np.where(ROW == 5, np.nan, ROW)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcomes": {"cost": GAP}}, "`outcomes/cost` has NaN in row 5"),
        ({"outcomes": {"cost": ROW[1:]}}, "`outcomes/cost` has 11 rows"),
        ({"outcomes": {"cost": CHOSEN}}, "not real numbers"),
        ({"outcomes": ROW}, "with no names"),
        ({"outcomes": ["cost"]}, "names 'cost', but this log has no such column"),
        ({"instruments": GAP}, "`instruments` has NaN in row 5"),
        ({"action_features": FILMS[:1]}, "no row for the action 'cult', which row 0 takes"),
        ({"action_features": np.eye(1)}, "no row for the action 'old'"),
        ({"action_features": np.eye(3)}, "has 3 rows, but the log lists 2"),
        ({"action_features": FILMS.where(FILMS > 0)}, "NaN .* for the action 'new'"),
        ({"action_features": FILMS.set_axis(["old", "cult", "old"])}, "'old' 2 times"),
        ({"actions": [0, 1, 2] * 4}, "no row for the action 0"),
        ({"actions": [0, 1, 3] * 4, "action_features": np.eye(3)}, "no row for the action 3"),
        ({"actions": ROW / 7, "action_features": np.eye(3)}, "continuous"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(DataError, match=message):
        shop(**change)


def test_a_bad_table_is_refused_by_its_cell():
    with pytest.raises(DataError, match=r"'cost' has .* in row 5"):
        load_dataset(table().assign(cost=GAP), outcomes="cost")
    with pytest.raises(DataError, match="'cult' in row 0, which is not among `action_features`"):
        load_dataset(table(), action_features=FILMS[:1])
    with pytest.raises(DataError, match="no part of either"):
        load_dataset(table(), observations=["obs", "z0"], instruments="z0")


def test_fingerprints_and_checkpoints_tell_logs_apart_by_them():
    changes = [{}, {"instruments": ROW}, {"outcomes": {"cost": ROW}}, {"outcomes": {"fee": ROW}}]
    logs = [shop(**change) for change in (*changes, {"action_features": 2 * FILMS})]
    assert len({*map(fingerprint_of, logs)}) == len({*map(log_key, logs)}) == len(logs)
