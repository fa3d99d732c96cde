import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
import toys
from hypothesis import given, settings
from hypothesis import strategies as st
from storage.logs import OBSERVATIONS, fit, problem, q_values
from torch import nn

from specope import Comparison, compare_policies, evaluate_policy, load_result
from specope.data.tree import named_leaves


def assert_same(a, b):
    """Every field, down to each array's dtype, so that a field which is not saved shows."""
    if dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, nn.Module):
        assert a.training == b.training
        assert_same(a.state_dict(), b.state_dict())
    elif isinstance(a, dict | tuple):
        assert isinstance(b, dict) == isinstance(a, dict)
        for (name, x), (other, y) in zip(named_leaves(a), named_leaves(b), strict=True):
            assert name == other
            assert_same(x, y)
    elif isinstance(a, np.ndarray | torch.Tensor):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)
    elif isinstance(a, str):  # NumPy takes a subclass of it, as advice is, for no scalar.
        assert a == b
    else:
        np.testing.assert_equal(a, b)


def round_trip(obj, folder, **options):
    obj.save(folder / "saved")
    state = torch.get_rng_state()
    loaded = load_result(folder / "saved", **options)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same(obj, loaded)
    loaded.save(folder / "again")
    assert (folder / "again").read_bytes() == (folder / "saved").read_bytes()
    return loaded


@pytest.mark.parametrize(
    ("observations", "actions", "options"),
    [
        *((kind, actions, {}) for kind in OBSERVATIONS for actions in (None, 3)),
        ("vector", 40, {}),
        ("integer", 40, {}),
        ("integer", 3, {"table": False}),
        ("vector", 2, {"n_fits": 1, "hidden": (5,)}),
        ("vector", 2, {"update": "explicit"}),
        *(("vector", 2, {"method": m, "simulator": m == "model"}) for m in toys.Q_METHODS),
    ],
    ids=str,
)
def test_a_loaded_result_is_the_saved_one(observations, actions, options, tmp_path):
    log, policy = problem(observations, actions)
    result = fit(log, policy, **options)
    loaded = round_trip(result, tmp_path)
    assert loaded == result
    assert np.ptp(q_values(result, log)) > 0
    np.testing.assert_array_equal(q_values(loaded, log), q_values(result, log))
    assert loaded.plan == result.plan != ()
    pairs = log["observations"], log["actions"]
    np.testing.assert_array_equal(loaded.v(pairs[0]), result.v(pairs[0]))
    np.testing.assert_array_equal(loaded.ratio(*pairs), result.ratio(*pairs))
    assert torch.equal(loaded.q_module()(*pairs), result.q_module()(*pairs))


def test_a_fit_to_come_back_to_next_week(tmp_path):
    result = evaluate_policy(toys.drift(), toys.constant(0.2), 0.9, simulator=False, steps=10)
    assert result.value == pytest.approx(toys.drift_value(0.2), abs=0.3)
    result.save(tmp_path / "drift")
    program = (
        "import sys, numpy, specope; r = specope.load_result(sys.argv[1]);"
        "x = numpy.linspace(-1, 1, 9)[:, None]; print((r.value, r.interval, r.q(x, -x).tolist()))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path / "drift"], text=True
    )
    x = np.linspace(-1, 1, 9)[:, None]
    assert printed.strip() == str((result.value, result.interval, result.q(x, -x).tolist()))


@pytest.fixture(scope="module")
def comparison():
    log = toys.switch(40, 5, noise=0.5)
    log["terminated"] = log.pop("truncated")
    policies = {"z": toys.coin(0.2), "a/b": toys.coin(1.0), "None": toys.coin(0.25)}
    return compare_policies(log, policies, 0.9, method="lstd")


def test_a_loaded_comparison_gives_the_same_differences(comparison, tmp_path):
    loaded = round_trip(comparison, tmp_path)
    assert comparison.baseline is not None
    assert loaded == comparison
    assert list(loaded.results) == list(comparison.results)
    assert loaded.to_dict() == comparison.to_dict()


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.text(st.characters(exclude_categories=["Cs"])), st.floats())
def test_any_name_and_any_number_survive(comparison, tmp_path_factory, name, number):
    result = dataclasses.replace(
        comparison.results["z"], value=number, interval=(-math.inf, number), warnings=(name, "nan")
    )
    table = Comparison(results={name: result}, baseline=None)
    assert list(round_trip(table, tmp_path_factory.mktemp("any")).results) == [name]


class Encoder(nn.Module):
    """Has what makes weights hard to keep: shared layers, and buffers that torch does not save."""

    def __init__(self, width=4, activation=torch.tanh):
        super().__init__()
        self.first, self.table = nn.Linear(1, width), nn.Embedding(20, width)
        self.same, self.norm, self.activation = self.first, nn.BatchNorm1d(width), activation
        self.register_buffer("phase", torch.randn(width, dtype=torch.cfloat), persistent=False)

    def forward(self, observations):
        parts = observations["parts"]
        summed = self.same(parts.position) + self.table(parts.flag) + self.phase.imag
        return self.activation(self.norm(summed))


@pytest.fixture(scope="module")
def encoded():
    log, policy = problem("named")
    return log, fit(log, policy, encoder=Encoder())


def test_an_encoder_gets_the_saved_weights_in_a_copy(encoded, tmp_path):
    (log, result), fresh = encoded, Encoder()
    before = fresh.first.weight.clone()
    loaded = round_trip(result, tmp_path, encoder=fresh)
    np.testing.assert_array_equal(q_values(loaded, log), q_values(result, log))
    assert torch.equal(fresh.first.weight, before)


def test_without_its_encoder_only_q_is_missing_and_no_weight_is_lost(encoded, tmp_path):
    log, result = encoded
    result.save(tmp_path / "saved")
    loaded = load_result(tmp_path / "saved")
    assert loaded == result
    with pytest.raises(ValueError, match=r"load_result\(path, encoder="):
        q_values(loaded, log)
    loaded.save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "saved").read_bytes()


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (Encoder(width=5), r"'first.bias' is \(5,\) in it, and \(4,\) in the file"),
        (Encoder(activation=torch.relu), "computes other features"),
        (nn.Linear(2, 4), "fails on these observations"),
        (Encoder, "must be a torch module"),
    ],
)
def test_another_encoder_is_refused(encoded, tmp_path, encoder, message):
    encoded[1].save(tmp_path / "saved")
    with pytest.raises(ValueError, match=message):
        load_result(tmp_path / "saved", encoder=encoder)


def test_an_encoder_that_was_never_used_is_refused(comparison, tmp_path):
    comparison.save(tmp_path / "saved")
    with pytest.raises(ValueError, match="leave `encoder` out"):
        load_result(tmp_path / "saved", encoder=Encoder())
