"""A longer, steadier run of the loop, for a large log on which it has no simulator to help it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from specope.data.chunking import chunks
from specope.ope.bellman import LearnedQ, solve_on_all_rows
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.solvers import solve_in_features
from specope.ope.inputs import TargetPolicy, WeightedRows
from specope.ope.settings import Settings
from specope.ope.trust import Evaluation, fits_disagree


def needs_long_run(first: Evaluation) -> bool:
    """Whether the usual run's fits disagree, the log can teach more, and the user set no size."""
    settings, log, defaults = first.settings, first.log, Settings()
    if first.coverage or log.state_coder.raw.any() or len(log) < tuning.ROWS_FOR_LONG_RUN:
        return False
    unset = all(getattr(settings, k) == getattr(defaults, k) for k in (*tuning.LONG_RUN, "update"))
    return unset and fits_disagree(first) is not None


def evaluate_at_length(
    context: Context, target: TargetPolicy, iterate: Callable[..., Mapping[Any, LearnedQ]]
) -> Evaluation:
    """Each iteration takes new rows, most of them early ones, and looks only a short way ahead."""
    context, weights = context.with_settings(**tuning.LONG_RUN), context.log.per_row(np.float32)
    for part in chunks(weights):
        weights[part] = context.log.early_weights(part)
    solve = partial(solve_in_features, trace=tuning.LONG_TRACE)
    fits = iterate(context, [WeightedRows(target, weights)], solve, long=True)
    (solution,) = solve_on_all_rows(context, fits)
    return Evaluation(context.settings, target, solution)
