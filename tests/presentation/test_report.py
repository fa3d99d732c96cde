import dataclasses
import datetime

import confounded
import numpy as np
import pandas as pd
import pytest
import toys
from shown import AWKWARD, Page, assert_legible, texts

import specope
from specope import LOGGED, Dataset
from specope.checks import Finding
from specope.ope import Backtest, Estimate
from specope.ope.results import fingerprint_of

pytestmark = pytest.mark.filterwarnings("error")

MINUS = "\N{MINUS SIGN}"
QUICK = {"simulator": False, "steps": 1}


@pytest.fixture(scope="module")
def log():
    return toys.switch(60, noise=0.3)


@pytest.fixture(scope="module")
def value(log):
    return specope.evaluate_policy(log, toys.coin(1), 0.5, **QUICK)


@pytest.fixture
def write(tmp_path):
    def write(shown, *evidence):
        shown.report(tmp_path / "page.html", *evidence)
        return Page((tmp_path / "page.html").read_text(encoding="utf-8").partition("</head>")[2])

    return write


def opening(page):
    return page.text.partition("not from a trial")[0]


def backtest_of(result, observed):
    given = {"predicted": 1.0, "observed": observed, "passed": observed < 2, "tolerance": 1.0}
    interval = (observed - 0.1, observed + 0.1)
    return Backtest(
        **given, observed_interval=interval, cut_off_share=0, n_episodes=9, result=result
    )


def test_the_report_names_all_that_it_takes_to_make_it_again(log, write, tmp_path):
    frames = {k: pd.DataFrame({"<b>fever": log[k][:, 0]}) for k in log if "observations" in k}
    labels = {"action_labels": ["none", "<i>low", "high"], "action_name": "dose"}
    Dataset(**log | frames, **labels).save(path := tmp_path / "<u>ward.specope")
    pi = np.full((2, 3), 1 / 3)
    result = specope.evaluate_policy(path, pi, 0.5, seed=7, level=0.8, horizon=4, **QUICK)
    page = write(result)
    facts = dict(row for row in page.rows if len(row) == 2)
    assert facts["log"] == "<u>ward.specope, 1,200 rows in 60 episodes"
    assert facts["fingerprint of the log"] == fingerprint_of(specope.load_dataset(path))
    assert abs((datetime.date.today() - datetime.date.fromisoformat(facts["date"])).days) <= 1
    assert facts["version"] == f"specope {specope.__version__}"
    assert (facts["seed"], facts["horizon"]) == ("7", "4 steps")
    assert facts["settings"].startswith("steps=1, simulator=False")
    assert facts["columns of the state"] == "<b>fever"
    assert facts["actions"] == "dose = none, dose = <i>low, dose = high"
    assert facts["actions that the log lacks"] == "dose = high"
    assert "Nothing unlogged drove" in page.text
    assert "80% interval" in page.text
    assert "95%" not in page.text + " ".join(shown := texts(result.plot()))
    assert any("dose = high" in text for text in shown)
    assert not {"b", "i", "u"} & set(page.tags)


def test_the_conclusion_says_who_wins_or_why_it_cannot(result, comparison, write):
    clear = opening(write(comparison({"old": result(1.0), "new": result(2.0)})))
    assert "“new” is better than “old”." in clear
    assert "+1.00 per episode (+100%), and the true one is likely between +0.72 and +1.28" in clear
    tied = comparison({"a": result(1.0), "b": result(1.1), "c": result(0.0)})
    assert "cannot tell “b”, the highest estimate, from “a”." in opening(write(tied))
    thin = result(1.0, warnings=("Thin.",))
    assert "“b” cannot be judged" in opening(write(comparison({"a": result(2.0), "b": thin})))
    assert "Do not rely on this ranking" in opening(
        write(comparison({"a": result(0.0), "b": thin}))
    )


def test_doubts_come_before_the_numbers_and_notes_after(value, write):
    found = [Finding("padding", "Rows were dropped.", False), Finding("drift", "It moved.", True)]
    noted = dataclasses.replace(value, warnings=("Read as CSV.",), notes=("Read as CSV.",))
    assert "Doubts" not in write(noted).text
    text = write(noted.with_findings(found)).text
    order = [
        "Do not rely",
        "Doubts",
        "It moved.",
        "Value 0.",
        "Checks of the log",
        "drift, serious",
    ]
    order += ["padding, not serious: Rows were dropped.", "Notes", "Read as CSV."]
    assert [text.index(part) for part in order] == sorted(map(text.index, order))


def test_a_failed_backtest_or_a_reliable_dissenter_overturns_the_conclusion(result, write):
    own = result(1.0)
    far, near = (dataclasses.replace(result(x), method="other") for x in (2.0, 1.1))
    unsure = dataclasses.replace(result(2.0, warnings=("Collapsed.",)), method="unsure")
    page = write(own, backtest_of(own, 1.5), near, unsure)
    assert "Do not rely" not in page.text
    assert "passed its backtest. One other estimator is reliable" in opening(page)
    assert ["unsure", "2", "[1.804, 2.196]", "NOT reliable"] in page.rows
    assert "Doubt about unsure: Collapsed." in page.text
    for evidence, why in ((backtest_of(own, 3.0), "backtest failed"), (far, "do not meet")):
        page = write(own, evidence)
        assert "Do not rely" in opening(page)
        assert why in page.text.partition("The estimate\n")[0]


def test_a_cross_check_shows_the_backtest_and_each_estimator(log, write):
    class Refuses:
        name = "refuses"

        def estimate(self, problem):
            raise ValueError("no propensities")

    policies = {"new": toys.coin(1), "now": LOGGED}
    found = specope.cross_check(log, policies, 0.5, methods=["wpdis", "lstd", Refuses], **QUICK)
    assert found.reliable
    assert found.backtest.passed
    alone = specope.evaluate_policy(log, toys.coin(1), 0.5, method="wpdis")
    assert found.others["wpdis"].results["new"].value == alone.value
    page = write(found)
    assert ["policy", "augspeciv", "wpdis", "lstd"] in page.rows
    assert "“now” is the present practice" in opening(page)
    assert "It passed" in page.text
    assert "refuses could not run" in page.text


def test_a_cross_check_doubts_a_result_that_others_contradict():
    class Hopeful:
        name = "hopeful"

        def estimate(self, problem):
            return Estimate(value=1.5, stderr=0.01)

    log = confounded.normal_rewards(1000, 0, real=False)
    found = specope.cross_check(log, toys.coin(1), 0.5, method=Hopeful, methods="wis")
    assert found.result.reliable
    assert not found.reliable
    assert [
        word in doubt for word, doubt in zip(("backtest", "wis"), found.doubts, strict=True)
    ] == [True] * 2


def test_answers_and_groups_join_the_report_and_names_stay_text(write):
    log = confounded.normal_rewards(600, 0, real=False)
    policies = {name: toys.coin(1 - i / 6) for i, name in enumerate(["_a", *AWKWARD[:4]])}
    bounds = specope.sensitivity(log, policies, 1, **QUICK)
    spread = specope.return_distribution(log, policies["_a"], 1, **QUICK)
    groups = bounds.result.by_group(np.where(log.observations[:, 0] > 0, "<u>high", "low"))
    page = write(bounds, {"_a": spread, "<b>": groups})
    assert f"a factor of {bounds.tipping_odds:.3g}" in opening(page)
    worst = opening(page).partition("under “_a” earn ")[2].split()[0]
    assert float(worst.replace(MINUS, "-")) == pytest.approx(spread.cvar(0.05), abs=0.05)
    assert sum(row[0] == "<u>high" for row in page.rows) == len(policies)
    assert [address[:5] for address in page.addresses] == ["data:"] * 3
    for each in (page, Page(bounds._repr_html_())):
        assert not {"script", "b", "u"} & set(each.tags)
        assert f"{AWKWARD[1]}, odds 2" in [row[0] for row in each.rows]
    assert set(policies) <= set(texts(bounds.plot()))
    assert_legible(bounds.plot())


@pytest.mark.parametrize("noise", [0, 1])
def test_the_pictures_of_answers_show_their_numbers(noise):
    log = toys.switch(50, noise=noise)
    spread = specope.return_distribution(log, toys.coin(1), 0.5, **QUICK)
    bounds = specope.sensitivity(log, toys.coin(1), 0.5, odds=(1.01, 2, 40), **QUICK)
    x, share = spread.plot().axes[0].lines[0].get_data()
    assert share[np.searchsorted(x, spread.quantile(0.5), "right") - 1] >= 0.5
    assert share[np.searchsorted(x, spread.quantile(0.49)) - 1] < 0.5
    assert bounds.plot().axes[0].lines[0].get_xydata()[2].tolist() == [2, bounds.bounds[2][0]]
    assert_legible(spread.plot())
    assert_legible(bounds.plot())


def test_evidence_about_something_else_is_refused(log, value, tmp_path):
    wrong = {
        "`gamma` 0.6": specope.evaluate_policy(log, toys.coin(1), 0.6, **QUICK),
        "the log": specope.evaluate_policy(toys.switch(60), toys.coin(1), 0.5, **QUICK),
        "other policies": specope.Comparison(results={"a": value, "b": value}),
        "cannot show a str": "pdf",
    }
    for why, evidence in wrong.items():
        with pytest.raises(ValueError, match=why):
            value.report(tmp_path / "page.html", evidence)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["out.pdf", "OUT.PDF", "out.docx", "out.png"])
def test_the_name_of_another_format_is_refused(value, tmp_path, name):
    with pytest.raises(ValueError, match=r"(?i)Name it out\.html"):
        value.report(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_backtest_that_the_evaluation_ran_is_not_denied(value, write):
    assert "No backtest was run" in write(value).text
    text = write(backtest_of(value, 1.5).applied_to(value)).text
    assert "No backtest" not in text
    assert "the other half earned. The backtest passed" in text
