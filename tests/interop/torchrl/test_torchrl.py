"""TorchRL's own objects in memory. These tests need the package torchrl."""

import numpy as np
import pytest
import torch
from data.walk.make import environment
from formats.logs import assert_same
from formats.walk import assert_follows_the_task
from tensordict import lazy_stack
from tensordict.nn import TensorDictModule
from torchrl import collectors, data, envs, modules

from specope import check_log
from specope.data import DataError, load_dataset

pytestmark = pytest.mark.filterwarnings("ignore")
KEYS = ["loc", "scale"]


def make(count=0, **settings):
    torch.manual_seed(0)
    task = environment(**settings)
    if not count:
        return envs.GymWrapper(task())
    return envs.SerialEnv(count, lambda: envs.GymWrapper(task()))


def collect(env, **settings):
    return collectors.Collector(env, None, frames_per_batch=12, total_frames=36, **settings)


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_rollout(count, continuous):
    steps = make(count, continuous=continuous).rollout(12, break_when_any_done=False)
    log = load_dataset(steps)
    assert (len(log), log.discrete, log.notes) == (steps.numel(), not continuous, ())
    assert_follows_the_task(log)
    assert_same(load_dataset(steps.to_dict()), log)
    assert_same(load_dataset(steps.reshape(-1).cpu()[:12]), load_dataset(steps.reshape(-1, 12)[0]))


def test_steps_in_a_list_or_a_lazy_stack_and_a_dict_observation():
    steps = make(nested=True).rollout(12, break_when_any_done=False)
    steps.set_non_tensor("remark", "text")
    log = load_dataset(steps)
    assert_follows_the_task(log)
    assert_same(load_dataset(list(steps.unbind(0))), log)
    assert_same(load_dataset(lazy_stack(steps.unbind(0))), log)
    assert list(load_dataset(steps, observations=["walk"]).observations) == ["walk"]


@pytest.mark.parametrize("count", [0, 2])
def test_a_collector_whole_and_one_of_its_later_batches(count):
    batches = [batch.clone() for batch in collect(make(count))]
    log = load_dataset(batches)
    assert len(log) == 36
    assert_follows_the_task(log)
    assert_same(load_dataset(collect(make(count))), log)
    assert not load_dataset(batches[2]).initial_observations[:, 1].any()


def test_a_timer_and_a_rollout_that_waits_for_every_environment():
    env = make(6).append_transform(envs.Timer())
    for source in (steps := env.rollout(9, break_when_all_done=True), steps.reshape(-1)):
        log = load_dataset(source)
        assert (log.n_episodes, log.observations.shape[1]) == (6, 3)
        assert len(log) < steps.numel()
        assert_follows_the_task(log)


@pytest.mark.parametrize("continuous", [False, True])
def test_the_densities_of_a_greedy_rollout_are_found_wrong(continuous):
    env = make(continuous=continuous)
    if continuous:
        net = TensorDictModule(
            lambda x: ((x[:1] + x[1] / 7).sin(), 1 + 0 * x[:1]), ["observation"], KEYS
        )
        actor = modules.ProbabilisticActor(
            net, KEYS, distribution_class=modules.IndependentNormal, return_log_prob=True
        )
    else:
        net = TensorDictModule(
            lambda x: (x[:2] + torch.tensor([0, 0.5])).sin(), ["observation"], ["logits"]
        )
        actor = modules.ProbabilisticActor(
            net, ["logits"], distribution_class=modules.OneHotCategorical, return_log_prob=True
        )
    log = load_dataset(env.rollout(600, actor, break_when_any_done=False))
    (found,) = [found for found in check_log(log) if found.name == "wrong_propensities"]
    assert "env.rollout" in str(found)


def test_an_endless_collector_is_refused():
    with pytest.raises(DataError, match="never stops"):
        load_dataset(collectors.Collector(make(), None, frames_per_batch=2))


def test_trajectories_that_a_collector_split_and_padded():
    assert_follows_the_task(load_dataset(next(iter(collect(make(2), split_trajs=True)))))


@pytest.mark.parametrize("kind", [data.ReplayBuffer, data.TensorDictReplayBuffer])
@pytest.mark.parametrize("size", [100, 36, 22])
@pytest.mark.parametrize("layout", ["flat", "streams", "list"])
def test_a_buffer_in_memory_and_saved(kind, size, layout, tmp_path):
    storage = data.ListStorage(size)
    if layout != "list":
        storage = data.LazyTensorStorage(size, ndim=1 + (layout == "streams"))
    buffer = kind(storage=storage)
    with pytest.raises(DataError, match="empty"):
        load_dataset(buffer)
    for batch in collect(make(2).append_transform(envs.InitTracker())):
        buffer.extend(batch if layout == "streams" else batch.reshape(-1))
    log = load_dataset(buffer)
    assert len(log) == min(size, 36)
    assert_follows_the_task(log)
    if layout != "list":
        buffer.dumps(tmp_path)
        assert_same(load_dataset(tmp_path), log)


@pytest.mark.parametrize("size", [9, 3, 2])
def test_a_buffer_of_whole_rollouts(size, tmp_path):
    buffer, env = data.ReplayBuffer(storage=data.LazyTensorStorage(size)), make()
    for _ in range(3):
        buffer.add(env.rollout(6, break_when_any_done=False))
    buffer.dumps(tmp_path)
    log = load_dataset(buffer)
    assert_follows_the_task(log)
    assert_same(load_dataset(tmp_path), log)


def test_a_sample_asks_for_start_states():
    buffer = data.ReplayBuffer(storage=data.LazyTensorStorage(99))
    buffer.extend(make().rollout(40, break_when_any_done=False))
    assert "initial_observations" in load_dataset(buffer.sample(30)).notes[0]
    assert load_dataset(buffer.sample(30), initial_observations=np.zeros((1, 3))).notes == ()
