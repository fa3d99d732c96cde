"""Importance sampling, doubly robust and the marginal ratio, against answers known on paper."""

import json

import numpy as np
import pytest
from gymnasium import spaces
from toys import FiniteMDP, coin, constant, drift, drift_value, switch, switch_value
from typer.testing import CliRunner

from specope import LOGGED, Dataset, compare_policies, evaluate_policy, load_result, prepare
from specope.cli.app import app
from specope.policies import gaussian

EPISODIC = ("is", "wis", "pdis", "wpdis", "dr", "wdr")
FAMILY = (*EPISODIC, "mis")


def no_q(observations, actions):
    return np.zeros(len(actions))


def rough_q(observations, actions):
    return np.full(len(actions), 2.0)


def estimate(log, pi, gamma, method, **options):
    """With a fixed Q, which spares the loop."""
    options = ({"q": rough_q} if "dr" in method else {}) | options
    return evaluate_policy(log, pi, gamma, method=method, **options)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def is_near(result, truth):
    """For a single log. `benchmarks.intervals` counts how often intervals hold."""
    return abs(result.value - truth) < 3 * result.stderr


def said(sentences, words):
    return any(words in sentence for sentence in sentences)


def halves(log):
    return {**log, "propensities": np.full(len(log["rewards"]), 0.5)}


@pytest.mark.parametrize(
    ("method", "value"),
    # The ratios are 1.6 in an episode of one step, and 0.4 and 1.6 in one of two.
    [
        ("is", (1.6 + 0.64 * 4) / 2),
        ("wis", (1.6 + 0.64 * 4) / 2.24),
        ("pdis", (1.6 + 0.4 * 2 + 0.5 * 0.64 * 4) / 2),
        ("wpdis", (1.6 + 0.4 * 2) / 2 + 0.5 * 0.64 * 4 / 2.24),
        ("dr", 2 + (-1.6 + 0.4 + 0.5 * 0.64 * 2) / 2),
        ("wdr", 2 + (-1.6 + 0.4) / 2 + 0.5 * 0.64 * 2 / 2.24),
    ],
)
def test_two_interleaved_episodes_by_hand(method, value):
    log = Dataset(
        [0, 0, 1],
        [0, 1, 1],
        [2, 1, 4],
        None,
        [0, 1, 1],
        episode_id=[7, 8, 7],
        propensities=[0.5] * 3,
    )
    result = estimate(log, coin(0.8), 0.5, method)
    assert result.value == pytest.approx(value)
    assert said(result.doubts, "too few episodes (2)")


@pytest.mark.parametrize("horizon", [None, 3])
def test_the_marginal_ratio_is_exact_on_a_census(horizon):
    mdp, v = FiniteMDP(1, ending=True), np.zeros(6)
    for _ in range(horizon or 500):
        v = (mdp.pi * (mdp.rewards + 0.9 * mdp.transitions[..., :-1] @ v)).sum(1)
    log = mdp.census()
    log = Dataset(**log.arguments() | {"propensities": np.full(len(log), 1 / 3)})
    assert estimate(log, mdp.pi, 0.9, "mis", horizon=horizon).value == pytest.approx(v[0])


@pytest.mark.parametrize("method", FAMILY)
def test_logged_or_modelled_propensities(method):
    """The logger repeats its state seven times in ten."""
    rng = np.random.default_rng(0)
    repeats = rng.random((3000, 4)) < 0.7
    actions = np.cumsum(~repeats, 1) % 2
    states = np.pad(actions, ((0, 0), (1, 0)))[:, :-1].ravel()
    log = {"observations": states, "actions": actions.ravel(), "rewards": states}
    log |= {"next_observations": actions.ravel(), "truncated": np.arange(12000) % 4 == 3}
    logged = {"propensities": np.where(repeats, 0.7, 0.3).ravel()}
    for more, words in ((logged, "logged `propensities`"), ({}, "cross-fitted")):
        result = estimate(log | more, coin(0.6), 1.0, method, horizon=4)
        assert is_near(result, 1.8)
        assert result.stderr < 0.12
        assert said(result.notes, words)


def test_counted_propensities_hold_where_actions_are_rare():
    rng = np.random.default_rng(5)
    pi, states = rng.dirichlet(np.full(25, 0.1), 200), rng.integers(200, size=8000)
    actions = (pi.cumsum(1)[states, :-1] < rng.random((8000, 1))).sum(1)
    log = Dataset(states, actions, np.ones(8000), terminated=states >= 0)
    assert estimate(log, pi, 1, "is").value == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("discrete", [True, False])
def test_the_logging_policy_is_learned_in_real_states(discrete):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(4000, 1))
    if discrete:
        a, pi, truth = (rng.random((4000, 1)) < 1 / (1 + np.exp(-x))).astype(int), coin(0.5), 0.0
    else:
        a, pi, truth = rng.normal(0.5 * x, 1), gaussian(constant(0.0), 0.5), 0.0
    log = Dataset(x, a, (a * x).ravel(), terminated=np.ones(4000, bool))
    result = estimate(log, pi, 1.0, "wis")
    assert log.rewards.mean() > 0.19
    assert result.value == pytest.approx(truth, abs=0.04)
    assert holds(result, truth)


@pytest.mark.parametrize("method", ["dr", "wdr"])
def test_doubly_robust_needs_only_one_of_its_models(method):
    log, truth = halves(switch(3000, 8)), switch_value(0.7, 0.5)
    wrong = log | {"propensities": np.where(log["actions"], 0.7, 0.3)}

    def wrong_q(states, actions):
        return 1.0 - actions

    assert abs(estimate(wrong, coin(0.7), 0.5, "wpdis").value - truth) > 0.15
    result = evaluate_policy(wrong, coin(0.7), 0.5, method=method, steps=5)
    assert result.value == pytest.approx(truth, abs=1e-3)
    result = estimate(log, coin(0.7), 0.5, method, q=wrong_q)
    assert result.value == pytest.approx(truth, abs=0.06)
    assert holds(result, truth)


def test_doubly_robust_uses_the_q_of_the_steps_left():
    log = switch(300, 6)
    log["propensities"] = np.where(log["actions"], 0.7, 0.3)
    result = evaluate_policy(log, coin(0.7), 1.0, method="dr", horizon=4, steps=5)
    assert result.value == pytest.approx(2.1, abs=1e-3)


@pytest.mark.parametrize("method", EPISODIC)
def test_collapsed_weights_and_short_episodes_are_doubted(method):
    result = estimate(halves(switch(200, 60)), coin(1.0), 0.9, method)
    assert said(result.doubts, "collapsed")
    assert holds(result, 9)
    short = halves(switch(2000, 5))
    assert said(estimate(short, coin(0.5), 0.9, method).doubts, "`horizon=5`")
    assert said(estimate(short, coin(0.5), 0.9, method, horizon=9).doubts, "`horizon=5`")
    assert not said(estimate(short, coin(0.5), 0.9, method, horizon=5).doubts, "cut off")


@pytest.mark.parametrize("horizon", [None, 6])
def test_a_hidden_deadline_does_not_mislead_whole_episodes(horizon):
    log = halves(switch(2000, 6))
    log["terminated"] = log.pop("truncated")
    for method in ("wis", "wpdis", "dr"):
        result = estimate(log, coin(0.6), 1, method, horizon=horizon)
        assert is_near(result, 3)
        assert result.reliable
    result = estimate(log, coin(0.6), 1, "mis", horizon=horizon)
    assert is_near(result, 3) if horizon else not result.reliable


@pytest.mark.parametrize("method", ["wis", "pdis", "mis"])
def test_wrong_propensities_are_doubted(method):
    log = switch(3000, 2) | {"propensities": np.full(6000, 0.8)}
    assert said(estimate(log, coin(0.6), 1.0, method, horizon=2).doubts, "should average 1")


def survive(kept, episodes=4000, steps=40):
    """Reward 1 until an ending, which comes with chance 0.2 after action 1 and 0.4 after action 0.

    `kept` picks the rows that are logged. There are no next observations.
    """
    rng = np.random.default_rng(2)
    actions = rng.integers(2, size=(episodes, steps))
    ends = rng.random(actions.shape) < 0.4 - 0.2 * actions
    rows = (ends.cumsum(1) - ends == 0) & kept(rng, np.indices(ends.shape)[1], actions)
    episode, step = np.nonzero(rows)
    breaks = np.r_[True, (np.diff(episode) > 0) | (np.diff(step) > 1)]
    return Dataset(
        np.zeros(len(step), int),
        actions[rows],
        np.ones(len(step)),
        terminated=ends[rows],
        episode_id=breaks.cumsum(),
        is_first=step == 0,
        propensities=np.full(len(step), 0.5),
    )


CENSORING = {
    "lost rows": lambda rng, step, a: rng.random(step.shape) > 0.1,
    "cut off": lambda rng, step, a: step < rng.integers(1, 40, (len(step), 1)),
    "late entry": lambda rng, step, a: step >= rng.integers(3, size=(len(step), 1)),
}


@pytest.mark.parametrize("method", ["wis", "pdis", "wdr", "mis"])
@pytest.mark.parametrize("kept", CENSORING.values(), ids=CENSORING)
def test_censoring_leaves_the_value_alone(method, kept):
    result = estimate(survive(kept), coin(0.6), 0.9, method)
    assert is_near(result, 1 / (1 - 0.9 * 0.72))
    assert result.stderr < 0.12


@pytest.mark.parametrize("method", ["wpdis", "mis"])
def test_leaving_the_record_may_depend_on_the_action(method):
    def kept(rng, step, actions):
        leaves = rng.random(step.shape) < 0.3 * actions
        return leaves.cumsum(1) - leaves == 0

    result = estimate(survive(kept, 8000), coin(0.5), 0.9, method)
    assert result.value == pytest.approx(1 / (1 - 0.9 * 0.7), abs=0.06)


@pytest.mark.parametrize("method", FAMILY)
def test_follow_up_that_stops_at_a_fixed_time(method):
    log = survive(lambda rng, step, a: step < 5)
    whole, first = (estimate(log, coin(0.6), 0.95, method, horizon=h) for h in (None, 5))
    assert holds(first, (1 - (0.95 * 0.72) ** 5) / (1 - 0.95 * 0.72))
    assert holds(whole, 1 / (1 - 0.95 * 0.72)) if method == "mis" else not whole.reliable


def test_unfollowed_steps_may_lack_propensities():
    given = survive(lambda rng, step, a: step < 3).arguments()
    given["unfollowed"] = given["unfollowed"]._replace(propensities=None)
    result = estimate(Dataset(**given), coin(0.6), 1, "pdis", horizon=3)
    assert is_near(result, 1 + 0.72 + 0.72**2)
    assert said(result.notes, "theirs come from a model")


def test_a_model_of_two_loggers_as_one_is_doubted():
    rng = np.random.default_rng(7)
    actions = (rng.random((2000, 4)) < rng.choice([0.2, 0.8], (2000, 1))).astype(int).ravel()
    log = Dataset(0 * actions, actions, actions, 0 * actions, episode_id=np.arange(8000) // 4)
    assert said(estimate(log, coin(0.7), 1, "wis", horizon=4).doubts, "should average 1")


def test_the_command_line_takes_a_column_of_propensities(tmp_path):
    rows = (f"{i % 2},{i // 2 % 2},{i // 2 % 2},0.5" for i in range(400))
    (tmp_path / "log.csv").write_text("\n".join(["observation,action,reward,chance", *rows]))
    (tmp_path / "rule.py").write_text("def pi(states):\n    return [[0.2, 0.8]] * len(states)\n")
    line = ["evaluate", str(tmp_path / "log.csv"), "--policy", f"{tmp_path / 'rule.py'}:pi"]
    line += ["--gamma", "1", "--one-step", "--propensities", "chance", "--method", "is", "--json"]
    found = json.loads(CliRunner().invoke(app, line).stdout)
    assert found["value"] == pytest.approx(0.8)
    assert said(found["notes"], "logged `propensities`")


def test_other_start_states_are_matched_or_doubted():
    states = np.arange(3000) % 3
    log = {"observations": states, "actions": 0 * states, "rewards": states}
    log |= {"terminated": states >= 0}

    def result(starts):
        return estimate(log | {"initial_observations": starts}, np.ones((4, 1), int) * 0, 1, "is")

    assert result([1, 2, 2, 2]).value == pytest.approx(1.75)
    assert said(result([1, 3]).doubts, "No episode begins in 50%")


@pytest.mark.parametrize("method", ["wis", "pdis", "wdr"])
def test_continuous_actions_by_density_or_kernel(method):
    log = halves(drift(2000, 3))
    policies = {"exact": gaussian(constant(0.2), 0.25), "kernel": constant(0.2)}
    options = {"q": lambda states, actions: actions[:, 0]} if "dr" in method else {}
    found = compare_policies(log, policies, 1.0, method=method, horizon=3, **options).results
    for name, result in found.items():
        assert holds(result, 0.2 + 0.3)
        assert result.stderr < 0.1
        assert said(result.notes, "kernel") == (name == "kernel")


def test_the_marginal_ratio_outlasts_short_episodes_in_real_states():
    result = estimate(halves(drift(400, 5)), gaussian(constant(0.2), 0.25), 0.8, "mis")
    assert is_near(result, drift_value(0.2, 0.8))
    assert result.stderr < 0.15


def test_the_interval_allows_for_a_lopsided_kernel():
    result = estimate(halves(drift(1000, 10)), constant(1.0), 0.5, "wpdis")
    assert holds(result, drift_value(1.0, 0.5))


def test_the_marginal_ratio_shows_when_its_features_are_too_poor():
    """The reward is the square of one column among 31, which action 0 sets to 0."""
    log, states = halves(switch(400, 10)), np.random.default_rng(4).normal(size=(400, 11, 31))
    states[:, 1:, 0] *= log["actions"].reshape(400, 10)
    now, following = states[:, :-1].reshape(-1, 31), states[:, 1:].reshape(-1, 31)
    log |= {"observations": now, "next_observations": following, "rewards": now[:, 0] ** 2}
    result = estimate(log, coin(0.9), 0.8, "mis")
    assert holds(result, 1 + 0.9 * 4)
    assert not result.reliable or result.value == pytest.approx(4.6, abs=0.3)


def test_compound_actions_match_labels_and_smooth_numbers():
    rng, space = np.random.default_rng(3), spaces.Tuple([spaces.Discrete(3), spaces.Box(-1, 1, ())])
    drug, dose = rng.integers(3, size=4000), rng.uniform(-1, 1, 4000)
    log = {"observations": np.zeros(4000), "actions": (drug, dose), "action_space": space}
    log |= {"rewards": (drug == 1) + dose, "terminated": np.ones(4000, bool)}
    for more in ({"propensities": np.full(4000, 1 / 6)}, {}):
        result = estimate(log | more, lambda x: (np.ones(len(x), int), x * 0 + 0.3), 1, "wis")
        assert result.value == pytest.approx(1.3, abs=0.03)


@pytest.mark.parametrize("method", ["wis", "dr", "mis"])
def test_a_comparison_that_gains_a_policy_does_not_redo_the_others(method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path} | ({"q": no_q} if method == "dr" else {})
    first = compare_policies(switch(100, 4), {"a": coin(0.6)}, 0.5, **options)
    both = compare_policies(switch(100, 4), {"b": coin(0.4), "a": coin(0.6)}, 0.5, **options)
    assert both.results["a"].value == first.results["a"].value
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 2


def test_a_prepared_log_has_learned_all_that_no_policy_changes(monkeypatch):
    prepared = prepare(drift(60, 3), 0.5, method="dr", steps=2, hidden=(8,), simulator=False)
    monkeypatch.setattr("specope.ope.estimators.importance.base.log_propensities", None)
    monkeypatch.setattr("specope.ope.IterativeNPIVEvaluator.pretrain", None)
    first, _, again = (prepared.evaluate(gaussian(constant(a), 0.4)) for a in (0.2, 0.0, 0.2))
    assert first.value == again.value


def test_gaps_are_paired_and_results_are_kept(tmp_path):
    log, policies = halves(switch(1000, 4, noise=1)), {"a": coin(0.55), "b": coin(0.5)}
    table = compare_policies(log, policies, 1.0, method="wpdis", horizon=4, level=0.8)
    gap, result = table.difference("a", "b"), table.results["a"]
    assert gap.stderr < result.stderr / 4
    assert np.ptp(result.interval) == pytest.approx(2 * 1.28 * result.stderr, rel=0.05)
    result.save(tmp_path / "result")
    assert load_result(tmp_path / "result") == result


@pytest.mark.parametrize("method", ["wis", "dr", "mis"])
def test_groups_and_the_gain_over_the_logger(method):
    rng, group = np.random.default_rng(6), np.arange(4000) % 2
    actions = rng.integers(2, size=4000)
    log = {"observations": group, "actions": actions, "terminated": group >= 0}
    log = halves(log | {"rewards": group * actions + rng.normal(0, 0.1, 4000)})
    options = {"method": method} | ({"q": no_q} if method == "dr" else {})
    found = compare_policies(log, {"new": coin(0.9), "now": LOGGED}, 1, **options)
    assert is_near(found.difference("new", "now"), 0.2)
    groups = found.results["new"].by_group(group)
    assert is_near(groups[0], 0)
    assert is_near(groups[1], 0.9)
    assert groups[0].stderr < groups[1].stderr < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "is", "bandwidth": 0}, "`bandwidth` is 0"),
        ({"method": "wis", "steps": 3}, "cannot take these settings"),
        ({"method": "dr", "q": 3}, "must be a function"),
        ({"method": "dr", "q": no_q, "steps": 3}, "Leave out steps"),
        ({"method": "wdr", "q": lambda s, a: np.zeros(2)}, "one finite number for each row"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate_policy(switch(20, 3), coin(0.5), 0.5, **options)
