"""V, the occupancy ratio and Q as a module, against closed forms."""

import numpy as np
import pytest
import torch
from toys import FiniteMDP, coin, constant, drift, drift_value, switch

from specope import evaluate_policy


@pytest.fixture(scope="module")
def linear():
    return evaluate_policy(drift(400), constant(0.2), 0.9, simulator=False, steps=10)


@pytest.mark.parametrize("seed", range(3))
def test_a_table_gives_the_exact_v_and_ratio(seed):
    mdp = FiniteMDP(seed)
    result = evaluate_policy(mdp.census(), mdp.pi, 0.9, steps=2)
    assert result.v(np.arange(6)) == pytest.approx((mdp.pi * mdp.q(0.9)).sum(1), abs=1e-5)
    chain = np.einsum("sa,sat->st", mdp.pi, mdp.transitions[..., :-1])
    occupancy = 0.1 * np.linalg.inv(np.eye(6) - 0.9 * chain)[0][:, None] * mdp.pi
    states, actions = np.indices((6, 3)).reshape(2, -1)
    assert result.ratio(states, actions) == pytest.approx(18 * occupancy.ravel(), abs=1e-5)
    module = result.q_module()(torch.tensor(states), torch.tensor(actions))
    assert module.numpy() == pytest.approx(mdp.q(0.9).ravel(), abs=1e-5)


def test_v_is_q_under_the_policy(linear):
    states = np.linspace(-0.5, 1, 7)[:, None]
    assert linear.v(states) == pytest.approx(linear.q(states, np.full((7, 1), 0.2)), abs=0.01)
    assert linear.v(states) == pytest.approx(drift_value(0.2) + states[:, 0] / 0.55, abs=0.25)


def test_a_learned_ratio_of_discrete_actions():
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=(4000, 1)), rng.integers(2, size=4000)
    log = {"observations": states, "actions": actions, "rewards": actions + states[:, 0]}
    result = evaluate_policy(log | {"terminated": np.ones(4000, bool)}, coin(0.8), 1, steps=5)
    ratios = result.ratio(states, actions)
    assert ratios.mean() == pytest.approx(1)
    assert np.abs(ratios - np.where(actions, 1.6, 0.4)).mean() < 0.06


def test_the_ratio_of_a_continuous_action_turns_the_logs_mean_reward_into_the_policys(linear):
    log = drift(400)
    ratios = linear.ratio(log["observations"], log["actions"])
    assert (ratios.min(), ratios.mean()) == pytest.approx((0, 1))
    assert 10 * (ratios * log["rewards"]).mean() == pytest.approx(drift_value(0.2), abs=0.8)


def test_the_module_is_q_and_has_its_gradients(linear):
    states = torch.tensor([[0.0], [0.5]], requires_grad=True)
    actions = torch.tensor([[0.2], [-0.1]], requires_grad=True)
    values = linear.q_module()(states, actions)
    assert values.detach().numpy() == pytest.approx(linear.q(states, actions), abs=1e-4)
    values.sum().backward()
    assert states.grad.numpy() == pytest.approx(1 / 0.55, abs=0.15)
    assert actions.grad.numpy() == pytest.approx(0.9 / 0.55, abs=0.15)


def test_the_module_takes_parts_skewed_columns_and_labels():
    rng, n = np.random.default_rng(0), 2000
    seen = {"money": rng.lognormal(3, 1.5, n), "ward": rng.integers(4, size=n)}
    log = {"observations": seen, "actions": rng.integers(2, size=n), "terminated": np.ones(n, bool)}
    result = evaluate_policy(
        log | {"rewards": np.log(seen["money"]) + seen["ward"]}, coin(1), 1, steps=5
    )
    given = {"money": torch.tensor([10.0, 40.0], requires_grad=True), "ward": torch.tensor([0, 3])}
    values = result.q_module()(given, torch.tensor([1, 0]))
    assert values.detach().numpy() == pytest.approx(result.q(given, [1, 0]), abs=1e-4)
    assert torch.autograd.grad(values.sum(), given["money"])[0].numpy() == pytest.approx(
        [0.1, 0.025], rel=0.2
    )


def test_an_estimator_without_q_says_so():
    result = evaluate_policy(switch(), coin(0.5), 0.9, method="wis")
    for ask in (result.q_module, lambda: result.v([[0.0]]), lambda: result.ratio([[0.0]], [0])):
        with pytest.raises(ValueError, match="fitted no Q of ours"):
            ask()
