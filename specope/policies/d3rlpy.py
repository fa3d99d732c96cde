"""d3rlpy algorithms as policies. The library itself is never imported here."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves, n_rows, to_numpy
from specope.policies.model import ModelPolicy, is_instance
from specope.policies.modules import evaluating
from specope.policies.outputs import one_hot

# These draw candidate actions in every `predict`, and choose among them.
_RANDOM_PREDICT = ("BCQ", "BEAR", "CRR")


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
        if any(map(self._is, _RANDOM_PREDICT)) and deterministic:
            self.can_sample = False
            self.notes = (
                f"The `predict` of a d3rlpy {type(model).__name__} is itself random, since it "
                "chooses among drawn candidates. This is the value of those random actions.",
            )

    def _is(self, algorithm: str) -> bool:
        return is_instance(self._model, "d3rlpy.algos", algorithm)

    def __call__(self, observations: Any) -> NDArray[Any]:
        with self._evaluating():
            actions = self._act(self._prepare(observations))
        if self.discrete and self._always_same:
            return one_hot(actions, self._model.action_size)
        return actions

    def scores(self, observations: Any) -> NDArray[Any]:
        inputs, n = self._prepare(observations), n_rows(observations)
        with self._evaluating():
            if self._is("DiscreteSAC"):
                return self._logits("policy", inputs)
            if self._is("DiscreteBC"):
                return self._logits("imitator", inputs)
            if self._model.impl is None:
                raise PolicyError(
                    f"the d3rlpy {type(self._model).__name__} has no Q-values. "
                    "To add noise to its actions, use specope.policies.epsilon_greedy."
                )
            actions = range(self._model.action_size)
            columns = [self._model.predict_value(inputs, np.full(n, a)) for a in actions]
            values = np.column_stack(columns)
            if self._is("DiscreteBCQ"):
                logits = self._logits("imitator", inputs)
                ratios = np.exp(logits - logits.max(axis=1, keepdims=True))
                # The likeliest action is always allowed.
                values[(ratios <= self._model.config.action_flexibility) & (ratios < 1)] = -np.inf
        return values

    def _logits(self, network: str, inputs: Any) -> NDArray[Any]:
        impl, scaler = self._model.impl, self._model.observation_scaler
        parts = inputs if isinstance(inputs, list) else [inputs]
        tensors = [torch.tensor(part, dtype=torch.float32, device=impl.device) for part in parts]
        x = tensors if isinstance(inputs, list) else tensors[0]
        return to_numpy(getattr(impl.modules, network)(scaler.transform(x) if scaler else x).logits)

    def _evaluating(self) -> AbstractContextManager[None]:
        impl = self._model.impl
        parts = [] if impl is None else vars(impl.modules).values()
        return evaluating(*(part for part in parts if isinstance(part, torch.nn.Module)))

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
