"""Logging a policy in a gymnasium or dm_env environment."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from specope.data import Dataset
from specope.data.tree import Tree, tree_map, tuple_like
from specope.policies import BoundPolicy, PolicyError, bind
from specope.policies.batches import to_numpy
from specope.policies.random_stream import RandomStream

__all__ = ["record"]


class _Outcome(NamedTuple):
    observation: Tree
    reward: Any
    terminated: bool
    truncated: bool


def record(
    env: Any,
    pi: Any,
    *,
    episodes: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    max_episode_steps: int | None = None,
) -> Dataset:
    """Run a policy in an environment and return the log.

    An episode that a limit cuts short is marked truncated, never terminated. In dm_env, a last
    step with discount 0 terminates and one with discount 1 truncates.

    Args:
        env: One gymnasium or dm_env environment, whose action is an integer or an array of
            real numbers. It is reset first, and is not closed.
        pi: Any kind of policy that `evaluate_policy` takes. Continuous actions are passed on and
            logged as it gives them, without clipping.
        episodes: Stop after this many episodes.
        steps: Stop after this many steps. With `episodes`, the limit met first applies.
        seed: Seeds the policy, the global generators while recording, and a gymnasium
            environment's first reset. A dm_env environment is seeded where it is made.
        max_episode_steps: Cut each episode at this length, for a task with no time limit.
    """
    limits = {"episodes": episodes, "steps": steps, "max_episode_steps": max_episode_steps}
    for name, limit in limits.items():
        if limit is not None:
            _check_integer(name, limit, 1)
    _check_integer("seed", seed, 0)
    if episodes is None and steps is None:
        raise ValueError("Say how much to record: pass `episodes`, `steps` or both.")

    world = _open(env, int(seed))
    policy_seed, draw_seed, global_seed = np.random.SeedSequence(seed).generate_state(3).tolist()
    actor = _Actor(pi, world.action_space, policy_seed, np.random.default_rng(draw_seed))
    rows: list[tuple[Tree, Any, _Outcome]] = []
    finished = 0
    with RandomStream(global_seed).active():
        while finished != episodes and len(rows) != steps:
            observation, start, over = world.reset(), len(rows), False
            while not over:
                action = actor.act(observation)
                # The environment gets a copy of its own, which it may clip in place.
                outcome = world.step(action.copy() if isinstance(action, np.ndarray) else action)
                if len(rows) + 1 in (steps, start + (max_episode_steps or 0)):
                    outcome = outcome._replace(truncated=True)
                rows.append((observation, action, outcome))
                observation, over = outcome.observation, outcome.terminated or outcome.truncated
            finished += 1

    observations, actions, outcomes = zip(*rows, strict=True)
    following, rewards, terminated, truncated = zip(*outcomes, strict=True)
    return Dataset(
        tree_map(_stack, *observations),
        np.array(actions),
        np.array([_one_number(reward, row) for row, reward in enumerate(rewards)]),
        tree_map(_stack, *following),
        np.array(terminated),
        np.array(truncated),
        action_space=world.action_space,
    )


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


def _snapshot(value: Any, space: Any) -> Tree:
    """A copy of an observation or reward, since environments reuse their buffers.

    The space (or spec) tells a sequence of parts from a sequence that stands for one array.
    """
    if isinstance(value, Mapping):
        known = dict(space) if isinstance(space, Mapping) else {}
        return {key: _snapshot(part, known.get(key)) for key, part in value.items()}
    if isinstance(value, tuple | list):
        parts = getattr(space, "spaces", space)
        if isinstance(parts, tuple | list) and len(parts) == len(value):
            return tuple_like(value, map(_snapshot, value, parts))  # type: ignore[arg-type]
        if space is None and isinstance(value, tuple):
            return tuple_like(value, [_snapshot(part, None) for part in value])
    return to_numpy(value).copy()


class _Actor:
    """Draws single actions, in the form that the action space asks for."""

    def __init__(self, pi: Any, space: Any, seed: int, rng: np.random.Generator) -> None:
        from gymnasium import spaces

        discrete = isinstance(space, spaces.Discrete) and bool(space.start >= 0)
        if not discrete and not isinstance(space, spaces.Box):
            raise ValueError(
                f"`env` acts in {space}, but a log holds actions from a Box, or from a Discrete "
                "space with no negative labels. Wrap it to number its actions 0, 1, 2 ..."
            )
        self._space = space
        self._rng = rng
        self._policy: BoundPolicy = bind(
            pi,
            discrete=discrete,
            n_actions=int(space.start + space.n) if discrete else None,
            action_dim=None if discrete else int(np.prod(space.shape)),
            seed=seed,
        )

    def act(self, observation: Tree) -> Any:
        batch = tree_map(lambda leaf: leaf[None], observation)
        space = self._space
        if self._policy.discrete:
            probs = self._policy.probabilities(batch)[0]
            for label in np.flatnonzero(probs):
                if not space.start <= label < space.start + space.n:
                    raise PolicyError(
                        f"pi takes action {label}, but `env` acts in {space}. "
                        "Use a policy made for this environment."
                    )
            return int(self._rng.choice(len(probs), p=probs))
        action = self._policy.actions(batch).reshape(space.shape)
        if space.dtype.kind != "f" and (action != action.astype(space.dtype)).any():
            raise PolicyError(
                f"pi takes action {action}, but `env` acts in {space}. Round it in the policy."
            )
        return action.astype(space.dtype)


def _open(env: Any, seed: int) -> "_Gymnasium | _DmEnv":
    if hasattr(env, "num_envs"):
        raise ValueError(
            "`env` is a vector environment, which resets its copies by itself. Pass a single one, "
            "such as gymnasium.make(name)."
        )
    if hasattr(env, "action_space") and hasattr(env, "step"):
        return _Gymnasium(env, seed)
    if hasattr(env, "action_spec") and hasattr(env, "observation_spec"):
        return _DmEnv(env)
    raise ValueError(
        f"`env` is a {type(env).__name__}, but must be a gymnasium.Env, such as "
        "gymnasium.make(name), or a dm_env.Environment."
    )


class _Gymnasium:
    def __init__(self, env: Any, seed: int) -> None:
        from gymnasium import Space

        if not isinstance(env.action_space, Space):
            raise ValueError(
                f"The action space of `env` is {env.action_space!r}, which is not gymnasium's. "
                "For an environment of the older gym package, use the wrappers in shimmy."
            )
        self._env = env
        self._seed: int | None = seed
        self._space = getattr(env, "observation_space", None)
        self.action_space = env.action_space

    def reset(self) -> Tree:
        observation, _ = self._env.reset(seed=self._seed)
        self._seed = None
        return _snapshot(observation, self._space)

    def step(self, action: Any) -> _Outcome:
        result = self._env.step(action)
        if len(result) != 5:
            raise ValueError(
                f"`env.step` returned {len(result)} values, so a time-out cannot be told from an "
                "ending. Return (observation, reward, terminated, truncated, info)."
            )
        observation, reward, terminated, truncated, _ = result
        observation = _snapshot(observation, self._space)
        return _Outcome(observation, _snapshot(reward, None), bool(terminated), bool(truncated))


class _DmEnv:
    def __init__(self, env: Any) -> None:
        self._env = env
        self._spec = env.observation_spec()
        self._action_spec = env.action_spec()
        self.action_space = _to_space(self._action_spec)

    def reset(self) -> Tree:
        return _snapshot(self._env.reset().observation, self._spec)

    def step(self, action: Any) -> _Outcome:
        spec = self._action_spec
        # `[()]` turns a scalar action into a NumPy number, which can also serve as a dict key.
        step = self._env.step(np.asarray(action, spec.dtype).reshape(spec.shape)[()])
        last = bool(step.last())
        terminated = last and bool(np.all(step.discount == 0))
        if not terminated and not np.all(step.discount == 1):
            raise ValueError(
                f"`env` gave the discount {step.discount} on a {'last' if last else 'middle'} "
                "step, but a log holds only 1, or 0 at a termination. Wrap it to give those, and "
                "put a constant discount into `gamma`."
            )
        observation = _snapshot(step.observation, self._spec)
        return _Outcome(observation, _snapshot(step.reward, None), terminated, last)


def _to_space(spec: Any) -> Any:
    """The gymnasium space of a dm_env action spec."""
    from gymnasium import spaces

    kind = getattr(getattr(spec, "dtype", None), "kind", None)
    if kind in ("i", "u") and hasattr(spec, "minimum") and np.prod(spec.shape) == 1:
        low, high = int(spec.minimum.item()), int(spec.maximum.item())
        return spaces.Discrete(high - low + 1, start=low)
    if kind != "f":
        raise ValueError(
            f"The action spec of `env` is {spec!r}, but a log holds one bounded integer or one "
            "array of floats a step. Wrap it to take one of those."
        )
    bounds = getattr(spec, "minimum", -np.inf), getattr(spec, "maximum", np.inf)
    lows, highs = (np.full(spec.shape, bound, spec.dtype) for bound in bounds)
    return spaces.Box(lows, highs, spec.shape, spec.dtype.type)
