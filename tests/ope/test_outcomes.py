"""Further outcomes are valued beside the reward, and each is what it would be as the reward."""

import json
import re

import numpy as np
import pytest

import specope
from specope import LOGGED, Dataset, compare_policies, evaluate_policy

QUICK = {"steps": 5, "min_iterations": 3, "hidden": (16,), "progress": False}
RISKY = "=<b>cost</b>"


def always(action):
    return lambda states: np.full(len(states), action)


def switch(episodes=400, steps=10, **changes):
    """The action becomes the next state, which is the reward. Action 1 costs 300."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=(episodes, steps))
    states, actions = np.c_[np.arange(episodes) % 2, actions[:, :-1]].ravel(), actions.ravel()
    outcomes = {RISKY: 300.0 * actions, "noisy": 5 + states + rng.standard_normal(len(states))}
    given = {"episode_id": np.arange(episodes).repeat(steps), "outcomes": outcomes}
    given |= {"truncated": np.arange(len(states)) % steps == steps - 1}
    return Dataset(states, actions, 1.0 * states, **given | changes)


def as_reward(log, name):
    lost = log.unfollowed._replace(rewards=log.unfollowed.outcomes[name])
    changes = {"rewards": log.outcomes[name], "outcomes": None, "unfollowed": lost}
    return Dataset(**log.arguments() | changes | {"initial_observations": None})


@pytest.fixture(scope="module")
def found():
    policies = {"on": always(1), "off": always(0), "now": LOGGED}
    return compare_policies(switch(), policies, 0.5, **QUICK)


def test_values_and_paired_differences(found):
    on, off, now = (found.results[name].outcomes for name in ("on", "off", "now"))
    assert list(on) == [RISKY, "noisy"]
    assert (on[RISKY].value, off[RISKY].value) == pytest.approx((600, 0), abs=0.01)
    assert on["noisy"].reliable
    assert on["noisy"].interval[0] < 11.5 < on["noisy"].interval[1]
    assert now[RISKY].interval[0] < 300 < now[RISKY].interval[1]
    gap = found.difference("on", "now", outcome="noisy")
    assert gap.interval[0] < 0.5 < gap.interval[1]
    assert gap.stderr < np.hypot(on["noisy"].stderr, now["noisy"].stderr)
    assert found.difference("on", "on", outcome="noisy").stderr == 0
    with pytest.raises(ValueError, match=r"No outcome is named 'fee'.*noisy"):
        found.difference("on", "off", outcome="fee")


def test_each_is_what_it_would_be_as_the_reward_and_leaves_the_reward_alone(found):
    alone = compare_policies(
        as_reward(switch(), "noisy"), {"on": always(1), "now": LOGGED}, 0.5, **QUICK
    )
    for name, result in alone.results.items():
        beside = found.results[name].outcomes["noisy"]
        assert (beside.value, *beside.interval) == pytest.approx((result.value, *result.interval))
    plain = evaluate_policy(switch(outcomes=None), always(1), 0.5, **QUICK)
    assert (plain.value, plain.outcomes) == (found.results["on"].value, {})


@pytest.mark.parametrize("method", ["wpdis", "lstd"])
def test_any_method_values_them(method):
    options = {"method": method, "horizon": 3, "progress": False}
    options |= QUICK if method == "lstd" else {}
    beside = evaluate_policy(switch(), always(1), 0.5, **options).outcomes["noisy"]
    alone = evaluate_policy(as_reward(switch(), "noisy"), always(1), 0.5, **options)
    assert (beside.value, beside.stderr) == pytest.approx((alone.value, alone.stderr))


def test_they_are_grouped_printed_exported_and_saved(found, tmp_path):
    found.save(tmp_path / "found")
    for kept in (found, specope.load_result(tmp_path / "found")):
        assert kept.results["on"].outcomes == found.results["on"].outcomes
        groups = kept.by_group(np.arange(400) % 2)
        first, second = (groups[start].results["on"].outcomes["noisy"] for start in (0, 1))
        assert second.value - first.value == pytest.approx(1, abs=0.4)
        assert groups[0].difference("on", "off", outcome=RISKY).value == pytest.approx(600)
        by_column = kept.outcomes["noisy"].by_group("observation")
        assert by_column[1].results["on"].value == second.value
    assert re.search(r"noisy +off +10\.\d+", found.summary())
    assert re.search(r"\nnoisy 11\.\d+, 95% interval", found.results["on"].summary())
    record = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert record["results"]["on"]["outcomes"][RISKY]["value"] == pytest.approx(600)
    assert set(record["differences"][0]["outcomes"]) == {RISKY, "noisy"}
    change = found.difference("on", "now", outcome="noisy").value
    assert found.to_frame().loc["on", "noisy/change"] == change
    found.to_csv(tmp_path / "found.csv")
    assert f'"\'{RISKY}/value"' in (tmp_path / "found.csv").read_text()


def test_the_report_shows_what_the_gain_costs(found, tmp_path):
    found.report(tmp_path / "page.html", unit="kWh")
    page = (tmp_path / "page.html").read_text()
    assert RISKY not in page
    text = re.sub("<[^>]*>", "", page)
    assert re.search(r"cost&lt;/b&gt;” rises, with a change of \+\d+ per episode \(\+", text)
    assert "Switch to “on”, if the gain is worth the change in “=&lt;b&gt;cost" in text
    assert "What the change does to other outcomes" in text


def test_a_prepared_log_a_checkpoint_and_a_learner_keep_them(tmp_path):
    specope.prepare(switch(), 0.5, **QUICK).save(tmp_path / "log")
    prepared = specope.load_prepared(tmp_path / "log")
    first = prepared.evaluate(always(1))
    assert first.outcomes[RISKY].value == pytest.approx(600)
    for _ in range(2):
        kept = prepared.compare({"off": always(0), "on": always(1)}, checkpoint=tmp_path / "kept")
        assert kept.results["on"].outcomes == first.outcomes
    learned = specope.evaluate_learner(switch(), lambda _: always(1), 0.5, folds=2, **QUICK)
    assert learned.outcomes[RISKY].value == pytest.approx(600)


def test_a_reward_that_never_varies_casts_no_doubt_on_them():
    log = Dataset(**as_reward(switch(), "noisy").arguments() | {"unfollowed": None})
    flat = Dataset(**log.arguments() | {"rewards": 0 * log.rewards, "outcomes": {"y": log.rewards}})
    result = evaluate_policy(flat, always(1), 0.5, **QUICK)
    assert (result.reliable, result.outcomes["y"].reliable) == (False, True)


@pytest.mark.slow
def test_the_simulator_pays_each_outcome():
    """s' = s / 2 + a + noise from 0. Under a = 1, the mean state after t steps is 2 - 2^(1-t)."""
    rng = np.random.default_rng(0)
    actions, states = rng.integers(2, size=(300, 8)), np.zeros((300, 9))
    for t in range(8):
        states[:, t + 1] = states[:, t] / 2 + actions[:, t] + 0.3 * rng.standard_normal(300)
    now, following = states[:, :-1].ravel(), states[:, 1:].ravel()
    outcomes = {"level": 1000 + 10 * following}
    given = {"truncated": np.arange(2400) % 8 == 7, "outcomes": outcomes}
    log = Dataset(now, actions.ravel(), -(now**2), following, **given)
    level = evaluate_policy(log, always(1), 0.5, **QUICK).outcomes["level"]
    truth = 2000 + 10 * (4 - 4 / 3)
    assert level.value == pytest.approx(truth, abs=1)
    assert level.diagnostics.second_opinion == pytest.approx(truth, abs=1.5)
    assert [stage.name for stage in level.plan][:3] == ["prepare", "cover", "fit"]


def test_the_long_run_is_per_step_in_them_too():
    result = evaluate_policy(switch(2, 300), always(1), 1, average=True, **QUICK)
    assert result.outcomes[RISKY].value == pytest.approx(300)


def test_second_opinions_leave_them_out_and_still_belong_to_the_log(tmp_path):
    checked = specope.cross_check(switch(40), always(1), 0.5, methods=["wpdis"], **QUICK)
    assert list(checked.result.outcomes) == [RISKY, "noisy"]
    assert not checked.backtest.result.outcomes
    assert not checked.others["wpdis"].outcomes
    checked.report(tmp_path / "page.html")
    assert "Other outcomes" in (tmp_path / "page.html").read_text()
