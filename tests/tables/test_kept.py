"""Tables as they are kept in practice: words, gaps, dates, bandit rows and padding."""

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from tables.sample import CLINIC, assert_all_same, assert_sample, clinic, frame

import specope
from specope.data import DataError, load_dataset, write_dataset
from specope.policies import by_name

DAY = 86_400


def test_a_clinics_table_is_refused_for_its_gaps_alone(read_text):
    text = clinic().to_csv(index=False)
    with pytest.raises(DataError, match=r"'lactate'.*row 1 \(line 3\).*missing=\"carry\""):
        read_text(text, **CLINIC)
    log = read_text(text, **CLINIC, missing="carry")
    assert log.observation_names == ("ward", "lactate", "lactate missing")
    assert log.categories == {"ward": ("ICU", "general")}
    assert (log.action_name, log.action_labels) == ("drug", ("fluids", "none"))
    # The second patient's first value is the median, and not the first patient's last.
    wanted = [[0, 4, 0], [0, 4, 1], [1, 1.5, 0], [1, 2.5, 1], [0, 2.5, 0]]
    assert log.observations.tolist() == wanted
    assert log.actions.tolist() == [0, 1, 1, 1, 0]
    assert log.steps.tolist() == [0, 1, 2, 0, 1]
    assert np.diff(log.times[:3]).tolist() == [DAY, DAY]
    assert log.unfollowed.observations.tolist() == [[0, 3, 0]]
    assert log.unfollowed.episode_id.tolist() == [1]


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "NULL", "-", "?", "."])
def test_the_usual_signs_for_a_gap(read_text, gap):
    wanted = read_text(clinic().to_csv(index=False), **CLINIC, missing="carry")
    found = read_text(clinic().to_csv(index=False, na_rep=gap), **CLINIC, missing="carry")
    assert_all_same(found, wanted)


def test_na_is_a_gap_among_words_only_where_it_is_one_among_numbers(read_text):
    table = clinic().assign(ward=["ICU", None, "general", "general", "ICU", "ICU"])
    log = read_text(table.to_csv(index=False, na_rep="NA"), **CLINIC, missing="carry")
    assert log.categories == {"ward": ("ICU", "general")}
    assert log.observations[1].tolist() == [0, 4, 1, 1]
    log = read_text(table.fillna({"ward": "NA"}).to_csv(index=False), **CLINIC, missing="carry")
    assert log.categories == {"ward": ("ICU", "NA", "general")}


def test_a_last_row_with_na_for_its_action_holds_the_final_observation(read_text):
    log = read_text("state,action,reward\n0,up,0\n1,none,0\n2,NA,NA\n")
    assert (log.action_labels, log.next_observations.tolist()) == (("none", "up"), [1, 2])


def test_a_gap_in_a_stored_next_observation_takes_the_value_before_it():
    table = {"obs": [1, 2, np.nan], "next_obs": [2, np.nan, 5], "action": 0, "reward": 0}
    log = load_dataset(pd.DataFrame(table), missing="carry")
    assert log.observations.tolist() == [[1, 0], [2, 0], [2, 1]]
    assert log.next_observations.tolist() == [[2, 0], [2, 1], [5, 0]]


def test_arrays_take_the_same_options():
    table = clinic().assign(ward=["ICU", None, "general", "general", "ICU", "ICU"])
    wanted = load_dataset(table, **CLINIC, missing="carry")
    columns = {"actions": table.drug, "rewards": table.reward, "terminated": table.terminated}
    states = table[CLINIC["observations"]]
    found = load_dataset(columns | {"observations": states}, missing="carry")
    np.testing.assert_array_equal(found.observations, wanted.observations)
    assert found.naming() == wanted.naming()

    steps = {"obs": [1, 2, np.nan], "next_obs": [2, np.nan, 5], "act": [0] * 3, "rew": [0] * 3}
    log = load_dataset(steps, missing="carry")
    assert log.observations.tolist() == [[1, 0], [2, 0], [2, 1]]
    assert log.next_observations.tolist() == [[2, 0], [2, 1], [5, 0]]
    log = load_dataset({"obs": [4, 5], "act": [0, 1], "rew": [0, 1]}, one_step=True)
    assert (log.initial_observations.tolist(), log.terminated.all()) == ([4, 5], True)


@pytest.mark.parametrize(
    ("wards", "message"),
    [
        (["ICU", "icu", "A", "A", "A", "A"], "both 'ICU' and 'icu'"),
        (["1", "2", "3", "3", "4b", "1"], "'4b' in row 4"),
        (["1.5 mg", "2 mg", "3.5 mg", "1 mg", "2 mg", "2 mg"], "not a number"),
        (["-1.5;-2", "2;1.5", "2;2", "1;1", "2;1", "0;0"], "not a number"),
    ],
)
def test_text_that_may_not_be_labels_is_refused_until_it_is_named(wards, message):
    table = clinic().assign(ward=wards)
    with pytest.raises(DataError, match=f'{message}.*categories="ward"'):
        load_dataset(table, **CLINIC, missing="carry")
    log = load_dataset(table, **CLINIC, missing="carry", categories="ward")
    assert log.categories == {"ward": tuple(sorted(set(wards)))}


def test_true_and_false_beside_numbers_stay_so(read_text):
    table = clinic().assign(ward=[True, None, False, False, True, True])
    for log in (
        load_dataset(table, **CLINIC, missing="carry"),
        read_text(table.to_csv(index=False), **CLINIC, missing="carry"),
    ):
        assert repr(log.categories) == "{'ward': (False, True)}"
        assert log.observations[:, 0].tolist() == [1, 1, 0, 0, 1]


def test_thousands_of_labels_take_one_column(read_text):
    codes = [f"E{code}.{code % 7}" for code in np.random.default_rng(0).permutation(9000) % 4000]
    text = pd.DataFrame({"state": codes, "action": 0, "reward": 1}).to_csv(index=False)
    log = read_text(text, one_step=True)
    assert np.array(log.categories["state"])[log.observations].tolist() == codes


@pytest.mark.parametrize("name", ["log.csv", "log.parquet", "log.specope"])
def test_a_rule_in_the_tables_words_works_after_conversion(tmp_path, name):
    """Switch, whose states are wards. Giving fluids is worth 9."""
    actions = np.random.default_rng(0).integers(0, 2, (100, 20))
    states = np.c_[np.zeros(100, int), actions[:, :-1]].ravel()
    table = pd.DataFrame({"patient": np.arange(2000) // 20, "reward": states})
    table["ward"] = np.where(states, "general", "ICU")
    table["drug"] = np.where(actions.ravel(), "fluids", "none")
    log = load_dataset(table, observations="ward", actions="drug")
    write_dataset(log, tmp_path / name)
    assert_all_same(load_dataset(tmp_path / name), log)
    rule = by_name(lambda rows: rows["ward"].map({"ICU": "fluids", "general": "fluids"}))
    assert specope.evaluate_policy(tmp_path / name, rule, 0.9).value == pytest.approx(9, abs=0.01)


MOMENTS = pd.date_range("2024-02-03 14:05", periods=30, freq="D")


def dated(dates):
    """One episode, from its last row to its first."""
    table = pd.DataFrame({"patient": 1, "date": dates, "state": range(len(dates))})
    return table.assign(action=0, reward=0)[::-1]


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%m-%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d"),
        *("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a, %d %b %Y %H:%M:%S GMT", "%d%b%Y"),
        *("%Y/%m/%d %H:%M", "%Y-%m-%d", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M UTC"),
        *("%a %b %d %H:%M:%S %Y", "%d%b%Y:%H:%M:%S", "%Y%m%dT%H%M%S", "%Y年%m月%d日"),
    ],
)
def test_dates_in_their_usual_spellings(read_text, form):
    log = read_text(dated(MOMENTS.strftime(form)).to_csv(index=False))
    wanted = MOMENTS if "%M" in form else MOMENTS.normalize()
    assert log.observations.tolist() == list(range(29))
    assert log.times.tolist() == [moment.timestamp() for moment in wanted[:-1]]


@pytest.mark.parametrize("name", ["date", "timestamp", "seen"])
def test_a_spreadsheets_serial_numbers_are_dates(read_text, name):
    table = dated(45_325 + np.arange(30)).rename(columns={"date": name})
    log = read_text(table.to_csv(index=False), step=name)
    assert (log.observations.tolist(), log.steps.tolist()) == (list(range(29)),) * 2
    if name == "date":
        assert log.times[0] == pd.Timestamp("2024-02-03").timestamp()


@pytest.mark.parametrize("form", [None, "%Y-%m-%d %H:%M%z", "%d/%m/%Y %H:%M %Z"])
def test_the_hour_that_comes_twice_in_autumn(read_text, form):
    hours = pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Berlin")
    log = read_text(dated(hours.strftime(form)).to_csv()) if form else load_dataset(dated(hours))
    assert log.times.tolist() == [hour.timestamp() for hour in hours[:-1]]


def test_a_date_and_a_time_in_two_columns(read_text):
    hours = pd.date_range("2024-02-03 22:00", periods=5, freq="h")
    log = read_text(dated(hours.strftime("%Y-%m-%d")).assign(time=hours.time[::-1]).to_csv())
    assert log.times.tolist() == [hour.timestamp() for hour in hours[:-1]]


def test_dates_that_read_both_ways_need_day_first():
    table = dated(["01/02/2024", "02/01/2024", "02/02/2024"])
    with pytest.raises(DataError, match="day_first=True"):
        load_dataset(table)
    for day_first, first in ((True, 1), (False, 0)):
        log = load_dataset(table, day_first=day_first, step_size="any")
        assert log.initial_observations.tolist() == [first]


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (["13/02/2024", "02/14/2024"], {}, "in one way"),
        (["13/02/2024", "14/02/2024"], {"day_first": False}, "does not fit"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], {}, "'2024-02-30' in row 0"),
        (["2024-02-28", "2024-13-02", "2024-02-29"], {}, "'2024-13-02' in row 1"),
        (["2024-02-28", "", "2024-02-29"], {}, "no value .* row 1"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], {}, "no time zone"),
    ],
)
def test_dates_that_cannot_be_right_are_refused(dates, options, message):
    with pytest.raises(DataError, match=message):
        load_dataset(dated(dates), **options)


def test_dates_that_were_not_used_do_not_let_rows_run_backwards():
    table = dated(MOMENTS.strftime("%d/%m/%Y")).rename(columns={"date": "seen"})
    with pytest.raises(DataError, match='step="seen"'):
        load_dataset(table)
    with pytest.raises(DataError, match="unknown spelling"):
        load_dataset(dated(["3 mars 2024", "4 avril 2024", "5 juin 2024"]))


@pytest.mark.parametrize(("days", "n_dropped"), [([1, 2, 3] * 4, 1), ([1, 1, 1, 2] * 3, 4)])
def test_a_longer_pause_is_a_missing_step_only_where_one_spacing_is_the_rule(days, n_dropped):
    log = load_dataset(dated(MOMENTS[np.cumsum([0, *days])]))
    assert log.n_dropped == n_dropped


def test_bandit_rows(read_text):
    rng = np.random.default_rng(0)
    x, action = rng.integers(0, 3, (2, 600))
    table = pd.DataFrame({"context": x, "action": action, "reward": x * action, "pscore": 1 / 3})
    assert "one_step=True" in " ".join(read_text(table.to_csv(index=False)).notes)
    log = read_text(table.to_csv(index=False), one_step=True, propensities="pscore")
    assert (log.n_episodes, log.terminated.all(), log.notes) == (600, True, ())
    np.testing.assert_array_equal(log.propensities, 1 / 3)
    result = specope.evaluate_policy(log, lambda states: np.full(len(states), 2), 0.9)
    assert result.value == pytest.approx(2 * x.mean(), abs=1e-3)


def test_follow_up_that_stops_at_a_fixed_time():
    """Each step is the last with a chance of 0.2, and no patient is followed past the fifth."""
    lives = np.random.default_rng(0).geometric(0.2, 6000)
    patient, step = np.nonzero(np.arange(5) < lives[:, None])
    columns = {"patient": patient, "step": step, "terminated": step == lives[patient] - 1}
    table = pd.DataFrame(columns | {"state": 0, "action": 0, "reward": 1})
    result = specope.evaluate_policy(table, lambda states: 0 * states, 0.95)
    assert result.value == pytest.approx(1 / (1 - 0.95 * 0.8), abs=0.1)


def test_propensities_follow_their_rows():
    table = frame().assign(p=np.linspace(0.1, 0.9, 110))
    log = load_dataset(table[::-1], propensities="p")
    is_lost = table.truncated & ~table.terminated
    assert log.propensities.tolist() == table.p[~is_lost].tolist()
    assert log.unfollowed.propensities.tolist() == table.p[is_lost].tolist()
    with pytest.raises(DataError, match=r"'p' has 0.0 in row 0"):
        load_dataset(table.assign(p=table.p - 0.1), propensities="p")
    with pytest.raises(DataError, match=r"'p' has 1.1 in row 0"):
        load_dataset(table.assign(p=table.p + 1), propensities="p")


def acting(**columns):
    return pd.DataFrame({"state": [0, 1, 2], "reward": 0, "terminated": [0, 0, 1], **columns})


def test_several_columns_of_choices():
    table = acting(fan=[0, 2, 1], heat=[1, 0, 1])
    log = load_dataset(table, actions=["fan", "heat"], discrete=True)
    assert log.n_actions == 6
    assert log.describe_action(log.actions[1]) == "fan = 2, heat = 0"
    given = load_dataset(table, actions="fan,heat", action_space=spaces.MultiDiscrete([4, 2]))
    assert given.logged_actions().tolist() == [[0, 1], [2, 0], [1, 1]]


def test_a_dict_space_takes_its_columns_by_name():
    space = spaces.Dict(dose=spaces.Box(0, 9, ()), on=spaces.Discrete(2))
    table = acting(action_on=[1, 0, 1], action_dose=[0.5, 1, 7])
    found = load_dataset(table, action_space=space).logged_actions()
    assert (found["on"].tolist(), found["dose"].tolist()) == ([1, 0, 1], [0.5, 1, 7])


def test_several_columns_of_words_make_one_label():
    table = acting(drug=["a", "b", "a"], dose=["low", "low", "high"])
    log = load_dataset(table, actions=["drug", "dose"])
    assert (log.action_labels, log.actions.tolist()) == (("a, high", "a, low", "b, low"), [1, 2, 0])


def test_a_column_of_words_beside_one_of_numbers():
    table = acting(drug=["b", "a", "b"], dose=[0.5, 1, 7])
    log = load_dataset(table, actions=["drug", "dose"])
    found = log.logged_actions()
    assert (found["drug"].tolist(), found["dose"].tolist()) == ([1, 0, 1], [0.5, 1, 7])
    assert "'a', 'b'" in " ".join(log.notes)


def padded():
    """The sample, with its episodes filled to one length."""
    table = frame()
    width = table.step.max() + 1
    full = pd.MultiIndex.from_product([table.episode_id.unique(), range(width)])
    table = table.assign(real=True).set_index(["episode_id", "step"]).reindex(full)
    table["real"] = table.real.notna()
    return table.rename_axis(["episode_id", "step"]).reset_index()


@pytest.mark.parametrize("absent", [[], ["step"], ["episode_id", "step"]])
def test_padding_is_left_out_by_a_mask_or_by_lengths(read_text, absent):
    table = padded().drop(columns=absent).astype({f"obs_{i}": "f" for i in range(4)})
    assert_sample(load_dataset(table, mask="real"))
    assert_sample(load_dataset(table, lengths=frame().groupby("episode_id").size().to_numpy()))
    row = table.index[table.real][-1]
    table.loc[row, "obs_0"] = np.nan
    with pytest.raises(DataError, match=rf"row {row} \(line {row + 2}\)"):
        read_text(table.to_csv(index=False), mask="real")


def test_lengths_in_a_column():
    table = padded().astype({f"obs_{i}": "f" for i in range(4)})
    table["n"] = table.groupby("episode_id").real.transform("sum")
    assert_sample(load_dataset(table, lengths="n"))


def test_no_transition_crosses_a_masked_row():
    table = pd.DataFrame({"episode": 0, "state": range(6), "action": 0, "reward": 0})
    log = load_dataset(table, mask=[0, 1, 1, 0, 1, 1])
    assert (log.observations.tolist(), log.initial_observations.tolist()) == ([1, 4], [1])


def test_environments_that_take_turns():
    table = pd.DataFrame({"state": [0, 10, 1, 11, 2, 12], "action": 0, "reward": 0})
    log = load_dataset(table, n_envs=2)
    assert log.next_observations.tolist() == [1, 2, 11, 12]
    assert load_dataset(table, time_limit=2).initial_observations.tolist() == [0, 1, 2]
