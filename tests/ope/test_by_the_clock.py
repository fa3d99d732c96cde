"""`per`: each step has a discount of its own, from the log's times."""

import numpy as np
import pandas as pd
import pytest

import specope
from specope import LOGGED, Dataset, check_log, compare_policies, evaluate_policy, load_dataset
from specope.data.durations import timed_steps
from specope.ope import Estimate
from tests.toys import coin

GAMMA, QUICK = 0.995, {"steps": 5, "min_iterations": 2, "hidden": (8,)}
DAYS, PAY = np.array([61.0, 15.0]), np.array([13.0, 10.0])


def visits(patients=60, steps=12, chance=0.5):
    """The action sets the pay, and the days to the next visit. The state is the last action."""
    rng = np.random.default_rng(0)
    actions = (rng.random((patients, steps)) < chance).astype(int)
    days = DAYS[actions].cumsum(1) - DAYS[actions]
    return pd.DataFrame(
        {
            "episode": np.arange(patients).repeat(steps),
            "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(days.ravel(), "D"),
            "state": np.c_[0 * days[:, 0], actions[:, :-1]].ravel().astype(int),
            "action": actions.ravel(),
            "reward": PAY[actions.ravel()],
        }
    )


def as_log(table, **changes):
    columns = {"episode_id": table["episode"], "times": table["date"]} | changes
    return Dataset(table[["state"]], table["action"], table["reward"], **columns)


def worth(p, gamma=GAMMA):
    return np.dot([1 - p, p], PAY) / (1 - np.dot([1 - p, p], gamma**DAYS))


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.fixture(scope="module")
def rules():
    policies = {"soon": coin(1), "late": coin(0), "now": LOGGED}
    return compare_policies(visits(), policies, GAMMA, per="1D", **QUICK)


def test_two_recall_rules_are_ranked_by_the_clock(rules):
    assert rules.ranking == ["soon", "now", "late"]
    for name, p in (("soon", 1), ("late", 0)):
        result = rules.results[name]
        assert result.value == pytest.approx(worth(p), rel=1e-6)
        assert (result.reliable, result.findings) == (True, ())
        assert (result.gamma, result.per, result.average) == (GAMMA, "1D", False)
        assert result.q([0], [p]) == pytest.approx(worth(p), rel=1e-6)
    logged = rules.results["now"]
    assert logged.value == pytest.approx(worth(0.5), abs=3 * logged.stderr)


def test_the_finding_recommends_it():
    (finding,) = check_log(visits(), GAMMA)
    assert (finding.name, finding.serious) == ("uneven_time", True)
    assert '`per="1D"`' in finding.message
    assert check_log(visits(), GAMMA, per="1D") == []


def test_it_is_said_and_saved(rules, tmp_path):
    rules.save(tmp_path / "rules")
    rules.report(tmp_path / "rules.html")
    loaded = specope.load_result(tmp_path / "rules")
    assert loaded.to_dict() == rules.to_dict()
    for text in (loaded, loaded.results["soon"], (tmp_path / "rules.html").read_text()):
        assert "0.995 per 1D" in str(text)
        assert "times the one before" not in str(text)
    by_row = evaluate_policy(load_dataset(visits(), step_size="any"), LOGGED, GAMMA)
    with pytest.raises(ValueError, match="`per`s differ"):
        specope.Comparison(results={"clock": rules.results["soon"], "row": by_row})


def test_spans_in_any_spelling_agree():
    table = visits()
    days = (table["date"] - table["date"].min()).dt.days
    wanted = evaluate_policy(table, LOGGED, GAMMA, per="1D").value
    for log, gamma, per in (
        (load_dataset(table, step_size="any"), GAMMA, "24h"),
        (as_log(table), GAMMA**7, pd.Timedelta(weeks=1)),
        (as_log(table), GAMMA, np.timedelta64(1, "D")),
        (as_log(table, times=days), GAMMA**30, 30),
    ):
        assert evaluate_policy(log, LOGGED, gamma, per=per).value == pytest.approx(wanted)


def test_a_prepared_log_and_a_checkpoint_keep_the_span(tmp_path):
    log = as_log(visits())
    specope.prepare(log, GAMMA, per="1D", **QUICK).save(tmp_path / "prepared")
    result = specope.load_prepared(tmp_path / "prepared").evaluate(coin(1))
    assert (result.per, result.value) == ("1D", pytest.approx(worth(1), rel=1e-6))
    for days in (1, 2):
        asked = {"per": f"{days}D", "checkpoint": tmp_path / "kept", "method": "lstd"}
        result = compare_policies(log, {"pi": coin(1)}, GAMMA, **asked, **QUICK).results["pi"]
        assert result.value == pytest.approx(worth(1, GAMMA ** (1 / days)), rel=1e-6)


def semi_markov(episodes, steps):
    """Three states, and a fourth that ends. Time and pay both depend on where a step leads."""
    rng = np.random.default_rng(1)
    moves = rng.dirichlet([3, 3, 3, 1], (3, 2))
    days, pay = rng.uniform(1, 30, (3, 2, 4)), rng.uniform(0, 2, (3, 2, 4))
    states, ids, now, rows = np.zeros(episodes, int), np.arange(episodes), np.zeros(episodes), []
    for _ in range(steps):
        actions = rng.integers(2, size=len(ids))
        following = (moves[states, actions].cumsum(1)[:, :3] < rng.random((len(ids), 1))).sum(1)
        going, step = following < 3, (states, actions, following)
        rows.append((states, actions, pay[step], ~going, ids, now))
        now = now + rng.exponential(days[step])
        states, ids, now = following[going], ids[going], now[going]
    *columns, ended, ids, now = map(np.concatenate, zip(*rows, strict=True))
    chances = np.full(len(ids), 0.5)
    log = Dataset(*columns, terminated=ended, episode_id=ids, times=now, propensities=chances)

    def value(p, gamma):
        chances = moves * np.array([1 - p, p])[:, None]
        discounted = (chances / (1 - np.log(gamma) * days)).sum(1)[:, :3]
        return np.linalg.solve(np.eye(3) - discounted, (chances * pay).sum((1, 2)))[0]

    return log, value


@pytest.mark.parametrize("method", ["augspeciv", "mis", "is", "wis", "pdis", "wpdis", "dr", "wdr"])
def test_a_semi_markov_chain_is_solved(method):
    log, value = semi_markov(4000, 60)
    settings = QUICK if method in ("augspeciv", "dr", "wdr") else {}
    result = evaluate_policy(log, coin(0.6), 0.97, per=1, method=method, **settings)
    assert result.value == pytest.approx(value(0.6, 0.97), abs=3 * result.stderr)
    assert result.stderr < 0.03 * result.value


def test_the_logger_s_value_is_its_mean_return_by_the_clock():
    log, _ = semi_markov(200, 500)
    returns = np.bincount(log.episode_id, 0.97**log.times * log.rewards)
    result = evaluate_policy(log, LOGGED, 0.97, per=1)
    assert result.value == pytest.approx(returns.mean())
    assert result.stderr == pytest.approx(returns.std(ddof=1) / 200**0.5, rel=1e-3)


def test_records_cut_off_after_a_few_steps_are_carried_on():
    log, value = semi_markov(6000, 3)
    found = compare_policies(log, {"pi": coin(0.9), "now": LOGGED}, 0.99, per=1, **QUICK)
    for result, p in zip(found.results.values(), (0.9, 0.5), strict=True):
        assert result.value == pytest.approx(value(p, 0.99), abs=3 * result.stderr)
    weighted = evaluate_policy(log, coin(0.5), 0.99, per=1, method="pdis")
    assert any("cut off too soon" in doubt for doubt in weighted.doubts)


def test_records_that_stop_at_a_date_do_not_shorten_the_steps():
    days = np.random.default_rng(0).exponential(30, (3000, 40))
    times = days.cumsum(1) - days
    ids, _ = np.nonzero(seen := times < 300)
    ones = np.ones(len(ids), int)
    log = Dataset(ones, ones, ones, episode_id=ids, times=times[seen])
    assert np.diff(times[seen])[np.diff(ids) == 0].mean() < 27.5
    part, durations = timed_steps(log)
    assert durations.mean() == pytest.approx(30, abs=0.7)
    assert len(part.initial_observations) == 3000


def test_a_last_row_with_no_later_time_is_unfollowed():
    states = np.arange(6.0)
    columns = {"terminated": np.arange(6) == 5, "episode_id": [0, 0, 0, 1, 1, 1]}
    log = Dataset(states, [0] * 6, states, states + 1, **columns, times=[0, 2, 4, 1, 3, 5])
    part, durations = timed_steps(log)
    assert (part.rewards.tolist(), durations.tolist()) == ([0, 1, 3, 4, 5], [2, 2, 2, 2, 0])
    assert (part.unfollowed.rewards.tolist(), part.truncated.argmax()) == ([2], 1)


def wandering():
    """The visits, with a real-valued state that changes neither pay nor time."""
    table = visits(150)
    return as_log(table.assign(state=np.random.default_rng(1).standard_normal(len(table))))


def test_the_loop_and_the_correction_in_learned_features():
    result = evaluate_policy(wandering(), coin(0.8), GAMMA, per="1D", simulator=False, **QUICK)
    assert result.value == pytest.approx(worth(0.8), rel=0.01)
    assert result.diagnostics.corrected_share > 0.5
    assert result.v([[0.0]]) == pytest.approx(worth(0.8), rel=0.02)


@pytest.mark.slow
def test_the_simulator():
    result = evaluate_policy(wandering(), coin(0.8), GAMMA, per="1D", correction=False, **QUICK)
    both = [result.value, result.diagnostics.second_opinion]
    assert both == pytest.approx([worth(0.8)] * 2, rel=0.02)


@pytest.mark.slow
def test_fitted_q_evaluation():
    result = evaluate_policy(visits(), coin(0.8), GAMMA, per="1D", method="fqe", simulator=False)
    assert result.value == pytest.approx(worth(0.8), rel=0.04)


def test_a_backtest():
    test = specope.backtest(visits(), GAMMA, per="1D", **QUICK)
    assert test.passed
    assert test.observed == pytest.approx(worth(0.5), rel=0.05)
    with pytest.raises(ValueError, match="another `per`"):
        evaluate_policy(visits(), coin(1), GAMMA, per="2D", backtest=test)


class ByTheRow:
    name = "by the row"

    def estimate(self, problem):
        return Estimate(value=0.0, stderr=1.0)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"times": None}, {}, "this log has none"),
        ({"times": visits()["date"][::-1]}, {}, "runs backwards after row 0"),
        ({"times": np.zeros(720)}, {"per": 1}, "No step of this log"),
        ({"times": np.arange(720)}, {}, "longer than the whole log"),
        ({}, {"per": 1}, "Dates are kept as seconds"),
        *(
            ({}, {"per": per}, "span of time above 0")
            for per in (0, "-1D", "7", "often", True, [1])
        ),
        ({}, {"horizon": 5}, "`horizon` cannot be used with `per`"),
        ({}, {"average": True}, "`per` cannot be used with `average`"),
        ({}, {"method": ByTheRow()}, "'by the row' cannot take `per`"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate_policy(as_log(visits(), **changes), coin(1), GAMMA, **{"per": "1D"} | options)


def test_long_steps_that_were_read_as_gaps_are_refused():
    table = visits(chance=0.8)
    with pytest.raises(ValueError, match='load it with `step_size="any"`'):
        evaluate_policy(table, LOGGED, GAMMA, per="1D")
    assert any('`per="1D"`' in note for note in load_dataset(table).notes)
    result = evaluate_policy(load_dataset(table, step_size="any"), LOGGED, GAMMA, per="1D")
    assert holds(result, worth(0.8))


@pytest.mark.parametrize("call", [specope.sensitivity, specope.return_distribution])
@pytest.mark.parametrize("asked", [{"per": "1D"}, {"average": True}])
def test_what_replays_single_returns_refuses(call, asked):
    with pytest.raises(ValueError, match=f"cannot take `{next(iter(asked))}`"):
        call(visits(), coin(1), 1, **asked)
    with pytest.raises(ValueError, match=f"cannot take `{next(iter(asked))}`"):
        specope.evaluate_learner(visits(), lambda log: coin(1), 1, **asked)
