"""Right logs that look like damaged ones. No check may change their value on a guess."""

import numpy as np
import pytest

from specope import Dataset, check_log, evaluate_policy, load_dataset
from specope.checks import review_log
from tests.checks import worlds as w
from tests.checks.problems import LOOKALIKES, TUNED, as_logged
from tests.checks.problems.making import coin, noise, normal


def always_1(observations):
    return np.ones(len(observations), int)


def value_of(log, gamma, **options):
    return evaluate_policy(log, always_1, gamma, method="lstd", **options)


def courses(outcome, steps=10):
    rng = np.random.default_rng(0)

    def step(s, earlier, t):
        a, is_last = coin(rng, s), np.full(len(s), t == steps - 1)
        x = 0.5 * s[:, 0] + a + 0.5 * noise(rng, s)
        return a, is_last * outcome(x, a) - 0.1 * a, x[:, None], is_last

    return w.roll_out(normal(rng, 1), step, rng, 500, steps)


@pytest.mark.parametrize(
    ("outcome", "truth", "lacks"),
    [(lambda x, a: 10 + x, 11, ()), (lambda x, a: 2 * a - 1, 0, ("next_observations",))],
    ids=["a bonus", "nothing on average"],
)
def test_an_outcome_at_the_last_visit(outcome, truth, lacks):
    result = value_of(w.without(courses(outcome), *lacks), 1, horizon=10)
    assert result.value == pytest.approx(truth, abs=0.15)
    assert [(f.name, f.serious) for f in result.findings] == [("hidden_deadline", False)]


def test_an_outcome_at_the_last_visit_with_no_horizon():
    log = courses(lambda x, a: 10 + x)
    (finding,) = check_log(log, 1)
    assert finding.serious
    assert "`add_step=True`" in finding.message
    assert value_of(load_dataset(log, add_step=True), 1).value == pytest.approx(11, abs=0.15)


@pytest.mark.parametrize("cost", [10, 0])
def test_records_that_stop_at_a_breakdown(cost):
    rng = np.random.default_rng(0)

    def step(s, earlier, t):
        a = coin(rng, s)
        broke = rng.random(len(s)) < 0.1 - 0.05 * a
        return a, 1 - 0.2 * a - cost * broke, (s + 1) * ~broke[:, None], broke

    log = w.roll_out(w.zeros, step, rng, 1500, 300)
    log |= {"truncated": w.ends(log), "terminated": np.zeros_like(w.ends(log))}
    log = Dataset(**log)
    kept, (finding,) = review_log(log, 0.9)
    assert kept is log
    assert (finding.name, finding.serious) == ("early_resets", True)
    assert all(words in finding.message for words in ("resets itself", "breakdown", "overrule"))
    result = value_of(log, 0.9, overrule="early_resets")
    assert result.value == pytest.approx(8 - 0.5 * cost, abs=0.4)


def test_generated_right_logs_are_never_repaired_and_seldom_doubted():
    doubted = []
    for number, (name, make) in enumerate((TUNED | LOOKALIKES).items()):
        for seed in (500 + 2 * number, 501 + 2 * number):
            log = as_logged(make, seed)
            kept, findings = review_log(log, 0.9)
            assert kept is log, (name, seed, findings)
            if name in TUNED and any(finding.serious for finding in findings):
                doubted.append((name, seed, findings))
    assert len(doubted) <= 0.02 * 2 * len(TUNED), doubted


@pytest.mark.parametrize(
    "name",
    [
        "visitors",
        "tank",
        "angle",
        "breakdowns",
        "price_in_the_state",
        "fresh_contexts",
        "slow_log_normals",
        "drifting_column",
        "column_with_a_trend_of_its_own",
    ],
)
def test_right_logs_that_resemble_a_fault_raise_no_doubt(name):
    for seed in (2, 5):
        assert [f for f in check_log(as_logged(TUNED[name], seed), 0.9) if f.serious] == []


ENDLESS = ["money_over_time", "balances", "thresholds", "inventory", "battery", "epidemic"]


@pytest.mark.parametrize("name", ENDLESS)
def test_a_final_outcome_is_never_dropped(name):
    log, rng = w.deadline(TUNED[name](0)), np.random.default_rng(0)
    last, size = log["terminated"], log["rewards"].std()
    for outcome in (size, 3 * size * rng.choice([-1, 1], len(last))):
        paid = Dataset(**log | {"rewards": log["rewards"] + last * outcome})
        assert len(review_log(paid, 1, horizon=int(w.lengths_of(log).max())).dataset) == len(paid)


@pytest.mark.parametrize("name", ENDLESS)
def test_time_outs_that_lead_to_a_start_are_dropped_only_if_they_are_like_other_steps(name):
    log = w.reset_early(TUNED[name](0))
    costly = Dataset(**log | {"rewards": log["rewards"] - log["truncated"] * log["rewards"].std()})
    assert review_log(costly, 0.9).dataset is costly


def test_a_first_step_with_a_cost_is_not_dropped_as_a_reset():
    log = w.reset_late(w.corridor())
    log["rewards"][1:][w.ends(log)[:-1]] = -2
    log = Dataset(**log)
    kept, (finding,) = review_log(log, 0.9)
    assert kept is log
    assert (finding.name, finding.serious) == ("late_resets", True)
    assert "first step of the task" in finding.message


def test_repeats_that_pay_unlike_the_other_episodes_are_not_dropped():
    log = w.spring(episodes=300)
    episodes = sorted(w.episodes_of(log), key=lambda episode: episode["rewards"].sum())
    repeated = Dataset(**w.join(log, *episodes[-60:]))
    kept, findings = review_log(repeated, 0.9)
    assert kept is repeated
    assert [(f.name, f.serious) for f in findings] == [("copies", True)]
    assert len(review_log(w.join(log, *episodes[::5]), 0.9).dataset) == len(log["rewards"])


def test_next_observations_vouch_for_a_state_in_which_nothing_happens():
    log = LOOKALIKES["dormant_customers"](1)
    assert [(f.name, f.serious) for f in check_log(log)] == [("padding", False)]
    assert check_log(w.without(log, "next_observations"))[0].serious


@pytest.fixture(scope="module")
def contexts():
    return w.without(LOOKALIKES["fresh_contexts_with_uneven_follow_up"](0), "next_observations")


def doubts(log):
    return [finding.name for finding in check_log(log) if finding.serious]


def test_ids_or_times_vouch_for_the_order_of_fresh_contexts(contexts):
    bare = w.without(contexts, "episode_id")
    assert doubts(bare) == ["broken_order"]
    assert doubts(contexts) == doubts(bare | {"times": np.arange(len(bare["rewards"]))}) == []


def test_ids_that_the_rows_or_the_flags_contradict_vouch_for_nothing(contexts):
    shuffled = w.shuffled(contexts)
    by_id = w.rows(shuffled, np.argsort(shuffled["episode_id"], kind="stable"))
    assert doubts(shuffled) == doubts(by_id) == ["broken_order"]


@pytest.mark.parametrize(
    "read",
    [
        lambda log, **options: Dataset(**log, **options),
        load_dataset,
        lambda log, **options: load_dataset(Dataset(**log), **options),
    ],
    ids=["built", "loaded", "reloaded"],
)
def test_the_ids_that_an_option_makes_vouch_for_nothing(contexts, read):
    assert doubts(read(contexts, reward_shift=1)) == []
    assert doubts(read(w.without(contexts, "episode_id"), reward_shift=1)) == ["broken_order"]


def test_padding_that_holds_the_terminal_flags_is_not_dropped():
    log = Dataset(**w.deadline(w.padded_within(w.cut_at_random(w.drift()))))
    kept, (finding,) = review_log(log, 0.9)
    assert kept is log
    assert (finding.name, finding.serious) == ("padding", True)
    assert "have ended the task or have been cut off" in finding.message


@pytest.mark.parametrize(
    ("name", "seed"),
    [("visitors", 9011), ("visitors", 9091), ("heavy_tailed_noise", 9010)],
    ids=["one start", "one start again", "outliers"],
)
def test_what_a_regression_fits_by_chance_is_no_fault(name, seed):
    assert check_log(as_logged(TUNED[name], seed)) == []
