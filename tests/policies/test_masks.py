import numpy as np
import pytest
import torch
from gymnasium import spaces
from policies.bound import discrete, in_space
from policies.test_sb3 import FORCE, draw, make
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from toys import coin, switch

from specope import Dataset, evaluate_policy
from specope.policies import PolicyError, epsilon_greedy, from_sb3, greedy, masked, softmax

STATES = np.array([0, 1, 2])
ALLOWED = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]], bool)
P, Q = np.tile([0.5, 0.3, 0.2], (3, 1)), np.tile([3.0, 1.0, 2.0], (3, 1))
X = draw(spaces.Box(-3, 3, (3,)))


def renormalised(p):
    return p * ALLOWED / (p * ALLOWED).sum(1, keepdims=True)


class Net(torch.nn.Module):
    def forward(self, states, action_masks):
        return torch.tensor(Q[0]).where(action_masks, -torch.inf).argmax(1)


@pytest.mark.parametrize(
    ("pi", "expected"),
    [
        (masked(P, ALLOWED), renormalised(P)),
        (masked(masked(P, ALLOWED), np.ones((3, 3))), renormalised(P)),
        (masked(softmax(Q), ALLOWED), renormalised(np.exp(Q))),
        (masked(epsilon_greedy(Q, 0.3), ALLOWED), renormalised(np.array([0.8, 0.1, 0.1]))),
        (masked(greedy(Q), ALLOWED), np.eye(3)[[0, 2, 0]]),
        (masked(softmax(Q, 1e-4), ALLOWED), np.eye(3)[[0, 2, 0]]),
        (masked(Net(), ALLOWED), np.eye(3)[[0, 2, 0]]),
        (masked(lambda s, masks: masks.argmax(1), ALLOWED), np.eye(3)[[0, 1, 0]]),
        (softmax(masked(Q, ALLOWED)), renormalised(np.exp(Q))),
        (
            epsilon_greedy(masked(Q, ALLOWED), 0.3),
            0.7 * np.eye(3)[[0, 2, 0]] + 0.3 * renormalised(1),
        ),
    ],
)
def test_restricted_and_renormalised(pi, expected):
    np.testing.assert_allclose(discrete(pi, 3)(STATES), expected)


def test_drawn_actions_are_renormalised_too():
    policy = discrete(masked(lambda s: torch.multinomial(torch.tensor(P[s]), 1), ALLOWED), 3)
    found = policy(np.tile(STATES, 3000)).reshape(-1, 3, 3).mean(0)
    np.testing.assert_allclose(found, renormalised(P), atol=0.03)
    assert policy.sampled


def test_the_value_of_a_masked_policy():
    # It must move to state 1, and then stays there half of the time: v0 = 0.9 v1.
    pi = masked(coin(0.5), lambda x: np.column_stack([x[:, 0] == 1, np.ones(len(x), bool)]))
    truth = 0.9 / (1 - 0.45 - 0.45 * 0.9)
    assert evaluate_policy(Dataset(**switch()), pi, 0.9).value == pytest.approx(truth, rel=0.01)


def test_many_levers():
    def allowed(x):
        return np.tile([[1, 0], [0, 1], *[[1, 1]] * 8], (len(x), 1)).reshape(len(x), 20)

    for pi in (lambda x: np.full((len(x), 10), 0.3), lambda x: torch.rand(len(x), 10) < 0.3):
        drawn = in_space(masked(pi, allowed), spaces.MultiBinary(10))[0](np.zeros(2000))
        np.testing.assert_allclose(drawn.mean(0), [0, 1, *[0.3] * 8], atol=0.04)


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(4),
        spaces.MultiDiscrete([2, 3]),
        spaces.MultiDiscrete([5, 5, 5]),
        spaces.MultiBinary(2),
    ],
    ids=str,
)
def test_maskable_ppo_receives_the_masks(space):
    model = make(MaskablePPO, actions=space)
    sizes = np.ravel(getattr(space, "nvec", [2, 2] if space.shape else 4))

    def allowed(x):
        return np.hstack([np.arange(k) != (np.abs(x[:, :1]) * 99).astype(int) % k for k in sizes])

    policy, form = in_space(masked(model, allowed), space)
    taken = policy(X).argmax(1) if policy.discrete else policy(X)
    expected = model.predict(X, action_masks=allowed(X), deterministic=True)[0]
    np.testing.assert_array_equal(taken if form is None else form.to_logged(taken), expected)
    assert (expected != model.predict(X, deterministic=True)[0]).any()
    assert "deterministically" in policy.notes[0]

    policy = in_space(masked(from_sb3(model, deterministic=False), allowed), space)[0]
    with torch.no_grad():
        own = model.policy.evaluate_actions(torch.tensor(X), torch.tensor(expected), allowed(X))[1]
    np.testing.assert_allclose(policy.log_density(X, taken), own, atol=1e-5)


def test_a_masked_agent_without_masks_is_refused():
    log = Dataset(**switch())
    model = make(MaskablePPO, spaces.Box(0, 1, (1,)), spaces.Discrete(2))
    for pi in (model, model.policy, model.predict, softmax(model), epsilon_greedy(model, 0.1)):
        with pytest.raises(PolicyError, match=r"specope\.policies\.masked"):
            evaluate_policy(log, pi, 0.9)


@pytest.mark.parametrize("algorithm", [DQN, PPO])
def test_other_agents_take_their_best_allowed_action(algorithm):
    model = make(algorithm)
    pi = masked(model, lambda x: np.eye(3)[model.predict(x, deterministic=True)[0]] == 0)
    np.testing.assert_array_equal(discrete(pi, 3)(X).argmax(1), softmax(model)(X).argsort(1)[:, 1])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: masked([0, 0, 0], ALLOWED), "no probability to any.*row 1"),
        (lambda: masked(P, ALLOWED & (STATES < 2)[:, None]), "permits no action.*row 2"),
        (lambda: masked(P, ALLOWED[:, :2]), r"booleans of shape \(3, 3\)"),
        (lambda: masked(P, P), "booleans"),
        (lambda: masked(Q, ALLOWED), "sum to 1"),
        (lambda: masked(make(PPO, actions=FORCE), ALLOWED), "continuous"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(PolicyError, match=message):
        discrete(attempt(), 3)(STATES)
