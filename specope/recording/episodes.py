"""Running the episodes, and making a log of them."""

from numbers import Integral
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.data.tree import Tree, tree_map
from specope.policies.batches import to_numpy
from specope.policies.random_stream import RandomStream
from specope.recording.actor import Actor
from specope.recording.environments import Copies, Outcome, open_copies

# Each step's observation, action and outcome, and a recurrent policy's memory before it.
_Episode = list[tuple[Tree, Any, Outcome, Any]]


def record(
    env: Any,
    pi: Any,
    *,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    max_episode_steps: int | None = None,
    propensities: bool = False,
) -> Dataset:
    """Run a policy in an environment and return the log, one episode after another.

    An episode that a limit cuts short is marked truncated, never terminated. In dm_env, a last
    step with discount 0 terminates and one with discount 1 truncates.

    Args:
        env: A gymnasium or dm_env environment, or a vector environment of gymnasium (in any
            autoreset mode) or Stable-Baselines3. It is reset first, and is not closed.
        pi: Any kind of policy that `evaluate_policy` takes. Continuous actions are passed on and
            logged as it gives them, without clipping.
        episodes: Stop after this many episodes. In a vector environment they are the first to
            begin, since the first to end would be the short ones.
        steps: Stop after this many steps in all. With `episodes`, the limit met first applies.
        seed: Seeds the policy, the global generators while recording, and a gymnasium
            environment's first reset. A dm_env environment is seeded where it is made.
        max_episode_steps: Cut each episode at this length, for a task with no time limit.
        propensities: Also log the probability or density that `pi` gives each action. It must
            return a distribution.
    """
    limits = {"episodes": episodes, "steps": steps, "max_episode_steps": max_episode_steps}
    for name, limit in limits.items():
        if limit is not None:
            _check_integer(name, limit, 1)
    _check_integer("seed", seed, 0)
    if episodes is None and steps is None:
        raise ValueError("Say how much to record: pass `episodes`, `steps` or both.")

    copies = open_copies(env, int(seed))
    policy_seed, draw_seed, global_seed = np.random.SeedSequence(seed).generate_state(3).tolist()
    actor = Actor(pi, copies.action_space, policy_seed, np.random.default_rng(draw_seed))
    with RandomStream(global_seed).active():
        played = _play(copies, actor, episodes, steps, max_episode_steps)

    rows = (row for episode in played for row in episode)
    before, taken, outcomes, memories = zip(*rows, strict=True)
    following, rewards, terminated, _ = zip(*outcomes, strict=True)
    observations = tree_map(_stack, *before)
    actions = tree_map(lambda *rows: np.array(rows), *taken)
    return Dataset(
        observations,
        actions,
        np.array([_one_number(reward, row) for row, reward in enumerate(rewards)]),
        tree_map(_stack, *following),
        np.array(terminated),
        np.isin(np.arange(len(taken)), np.cumsum([len(episode) for episode in played]) - 1),
        action_space=copies.action_space,
        propensities=actor.propensities(observations, actions, memories) if propensities else None,
    )


def _play(
    copies: Copies, actor: Actor, episodes: int | None, steps: int | None, longest: int | None
) -> list[_Episode]:
    """A copy whose episode was cut short plays on unlogged, until it ends or all are reset."""
    played: list[_Episode] = []
    running: dict[int, _Episode] = {}
    n_steps = 0

    def begin(copy: int) -> None:
        actor.memories.pop(copy, None)
        if len(played) != episodes:
            played.append(running.setdefault(copy, []))

    while n_steps != steps and (running or len(played) != episodes):
        if not running:
            observations = copies.reset()
            for copy in observations:
                begin(copy)
        memories = dict(actor.memories)
        actions = actor.act(observations)
        outcomes, following = copies.step(actions)
        for copy, outcome in outcomes.items():
            if copy in running and n_steps != steps:
                step = observations[copy], actions[copy], outcome, memories.get(copy)
                running[copy].append(step)
                n_steps += 1
                if outcome.is_last or len(running[copy]) == longest:
                    del running[copy]
        for copy in following:
            if copy not in outcomes or outcomes[copy].is_last:
                begin(copy)
        observations = following
    return played


def _check_integer(name: str, value: Any, lowest: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < lowest:
        raise ValueError(f"`{name}` is {value!r}, but must be an integer of at least {lowest}.")


def _one_number(reward: Any, row: int) -> float:
    value = to_numpy(reward)
    if value.size != 1 or value.dtype.kind not in "biuf":
        raise ValueError(
            f"`env` gave the reward {reward!r} in row {row}. Wrap it to give one number a step."
        )
    return float(value.item())


def _stack(*rows: np.ndarray) -> np.ndarray:
    for row, value in enumerate(rows):
        if value.shape != rows[0].shape:
            raise ValueError(
                f"`env` gave an observation of shape {value.shape} in row {row}, after "
                f"{rows[0].shape}. Wrap it to pad its observations to one shape."
            )
    return np.stack(rows)
