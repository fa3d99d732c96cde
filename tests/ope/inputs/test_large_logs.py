"""A log on disk is read in chunks, and gives what the same log in memory does."""

import numpy as np
import pytest
import torch
from toys import FiniteMDP, constant, drift

from specope import Dataset, evaluate_policy, load_dataset
from specope.data import arrays
from specope.data.chunking import slices
from specope.ope import Settings
from specope.ope.bellman import passes
from specope.ope.inputs import CodedLog, states


def test_shards_and_spilled_arrays_change_nothing(tmp_path, monkeypatch):
    log = Dataset(**drift(episodes=1, steps=3000))
    log.save(tmp_path / "log.specope")
    expected = evaluate_policy(log, constant(0.2), 0.9, steps=5)
    monkeypatch.setattr(arrays, "SPILL_BYTES", 100)
    monkeypatch.setattr("specope.ope.inputs.tuning.SHARD", 700)
    mapped = load_dataset(tmp_path / "log.specope")
    assert arrays.is_mapped(CodedLog(mapped, 0.9, Settings()).per_row(np.float32))
    result = evaluate_policy(mapped, constant(0.2), 0.9, steps=5)
    assert result.value == pytest.approx(expected.value, rel=1e-5)
    assert result.stderr == pytest.approx(expected.stderr, rel=1e-3)


def test_a_table_is_counted_in_chunks_and_its_row_numbers_go_to_disk(tmp_path, monkeypatch):
    mdp = FiniteMDP(0, ending=True)
    log = mdp.sample(0, noise=1.0)
    log.save(tmp_path / "log.specope")
    expected = evaluate_policy(log, mdp.pi, 0.9, steps=2)
    monkeypatch.setattr(arrays, "SPILL_BYTES", 100)
    monkeypatch.setattr("specope.ope.bellman.tuning.COUNTED_ROWS", 37)
    monkeypatch.setattr(states, "chunks", lambda rows: slices(len(rows), 3))
    mapped = load_dataset(tmp_path / "log.specope")
    numbered = CodedLog(mapped, 0.9, Settings()).states
    assert arrays.is_mapped(numbered.current)
    assert np.array_equal(numbered.observations[numbered.current], log.observations)
    result = evaluate_policy(mapped, mdp.pi, 0.9, steps=2)
    assert (result.value, result.stderr) == pytest.approx((expected.value, expected.stderr))


def test_every_row_counts_in_the_final_solve():
    """One row in 120,000 pays, which a sample would drop or count many times over."""
    n = 120_000
    observations = np.random.default_rng(0).normal(size=(n, 1))
    log = Dataset(observations, np.zeros(n, int), np.arange(n) == 77, terminated=np.ones(n, bool))
    result = evaluate_policy(log, lambda s: np.zeros(len(s), int), 0.9, steps=2, hidden=(8,))
    assert result.value == pytest.approx(1 / n, rel=1e-3)


def test_rounding_that_would_reach_the_answer_sends_the_pass_to_float64(monkeypatch):
    dtypes, moments = [], passes.joined_moments
    monkeypatch.setattr("specope.ope.bellman.tuning.ROWS_FOR_FLOAT32", 0)
    monkeypatch.setattr(
        passes, "joined_moments", lambda *a, **k: dtypes.append(k["dtype"]) or moments(*a, **k)
    )
    log = drift()
    log["rewards"] = np.cos(3 * log["rewards"])
    for gamma, expected in ((0.9, [torch.float32]), (0.99999, [torch.float32, torch.float64])):
        dtypes.clear()
        evaluate_policy(log, constant(0.2), gamma, simulator=False, steps=2, max_iterations=3)
        assert dtypes == expected
