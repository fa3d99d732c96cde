"""The options for tables as flags, and through `convert`."""

import json
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest
from tables.sample import CLINIC, assert_all_same, assert_sample, clinic, frame

from specope.cli import main
from specope.data import load_dataset

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and give its exit code and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            code = main(shlex.split(command))
        except SystemExit as stop:
            code = stop.code
        return code or 0, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("output", ["log.specope", "log.csv", "log.parquet", "log.npz"])
def test_each_refusal_of_a_clinics_table_names_the_next_flag(run, output):
    table = clinic().assign(date=[f"0{day}/02/2024" for day in (1, 2, 3, 5, 6, 7)])
    table.to_csv("visits.csv", index=False)
    command = f"convert visits.csv {output} --observations ward,lactate --actions drug"
    for flag in ("--day-first", "--missing carry"):
        code, said = run(command)
        assert (code, flag in said) == (1, True), said
        command += f" {flag}"
    assert run(command)[0] == 0
    wanted = load_dataset("visits.csv", **CLINIC, day_first=True, missing="carry")
    assert_all_same(load_dataset(output), wanted)


def test_parts_are_converted_to_one_file_that_is_none_of_them(run):
    table = frame()
    for number, part in enumerate((table[:50], table[50:])):
        part.to_csv(f"day_{number}.csv", index=False)
    assert run("convert 'day_*.csv' all.parquet")[0] == 0
    assert_sample(load_dataset("all.parquet"))
    code, said = run("convert 'day_*.csv' day_1.csv --force")
    assert (code, "destroy" in said, len(pd.read_csv("day_1.csv"))) == (1, True, 60)


def test_bandit_rows_with_several_action_columns(run):
    columns = {"context": [0, 1, 2], "fan": [0, 2, 1], "heat": [1, 0, 1], "reward": 1, "p": 0.25}
    pd.DataFrame(columns).to_excel("rows.xlsx", sheet_name="May", index=False)
    flags = "--one-step --sheet May --actions fan,heat --action-space 4,2 --propensities p"
    code, said = run(f"convert rows.xlsx log.csv --json {flags} --categories context")
    assert (code, json.loads(said)["episodes"]) == (0, 3)
    log = load_dataset("log.csv")
    assert log.logged_actions().tolist() == [[0, 1], [2, 0], [1, 1]]
    assert (log.propensities.tolist(), log.categories) == ([0.25] * 3, {"context": (0, 1, 2)})


@pytest.mark.slow
def test_the_clinic_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truths = runpy.run_path(str(EXAMPLES / "make_clinic_csv.py"))["main"]()
    comparison = runpy.run_path(str(EXAMPLES / "clinic.py"))["comparison"]
    assert len((EXAMPLES / "clinic.py").read_text().splitlines()) < 20
    assert list(comparison.ranking) == ["protocol", "practice"]
    for name, truth in truths.items():
        assert comparison.results[name].value == pytest.approx(truth, abs=0.015)
