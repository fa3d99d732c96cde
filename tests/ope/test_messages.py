"""A message that quotes an observation or a number stays short, and makes sense."""

import re

import numpy as np
import pytest
from toys import coin, switch

from specope import LOGGED, Dataset, compare_policies, evaluate_policy


def grids(cells):
    """A 10 x 10 x 4 grid for each cell, with a single 1."""
    return np.eye(400, dtype=np.float32)[cells].reshape(-1, 10, 10, 4)


def one_step(observations, actions=None, **more):
    n = len(next(iter(observations.values())) if isinstance(observations, dict) else observations)
    actions = np.arange(n) % 2 if actions is None else actions
    return Dataset(observations, actions, np.arange(n) % 3, terminated=np.ones(n, bool), **more)


def test_a_doubt_tells_a_grid_by_what_is_on_it():
    cells = np.tile([137, 138, 139, 399], 50)
    log = one_step(grids(cells), np.where(cells == 399, np.arange(200) // 4 % 2, 0))
    result = evaluate_policy(log, coin(1), 1, method="lstd", simulator=False)
    (doubt,) = (doubt for doubt in result.doubts if "lacks its action" in doubt)
    assert re.search(r"action 1 where observation\[3\]\[4\]\[[123]\] = 1", doubt)
    assert len(doubt) <= 260


def test_long_names_and_many_columns_are_cut():
    names = [f"the_reading_of_sensor_{i}" for i in range(30)]
    log = one_step(np.zeros((2, 30)), observation_names=names)
    assert log.describe_observation(log.observations[0]) == (
        "the_reading_of_sensor_0 = 0, the_reading_of_sensor_1 = 0 and 28 more"
    )
    log = one_step(np.zeros((2, 1)), observation_names=["note"], categories={"note": ["x" * 999]})
    assert log.describe_observation(log.observations[0]) == f"note = {'x' * 60}..."


@pytest.mark.parametrize(
    "observations",
    [grids(np.arange(4)), {f"part {i}": np.arange(4) / 7 for i in range(99)}],
    ids=["grid", "dict"],
)
def test_an_error_quotes_little_of_the_row_at_which_a_policy_failed(observations):
    with pytest.raises(ValueError, match="with observation") as raised:
        evaluate_policy(one_step(observations), coin(np.nan), 1)
    assert len(str(raised.value).partition("with observation")[2]) <= 72


def test_an_error_quotes_little_of_a_state_that_a_table_lacks():
    with pytest.raises(ValueError, match=r"no entry for state \(1, 0, 0.*\.\.\.") as raised:
        evaluate_policy(one_step(np.eye(400, dtype=int)[[0, 0]]), {(0,) * 400: 0}, 1)
    assert len(str(raised.value)) <= 260


def test_weights_that_miss_one_by_a_little_show_by_how_much():
    log = switch(3000, 2) | {"propensities": np.full(6000, 0.5 / 1.04)}
    result = evaluate_policy(log, coin(0.5), 1.0, method="mis", horizon=2)
    assert any("average 1.04, and should average 1." in doubt for doubt in result.doubts)


def test_rewards_that_were_never_filled_in_get_no_absurd_share():
    log = switch() | {"rewards": np.zeros(4000)}
    doubts = evaluate_policy(log, coin(1), 0.9, steps=1).doubts
    assert "never varies" in doubts[0]
    assert "%" not in " ".join(doubts)


def test_wrong_propensities_cast_no_doubt_on_what_the_log_earned():
    rng = np.random.default_rng(0)
    arms = rng.choice(3, 6000, p=[0.1, 0.1, 0.8])
    log = {"observations": np.zeros(6000), "actions": arms, "terminated": np.ones(6000, bool)}
    log |= {"rewards": rng.random(6000) < 0.2 + arms / 4, "propensities": np.full(6000, 1 / 3)}
    policies = {"any": lambda s: np.full((len(s), 3), 1 / 3), "now": LOGGED}
    results = compare_policies(log, policies, 1, method="wis").results
    assert results["now"].reliable
    assert not results["any"].reliable
