"""Runs an estimator that offers only the protocol, and checks what it returns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from specope.data import Dataset
from specope.data.chunking import n_rows, to_array
from specope.ope.estimator import Estimate, Estimator, EstimatorError, Problem
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.results import Diagnostics
from specope.ope.running.keys import answers_between_rows, answers_on_rows
from specope.ope.running.stages import StagedEstimator
from specope.ope.settings import Settings
from specope.ope.trust import doubts_of_any_estimate
from specope.ope.uncertainty import Uncertainty
from specope.parallel import Workers
from specope.policies.random_stream import RandomStream
from specope.support.digests import digest_of_object
from specope.support.progress import Progress
from specope.support.text import printable


def staged(estimator: Estimator) -> StagedEstimator:
    """The estimator as the runner takes it. The stages never bypass a subclass's own methods."""
    if isinstance(estimator, StagedEstimator) and all(
        _owner(estimator, method) is StagedEstimator for method in ("estimate", "estimate_many")
    ):
        return estimator
    return SingleStage(estimator)


def _owner(estimator: Estimator, method: str) -> type | None:
    return next((kind for kind in type(estimator).__mro__ if method in vars(kind)), None)


class SingleStage(StagedEstimator):
    """An estimator whose one stage is its `estimate`, or its `estimate_many`."""

    def __init__(self, estimator: Estimator) -> None:
        self.name, self.settings, self._estimator = estimator.name, Settings(table=False), estimator
        one, many = _owner(estimator, "estimate"), _owner(estimator, "estimate_many")
        outdated = one and many and one is not many and issubclass(one, many)
        self._takes_many = hasattr(estimator, "estimate_many") and not outdated
        self.takes_horizon = bool(getattr(estimator, "takes_horizon", False))
        self.takes_confounding = bool(getattr(estimator, "takes_confounding", False))

    @property
    def chosen_settings(self) -> object:
        return getattr(self._estimator, "settings", None)

    def groups(self, targets: list[TargetPolicy]) -> list[list[TargetPolicy]]:
        return [targets] if self._takes_many else [[target] for target in targets]

    def fingerprint(self, log: CodedLog, seed: int) -> object:
        return digest_of_object(self._estimator)

    def further_answers(self, target: TargetPolicy) -> object:
        return answers_between_rows(target), answers_on_rows(target)

    def estimate_group(
        self, targets: Sequence[TargetPolicy], shared: Any, progress: Progress, workers: Workers
    ) -> list[Estimate]:
        # New problems, whose policies have made no draw yet.
        problems = [replace(target.problem) for target in targets]
        progress.show(f"running {printable(self.name)}")
        estimator: Any = self._estimator
        try:
            with RandomStream(problems[0].seed).active(exclusive=False), torch.enable_grad():
                found = (
                    list(estimator.estimate_many(problems))
                    if len(problems) > 1
                    else [estimator.estimate(problems[0])]
                )
        except MemoryError:
            raise
        except (Exception, SystemExit) as error:
            cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
            raise self._error(problems, f"failed with {cause}") from error
        if len(found) != len(problems):
            raise self._error(problems, f"returned {len(found)} estimates. Return one for each")
        for problem, estimate in zip(problems, found, strict=True):
            if fault := _fault(estimate, problem.dataset):
                raise self._error([problem], f"returned {fault}")
        return list(map(_with_doubts, found, targets))

    def _error(self, problems: Sequence[Problem], what: str) -> EstimatorError:
        names = ", ".join(repr(problem.name) for problem in problems)
        return EstimatorError(f"The estimator {self.name!r}, on the policy {names}, {what}.")


def _fault(estimate: Any, dataset: Dataset) -> str | None:
    """What is wrong with an estimator's answer, and the remedy."""
    if not isinstance(estimate, Estimate):
        return f"a {type(estimate).__name__}. Return `specope.ope.Estimate(value=..., stderr=...)`"
    for name in ("value", "stderr"):
        if not _is_finite(given := getattr(estimate, name), ()):
            return f"the `{name}` {given!r:.60}. Return one finite number"
    if estimate.stderr < 0:
        return f"the `stderr` {estimate.stderr!r}. Return a number from 0 up"
    if (ends := estimate.interval) is not None and not (
        _is_finite(ends, (2,)) and ends[0] <= estimate.value <= ends[1]
    ):
        return f"the `interval` {ends!r:.60}. Return two finite numbers with the value between them"
    n = n_rows(dataset.initial_observations)
    if estimate.start_values is not None and not _is_finite(estimate.start_values, (n,)):
        return f"`start_values` of another shape than ({n},), one for each start, or not finite"
    n = dataset.n_episodes
    if estimate.influence is not None and not _is_finite(estimate.influence, (n,)):
        return f"an `influence` of another shape than ({n},), one for each episode, or not finite"
    if not _is_finite(estimate.history):
        return "a `history` that is not a list of finite numbers"
    for name in ("doubts", "notes"):
        given = getattr(estimate, name)
        if not isinstance(given, list | tuple) or not all(isinstance(s, str) for s in given):
            return f"the `{name}` {given!r:.60}. Return a list of sentences"
    return None if estimate.q is None or callable(estimate.q) else "a `q` that is not a function"


def _is_finite(given: Any, shape: tuple[int, ...] | None = None) -> bool:
    """Whether `given` holds finite numbers, in that shape or else as a list of any length."""
    try:
        array = to_array(given)
    except (TypeError, ValueError, RuntimeError):
        return False
    fits = array.ndim == 1 if shape is None else array.shape == shape
    return fits and array.dtype.kind in "iuf" and bool(np.isfinite(array).all())


def _with_doubts(estimate: Estimate, target: TargetPolicy) -> Estimate:
    """Add the doubts and the diagnostics that need no knowledge of the estimator."""
    numbers = ("value", "stderr", "history", "influence")
    plain = {name: to_array(getattr(estimate, name)).tolist() for name in numbers}
    estimate = replace(estimate, **plain)
    if estimate.diagnostics is not None:  # It was measured by a built-in estimator.
        return estimate
    log = target.log
    half_width = Uncertainty({}, (estimate.stderr / log.unit) ** 2).half_width
    added = doubts_of_any_estimate(target, estimate.value / log.unit, half_width)
    history = tuple(map(float, estimate.history))
    measured = {
        "lacking_actions": target.lacking_actions,
        "fit_history": (history,) * bool(history),
    }
    diagnostics = Diagnostics.of_log(log.summary(), **measured)
    return replace(estimate, doubts=(*estimate.doubts, *added), diagnostics=diagnostics)
