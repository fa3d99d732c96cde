"""`evaluate_learner` does not flatter a policy that is learned from the log."""

import json

import numpy as np
import pytest
from coins import COINS, SEQUENTIAL, SPARSE
from toys import coin, constant, drift, drift_value, switch, switch_value

from specope import Dataset, check_log, evaluate_learner, evaluate_policy, load_result
from specope.ope import Estimate
from specope.ope.cross_validation import disagreement, pooled_uncertainty
from specope.ope.uncertainty import Uncertainty


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.fixture(scope="module")
def coins():
    """The log, on which every policy is worth 0.5, and the value of its greedy learner."""
    log = COINS.log(0)
    return log, evaluate_learner(log, COINS.learn, 1, steps=2)


def test_a_greedy_table_of_coin_tosses_is_worth_a_half(coins):
    log, result = coins
    assert evaluate_policy(log, COINS.learn(log), 1, steps=2).interval[0] > 0.6
    assert result.value == pytest.approx(0.5, abs=0.04)
    assert holds(result, 0.5)
    assert result.interval[1] < 0.6


def test_the_result_is_shown_saved_and_has_no_q(coins, tmp_path):
    log, result = coins
    assert "6,000 rows" in str(result)
    assert "not of one policy" in result.notes[0]
    assert np.mean(result.diagnostics.fit_values) == pytest.approx(result.value)
    result.save(tmp_path / "result.specope")
    reopened = load_result(tmp_path / "result.specope")
    assert json.dumps(reopened.to_dict()) == json.dumps(result.to_dict())
    reopened.report(tmp_path / "report.html")
    assert "not of one policy" in (tmp_path / "report.html").read_text("utf-8")
    for own in (result, reopened):
        with pytest.raises(ValueError, match="no Q"):
            own.q(log.observations, log.actions)


def test_a_sequential_learner_gets_the_exact_value_of_its_policies():
    log, truths = SEQUENTIAL.log(0), []

    def learn(part):
        truths.append(SEQUENTIAL.value(table := SEQUENTIAL.learn(part)))
        return table

    result = evaluate_learner(log, learn, SEQUENTIAL.gamma, method="mis")
    assert result.value == pytest.approx(np.mean(truths), rel=0.05)
    assert holds(result, np.mean(truths))


def test_a_learner_that_ignores_the_log_loses_nothing_by_the_folds():
    log = switch(500, 4, noise=0.3)
    options = {"method": "wpdis", "horizon": 2, "level": 0.8}
    result = evaluate_learner(log, lambda part: coin(0.6), 1, **options)
    whole = evaluate_policy(log, coin(0.6), 1, **options)
    assert (result.horizon, result.level, result.method) == (2, 0.8, "wpdis")
    assert result.value == pytest.approx(whole.value, abs=0.02)
    assert np.ptp(result.interval) == pytest.approx(np.ptp(whole.interval), rel=0.25)


class Spy:
    """An estimator that tells the logs it was given by their rewards, and doubts small ones."""

    name = "spy"

    def __init__(self, least=0):
        self.least, self.judged, self.learned = least, [], []

    def learn(self, log):
        self.learned.append(set(log.rewards))
        return coin(np.random.random())  # noqa: NPY002

    def estimate(self, problem):
        self.judged.append(set(problem.dataset.rewards))
        value = problem.policy(problem.dataset.observations[:1])[0, 1]
        doubts = ["Too small."] * (len(problem.dataset) < self.least)
        return Estimate(value=1e-3 * value, stderr=1e-3, doubts=doubts)


def spied(**options):
    spy = Spy()
    return spy, evaluate_learner(switch(30, 5, noise=1), spy.learn, 0.9, 3, method=spy, **options)


def test_each_episode_judges_once_and_never_what_it_taught():
    spy, _ = spied()
    everything = set(switch(30, 5, noise=1)["rewards"])
    assert [len(own) for own in spy.judged] == [50, 50, 50]
    assert set.union(*spy.judged) == everything
    assert spy.learned == [everything - own for own in spy.judged]


def test_the_seed_reaches_a_learner_that_draws():
    assert spied(seed=1)[1].value == spied(seed=1)[1].value != spied(seed=2)[1].value


def test_a_doubt_counts_if_the_whole_log_or_half_of_the_folds_have_it():
    def result(least):
        spy = Spy(least)  # The folds have 50, 55 and 55 rows.
        return evaluate_learner(switch(32, 5, noise=1), spy.learn, 0.9, 3, method=spy)

    assert result(51).reliable
    assert any("1 of the 3 folds" in note and "Too small." in note for note in result(51).notes)
    (doubt,) = result(100).doubts
    assert "3 of the 3 folds" in doubt
    assert result(1000).doubts == ("Too small.",)


def test_folds_that_lack_the_policys_actions_are_doubted():
    result = evaluate_learner(SPARSE.log(0), SPARSE.learn, 1, 15, method="mis")
    assert any("fewer `folds`" in own and "lacks its action" in own for own in result.doubts)


def test_only_the_pooled_width_is_judged():
    log = switch(2000, 2, noise=0.01)
    fold = Dataset(**log).split(0.1)[0]
    options = {"method": "wis", "horizon": 2}
    assert not evaluate_policy(fold, coin(0.5), 0.9, **options).reliable
    result = evaluate_learner(log, lambda part: coin(0.5), 0.9, 10, **options)
    assert result.reliable
    assert not any("only good to" in note for note in result.notes)
    few = evaluate_learner(switch(200, 2), lambda part: coin(0.5), 0.9, 2, **options)
    assert sum("only good to" in doubt for doubt in few.doubts) == 1


def test_an_action_that_was_never_logged_is_doubted():
    result = evaluate_learner(switch(), lambda part: lambda s: np.full(len(s), 2), 0.9, 2, steps=2)
    assert any("never shows" in doubt for doubt in result.doubts)


def test_the_whole_log_is_checked_once():
    log = {name: np.concatenate([own] * 2) for name, own in switch(60, 20, noise=1).items()}
    result = evaluate_learner(log, lambda part: coin(0.5), 0.9, method="mis")
    assert "copies" in [finding.name for finding in result.findings]
    assert list(result.findings) == check_log(log, 0.9)


def test_continuous_actions():
    def learn(part):
        return constant(float(part.actions.max()) / 2)

    result = evaluate_learner(drift(), learn, 0.9, 2, method="lstd", simulator=False)
    assert result.value == pytest.approx(drift_value(0.5), rel=0.1)


def test_given_start_states_serve_every_fold():
    log = switch() | {"initial_observations": [[1.0]]}
    result = evaluate_learner(log, lambda part: coin(0.8), 0.9, method="mis")
    assert result.value == pytest.approx(1 + switch_value(0.8), rel=0.02)


def test_noise_averages_out_as_far_as_the_learner_is_stable_and_bias_does_not():
    def stderr(error, instability=0.0, values=(0, 0, 0, 0)):
        weights = np.full(4, 0.25)
        return pooled_uncertainty(np.array(values), [error] * 4, weights, instability).stderr

    noise = Uncertainty({"sampling": np.array([0.6, 0.8])})
    assert stderr(noise) == pytest.approx(0.5)
    assert stderr(noise, 0.1) == pytest.approx(0.5 * 1.3**0.5)
    assert stderr(noise, 0.9) == pytest.approx(0.5 * 2**0.5)
    assert stderr(Uncertainty({}, 1.0)) == pytest.approx(1)
    assert stderr(noise, values=(-1, 1, -1, 1)) == pytest.approx(0.5)
    assert stderr(noise, values=(-9, 9, -9, 9)) > 9


def test_disagreement_runs_from_0_to_1():
    assert disagreement([np.eye(2)[[0, 0]], np.eye(3)[[0, 2]]], discrete=True) == 0.5
    doses = np.array([[0.0], [1.0]])
    assert disagreement([doses, doses], discrete=False) == 0
    assert disagreement([doses, 1 - doses], discrete=False) == 1


def test_a_policy_in_place_of_a_learner_is_pointed_out():
    with pytest.raises(TypeError, match=r"`learn` raised this.*goes to `evaluate_policy`"):
        evaluate_learner(switch(), lambda states: states % 2, 0.9, method="mis")


def never_called(log):
    raise AssertionError("Bad input must be refused before anything is learned.")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"folds": 1}, "`folds` is 1"),
        ({"folds": 2.5}, "`folds` is 2.5"),
        ({"folds": 300}, "only 200 episodes"),
        ({"dataset": switch(1, 50)}, "a single episode"),
        ({"learn": np.eye(2)}, "must be a function that takes a `Dataset`"),
        ({"learn": lambda: coin(0.5)}, "must be a function that takes a `Dataset`"),
        ({"learn": lambda log: None}, "`learn` returned None"),
        ({"gamma": 1}, "no row of the log is `terminated`"),
        ({"gamma": 1, "dataset": switch() | {"terminated": np.arange(4000) == 3999}}, "fewer"),
        ({"level": 95}, "`level`"),
        ({"stepz": 3}, "stepz"),
    ],
)
def test_bad_input_is_refused(changes, message):
    arguments = {"dataset": switch(), "learn": never_called, "gamma": 0.9} | changes
    with pytest.raises(ValueError, match=message):
        evaluate_learner(**arguments)
