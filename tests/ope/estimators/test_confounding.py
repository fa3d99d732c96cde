"""Proxies and instruments, on logs whose values are known on paper."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import specope
from specope import LOGGED, Dataset, IterativeNPIVEvaluator, compare_policies, evaluate_policy
from specope.cli import main
from specope.npiv import AugSpecIV
from specope.ope.estimators import base
from specope.support.advice import Option, options_in

QUICK = {"n_fits": 1, "steps": 10, "min_iterations": 3, "max_iterations": 4, "hidden": (16, 16)}
GAMMA, STEPS = 0.6, 8


def wards(episodes=1500, wrong=0.1, seed=0):
    """Half are frail, and that flips a tenth of the time. The frail are treated more, and earn 2
    less. Treatment adds 1, and changes nothing else."""
    rng, shape = np.random.default_rng(seed), (episodes, STEPS + 1)
    flips = rng.random(shape) < np.r_[0.5, np.full(STEPS, 0.1)]
    frail = flips.cumsum(1) % 2
    readings = np.stack([rng.integers(2, size=shape), frail != (rng.random(shape) < wrong)], -1)
    actions = (rng.random(shape) < 0.2 + 0.6 * frail).astype(int)
    rewards = actions - 2 * frail + 0.2 * rng.standard_normal(shape)
    return Dataset(
        readings[:, :-1].reshape(-1, 2),
        actions[:, :-1].ravel(),
        rewards[:, :-1].ravel(),
        readings[:, 1:].reshape(-1, 2),
        episode_id=np.arange(episodes).repeat(STEPS),
        observation_names=["ward", "<reading>"],
    )


def treat(chance):
    return lambda states: np.tile([1 - chance, chance], (len(states), 1))


def by_reading(states):
    return states[:, 1].astype(int)


def doses(episodes=600, strength=1.0, seed=0, **more):
    """A mood raises the dose and lowers the reward, which is s + dose. The dose adds to s' too."""
    rng = np.random.default_rng(seed)
    nudge, mood, noise = rng.standard_normal((3, episodes, STEPS))
    dose, s = strength * nudge + mood, np.zeros((episodes, STEPS + 1))
    s[:, 0] = rng.standard_normal(episodes)
    for t in range(STEPS):
        s[:, t + 1] = 0.5 * s[:, t] + 0.5 * (dose - mood + noise)[:, t]
    columns = s[:, :-1].reshape(-1, 1), dose.reshape(-1, 1), (s[:, :-1] + dose - 2 * mood).ravel()
    more = {"instruments": nudge.ravel(), "episode_id": np.arange(episodes).repeat(STEPS)} | more
    return Dataset(*columns, s[:, 1:].reshape(-1, 1), **more)


def one_dose(states):
    return np.ones((len(states), 1))


def dose_value(gamma, steps=200):
    return float(gamma ** np.arange(steps) @ (2 - 0.5 ** np.arange(steps)))


def holds(result, truth, width):
    return result.interval[0] < truth < result.interval[1] < result.interval[0] + width


@pytest.fixture(scope="module")
def compared():
    policies = {"always": treat(1.0), "by the reading": by_reading, "now": LOGGED}
    return compare_policies(wards(), policies, GAMMA, proxies=["<reading>"], **QUICK)


def test_proxies_find_the_value_whether_or_not_the_policy_reads_them(compared):
    always, reading, now = (compared.results[k] for k in ("always", "by the reading", "now"))
    assert holds(always, 0.0, 0.8)
    assert holds(reading, -0.5 / (1 - GAMMA), 0.8)
    assert always.diagnostics.ignoring_confounding < always.interval[0] - 0.3
    assert holds(compared.difference("always", "now"), 0.5 / (1 - GAMMA), 0.8)
    assert not any(finding.serious for finding in (*always.findings, *now.findings))


def test_without_them_one_finding_leads_to_proxies():
    result = evaluate_policy(wards(600), treat(1.0), GAMMA, method="lstd")
    (finding,) = (finding for finding in result.findings if finding.serious)
    assert Option("proxies") in options_in(finding.message)


def test_a_horizon_with_a_policy_that_tosses_a_coin():
    result = evaluate_policy(wards(), treat(0.8), 1.0, horizon=3, proxies=1, **QUICK)
    assert holds(result, 3 * (0.8 - 1), 0.8)


def test_a_constant_in_the_rewards_only_shifts_the_value(compared):
    log = wards()
    log.rewards = log.rewards + 1000
    result = evaluate_policy(log, by_reading, GAMMA, proxies=[1], **QUICK)
    before = compared.results["by the reading"].value
    assert result.value - 1000 / (1 - GAMMA) == pytest.approx(before, abs=0.02)


@pytest.mark.parametrize("horizon", [None, 2])
def test_instruments_find_the_value_of_a_dose(horizon):
    result = evaluate_policy(doses(), one_dose, GAMMA, horizon=horizon, **QUICK)
    assert holds(result, dose_value(GAMMA, horizon or 200), 1.5)
    assert result.diagnostics.ignoring_confounding < result.interval[0] - 0.5


def test_the_discount_may_go_by_the_clock_but_the_long_run_is_refused():
    gaps = np.random.default_rng(0).choice([1.0, 3.0], (600, STEPS))
    result = evaluate_policy(doses(times=gaps.cumsum(1).ravel()), one_dose, 0.8, per=1, **QUICK)
    assert holds(result, dose_value((0.8 + 0.8**3) / 2), 2.0)
    with pytest.raises(ValueError, match="`average=True` cannot be used with `instruments`"):
        evaluate_policy(doses(), one_dose, 1.0, average=True)


def test_one_step_with_a_binary_nudge_agrees_with_walds_estimator():
    rng, n = np.random.default_rng(0), 10_000
    nudge, need = rng.integers(2, size=n), rng.standard_normal(n)
    actions = (need + 2 * nudge > 1).astype(int)
    rewards = actions - 2 * need
    log = Dataset(np.zeros((n, 1)), actions, rewards, terminated=np.ones(n), instruments=nudge)
    gain = compare_policies(log, {"all": treat(1.0), "none": treat(0.0)}, 1.0, **QUICK)
    gain = gain.difference("all", "none")
    wald = np.cov(rewards, nudge)[0, 1] / np.cov(actions, nudge)[0, 1]
    stderr = 2 / np.sqrt(n) / abs(np.cov(actions, nudge)[0, 1] / nudge.std())
    assert gain.value == pytest.approx(wald, abs=0.02)
    assert np.ptp(gain.interval) == pytest.approx(2 * 1.96 * stderr, rel=0.2)


def test_instruments_stand_in_for_the_past_on_one_step():
    rng, n = np.random.default_rng(0), 10_000
    level = rng.standard_normal(n)
    first, second = level + 0.7 * rng.standard_normal((2, n))
    actions = (level + rng.logistic(size=n) > 0).astype(int)
    fields = first[:, None], actions, actions - 2 * level, None, np.ones(n)
    result = evaluate_policy(
        Dataset(*fields, instruments=second), treat(1.0), 1, proxies=0, **QUICK
    )
    assert holds(result, 1.0, 0.5)
    assert result.diagnostics.confounding == ("proxies", "instruments")
    with pytest.raises(ValueError, match=r"one step each\. Give the log `instruments`"):
        evaluate_policy(Dataset(*fields), treat(1.0), 1, proxies=0)


@pytest.mark.parametrize(
    ("log", "policy", "asked", "truth", "option"),
    [
        (wards(500, wrong=0.5), treat(1.0), {"proxies": [1]}, 0.0, "proxies"),
        (doses(strength=0.0), one_dose, {}, dose_value(GAMMA), "instruments"),
    ],
)
def test_worthless_ones_give_a_wide_interval_and_a_doubt(log, policy, asked, truth, option):
    result = evaluate_policy(log, policy, GAMMA, **asked, **QUICK)
    assert result.interval[0] < truth < result.interval[1]
    assert any(f"{option}" in doubt and "too weak" in doubt for doubt in result.doubts)
    assert Option(option) in options_in(result.doubts)


def test_a_second_hidden_trait_with_no_reading_is_a_doubt():
    rng, shape = np.random.default_rng(0), (4000, STEPS + 1)
    seen, unseen = ((rng.random((2, *shape)) < np.r_[0.5, np.full(STEPS, 0.1)]).cumsum(2)) % 2
    readings = 1.0 * (seen != (rng.random(shape) < 0.1))
    actions = (rng.random(shape) < 0.1 + 0.4 * seen + 0.4 * unseen).astype(int)
    rewards = actions - 2 * seen - 0.7 * (unseen - 0.5) + 0.2 * rng.standard_normal(shape)
    columns = (column[:, :-1].ravel() for column in (readings, actions, rewards))
    log = Dataset(*columns, readings[:, 1:].ravel(), episode_id=np.arange(4000).repeat(STEPS))
    result = evaluate_policy(log, treat(1.0), GAMMA, proxies=0, **QUICK)
    assert any("do not account for what is hidden" in doubt for doubt in result.doubts)
    assert result.interval[0] < 0 < result.interval[1]


@pytest.mark.parametrize(
    ("log", "policy", "asked"),
    [(wards(100), treat(1.0), {"proxies": 1}), (doses(100), one_dose, {})],
)
def test_the_same_loop_refits_augspeciv_and_no_simulator_runs(monkeypatch, log, policy, asked):
    refits, refit, seen = [], AugSpecIV.partial_fit, []
    monkeypatch.setattr(
        AugSpecIV, "partial_fit", lambda *a, **k: refits.append(a[2]) or refit(*a, **k)
    )
    monkeypatch.setattr(base, "Simulator", None)
    method = IterativeNPIVEvaluator(callback=seen.append, **QUICK)
    result = evaluate_policy(log, policy, GAMMA, method=method, **asked)
    assert len(refits) == len(seen) == len(result.history) > 1
    assert not refits[0].equal(refits[1])
    assert [stage.name for stage in result.plan] == ["prepare", "fit", "diagnose"]


def test_an_inner_estimator_of_ones_own_gives_the_instruments_features():
    class Squares:
        def partial_fit(self, x, y, z, **more):
            return self

        def instrument_features(self, z):
            return torch.cat([z, z**2], 1)

    result = evaluate_policy(doses(), one_dose, GAMMA, npiv=Squares(), **QUICK)
    assert holds(result, dose_value(GAMMA), 3.0)
    assert result.diagnostics.ignoring_confounding < result.interval[0]


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"proxies": ["pulse"]}, "'pulse', which is no column.*'ward'"),
        ({"proxies": [2]}, "position from 0 to 1"),
        ({"proxies": [0.5]}, "must list names"),
        ({"proxies": [1], "history": 1}, "`proxies` cannot be used with `history`"),
        ({"proxies": [1], "table": True}, "`table=True` cannot be used with `proxies`"),
        ({"proxies": [1], "backtest": True}, "A backtest assumes.*`proxies`"),
        *(({"proxies": [1], "method": m}, f"'{m}' assumes.*`proxies`") for m in ("fqe", "wdr")),
    ],
)
def test_bad_input_is_refused_before_training(monkeypatch, asked, words):
    monkeypatch.setattr(AugSpecIV, "partial_fit", None)
    with pytest.raises(ValueError, match=words):
        evaluate_policy(wards(20), treat(1.0), GAMMA, **asked)


def test_what_assumes_no_confounding_refuses_instruments():
    log = doses(20)
    for method in set(specope.ope.METHODS) - {"augspeciv", "speciv", "lstd"}:
        with pytest.raises(ValueError, match="cannot use `instruments`"):
            evaluate_policy(log, one_dose, GAMMA, method=method)
    for ask in (specope.return_distribution, specope.sensitivity):
        with pytest.raises(ValueError, match="cannot use `instruments`"):
            ask(log, one_dose, GAMMA)
    with pytest.raises(ValueError, match="`proxies` cannot be used with continuous actions"):
        evaluate_policy(log, one_dose, GAMMA, proxies=[0])
    with pytest.raises(ValueError, match="`instruments` never vary"):
        evaluate_policy(doses(20, instruments=np.ones(20 * STEPS)), one_dose, GAMMA)


def test_an_action_or_a_reading_among_its_own_instruments_is_refused(monkeypatch):
    monkeypatch.setattr(AugSpecIV, "partial_fit", None)
    log = doses(50)
    with pytest.raises(ValueError, match="`instruments` hold the action itself"):
        evaluate_policy(
            doses(50, instruments=np.c_[log.instruments, np.exp(log.actions)]), one_dose, GAMMA
        )
    log = wards(50)
    columns = log.observations, log.actions, log.rewards, log.next_observations
    log = Dataset(*columns, episode_id=log.episode_id, instruments=2.54 * log.observations[:, 1])
    with pytest.raises(ValueError, match="`instruments` hold the reading 1 itself"):
        evaluate_policy(log, treat(1.0), GAMMA, proxies=1)


@pytest.mark.parametrize("stale", [None, "once", "gaps", "repeats"])
def test_a_reading_that_is_carried_forward_is_a_doubt(stale):
    log, rng = wards(100), np.random.default_rng(0)
    frame = pd.DataFrame({"episode": log.episode_id, "action": log.actions, "reward": log.rewards})
    frame["lab"] = log.observations[:, 1] + (stale == "repeats") * rng.normal(0, 0.3, len(log))
    if stale == "once":
        frame["lab"] = frame.groupby("episode")["lab"].transform("first")
    elif stale:
        frame.loc[1::2, "lab"] = np.nan
        frame = frame.ffill() if stale == "repeats" else frame
    log = specope.load_dataset(frame, observations=["lab"], missing="carry")
    doubts = evaluate_policy(log, treat(1.0), GAMMA, proxies=["lab"], **QUICK).doubts
    assert any("'lab' is carried forward" in doubt for doubt in doubts) == bool(stale)


def test_a_saved_comparison_reports_its_assumptions_and_the_confounded_value(compared, tmp_path):
    compared.save(tmp_path / "saved")
    loaded = specope.load_result(tmp_path / "saved")
    assert loaded.results == compared.results
    loaded.report(tmp_path / "page.html", step="visit")
    page = (tmp_path / "page.html").read_text()
    assert "ignoring the confounding" in page
    assert "noise is new at each <bdi>visit</bdi>" in page
    assert "in the column <bdi>&lt;reading&gt;</bdi>" in page
    assert "Nothing unlogged drove" not in page
    with pytest.raises(ValueError, match="With `proxies` only the mean"):
        loaded.results["always"].by_group("ward")


def test_a_saved_prepared_log_keeps_its_proxies(tmp_path):
    log, asked = wards(100), {"proxies": ["<reading>"], **QUICK}
    specope.prepare(log, GAMMA, **asked).save(tmp_path / "prepared")
    result = specope.load_prepared(tmp_path / "prepared").evaluate(treat(1.0))
    assert result.value == evaluate_policy(log, treat(1.0), GAMMA, **asked).value


def test_the_command_line_takes_both_and_cross_checks_with_nothing_confounded(tmp_path, capsys):
    log, page = wards(100), tmp_path / "page.html"
    columns = {"episode": log.episode_id, "action": log.actions, "reward": log.rewards}
    columns |= {"lab": log.observations[:, 1], "coin": log.observations[:, 0]}
    pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "rules.py").write_text("def always(states):\n    return [1] * len(states)\n")
    command = ["evaluate", str(tmp_path / "log.csv"), "--policy", f"{tmp_path}/rules.py:always"]
    command += ["--gamma", "0.6", "--json", "--set", "max_iterations=2", "--report", str(page)]
    command += ["--observations", "lab"]
    for option, column in (("proxies", "lab"), ("instruments", "coin")):
        with pytest.raises(SystemExit, match="0"):
            main([*command, f"--{option}", column])
        assert json.loads(capsys.readouterr().out)["diagnostics"]["confounding"] == [option]
        assert f"cannot use <code>{option}</code>" in page.read_text()
