"""`by_group`, and the export for spreadsheets."""

import csv
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from toys import FiniteMDP, coin, switch

from specope import LOGGED, Comparison, Dataset, compare_policies, evaluate_policy, load_result
from specope.ope import Estimate

QUICK = {"steps": 1, "min_iterations": 3, "hidden": (8, 8), "simulator": False}
WARDS = np.array(["ICU", "=surgery", "ward"])


def clinic(n=6000, real=False):
    """One step. Action 1 gains 1 in the first ward and nothing elsewhere, with unequal noise."""
    rng = np.random.default_rng(0)
    ward, actions = rng.choice(3, n, p=[0.1, 0.3, 0.6]), rng.integers(2, size=n)
    frame = pd.DataFrame({"ward": WARDS[ward]} | ({"lactate": rng.normal(size=n)} if real else {}))
    rewards = ward + actions * (ward == 0) + rng.normal(0, 0.5 + ward)
    return Dataset(frame, actions, rewards, terminated=np.ones(n, bool)), ward


@cache
def compared(real=False, **options):
    policies = {"treat": coin(1), "mostly": coin(0.9), "=1+1": coin(0), "now": LOGGED}
    settings = {} if "method" in options else QUICK
    return compare_policies(clinic(real=real)[0], policies, 0.9, **settings, **options)


@pytest.mark.parametrize("options", [{}, {"horizon": 1}, {"real": True}, {"method": "wis"}])
def test_a_groups_value_and_error_are_those_of_its_own_rows(options):
    log, ward = clinic(real="real" in options)
    groups = compared(**options).by_group("ward")
    assert list(groups) == sorted(WARDS)
    for number, name in enumerate(WARDS):
        treated, others = (log.rewards[(ward == number) & (log.actions == a)] for a in (1, 0))
        found, gap = groups[name].results["treat"], groups[name].difference("treat", "=1+1")
        assert groups.sizes[name] == (ward == number).sum()
        assert found.value == pytest.approx(treated.mean(), abs=2 * found.stderr)
        assert gap.value == pytest.approx(float(number == 0), abs=3 * gap.stderr)
        if "method" not in options:
            assert 0.7 < found.stderr / stats.sem(treated) < 1.7
            assert 0.7 < gap.stderr / np.hypot(stats.sem(treated), stats.sem(others)) < 1.7
        now = groups[name].results["now"]
        assert now.value == pytest.approx(log.rewards[ward == number].mean())
    assert groups["ICU"].difference("treat", "now").distinct


def test_a_groups_gap_is_paired():
    group = compared().by_group("ward")["ward"]
    assert group.difference("treat", "mostly").stderr < 0.25 * group.results["treat"].stderr


def test_groups_average_to_the_whole_and_one_group_is_the_whole():
    result = compared().results["treat"]
    groups = result.by_group(clinic()[1])
    mean = sum(groups[label].value * size for label, size in groups.sizes.items()) / 6000
    assert mean == pytest.approx(result.value)
    assert result.by_group(["all"] * 6000)["all"].interval == pytest.approx(result.interval)


@pytest.mark.parametrize("horizon", [None, 40])
def test_errors_spread_along_the_chain_as_in_an_evaluation_of_those_starts_alone(horizon):
    mdp = FiniteMDP(4, ending=True)
    arguments = mdp.sample(0, 600, 10, noise=1).arguments()

    def evaluate(starts):
        log = arguments | {"initial_observations": starts}
        return evaluate_policy(log, mdp.pi, 0.9, horizon=horizon, **QUICK)

    group, alone = evaluate(np.arange(6)).by_group(np.arange(6) == 2)[True], evaluate([2])
    assert group.value == pytest.approx(alone.value, abs=1e-6)
    assert group.stderr == pytest.approx(alone.stderr, rel=0.35)


def test_a_small_group_that_never_took_the_action_is_doubted_alone():
    rng = np.random.default_rng(0)
    rare = np.arange(4000) < 60
    actions = rng.integers(2, size=4000) * ~rare
    log = Dataset(rare * 1, actions, rng.normal(actions, 0.1), terminated=np.ones(4000, bool))
    result = evaluate_policy(log, coin(1), 0.9, **QUICK)
    groups = result.by_group(rare)
    assert result.reliable
    assert groups[False].reliable
    assert "never logged" in groups[True].doubts[0]
    assert groups[True].stderr > 20 * groups[False].stderr
    assert "warning (True)" in str(groups)


def test_a_label_that_matters_and_that_the_state_lacks_is_doubted():
    log, double = switch(), np.arange(200) % 2
    log["rewards"] = log["rewards"] * (1 + double.repeat(20))
    result = evaluate_policy(log, coin(1), 0.9, **QUICK)
    groups = result.by_group(double)
    for label, truth, word in ((0, 9, "less"), (1, 18, "more")):
        assert f"{word} than their states predict" in groups[label].doubts[-1]
        assert groups[label].interval[0] < truth < groups[label].interval[1]
    assert all(own.doubts == result.doubts for own in result.by_group(np.arange(200) < 90).values())


def test_a_mean_of_few_episodes_is_doubted():
    groups = compared().results["now"].by_group(np.arange(6000) < 3)
    assert "fewer than 20 episodes" in groups[True].doubts[-1]


def test_labels_of_any_kind_and_a_saved_result_give_the_same_groups(tmp_path):
    table, names = compared(), WARDS[clinic()[1]]
    table.save(tmp_path / "table")
    wanted = json.dumps(table.by_group("ward").to_dict(), allow_nan=False)
    for labels in (names, list(names), pd.Series(names), pd.Categorical(names), names[:, None]):
        assert json.dumps(table.by_group(labels).to_dict()) == wanted
    assert json.dumps(load_result(tmp_path / "table").by_group("ward").to_dict()) == wanted


@pytest.mark.parametrize("bins", [2, 4, 7])
def test_bins_are_the_quantiles_of_a_numeric_column_and_survive_saving(bins, tmp_path):
    table, lactate = compared(real=True), clinic(real=True)[0].initial_observations[:, 1]
    groups, by_pandas = (
        table.by_group("lactate", bins),
        table.by_group(pd.qcut(lactate, bins).codes),
    )
    slack = 0 if 240 % bins == 0 else 6000 / 240
    assert list(groups.sizes.values()) == pytest.approx(list(by_pandas.sizes.values()), abs=slack)
    assert list(groups.to_frame().value) == pytest.approx(
        list(by_pandas.to_frame().value), abs=0.05 if slack else 1e-9
    )
    first, *_, last = groups
    edges = float(first.removeprefix("under ")), float(last.removesuffix(" or more"))
    assert edges == pytest.approx(np.quantile(lactate, [1 / bins, 1 - 1 / bins]), abs=0.02)
    table.save(tmp_path / "table")
    assert load_result(tmp_path / "table").by_group("lactate", bins).to_dict() == groups.to_dict()
    assert table.by_group(lactate, bins=bins).sizes == groups.sizes


@pytest.mark.parametrize(
    ("counts", "sizes"),
    [
        ({9: 2000, 1: 1000, 2: 1000, 5: 2000}, {"under 5": 2000, "5": 2000, "9": 2000}),
        ({0: 5900, 3: 50, 4: 50}, {"0": 5900, "3 or more": 100}),
        ({-1.5: 10, 0: 5990}, {"-1.5": 10, "0.0": 5990}),
        ({7: 6000}, {"7": 6000}),
    ],
)
def test_equal_values_share_a_bin(counts, sizes):
    groups = compared().by_group(np.repeat(list(counts), list(counts.values())), bins=3)
    assert list(groups.sizes.items()) == list(sizes.items())


@pytest.mark.parametrize(
    ("labels", "bins", "message"),
    [
        *(("lactate", bins, "whole number from 2 to 100") for bins in (1, 2.5, True, "4", 101)),
        ("ward", 2, "Only finite numbers can be binned"),
        ([np.inf] + [0] * 5999, 2, "Only finite numbers can be binned"),
    ],
)
def test_bad_bins(labels, bins, message):
    with pytest.raises(ValueError, match=message):
        compared(real=True).by_group(labels, bins)


class Bare:
    name = "bare"

    def estimate(self, problem):
        return Estimate(value=1, stderr=0.1)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("lactate", "'lactate' has too many values for a group each. Pass `bins=4`"),
        ("pulse", r"no column 'pulse' of categories.*\['ward', 'lactate'\]"),
        ([0, 1], "2 entries, but the log has 6,000 start states"),
        ([0.0] * 5999 + [np.nan], "missing for start state 5999"),
        (np.zeros((6000, 2)), "a label for each start state"),
        (3, "a label for each start state"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        compared(real=True).by_group(labels)


def test_an_estimator_that_gives_no_start_values():
    with pytest.raises(ValueError, match="`start_values`"):
        evaluate_policy(switch(), coin(1), 0.9, method=Bare()).by_group([0] * 200)


def test_a_name_stays_text_in_a_spreadsheet(tmp_path):
    groups = compared().by_group("ward")
    groups.to_csv(tmp_path / "groups.csv")
    with (tmp_path / "groups.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["policy"] for row in rows} == {"treat", "mostly", "'=1+1", "now"}
    assert {row["group"] for row in rows} == {"ICU", "'=surgery", "ward"}
    assert [float(row["gain"]) for row in rows] == list(groups.to_frame().gain)

    names = ["+1", "-1", "@SUM(A1)", " =1", "\t=1", 'a",=1', "a;=1\n=2"]
    Comparison(results=dict.fromkeys(names, compared().results["now"])).to_csv(tmp_path / "all.csv")
    assert (
        list(pd.read_csv(tmp_path / "all.csv").policy) == [f"'{n}" for n in names[:5]] + names[5:]
    )


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (switch(), {"gamma": 0.5}, "`gamma`s differ"),
        (switch(), {"gamma": 0.9, "horizon": 5}, "`horizon`s differ"),
        (switch(), {"gamma": 0.9, "level": 0.5}, "`level`s differ"),
        (switch(seed=1), {"gamma": 0.9}, "fingerprints differ"),
    ],
)
def test_results_of_different_questions_are_not_compared(log, options, message):
    first, second = evaluate_policy(switch(), LOGGED, 0.9), evaluate_policy(log, LOGGED, **options)
    with pytest.raises(ValueError, match=message):
        Comparison(results={"a": first, "b": second})
