"""An option is data in a message: a keyword in Python, and a flag on the command line."""

import ast
import pickle
from pathlib import Path

import pandas as pd
import pytest
import typer

import specope
from specope.cli.app import app
from specope.cli.hints import with_flags
from specope.data import DataError, load_dataset
from specope.support.advice import Advice, Option

EVALUATE = typer.main.get_command(app).commands["evaluate"]


@pytest.mark.parametrize(
    ("option", "python", "shell"),
    [
        (Option("time_limit"), "`time_limit`", "--time-limit"),
        (Option("step_size", 4.0), "`step_size=4`", "--step-size 4"),
        (Option("step", "visit date"), '`step="visit date"`', "--step 'visit date'"),
        (Option("step", False), "`step=False`", "--step none"),
        (Option("episode_id", ...), "`episode_id=...`", "--episode-id ..."),
        (Option("use_last_step", True), "`use_last_step=True`", "--use-last-step"),
        (Option("day_first", False), "`day_first=False`", "--month-first"),
        (Option("n_jobs", 1), "`n_jobs=1`", "--jobs 1"),
        (Option("max_iterations", 80), "`max_iterations=80`", "--set max_iterations=80"),
        (Option("no_flag", 1), "`no_flag=1`", "`no_flag=1`"),
    ],
)
def test_both_spellings(option, python, shell):
    advice = Advice("Pass `%s`.", option)
    assert advice == f"Pass {python}."
    assert with_flags(advice, advice.options, EVALUATE) == f"Pass {shell}."


def test_a_refusal_carries_an_option_that_settles_it():
    table = pd.read_csv("steps.csv")
    table.assign(step=table.step * 4).to_csv("log.csv", index=False)
    with pytest.raises(DataError) as refusal:
        load_dataset("log.csv")
    error = pickle.loads(pickle.dumps(refusal.value))  # As it comes back from a worker.
    assert str(error) == str(refusal.value)
    assert error.options == tuple(Option("step_size", size) for size in (4, "any", 1))
    option = error.options[0]
    assert len(load_dataset("log.csv", **{option.name: option.value})) == 108


def test_a_users_words_that_look_like_an_option_are_left_alone(run):
    cell = "`seed=3` or `time_limit` or `%s`"
    pd.read_csv("steps.csv").assign(obs_0=[cell, *range(109)]).to_csv("log.csv", index=False)
    message = run("inspect log.csv").error()
    assert cell in message
    assert "--categories obs_0" in message


def test_a_note_names_a_flag_but_json_keeps_the_keyword(run):
    pd.read_csv("steps.csv").drop(columns=["terminated", "truncated"]).to_csv("log.csv")
    assert "--episodes-end terminated" in run("inspect log.csv").out
    assert '`episodes_end="terminated"`' in " ".join(run("inspect log.csv --json").json()["notes"])


def test_every_message_has_a_slot_for_each_of_its_options():
    """A miscount would otherwise show only when that message is given."""
    counts = {}
    for path in Path(specope.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and len(call.args) > 1:
                text, *rest = map(ast.unparse, call.args)
                if "`%s`" in text and not any(part.startswith("*") for part in rest):
                    counts[f"{path}:{call.lineno}"] = text.count("`%s`") - len(rest)
    assert counts
    assert [place for place, surplus in counts.items() if surplus] == []
