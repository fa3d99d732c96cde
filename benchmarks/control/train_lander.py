"""Train PPO on LunarLander, and store snapshots of its policy as the task's levels.

    python -m benchmarks.control.train_lander

It takes about seven minutes. Another machine may give other weights, so they are committed.
"""

import torch
from safetensors.numpy import save_file
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from benchmarks.control.policies import LANDER_WEIGHTS
from benchmarks.control.tasks import ENVIRONMENTS
from specope.envs.twins import Array

# The updates after which a snapshot is taken. They thin out because learning slows.
SNAPSHOTS = (1, 4, 8, 13, 20, 30, 42, 56, 74, 96, 120)


def _weights(model: PPO) -> dict[str, Array]:
    first, _, second, _ = model.policy.mlp_extractor.policy_net
    layers = {"fc0": first, "fc1": second, "logits": model.policy.action_net}
    return {
        f"{name}/{part}": tensor.detach().numpy().copy()
        for name, layer in layers.items()
        for part, tensor in layer.named_parameters()
    }


def main() -> None:
    torch.set_num_threads(1)
    model = PPO(
        "MlpPolicy",
        make_vec_env(ENVIRONMENTS["lunar_lander"].id, n_envs=16, seed=0),
        learning_rate=1e-3,
        n_steps=256,
        batch_size=128,
        n_epochs=4,
        gamma=0.995,
        gae_lambda=0.98,
        ent_coef=0.01,
        seed=0,
        device="cpu",
    )
    weights = {}
    for level, updates in enumerate(SNAPSHOTS):
        steps = updates * model.n_steps * model.n_envs
        model.learn(steps - model.num_timesteps, reset_num_timesteps=False)
        weights |= {f"{level}/{name}": array for name, array in _weights(model).items()}
        print(f"Level {level}: {steps:,} steps", flush=True)
    save_file(weights, LANDER_WEIGHTS)


if __name__ == "__main__":
    main()
