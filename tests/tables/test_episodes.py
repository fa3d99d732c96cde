"""Rows are joined only to the step that truly follows them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables.sample import EXPECTED, OBS, assert_sample, frame, with_next

from specope.data import DataError
from specope.data.tables import read_table

FLAGS = ["terminated", "truncated"]


def with_done():
    table = frame()
    return table.assign(done=table.terminated | table.truncated)


@pytest.mark.parametrize(
    "absent", [["step"], ["episode_id"], ["episode_id", "step"], ["truncated"]]
)
def test_redundant_columns_may_be_absent(absent):
    assert_sample(read_table(frame().drop(columns=absent)))


def test_steps_alone_part_the_episodes():
    assert_sample(read_table(frame().drop(columns=["episode_id", "truncated"])))


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: {"step": t.step + 1},
        lambda t: {"step": np.arange(110)},
        lambda t: {"t": t.step * 0.02},
        lambda t: {"time": t.step * 4},
        lambda t: {"timestamp": pd.Timestamp("2024-01-01") + pd.to_timedelta(t.step, "h")},
        lambda t: {"timestamp": [f"2024-01-01 00:{s:02}:00+00:00" for s in t.step]},
    ],
)
def test_any_even_clock_orders_rows_and_shows_gaps(clock):
    table = frame().drop(columns="step").assign(**clock(frame()))
    assert_sample(read_table(table.sample(frac=1, random_state=1)))
    assert len(read_table(table.drop(index=5))) == 106


def test_steps_that_never_grow_by_one_need_their_size():
    table = frame().assign(step=lambda t: 4 * t.step)
    with pytest.raises(DataError, match="step_size=4"):
        read_table(table)
    assert_sample(read_table(table, step_size=4))
    assert_sample(read_table(table, step_size="any"))
    with pytest.raises(DataError, match="No row has a known successor"):
        read_table(table.assign(terminated=False), step_size=1)


def test_an_uneven_column_called_t_does_not_reorder_the_rows():
    table = frame().drop(columns="step").assign(T=np.random.default_rng(0).normal(20, 1, 110))
    with pytest.raises(DataError, match="step=False"):
        read_table(table)
    assert_sample(read_table(table, step=False))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.sets(st.integers(1, 109), max_size=40), st.integers(0, 99), st.booleans())
def test_no_transition_crosses_missing_rows(lost, seed, has_next):
    table = (with_next() if has_next else frame()).drop(index=list(lost))
    dataset = read_table(table.sample(frac=1, random_state=seed))
    present = ~np.isin(np.arange(110), list(lost))
    followed = np.r_[present[1:], False] & ~EXPECTED["truncated"]
    usable = present & (followed | EXPECTED["terminated"] | has_next)
    np.testing.assert_array_equal(dataset.observations, EXPECTED["observations"][usable])
    goes_on = usable & ~EXPECTED["terminated"]
    np.testing.assert_array_equal(
        dataset.next_observations[~dataset.terminated], EXPECTED["next_observations"][goes_on]
    )
    assert dataset.n_dropped == present.sum() - usable.sum()
    starts = present & (EXPECTED["step"] == 0)
    np.testing.assert_array_equal(dataset.initial_observations, EXPECTED["observations"][starts])
    intact = [e for e in (0, 2, 3, 5) if present[EXPECTED["episode_id"] == e].all()]
    assert len(dataset.episode_returns(1)) == len(intact)


def test_a_gap_is_noted_with_its_place(read_text):
    dataset = read_text(frame().drop(index=[5, 6]).to_csv(index=False))
    assert "first after row 4 (line 6)" in dataset.notes[0]


@pytest.mark.parametrize(
    ("absent", "message"),
    [([], r"step 7 twice: in row 7 and row 8"), (["episode_id"], "repeats or goes back to 7")],
)
def test_a_duplicate_step_is_refused(absent, message):
    with pytest.raises(DataError, match=message):
        read_table(frame().iloc[np.r_[0:8, 7:110]].drop(columns=absent))


def test_reused_ids_are_refused_until_explained():
    table = frame().assign(run=lambda t: t.episode_id // 3, episode_id=lambda t: t.episode_id % 3)
    for rows in (table, table.drop(columns="step")):
        with pytest.raises(DataError, match='stream="episode_id"'):
            read_table(rows)
        assert_sample(read_table(rows, episode_id="run,episode_id"))
        assert sorted(read_table(rows, stream="episode_id").episode_returns(1)) == [13, 14, 15, 18]


def test_interleaved_environments_are_kept_apart():
    table = frame().assign(env_id=lambda t: t.episode_id // 3).drop(columns=["episode_id", "step"])
    turn = table.groupby("env_id").cumcount()
    assert_sample(read_table(table.iloc[np.argsort(turn, kind="stable")]))


def test_a_flag_on_every_row_of_an_episode_is_refused():
    table = frame()
    table["terminated"] = table.groupby("episode_id").terminated.transform("any")
    with pytest.raises(DataError, match="Flag the last step only"):
        read_table(table)


def test_a_lone_done_is_refused_until_explained():
    table = with_done().drop(columns=FLAGS)
    with pytest.raises(
        DataError, match=r"'done'.*time-outs.*episodes_end=\"terminated\".*time_limit"
    ):
        read_table(table)
    assert_sample(read_table(table, time_limit=25))
    for options in ({"episodes_end": "terminated"}, {"terminated": "done"}):
        assert read_table(table, **options).terminated.sum() == 6
    for options in ({"episodes_end": "truncated"}, {"truncated": "done"}):
        assert read_table(table, **options).n_dropped == 6


@pytest.mark.parametrize("absent", [[], ["terminated"], ["truncated"]])
def test_done_beside_another_flag_is_not_ambiguous(absent):
    assert_sample(read_table(with_done().drop(columns=absent)))


def test_both_flags_mean_terminated():
    table = frame().assign(truncated=lambda t: t.truncated | (t.index == 14))
    assert_sample(read_table(table))
    assert_sample(read_table(table.rename(columns={"terminated": "done"})))


def test_episodes_with_no_flags_are_cut_off_and_say_so():
    table = frame().drop(columns=FLAGS)
    assert not read_table(table).terminated.any()
    assert 'episodes_end="terminated"' in read_table(table).notes[0]
    assert_sample(read_table(table, episodes_end="terminated", time_limit=25))


def test_a_dropped_one_step_episode_still_gives_a_start(read_text):
    dataset = read_text("episode,state,action,reward,terminal\n0,7,0,1,0\n1,8,0,1,0\n1,9,0,1,1\n")
    assert dataset.observations.tolist() == [8, 9]
    assert dataset.initial_observations.tolist() == [7, 8]
    assert dataset.initial_episode.tolist() == [-1, 0]


def with_final_rows(*, flags_move):
    table = with_next()
    finals = table[table.terminated | table.truncated].copy()
    finals[OBS] = finals[[f"next_{name}" for name in OBS]].to_numpy()
    finals = finals.assign(step=finals.step + 1, action=np.nan, reward=np.nan)
    (table if flags_move else finals)[FLAGS] = False
    return pd.concat([table, finals]).sort_values(["episode_id", "step"])[list(frame())]


@pytest.mark.parametrize("flags_move", [False, True])
@pytest.mark.parametrize("absent", [[], ["episode_id", "step"]])
def test_a_last_row_with_only_the_final_observation(read_text, flags_move, absent):
    table = with_final_rows(flags_move=flags_move).drop(columns=absent)
    assert_sample(read_table(table), has_next=True)
    assert_sample(read_text(table.to_csv(index=False)), has_next=True)


def test_flattened_rlds_marks_its_ending_one_row_late():
    table = with_final_rows(flags_move=True).fillna(0)
    table = table.assign(is_last=table.terminated | table.truncated, is_terminal=table.terminated)
    table = table.assign(is_first=table.step == 0).drop(columns=[*FLAGS, "episode_id", "step"])
    assert_sample(read_table(table), has_next=True)
    with pytest.raises(DataError, match='terminated="is_terminal"'):
        read_table(table.assign(reward=1.0))


def test_an_empty_next_observation_drops_only_a_truncated_row():
    table = with_next()
    table.loc[table.terminated | table.truncated, [f"next_{name}" for name in OBS]] = np.nan
    assert_sample(read_table(table))


def test_shuffled_transitions_with_no_ids_are_noted():
    table = with_next().drop(columns=["episode_id", "step"]).sample(frac=1, random_state=0)
    assert "shuffled" in read_table(table).notes[0]
    given = read_table(table, initial_observations=np.zeros((1, 4)))
    assert given.initial_observations.tolist() == [[0, 0, 0, 0]]


@pytest.mark.parametrize("name", ["step", "t", "time"])
def test_a_thin_sample_of_transitions_has_only_true_starts_and_successors(name):
    table = frame().rename(columns={"step": name})
    kept = table[
        (np.random.default_rng(0).random(110) < 0.45) & (table[name] > 0) | (table.index == 0)
    ]
    dataset = read_table(kept)
    np.testing.assert_array_equal(dataset.initial_observations, EXPECTED["observations"][:1])
    joined = [row for row in kept.index if row + 1 in kept.index and not table.terminated[row]]
    np.testing.assert_array_equal(
        dataset.next_observations[~dataset.terminated], EXPECTED["next_observations"][joined]
    )


def test_times_that_restart_do_not_interleave_episodes_without_ids():
    table = frame()
    table["time"] = table.pop("step") + table.pop("episode_id") / 100
    assert_sample(read_table(table))


def test_one_empty_flag_among_true_ones_is_not_read_as_false():
    table = pd.DataFrame({"state": 0, "action": 0, "reward": 1, "terminal": [1] * 9 + [None]})
    with pytest.raises(DataError, match=r"'terminal'.* row 9"):
        read_table(table)
