"""The readers against the real Minari and Stable-Baselines3."""

import gymnasium as gym
import minari
import numpy as np
import pytest
from formats.logs import DATA, assert_holds, assert_same, assert_trees_equal, episodes
from gymnasium import spaces
from minari.data_collector import EpisodeBuffer
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv

from specope.data import DataError, load_dataset, tree

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", ["cartpole", "dict-continuous"])
def test_a_minari_dataset_and_a_selection_of_its_episodes(name):
    dataset = minari.MinariDataset(DATA / name / "minari" / f"{name}-hdf5-v0/data")
    assert_holds(load_dataset(dataset), name)
    assert_holds(load_dataset(dataset.iterate_episodes()), name)
    assert load_dataset(dataset.filter_episodes(lambda episode: episode.id > 0)).n_episodes == (
        len(dataset) - 1
    )


@pytest.mark.parametrize("jpeg", [True, False])
@pytest.mark.parametrize("storage", ["hdf5", "arrow", "parquet"])
def test_what_minari_writes_reads_as_minari_reads_it(storage, jpeg, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    pair = spaces.Tuple([spaces.Discrete(4), spaces.Box(0, 1, (2, 3), np.float64)])
    parts = {"pair": pair, "counts": spaces.MultiDiscrete([3, 3]), "bits": spaces.MultiBinary(2)}
    parts |= {
        "rgb": spaces.Box(0, 255, (32, 33, 3), "u1"),
        "grey": spaces.Box(0, 255, (32, 32), "u1"),
    }
    space = spaces.Dict(parts, seed=0)
    buffers = []
    for i in range(11):
        n = 1 + i % 3
        states = tree.tree_map(lambda *x: np.stack(x), *(space.sample() for _ in range(n + 1)))
        last = np.arange(n) == n - 1
        flags = {"terminations": last & (i % 2 == 0), "truncations": last & (i % 4 != 0)}
        buffers.append(
            EpisodeBuffer(observations=states, actions=np.arange(n), rewards=np.full(n, i), **flags)
        )
    written = minari.create_dataset_from_buffers(
        "made/mixed-v0",
        buffers,
        observation_space=space,
        action_space=spaces.Discrete(5),
        data_format=storage,
        jpeg_encoding=jpeg,
    )
    dataset = load_dataset("made/mixed-v0")
    assert_same(dataset, load_dataset(written))
    following = tree.concatenate([tree.take(e.observations, slice(1, None)) for e in written])
    assert_trees_equal(dataset.next_observations, following)
    assert dataset.rewards[dataset.terminated].tolist() == [0, 2, 4, 6, 8, 10]
    assert dataset.n_actions == 5


class Counter(gym.Env):
    """Counts up from its offset for five steps, and pays the action that it received."""

    observation_space = spaces.Discrete(200)

    def __init__(self, offset, action_space):
        self.offset, self.action_space = offset, action_space

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return self.offset, {}

    def step(self, action):
        self.time += 1
        over = self.time == 5
        reward = float(np.sum(action))
        return self.offset + self.time, reward, over and not self.offset, over, {}


@pytest.mark.parametrize(
    ("algorithm", "space"), [(DQN, spaces.Discrete(3)), (SAC, spaces.Box(2, 10, (1,)))]
)
@pytest.mark.parametrize(("size", "first"), [(100, 0), (22, 7)])
def test_the_buffer_of_a_real_algorithm(algorithm, space, size, first):
    streams = DummyVecEnv([lambda: Counter(0, space), lambda: Counter(100, space)])
    settings = {"train_freq": 1, "policy_kwargs": {"net_arch": [2]}}
    model = algorithm("MlpPolicy", streams, buffer_size=size, learning_starts=99, **settings)
    dataset = load_dataset(model.learn(36))
    times = np.arange(first, 18) % 5
    assert dataset.observations.tolist() == [*times, *(times + 100)]
    assert np.array_equal(dataset.next_observations, dataset.observations + 1)
    assert np.array_equal(dataset.terminated, dataset.observations == 4)
    assert dataset.actions.ravel() == pytest.approx(dataset.rewards, abs=1e-5)
    starts = int((times == 0).sum())
    assert dataset.initial_observations.tolist() == [0] * starts + [100] * starts
    assert (len(dataset.episode_returns(1)), dataset.notes) == (starts - 1, ())


def fill(buffer, name):
    for episode in episodes(name):
        for i in range(len(episode["rewards"])):
            row = tree.take(episode, slice(i, i + 1))
            info = {"TimeLimit.truncated": row["truncated"][0] and not row["terminated"][0]}
            done = row["terminated"] | row["truncated"]
            states = row["observations"], row["next_observations"]
            buffer.add(*states, row["actions"], row["rewards"], done, [info])
    return buffer


def test_a_dict_buffer_filled_with_actions_in_their_own_units():
    space = spaces.Dict(angle=spaces.Box(-1, 1, (2,)), velocity=spaces.Box(-8, 8, (1,)))
    buffer = DictReplayBuffer(50, space, spaces.Box(-2, 2, (1,)))
    with pytest.raises(DataError, match="empty"):
        load_dataset(buffer)
    dataset = load_dataset(fill(buffer, "dict-continuous"))
    assert_holds(dataset, "dict-continuous", single_precision=True)


@pytest.mark.parametrize(("size", "rows"), [(200, slice(None)), (60, slice(51, None))])
def test_a_buffer_that_shares_rows_warns_that_time_limits_are_lost(size, rows):
    settings = {"optimize_memory_usage": True, "handle_timeout_termination": False}
    buffer = ReplayBuffer(size, spaces.Box(-9, 9, (4,)), spaces.Discrete(2), **settings)
    dataset, log = load_dataset(fill(buffer, "cartpole")), tree.concatenate(list(episodes()))
    assert np.array_equal(dataset.observations, log["observations"][rows])
    going = ~dataset.terminated
    assert np.array_equal(dataset.next_observations[going], log["next_observations"][rows][going])
    assert "time limit" in dataset.notes[0]


def agent(**settings):
    env = Counter(100, spaces.Discrete(2))
    return DQN(
        "MlpPolicy",
        env,
        learning_starts=99,
        train_freq=1,
        policy_kwargs={"net_arch": [2]},
        **settings,
    )


def test_an_episode_that_a_further_call_of_learn_broke_off_is_truncated():
    model = agent(buffer_size=50).learn(7).learn(3).learn(4)
    for source in (model, model.replay_buffer):
        dataset = load_dataset(source)
        assert dataset.initial_observations.tolist() == [100] * 4
        assert np.flatnonzero(dataset.truncated).tolist() == [4, 6, 9, 13]
        assert "learn()" in dataset.notes[0]
    shared = {"replay_buffer_kwargs": {"handle_timeout_termination": False}}
    model = agent(buffer_size=50, optimize_memory_usage=True, **shared).learn(3).learn(3)
    assert any("optimize_memory_usage" in note for note in load_dataset(model).notes)


def test_a_buffer_filled_exactly_once_keeps_its_first_start_if_the_model_tells():
    model = agent(buffer_size=8).learn(8)
    dataset, bare = load_dataset(model), load_dataset(model.replay_buffer)
    assert (len(dataset.initial_observations), dataset.notes) == (2, ())
    assert (len(bare.initial_observations), "oldest row" in bare.notes[0]) == (1, True)
    assert len(load_dataset(agent(buffer_size=8).learn(16)).initial_observations) == 2
    model = agent(buffer_size=4).learn(4)
    assert load_dataset(model).initial_observations.tolist() == [100]
    with pytest.raises(DataError, match=r"oldest row.*or the model"):
        load_dataset(model.replay_buffer)


def test_guessed_scaling_and_channel_first_images_are_noted():
    buffer = ReplayBuffer(9, spaces.Box(0, 255, (3, 8, 8), np.uint8), spaces.Box(-2, 2, (1,)))
    image = np.zeros((1, 3, 8, 8), np.uint8)
    buffer.add(image, image, np.array([[0.5]]), np.ones(1), np.ones(1), [{}])
    dataset = load_dataset(buffer)
    assert dataset.actions.tolist() == [[1.0]]
    assert ("scaled_actions" in dataset.notes[0], "channel-first" in dataset.notes[1]) == (
        True,
    ) * 2
    dataset = load_dataset(buffer, scaled_actions=False)
    assert (dataset.actions.tolist(), len(dataset.notes)) == ([[0.5]], 1)
