"""Seeded: clean logs stay clean, and a damaged one is either restored or flagged."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from specope import Dataset, check_log, record
from specope.checks import excerpt, review_log
from tests import toys
from tests.checks import worlds as w
from tests.checks.problems import TUNED
from tests.checks.test_rereading import transitions

SEEDS = (101, 102)


def in_turns(make, seed, damage=lambda log: log):
    streams = [make(seed + 1000 * i) for i in range(2 + seed % 3)]
    n = min(len(stream["rewards"]) for stream in streams)
    streams = [w.rows(stream, np.arange(n)) for stream in streams]
    for stream in streams:
        stream["truncated"][-1] = not stream["terminated"][-1]
    return w.join(*streams), w.interleaved(*map(damage, streams))


def by(damage, prepare=lambda log: log):
    return lambda make, seed: (clean := prepare(make(seed)), damage(clean))


def scaled_from_the_middle(log):
    is_late = np.arange(len(log["rewards"])) > len(log["rewards"]) / 2
    return log | {"rewards": log["rewards"] * (1 + is_late)}


def with_codes(log):
    return log | {
        "rewards": np.where(np.arange(len(log["rewards"])) % 97 == 5, -9999, log["rewards"])
    }


ENDING, ENDLESS = (w.corridor, w.walk, w.maze, w.ward), (w.switch, w.drift)
DAMAGES = {
    "shuffled": (by(w.shuffled), ENDING + ENDLESS),
    "newest first": (
        by(lambda log: w.rows(log, slice(None, None, -1))),
        (w.corridor, w.walk, *ENDLESS),
    ),
    "sorted": (
        by(lambda log: w.rows(log, log["observations"][:, 0].argsort())),
        (w.corridor, w.switch),
    ),
    "late resets in turn": (partial(in_turns, damage=w.reset_late), (w.drift,)),
    "interleaved": (in_turns, ENDING + ENDLESS),
    "padded": (by(lambda log: w.padded(log, 24)), ENDING + ENDLESS),
    "padded within": (by(w.padded_within, w.cut_at_random), ENDLESS),
    "sticky": (by(w.sticky), ENDING),
    "late resets": (by(w.reset_late), (*ENDING, *ENDLESS, w.cards)),
    "early resets": (by(w.reset_early), ENDLESS),
    "unmarked": (by(w.unmarked), (*ENDLESS, w.climb, w.spring)),
    "copied": (by(lambda log: w.join(log, log)), ENDING + ENDLESS),
    "codes": (by(with_codes), (w.maze, w.drift)),
    "deadline": (by(w.deadline), (*ENDLESS, w.maze, w.ward)),
    "late rewards": (by(lambda log: w.shifted(log, 2)), ENDING + ENDLESS),
    "changed": (by(scaled_from_the_middle), ENDING + ENDLESS),
}
CASES = [(name, make) for name, (_, worlds) in DAMAGES.items() for make in worlds]


@pytest.mark.parametrize(("name", "make"), CASES, ids=[f"{n}-{m.__name__}" for n, m in CASES])
def test_a_damaged_log_is_restored_or_flagged(name, make):
    for seed, lacks in zip(SEEDS, [(), ("next_observations",)], strict=True):
        clean, damaged = (w.without(log, *lacks) for log in DAMAGES[name][0](make, seed))
        log, findings = review_log(damaged, 0.9)
        if not any(finding.serious for finding in findings):
            if name == "early resets":
                clean = w.without(clean, "next_observations")
            assert transitions(log) == transitions(Dataset(**clean))


@pytest.mark.parametrize("make", w.CLEAN.values(), ids=w.CLEAN)
def test_a_clean_log_is_left_alone(make):
    for seed, lacks in zip(SEEDS, [(), ("next_observations",)], strict=True):
        log = Dataset(**w.without(make(seed), *lacks))
        review = review_log(log, 0.9)
        assert review.dataset is log
        assert [finding for finding in review.findings if finding.serious] == []


def test_loggers_that_take_turns_at_sitting_idle_are_no_padding():
    log = w.switch(episodes=100)
    busy = np.arange(2000) // 20 % 2
    state = (busy * (np.arange(2000) % 20 > 0))[:, None] * 1.0
    log |= {"observations": state, "actions": busy, "rewards": state[:, 0]}
    assert check_log(log | {"next_observations": busy[:, None] * 1.0}) == []


def test_a_log_that_is_sorted_by_its_contents_shows_no_change():
    log = w.clicks(real=False)
    assert check_log(w.rows(log, np.argsort(log["rewards"], kind="stable"))) == []
    assert check_log(toys.FiniteMDP(0).census()) == []


def test_next_observations_with_noise_of_their_own_are_in_order():
    log, noise = w.switch(), np.random.default_rng(0).normal(size=(2, 4000, 1))
    sides = zip(("observations", "next_observations"), noise, strict=True)
    log |= {name: np.c_[log[name], own] for name, own in sides}
    assert (names(log), names(w.shuffled(log))) == ([], ["broken_order"])


def names(log, **options):
    return [finding.name for finding in check_log(log, 0.9, **options) if finding.serious]


def hide(log, columns):
    return log | {name: log[name][:, columns] for name in ("observations", "next_observations")}


@pytest.mark.parametrize(
    "log",
    [
        w.drift(echo=0.3),
        hide(w.spring(), [0]),
        hide(w.ward(), slice(1, None)),
        w.switch(reward=lambda s, earlier, t: 1.0 * (s != earlier), noise=1),
        w.switch(reward=lambda s, earlier, t: s + np.arange(len(s))[:, None] % 2, noise=1),
    ],
    ids=["echo", "speed", "severity", "exclusive-or", "trait"],
)
def test_hidden_state_of_each_kind(log):
    assert names(log)[0] == "hidden_state"


def test_a_past_that_cannot_move_the_value_is_no_fault():
    log, other = w.drift(0), w.drift(1, echo=0.4)
    both = {name: np.c_[log[name], other[name]] for name in ("observations", "next_observations")}
    assert names(log | both) == []
    assert names(log | both | {"rewards": other["rewards"]}) == ["hidden_state"]


def test_a_large_log_is_judged_by_the_size_of_the_effect():
    def log(echo):
        return w.switch(episodes=5000, reward=lambda s, earlier, t: s + echo * earlier)

    assert [(f.name, f.serious) for f in check_log(log(0.04), 0.9)] == [("hidden_state", False)]
    assert names(log(0.2)) == ["hidden_state"]


def test_faults_among_numbered_states_with_a_reward_at_the_end():
    log = w.maze(episodes=600, steps=100)
    log["rewards"] = log["terminated"] * np.random.default_rng(0).integers(
        2, size=len(log["rewards"])
    )
    log["next_observations"][log["terminated"]] = 10
    log["observations"][np.r_[True, w.ends(log)[:-1]], 0] = np.arange(600) % 10
    assert names(w.shifted(log, 1)) == ["shifted_rewards"]
    assert transitions(review_log(w.reset_late(log), 0.9).dataset) == transitions(Dataset(**log))
    assert names(w.without(w.reset_late(log), "next_observations")) == ["late_resets"]


def test_rewards_that_fade_with_the_step():
    log = w.drift(reward=lambda s, earlier, t: s * 0.9**t)
    assert names(log) == ["hidden_deadline"]
    assert "`add_step=True`" in check_log(log)[0].message


def test_rows_logged_twice_and_readings_that_drop_out():
    log = w.without(w.spring(), "next_observations")
    assert names(w.rows(log, np.repeat(np.arange(4000), 1 + (np.arange(4000) % 40 == 7)))) == [
        "repeated_rows"
    ]
    log["observations"][np.arange(4000) % 40 == 7] = 0
    assert names(log) == ["fillers"]


@pytest.mark.parametrize(
    ("name", "filler"), [("balances", 0), ("balances", 999), ("spend_so_far", 999)]
)
def test_a_filler_among_the_usual_values_shows_as_the_state_goes_on_across_it(name, filler):
    log = w.without(TUNED[name](4), "next_observations")
    log["observations"][7::50, 0] = filler
    assert names(log) == ["fillers"]


def test_a_lone_column_that_is_often_zero_has_no_fillers():
    log, rng = w.without(w.drift(), "next_observations"), np.random.default_rng(0)
    spent = rng.normal(100, 10, 4000) * (rng.random(4000) < 0.9)
    assert names(log | {"observations": spent, "rewards": spent}) == []


def test_a_jump_just_before_each_flag_is_a_fault_unless_episodes_start_there():
    backwards = w.rows(w.without(w.climb(), "next_observations"), slice(None, None, -1))
    (finding,) = check_log(backwards)
    assert finding.serious
    assert "one row before each episode ends" in finding.message
    weeks = TUNED["weekly_delivery"](0)
    weeks["truncated"] = np.arange(len(weeks["rewards"])) % 28 == 7
    eight_days = w.rows(weeks, np.arange(len(weeks["rewards"])) % 28 < 8)
    assert names(eight_days) == names(w.without(eight_days, "next_observations")) == []


def test_step_numbers_that_skip_or_begin_late():
    log = w.without(w.drift(), "next_observations") | {"steps": np.arange(4000) % 20}
    assert names(log) == []
    assert names(w.rows(log, log["steps"] != 7)) == ["missing_steps"]
    assert names(w.rows(log, (log["steps"] > 2) | (np.arange(4000) < 2000))) == ["missing_steps"]


def test_part_of_a_large_log_is_read_and_nothing_is_repaired(monkeypatch, tmp_path):
    monkeypatch.setattr(excerpt, "MOST_ROWS", 4096)
    once = w.drift(episodes=500)
    Dataset(**w.join(once, once, once)).save(tmp_path / "log.specope")
    assert len(excerpt.Excerpt(Dataset(**once))) == 4096
    assert names(tmp_path / "log.specope") == ["copies"]
    assert names(once) == names(w.without(w.maze(episodes=2000), "next_observations")) == []
    assert names(w.padded(w.walk(episodes=1000))) == ["padding"]
    assert names(w.reset_late(once)) == ["late_resets"]
    assert names(w.interleaved(once, w.drift(1, episodes=500))) == ["interleaved"]
    assert names(scaled_from_the_middle(once)) == ["world_changed"]


def test_any_log_can_be_checked():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        n, width = rng.choice([1, 2, 7, 130, 300]), rng.choice([1, 2, 300])
        size = 10.0 ** rng.choice([-200, 0, 0, 200])
        states = rng.integers(rng.choice([1, 3, 10**6]), size=(n + 1, width)) * size
        log = Dataset(
            {"x": states[:-1]},
            rng.integers(3, size=n) if seed % 2 else rng.normal(size=(n, 2)),
            rng.choice([0, size], n),
            {"x": states[1:]} if seed % 3 else None,
            terminated=np.r_[rng.random(n - 1) < rng.choice([0, 0.1, 1]), True],
        )
        assert all(finding.message for finding in check_log(log, rng.choice([0, 0.9, 1])))


@pytest.fixture(scope="module")
def poles():
    """Episodes of uneven length, whose starts vary in every column."""

    def half_hearted(observations):
        leans = (observations[:, 2] + observations[:, 3] > 0)[:, None] == [False, True]
        return 0.25 + 0.5 * leans

    log = record(gym.make("CartPole-v1"), half_hearted, episodes=100)
    names = ["observations", "actions", "rewards", "terminated", "truncated"]
    return {name: getattr(log, name) for name in names}


@pytest.mark.parametrize(
    ("damage", "names"),
    [(dict, []), (w.shuffled, ["broken_order"]), (w.unmarked, ["unmarked_resets"])],
)
def test_damage_to_uneven_episodes_without_next_observations(poles, damage, names):
    assert [f.name for f in check_log(Dataset(**damage(poles))) if f.serious] == names


@pytest.mark.parametrize("name", ["balances", "feedback", "growth_with_no_noise"])
def test_ids_that_each_hold_several_runs_of_one_length(name):
    log = w.without(TUNED[name](1), "next_observations", "truncated")
    assert names(log | {"episode_id": log["episode_id"] // 5}) == ["unmarked_resets"]


@pytest.mark.parametrize("seed", [1, 2])
def test_noisy_readings_of_every_column_are_hidden_state(seed):
    log = w.without(TUNED["spend_so_far"](seed), "next_observations")
    true = log["observations"]
    read = np.random.default_rng(0).normal(true, 0.5 * true.std(axis=0))
    assert "hidden_state" in names(log | {"observations": read})


def test_a_hidden_average_of_past_clicks_in_fifty_episodes():
    log = w.without(hide(TUNED["smooth_averages"](2), [1]), "next_observations")
    assert names(log) == ["hidden_state"]
