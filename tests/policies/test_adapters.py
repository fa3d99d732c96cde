import pickle

import numpy as np
import pytest
import scipy.special
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from policies.bound import continuous, discrete

from specope.policies import PolicyError, epsilon_greedy, greedy, per_observation, softmax

Q = np.array([[1.0, 3.0, 2.0], [5.0, 5.0, -np.inf]])
STATES = np.arange(2)


def test_greedy_and_epsilon_greedy_on_paper():
    assert greedy(Q)(STATES).tolist() == [[0, 1, 0], [1, 0, 0]]
    np.testing.assert_allclose(epsilon_greedy(Q, 0.3)(STATES), [[0.1, 0.8, 0.1], [0.85, 0.15, 0]])


def test_epsilon_greedy_over_actions_needs_their_number():
    probs = epsilon_greedy(lambda s: s, 0.3, n_actions=3)(STATES)
    np.testing.assert_allclose(probs, [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1]])
    with pytest.raises(PolicyError, match="n_actions"):
        epsilon_greedy(lambda s: s, 0.3)(STATES)
    with pytest.raises(PolicyError, match="action 2"):
        epsilon_greedy(lambda s: s + 1, 0.3, n_actions=2)(STATES)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(arrays(float, (2, 3), elements=st.floats(-1e6, 1e6)), st.floats(1e-3, 1e3))
def test_softmax_matches_scipy(scores, temperature):
    probs = discrete(softmax(scores, temperature), 3).probabilities(STATES)
    np.testing.assert_allclose(probs, scipy.special.softmax(scores / temperature, 1), atol=1e-6)


def test_softmax_of_a_distribution_tempers_its_logits():
    policy = softmax(lambda s: torch.distributions.Categorical(logits=torch.tensor(Q[s])), 2)
    np.testing.assert_allclose(policy(STATES), scipy.special.softmax(Q / 2, 1))


def test_adapters_take_modules_and_can_be_sent_to_a_worker():
    net = torch.nn.Embedding.from_pretrained(torch.tensor(Q))
    for adapter in (greedy, softmax):
        policy = pickle.loads(pickle.dumps(discrete(adapter(net), 3)))
        np.testing.assert_allclose(policy.probabilities(STATES), adapter(Q)(STATES))


@pytest.mark.parametrize("row", [[np.nan, 1], [np.inf, 1], [-np.inf, -np.inf]])
@pytest.mark.parametrize("adapter", [greedy, softmax])
def test_broken_scores_are_not_hidden(adapter, row):
    with pytest.raises(PolicyError, match=r"finite best score.*row 1"):
        discrete(adapter([[0, 1], row])).probabilities(STATES)


@pytest.mark.parametrize("value", [-0.1, np.nan, np.inf, "0.1", None])
def test_bad_settings(value):
    with pytest.raises(ValueError, match="epsilon"):
        epsilon_greedy(Q, value)
    with pytest.raises(ValueError, match="temperature"):
        softmax(Q, value)


@pytest.mark.parametrize(
    "function",
    [
        lambda o: 1 if o["x"][0] > 0 else 0,
        lambda o: np.array([int(o["x"][0] > 0)]),
        lambda o: (0, 1) if o["x"][0] > 0 else (1, 0),
        lambda o: [[0, 1]] if o["x"][0] > 0 else [[1, 0]],
        lambda o: {3: 0, 4: 1}[o["id"]],
        lambda o: torch.distributions.Bernoulli(torch.tensor(float(o["id"] - 3))),
    ],
)
def test_per_observation(function):
    log = {"x": np.array([[-1.0, 9], [1, 9]]), "id": np.array([3, 4])}
    np.testing.assert_array_equal(discrete(per_observation(function)).probabilities(log), np.eye(2))


def test_per_observation_with_continuous_actions_and_modules():
    x = np.arange(6.0).reshape(3, 2)
    net = torch.nn.Sequential(torch.nn.Flatten(0), torch.nn.Linear(2, 2))
    expected = net[1](torch.tensor(x).float()).detach()
    np.testing.assert_allclose(continuous(per_observation(net), 2).actions(x), expected, atol=1e-5)
    assert continuous(per_observation(sum)).actions(x).tolist() == [[1], [5], [9]]
    assert discrete(per_observation(lambda s: [1.0]), 1).probabilities(x).tolist() == [[1]] * 3
    with pytest.raises(PolicyError, match=r"KeyError.*row 1, with observation 1"):
        discrete(per_observation({0: 1}.__getitem__)).probabilities(STATES)
    with pytest.raises(PolicyError, match="same form"):
        per_observation(lambda s: [0.5, 0.5] if s else 0)(STATES)
