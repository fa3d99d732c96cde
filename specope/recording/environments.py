"""Each kind of environment as numbered copies that step together. Most have only one."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, NamedTuple, Protocol

import numpy as np

from specope.data.tree import Tree, tree_map, tuple_like
from specope.policies.batches import to_numpy
from specope.policies.model import is_instance


class Outcome(NamedTuple):
    observation: Tree
    reward: Any
    terminated: bool
    is_last: bool


Observations = dict[int, Tree]
Step = tuple[dict[int, Outcome], Observations]


class Copies(Protocol):
    action_space: Any

    def reset(self) -> Observations:
        """Starts an episode in every copy."""

    def step(self, actions: dict[int, Any]) -> Step:
        """What the actions led to, and the observation of each copy that needs an action next.

        After a last step a copy is left out until it has the first observation of a new episode.
        """


def open_copies(env: Any, seed: int) -> Copies:
    if is_instance(env, "stable_baselines3.common.vec_env", "VecEnv"):
        return _VecEnv(env, seed)
    if hasattr(env, "single_action_space") and hasattr(env, "num_envs"):
        return _VectorEnv(env, seed)
    if hasattr(env, "num_envs"):
        raise ValueError(
            f"`env` is a {type(env).__name__}, whose way of resetting its copies is not known. "
            "Pass a vector environment of gymnasium or Stable-Baselines3, or a single one."
        )
    if hasattr(env, "action_space") and hasattr(env, "step"):
        return _Gymnasium(env, seed)
    if hasattr(env, "action_spec") and hasattr(env, "observation_spec"):
        return _DmEnv(env)
    raise ValueError(
        f"`env` is a {type(env).__name__}, but must be a gymnasium.Env, such as "
        "gymnasium.make(name), or a dm_env.Environment."
    )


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


def _checked(space: Any) -> Any:
    from gymnasium import Space

    if not isinstance(space, Space):
        raise ValueError(
            f"The action space of `env` is {space!r}, which is not gymnasium's. "
            "For an environment of the older gym package, use the wrappers in shimmy."
        )
    return space


def _checked_step(result: Any) -> Any:
    if len(result) != 5:
        raise ValueError(
            f"`env.step` returned {len(result)} values, so a time-out cannot be told from an "
            "ending. Return (observation, reward, terminated, truncated, info)."
        )
    return result


def _alone(outcome: Outcome) -> Step:
    return {0: outcome}, {} if outcome.is_last else {0: outcome.observation}


class _Gymnasium:
    def __init__(self, env: Any, seed: int) -> None:
        self._env = env
        self._seed: int | None = seed
        self._space = getattr(env, "observation_space", None)
        self.action_space = _checked(env.action_space)

    def reset(self) -> Observations:
        observation, _ = self._env.reset(seed=self._seed)
        self._seed = None
        return {0: _snapshot(observation, self._space)}

    def step(self, actions: dict[int, Any]) -> Step:
        # The environment gets a copy of its own, which it may clip in place.
        observation, reward, terminated, truncated, _ = _checked_step(
            self._env.step(deepcopy(actions[0]))
        )
        observation, reward = _snapshot(observation, self._space), _snapshot(reward, None)
        return _alone(Outcome(observation, reward, bool(terminated), bool(terminated or truncated)))


def _split(batch: Any, space: Any, n: int) -> Observations:
    whole = _snapshot(batch, space)
    return {copy: tree_map(lambda leaf: leaf[copy, ...], whole) for copy in range(n)}  # noqa: B023


def _joined(actions: dict[int, Any]) -> Tree:
    return tree_map(lambda *rows: np.array(rows), *(actions[copy] for copy in sorted(actions)))


class _VectorEnv:
    """gymnasium's, which resets an ended copy in the next step, in the same step, or when told."""

    def __init__(self, env: Any, seed: int) -> None:
        self._env, self._space = env, env.single_observation_space
        self._seed: int | None = seed
        self.action_space = _checked(env.single_action_space)
        # The attribute comes first, since some versions share one `metadata` among instances.
        mode = getattr(getattr(env, "unwrapped", env), "autoreset_mode", None)
        mode = mode or getattr(env, "metadata", {}).get("autoreset_mode")
        self._mode = getattr(mode, "value", mode)
        if self._mode not in (None, "NextStep", "SameStep", "Disabled"):
            raise ValueError(
                f"The autoreset mode of `env` is {mode!r}. Use a gymnasium.vector.AutoresetMode."
            )
        self._actions: dict[int, Any] = {}

    def reset(self) -> Observations:
        batch, _ = self._env.reset(seed=self._seed)
        self._seed = None
        return _split(batch, self._space, self._env.num_envs)

    def step(self, actions: dict[int, Any]) -> Step:
        self._actions |= actions  # A copy that is being reset ignores its action.
        batch, *columns, info = _checked_step(self._env.step(_joined(self._actions)))
        rewards, terminated, truncated = (_snapshot(column, None) for column in columns)
        ended = np.logical_or(terminated, truncated)
        following = _split(batch, self._space, len(ended))
        reached, finals = dict(following), info.get("final_obs", info.get("final_observation"))
        same_step = self._mode == "SameStep" or (self._mode is None and finals is not None)
        for copy in np.flatnonzero(ended).tolist():
            if not same_step:
                del following[copy]
            elif finals is None:
                raise ValueError(
                    '`env` resets in the same step, but gave no info["final_obs"], so the last '
                    "observation of the episode is lost. Remove the wrapper that drops it."
                )
            else:
                final = tree_map(lambda leaf: leaf[copy], finals)  # noqa: B023
                reached[copy] = _snapshot(final, self._space)
        if self._mode == "Disabled" and ended.any():
            batch, _ = self._env.reset(options={"reset_mask": ended.copy()})
            following = _split(batch, self._space, len(ended)) | following
        outcomes = {
            copy: Outcome(reached[copy], rewards[copy], bool(terminated[copy]), bool(ended[copy]))
            for copy in actions
        }
        return outcomes, following


class _VecEnv:
    """Stable-Baselines3's, which resets in the same step and has one flag for both endings."""

    def __init__(self, env: Any, seed: int) -> None:
        if hasattr(env, "normalize_obs"):
            raise ValueError(
                "`env` is under VecNormalize, so the log would hold scaled observations and "
                "rewards. Pass the environment inside it, such as env.venv: a model applies its "
                "own normaliser."
            )
        self._env, self._space = env, env.observation_space
        self.action_space = _checked(env.action_space)
        env.seed(seed)

    def reset(self) -> Observations:
        return _split(self._env.reset(), self._space, self._env.num_envs)

    def step(self, actions: dict[int, Any]) -> Step:
        batch, rewards, ended, infos = self._env.step(_joined(actions))
        following, outcomes = _split(batch, self._space, len(ended)), {}
        for copy, info in enumerate(infos):
            last, reached = bool(ended[copy]), following[copy]
            if last:
                final = _snapshot(info["terminal_observation"], self._space)
                reached = tree_map(lambda new, terminal: terminal.astype(new.dtype), reached, final)
            terminated = last and not info.get("TimeLimit.truncated", False)
            outcomes[copy] = Outcome(reached, rewards[copy].copy(), terminated, last)
        return outcomes, following


class _DmEnv:
    def __init__(self, env: Any) -> None:
        self._env = env
        self._spec = env.observation_spec()
        self._action_spec = env.action_spec()
        self.action_space = _to_space(self._action_spec)

    def reset(self) -> Observations:
        return {0: _snapshot(self._env.reset().observation, self._spec)}

    def step(self, actions: dict[int, Any]) -> Step:
        step = self._env.step(_as_specified(actions[0], self._action_spec))
        last = bool(step.last())
        terminated = last and bool(np.all(step.discount == 0))
        if not terminated and not np.all(step.discount == 1):
            raise ValueError(
                f"`env` gave the discount {step.discount} on a {'last' if last else 'middle'} "
                "step, but a log holds only 1, or 0 at a termination. Wrap it to give those, and "
                "put a constant discount into `gamma`."
            )
        observation = _snapshot(step.observation, self._spec)
        return _alone(Outcome(observation, _snapshot(step.reward, None), terminated, last))


def _as_specified(action: Any, spec: Any) -> Any:
    if isinstance(spec, Mapping):
        return {key: _as_specified(action[key], part) for key, part in spec.items()}
    if isinstance(spec, tuple | list):
        parts = list(map(_as_specified, action, spec))
        return parts if isinstance(spec, list) else tuple_like(spec, parts)
    # `[()]` turns a scalar action into a NumPy number, which can also serve as a dict key.
    return np.array(action, spec.dtype).reshape(spec.shape)[()]


def _to_space(spec: Any) -> Any:
    """The gymnasium space of a dm_env action spec."""
    from gymnasium import spaces

    if isinstance(spec, Mapping):
        return spaces.Dict({key: _to_space(part) for key, part in spec.items()})
    if isinstance(spec, tuple | list):
        return spaces.Tuple([_to_space(part) for part in spec])
    kind = getattr(getattr(spec, "dtype", None), "kind", None)
    if kind in ("i", "u") and hasattr(spec, "minimum"):
        low, high = (np.full(spec.shape, bound, np.int64) for bound in (spec.minimum, spec.maximum))
        if low.size == 1:
            return spaces.Discrete(high.item() - low.item() + 1, start=low.item())
        return spaces.MultiDiscrete(high - low + 1, start=low)
    if kind != "f":
        raise ValueError(
            f"The action spec of `env` has {spec!r}, but a log holds bounded integers and floats. "
            "Wrap it to take those."
        )
    bounds = getattr(spec, "minimum", -np.inf), getattr(spec, "maximum", np.inf)
    lows, highs = (np.full(spec.shape, bound, spec.dtype) for bound in bounds)
    return spaces.Box(lows, highs, spec.shape, spec.dtype.type)
