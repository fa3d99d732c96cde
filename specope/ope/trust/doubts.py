"""Each reason to doubt an estimate, as a function that says why and what to do, or gives None."""

import numpy as np

from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.trust import overlap, tuning
from specope.ope.trust.evaluation import Evaluation, widest_range
from specope.support.advice import Advice, Option


def doubts_of(fit: Evaluation) -> tuple[str, ...]:
    """The whole of `reliable` for a built-in estimator, causes before symptoms."""
    found = [
        overlap.action_never_logged(fit.target, fit.lacking_actions, fit.solution.unsupported),
        overlap.action_out_of_range(fit.target)
        or overlap.action_not_taken_there(fit.target, fit.coverage),
        overlap.pairs_never_logged(fit),
        overlap.visits_not_covered(fit),
        simulator_is_guessing(fit),
        episodes_never_end(fit),
        training_blew_up(fit),
        too_few_rows(fit) or too_few_episodes(fit),
    ]
    if fit.loop_matters:
        corrected = fit.correction is not None and fit.is_corrected and fit.correction.estimate
        found += [
            explicit_update(fit) or not_converged(fit),
            value_out_of_range(fit.log, (corrected or fit.solution).value, fit.scale),
            q_untested(fit),
        ]
    if fit.loop_matters and not fit.is_corrected:
        found += [exact_solve_disagrees(fit), fits_disagree(fit)]
    found += [
        None if fit.is_corrected else second_opinion_disagrees(fit),
        interval_too_wide(fit.log, fit.value, fit.uncertainty.half_width, fit.widest),
    ]
    return tuple(filter(None, found))


def doubts_of_any_estimate(target: TargetPolicy, value: float, half_width: float) -> list[str]:
    """Those that need no knowledge of the estimator."""
    scale = widest_range(target.log, max(abs(value), 1.0))
    found = (
        overlap.action_never_logged(target, target.lacking_actions),
        overlap.action_out_of_range(target) or overlap.action_not_taken_there(target),
        value_out_of_range(target.log, value, scale),
        interval_too_wide(target.log, value, half_width, scale),
    )
    return list(filter(None, found))


def _text(log: CodedLog, gap: float) -> str:
    return f"{gap * log.unit:.4g}"


def _level(log: CodedLog, value: float) -> str:
    return f"{log.in_logged_units(value):.4g}"


def simulator_is_guessing(fit: Evaluation) -> str | None:
    if fit.coverage is None or not fit.coverage.novelty > tuning.NOVEL:
        return None
    return (
        "The policy goes where the learned simulator is guessing: its members disagree "
        f"{fit.coverage.novelty:.0f} times as much as on the log. A poor policy can look good "
        "there. Log a policy nearer to this one."
    )


def too_few_rows(fit: Evaluation) -> str | None:
    share = fit.influence.effective_share
    rows = share * len(fit.log)
    few = rows < tuning.FEW_ROWS or (share < tuning.LOW_SHARE and rows < tuning.AMPLE_ROWS)
    if not (few and fit.loop_matters):
        return None
    return (
        f"Too few rows carry the estimate: about {rows:,.0f} of {len(fit.log):,}, an effective "
        f"share of {share:.1%}. Log more episodes, best with a policy near to this one."
    )


def too_few_episodes(fit: Evaluation) -> str | None:
    episodes = fit.influence.effective_clusters
    if not episodes < tuning.FEW_CLUSTERS:
        return None
    return (
        f"About {episodes:.0f} episodes carry the whole estimate, too few to tell its noise. Log "
        "more episodes with a policy nearer to this one."
    )


def explicit_update(fit: Evaluation) -> str | None:
    if fit.settings.update != "explicit":
        return None
    return Advice(
        "With `%s`, the Bellman equation runs backwards and the loop diverges: the estimate last "
        f"moved by {_text(fit.log, fit.solution.learned.swing)}. Leave `update` out.",
        Option("update", "explicit"),
    )


def training_blew_up(fit: Evaluation) -> str | None:
    if np.isfinite(fit.solution.fit_values).all():
        return None
    return Advice("Training blew up, so Q is not a number. Lower `%s`.", Option("learning_rate"))


def not_converged(fit: Evaluation) -> str | None:
    if (learned := fit.solution.learned).converged or fit.model_based:
        return None
    more = "steps" if learned.npiv is None else "max_iterations"
    return Advice(
        f"The loop did not converge in {len(learned.history)} iterations: the estimate still "
        f"swings by {_text(fit.log, learned.swing)}. Raise `%s`, or lower `%s`.",
        Option(more),
        Option("learning_rate"),
    )


def episodes_never_end(fit: Evaluation) -> str | None:
    cut_off = fit.coverage and not fit.coverage.rollouts.finished
    if fit.log.gamma < 1 or not (cut_off or fit.solution.horizon > tuning.ENDLESS):
        return None
    return Advice(
        "Under this policy, episodes seem not to end within any horizon that the log can speak "
        "for. Use a smaller `%s`.",
        Option("gamma"),
    )


def value_out_of_range(log: CodedLog, value: float, scale: float) -> str | None:
    low, high = log.bounds
    if low - 0.01 * scale <= value <= high + 0.01 * scale:
        return None
    return (
        f"The fit gave {_level(log, value)}, outside the range that the logged rewards allow "
        f"({_level(log, low)} to {_level(log, high)}). Check the endings in the log, and log a "
        "policy nearer to this one."
    )


def second_opinion_disagrees(fit: Evaluation) -> str | None:
    if fit.second_opinion is None or not fit.disagrees:
        return None
    name = "the loop" if fit.rests_on_rollouts else "a learned simulator"
    return (
        f"A second estimator disagrees: {name} gives {_level(fit.log, fit.second_opinion)}. Trust "
        "neither further than the gap between them, and check that the observations hold the whole "
        "state."
    )


def q_untested(fit: Evaluation) -> str | None:
    if fit.is_tested or fit.settings.update == "explicit":
        return None
    if not fit.settings.correction:
        cause, remedy = "is switched off", "Leave `correction` out"
    else:
        cause, remedy = "found no sound weights", "Log more, with a policy nearer to this one"
        if fit.solution.learned.npiv is not None:
            remedy += ". On a robot's log, the method 'fqe' errs far less"
    return (
        f"Nothing tested the learned Q: the doubly robust step {cause}, and no simulator ran. The "
        f"interval leaves out the bias of the fit. {remedy}."
    )


def exact_solve_disagrees(fit: Evaluation) -> str | None:
    if not (gap := fit.solution.uncertainty.size("solve")) > tuning.DISAGREEMENT * fit.scale:
        return None
    return (
        "A second estimator disagrees: an exact solve in the same features lies "
        f"{_text(fit.log, gap)} away. Try the default method."
    )


def fits_disagree(fit: Evaluation) -> str | None:
    if not fit.solution.uncertainty.size("fits") > tuning.DISAGREEMENT * fit.scale:
        return None
    span = " to ".join(_level(fit.log, end(fit.solution.fit_values)) for end in (np.min, np.max))
    return Advice(
        f"Independent fits disagree, from {span}. Raise `%s` and `%s`, or log more.",
        Option("steps"),
        Option("n_fits"),
    )


def interval_too_wide(log: CodedLog, value: float, half_width: float, widest: float) -> str | None:
    usual = log.usual_range(value) or widest
    if half_width <= min(tuning.WIDE * widest, tuning.WIDE_IN_PRACTICE * usual):
        return None
    share = half_width / min(widest, usual)
    what, more = ("usual rewards", "steps") if log.asked.average else ("returns", "episodes")
    return (
        f"The estimate is only good to about {_text(log, half_width)}, which is "
        f"{f'{share:.0%} of' if share < 1 else 'more than'} the range of {what}. Go by the "
        f"interval, or log more {more}."
    )


def note_on_simulator(fit: Evaluation) -> str | None:
    """No doubt, since the simulator's error is in the interval."""
    if fit.model_based or fit.simulator_share < tuning.WORTH_NOTING:
        return None
    return Advice(
        f"{fit.simulator_share:.0%} of the estimate rests on returns in a learned simulator. "
        "Pass `%s` to see what the logged rows alone say.",
        Option("simulated_rows", False),
    )
