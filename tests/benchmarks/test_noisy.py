"""The noisy problems have the values that they claim, and the report counts rightly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.noisy import PROBLEMS, command, tuned
from benchmarks.noisy.problem import Truth
from benchmarks.noisy.report import table


def balances(chance):
    """The mean balance starts at exp(7.5), and grows by a factor that the action alone moves."""
    growth = np.exp(0.1**2 / 2) * (1 - chance + chance * np.exp(0.02))
    return np.exp(7.5) * (0.05 - 0.01 * chance) / (1 - 0.93 * growth)


def shops():
    level, lift = 0.5 * tuned._SHOP_LEVEL, 0.3 * tuned._SHOP_LIFT
    return (level + lift.clip(min=0)).mean(), (level + lift / 2).mean()


def two_drugs():
    """Under the logger, the two doses miss independently, each by 0 on average."""
    miss = norm.expect(lambda s: (0.2 * s - 0.5 * np.tanh(2 * s)) ** 2) + 0.6**2
    return 0, -2 * miss


def sharp_peak():
    def logged(s):
        gap = 0.2 * s - 0.5 * np.sin(2 * s)
        return 0.2 * np.sqrt(np.pi) * norm.pdf(gap, scale=np.sqrt(0.7**2 + 0.2**2 / 2))

    return 1, norm.expect(logged)


# The values of the policy and of the logger.
KNOWN = {
    "interaction": (0.4, 0.3),
    "rare_harm": (0, 0.6 * (0.7 - 0.02) / 2),
    "money": (0.375, 0.3),
    "money_over_time": (3.75, 3),
    "balances": (balances(1), balances(0.5)),
    "shops": shops(),
    "sharp_peak": sharp_peak(),
    "two_drugs": two_drugs(),
}


@pytest.mark.parametrize("name", KNOWN)
def test_true_values_match_closed_forms(name):
    problem, (value, logged) = replace(PROBLEMS[name], true_logs=20), KNOWN[name]
    truth = problem.truth
    stderr = truth.scale / np.sqrt(20 * problem.episodes)
    assert truth.value == pytest.approx(value, abs=4 * stderr)
    assert truth.gain == pytest.approx(value - logged, abs=6 * stderr)


def test_the_halves_and_the_scale_are_those_of_the_policys_returns():
    truth = replace(PROBLEMS["money"], true_logs=20).truth
    assert truth.halves == pytest.approx((0.45, 0.3), abs=0.01)
    assert truth.scale == pytest.approx(np.sqrt(0.375 * 0.625), abs=0.005)


def test_a_horizon_and_endings_cut_the_return():
    def step(states, actions, rng):
        return np.ones(len(states)), states + 1, states[:, 0] == 4

    def start(rng, n):
        return np.tile([[0.0] * 3, [3.0] * 3], (n // 2, 1))

    counting = replace(PROBLEMS["course"], start=start, step=step, episodes=10, true_logs=5)
    assert counting.truth.halves == (5, 2)
    assert replace(counting, horizon=3, gamma=0.5).truth.halves == (1.75, 1.5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_seed_decides_a_log(name):
    problem = replace(PROBLEMS[name], episodes=200, steps=min(PROBLEMS[name].steps, 30))
    first, same, other = (problem.log(seed) for seed in (0, 0, 1))
    assert first.n_episodes == 200
    for column in ("observations", "actions", "rewards"):
        assert np.array_equal(getattr(first, column), getattr(same, column))
        assert not np.array_equal(getattr(first, column), getattr(other, column))


@pytest.mark.parametrize(("name", "mean"), [("offers", 12), ("pricing", 8)])
def test_logged_propensities_are_the_loggers(name, mean):
    """The mean of 1 / propensity over a set of actions is its size."""
    log = PROBLEMS[name].log(0)
    inside = log.discrete or np.abs(log.actions[:, 0] - 20) < 4
    assert np.mean(inside / log.propensities) == pytest.approx(mean, rel=0.03)


TRUTH = Truth(value=10, gain=1, halves=(9, 11), scale=2)


def record(miss, half_width, reliable=True, **more):
    def around(truth, miss, half_width):
        return [truth + miss, truth + miss - half_width, truth + miss + half_width]

    return {
        "value": around(10, miss, half_width),
        "gain": around(1, miss / 10, 0.49),
        "lift": around(1 / 9, miss / 100, 0.02 if reliable else np.inf),
        "halves": [around(9, 0, 1), around(11, miss, half_width)],
        "stderr": half_width / 2,
        "reliable": reliable,
        "seconds": abs(miss),
        **more,
    }


def test_the_reports_figures():
    records = [
        record(1, 4, peer=13, again=12),
        record(-1, 4.9, peer=7),
        record(7, 4.9),
        record(-7, 6, reliable=False, again=4.5),
    ]
    lines = table({"first": (records, TRUTH), "second": ([record(1, 1.96 * 2)], TRUTH)})
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    first, second, mean = (dict(zip(header, row, strict=True)) for row in rows)
    assert first == {
        "Problem": "first",
        "True value": "10",
        "RMSE": "5",
        "DoubleML's RMSE": "3",
        "Held": "50%",
        "Width": "0.50",
        "Reliable": "75%",
        "Reliable but missed": "25%",
        "Gain: held": "50%",
        "Gain: width": "0.50",
        "Lift: held": "75%",
        "Halves: held": "75%",
        "Moved": "0.50",
        "CPU seconds": "4.0",
    }
    assert (second["Width"], second["DoubleML's RMSE"], second["Moved"]) == ("2.00", "", "")
    assert [mean[key] for key in ("RMSE", "Held", "Width", "Moved")] == ["", "75%", "1.25", "0.50"]


def test_the_quick_cut_is_in_shares_of_the_scale_and_keeps_to_what_is_tuned_on(monkeypatch):
    asked = []

    def measure(problem, seed):
        asked.append((problem.name, seed))
        return record(-3, 1 + 3 * seed)

    monkeypatch.setattr(command, "measure", measure)
    monkeypatch.setattr(command, "truth_of", lambda problem: TRUTH)
    missed, held, *_ = command.quick_cut()
    assert missed == {"error": 1.5, "held": False, "width": 1, "reliable": True, "seconds": 3}
    assert (held["held"], held["width"]) == (True, 4)
    assert {name for name, _ in asked} == {problem.name for problem in tuned.PROBLEMS}
    assert max(seed for _, seed in asked) < command.FIRST_SEED
