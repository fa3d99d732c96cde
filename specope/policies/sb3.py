"""Stable-Baselines3 agents as policies. The library itself is never imported here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, to_numpy
from specope.policies.model import ModelPolicy, is_instance
from specope.policies.modules import evaluating
from specope.policies.outputs import one_hot

_COMMON = "stable_baselines3.common"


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
        model: DQN, PPO, A2C, SAC, TD3 or DDPG, with a `Discrete` or `Box` action space.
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
    return _SB3Policy(model, deterministic, _find_normalizer(model, vec_normalize))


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
    own = model.get_vec_normalize_env() if _is_algorithm(model) else None
    # A saved model loses its VecNormalize, but an on-policy one keeps this trace of it.
    on_policy = is_instance(model, f"{_COMMON}.on_policy_algorithm", "OnPolicyAlgorithm")
    if own is None and on_policy and getattr(model, "_last_original_obs", None) is not None:
        raise PolicyError(
            "The model was trained under VecNormalize, whose statistics it no longer has. Use "
            "specope.policies.from_sb3(model, vec_normalize=VecNormalize.load(path, env)), or "
            "vec_normalize=False if the logged observations need no normalising."
        )
    return own


class _SB3Policy(ModelPolicy):
    def __init__(self, model: Any, deterministic: bool, normalizer: Any) -> None:
        from gymnasium import spaces

        self._policy = model.policy if _is_algorithm(model) else model
        self._deterministic = deterministic
        self._epsilon = 0.0 if deterministic else getattr(model, "exploration_rate", 0.0)
        self._normalizer = normalizer
        space = self._policy.action_space
        self.discrete = isinstance(space, spaces.Discrete)
        self._has_distribution = hasattr(self._policy, "get_distribution")
        self.can_sample = self._has_distribution or hasattr(model, "ent_coef")
        if not (isinstance(space, spaces.Box) or (self.discrete and space.start == 0)):
            raise PolicyError(
                f"The model acts in {space}, but only Box, and Discrete from 0, are supported. "
                "Log each action as one integer, and pass a function that returns those."
            )
        uses_sde = getattr(getattr(self._policy, "actor", self._policy), "use_sde", False)
        if uses_sde and not deterministic:
            raise PolicyError(
                "The model's noise (use_sde) is held over many steps, so its actions depend on "
                "more than the observation. Use deterministic=True."
            )
        if hasattr(self._policy, "lstm_actor"):
            raise PolicyError(
                "The model is recurrent, so its actions depend on more than the observation. Log "
                "its hidden state in the observation, and pass a function of both."
            )

    def __call__(self, observations: Any) -> NDArray[Any]:
        inputs = self._prepare(observations)
        with evaluating(self._policy):
            if self.discrete and self._has_distribution and not self._deterministic:
                return to_numpy(self._categorical(inputs).probs)
            actions, _ = self._policy.predict(inputs, deterministic=self._deterministic)
        if not self.discrete:
            return actions
        # Worked out here, because DQN.predict tosses one coin for a whole batch.
        k = int(self._policy.action_space.n)
        return (1 - self._epsilon) * one_hot(actions, k) + self._epsilon / k

    def scores(self, observations: Any) -> NDArray[Any]:
        inputs = self._prepare(observations)
        with evaluating(self._policy):
            if self._has_distribution:
                return to_numpy(self._categorical(inputs).logits)
            return to_numpy(self._policy.q_net(self._policy.obs_to_tensor(inputs)[0]))

    def _categorical(self, inputs: Any) -> Any:
        return self._policy.get_distribution(self._policy.obs_to_tensor(inputs)[0]).distribution

    def _prepare(self, observations: Any) -> Any:
        if self._normalizer is None:
            return _conform(observations, self._policy.observation_space)
        inputs = _conform(observations, self._normalizer.observation_space)
        return self._normalizer.normalize_obs(inputs)


def _conform(batch: Any, space: Any, field: str = "observations") -> Any:
    """The parts of a batch that a space names, with the axes of length 1 that it expects."""
    if isinstance(space, Mapping):
        if not isinstance(batch, Mapping) or any(key not in batch for key in space):
            raise PolicyError(
                f"the model needs {field} as a dict with the keys {list(space)}. Log them so."
            )
        return {key: _conform(batch[key], space[key], f"{field}[{key!r}]") for key in space}
    if not isinstance(batch, np.ndarray):
        raise PolicyError(
            f"the model needs {field} as one array, not a {type(batch).__name__}. "
            "Pass a function that joins the parts as they were joined in training."
        )
    logged = batch.shape[1:]
    if [size for size in logged if size != 1] == [size for size in space.shape if size != 1]:
        return batch.reshape(len(batch), *space.shape)
    if len(logged) == 3 and (logged[2], *logged[:2]) == space.shape:
        return batch.transpose(0, 3, 1, 2)
    raise PolicyError(
        f"the model needs {field} of shape {space.shape}, but the logged ones have shape {logged}. "
        "Record the log under the wrappers used in training, such as frame stacking."
    )
