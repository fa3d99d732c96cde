"""The last stage: the interval, the doubts and the parts of a result. It changes no value."""

from dataclasses import replace
from functools import partial

import numpy as np

from specope.ope.bellman import HorizonQ, QFunction, companions, stage2_loss
from specope.ope.context import Context
from specope.ope.estimator import Estimate
from specope.ope.horizon import discounted_steps
from specope.ope.results import Diagnostics
from specope.ope.trust import Evaluation, doubts_of, note_on_simulator


def diagnose(context: Context, evaluation: Evaluation) -> Estimate:
    """In the units of the rewards."""
    log, solution, coverage = evaluation.log, evaluation.solution, evaluation.coverage
    uncertainty, doubts = evaluation.uncertainty.times(log.unit), doubts_of(evaluation)
    if (starts := evaluation.starts()) is not None:
        starts = replace(starts.times(log.unit), values=log.in_logged_units(starts.values))
    failed = [stage.reason for stage in context.plan if stage.name == "cover" and not coverage]
    notes = (*failed, note_on_simulator(evaluation))
    context.record("diagnose", "The interval was measured, and each reason for doubt was tested.")
    return Estimate(
        value=log.in_logged_units(evaluation.value),
        stderr=uncertainty.stderr,
        uncertainty=uncertainty,
        q=_q_function(evaluation) if context.keeps_q else None,
        starts=starts,
        ratios=evaluation.influence.ratios,
        history=tuple(log.in_logged_units(solution.learned.history.mean(1)).tolist()),
        doubts=doubts,
        notes=tuple(filter(None, notes)),
        diagnostics=_diagnostics(evaluation, uncertainty.size("sampling"), context.keeps_q),
        plan=tuple(context.plan),
    )


def _q_function(evaluation: Evaluation) -> QFunction:
    log, solution = evaluation.log, evaluation.solution
    # Q moves with the value, so that its mean over the start states is still the value.
    readout = replace(solution.readout, bias=solution.readout.bias + evaluation.shift)
    q = QFunction(
        log.state_coder,
        log.action_coder,
        solution.learned.features.kept(),
        readout,
        log.unit,
        log.bounds,
        np.zeros(0, np.uint64) if log.states is None else log.states.keys,
        solution.table,
        log.base,
        companions(evaluation.target, replace(solution, readout=readout), evaluation.influence),
    )
    if not solution.at_knots:
        return q
    base_of = partial(_base, log.offset, log.discount.gamma)
    return HorizonQ(**vars(q), knots=solution.knots, at_knots=solution.at_knots, base_of=base_of)


def _base(offset: float, gamma: float, steps: int) -> float:
    return float(offset * discounted_steps(gamma, steps))


def _diagnostics(evaluation: Evaluation, sampling_stderr: float, scores_q: bool) -> Diagnostics:
    log, solution, coverage = evaluation.log, evaluation.solution, evaluation.coverage
    learned, second, fit_values = solution.learned, evaluation.second_opinion, solution.fit_values
    uncovered = None if coverage is None else coverage.uncovered
    if solution.table.size:
        uncovered = float(solution.unseen.sum()) / solution.horizon
    if evaluation.model_based and coverage is not None:
        fit_values = coverage.rollouts.returns.mean(1)
    # Under a horizon, Q obeys no one Bellman equation.
    loss = (
        None if log.discount.horizon or not scores_q else stage2_loss(evaluation.target, solution)
    )
    return Diagnostics(
        converged=learned.converged,
        effective_share=evaluation.influence.effective_share,
        concentration=tuple(evaluation.influence.concentration().tolist()),
        uncovered=uncovered,
        lacking_actions=evaluation.lacking_actions,
        simulated_share=0.0,
        simulator_share=evaluation.simulator_share,
        corrected_share=evaluation.corrected_share,
        novelty=None if coverage is None else coverage.novelty,
        second_opinion=None if second is None else log.in_logged_units(second),
        sampling_stderr=sampling_stderr,
        fit_values=tuple(log.in_logged_units(fit_values).tolist()),
        fit_history=tuple(map(tuple, log.in_logged_units(learned.history.T).tolist())),
        deltas=learned.deltas,
        table=bool(solution.table.size),
        stage2_loss=loss and loss * log.unit * log.unit,
        **log.summary(),
    )
