"""Write the samples in this folder with the libraries whose formats they show.

    python tests/data/walk/make.py LIBRARY [FOLDER]

LIBRARY is rllib (made with ray 2.61.0), torchrl (0.15.0), lerobot (0.3.3 for the v2 layout and
0.4.4 for v3), d3rlpy (1.0.0 and 1.1.1), tianshou (0.5.1 and 2.1.0), robomimic (0.3.0) or imitation
(0.3.2 for npz and 1.0.1 for the folder). None needs a network.

All log one task. An observation is (episode, step, position). An action above 0 moves one place
on, and pays 1 more than the step's number. Position 3 terminates, and step 5 times out.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np


def advance(state, action):
    """The next state, the reward, and whether the episode terminated or timed out."""
    moves = int(np.sum(action) > 0)
    after = state + np.array([0, 1, moves], np.float32)
    return after, float(state[1] + moves), after[2] == 3, after[1] == 5 and after[2] < 3


def episodes(count=4):
    """Lists of (state, action, reward, next state, terminated, timed out)."""
    for number in range(count):
        state, steps = np.array([number, 0, 0], np.float32), []
        while not steps or not any(steps[-1][4:]):
            action = int((len(steps) + number) % 4 != 0) if number % 2 else int(len(steps) == 1)
            after, reward, *flags = advance(state, action)
            steps.append((state, action, reward, after, *flags))
            state = after
        yield steps


def environment(continuous=False, nested=False):
    import gymnasium as gym

    class Walk(gym.Env):
        resets = 0
        box = gym.spaces.Box(0, 99, (3,))
        observation_space = gym.spaces.Dict(walk=box) if nested else box
        action_space = gym.spaces.Box(-2, 4, (1,)) if continuous else gym.spaces.Discrete(2)

        def __init__(self, config=None):
            pass

        def show(self):
            return {"walk": self.state} if nested else self.state

        def reset(self, *, seed=None, options=None):
            self.state = np.array([Walk.resets, 0, 0], np.float32)
            Walk.resets += 1
            return self.show(), {}

        def step(self, action):
            self.state, reward, terminated, timed_out = advance(self.state, action)
            return self.show(), reward, bool(terminated), bool(timed_out), {}

    return Walk


def rllib(folder):
    from specope.parallel.ray_cluster import connect

    connect()  # On the loopback address, with no usage statistics or cloud look-ups.
    import ray
    from ray.rllib.algorithms.ppo import PPOConfig, PPOTorchPolicy
    from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
    from ray.rllib.evaluation import RolloutWorker
    from ray.rllib.offline import DatasetWriter, IOContext, JsonWriter
    from ray.rllib.offline.offline_env_runner import OfflineSingleAgentEnvRunner

    ray.data.DataContext.get_current().read_op_min_num_blocks = 1

    old = PPOConfig().api_stack(
        enable_rl_module_and_learner=False, enable_env_runner_and_connector_v2=False
    )
    old.env_runners(num_env_runners=0, num_envs_per_env_runner=2, rollout_fragment_length=4)
    old.training(model={"fcnet_hiddens": [2]}).debugging(seed=0)
    settings = {"format": "parquet", "path": str(folder / "rllib-batches")}
    old.offline_data(output_config=settings | {"max_num_samples_per_file": 3})
    worker = RolloutWorker(
        env_creator=environment(), default_policy_class=PPOTorchPolicy, config=old
    )
    writers = [JsonWriter(str(folder / "rllib-json")), DatasetWriter(IOContext(config=old))]
    for _ in range(3):
        batch = worker.sample()
        for writer in writers:
            writer.write(batch.copy())

    for name, task, options in [
        ("episodes", environment(), {}),
        ("episodes-box", environment(continuous=True), {}),
        ("columns", environment(), {"output_write_episodes": False}),
        ("plain", environment(), {"output_write_episodes": False, "output_compress_columns": []}),
    ]:
        new = PPOConfig().environment(task).debugging(seed=0)
        new.env_runners(num_env_runners=0, num_envs_per_env_runner=2, num_cpus_per_env_runner=1)
        new.rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[2]))
        new.offline_data(output=str(folder / f"rllib-{name}"), **options)
        runner = OfflineSingleAgentEnvRunner(config=new)
        for _ in range(2):
            runner.sample(num_timesteps=12)
    ray.shutdown()


def torchrl(folder):
    import torch
    from tensordict.nn import InteractionType, TensorDictModule
    from torchrl import collectors, data, envs, modules

    def collect(env, steps):
        torch.manual_seed(0)
        logits = TensorDictModule(lambda x: 0 * x[..., :2] + torch.tensor([0.25, 0.75]).log(),
                                  ["observation"], ["logits"])  # fmt: skip
        actor = modules.ProbabilisticActor(
            logits,
            in_keys=["logits"],
            distribution_class=modules.OneHotCategorical,
            default_interaction_type=InteractionType.RANDOM,
            return_log_prob=True,
        )
        return next(iter(collectors.Collector(env, actor, frames_per_batch=steps)))

    def single(task=None):
        return envs.GymWrapper((task or environment())())

    task = environment()
    pair = collect(envs.SerialEnv(2, lambda: single(task)), 24)
    pair.memmap(folder / "torchrl-pair")
    steps = collect(single(), 24).select("observation", "action", "next")
    for name, size in [("part", 30), ("wrapped", 17)]:
        buffer = data.ReplayBuffer(storage=data.LazyMemmapStorage(size))
        for part in steps.split(12):
            buffer.extend(part)
        buffer.dumps(folder / f"torchrl-{name}")
    buffer = data.ReplayBuffer(storage=data.LazyMemmapStorage(20, ndim=2))
    for part in pair.select("observation", "action", "next").split(6, 1):
        buffer.extend(part)
    buffer.dumps(folder / "torchrl-streams")


def lerobot(folder):
    os.environ["HF_HUB_OFFLINE"] = os.environ["HF_DATASETS_OFFLINE"] = "1"
    from lerobot.datasets.lerobot_dataset import CODEBASE_VERSION, LeRobotDataset

    names = ["episode", "step", "position"]
    features = {
        "observation.state": {"dtype": "float32", "shape": (3,), "names": names},
        "observation.images.top": {"dtype": "video", "shape": (64, 64, 3), "names": None},
        "action": {"dtype": "float32", "shape": (2,), "names": ["left", "right"]},
        "next.reward": {"dtype": "float32", "shape": (1,), "names": None},
        "next.done": {"dtype": "bool", "shape": (1,), "names": None},
        "next.success": {"dtype": "bool", "shape": (1,), "names": None},
    }
    root = folder / f"lerobot-{CODEBASE_VERSION[:2]}"
    with tempfile.TemporaryDirectory() as scratch:
        log = LeRobotDataset.create("made/walk", 10, features, root=Path(scratch, "walk"))
        for steps in episodes():
            for state, action, reward, _, terminated, timed_out in steps:
                frame = {
                    "observation.state": state,
                    "observation.images.top": np.zeros((64, 64, 3), np.uint8),
                    "action": np.array([0.25, 0.5], np.float32) * (2 * action - 1),
                    "next.reward": np.array([reward], np.float32),
                    "next.done": np.array([terminated or timed_out]),
                    "next.success": np.array([terminated]),
                }
                if CODEBASE_VERSION.startswith("v2"):
                    log.add_frame(frame, task="walk")
                else:
                    log.add_frame(frame | {"task": "walk"})
            log.save_episode()
        getattr(log, "finalize", list)()
        unread = shutil.ignore_patterns("videos", "images", "*stats*", "episodes")
        shutil.copytree(log.root, root, ignore=unread)


def d3rlpy(folder):
    from d3rlpy import __version__
    from d3rlpy.dataset import MDPDataset

    rows = []
    for steps in episodes():
        if __version__ < "1.1":  # A row holds the reward and the ending that led to it.
            paid = [0.0] + [step[2] for step in steps]
            rows += [(step[0], step[1], paid[i], 0, 0) for i, step in enumerate(steps)]
            rows.append((steps[-1][3], 0, paid[-1], steps[-1][4], 1))
        else:
            rows += [(*step[:3], step[4], any(step[4:])) for step in steps]
    log = MDPDataset(*map(np.array, zip(*rows)), discrete_action=True)  # noqa: B905
    for step in (step for episode in log for step in episode.transitions):
        reward = step.next_reward if __version__ < "1.1" else step.reward
        assert reward == advance(step.observation, step.action)[1]
    log.dump(str(folder / f"d3rlpy-{__version__}.h5"))


def tianshou(folder):
    from tianshou import __version__, data, env

    def collected(buffer, task, count, *amounts):
        """Each further call resets the environments. A policy is not asked for random steps."""
        import torch
        from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy

        envs = env.DummyVectorEnv([task] * count)
        envs.seed(0)
        policy = DiscreteQLearningPolicy(model=torch.nn.Identity(), action_space=task.action_space)
        collector = data.Collector(policy, envs, buffer)
        for amount in amounts:
            collector.collect(n_step=amount, random=True, reset_before_collect=True)
        return buffer

    def filled(buffer):
        keys = ("obs", "act", "rew", "obs_next", "terminated", "truncated")
        for step in (step for steps in episodes() for step in steps):
            buffer.add(data.Batch(dict(zip(keys, step, strict=True))))
        return buffer

    buffers = {f"wrapped-{__version__}": filled(data.ReplayBuffer(13))}
    if __version__ >= "2":
        buffers["part"] = filled(data.ReplayBuffer(30, ignore_obs_next=True))
        vector = data.VectorReplayBuffer(22, 2)
        buffers["streams"] = collected(vector, environment(nested=True), 2, 14, 12)
    for name, buffer in buffers.items():
        buffer.save_hdf5(folder / f"tianshou-{name}.h5")


def robomimic(folder):
    """Its converter replays stored states. Here it does so in this task, and not in robosuite."""
    from argparse import Namespace
    from unittest.mock import Mock, patch

    import h5py
    from robomimic.envs.env_base import EnvBase
    from robomimic.scripts import dataset_states_to_obs as script
    from robomimic.utils.file_utils import create_hdf5_filter_key

    def move(state):
        env.get_reward.return_value = float(state[1] - 1 + state[2] - env.state[2])
        env.is_success.return_value, env.state = {"task": state[2] == 3}, state
        return {"walk": state, "position": state[2:]}

    env = Mock(EnvBase, state=np.zeros(3), **{"serialize.return_value": {}})
    env.reset_to = lambda stored: move(stored["states"])
    env.step = lambda action: (move(advance(env.state, action)[0]), 0, False, {})
    with tempfile.TemporaryDirectory() as scratch:
        with h5py.File(raw := f"{scratch}/raw.hdf5", "w") as file:
            for number, steps in enumerate(episodes()):
                demo = file.create_group(f"data/demo_{4 * number}")
                demo["states"] = [step[0] for step in steps]
                demo["actions"] = [[step[1] - 0.5] for step in steps]
                demo.attrs["num_samples"] = len(steps)
            file["data"].attrs["env_args"] = '{"type": 2}'
        create_hdf5_filter_key(raw, ["demo_0", "demo_12"], "train")
        unset = "camera_names camera_height camera_width shaped n copy_rewards copy_dones compress"
        settings = dict.fromkeys([*unset.split(), "exclude_next_obs"])
        output = str(folder / "robomimic.hdf5")
        with patch.object(script.EnvUtils, "create_env_for_data_processing", return_value=env):
            script.dataset_states_to_obs(
                Namespace(dataset=raw, output_name=output, done_mode=2, **settings)
            )


def imitation(folder):
    from imitation.data import types

    rollouts = []
    for steps in episodes():
        states, actions, rewards = map(np.array, list(zip(*steps, strict=True))[:3])
        states = np.r_[states, steps[-1][3][None]]
        # Its `rollout` sets `terminal` at a time-out too.
        rollouts.append(types.TrajectoryWithRew(states, actions, None, True, rewards))
    if hasattr(types, "save"):
        types.save(folder / "imitation.npz", rollouts)
    else:
        from imitation.data import serialize

        serialize.save(folder / "imitation", rollouts)


if __name__ == "__main__":
    libraries = (rllib, torchrl, lerobot, d3rlpy, tianshou, robomimic, imitation)
    makers = {maker.__name__: maker for maker in libraries}
    makers[sys.argv[1]](Path(sys.argv[2] if sys.argv[2:] else Path(__file__).parent).resolve())
