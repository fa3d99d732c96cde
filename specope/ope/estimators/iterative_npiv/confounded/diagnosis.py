"""The interval, the doubts and the notes of a value with proxies or instruments."""

import math

from specope.ope.context import Context
from specope.ope.estimator import Estimate
from specope.ope.estimators.iterative_npiv.confounded import tuning
from specope.ope.estimators.iterative_npiv.confounded.solver import ConfoundedSolution
from specope.ope.inputs.confounding import ConfoundedLog
from specope.ope.results import Diagnostics
from specope.ope.trust import overlap
from specope.ope.trust.doubts import interval_too_wide, value_out_of_range
from specope.ope.trust.evaluation import widest_range
from specope.ope.uncertainty import Uncertainty
from specope.support.advice import Advice, Option


def diagnose(context: Context, solution: ConfoundedSolution) -> Estimate:
    """In the units of the rewards."""
    target, log, learned = context.target, context.log, solution.learned
    assert isinstance(log, ConfoundedLog)
    value = min(max(solution.value, log.bounds[0]), log.bounds[1])
    # No interval of finite length is valid for an instrument that may be worthless (Dufour, 1997).
    unknown = log.usual_range(0.0) / 2 * max(1 - solution.strength / tuning.WEAK, 0.0)
    swing = 0.0 if learned.converged else min(learned.swing, log.usual_range(0.0)) / 2
    allowances = solution.unidentified, solution.misfit, unknown, swing
    uncertainty = solution.uncertainty.plus(sum(size**2 for size in allowances))
    doubts = (
        overlap.action_never_logged(target, target.lacking_actions),
        overlap.action_out_of_range(target) or overlap.action_not_taken_there(target),
        _blew_up(solution),
        _carried_forward(log),
        _too_weak(log, solution)
        or _do_not_fit(log, solution)
        or _leave_it_open(log, solution, value, uncertainty),
        _too_few_episodes(solution),
        value_out_of_range(log, solution.value, widest_range(log, max(abs(value), 1.0))),
    )
    context.record("diagnose", "The interval was measured, and each reason for doubt was tested.")
    uncertainty, ignoring = uncertainty.times(log.unit), log.in_logged_units(solution.ignoring)
    diagnostics = Diagnostics.of_log(
        log.summary(),
        converged=learned.converged,
        effective_share=solution.influence.effective_share,
        concentration=tuple(solution.influence.concentration().tolist()),
        lacking_actions=target.lacking_actions,
        sampling_stderr=uncertainty.size("sampling"),
        fit_values=tuple(log.in_logged_units(solution.fit_values).tolist()),
        fit_history=tuple(map(tuple, log.in_logged_units(learned.history.T).tolist())),
        deltas=learned.deltas,
        confounding=tuple(log.options),
        first_stage_f=solution.strength,
        ignoring_confounding=ignoring,
    )
    return Estimate(
        value=log.in_logged_units(value),
        stderr=uncertainty.stderr,
        uncertainty=uncertainty,
        history=tuple(log.in_logged_units(learned.history.mean(1)).tolist()),
        doubts=tuple(filter(None, doubts)),
        notes=(
            f"The value allows for hidden confounding, by way of {named(log)}. Ignoring the "
            f"confounding would give about {ignoring:.4g}.",
        ),
        diagnostics=diagnostics,
        plan=tuple(context.plan),
    )


def named(log: ConfoundedLog) -> str:
    """Such as "the proxies ['lab']"."""
    proxies = f"the proxies {[log.name_of(column) for column in log.proxies]!s:.120}"
    words = {"proxies": proxies, "instruments": "the log's instruments"}
    return " and ".join(words[option] for option in log.options)


def _advice(log: ConfoundedLog, text: str, for_proxies: str, for_instruments: str) -> Advice:
    remedy = for_proxies if len(log.proxies) else for_instruments
    return Advice(f"{text[0].upper()}{text[1:]} {remedy}", Option(log.options[0]))


def _blew_up(solution: ConfoundedSolution) -> str | None:
    if math.isfinite(getattr(solution.learned.npiv, "training_loss_", 0.0)):
        return None
    return Advice("Training blew up, and left no features. Lower `%s`.", Option("learning_rate"))


def _carried_forward(log: ConfoundedLog) -> str | None:
    if (shares := log.carried_forward()).max(initial=0) < tuning.CARRIED:
        return None
    return Advice(
        f"The reading {log.name_of(log.proxies[shares.argmax()])!r:.60} is carried forward from "
        f"the step before in {shares.max():.0%} of the steps, so the past shares its noise and the "
        "value keeps some of the confounding. Name only readings that are taken anew at each step "
        "in `%s`, or give the log a second reading as `%s`.",
        Option("proxies"),
        Option("instruments"),
    )


def _too_weak(log: ConfoundedLog, solution: ConfoundedSolution) -> str | None:
    if solution.strength >= tuning.WEAK:
        return None
    source = (
        "the past hardly predicts" if log.dataset.instruments is None else "they hardly predict"
    )
    return _advice(
        log,
        f"{named(log)} are too weak: {source} the {'readings' if len(log.proxies) else 'action'} "
        f"(F = {solution.strength:.1f}, where {tuning.WEAK:g} is needed), so the value is all but "
        "unknown.",
        "Name better readings of a state that lasts in `%s`, or log more.",
        "Give `%s` that move the action more, or log more.",
    )


def _do_not_fit(log: ConfoundedLog, solution: ConfoundedSolution) -> str | None:
    if not solution.misfit > tuning.DOUBTFUL * solution.uncertainty.size("sampling"):
        return None
    return _advice(
        log,
        f"{named(log)} do not account for what is hidden: the fit's errors can still be predicted, "
        f"which may move the value by {solution.misfit * log.unit:.3g} or more.",
        "Add readings of the rest of the hidden state to `%s`.",
        "Check that the `%s` reach the rewards and the next state only through the action.",
    )


def _leave_it_open(
    log: ConfoundedLog, solution: ConfoundedSolution, value: float, uncertainty: Uncertainty
) -> str | None:
    widest = widest_range(log, max(abs(value), 1.0))
    if not interval_too_wide(log, value, uncertainty.half_width, widest):
        return None
    is_noise = solution.unidentified < solution.uncertainty.size("sampling")
    return _advice(
        log,
        f"{named(log)} are too weak for this policy, whose value they fix only to about "
        f"{uncertainty.half_width * log.unit:.4g}. Go by the interval,",
        "log more, or name sharper readings in `%s`.",
        "log more, or give stronger `%s`."
        if is_noise
        else "or give `%s` with more levels, which move the action over all that the policy takes.",
    )


def _too_few_episodes(solution: ConfoundedSolution) -> str | None:
    if (episodes := solution.influence.effective_clusters) >= tuning.FEW_EPISODES:
        return None
    return (
        f"About {episodes:.0f} episodes carry the whole estimate, too few to tell its noise. Log "
        "more episodes with a policy nearer to this one."
    )
