"""Each mechanism of the default, with the way to switch it off."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from specope import IterativeNPIVEvaluator
from specope.npiv import learner, losses
from specope.ope import Settings
from specope.ope.bellman import tuning as bellman
from specope.ope.estimators import tuning as loop
from specope.ope.inputs import Batch, CodedLog, WeightedRows
from specope.ope.simulator import residual
from specope.ope.simulator import tuning as simulator
from specope.ope.simulator.censored import CensoredModel
from specope.ope.simulator.noise import NeighbourNoise
from specope.ope.trust import Evaluation
from specope.ope.trust import tuning as trust

STAGES = ("simulator", "features", "cover", "fit", "correct", "combine")
LOOP_ALONE, ROLLOUTS_ALONE = "the rollouts' part of the blend", "the loop's part of the blend"


@dataclass(frozen=True)
class Mechanism:
    """`stage` is the first that it changes. It `acts` or not, by the default's `Evaluation`."""

    name: str
    stage: str
    off: Callable[[], AbstractContextManager[Any]]
    acts: Callable[[Evaluation], bool] = lambda _: True


def _set(owner: object, **values: Any) -> Callable[[], AbstractContextManager[Any]]:
    return partial(patch.multiple, owner, **values)


def _simulates(fit: Evaluation) -> bool:
    return fit.coverage is not None


def _is_deep(fit: Evaluation) -> bool:
    return _simulates(fit) and fit.coverage.deep


def _solves(fit: Evaluation) -> bool:
    return not fit.solution.table.size


def _uncensored(self: CensoredModel, rows: Batch) -> tuple[Tensor, Tensor]:
    return (moves := self.moves(rows)), torch.zeros_like(moves)


def _no_noise(self: NeighbourNoise, keys: Any, *_: Any) -> np.ndarray:
    return np.zeros((len(keys), self._residuals.shape[2]))


MECHANISMS = (
    Mechanism("nothing: the fit's draws alone differ", "fit", _set(loop, AMPLE=loop.AMPLE)),
    Mechanism(
        "the outcome term (delta 0)",
        "features",
        _set(Settings, deltas=lambda s: [0.0] * s.n_fits),
        _solves,
    ),
    Mechanism(
        "the spectral term",
        "features",
        _set(losses, _spectral=lambda phi, *_: 0 * phi.sum((-2, -1))),
        _solves,
    ),
    Mechanism(
        "the penalty on noisy weights", "features", _set(learner, STANDARD_ERRORS=0.0), _solves
    ),
    Mechanism("the middle fit", "fit", _set(bellman, UNSTEADY=1e6), _solves),
    Mechanism(
        "the rows' weights",
        "fit",
        _set(IterativeNPIVEvaluator, rows=lambda _, target, coverage: WeightedRows(target)),
        _simulates,
    ),
    Mechanism("the deep model", "simulator", _set(simulator, ROWS_FOR_DEEP=math.inf), _is_deep),
    Mechanism(
        "the small model",
        "simulator",
        _set(simulator, ROWS_FOR_DEEP=0, WELL_LEARNED=-1),
        lambda fit: _simulates(fit) and not _is_deep(fit),
    ),
    Mechanism(
        "the deep model's weights for early rows",
        "simulator",
        _set(CodedLog, early_weights=lambda self, index: np.ones(len(self.discounts[index]))),
        _is_deep,
    ),
    Mechanism(
        "the deep model's weights for rare rows",
        "simulator",
        _set(residual, _rarity=lambda inputs: 1.0),
        _is_deep,
    ),
    Mechanism(
        "the deep model's censoring at walls",
        "simulator",
        _set(CensoredModel, targets=_uncensored),
        _is_deep,
    ),
    Mechanism("the deep model's noise", "cover", _set(NeighbourNoise, draw=_no_noise), _is_deep),
    Mechanism(
        "the early-stopped ensemble",
        "cover",
        _set(simulator, MOST_DISAGREEMENT=math.inf),
        lambda fit: (
            _is_deep(fit) and fit.coverage.rollouts.disagreement > simulator.MOST_DISAGREEMENT
        ),
    ),
    Mechanism(
        "the rule for strays",
        "cover",
        _set(simulator, MOST_STRAYS=math.inf),
        lambda fit: _simulates(fit) and fit.log.dataset.terminated.any(),
    ),
    Mechanism("the correction", "correct", _set(IterativeNPIVEvaluator, correct=lambda *_: None)),
    Mechanism(LOOP_ALONE, "combine", _set(Evaluation, weight=0.0)),
    Mechanism(ROLLOUTS_ALONE, "combine", _set(Evaluation, weight=1.0), _simulates),
    Mechanism("the error that the loop shares", "combine", _set(trust, SHARED_WITH_CONTACTS=0)),
    Mechanism("the error by disagreement", "combine", _set(trust, BY_DISAGREEMENT=0)),
)
