import json
import math

import confounded
import numpy as np
import pytest
import toys
from gymnasium import spaces
from scipy import stats

from specope import LOGGED, Dataset, return_distribution, sensitivity

QUICK = {"simulator": False, "steps": 1}


def holds(interval, truth):
    return interval[0] - 1e-9 <= truth <= interval[1] + 1e-9


@pytest.fixture(scope="module")
def binomial():
    """In Switch, ten steps of a coin pay nine of its throws."""
    return return_distribution(toys.switch(), toys.coin(0.7), 1, horizon=10, **QUICK)


def test_a_horizon_of_coin_throws_is_binomial(binomial):
    truth = stats.binom(9, 0.7)
    for x in range(-1, 10):
        assert binomial.cdf(x) == pytest.approx(truth.cdf(x), abs=0.015)
        assert holds(binomial.cdf_interval(x), truth.cdf(x))
    assert [binomial.quantile(q) for q in (0.05, 0.4, 0.9)] == pytest.approx([4, 6, 8])
    assert binomial.cvar(0.2) == pytest.approx(
        truth.ppf(np.linspace(1e-6, 0.2, 9999)).mean(), abs=0.05
    )
    assert binomial.cvar(1) == pytest.approx(binomial.mean)
    assert binomial.reliable


def test_figures_are_plain_numbers_and_json(binomial):
    assert {type(f(0.5)) for f in (binomial.cdf, binomial.quantile, binomial.cvar)} == {float}
    assert (binomial.cdf(-math.inf), binomial.cdf(math.inf)) == (0, 1)
    found = json.loads(json.dumps(binomial.to_dict(thresholds=[5]), allow_nan=False))
    assert found["cdf"][0]["value"] == binomial.cdf(5)
    assert "mean of the worst 5%" in str(binomial)


@pytest.mark.parametrize(
    ("figure", "at"),
    [("cvar", 0), ("cvar", 5), ("quantile", -0.1), ("cdf", math.nan), ("cdf", "1")],
)
def test_bad_arguments_are_refused(binomial, figure, at):
    for name in (figure, f"{figure}_interval"):
        with pytest.raises(ValueError, match="but must be"):
            getattr(binomial, name)(at)


def test_the_noise_of_the_logger_is_not_taken_for_the_policys():
    """Drift's return is normal, and the logger's is six times as spread as this policy's."""
    found = return_distribution(toys.drift(), toys.constant(0.2), 0.9, method="lstd", **QUICK)
    truth = stats.norm(toys.drift_value(0.2), 0.1 * 0.9 / math.sqrt(1 - 0.81) / (1 - 0.45))
    assert found.std == pytest.approx(truth.std(), rel=0.2)
    assert all(holds(found.quantile_interval(q), truth.ppf(q)) for q in (0.05, 0.5, 0.95))
    assert holds(found.cvar_interval(0.1), truth.expect(ub=truth.ppf(0.1), conditional=True))


def test_follow_up_that_stops_leaves_the_shape_unbiased():
    """Every step pays 1, and one in five ends. Each last survivor has no successor."""
    lengths = np.random.default_rng(0).geometric(0.2, 4000)
    ids = np.arange(4000).repeat(lengths.clip(max=3))
    ended = np.r_[np.diff(ids) > 0, True] & (lengths <= 3)[ids]
    log = Dataset(ids * 0, ids * 0, ids * 0 + 1.0, terminated=ended, episode_id=ids)
    found = return_distribution(log, np.ones((1, 1)), 1, **QUICK)
    assert [found.cdf(x) for x in (1, 3, 10)] == pytest.approx(
        1 - 0.8 ** np.r_[1, 3, 10], abs=0.015
    )


def test_the_logged_policy_of_whole_episodes_is_their_own_distribution():
    log = confounded.normal_rewards(1000, 0, real=True)
    found = return_distribution(log, LOGGED, 1)
    assert found.quantile(0.9) == pytest.approx(np.sort(log.rewards)[899])
    assert found.cvar(0.1) == pytest.approx(np.sort(log.rewards)[:100].mean())
    share = np.mean(log.rewards <= 1)
    wanted = 2 * 1.96 * math.sqrt(share * (1 - share) / 1000)
    assert np.ptp(found.cdf_interval(1)) == pytest.approx(wanted, rel=0.35)


def test_the_logged_policy_goes_on_where_its_episodes_were_cut_off():
    found = return_distribution(toys.switch(500, 5), LOGGED, 1, horizon=12)
    assert all(holds(found.cdf_interval(x), stats.binom.cdf(x, 11, 0.5)) for x in (3, 5, 7))
    assert found.std == pytest.approx(math.sqrt(11) / 2, rel=0.08)


def test_intervals_follow_the_level_and_the_seed():
    log, pi = toys.switch(50, noise=1), toys.coin(0.5)
    wide, narrow, again = (
        return_distribution(log, pi, 0.5, level=p, **QUICK) for p in (0.95, 0.5, 0.5)
    )
    assert np.ptp(narrow.cvar_interval(0.3)) < 0.5 * np.ptp(wide.cvar_interval(0.3))
    assert again.to_dict() == narrow.to_dict()


def test_a_tail_thinner_than_the_log_shows_reaches_the_least_possible_return():
    found = return_distribution(toys.switch(50, noise=1), toys.coin(1), 0.5, **QUICK)
    least = found.result.diagnostics.return_bounds[0]
    assert found.quantile_interval(0.001)[0] == found.cvar_interval(0.001)[0] == least


def test_actions_that_do_not_count_from_zero():
    given = toys.switch(50, noise=0.1)
    moved = given | {"actions": given["actions"] - 1, "action_space": spaces.Discrete(2, start=-1)}
    for call in (return_distribution, sensitivity):
        assert (
            str(call(moved, toys.coin(1), 0.5, **QUICK)).split("reliable")[0]
            == (str(call(given, toys.coin(1), 0.5, **QUICK)).split("reliable")[0])
        )


def test_the_doubts_of_the_evaluation_are_kept():
    log = Dataset(**toys.loop(50), action_labels=["wait", "treat"])
    found = return_distribution(log, toys.coin(1), 0.5, **QUICK)
    assert not found.reliable
    assert found.doubts == found.result.doubts


def test_several_policies_are_refused():
    with pytest.raises(ValueError, match="for each"):
        return_distribution(toys.switch(), {"a": toys.coin(1)}, 0.9)


def test_an_estimator_with_no_q_gives_the_mean_and_borrows_the_shape():
    found = return_distribution(toys.switch(500, 3), toys.coin(0.6), 1, horizon=3, method="wis")
    assert found.result.method == "wis"
    assert found.cvar(1) == pytest.approx(found.result.value)
    assert found.cdf(0) == pytest.approx(0.4**2, abs=0.03)
