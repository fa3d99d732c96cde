"""The policies of a comparison that start from the same first features."""

import numpy as np
import pytest
import torch
from toys import FiniteMDP, coin, constant, drift, drift_value

from specope import Dataset, compare_policies, evaluate_policy, load_result
from specope.ope import Problem, Settings
from specope.ope.bellman import Trunk, linear, passes
from specope.ope.estimators.iterative_npiv import inner
from specope.ope.inputs import CodedLog, TargetPolicy, WeightedRows

QUICK = {"simulator": False, "steps": 2, "hidden": (4,), "min_iterations": 3, "max_iterations": 3}


def constants(count):
    return {str(i): constant(c) for i, c in enumerate(np.linspace(-0.4, 0.4, count))}


def wave(episodes=400, seed=0):
    """Action 1 moves right, and 0 left, with noise. The reward is cos(2 s), so Q is not linear."""
    rng = np.random.default_rng(seed)
    actions, states = rng.integers(2, size=(episodes, 30)), np.zeros((episodes, 31))
    for t in range(30):
        states[:, t + 1] = wave_step(states[:, t], actions[:, t], rng)
    now, ahead = states[:, :-1].reshape(-1, 1), states[:, 1:].reshape(-1, 1)
    truncated = np.arange(actions.size) % 30 == 29
    return Dataset(now, actions.ravel(), np.cos(2 * now[:, 0]), ahead, truncated=truncated)


def wave_step(states, actions, rng):
    return 0.7 * states + actions - 0.5 + 0.2 * rng.standard_normal(len(states))


def wave_value(pi):
    rng, states, total = np.random.default_rng(0), np.zeros(40_000), 0.0
    for t in range(80):
        total += 0.9**t * np.cos(2 * states).mean()
        states = wave_step(states, rng.random(len(states)) < pi(states[:, None])[:, 1], rng)
    return total


def leaning(slope):
    def pi(states):
        right = 1 / (1 + np.exp(-slope * states[:, 0]))
        return np.column_stack([1 - right, right])

    return pi


@pytest.mark.parametrize("simulator", [True, False])
@pytest.mark.slow
def test_ten_policies_are_each_right(simulator, tmp_path):
    policies = {f"slope {slope}": leaning(slope) for slope in (-6, -2, -1, 0, 1, 2)}
    policies |= {f"coin {p}": coin(p) for p in (0.2, 0.7)}
    policies |= {"inwards": lambda s: np.eye(2)[1 * (s[:, 0] < 0)], "twin": leaning(1)}
    table = compare_policies(wave(), policies, 0.9, simulator=simulator)
    for name, pi in policies.items():
        result = table.results[name]
        assert result.value == pytest.approx(wave_value(pi), abs=3 * result.stderr + 0.03), name
        assert result.stderr < 0.3
        start = result.q(np.zeros((2, 1)), [0, 1]) @ pi(np.zeros((1, 1)))[0]
        assert start == pytest.approx(result.value, abs=1e-4)
    assert table.results["twin"].value == pytest.approx(table.results["slope 1"].value, abs=1e-5)
    table.save(tmp_path / "table.specope")
    assert load_result(tmp_path / "table.specope").to_dict() == table.to_dict()


@pytest.mark.parametrize("method", ["augspeciv", "speciv", "lstd"])
def test_continuous_actions_both_fixed_and_random(method):
    policies = {"random": lambda s: np.random.normal(0.1, 0.3, (len(s), 1))}  # noqa: NPY002
    policies |= constants(5)
    table = compare_policies(drift(400), policies, 0.9, method=method, simulator=False, steps=5)
    for result, c in zip(table.results.values(), [0.1, -0.4, -0.2, 0, 0.2, 0.4], strict=True):
        assert result.value == pytest.approx(drift_value(c), abs=3 * result.stderr)
        assert result.stderr < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_a_table_is_exact_for_every_policy(seed):
    mdp, rng = FiniteMDP(seed, ending=seed % 2), np.random.default_rng(seed)
    policies = {str(i): rng.dirichlet(np.ones(3), 6) for i in range(5)}
    table = compare_policies(mdp.census(), policies, 0.9, steps=2)
    for name, pi in policies.items():
        assert table.results[name].value == pytest.approx(mdp.value(0.9, pi), abs=1e-6)


@pytest.mark.parametrize(
    ("count", "settings", "shared"),
    [
        (3, {}, False),
        (4, {}, True),
        (2, {"share_features": True}, True),
        (4, {"share_features": False}, False),
        (4, {"update": "explicit"}, False),
        (4, {"delta": "auto"}, False),
    ],
)
def test_who_shares_first_features(monkeypatch, count, settings, shared):
    calls, learn = [], inner.learn_first_features
    monkeypatch.setattr(inner, "learn_first_features", lambda *a: calls.append(a) or learn(*a))
    table = compare_policies(drift(episodes=10), constants(count), 0.9, **QUICK, **settings)
    assert len(calls) == shared
    assert {"First features" in r.plan[0].reason for r in table.results.values()} == {shared}
    assert list(table.results) == list(constants(count))


def test_policies_kept_apart_get_the_results_that_they_get_alone():
    log, policies = drift(episodes=10), constants(4)
    table = compare_policies(log, policies, 0.9, share_features=False, **QUICK)
    for name, pi in policies.items():
        assert table.results[name].value == evaluate_policy(log, pi, 0.9, **QUICK).value
    with pytest.raises(ValueError, match="`share_features` is 'yes'"):
        compare_policies(log, policies, 0.9, share_features="yes")


def test_the_callback_names_each_policy():
    calls = []
    table = compare_policies(drift(episodes=10), constants(4), 0.9, callback=calls.append, **QUICK)
    for name, result in table.results.items():
        own = [call for call in calls if call.policy == name]
        assert [call.index for call in own] == list(range(1, len(result.history) + 1))
        assert [call.value for call in own] == pytest.approx(result.history)


def test_a_policy_that_fails_in_the_simulator_leaves_the_rollouts_of_the_others_alone():
    log = wave(20)
    logged = np.float32([log.observations, log.next_observations])

    def rigid(states):
        if not np.isin(np.float32(states), logged).all():
            raise KeyError("no such state")
        return coin(0.5)(states)

    def compare(second):
        policies = {"a": leaning(1), "b": second, "c": leaning(-1), "d": coin(0.2)}
        # With no blend, the second opinion is always the simulator's.
        settings = QUICK | {"simulator": True, "simulated_rows": False}
        return compare_policies(log, policies, 0.9, **settings).results

    broken, whole = compare(rigid), compare(coin(0.5))
    assert broken["b"].diagnostics.second_opinion is None
    assert any("failed on simulated states" in warning for warning in broken["b"].warnings)
    opinions = [[run[name].diagnostics.second_opinion for name in "acd"] for run in (broken, whole)]
    assert opinions[0] == pytest.approx(opinions[1], rel=1e-4)
    assert len(set(opinions[0])) == 3


@pytest.mark.slow
def test_a_policy_far_from_the_log_is_doubted_and_spoils_no_other():
    table = compare_policies(drift(), constants(4) | {"far": constant(30.0)}, 0.9)
    assert not table.results["far"].reliable
    for name, c in zip("0123", np.linspace(-0.4, 0.4, 4), strict=True):
        result = table.results[name]
        assert result.reliable
        assert result.value == pytest.approx(drift_value(c), abs=3 * result.stderr)


@pytest.mark.parametrize("seed", range(3))
def test_a_pass_gives_the_moments(seed):
    """Against plain sums, for probabilities that are constant in runs, vary, or are one-hot."""
    rng, log = np.random.default_rng(seed), CodedLog(wave(200, seed), 0.9, Settings())
    pi = [coin(0.3), leaning(2), lambda s: np.eye(2)[1 * (s[:, 0] < 0.3)]][seed]
    w = rng.exponential(size=len(log)) * (rng.random(len(log)) < 0.7)
    (shard,) = WeightedRows(TargetPolicy(log, Problem(log.dataset, pi, 0.9)), w).shards()
    trunk = Trunk(
        log.state_coder,
        log.action_coder,
        hidden=(5,),
        n_fits=1,
        encoder=None,
        generator=torch.Generator().manual_seed(seed),
    ).requires_grad_(False)
    basis = linear.Readout(log.tensor(rng.normal(size=(1, 6, 3))), torch.ones(1, 1, 3))
    given = {"features": trunk, "basis": basis, "q": basis.first(2), "bounds": log.bounds}
    found = passes.joined_moments(shard, gamma=0.9, dtype=torch.float64, **given)
    data = log.dataset
    now, ahead = (
        basis(trunk(log.tensor(log.state_coder(s)), torch.zeros(len(log), 0)))[0].numpy()
        for s in (data.observations, data.next_observations)
    )
    chosen = np.eye(2)[data.actions]
    c = np.einsum("n,na,nv,nw->avw", w, chosen, now, now)
    d = np.einsum("n,na,nv,nb,nw->avbw", w, chosen, now, pi(data.next_observations), ahead)
    reward = np.einsum("n,na,nv,n->av", w, chosen, now, data.rewards / log.unit)
    for name, expected in {"c": c, "d": d, "reward": reward}.items():
        assert getattr(found, name)[0].numpy() == pytest.approx(expected, rel=1e-4, abs=1e-2), name
