"""What a policy is worth, from logged data alone.

Names are imported on first use, so that `specope --help` and `specope.npiv` load only what they
need.
"""

import importlib
from typing import TYPE_CHECKING, Any

from specope import outlets
from specope.version import __version__ as __version__

if TYPE_CHECKING:
    from specope import callbacks, data, datasets, envs, npiv, ope, policies, testing
    from specope.checks import check_log
    from specope.data import Dataset, load_dataset
    from specope.ope import (
        LOGGED,
        Comparison,
        IterativeNPIVEvaluator,
        PolicyValue,
        backtest,
        compare_policies,
        cross_check,
        evaluate_learner,
        evaluate_policy,
        prepare,
        return_distribution,
        sensitivity,
        sweep,
    )
    from specope.recording import record
    from specope.storage import load_prepared, load_result

__all__ = [
    "LOGGED",
    "Comparison",
    "Dataset",
    "IterativeNPIVEvaluator",
    "PolicyValue",
    "backtest",
    "callbacks",
    "check_log",
    "compare_policies",
    "cross_check",
    "data",
    "datasets",
    "envs",
    "evaluate_learner",
    "evaluate_policy",
    "load_dataset",
    "load_prepared",
    "load_result",
    "npiv",
    "ope",
    "policies",
    "prepare",
    "record",
    "return_distribution",
    "sensitivity",
    "sweep",
    "testing",
]

_HOMES = {
    "LOGGED": "ope",
    "Comparison": "ope",
    "Dataset": "data",
    "IterativeNPIVEvaluator": "ope",
    "PolicyValue": "ope",
    "backtest": "ope",
    "check_log": "checks",
    "compare_policies": "ope",
    "cross_check": "ope",
    "evaluate_learner": "ope",
    "evaluate_policy": "ope",
    "load_dataset": "data",
    "load_prepared": "storage",
    "load_result": "storage",
    "prepare": "ope",
    "record": "recording",
    "return_distribution": "ope",
    "sensitivity": "ope",
    "sweep": "ope",
}


def _presentation() -> outlets.Presentation:
    from specope import presentation

    return presentation


def _storage() -> outlets.Storage:
    from specope import storage

    return storage


def _open_checkpoints(folder: Any) -> outlets.Checkpoints:
    from specope.storage.checkpoints import open_checkpoints

    return open_checkpoints(folder)


outlets.presentation = _presentation
outlets.storage = _storage
outlets.open_checkpoints = _open_checkpoints


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'specope' has no attribute {name!r}")
    module = importlib.import_module(f"specope.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
