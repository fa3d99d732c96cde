"""d3rlpy algorithms as policies. The library itself is never imported here."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves, n_rows
from specope.policies.model import ModelPolicy, is_instance
from specope.policies.modules import evaluating
from specope.policies.outputs import one_hot


def is_d3rlpy(value: Any) -> bool:
    return is_instance(value, "d3rlpy.base", "LearnableBase")


def from_d3rlpy(model: Any, *, deterministic: bool = True) -> ModelPolicy:
    """A d3rlpy algorithm as a policy, with its observation and action scalers applied.

    An algorithm passed as a policy is wrapped in this automatically.

    Args:
        model: A fitted or built algorithm, such as DQN, CQL, SAC or BC.
        deterministic: True follows `model.predict`, as that library's own evaluation does.
            False follows `model.sample_action`.
    """
    if not is_d3rlpy(model):
        raise PolicyError(
            f"model must be a d3rlpy algorithm, not a {type(model).__name__}. "
            "Load a saved one first, with d3rlpy.load_learnable(path)."
        )
    if not hasattr(model, "sample_action"):
        raise PolicyError(
            f"{type(model).__name__} acts on a whole history, not on one observation, so it "
            "cannot be evaluated. Use a Q-learning or behaviour-cloning algorithm."
        )
    if model.impl is None and not type(model).__name__.endswith("RandomPolicy"):
        raise PolicyError(
            f"The d3rlpy {type(model).__name__} has no networks yet. Fit it, or load a saved one."
        )
    return _D3rlpyPolicy(model, deterministic)


class _D3rlpyPolicy(ModelPolicy):
    def __init__(self, model: Any, deterministic: bool) -> None:
        self._model = model
        self._act = model.predict if deterministic else model.sample_action
        self.discrete = model.get_action_type().name == "DISCRETE"
        self.can_sample = model.impl is not None and hasattr(model.impl.modules, "policy")
        self._always_same = deterministic and model.impl is not None

    def __call__(self, observations: Any) -> NDArray[Any]:
        with self._evaluating():
            actions = self._act(self._prepare(observations))
        if self.discrete and self._always_same:
            return one_hot(actions, self._model.action_size)
        return actions

    def scores(self, observations: Any) -> NDArray[Any]:
        inputs, n = self._prepare(observations), n_rows(observations)
        with self._evaluating():
            try:
                actions = range(self._model.action_size)
                columns = [self._model.predict_value(inputs, np.full(n, a)) for a in actions]
            except NotImplementedError:
                raise PolicyError(
                    f"the d3rlpy {type(self._model).__name__} has no Q-values. "
                    "To add noise to its actions, use specope.policies.epsilon_greedy."
                ) from None
        return np.column_stack(columns)

    def _evaluating(self) -> AbstractContextManager[None]:
        impl = self._model.impl
        return evaluating(*([] if impl is None else impl.modules.get_torch_modules().values()))

    def _prepare(self, observations: Any) -> Any:
        parts = leaves(observations)
        if isinstance(observations, Mapping) and len(parts) > 1:
            raise PolicyError(
                "a d3rlpy model takes an array or a tuple, but the observations are a dict. Pass "
                "a function that orders the parts, like `lambda o: model.predict([o[a], o[b]])`."
            )
        parts = [part[:, None] if part.ndim == 1 else part for part in parts]
        shape = self._model.observation_shape
        if shape is None:
            return parts[0]
        several = not np.isscalar(shape[0])
        expected = [tuple(part) for part in shape] if several else [tuple(shape)]
        logged = [part.shape[1:] for part in parts]
        if logged != expected:
            raise PolicyError(
                f"the model needs observations of shape {', '.join(map(str, expected))}, but the "
                f"logged ones have shape {', '.join(map(str, logged))}. Pass a function that "
                "arranges them as in training (channels first, frames stacked) and calls predict."
            )
        return parts if several else parts[0]
