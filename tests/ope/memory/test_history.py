"""`history`, and the judgement of hidden state by how far it moves a value."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import expit

import specope
from benchmarks.hidden.memory import NOISY_CARTPOLE, NOISY_LAB, lab_values
from specope import LOGGED, Dataset, evaluate_policy, load_dataset
from specope.checks import review_log
from specope.data.history import Timeline, added_to
from specope.ope import Problem, Settings
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.memory import HiddenState, with_summaries
from specope.ope.memory import past as filters
from specope.ope.memory.evidence import Evidence
from specope.ope.memory.summaries import Summaries
from specope.ope.running import Question

QUICK = {"method": "lstd", "simulator": False}
TREAT = NOISY_LAB.policies["over 0"]


def always_one(observations):
    return np.ones(len(observations), int)


def echo(**more):
    """The action is the next state, and a step pays if this state and the last one are 1."""
    actions = np.random.default_rng(0).integers(2, size=(200, 20))
    states = np.pad(actions, ((0, 0), (1, 0)))[:, :-1]
    rewards = states * np.pad(states, ((0, 0), (1, 0)))[:, :-1]
    columns = (column.ravel() for column in (states, actions, rewards))
    return Dataset(*columns, episode_id=np.arange(4000) // 20, **more)


def played(step, start, seen, logger, episodes=400, steps=20):
    """`step` gives rewards, next states and endings. The logger gives the chance of action 1."""
    rng, rows, ids = np.random.default_rng(0), [], np.arange(episodes)
    now = seen(states := start(rng, episodes), rng)
    for time in range(steps):
        actions = (rng.random(len(ids)) < logger(states)).astype(int)
        rewards, states, ended = step(states, actions, rng)
        following = seen(states, rng)
        rows.append((now, actions, rewards, following, ended, ~ended & (time == steps - 1), ids))
        states, now, ids = states[~ended], following[~ended], ids[~ended]
    *columns, ids = map(np.concatenate, zip(*rows, strict=True))
    return Dataset(*columns, episode_id=ids)


def with_weather(columns, weight=0.3, **size):
    """Column 1 drifts by itself, and adds to every policy's rewards alike."""

    def step(states, actions, rng):
        following = rng.normal(states * [0.7, 0.8] + np.c_[0.3 * actions, 0 * actions], 0.5)
        rewards = states[:, 0] - 0.2 * actions + weight * states[:, 1]
        return rewards, following, np.zeros(len(states), bool)

    start = lambda rng, n: rng.standard_normal((n, 2))  # noqa: E731
    return played(step, start, lambda states, rng: states[:, :columns], lambda states: 0.5, **size)


def hidden_state(result):
    return [finding for finding in result.findings if finding.name == "hidden_state"]


def judged(log, policy, gamma, within, history=None):
    """The findings for a value whose interval reaches so far to each side."""
    log, findings = Question(log, gamma, history=history).review
    coded = CodedLog(log, gamma, Settings())
    target = TargetPolicy(coded, Problem(log, policy, gamma))
    return HiddenState.of(coded, findings).judge(target, within, findings)


@pytest.fixture(scope="module")
def lab():
    return NOISY_LAB.log(0, 6000)


@pytest.fixture(scope="module")
def prepared(lab):
    return specope.prepare(lab, 1.0, horizon=10, history="auto", **QUICK)


@pytest.mark.parametrize("decay", [0.6, 0.995, 1.0])
def test_decayed_sums_stay_within_their_episodes(decay):
    rng = np.random.default_rng(0)
    elapsed = np.concatenate([np.arange(length) for length in rng.integers(1, 70, 20)])
    signals = rng.standard_normal((len(elapsed), 2)).astype(np.float32)
    expected = signals.copy()
    for row in np.flatnonzero(elapsed):
        expected[row] += decay * expected[row - 1]
    np.testing.assert_allclose(filters._decayed_sums(signals, elapsed, decay), expected, atol=1e-4)


def test_the_summary_of_a_noisy_linear_system_is_its_kalman_filter():
    def step(states, actions, rng):
        following = rng.normal(0.9 * states + 0.5 * (actions[:, None] - 0.5), 0.3)
        return rng.standard_normal(len(states)), following, np.zeros(len(states), bool)

    start = lambda rng, n: 0.4 * rng.standard_normal((n, 1))  # noqa: E731
    log = played(step, start, lambda x, rng: rng.normal(x), lambda x: 0.5, episodes=500, steps=30)
    timeline = Timeline.of(log)
    seen, taken = (part[timeline.rows].reshape(500, 30) for part in (log.observations, log.actions))
    mean, variance, predicted = np.zeros(500), 0.16, []
    for time in range(30):
        gain = variance / (variance + 1)
        mean = 0.9 * (mean + gain * (seen[:, time] - mean)) + 0.5 * (taken[:, time] - 0.5)
        variance = 0.81 * (1 - gain) * variance + 0.09
        predicted.append(mean)
    summaries = Summaries(filters.Past(log, timeline))
    assert summaries.count == 1
    assert abs(np.corrcoef(summaries.after(1)[:, 0], np.transpose(predicted).ravel())[0, 1]) > 0.98


@pytest.mark.parametrize("history", ["auto", 1])
def test_few_states_gain_their_last_step_and_stay_exact(history):
    result = evaluate_policy(echo(), always_one, 0.9, history=history, **QUICK)
    assert result.value == pytest.approx(8.1, abs=1e-3)
    assert result.reliable
    # As logged, an observation is the start of an episode.
    np.testing.assert_allclose(result.v(np.array([0])), [8.1], atol=0.01)
    np.testing.assert_allclose(result.q(np.array([0, 0]), [0, 1]), [7.29, 8.1], atol=0.01)


def test_the_finding_advises_auto():
    (finding,) = hidden_state(evaluate_policy(echo(), always_one, 0.9, **QUICK))
    assert finding.serious
    assert '`history="auto"`' in finding.message


def test_auto_adds_nothing_where_nothing_is_hidden():
    log = with_weather(2)
    added, findings = Question(log, 0.9, history="auto").review
    assert added.observations is log.observations
    assert (added.notes, findings) == (log.notes, ())


def test_a_logger_with_a_memory_is_no_hidden_state():
    """Each episode has a habit of its own, so its past does predict its future."""

    def step(states, actions, rng):
        following = np.c_[rng.normal(0.7 * states[:, 0] + actions, 0.5), states[:, 1]]
        return states[:, 0], following, np.zeros(len(states), bool)

    start = lambda rng, n: np.c_[rng.standard_normal(n), rng.choice([0.1, 0.9], n)]  # noqa: E731
    evidence = Evidence.of(played(step, start, lambda x, rng: x[:, :1], lambda x: x[:, 1]))
    assert evidence is not None
    assert not evidence.is_hidden


def test_hidden_state_that_cannot_move_the_value_is_only_a_note():
    log = with_weather(1, episodes=1000)
    assert any(finding.serious for finding in specope.check_log(log, 0.9))
    (finding,) = judged(log, always_one, 0.9, within=0.3)
    assert not finding.serious
    assert "within its interval" in finding.message


@pytest.mark.parametrize("history", [None, 1])
def test_too_little_history_stays_a_doubt(history):
    log, policy = NOISY_CARTPOLE.log(0, 12_000), NOISY_CARTPOLE.policies["40%"]
    (finding,) = judged(log, policy, 0.99, within=4, history=history)
    assert finding.serious
    assert '`history="auto"`' in finding.message


def test_a_finding_of_hidden_state_can_be_overruled():
    result = evaluate_policy(echo(), always_one, 0.9, overrule="hidden_state", **QUICK)
    assert not any(finding.serious for finding in result.findings)


def with_product(lag):
    """The reward is the product of a reading and the one so many steps before it."""

    def step(states, actions, rng):
        following = np.c_[rng.standard_normal(len(states)), states[:, :-1]]
        return states[:, 0] * states[:, lag] + actions, following, np.zeros(len(states), bool)

    def start(rng, n):
        return np.c_[rng.standard_normal(n), np.zeros((n, lag))]

    return played(step, start, lambda states, rng: states[:, :1], lambda states: 0.5)


@pytest.mark.parametrize("lag", [1, 2])
def test_a_past_that_no_linear_summary_holds_is_added_as_it_is(lag):
    log, findings = Question(with_product(lag), 0.9, history="auto").review
    assert added_to(log) == (False, lag)
    assert not findings


def test_auto_says_so_if_it_cannot_add_enough():
    review = review_log(echo(), 0.9)
    (finding,) = with_summaries(review, check=lambda longer: review).findings
    assert finding.serious
    assert "does not hold that" in finding.message


@pytest.mark.parametrize("constant", ["observations", "actions", "rewards", "all", "lengths"])
def test_odd_logs_raise_no_error(constant, lab):
    columns = {name: getattr(lab, name) for name in ("observations", "actions", "rewards")}
    columns = {k: v * (constant not in (k, "all")) for k, v in columns.items()}
    ids = lab.episode_id * 2 + (constant == "lengths") * (np.arange(len(lab)) % 10 > 0)
    evidence = Evidence.of(
        Dataset(
            **columns,
            next_observations=lab.next_observations * (constant not in ("observations", "all")),
            episode_id=ids,
        )
    )
    assert (evidence is None) == (constant == "all")
    assert evidence is None or (evidence.is_hidden and np.isfinite(evidence.after).all())
    assert evidence is None or evidence.rewards_predict_actions() == (constant == "observations")


def test_a_doctor_who_saw_more_is_not_hidden_by_history():
    problem = replace(NOISY_LAB, play_logger=partial(lab_values, sees_illness=True))
    (finding,) = judged(problem.log(0, 12_000), TREAT, 0.9, within=1, history="auto")
    assert finding.serious
    assert "`proxies`" in finding.message


def test_a_lasting_trait_shows_in_the_earlier_actions():
    """Loyal customers stay, spend more, and get fewer discounts."""

    def step(states, actions, rng):
        loyalty, season = states.T
        spent = np.exp(rng.normal(3 + 0.3 * loyalty + 0.2 * season, 0.7)) * (1 - 0.1 * actions)
        following = np.c_[loyalty, rng.normal(0.8 * season, 0.6)]
        return spent, following, rng.random(len(states)) < expit(-3 - 0.5 * loyalty)

    start = lambda rng, n: rng.standard_normal((n, 2))  # noqa: E731
    log = played(step, start, lambda x, rng: x[:, 1:], lambda x: expit(-1.5 * x[:, 0]), 800)
    (finding,) = specope.check_log(log, 0.95)
    assert (finding.name, finding.serious) == ("hidden_state", True)
    assert "earlier actions" in finding.message
    assert any(found.serious for found in judged(log, always_one, 0.95, 50, history="auto"))


def test_a_prepared_log_keeps_its_history_in_a_file(prepared, lab, tmp_path):
    result = prepared.evaluate(TREAT)
    assert any("summar" in note for note in result.notes)
    assert not hidden_state(result)
    prepared.save(tmp_path / "log")
    assert specope.load_prepared(tmp_path / "log").evaluate(TREAT) == result


def test_q_and_v_take_observations_as_logged(prepared, lab, tmp_path):
    prepared.evaluate(TREAT).save(tmp_path / "result")
    result, starts = specope.load_result(tmp_path / "result"), lab.initial_observations
    q = result.q(starts, TREAT(starts).argmax(1))
    assert q.mean() == pytest.approx(result.value, abs=0.02)
    assert result.v(starts).mean() == pytest.approx(result.value, abs=0.2)
    seen = torch.tensor(starts, requires_grad=True)
    values = result.q_module()(seen, torch.tensor(TREAT(starts).argmax(1)))
    np.testing.assert_allclose(values.detach(), q, atol=1e-4)
    assert torch.autograd.grad(values.sum(), seen)[0].mean() < 0


def test_a_checkpoint_tells_one_history_from_another(tmp_path):
    def run(history):
        asked = {"history": history, "checkpoint": tmp_path, **QUICK}
        return specope.sweep(echo(), {"pi": always_one}, 0.9, **asked).comparison().results["pi"]

    first, other, again = run(0), run("auto"), run(0)
    assert first.value != other.value
    assert again == first
    assert (again.reliable, other.reliable) == (False, True)


def test_summaries_follow_interleaved_episodes_and_rows_with_no_successor(lab):
    ids, turns = lab.episode_id, np.argsort(np.arange(len(lab)) % 10, kind="stable")

    def summaries(rows):
        columns = (part[rows] for part in (lab.observations, lab.actions, lab.rewards))
        log = Dataset(*columns, episode_id=ids[rows], observation_names=["lab"])
        return Question(log, 0.9, history="auto").review.dataset

    ordered, mixed = summaries(np.arange(len(lab))), summaries(turns)
    order = np.argsort(mixed.episode_id, kind="stable")
    np.testing.assert_allclose(
        mixed.observations["summary"][order], ordered.observations["summary"], atol=1e-3
    )
    last = ordered.next_observations["summary"][ordered.truncated]
    np.testing.assert_array_equal(ordered.unfollowed.observations["summary"], last)
    assert len(ordered.observation_names) == 1 + last.shape[1]
    assert not review_log(ordered, 0.9).findings


@pytest.mark.parametrize("history", ["all", -1, 1.5, True, 1000])
def test_a_bad_history_is_refused(history):
    with pytest.raises(ValueError, match="`history` is"):
        evaluate_policy(echo(), always_one, 0.9, history=history)


def test_auto_is_no_option_of_loading():
    with pytest.raises(ValueError, match="`evaluate_policy`"):
        load_dataset(echo(), history="auto")


def test_a_backtest_takes_a_history():
    assert specope.backtest(echo(), 0.9, history="auto", **QUICK).passed


@pytest.mark.slow
def test_the_gain_from_treating_by_a_noisy_lab_value():
    policies = {"treat": TREAT, "logged": LOGGED}
    found = specope.compare_policies(
        NOISY_LAB.log(1, 20_000), policies, 1.0, horizon=10, history="auto"
    )
    gain = found.difference("treat", "logged")
    assert gain.interval[0] < 1.55 < gain.interval[1] < gain.interval[0] + 0.8
    assert found.results["treat"].reliable
