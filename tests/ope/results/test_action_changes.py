"""Where a policy acts differently from whatever made the log."""

import numpy as np
import pandas as pd
import pytest
from toys import coin, constant, drift, switch

import specope
from specope import LOGGED, Dataset
from specope.ope import Estimate


class Nothing:
    name = "nothing"

    def estimate(self, problem):
        return Estimate(value=0, stderr=1)


def changes(log, pi):
    return specope.evaluate_policy(log, pi, 0.9, method=Nothing).action_changes


@pytest.fixture(scope="module")
def shop():
    """A discount is given at random, one time in five."""
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame(
        {
            "plan": rng.choice(["basic", "plus", "pro"], n),
            "spend": 50 * np.exp(2 * rng.normal(size=n)),
            "noise": rng.normal(size=n),
        }
    )
    actions = pd.Series(np.where(rng.random(n) < 0.2, "discount", "none"), name="offer")
    return frame, actions, Dataset(frame, actions, rng.normal(size=n), terminated=np.ones(n, bool))


def test_the_segments_are_those_of_the_rule_and_survive_saving(shop, tmp_path):
    frame, actions, log = shop

    def rule(rows):
        return np.where((rows.plan == "pro") & (rows.spend < 50), "discount", "none")

    policies = {"new": specope.policies.by_name(rule), "now": LOGGED}
    table = specope.compare_policies(log, policies, 1, method=Nothing)
    found, chosen = table.results["new"].action_changes, rule(frame) == "discount"
    assert found.share == pytest.approx((rule(frame) != actions).mean())
    assert not found.random
    place = found.actions.index("offer = discount")
    (offered,) = (segment for segment in found.segments if segment.policy[place] > 0.05)
    assert sorted(offered.conditions) == ["plan is pro", "spend is under 50"]
    assert offered.policy[place] > 0.98
    assert offered.share == pytest.approx(chosen.mean(), abs=0.005)
    assert offered.logged[place] == pytest.approx((actions[chosen] == "discount").mean(), abs=0.01)
    assert sum(segment.share for segment in found.segments) == pytest.approx(1)
    table.save(tmp_path / "table")
    loaded = specope.load_result(tmp_path / "table").results
    assert (loaded["new"].action_changes, loaded["now"].action_changes) == (found, None)


def test_a_copy_of_a_random_logger_has_no_segment_that_differs(shop):
    log = shop[2]
    found = changes(log, coin(0.8 if log.action_labels[1] == "none" else 0.2))
    (segment,) = found.segments
    assert found.random
    assert segment.conditions == ()
    assert segment.policy == pytest.approx(segment.logged, abs=0.02)


def test_continuous_actions_are_compared_by_their_means():
    found = changes(drift(100), lambda states: np.where(states < 0.3, 0.9, -0.5))
    assert found.share is None
    assert {s.conditions[0]: round(s.policy[0], 1) for s in found.segments} == {
        "observation is under 0.3": 0.9,
        "observation is 0.3 or more": -0.5,
    }
    assert changes(drift(100), constant(0.2)).segments[0].logged[0] == pytest.approx(0, abs=0.05)


def test_an_action_that_the_log_lacks_is_named_and_added_columns_are_not():
    log = Dataset(**switch(), history=1)
    found = changes(log, lambda states: np.where(states[:, 0] > 0, 2, 0))
    assert found.actions == ("action 0", "action 1", "action 2")
    assert {s.conditions: s.policy for s in found.segments} == {
        ("observation is 0",): (1, 0, 0),
        ("observation is 1",): (0, 0, 1),
    }


def test_of_many_actions_the_commonest_are_kept():
    rng = np.random.default_rng(0)
    log = Dataset(np.zeros((900, 1)), np.arange(900) % 30, rng.random(900), terminated=[True] * 900)
    found = changes(log, lambda states: np.full(len(states), 17))
    assert len(found.actions) == 5
    assert found.segments[0].policy[found.actions.index("action 17")] == 1
    assert found.share == pytest.approx(29 / 30)
