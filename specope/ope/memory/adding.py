"""What `history` does to a log before any estimator sees it."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from specope.checks import Finding, Review
from specope.data import Dataset, history
from specope.data.reloading import reload
from specope.ope.inputs.states import find_states
from specope.ope.memory import tuning
from specope.ope.memory.evidence import Evidence
from specope.ope.memory.past import Past
from specope.ope.memory.summaries import Summaries
from specope.support.advice import Advice, AdvisedError, Option, options_in
from specope.support.extended import SUMMARY

AUTO, HIDDEN_STATE = "auto", "hidden_state"


def check_history(given: Any) -> int | str | None:
    if given is None or (isinstance(given, str) and given == AUTO):
        return given
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or int(given) < 0:
        raise AdvisedError(
            f'`%s` is {given!r:.60}, but must be "auto" or a whole number of steps from 0 up.',
            Option("history"),
        )
    return int(given)


def with_summaries(review: Review, check: Callable[[Dataset], Review]) -> Review:
    """The log with summaries of the past in its states, if those hide anything.

    Args:
        check: Reviews a log, as `review` was made.
    """
    log, evidence = review.dataset, Evidence.of(review.dataset)
    if evidence is not None and (evidence.is_hidden or any(map(is_serious, review.findings))):
        log = _with_few_steps(log) or _summarised(log)
    if log is review.dataset and not history.has_past(log):
        return Review(log, tuple(map(_beyond_summaries, review.findings)))
    # What the step or the date seemed to predict may have come of the hidden state too.
    stand = [f for f in review.findings if not _is_about_prediction(f)]
    kept = {finding.name for finding in stand}
    found = [f for f in check(log).findings if _is_about_prediction(f) and f.name not in kept]
    return Review(log, (*stand, *map(_beyond_summaries, found)))


def is_serious(finding: Finding) -> bool:
    """Whether it is a serious one of hidden state."""
    return finding.name == HIDDEN_STATE and finding.serious


def _with_few_steps(log: Dataset) -> Dataset | None:
    """With the last steps as they are, if that hides nothing and the states still fit a table."""
    if not log.discrete or history.has_past(log):
        return None
    for steps in range(1, tuning.LAGS + 1):
        if find_states(longer := reload(log, history=steps)) is None:
            break
        if (left := Evidence.of(longer)) is None or not left.is_hidden:
            return _noted(longer, "the last step" if steps == 1 else f"the last {steps} steps")
    return None


def _noted(log: Dataset, added: str) -> Dataset:
    assumed = "That assumes that the logging policy acted only on what was logged."
    log.notes = (*log.notes, f"The state gained {added}. {assumed}")
    return log


def _summarised(log: Dataset) -> Dataset:
    past = Past(log, history.Timeline.of(log))
    summaries = Summaries(past)
    if not (count := min(summaries.count, tuning.MOST_SUMMARIES)):
        return log
    labels = [*(f"(summary {i + 1} of the past)" for i in range(count)), "(age)", "(after a gap)"]
    log = history.with_memory(log, SUMMARY, np.c_[summaries.after(count), past.age()], labels)
    added = "a summary" if count == 1 else f"{count} summaries"
    return _noted(log, f"{added} of the episode's earlier observations, actions and rewards")


def _is_about_prediction(finding: Finding) -> bool:
    """A deadline at which every episode ends is plain to see, and a `horizon` is its remedy."""
    if finding.name == "hidden_deadline":
        advised = {option.name for option in options_in(finding.message)}
        return "add_step" in advised and advised <= {"add_step", "overrule"} and finding.serious
    return finding.name in (HIDDEN_STATE, "shifted_rewards", "world_changed")


def _beyond_summaries(finding: Finding) -> Finding:
    """Without the advice that has been followed."""
    if not is_serious(finding):
        return finding
    seen = finding.message.partition(" The state ")[0]
    message = Advice(
        f"{seen} The summaries of `%s` do not hold that, or the log is too small to learn them. "
        "Log what is missing, or add the last few steps as they are, by `%s` with a number. If it "
        "cannot move the value, pass `%s`.",
        Option("history", AUTO),
        Option("history"),
        Option("overrule", HIDDEN_STATE),
    )
    return Finding(HIDDEN_STATE, message, True)
