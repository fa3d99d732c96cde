"""The list of built-in estimators, and the way from what `method=` was given to an estimator."""

import inspect
from collections.abc import Mapping
from typing import Any

from specope.ope.estimator import Estimator
from specope.ope.estimators.dfiv import DeepFeatureIV
from specope.ope.estimators.fqe.estimator import FittedQEvaluation
from specope.ope.estimators.importance.doubly_robust import DoublyRobust
from specope.ope.estimators.importance.marginal import MarginalImportanceSampling
from specope.ope.estimators.importance.ordinary import ImportanceSampling
from specope.ope.estimators.importance.per_decision import PerDecision
from specope.ope.estimators.importance.weighted import WeightedImportanceSampling
from specope.ope.estimators.importance.weighted_doubly_robust import WeightedDoublyRobust
from specope.ope.estimators.importance.weighted_per_decision import WeightedPerDecision
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.estimators.lstd import LSTD
from specope.ope.estimators.model import ModelBased
from specope.ope.estimators.speciv import SpecIVEvaluator
from specope.ope.running import StagedEstimator
from specope.support.advice import AdvisedError, Option

BUILT_IN: tuple[Any, ...] = (
    IterativeNPIVEvaluator,
    SpecIVEvaluator,
    DeepFeatureIV,
    FittedQEvaluation,
    LSTD,
    ModelBased,
    ImportanceSampling,
    WeightedImportanceSampling,
    PerDecision,
    WeightedPerDecision,
    DoublyRobust,
    WeightedDoublyRobust,
    MarginalImportanceSampling,
)
METHODS: tuple[str, ...] = tuple(estimator.name for estimator in BUILT_IN)

# A built-in estimator's name, an estimator's class, or an estimator.
Method = str | type | Estimator


def takes_settings(method: Method) -> bool:
    return isinstance(method, str | type)


def make_estimator(method: Method, settings: Mapping[str, Any]) -> Estimator:
    """A name stands for a built-in class, and a class is called with the `settings`."""
    made = next((estimator for estimator in BUILT_IN if estimator.name == method), method)
    kind = made if isinstance(made, type) else type(made)
    if "proxies" in settings and issubclass(kind, StagedEstimator):
        # They say what is asked, so an estimator that is already made takes them too.
        staged = make_estimator(made, {k: v for k, v in settings.items() if k != "proxies"})
        assert isinstance(staged, StagedEstimator)
        return staged.with_settings(proxies=settings["proxies"])
    if isinstance(made, type):
        for key in settings.keys() & {"gamma", "seed", "progress"}:
            raise ValueError(f"`{key}` is not a setting. Pass it to the call itself.")
        try:
            inspect.signature(made).bind(**settings)
        except TypeError as error:
            raise ValueError(f"{made.__name__} cannot take these settings: {error}.") from None
        made = made(**settings)
    if not (isinstance(made, Estimator) and isinstance(made.name, str) and made.name):
        raise AdvisedError(
            f"`%s` is {method!r}, but must be one of {METHODS}, or an estimator: an object with a "
            "`name` and a method `estimate(problem)`. On the command line only, name it as "
            "module:name or file.py:name.",
            Option("method"),
        )
    if settings and not takes_settings(method):
        raise ValueError(
            f"The estimator {made.name!r} is already made, so it cannot take "
            f"{', '.join(settings)}. Give them to its constructor, or pass its class."
        )
    return made
