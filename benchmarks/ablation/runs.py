"""Takes the policies of one log through the stages, and again from where a mechanism is off."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

import specope
from benchmarks.ablation.mechanisms import STAGES, Mechanism
from benchmarks.cells import Record
from specope.ope.context import Context
from specope.ope.estimators.base import Pretrained
from specope.ope.estimators.iterative_npiv.inner import learn_first_features
from specope.ope.inputs import TargetPolicy
from specope.ope.running.preparation import Preparation
from specope.ope.simulator import Simulator
from specope.ope.trust import Evaluation
from specope.parallel import Workers
from specope.support.progress import Progress

DEFAULT = "the default"


@dataclass(frozen=True)
class Case:
    """Errors are shares of `scale`. `shared` is `share_features`, as the quick cut has it."""

    family: str
    name: str
    dataset: Any
    policies: dict[str, Any]
    truths: dict[str, float]
    scale: float
    gamma: float
    horizon: int | None = None
    shared: bool = False


def _learned(preparation: Preparation, stage: str) -> Pretrained:
    estimator, log, learned = preparation.estimator, preparation.log, preparation.learned
    if stage == "simulator":
        return replace(learned, simulator=Simulator(log, 0, estimator.budget))
    if stage == "features" and learned and learned.features:
        return replace(learned, features=learn_first_features(log, estimator.settings, 0))
    return learned or Pretrained()


def _run(
    preparation: Preparation,
    learned: Pretrained,
    target: TargetPolicy,
    default: Evaluation | None = None,
    stage: str = STAGES[0],
) -> Evaluation:
    """What comes before `stage` is taken from the `default`."""
    estimator, later = preparation.estimator, STAGES[STAGES.index(stage) :]
    tools = torch.Generator().manual_seed(0), Progress(False), Workers(), 1
    context = Context(target, estimator.settings, *tools, learned.features)
    covers = stage in ("simulator", "cover")
    coverage = estimator.cover(context, learned.simulator) if covers else default.coverage
    solution = estimator.evaluate(context, coverage) if "fit" in later else default.solution
    correction = (
        estimator.correct(context, solution, coverage) if "correct" in later else default.correction
    )
    return estimator.combine(context, solution, coverage, correction)


def _scored(case: Case, fit: Evaluation) -> Record:
    ends = fit.uncertainty.around(fit.value, bounds=fit.log.bounds)
    value, low, high, alone = fit.log.in_logged_units(np.array([fit.value, *ends, fit.loop_value]))
    truth = case.truths[fit.target.name]
    return {
        "error": abs(value - truth) / case.scale,
        "held": bool(low <= truth <= high),
        "width": (high - low) / case.scale,
        "loop_error": abs(alone - truth) / case.scale,
    }


@torch.no_grad()
def measure(case: Case, mechanisms: Sequence[Mechanism]) -> Iterator[Record]:
    """A record for each policy under the default, and then with each mechanism off."""
    options = {"horizon": case.horizon, "share_features": case.shared, "progress": False}
    preparation = specope.prepare(case.dataset, case.gamma, **options).preparation
    where, defaults = {"family": case.family, "case": case.name}, []
    for target in preparation.check(case.policies):
        began = time.process_time()
        defaults.append(fit := _run(preparation, _learned(preparation, "cover"), target))
        timed = {"seconds": time.process_time() - began, **_scored(case, fit)}
        yield where | {"policy": target.name, "off": DEFAULT} | timed
    for mechanism in mechanisms:
        acts = [mechanism.acts(default) for default in defaults]
        scores = [_scored(case, default) for default in defaults]
        with mechanism.off():
            learned = _learned(preparation, mechanism.stage) if any(acts) else None
            for place in np.flatnonzero(acts):
                default = defaults[place]
                again = _run(preparation, learned, default.target, default, mechanism.stage)
                scores[place] = _scored(case, again)
        for default, scored in zip(defaults, scores, strict=True):
            yield where | {"policy": default.target.name, "off": mechanism.name} | scored
