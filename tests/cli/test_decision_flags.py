"""`--horizon`, `--level`, `LOGGED`, `--by` and `--csv`, and the order of doubts and notes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shown import Page

import specope

QUICK = "--set steps=1 --set hidden=8,8"
COMPARE = f"compare wards.csv --observations lamp,ward --gamma 1 --horizon 5 {QUICK}"
COMPARE += " --policy =1+1=agents:always --policy LOGGED"


@pytest.fixture(autouse=True)
def _wards(folder):
    """Switch, in which the second ward earns double."""
    steps = pd.read_csv("switch.csv", index_col=0).rename(columns={"state": "lamp"})
    double = np.arange(1000) // 20 % 2
    steps.assign(ward=np.array(["a", "b"])[double], reward=steps.reward * (1 + double)).to_csv(
        "wards.csv", index=False
    )


def test_the_gain_over_the_log_for_each_group(run):
    found = run(f"{COMPARE} --level 0.8 --by ward --csv out.csv --save out.specope --json").json()
    assert found["ranking"] == ["=1+1", "LOGGED"]
    own = found["results"]["=1+1"]
    assert (own["value"], own["horizon"], own["level"]) == (pytest.approx(6), 5, 0.8)
    assert own["provenance"]["log"] == "wards.csv"
    for group, gain in zip(found["groups"], (2, 4), strict=True):
        assert group["starts"] == 25
        assert group["differences"][0]["value"] == pytest.approx(gain, rel=0.3)
    rows = pd.read_csv("out.csv")
    assert list(rows.policy) == ["'=1+1", "LOGGED"] * 2
    assert list(rows.gain) == pytest.approx(
        list(specope.load_result("out.specope").by_group("ward").to_frame().gain)
    )


def test_labels_from_a_file(run):
    Path("sites.txt").write_text("north\nsouth\n" * 25)
    lines = run(f"{COMPARE} --by sites.txt").out.splitlines()
    assert "gain over LOGGED" in lines[0]
    assert [line.split()[:5] for line in lines if line.startswith("south")] == [
        ["south", "25", "1", "=1+1", "8"]
    ]


def test_a_report_in_the_readers_words_with_binned_groups(run):
    Path("ages.txt").write_text("".join(f"{20 + i}\n" for i in range(50)))
    words = "--unit £ --episode-name person --episode-name people --step-name day"
    run(f"{COMPARE} --by ages.txt --bins 2 --report a.html --no-cross-check {words}")
    page = Page(Path("a.html").read_text("utf-8"))
    assert "expected to earn £6.0" in page.text
    assert "totals per person over the first 5 days" in page.text
    assert ["group", "people"] in [row[:2] for row in page.rows]
    assert ["under 45", "25"] in [row[:2] for row in page.rows]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--by site", "no column 'site' of categories or of few values. Choose from"),
        ("--by steps.csv", "but the log has 50 start states"),
        (
            "--by ward --bins 2",
            "Only finite numbers can be binned, and one label is 'a'. Leave --bins",
        ),
        ("--by lamp --bins 1", "--bins is 1, but must be a whole number"),
        ("--bins 3", "Name it with --by"),
        ("--unit kWh", "Add --report"),
        ("--report a.html --step-name a --step-name b --step-name c", "once more for its plural"),
        ("--level 95", "--level is 95.0, but must lie between 0 and 1"),
        ("--csv wards.csv", "this command uses it already"),
        ("--set horizon=3", "Use --horizon"),
    ],
)
def test_refusals(run, flags, message):
    assert message in run(f"{COMPARE} {flags}").error()


def test_doubts_come_first_and_notes_are_called_notes(run):
    pd.read_csv("switch.csv").head(240).to_csv("short.csv", index=False)
    line = "evaluate short.csv --policy LOGGED --gamma 0.9"
    kinds = [own.split(":")[0] for own in run(line).out.splitlines()[2:] if own[0] != " "]
    found = run(f"{line} --json").json()
    assert kinds == ["warning"] * len(found["doubts"]) + ["note"] * len(found["notes"])
    assert set(kinds) == {"warning", "note"}
    assert found["warnings"] == found["doubts"] + found["notes"]
