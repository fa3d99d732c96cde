"""Policy evaluation on the card gives the CPU's answers, and does its products there."""

import numpy as np
import pytest
import torch
from devices.card import CARD, products
from torch import nn
from toys import FiniteMDP, coin, constant, drift, switch

from specope import Dataset, compare_policies, evaluate_policy, load_result, prepare
from specope.data.tree import take
from specope.learn import precision
from specope.ope.estimators.fqe import tuning

GAMMA = 0.5
TINY = {
    "n_fits": 2,
    "n_features": 4,
    "hidden": (8,),
    "steps": 2,
    "batch_size": 32,
    "min_iterations": 2,
    "max_iterations": 2,
    # A simulator takes seconds to learn, however small the log.
    "simulator": False,
}


def discrete():
    """Two actions push a point to and fro until it leaves [-1, 1]. One is logged only below 0."""
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, (300, 2))
    actions = rng.integers(2, size=300) * (states[:, 0] < 0)
    following = states + 0.4 * (actions[:, None] - 0.5)
    ended = np.abs(following[:, 0]) > 1
    log = Dataset(
        states, actions, states[:, 0], following, ended, ~ended, initial_observations=states[:20]
    )
    return log, coin(0.7)


def continuous():
    return Dataset(**drift(20, 10)), constant(0.2)


def table():
    mdp = FiniteMDP(0, ending=True)
    return mdp.sample(0, episodes=30, steps=10), mdp.pi


def images():
    rng, log = np.random.default_rng(0), switch(12, 10)
    for name in ("observations", "next_observations"):
        pixels = 200 * log[name][..., None, None] + rng.integers(50, size=(120, 16, 16, 3))
        log[name] = {"camera": pixels.astype(np.uint8), "dial": rng.random((120, 1))}
    return Dataset(**log), coin(0.7)


def network(*widths):
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        first, last = nn.Linear(*widths[:2]), nn.Linear(*widths[1:])
    return nn.Sequential(first, nn.BatchNorm1d(widths[1]), nn.Tanh(), last)


def q_values(result, log):
    return result.q(take(log.observations, slice(20)), log.actions[:20])


def assert_close(found, expected, log):
    # Both devices run the same kernels, so this leaves room only for another order of summing.
    close = {"rtol": 1e-4, "atol": 1e-5, "equal_nan": False}
    np.testing.assert_allclose(found.value, expected.value, **close)
    np.testing.assert_allclose(found.interval, expected.interval, **close)
    np.testing.assert_allclose(q_values(found, log), q_values(expected, log), **close)
    assert found.reliable == expected.reliable


def on_both(log, pi, *, cpu_share=0.0, **settings):
    """The card's result, once it has been checked against the CPU's."""
    settings = TINY | settings
    with products() as work:
        found = evaluate_policy(log, pi, GAMMA, device=CARD, **settings)
    assert work["card"] > 0
    assert work["cpu"] <= cpu_share * work["card"]
    assert_close(found, evaluate_policy(log, pi, GAMMA, **settings), log)
    return found


@pytest.fixture(autouse=True)
def _exact_products(monkeypatch):
    """Only the CPU would round them to bfloat16."""
    monkeypatch.setattr(precision, "has_bfloat16", lambda: False)


METHODS = ["augspeciv", "speciv", "dfiv", "fqe", "lstd"]


@pytest.mark.parametrize("problem", [discrete, continuous, table])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_on_each_kind_of_log(method, problem):
    on_both(*problem(), method=method)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_on_a_state_that_the_cpu_learned_from_images(method):
    log, pi = images()
    on_card, on_cpu = (
        prepare(log, GAMMA, method=method, device=device, **TINY) for device in (CARD, "cpu")
    )
    with products() as work:
        found = on_card.evaluate(pi)
    assert work["card"] > 0 == work["cpu"]
    assert_close(found, on_cpu.evaluate(pi), log)


def test_the_first_stage_of_fqe(monkeypatch):
    monkeypatch.setattr(tuning, "FIRST_STAGE_BATCH", 100)
    on_both(*continuous(), method="fqe")


def test_the_model_method_in_a_table():
    on_both(*table(), method="model", simulator=True)


def test_the_default_method_with_its_simulator():
    """Off a table, "model" runs this simulator and these rollouts too, for far longer."""
    assert on_both(*discrete(), simulator=True).diagnostics.simulator_share > 0


@pytest.mark.parametrize("problem", [discrete, continuous, table])
@pytest.mark.parametrize(
    "settings",
    [
        {"delta": "auto"},
        {"update": "explicit"},
        {"orthonormality": 0.1},
        {"initial_q": lambda _, actions: np.ones(len(actions))},
        {"initial_q": lambda _, actions: torch.ones(len(actions), device=CARD)},
    ],
    ids=["auto", "explicit", "orthonormality", "initial_q", "initial_q on the card"],
)
def test_settings(settings, problem):
    on_both(*problem(), **settings)


@pytest.mark.parametrize("home", ["cpu", CARD], ids=str)
def test_an_encoder_from_either_device_is_trained_saved_and_left_in_place(home, tmp_path):
    (log, pi), encoder = discrete(), network(2, 8, 3).to(home)
    # Its width is found from two rows on the CPU.
    result = on_both(log, pi, encoder=encoder, cpu_share=0.01)
    result.save(tmp_path / "result")
    assert_close(load_result(tmp_path / "result", encoder=encoder), result, log)
    assert {tensor.device for tensor in encoder.state_dict().values()} == {torch.device(home)}


@pytest.mark.parametrize(("home", "device"), [("cpu", CARD), (CARD, "cpu"), (CARD, CARD)], ids=str)
@pytest.mark.parametrize("problem", [discrete, continuous])
def test_a_torch_policy_may_live_on_either_device(problem, home, device):
    log, _ = problem()
    pi = network(2, 8, 2).append(nn.Softmax(1)) if log.discrete else network(1, 8, 1)
    expected = evaluate_policy(log, pi, GAMMA, **TINY)
    assert_close(evaluate_policy(log, pi.to(home), GAMMA, device=device, **TINY), expected, log)
    assert next(pi.parameters()).device == torch.device(home)


@pytest.mark.parametrize("problem", [discrete, continuous, table, images])
def test_a_result_from_the_card_loads_on_the_cpu(problem, tmp_path):
    log, pi = problem()
    result = evaluate_policy(log, pi, GAMMA, device="card", **TINY)
    result.save(tmp_path / "result")
    with products() as work:
        loaded = load_result(tmp_path / "result")
        q_values(loaded, log)
    assert work["card"] == 0
    assert_close(loaded, result, log)


def test_q_takes_tensors_from_the_card():
    log, pi = continuous()
    result = evaluate_policy(log, pi, GAMMA, device=CARD, **TINY)
    with products() as work:
        found = result.q(*(torch.tensor(a, device=CARD) for a in (log.observations, log.actions)))
    assert set(work) == {"card"}
    np.testing.assert_array_equal(found, result.q(log.observations, log.actions))


@pytest.mark.parametrize("own_encoder", [False, True])
def test_a_comparison_resumes_from_its_checkpoint(own_encoder, tmp_path):
    log, _ = discrete()
    policies = {str(p): coin(p) for p in (0.1, 0.5, 0.9)}
    settings = TINY | ({"encoder": network(2, 8, 3).to(CARD)} if own_encoder else {})
    expected = compare_policies(log, policies, GAMMA, **settings)
    for is_first in (True, False):
        with products() as work:
            found = compare_policies(
                log, policies, GAMMA, device=CARD, checkpoint=tmp_path, **settings
            )
        assert (work["card"] > 20 * work["cpu"]) if is_first else (work["card"] == 0)
        assert found.ranking == expected.ranking
        for name in policies:
            assert_close(found.results[name], expected.results[name], log)
        gaps = [each.difference("0.9", "0.1").interval for each in (found, expected)]
        np.testing.assert_allclose(*gaps, rtol=1e-4)
