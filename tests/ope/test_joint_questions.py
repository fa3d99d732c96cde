"""The clock, the long run, outcomes, catalogues and memory, asked for together."""

import re

import numpy as np
import pytest

import specope
from specope import LOGGED, Dataset, compare_policies, evaluate_policy
from specope.ope.simulator import mixture, tuning
from tests.ope.test_catalogue import circle

QUICK = {"steps": 5, "min_iterations": 2, "hidden": (8,), "progress": False}
SERIES = {"episodes": 1, "steps": 1500, "times": None}


def plant(episodes=150, steps=10, items=2, **changes):
    """An action has a push p, which is 1 for action 0 and -1 for the middle one.

    The next state is p and noise, and the reward is 1 and the state. A step costs 50 (p + 1), and
    takes one day if p is above 0, and else three.
    """
    rng = np.random.default_rng(0)
    actions = rng.integers(items, size=(episodes, steps))
    pushes = circle(items)[actions, 0]
    states = np.c_[np.zeros(episodes), pushes[:, :-1]] + 0.3 * rng.standard_normal(pushes.shape)
    days = np.where(pushes > 0, 1.0, 3.0)
    given = {
        "episode_id": np.arange(episodes).repeat(steps),
        "times": (days.cumsum(1) - days).ravel(),
        "outcomes": {"cost": 50 * (pushes.ravel() + 1)},
        "action_features": circle(items) if items > 2 else None,
    }
    rewards = 1 + states + 0.2 * rng.standard_normal(pushes.shape)
    return Dataset(states.reshape(-1, 1), actions.ravel(), rewards.ravel(), **given | changes)


def push(states):
    return np.zeros(len(states), int)


def in_turns(pull):
    def step(states, turns):
        return pull * turns[:, 0].astype(int), 1 - turns

    return specope.policies.recurrent(step, lambda n: np.zeros((n, 1)))


CLOCK, LONG = {"gamma": 0.9, "per": 1}, {"gamma": 1, "average": True}
TWO_STEPS = 1 - 0.9**4  # What a push and a pull take off the discount.


@pytest.mark.parametrize(
    ("log", "pi", "asked", "value", "cost"),
    [
        ({}, push, CLOCK, 19, 1000),
        ({}, push, CLOCK | {"history": 1}, 19, 1000),
        ({}, in_turns(1), CLOCK, 1 + 1.8 / TWO_STEPS, 100 / TWO_STEPS),
        (SERIES, push, LONG | {"history": 1}, 2, 100),
        (SERIES, in_turns(1), LONG, 1, 50),
        (SERIES | {"items": 60, "steps": 2500}, push, LONG, 2, 100),
        ({"items": 60, "times": None}, push, {"gamma": 1, "horizon": 3}, 5, 300),
        ({"items": 60, "times": None}, in_turns(30), {"gamma": 0.5}, 7 / 3, 400 / 3),
    ],
)
def test_the_value_and_its_cost_are_found_kept_and_reported(log, pi, asked, value, cost, tmp_path):
    policies = {"new": pi, "now": LOGGED}
    found = compare_policies(plant(**log), policies, **asked, simulator=False, **QUICK)
    result = found.results["new"]
    assert result.reliable
    assert result.value == pytest.approx(value, abs=min(3 * result.stderr, 0.06 * value))
    assert result.outcomes["cost"].value == pytest.approx(cost, rel=0.01)
    found.save(tmp_path / "found")
    kept = specope.load_result(tmp_path / "found")
    assert kept.to_dict() == found.to_dict()
    kept.report(tmp_path / "page.html")
    page = re.sub("<[^>]*>", "", (tmp_path / "page.html").read_text())
    assert "Where “new” acts differently" in page
    assert "What the change does to other outcomes" in page


def test_a_recurrent_policy_acts_on_what_it_would_remember():
    """Of the nine steps of an episode that are followed, it pulls at the odd ones."""
    result = evaluate_policy(plant(times=None), in_turns(1), 0.5, simulator=False, **QUICK)
    (segment,) = result.action_changes.segments
    assert segment.policy == pytest.approx((5 / 9, 4 / 9))


def test_a_catalogue_changes_in_the_mean_features_of_its_items():
    log = plant(items=60, times=None, outcomes=None)
    changes = evaluate_policy(log, push, 0.5, simulator=False, **QUICK).action_changes
    (segment,) = changes.segments
    assert (changes.actions, changes.share) == (("action feature[0]", "action feature[1]"), None)
    assert segment.policy == pytest.approx((1, 0))
    assert segment.logged == pytest.approx(circle(60)[log.actions].mean(0))


def test_the_simulator_pays_an_outcome_by_the_clock(tmp_path):
    specope.prepare(plant(), **CLOCK, **QUICK).save(tmp_path / "log")
    cost = specope.load_prepared(tmp_path / "log").evaluate(push).outcomes["cost"]
    assert (cost.value, cost.diagnostics.second_opinion) == pytest.approx((1000, 1000), rel=0.05)


@pytest.mark.slow
def test_outcomes_follow_a_policy_into_the_larger_ensemble(monkeypatch):
    monkeypatch.setattr(tuning, "ROWS_FOR_DEEP", 0)
    monkeypatch.setattr(mixture.MixtureModel, "is_unsure", lambda *_: True)
    prepared = specope.prepare(plant(times=None), 0.5, **QUICK)
    for limit in (np.inf, -1):
        monkeypatch.setattr(tuning, "MOST_DISAGREEMENT", limit)
        cost = prepared.evaluate(push).outcomes["cost"]
        assert (cost.value, cost.diagnostics.second_opinion) == pytest.approx((200, 200), rel=0.05)
