"""Observations of every kind, with learned features and no table to lean on."""

import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value, switch

from specope import evaluate_policy
from specope.data import Dataset
from specope.ope.inputs import StateCoder


def observed(log, see):
    return log | {name: see(log[name]) for name in ("observations", "next_observations")}


def test_constant_duplicated_and_huge_columns_do_no_harm():
    def clutter(s):
        return np.c_[np.full_like(s, 7), s * 2.0**60, s * 2.0**60, np.zeros_like(s)]

    log, quick = drift(3000), {"simulator": False, "steps": 10}
    plain = evaluate_policy(log, constant(0.2), 0.9, **quick)
    cluttered = evaluate_policy(observed(log, clutter), constant(0.2), 0.9, **quick)
    assert cluttered.value == plain.value == pytest.approx(drift_value(0.2), abs=0.1)


def test_one_wild_row_does_not_flatten_its_column():
    log = drift()
    log["observations"][5] = 1e15
    coder = StateCoder.fit(Dataset(**log), all_raw=False)
    assert coder(log["observations"][6:]).std() == pytest.approx(1, abs=0.1)


def test_the_simulator_shows_the_policy_the_logged_structure_and_dtypes():
    rng = np.random.default_rng(0)

    def see(s):
        parts = (s[:, 0].astype(np.int16), s[:, 0] > 0, np.full((len(s), 2), 1e12))
        return {"noise": rng.normal(size=(len(s), 1)).astype(np.float32), "parts": parts}

    def policy(observations):
        state, flag, fixed = observations["parts"]
        assert (observations["noise"].dtype, state.dtype, flag.dtype) == ("f4", "i2", bool)
        assert (fixed == 1e12).all()
        return np.array([[0.7, 0.3], [0.7, 0.3]])[state]

    result = evaluate_policy(observed(switch(), see), policy, 0.9)
    assert not result.diagnostics.table
    assert result.diagnostics.second_opinion == pytest.approx(2.7, abs=0.2)
    assert result.value == pytest.approx(2.7, abs=0.05)


def pictures(shape):
    """The state lights the top half of a noisy image."""
    rng = np.random.default_rng(0)

    def see(s):
        images = rng.integers(60, size=(len(s), *shape), dtype=np.uint8)
        images.reshape(len(s), -1)[s[:, 0] == 1, : np.prod(shape) // 2] += 150
        return images

    return observed(switch(episodes=60), see)


def test_a_users_encoder_is_trained_as_a_copy():
    class Encoder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(144, 4)
            self.dropout = torch.nn.Dropout(0.05)

        def forward(self, images):
            return self.layer(self.dropout(images.flatten(1) / 255))

    encoder, log = Encoder(), pictures((12, 12))
    weights, state = encoder.layer.weight.clone(), torch.get_rng_state()
    result = evaluate_policy(log, coin(0.3), 0.9, encoder=encoder, steps=15)
    assert result.value == pytest.approx(2.7, abs=0.15)
    assert torch.equal(encoder.layer.weight, weights)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(result._q.features.encoder.custom.layer.weight, weights)


def test_an_encoder_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="`encoder` failed"):
        evaluate_policy(pictures((12, 12)), coin(0.3), 0.9, encoder=torch.nn.Linear(5, 2))


def test_the_filler_after_an_ending_is_never_used():
    log = drift(episodes=50)
    log["terminated"] = log.pop("truncated")
    before = evaluate_policy(log, constant(0.2), 0.9, steps=5)
    log["next_observations"][log["terminated"]] = 1e9
    assert evaluate_policy(log, constant(0.2), 0.9, steps=5) == before
