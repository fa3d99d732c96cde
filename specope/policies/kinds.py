"""Recognising the kinds of object that people pass as a policy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from specope.policies.batches import PolicyError
from specope.policies.d3rlpy import from_d3rlpy, is_d3rlpy
from specope.policies.modules import TorchPolicy
from specope.policies.sb3 import from_sb3, is_sb3
from specope.policies.sklearn import from_sklearn, is_sklearn
from specope.policies.tables import TablePolicy


def as_function(pi: Any, name: str) -> Callable[[Any], Any]:
    """`pi` as a function of a batch of NumPy observations."""
    owner, method = getattr(pi, "__self__", None), getattr(pi, "__name__", None)
    try:
        if is_sb3(pi):
            return from_sb3(pi)
        if is_sb3(owner) and method == "predict":
            return from_sb3(owner, deterministic=False)
        if is_d3rlpy(pi):
            return from_d3rlpy(pi)
        if is_sklearn(pi):
            return from_sklearn(pi)
        if is_sklearn(owner) and method in ("predict", "predict_proba"):
            return from_sklearn(owner, probabilities=method == "predict_proba")
        if isinstance(pi, torch.nn.Module):
            return TorchPolicy(pi)
        if isinstance(owner, torch.nn.Module) and method == "forward":
            return TorchPolicy(owner, pi)
        if callable(pi) and not isinstance(pi, type):
            return pi
        is_table = isinstance(pi, np.ndarray | torch.Tensor | list | tuple | Mapping)
        if is_table or (hasattr(pi, "iloc") and not isinstance(pi, type)):
            return TablePolicy(pi)
    except PolicyError as error:
        raise PolicyError(f"{name}: {error}") from error
    found = f"the class {pi.__name__}" if isinstance(pi, type) else f"a {type(pi).__name__}"
    raise PolicyError(
        f"{name} is {found}, which is not a policy. Pass a function of a batch of observations "
        "(such as a model's predict method), a table, a torch module, or a scikit-learn, "
        "Stable-Baselines3 or d3rlpy model."
    )
