"""`average=True`, and what else a log of one long series needs."""

import numpy as np
import pytest
from scipy.signal import lfilter

import specope
from specope import LOGGED, Dataset, compare_policies, evaluate_policy
from tests.toys import coin, switch

QUICK = {"steps": 5, "min_iterations": 2, "hidden": (8,)}


def long_run(log, pi, **options):
    return evaluate_policy(log, pi, 1, average=True, **options)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def sticky(n=4000, seed=0, chance=0.1):
    """Switch, but the state follows the action only with that chance. V forgets it slowly."""
    rng = np.random.default_rng(seed)
    actions, follows = rng.integers(2, size=n), rng.random(n) < chance
    following = np.r_[0, actions][np.maximum.accumulate(follows * np.arange(1, n + 1))]
    states = np.r_[0, following[:-1]]
    return Dataset(states, actions, states + 0.1 * rng.standard_normal(n), following)


@pytest.fixture(scope="module")
def coins():
    policies = {"one": coin(1), "third": coin(1 / 3), "now": LOGGED}
    return compare_policies(switch(1, 2000), policies, 1, average=True, **QUICK)


def test_switch_earns_its_chance_of_a_one(coins):
    for name, truth in (("one", 1), ("third", 1 / 3)):
        result = coins.results[name]
        assert result.value == pytest.approx(truth, abs=2e-5)
        assert holds(result, truth)
        assert (result.reliable, result.warnings) == (True, ())
        assert (result.gamma, result.average) == (1, True)
        assert "extrapolate" in [stage.name for stage in result.plan]
    assert coins.results["now"].value == pytest.approx(switch(1, 2000)["rewards"].mean(), abs=1e-3)
    assert coins.results["now"].stderr == pytest.approx(0.5 / 2000**0.5, rel=0.25)


def test_q_is_what_a_pair_adds_to_the_long_run(coins):
    found = coins.results["one"].q([[0.0], [0.0], [1.0], [1.0]], [0, 1, 0, 1])
    assert found == pytest.approx([-2, -1, -1, 0], abs=0.01)


def test_it_is_said_and_saved(coins, tmp_path):
    coins.save(tmp_path / "coins")
    coins.report(tmp_path / "coins.html", episode="building", step="hour")
    loaded, page = specope.load_result(tmp_path / "coins"), (tmp_path / "coins.html").read_text()
    assert loaded.to_dict() == coins.to_dict()
    assert loaded.results["one"].q([[0.0]], [0]) == pytest.approx(-2, abs=0.01)
    for text in (str(loaded), str(loaded.results["one"])):
        assert "per step" in text
    assert "in the long run" in page
    assert "building" not in page
    assert "discounted return" not in page
    with pytest.raises(ValueError, match="no start states to group"):
        loaded.by_group([0])


def test_a_prepared_log_and_a_checkpoint_keep_it(tmp_path):
    log = switch(1, 500)
    specope.prepare(log, 1, average=True, **QUICK).save(tmp_path / "prepared")
    result = specope.load_prepared(tmp_path / "prepared").evaluate(coin(0.25))
    assert (result.average, result.value) == (True, pytest.approx(0.25, abs=1e-4))
    run = {"checkpoint": tmp_path / "kept", "method": "lstd", **QUICK}
    for gamma, average, truth in ((1, True, 1), (0.998, False, 499), (1, True, 1)):
        found = compare_policies(log, {"pi": coin(1)}, gamma, average=average, **run).results["pi"]
        assert (found.average, found.value) == (average, pytest.approx(truth, rel=1e-4))


def test_the_interval_allows_for_dependence_in_time():
    """Rows that were independent would give a standard error of under a quarter of this."""
    results = [long_run(sticky(seed=seed), coin(0.7), method="mis") for seed in range(8)]
    truth = np.sqrt(0.21 * 19 * 1.16 / 4000) * 0.9**0.5
    assert np.mean([result.stderr for result in results]) == pytest.approx(truth, rel=0.25)
    assert sum(holds(result, 0.7) for result in results) >= 7
    logged = long_run(sticky(), LOGGED)
    assert logged.stderr == pytest.approx(np.sqrt(0.25 * 19 / 4000), rel=0.25)


def test_short_episodes_show_a_long_run_that_they_never_reach():
    result = long_run(switch(400, 2), LOGGED)
    assert result.value == pytest.approx(0.5, abs=0.06)
    assert any("beyond what its episodes show" in note for note in result.notes)


def test_real_valued_states():
    """s' = 0.9 s + a + noise settles at a mean of 10 a, and the reward is s."""
    rng = np.random.default_rng(0)
    actions = rng.integers(2, size=4000)
    following = lfilter([1], [1, -0.9], actions + rng.standard_normal(4000), zi=[4.5])[0]
    states = np.r_[5, following[:-1]]
    result = long_run(
        Dataset(states, actions, states, following), coin(0.6), simulator=False, **QUICK
    )
    assert result.value == pytest.approx(6, abs=3 * result.stderr)
    assert result.stderr == pytest.approx(10 / 4000**0.5, rel=0.4)


def test_a_long_run_that_depends_on_the_start_is_doubted():
    def stay(states):
        return states[:, 0].astype(int)

    rooms = np.arange(2000) // 1000
    apart = Dataset(rooms, np.arange(2000) % 2, rooms, rooms, episode_id=rooms)
    for log, pi in ((switch(1, 2000), stay), (apart, coin(1))):
        result = long_run(log, pi, **QUICK)
        assert any("depends on where it starts" in doubt for doubt in result.doubts)


def test_slow_spells_widen_the_interval():
    """The log has about ten of them, and forgets none within the steps that are solved for."""
    logs = [sticky(10_000, seed, chance=0.002) for seed in range(4)]
    results = [long_run(log, LOGGED) for log in logs]
    assert all(holds(result, 0.5) for result in results)
    assert not any("depends on where it starts" in " ".join(result.doubts) for result in results)


def test_one_episode_says_that_only_its_first_row_is_valued():
    (note,) = (n for n in evaluate_policy(switch(1, 500), LOGGED, 0.9).notes if "first row" in n)
    assert "`average=True`" in note
    assert "first row" not in " ".join(evaluate_policy(switch(), LOGGED, 0.9).notes)


@pytest.mark.parametrize(("gamma", "average", "truth"), [(0.9, False, 5), (1, True, 0.5)])
def test_a_backtest_takes_stretches_of_one_series(gamma, average, truth):
    test = specope.backtest(switch(1, 4000), gamma, average=average, **QUICK)
    assert test.passed
    assert [test.predicted, test.observed] == pytest.approx([truth] * 2, rel=0.08)
    assert "stretches" in str(test)
    with pytest.raises(ValueError, match="from 400 rows up"):
        specope.backtest(switch(1, 399), gamma, average=average)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"gamma": 0.9}, "Pass `gamma=1`"),
        ({}, {"average": "yes"}, "True or False"),
        ({}, {"average": False}, "pass `average=True`"),
        ({}, {"horizon": 5}, "`horizon` cannot be used with `average`"),
        ({"terminated": np.arange(4000) % 20 == 19}, {}, "row 19 of the log is `terminated`"),
        *(
            ({}, {"method": m}, f"'{m}' cannot take `average`")
            for m in ("fqe", "dfiv", "wis", "dr")
        ),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate_policy(switch() | changes, coin(1), **{"gamma": 1, "average": True} | options)
