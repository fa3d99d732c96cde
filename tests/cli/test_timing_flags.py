"""--per and --average."""

import pandas as pd
import pytest

from tests.ope.test_by_the_clock import visits, worth
from tests.toys import switch

QUICK = "--policy agents:always --method lstd"


def test_per_reads_long_steps_as_steps(run):
    visits(chance=0.8).to_csv("visits.csv", index=False)
    found = run(f"evaluate visits.csv {QUICK} --gamma 0.995 --per 1D --json").json()
    assert (found["per"], found["value"]) == ("1D", pytest.approx(worth(1), rel=1e-6))
    assert "discounts by the row" not in " ".join(found["notes"])
    assert "--per 30D" in run(f"evaluate visits.csv {QUICK} --gamma 0.995 --per often").error()


def test_the_finding_names_the_flag(run):
    visits().to_csv("visits.csv", index=False)
    assert "--per 1D" in " ".join(run("inspect visits.csv").out.split())
    assert "unevenly spaced in time" not in run("inspect visits.csv --per 1D").out
    assert "--per is 'often'" in run("inspect visits.csv --per often").error()


def test_average(run):
    log = switch(1, 500)
    columns = {"state": log["observations"][:, 0], "action": log["actions"]}
    pd.DataFrame(columns | {"reward": log["rewards"]}).to_csv("series.csv", index=False)
    found = run(f"compare series.csv {QUICK} --policy LOGGED --gamma 1 --average --json").json()
    values = [result["value"] for result in found["results"].values()]
    assert values == pytest.approx([1, log["rewards"].mean()], abs=0.005)
    assert "--gamma 1" in run("backtest series.csv --gamma 0.9 --average").error()
    grouped = "evaluate series.csv --policy agents:broken --gamma 1 --average --by state"
    assert "--by groups the start states" in run(grouped).error()
