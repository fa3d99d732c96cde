"""From an estimator's answer to the result that a user gets."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from specope.checks import Review
from specope.data.chunking import to_array
from specope.ope import logged
from specope.ope.estimator import Estimate
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.inputs.catalogue import through_features
from specope.ope.results import Backtest, PolicyValue, Provenance, Stage, StartValues, verdict
from specope.ope.running import long_run
from specope.ope.running.acting import action_changes
from specope.ope.settings import Settings
from specope.ope.trust.catalogue import remarks_on_items
from specope.ope.uncertainty import Uncertainty
from specope.support.advice import Advice, Option


def policy_value(
    target: TargetPolicy, estimate: Estimate, method: str, provenance: Provenance | None
) -> PolicyValue:
    log, (doubts, notes) = target.log, remarks_on_items(target)
    doubts, notes = [*target.doubts, *doubts], [*target.notes, *notes]

    def result(own: Estimate, valued: CodedLog, **fields: Any) -> PolicyValue:
        own = replace(own, doubts=(*doubts, *own.doubts), notes=(*notes, *own.notes))
        fields |= {"method": method, "provenance": provenance}
        return _result(own, valued, target.problem.level, **fields)

    outcomes = {name: result(own, log.valuing(name)) for name, own in estimate.outcomes.items()}
    return result(estimate, log, outcomes=outcomes, action_changes=action_changes(target))


def logged_value(
    review: Review, gamma: float, horizon: int | None, level: float, provenance: Provenance
) -> PolicyValue:
    """That of `LOGGED`, which is the same whatever the method."""
    log = CodedLog(through_features(review.dataset), gamma, Settings(table=False), horizon)

    def result(valued: CodedLog, **fields: Any) -> PolicyValue:
        estimate = logged.estimate_logged(valued, gamma, horizon, provenance.seed)
        return _result(estimate, valued, level, method=logged.NAME, provenance=provenance, **fields)

    outcomes = {name: result(log.valuing(name)) for name in log.dataset.outcomes or ()}
    return result(log, outcomes=outcomes).with_findings(review.findings)


def tested(result: PolicyValue, backtest: Backtest | None) -> PolicyValue:
    """With the outcome of a backtest, which says nothing of `LOGGED`."""
    return (
        result if backtest is None or result.method == logged.NAME else backtest.applied_to(result)
    )


def _result(estimate: Estimate, log: CodedLog, level: float, **fields: Any) -> PolicyValue:
    if log.asked.average:
        estimate = long_run.extrapolated(estimate, log)
    assert estimate.diagnostics is not None
    value, uncertainty, starts = float(estimate.value), estimate.uncertainty, estimate.starts
    if uncertainty is None or uncertainty.stderr != estimate.stderr:
        uncertainty = Uncertainty.of(estimate.stderr, estimate.influence)
    low, high = uncertainty.around(value, level, estimate.diagnostics.return_bounds)
    if estimate.interval is not None:
        low, high = map(float, estimate.interval)
        uncertainty = uncertainty.skewed_to(value - low, high - value, level)
    if estimate.start_values is not None:
        starts = StartValues(to_array(estimate.start_values).astype(np.float64))
    return PolicyValue(
        value=value,
        interval=(low, high),
        stderr=float(estimate.stderr),
        **verdict(estimate.doubts, (*log.dataset.notes, *_on_one_start(log), *estimate.notes)),
        **asdict(log.asked),
        level=level,
        history=tuple(map(float, estimate.history)),
        diagnostics=estimate.diagnostics,
        plan=tuple(estimate.plan) or _plain_plan(log, fields["method"]),
        _q=estimate.q,
        _uncertainty=uncertainty,
        _starts=starts and replace(starts, clusters=log.start_cluster),
        **fields,
    )


def _on_one_start(log: CodedLog) -> tuple[str, ...]:
    """Whoever brings one long series seldom means the value from its first state."""
    if len(log.start_cluster) > 1 or log.dataset.initial_episode is None or len(log) == 1:
        return ()
    said = "The log has one start state, so this is the value from its first row alone."
    if log.dataset.terminated.any():
        return (said,)
    advice = " For the reward per step in the long run, pass `%s` and `%s`."
    return (Advice(said + advice, Option("average", True), Option("gamma", 1)),)


def _plain_plan(log: CodedLog, method: str) -> tuple[Stage, ...]:
    return (
        Stage("prepare", f"The log's {len(log):,} rows were checked."),
        Stage("fit", f"The estimator {method!r} gave the value and its error."),
        Stage("diagnose", "Each reason for doubt was tested."),
    )
