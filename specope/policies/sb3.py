"""Stable-Baselines3 agents as policies. The library itself is never imported here."""

import inspect
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves, n_rows, to_numpy
from specope.policies.densities import BoundedNormal
from specope.policies.model import NEEDS_MASKS, ModelPolicy, is_instance
from specope.policies.modules import evaluating
from specope.policies.outputs import one_hot
from specope.policies.recurrence import memory_of
from specope.policies.sb3_inputs import prepare
from specope.policies.schema import current

_COMMON = "stable_baselines3.common"
_NO_NORMALIZER = (
    "A Stable-Baselines3 {} has no link to a VecNormalize, so none was applied. If it was trained "
    "under one, {}use specope.policies.from_sb3 with vec_normalize=. If not, say "
    "vec_normalize=False there."
)
_NEW_ENVIRONMENT = (
    "Giving this model an environment erased the trace of any VecNormalize that it was trained "
    "under, and none was applied. Load it without env=, or use specope.policies.from_sb3 with "
    "vec_normalize=, which is False if there was none."
)


def is_sb3(value: Any) -> bool:
    # A bare Q-network is a policy by class only: what it returns are scores.
    if is_instance(value, "stable_baselines3.dqn.policies", "QNetwork"):
        return False
    return _is_algorithm(value) or is_instance(value, f"{_COMMON}.policies", "BasePolicy")


def _is_algorithm(value: Any) -> bool:
    return is_instance(value, f"{_COMMON}.base_class", "BaseAlgorithm")


def from_sb3(model: Any, *, deterministic: bool = True, vec_normalize: Any = None) -> ModelPolicy:
    """A Stable-Baselines3 model, or its `.policy`, as a policy.

    A model passed as a policy is wrapped in this automatically. Continuous actions are clipped
    or unsquashed to the environment's bounds, and channel-last images are transposed.

    Args:
        model: DQN, PPO, A2C, SAC, TD3 or DDPG, or one of sb3-contrib's, such as RecurrentPPO.
            MaskablePPO needs `masked` around it.
        deterministic: True, the default of that library's own evaluation, takes the likeliest
            or best action. False acts as `model.predict(obs)` does: PPO, A2C and SAC follow
            their distribution, and DQN explores at its `exploration_rate`.
        vec_normalize: The `VecNormalize` that the model was trained under. By default the
            model's own, if it still has one; False for none. Its statistics are not updated.
    """
    if not is_sb3(model):
        raise PolicyError(
            f"model must be a Stable-Baselines3 model or policy, not a {type(model).__name__}. "
            "Load a saved one first, for example with PPO.load(path)."
        )
    is_recurrent = hasattr(model.policy if _is_algorithm(model) else model, "lstm_actor")
    return (_RecurrentSB3 if is_recurrent else _SB3Policy)(model, deterministic, vec_normalize)


def _find_normalizer(model: Any, given: Any) -> Any:
    if given is False:
        return None
    if given is not None:
        if not is_instance(given, f"{_COMMON}.vec_env", "VecNormalize"):
            raise PolicyError(
                f"vec_normalize must be a VecNormalize or False, not a {type(given).__name__}. "
                "Load saved statistics first, with VecNormalize.load(path, env)."
            )
        return given
    normalizer = model.get_vec_normalize_env() if _is_algorithm(model) else None
    if normalizer is not None and _was_loaded(model) and _has_no_statistics(normalizer):
        raise PolicyError(
            "The model was loaded with a new VecNormalize, which lacks the statistics of its "
            "training. Load it with env=VecNormalize.load(path, env), or use "
            "specope.policies.from_sb3(model, vec_normalize=False) if it was trained without one."
        )
    if normalizer is None and _lost_normalizer(model):
        raise PolicyError(
            "The model was trained under VecNormalize, whose statistics it no longer has. Use "
            "specope.policies.from_sb3(model, vec_normalize=VecNormalize.load(path, env)), or "
            "vec_normalize=False if the logged observations need no normalising."
        )
    return normalizer


def _lost_normalizer(model: Any) -> bool:
    """A saved model loses its `VecNormalize`, but keeps the last raw observation that it gave."""
    raw, seen = (getattr(model, name, None) for name in ("_last_original_obs", "_last_obs"))
    if raw is None or not _is_off_policy(model):
        return raw is not None
    # These keep one in any case, but only normalising changes its type, to single precision.
    pairs = () if seen is None else zip(leaves(raw), leaves(seen), strict=True)
    return any(before.dtype != after.dtype for before, after in pairs)


def _has_lost_trace(model: Any) -> bool:
    """Whether `_lost_normalizer` could have told, had a new environment not cleared its clue."""
    raw = model._last_original_obs
    is_cleared = raw is not None and model._last_obs is None
    return is_cleared and any(part.dtype == np.float64 for part in leaves(raw))


def _was_loaded(model: Any) -> bool:
    """Whether it has no environment, or has not learned in the one that it has.

    `load` and `set_env` clear the last observation, and only `learn` or the user sets a logger.
    """
    is_stale = model._last_obs is None or not hasattr(model, "_logger")
    return model.get_env() is None or (model.num_timesteps > 0 and is_stale)


def _has_no_statistics(normalizer: Any) -> bool:
    """Whether it has seen no more than the observations of one reset."""
    if not normalizer.norm_obs:
        return False
    kept = normalizer.obs_rms
    moments = kept.values() if isinstance(kept, dict) else [kept]
    return all(each.count < normalizer.num_envs + 1 for each in moments)


def _is_off_policy(model: Any) -> bool:
    return is_instance(model, f"{_COMMON}.off_policy_algorithm", "OffPolicyAlgorithm")


class _SB3Policy(ModelPolicy):
    def __init__(self, model: Any, deterministic: bool, vec_normalize: Any) -> None:
        from gymnasium import spaces

        self._policy = model.policy if _is_algorithm(model) else model
        self._deterministic = deterministic
        self._epsilon = 0.0 if deterministic else getattr(model, "exploration_rate", 0.0)
        self._normalizer = _find_normalizer(model, vec_normalize)
        is_unsaid = vec_normalize is None and self._normalizer is None
        self._doubts: tuple[str, ...] = ()
        if is_unsaid and not _is_algorithm(model):
            self.notes = (_NO_NORMALIZER.format("policy without its model", "pass the model, or "),)
        elif is_unsaid and _has_lost_trace(model):
            self._doubts = (_NEW_ENVIRONMENT,)
        elif is_unsaid and _is_off_policy(model) and _was_loaded(model):
            self.notes = (_NO_NORMALIZER.format("model that was loaded", ""),)
        space = self._policy.action_space
        self.discrete = isinstance(space, spaces.Discrete)
        if isinstance(space, spaces.MultiDiscrete):
            self.sizes = tuple(space.nvec.ravel().tolist())
        elif isinstance(space, spaces.MultiBinary):
            self.sizes = (2,) * int(np.prod(space.shape))
        self._has_distribution = hasattr(self._policy, "get_distribution")
        self._squashes = hasattr(getattr(self._policy, "actor", None), "get_action_dist_params")
        self.can_sample = self._has_distribution or self._squashes
        self.needs_masks = "action_masks" in inspect.signature(self._policy.predict).parameters
        if np.any(getattr(space, "start", 0)):
            raise PolicyError(
                f"The model was made for {space}, but Stable-Baselines3 ignores `start` and "
                "counts its actions from 0. Pass a function that returns what the environment "
                "is given, or train under a wrapper whose actions start at 0."
            )
        uses_sde = getattr(getattr(self._policy, "actor", self._policy), "use_sde", False)
        if uses_sde and not deterministic:
            raise PolicyError(
                "The model's noise (use_sde) is held over many steps, so its actions depend on "
                "more than the observation. Use deterministic=True."
            )

    def __call__(self, observations: Any) -> Any:
        if self.discrete and self._has_distribution and not self._deterministic:
            return to_numpy(self._choice(observations).distribution.probs)
        form = None if self.sizes is None else current().schema.form
        if form is not None and not self._deterministic:
            choice = self._choice(observations)
            return getattr(choice, "distributions", None) or choice.distribution
        actions = self._predict(observations)
        if form is not None:
            return actions.reshape(len(actions), -1) + form.starts
        if not self.discrete:
            return actions
        # Worked out here, because DQN.predict tosses one coin for a whole batch.
        k = int(self._policy.action_space.n)
        return (1 - self._epsilon) * one_hot(actions, k) + self._epsilon / k

    def scores(self, observations: Any) -> NDArray[Any]:
        if self._has_distribution:
            return to_numpy(self._choice(observations).distribution.logits)
        with evaluating(self._policy):
            inputs = self._tensors(observations)
            if hasattr(self._policy, "quantile_net"):
                return to_numpy(self._policy.quantile_net(inputs).mean(1))
            if hasattr(self._policy, "q_net"):
                return to_numpy(self._policy.q_net(inputs))
            features = self._policy.extract_features(inputs, self._policy.features_extractor)
            return to_numpy(self._policy.action_net(features))  # ARS

    def distribution(self, observations: Any) -> Any:
        if self._deterministic or self.discrete or self.sizes is not None or not self.can_sample:
            return self(observations)
        if self._squashes:
            with evaluating(self._policy):
                inputs = self._tensors(observations)
                mean, log_std, _ = self._policy.actor.get_action_dist_params(inputs)
            std = log_std.exp()
        else:
            normal = self._choice(observations).distribution
            mean, std = normal.loc, normal.scale
        low, high = self._policy.action_space.low.ravel(), self._policy.action_space.high.ravel()
        return BoundedNormal(mean, std, low, high, squashed=self._squashes)

    def _predict(self, observations: Any) -> Any:
        with evaluating(self._policy):
            return self._policy.predict(
                self._prepare(observations), deterministic=self._deterministic, **self._masks()
            )[0]

    def _choice(self, observations: Any) -> Any:
        with evaluating(self._policy):
            return self._policy.get_distribution(self._tensors(observations), **self._masks())

    def _masks(self) -> dict[str, Any]:
        if self.needs_masks and current().masks is None:
            raise PolicyError(f"the model {NEEDS_MASKS}")
        return {"action_masks": current().masks} if self.needs_masks else {}

    def _tensors(self, observations: Any) -> Any:
        return self._policy.obs_to_tensor(self._prepare(observations))[0]

    def _prepare(self, observations: Any) -> Any:
        current().remarks.update(
            dict.fromkeys(self.notes, False) | dict.fromkeys(self._doubts, True)
        )
        return prepare(observations, self._policy.observation_space, self._normalizer)


class _RecurrentSB3(_SB3Policy):
    """RecurrentPPO. Its memory is the actor's two LSTM states, with the episodes put first."""

    def _initial_state(self, n: int) -> tuple[NDArray[Any], ...]:
        layers, _, width = self._policy.lstm_hidden_state_shape
        return tuple(np.zeros((2, n, layers, width), np.float32))

    def _predict(self, observations: Any) -> Any:
        with self._memory(observations) as memory, evaluating(self._policy):
            states = tuple(part.swapaxes(0, 1).copy() for part in memory.held)
            actions, states = self._policy.predict(
                self._prepare(observations), states, deterministic=self._deterministic
            )
            memory.held = tuple(part.swapaxes(0, 1) for part in states)
        return actions

    def _choice(self, observations: Any) -> Any:
        device = self._policy.device
        with self._memory(observations) as memory, evaluating(self._policy):
            states = tuple(
                torch.tensor(p.swapaxes(0, 1).copy(), device=device) for p in memory.held
            )
            resets = torch.zeros(n_rows(observations), device=device)
            choice, states = self._policy.get_distribution(
                self._tensors(observations), states, resets
            )
            memory.held = tuple(part.swapaxes(0, 1) for part in states)
        return choice

    def _memory(self, observations: Any) -> Any:
        return memory_of(self._policy, self._initial_state, n_rows(observations))
