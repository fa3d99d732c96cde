"""What the evaluator does differently on a confounded log, around the same loop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from specope.data import Dataset
from specope.ope.bellman import LearnedQ
from specope.ope.context import Context
from specope.ope.estimator import Estimate
from specope.ope.estimators.iterative_npiv.confounded import tuning
from specope.ope.estimators.iterative_npiv.confounded.diagnosis import diagnose, named
from specope.ope.estimators.iterative_npiv.confounded.solver import TwoStageSolver
from specope.ope.horizon import asked_of
from specope.ope.inputs.confounded_rows import confounded_rows
from specope.ope.inputs.confounding import ConfoundedLog, confounding_options
from specope.ope.settings import Settings
from specope.support.advice import AdvisedError, Option


def read(dataset: Dataset, gamma: float, settings: Settings, horizon: int | None) -> ConfoundedLog:
    """Refuse what assumes that nothing is hidden, and code the log."""
    for option, is_given in (
        (Option("update", "explicit"), settings.update == "explicit"),
        (Option("table", True), settings.table),
        (Option("delta", settings.delta), isinstance(settings.delta, str)),
        (Option("average", True), asked_of(dataset, gamma, horizon).average),
    ):
        if is_given:
            first = Option(confounding_options(dataset, settings.proxies)[0])
            raise AdvisedError("`%s` cannot be used with `%s`. Leave one out.", option, first)
    return ConfoundedLog(dataset, gamma, settings, horizon)


@dataclass(frozen=True, eq=False)
class _Context(Context):
    @property
    def effort(self) -> float:
        return tuning.EFFORT


def estimate(context: Context, iterate: Callable[..., LearnedQ]) -> Estimate:
    """Only "fit" gives the value. The simulator and the correction assume no confounding."""
    log, group = context.log, confounded_rows(context.target)
    assert isinstance(log, ConfoundedLog)
    context.record(
        "prepare",
        f"The log's {len(log):,} rows were checked and coded, with {named(log)}. No simulator was "
        "learned, since it would take the logged actions for unconfounded.",
    )
    steps = context.settings.steps * min(group.effective_rows / tuning.FULL_ROWS, 1)
    context = _Context(**vars(context)).with_settings(steps=math.ceil(steps))
    solver = TwoStageSolver(context, group)
    solution = solver.on_all_rows(context, learned := iterate(context, group, solver))
    context.record(
        "fit",
        f"The loop made {len(learned.history)} two-stage solves for "
        f"{'the bridge' if len(log.proxies) else 'Q'} in the features of "
        f"{type(learned.npiv).__name__}, and stopped "
        f"{'when' if learned.converged else 'before'} it had settled.",
    )
    return diagnose(context, solution)
