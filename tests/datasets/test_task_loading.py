"""What `load` returns, and how it keeps it."""

import dataclasses
import pickle
import shutil

import numpy as np
import pytest

from specope import datasets
from specope.datasets import bsuite_tasks, sepsis
from specope.datasets.cache import VERSION, cached

BSUITE = {"cartpole": (6,), "mountain_car": (3,), "catch": (10, 5)}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def actions(**options):
    return datasets.load("catch", **{"size": 300, **options}).dataset.actions


def greedy_share(task):
    return (task.policy(task.dataset.observations).argmax(axis=1) == task.dataset.actions).mean()


@pytest.mark.parametrize("regime", datasets.REGIMES)
@pytest.mark.parametrize("name", BSUITE)
def test_logs_hold_whole_episodes(name, regime):
    task = datasets.load(name, regime=regime, size=2000)
    log = task.dataset
    assert 2000 <= len(log) <= 3001
    assert (log.observations.shape[1:], log.observations.dtype) == (BSUITE[name], np.float32)
    assert (log.n_actions, log.n_dropped, log.notes) == (3, 0, ())
    returns = log.episode_returns(task.gamma)
    assert len(returns) == log.n_episodes == log.terminated.sum()
    assert (
        task.return_range[0] - 1e-9 <= returns.min() <= returns.max() <= task.return_range[1] + 1e-9
    )


@pytest.mark.parametrize(
    ("name", "rows"), [("cartpole", 700_000), ("mountain_car", 150_000), ("catch", 20_000)]
)
def test_default_sizes_are_the_papers(name, rows):
    assert rows <= len(datasets.load(name, regime="near").dataset) <= rows + 1001


@pytest.mark.parametrize("target", range(3))
def test_the_near_log_is_the_target_at_epsilon_three_tenths(target):
    """The log holds the chosen action, so the environment's noise must not show in it."""
    task = datasets.load("catch", regime="near", noise=0.5, target=target)
    probabilities = np.sort(task.policy(task.dataset.observations), axis=1)
    assert np.allclose(probabilities, [0.1 / 3, 0.1 / 3, 0.9 + 0.1 / 3])
    assert greedy_share(task) == pytest.approx(0.7 + 0.3 / 3, abs=0.01)


def test_the_offline_log_is_another_agent_learning():
    task = datasets.load("catch")
    returns = task.dataset.episode_returns(1.0)
    assert returns[:100].mean() < -0.3 < 0.4 < returns[-500:].mean()
    assert greedy_share(task) < 0.65
    np.testing.assert_array_equal(actions(target=0), actions(target=2))


def test_the_mixed_log_gives_each_candidate_its_share():
    task = datasets.load("catch", regime="mixed", size=6 * 9 * 400)
    shares = task.dataset.episode_returns(task.gamma).reshape(6, -1).mean(axis=1)
    assert shares == pytest.approx([c.true_value for c in task.candidates.values()], abs=0.15)


def test_each_argument_selects_its_own_log(cache):
    variants = [{}, {"seed": 1}, {"noise": 0.1}, {"size": 400}, {"regime": "mixed"}]
    variants += [{"regime": "near"}, {"regime": "near", "target": 1}]
    logs = [actions(**variant).tobytes() for variant in variants]
    assert len(set(logs)) == len(variants)
    shutil.rmtree(cache)
    assert [actions(**variant).tobytes() for variant in variants] == logs


def test_a_task_is_frozen_and_picklable_and_leaves_global_state_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    task = datasets.load("catch", size=100)
    copy = pickle.loads(pickle.dumps(task))
    assert copy.true_value == task.true_value == task.candidates["target"].true_value
    boards = task.dataset.observations
    np.testing.assert_array_equal(copy.policy(boards), task.policy(boards))
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    for name in ("true_value", "policy", "dataset"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(task, name, 0)


def test_true_values_are_computed_only_when_read(cache):
    task = datasets.load("catch", size=100)
    assert len([candidate.policy for candidate in task.candidates.values()]) == 6
    assert not list(cache.glob("*-value-*"))
    assert 0 < task.true_stderr <= 0.002
    assert len(list(cache.glob("*-value-*"))) == 1


def test_a_second_load_simulates_nothing(monkeypatch):
    first = datasets.load("catch", size=100)
    value = first.true_value
    monkeypatch.setattr(bsuite_tasks, "log_episodes", None)
    monkeypatch.setattr(bsuite_tasks, "value_within", None)
    second = datasets.load("catch", size=100)
    assert second.true_value == value
    np.testing.assert_array_equal(second.dataset.observations, first.dataset.observations)


def test_new_weights_or_a_new_version_miss_the_cache(cache, tmp_path, monkeypatch):
    actions()
    monkeypatch.setattr("specope.datasets.cache.VERSION", VERSION + 1)
    actions()
    weights = bytearray((bsuite_tasks._WEIGHTS / "catch.safetensors").read_bytes())
    weights[-2] ^= 1
    (tmp_path / "catch.safetensors").write_bytes(weights)
    monkeypatch.setattr(bsuite_tasks, "_WEIGHTS", tmp_path)
    actions()
    assert len(list(cache.iterdir())) == 3


def test_any_damage_to_a_cached_file_is_mended(cache):
    arrays = {"a": np.arange(6.0), "b": np.ones(3, bool)}
    cached("x", "key", arrays.copy)
    (path,) = cache.iterdir()
    sound = path.read_bytes()
    cuts = [sound[:end] for end in range(0, len(sound), 37)]
    flips = [sound[:i] + bytes([sound[i] ^ 4]) + sound[i + 1 :] for i in range(0, len(sound), 3)]
    for damaged in cuts + flips:
        path.write_bytes(damaged)
        np.testing.assert_equal(cached("x", "key", arrays.copy), arrays)
    path.write_bytes(b"")
    cached("x", "key", arrays.copy)
    np.testing.assert_equal(cached("x", "key", None), arrays)


def test_an_unwritable_cache_is_no_error(cache, monkeypatch):
    expected = actions()
    monkeypatch.setenv("SPECOPE_CACHE", str(next(cache.iterdir()) / "under-a-file"))
    np.testing.assert_array_equal(actions(), expected)


def test_a_full_disk_leaves_no_partial_file(cache, monkeypatch):
    def fail(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", fail)
    assert len(actions()) == 306
    assert not list(cache.iterdir())


@pytest.mark.parametrize(
    "bad",
    [
        {"name": "CartPole-v1"},
        {"regime": "online"},
        {"noise": 1.5},
        {"noise": float("nan")},
        {"noise": 0.4, "name": "pendulum"},
        {"seed": -1},
        {"seed": None},
        {"size": 0},
        {"size": 2.5},
        {"target": 3},
        {"target": -1},
    ],
)
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        datasets.load(**{"name": "catch", **bad})


def test_a_policy_refuses_a_lone_observation():
    task = datasets.load("catch", size=1)
    with pytest.raises(ValueError, match=r"observation\[None\]"):
        task.policy(task.dataset.observations[0])


def test_sepsis_without_its_package_says_what_to_install(monkeypatch):
    monkeypatch.setattr(sepsis.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install .icu-sepsis"):
        datasets.load("icu_sepsis")
