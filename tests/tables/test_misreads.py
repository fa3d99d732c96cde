"""Files that look fine to a person, and that a reader could get wrong in silence."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from tables.test_json_and_workbooks import as_workbook

from specope import Dataset, check_log, load_dataset
from specope.data import DataError


@pytest.mark.parametrize("title", ["", "Trial of May\n\n", "Trial of May,,,\n"])
@pytest.mark.parametrize("row", ["A,x,1,0.5", "S,A,1,0.5", "done,state,1,0.5"])
def test_words_in_a_row_do_not_make_it_the_header(read_text, row, title):
    text = f"{title}arm,ward,dose,gain\n{row}\n{row}\nB,y,0,1.5\n"
    with pytest.raises(DataError, match="columns left are 'arm', 'ward', 'dose', 'gain'"):
        read_text(text)
    with pytest.raises(DataError, match="columns left are 'arm', 'ward', 'dose'"):
        read_text(text, rewards="gain")


def test_a_header_with_numbers_for_names_below_a_title(read_text):
    text = "Trial,,,\n0,1,action,reward\n5,6,1,0.5\n7,8,0,1.5\n"
    assert read_text(text, observations=["0", "1"], one_step=True).rewards.tolist() == [0.5, 1.5]


def with_ids(*ids):
    rows = [f"{id_},{step},0,1" for id_ in ids for step in range(2)]
    return "\n".join(["episode,state,action,reward", *rows, ""])


@pytest.mark.parametrize("others", [("1", "2"), ("P-1", "P-2")])
@pytest.mark.parametrize("bad", ["n/a", "NULL", "#DIV/0!", "#NAME?", "#WERT!", "inf", "-Infinity"])
def test_an_episode_id_that_is_a_gap_or_an_error_is_refused(read_text, bad, others):
    with pytest.raises(DataError, match=r"Column 'episode' has .* in row 4 \(line 6\)"):
        read_text(with_ids(*others, bad))
    for ids in (np.array([*others, bad]), np.array([*others, bad], object), [1, 2, np.inf]):
        with pytest.raises(DataError, match=r"`episode_id` is missing .* in row 2"):
            Dataset(np.zeros(3), [0, 1, 0], np.zeros(3), np.zeros(3), episode_id=ids)


def test_a_sign_for_a_gap_is_an_id_among_words_only(read_text):
    assert read_text(with_ids("DE", "NA", "#12", "#a")).n_episodes == 4
    with pytest.raises(DataError, match="'NA' in row 2"):
        read_text(with_ids("1", "NA"))


def test_a_spreadsheets_error_is_no_category(read_text):
    with pytest.raises(DataError, match="'state' has no value"):
        read_text("state,action,reward\nicu,0,1\n#REF!,1,1\n", one_step=True)


def timed(times, episodes=1):
    rows = [f'{e},"{time}",{i},0,1' for i, time in enumerate(times) for e in range(episodes)]
    return "\n".join(["episode,time,state,action,reward", *rows, ""])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("2024-04-07 02:30:00 AEDT", "2024-04-07 02:30:00 AEST"),
        ("2024-04-07 02:00:00 ACDT", "2024-04-06 16:30:00 UTC"),
        ("2024-04-06 21:00:00 IST", "2024-04-06 22:00:00 IST"),
        ("Sun Apr  7 02:30:00 AEDT 2024", "Sun Apr  7 02:30:00 AEST 2024"),
        ("Sat Apr  6 03:30:00 PM UTC 2024", "Sat Apr  6 07:30:00 PM +03 2024"),
        ("Sat Apr  6 15:30:00 2024", "Sat Apr  6 16:30:00 2024"),
        (
            "Sun Apr 07 2024 02:30:00 GMT+1100 (Australian Eastern Daylight Time)",
            "Sun Apr 07 2024 02:30:00 GMT+1000 (Australian Eastern Standard Time)",
        ),
    ],
)
def test_zones_and_the_dates_of_unix_and_javascript(read_text, before, after):
    log = read_text(timed([before, after]), episodes_end="terminated")
    start = pd.Timestamp("2024-04-06 21:00" if "IST" in before else "2024-04-06 15:30").timestamp()
    assert log.times.tolist() == [start, start + 3600]
    assert any("IST" in note for note in log.notes) == ("IST" in before)


def test_serial_days_under_a_name_that_could_hold_seconds(read_text):
    text = timed([45334.25, 45335.25])
    assert any("name it 'datetime'" in note for note in read_text(text).notes)
    log = read_text(text.replace("time", "datetime"), episodes_end="terminated")
    assert np.diff(log.times).tolist() == [86_400]


def test_a_zone_with_no_known_offset_beside_another_is_refused_by_name(read_text):
    with pytest.raises(DataError, match="time zone IST"):
        read_text(timed(["2024-10-27 01:30 IST", "2024-10-27 01:30 GMT"]))


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-10-26 22:00"),
        ("America/New_York", "2024-11-03 03:00"),
        ("Australia/Sydney", "2024-04-06 13:00"),
        ("America/Santiago", "2024-04-07 00:00"),
    ],
)
@pytest.mark.parametrize("minutes", [15, 17])
@pytest.mark.parametrize("newest_first", [False, True])
def test_rows_keep_their_order_when_the_clock_goes_back(zone, start, minutes, newest_first):
    true = pd.date_range(start, periods=24, freq=f"{minutes}min", tz="UTC")
    table = pd.read_csv(io.StringIO(timed(true.tz_convert(zone).tz_localize(None), episodes=2)))
    log = load_dataset(table[::-1] if newest_first else table, episodes_end="terminated")
    assert log.observations.tolist() == 2 * list(range(24))
    assert set(np.diff(log.times[:24])) == {60 * minutes}
    assert any("clock change" in note for note in log.notes)


@pytest.mark.parametrize("minutes", [15, 17, 60])
def test_a_clock_change_in_a_table_that_is_not_in_order_is_refused_by_name(minutes):
    true = pd.date_range("2024-10-26 22:00", periods=24, freq=f"{minutes}min", tz="UTC")

    def shuffled(times):
        table = pd.read_csv(io.StringIO(timed(times, episodes=2))).sample(frac=1, random_state=0)
        return load_dataset(table, episodes_end="terminated")

    with pytest.raises(DataError, match="clock change"):
        shuffled(true.tz_convert("Europe/Berlin").tz_localize(None))
    for times in (true.tz_convert("Europe/Berlin"), true.tz_localize(None)):
        assert shuffled(times).observations.tolist() == 2 * list(range(24))


@pytest.mark.parametrize(
    "times",
    [
        ["2024-10-23 02:10", "2024-10-23 02:50", "2024-10-23 02:30"],
        ["2024-10-27 02:10Z", "2024-10-27 02:50Z", "2024-10-27 02:30Z"],
    ],
)
def test_other_times_that_go_back_are_sorted(read_text, times):
    assert read_text(timed(times), episodes_end="terminated").observations.tolist() == [0, 2, 1]


def formulas(value=None):
    """As openpyxl writes them, or with a value saved beside each."""
    rows = [[None, i, 0, 1, f"=B{i + 2}=2"] for i in range(3)]
    book = as_workbook(notes=[], log=[[None, "state", "action", "reward", "terminated"], *rows])
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            text = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, text.replace(b"<v></v>", b"<v>%s</v>" % (value or b"")))
    return file.getvalue()


@pytest.mark.parametrize("value", [None, b"0"])
def test_formulas_that_were_never_calculated_are_refused(read_text, value):
    with pytest.raises(DataError, match=r"'terminated' has a formula .*\(line 2\).* save it"):
        read_text(formulas(value), "log.xlsx")


def test_formulas_that_are_calculated_or_not_used_do_no_harm(read_text):
    assert read_text(formulas(b"1"), "log.xlsx").terminated.all()
    assert len(read_text(formulas(), "log.xlsx", terminated=False)) == 2


@pytest.mark.parametrize("name", ["propensity", "propensity_score", "action_probability"])
def test_the_names_of_reagent_and_open_bandit(read_text, name):
    rows = "b,1,3,1,1,0.25\na,0,0,1,1,0.25\nb,0,2,0,1,0.75\na,1,1,0,1,0.75\n"
    header = f"mdp_id,sequence_number,state,action,reward,{name}\n"
    log = read_text(header + rows, episodes_end="terminated")
    assert (log.observations.tolist(), log.n_episodes) == ([0, 1, 2, 3], 2)
    assert log.propensities.tolist() == [0.25, 0.75, 0.75, 0.25]


@pytest.mark.parametrize(
    "text", ["2:1:0.5 | tenure:1\n", "1:-0.5:0.25 'id7|user age:3\n", "shared |user a\n| b\n"]
)
def test_vowpal_wabbits_text_is_refused_as_what_it_is(tmp_path, text):
    (tmp_path / "log.vw").write_text(text * 3)
    with pytest.raises(DataError, match="Vowpal Wabbit"):
        load_dataset(tmp_path / "log.vw")


@pytest.mark.parametrize("line", ["A remark, in words\n", "Exported,,\n", "\n"])
def test_the_limit_on_lines_above_the_header(read_text, line):
    table = "state,action,reward\n0,1,1\n1,0,1\n"
    assert len(read_text(line * 200 + table, one_step=True)) == 2
    with pytest.raises(DataError, match=r"line 231, .* limit of 200"):
        read_text(line * 230 + table)


def test_a_line_just_past_the_limit(read_text):
    with pytest.raises(DataError, match="limit of 16 MiB"):
        read_text("state,action,reward\n" + "1" * (1 << 24) + ",0,1\n0,1,1\n")


def test_the_checks_believe_a_tables_ids_about_states_that_are_drawn_afresh():
    rng = np.random.default_rng(0)
    ended = rng.random(3000) < 0.1
    table = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["obs_0", "obs_1"])
    table = table.assign(action=rng.integers(2, size=3000), reward=1.0, truncated=ended)
    stated = table.assign(
        episode=np.cumsum(ended) - ended, step=np.cumsum(rng.integers(1, 9, 3000))
    )
    for log, is_doubted in (
        (load_dataset(table), True),
        (load_dataset(stated, step_size="any"), False),
    ):
        assert any(f.name == "broken_order" and f.serious for f in check_log(log)) == is_doubted
