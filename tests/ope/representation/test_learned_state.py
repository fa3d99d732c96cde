"""Frames and wide vectors, through the state that is learned for them."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from toys import coin, constant, drift, drift_value, switch

import specope
from benchmarks.pixels.tasks import TASKS
from specope import Dataset, evaluate_policy, load_result
from specope.ope import Settings
from specope.ope.representation import needs_reducing, reduce_log, reduction, tuning

QUICK = {"steps": 10, "n_fits": 1, "simulator": False, "correction": False}


def seen_as(log, see):
    """Each state is seen once, so that a next observation is the following row's own."""
    now, then = see(log["observations"]), see(log["next_observations"])
    same = (log["next_observations"][:-1] == log["observations"][1:]).all(1)
    for present, following in zip(*map(specope.data.tree.leaves, (now, then)), strict=True):
        following[:-1][same] = present[1:][same]
    return log | {"observations": now, "next_observations": then}


def lit(shape, noise=60):
    """The state lights the first half of an image."""
    rng = np.random.default_rng(0)

    def see(s):
        images = rng.integers(noise, size=(len(s), *shape), dtype=np.uint8)
        images.reshape(len(s), -1)[s[:, 0] == 1, : np.prod(shape) // 2] += 150
        return images

    return see


def is_lit(images):
    return images.reshape(len(images), -1)[:, :20].mean(1) > 100


@pytest.fixture(scope="module")
def log():
    return Dataset(**seen_as(switch(episodes=60), lit((12, 10, 3))))


@pytest.fixture(scope="module")
def shown():
    return set()


@pytest.fixture(scope="module")
def prepared(log):
    return specope.prepare(log, 0.9, steps=20)


@pytest.fixture(scope="module")
def result(prepared, shown):
    def policy(images):
        assert (images.dtype, images.shape[1:]) == (np.uint8, (12, 10, 3))
        shown.update(image.tobytes() for image in np.unique(images[:300], axis=0))
        return coin(0.3)(images)

    return prepared.evaluate(policy)


def test_frames_pass_through_every_stage(result):
    assert result.value == pytest.approx(2.7, abs=0.15)
    assert result.diagnostics.second_opinion == pytest.approx(2.7, abs=0.4)
    assert {"cover", "correct"} <= {stage.name for stage in result.plan}
    assert "numbers was learned from" in result.plan[0].reason


def test_the_policy_sees_only_frames_that_were_logged(log, result, shown):
    logged = {image.tobytes() for image in (*log.observations, *log.next_observations)}
    assert len(shown) > 300
    assert shown <= logged


def test_each_logged_state_leads_back_to_its_own_frame(log, prepared):
    reduced = prepared.preparation.log.dataset
    for name in ("observations", "next_observations", "initial_observations"):
        assert (reduced.view(getattr(reduced, name)) == getattr(log, name)).all()


def test_q_and_its_companions_take_frames(log, result):
    frames, actions = log.observations[:200], log.actions[:200]
    q, v = result.q(frames, actions), result.v(frames)
    assert q == pytest.approx(is_lit(frames) + 0.9 * (2.7 + actions), abs=0.3)
    assert v == pytest.approx(is_lit(frames) + 2.7, abs=0.3)
    assert result.ratio(log.observations, log.actions).mean() == pytest.approx(1, abs=0.1)
    assert result.q_module()(torch.tensor(frames), actions).numpy() == pytest.approx(q, abs=1e-4)
    assert result.q(frames[:0], actions[:0]).shape == (0,)
    with pytest.raises(ValueError, match=r"needs n rows of shape \(12, 10, 3\)"):
        result.q(frames[0], actions[:1])


def test_a_saved_result_still_takes_frames(log, result, tmp_path):
    result.save(tmp_path / "result")
    loaded, asked = load_result(tmp_path / "result"), (log.observations, log.actions)
    assert loaded == result
    assert (loaded.q(*asked) == result.q(*asked)).all()


def test_a_saved_log_keeps_its_state(prepared, result, tmp_path, monkeypatch):
    prepared.save(tmp_path / "prepared")
    monkeypatch.delattr(reduction, "learn_state")
    monkeypatch.delattr(reduction, "StateFilter")
    assert specope.load_prepared(tmp_path / "prepared").evaluate(coin(0.3)).value == result.value


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda images: images, {}, "returned shape"),
        (coin(0.3), {"gamma": 1}, "the return has no end"),
        (coin(0.3), {"state_size": 0}, "images cannot be their own state"),
        (coin(0.3), {"state_size": 2.5}, "must be a whole number"),
        (coin(0.3), {"state_size": 3, "encoder": torch.nn.Linear(3, 2)}, "Freeze it"),
        (coin(0.3), {"proxies": [0]}, "cannot be used with images"),
    ],
)
def test_bad_input_is_refused_before_a_state_is_learned(log, policy, options, message, monkeypatch):
    monkeypatch.delattr(reduction, "learn_state")
    with pytest.raises(ValueError, match=message):
        evaluate_policy(log, policy, **{"gamma": 0.9} | options)


def test_frames_that_recur_are_still_counted_in_a_table():
    log = seen_as(switch(episodes=20), lit((2, 8, 8), noise=1))
    result = evaluate_policy(log, coin(0.3), 0.9, **QUICK)
    assert result.diagnostics.table
    assert result.value == pytest.approx(2.7, abs=1e-4)
    frames, actions = log["observations"], log["actions"]
    assert result.q(frames, actions) == pytest.approx(is_lit(frames) + 0.9 * (2.7 + actions))


def test_numbers_beside_an_image_join_the_state_as_they_are():
    camera = lit((8, 8))
    log = Dataset(**seen_as(drift(10), lambda s: {"camera": camera(s * 0), "dial": s.copy()}))
    reduced = reduce_log(log, Settings(state_size=2), {})
    dial = log.observations["dial"][:, 0]
    assert reduced.observations.shape[1] == 3
    assert reduced.observations[:, 0] == pytest.approx((dial - dial.mean()) / dial.std(), abs=0.2)
    assert np.corrcoef(reduced.observations[:, 0], dial)[0, 1] > 1 - 1e-6


def test_one_column_that_matters_is_found_among_300_that_do_not():
    rng = np.random.default_rng(0)
    log = seen_as(drift(100), lambda s: np.c_[rng.normal(size=(len(s), 300)), s])
    result = evaluate_policy(log, constant(0.2), 0.9, **QUICK)
    assert "principal components" in result.plan[0].reason
    assert result.value == pytest.approx(drift_value(0.2), abs=0.3)
    rows = torch.tensor(log["observations"][:200], requires_grad=True)
    result.q_module()(rows, log["actions"][:200]).sum().backward()
    assert rows.grad.abs().mean(0).argmax() == 300


def test_only_wide_vectors_that_vary_and_move_need_a_state():
    def needs(see, make=drift, **changes):
        return needs_reducing(Dataset(**seen_as(make(), see) | changes), Settings())

    def noise(width):
        return lambda s: np.random.default_rng(0).normal(size=(len(s), width))

    assert needs(noise(257), lambda: drift(10))
    assert not needs(noise(256), lambda: drift(10))
    assert not needs(lambda s: np.pad(s, ((0, 0), (0, 300))), lambda: drift(10))
    assert not needs(noise(257), lambda: drift(10), terminated=np.ones(200, bool))
    assert not needs(lambda s: np.repeat(s, 300, 1), switch)


class Frozen(torch.nn.Module):
    """The brightness of an image's first rows, rounded down to `levels` if those are given."""

    def __init__(self, levels=None):
        super().__init__()
        self.register_buffer("weights", torch.ones(4) / 1020)
        self.levels = levels

    def forward(self, images):
        brightness = images[:, :4].mean((2, 3)) @ self.weights
        return (brightness if self.levels is None else (brightness * self.levels).floor())[:, None]


def test_a_frozen_encoder_gives_the_state_and_is_needed_to_load_q(log, tmp_path):
    result = evaluate_policy(log, coin(0.3), 0.9, encoder=Frozen(), method="model")
    assert "was taken from the encoder's features" in result.plan[0].reason
    assert result.value == pytest.approx(2.7, abs=0.3)

    result.save(tmp_path / "result")
    without, asked = load_result(tmp_path / "result"), (log.observations, log.actions)
    with pytest.raises(ValueError, match=r"load_result\(path, encoder="):
        without.q(*asked)
    without.save(tmp_path / "again")
    assert (load_result(tmp_path / "again", encoder=Frozen()).q(*asked) == result.q(*asked)).all()
    with pytest.raises(ValueError, match="computes other features"):
        load_result(tmp_path / "result", encoder=Frozen(levels=3))


def test_an_encoder_that_gives_different_frames_one_state_is_doubted(log):
    result = evaluate_policy(log, coin(0.3), 0.9, encoder=Frozen(levels=2), **QUICK)
    assert any("the very state of a different one" in doubt for doubt in result.doubts)


@pytest.mark.slow
def test_a_log_on_disk_is_never_held_whole(tmp_path, monkeypatch):
    plain, see = switch(episodes=100), lit((3, 128, 128))
    frames = np.lib.format.open_memmap(tmp_path / "f.npy", "w+", np.uint8, (2001, 3, 128, 128))
    states = np.r_[[[0]], plain["next_observations"]]
    for start in range(0, len(frames), 100):
        frames[start : start + 100] = see(states[start : start + 100])
    log = Dataset(frames[:-1], plain["actions"], states[:-1, 0], frames[1:])
    monkeypatch.setattr(tuning, "EFFORT", 1)
    tracemalloc.start()
    reduced = reduce_log(log, Settings(), {})
    shown = reduced.view(reduced.observations[:5])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 3
    assert (shown == frames[:5]).all()
    fitted = np.linalg.lstsq(np.c_[reduced.observations, np.ones(2000)], states[:-1], rcond=None)
    assert fitted[1] / 2000 < 0.01


@pytest.mark.slow
def test_workers_and_a_checkpoint_give_the_same_results(log, tmp_path):
    policies = {"coin": coin(0.3), "relight": lambda images: (~is_lit(images)).astype(int)}
    asked = {"gamma": 0.9, "checkpoint": tmp_path, "state_size": 2, **QUICK}
    first = specope.compare_policies(log, policies, n_jobs=2, **asked).results
    assert first["relight"].value == pytest.approx(0.9 / (1 - 0.81), abs=0.2)
    calls = []
    again = specope.compare_policies(log, policies, callback=calls.append, **asked).results
    assert not calls
    assert again["relight"].value == first["relight"].value
    assert (again["coin"].v(log.observations) == first["coin"].v(log.observations)).all()


@pytest.mark.slow
def test_a_recurrent_policy_keeps_its_memory_beside_the_state(log):
    def step(images, memories):
        assert images.dtype == np.uint8
        return 1 - memories[:, 0].astype(int), 1 - memories

    alternating = specope.policies.recurrent(step, lambda n: np.zeros((n, 1)))
    result = evaluate_policy(log, alternating, 0.9, history=0, **QUICK)
    assert result.value == pytest.approx(0.9 / (1 - 0.81), abs=0.25)


@pytest.mark.slow
def test_the_checks_read_the_state_and_find_what_a_frame_lacks():
    plain = switch(episodes=100)
    earlier = np.r_[0, np.where(plain["truncated"], 0, plain["rewards"])[:-1]]
    log = seen_as(plain, lit((20, 20))) | {"rewards": plain["rewards"] + earlier}
    assert not specope.check_log(log, 0.9)

    def initial_q(images, actions):
        return is_lit(images) + actions

    result = evaluate_policy(log, coin(0.9), 0.9, initial_q=initial_q, **QUICK)
    assert "hidden_state" in {finding.name for finding in result.findings}


@pytest.mark.slow
def test_the_long_run_and_further_outcomes_take_frames(log):
    log = Dataset(**log.arguments() | {"outcomes": {"pressed": log.actions * 2.0}})
    result = evaluate_policy(log, coin(0.3), 1, average=True, state_size=2, steps=10)
    assert result.value == pytest.approx(0.3, abs=0.03)
    assert result.outcomes["pressed"].value == pytest.approx(0.6, abs=0.06)


@pytest.mark.slow
def test_a_policy_may_depend_on_what_the_loggers_outcomes_do_not():
    """In Catch the logger needs only the ball's offset. This policy avoids the outer columns."""
    task = TASKS["catch"]
    result = evaluate_policy(task.log(0), task.policies["flawed"], task.world.gamma)
    truth = replace(task, as_numbers=True).true_values()["flawed"]
    assert result.value == pytest.approx(truth, abs=0.15)
