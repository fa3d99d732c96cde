"""Train the DQN policies of a bsuite task and write the weights that the package ships.

    python envs/train.py cartpole mountain_car catch

Each task gets four independent runs on its batched twin. The first is the logger, whose snapshots
regenerate the offline log. Each of the others yields a target and its candidates, by the fixed
rules in `choose_target` and `choose_candidates`, which look at true values and nothing else.
"""

import argparse
import copy
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import save_file
from torch import nn

from specope.datasets.policies import GreedyNetwork
from specope.envs.simulate import discounted_returns
from specope.envs.twins import BSUITE, ActionNoise, Array

GAMMA, NOISE, EPSILON = 0.99, 0.2, 0.1
SNAPSHOTS, TARGETS, CANDIDATES = 20, 3, 6
WEIGHTS = Path(__file__).parents[1] / "specope" / "datasets" / "weights"

Layers = tuple[Array, ...]


@dataclass(frozen=True)
class Recipe:
    """What differs between tasks. The network sees (observation - centre) * gain."""

    updates: int
    envs: int
    return_range: tuple[float, float]
    reward_scale: float
    centre: tuple[float, ...] = (0.0,)
    gain: tuple[float, ...] = (1.0,)


RECIPES = {
    "cartpole": Recipe(20_000, 32, (0, 100), 0.05, (0, 0, 0, 1, 0, 0), (2, 2, 5, 5, 1, 1)),
    "mountain_car": Recipe(20_000, 16, (-100, 0), 0.05, (-0.5, 0, 0), (2.5, 40, 1)),
    "catch": Recipe(4_000, 5, (-(GAMMA**8), GAMMA**8), 1.0),
}


def exploration(progress: float) -> float:
    """Epsilon falls from 1 to 0.05 over the first fifth of a run."""
    return max(0.05, 1 - 4.75 * progress)


def export(network: nn.Sequential, recipe: Recipe) -> Layers:
    """The network's layers, with the input scaling folded in and rounded as they are shipped."""
    layers = [torch.vstack([part.weight.T, part.bias]).detach().numpy() for part in network[::2]]
    first = layers[0]
    first[:-1] *= np.array(recipe.gain)[:, None]
    first[-1] -= (np.array(recipe.centre)[:, None] * first[:-1]).sum(axis=0)
    return tuple(layer.astype(np.float16).astype(np.float32) for layer in layers)


def train(name: str, seed: int) -> list[GreedyNetwork]:
    """Run double DQN, and return the acting policy at the middle of each twentieth of the run."""
    recipe, twin = RECIPES[name], ActionNoise(BSUITE[name], NOISE)
    rng, n = np.random.default_rng(seed), recipe.envs
    torch.manual_seed(seed)

    def features(state: Array) -> torch.Tensor:
        flat = twin.observe(state).reshape(n, -1)
        return torch.from_numpy((flat - recipe.centre) * recipe.gain).float()

    state = twin.reset(n, rng)
    inputs = features(state).shape[1]
    online = nn.Sequential(
        nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 3)
    )
    frozen = copy.deepcopy(online)
    optimiser = torch.optim.Adam(online.parameters(), 1e-3, fused=True)
    replay = torch.empty(recipe.updates * n, 2 * inputs + 3)
    period, snapshots = recipe.updates // SNAPSHOTS, []

    for update in range(recipe.updates):
        epsilon = exploration(update / recipe.updates)
        if update % period == period // 2:
            snapshots.append(GreedyNetwork(export(online, recipe), round(epsilon, 4)))
        seen = features(state)
        with torch.no_grad():
            greedy = online(seen).argmax(1).numpy()
        actions = np.where(rng.random(n) < epsilon, rng.integers(3, size=n), greedy)
        state, rewards, ended = twin.step(state, actions, rng)
        outcome = np.stack([actions, recipe.reward_scale * rewards, GAMMA * ~ended], axis=1)
        rows = [seen, features(state), torch.from_numpy(outcome)]
        replay[update * n : (update + 1) * n] = torch.hstack(rows)
        if ended.any():
            state[:, ended] = twin.reset(int(ended.sum()), rng)

        batch = replay[torch.randint((update + 1) * n, (128,))]
        now, following, action, reward, discount = batch.split([inputs, inputs, 1, 1, 1], dim=1)
        with torch.no_grad():
            best = online(following).argmax(1, keepdim=True)
            backup = reward + discount * frozen(following).gather(1, best)
        loss = nn.functional.mse_loss(online(now).gather(1, action.long()), backup)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        if update % 50 == 0:
            frozen.load_state_dict(online.state_dict())
    return snapshots


def score(name: str, layers: Layers, epsilon: float, noise: float, episodes: int = 300) -> float:
    """A policy's value, as a share of the way from the lowest return to the highest."""
    twin, policy = ActionNoise(BSUITE[name], noise), GreedyNetwork(layers, epsilon)
    episodes *= 20 if name == "catch" else 1
    value = discounted_returns(twin, policy, episodes, GAMMA, np.random.default_rng(0)).mean()
    low, high = RECIPES[name].return_range
    return float((value - low) / (high - low))


def choose_target(name: str, run: list[GreedyNetwork], scores: list[float]) -> int:
    """The best snapshot whose value stays clear of the edges, where clipping alone would be right.

    The margin is 10% of the range at the training noise, and 4% at every noise from 0 to 0.5.
    """
    for index in np.argsort(scores)[::-1]:
        if not 0.1 < scores[index] < 0.9:
            continue
        layers = run[index].layers
        if all(0.04 < score(name, layers, EPSILON, noise / 10) < 0.96 for noise in range(6)):
            return int(index)
    raise RuntimeError(f"No snapshot of this {name} run has a value away from the edges.")


def choose_candidates(
    name: str, run: list[GreedyNetwork], scores: list[float], target: int
) -> list[tuple[int, float]]:
    """Snapshots and epsilons: after the target, each is the farthest in value from those before."""
    pool = {(index, EPSILON): value for index, value in enumerate(scores)}
    for epsilon in (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9):
        pool[target, epsilon] = score(name, run[target].layers, epsilon, NOISE)
    pool = {key: value for key, value in pool.items() if value > 0.01}
    chosen = [(target, EPSILON)]
    while len(chosen) < CANDIDATES:
        chosen.append(max(pool, key=lambda key: min(abs(pool[key] - pool[c]) for c in chosen)))
    print("  candidates:", {key: round(pool[key], 3) for key in chosen}, flush=True)
    return chosen


def build(name: str, folder: Path) -> None:
    """Train a task's runs and write one file, whose metadata says what each network is for."""
    tensors: dict[str, Array] = {}

    def keep(seed: int, index: int, layers: Layers, epsilon: float) -> tuple[str, float]:
        network = f"run{seed}.snapshot{index:02}"
        tensors.update({f"{network}.{i}": w.astype(np.float16) for i, w in enumerate(layers)})
        return network, epsilon

    logger, targets = [], []
    for seed in range(1 + TARGETS):
        run = train(name, seed)
        scores = [score(name, policy.layers, EPSILON, NOISE) for policy in run]
        print(f"{name}, run {seed}:", *(f"{value:.2f}" for value in scores), flush=True)
        if seed == 0:
            logger = [keep(seed, i, policy.layers, policy.epsilon) for i, policy in enumerate(run)]
        else:
            chosen = choose_candidates(name, run, scores, choose_target(name, run, scores))
            targets.append([keep(seed, i, run[i].layers, epsilon) for i, epsilon in chosen])
    roles = {"version": 1, "logger": logger, "targets": targets}
    save_file(tensors, folder / f"{name}.safetensors", {"roles": json.dumps(roles)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="+", choices=list(RECIPES))
    parser.add_argument("--out", type=Path, default=WEIGHTS, help="folder for the weights")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.out.mkdir(parents=True, exist_ok=True)
    for task in arguments.tasks:
        build(task, arguments.out)
