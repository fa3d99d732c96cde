"""What `history` does to a log before any estimator sees it."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from specope.checks import Finding, Review
from specope.data import Dataset, history
from specope.data.arrays import Array
from specope.data.reloading import reload
from specope.ope.inputs.states import find_states
from specope.ope.memory import tuning
from specope.ope.memory.evidence import Evidence
from specope.ope.memory.past import Past
from specope.ope.memory.summaries import Summaries
from specope.support.advice import Advice, AdvisedError, Option, options_in
from specope.support.extended import SUMMARY

AUTO, HIDDEN_STATE = "auto", "hidden_state"
_AGE = ("(age)", "(after a gap)")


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
    """The log with as much of the past in its states as they need, if they hide anything.

    Args:
        check: Reviews a log, as `review` was made.
    """
    log, findings = review
    if history.has_past(log):  # A policy's memory has joined the states since, and may suffice.
        findings = check(log).findings
    if _is_flagged(findings) or _hides(log):
        tried = []
        for longer in _candidates(log):
            tried.append(Review(longer, check(longer).findings))
            if not _is_flagged(tried[-1].findings):
                break
        first = tried[0] if tried else Review(log, findings)
        log, findings = next((found for found in tried if not _is_flagged(found.findings)), first)
    elif not history.has_past(log):
        return review
    # What the step or the date seemed to predict may have come of the hidden state too.
    stand = [finding for finding in review.findings if not _is_about_prediction(finding)]
    kept = {finding.name for finding in stand}
    found = [f for f in findings if _is_about_prediction(f) and f.name not in kept]
    return Review(log, (*stand, *map(_beyond_summaries, found)))


def is_serious(finding: Finding) -> bool:
    """Whether it is a serious one of hidden state."""
    return finding.name == HIDDEN_STATE and finding.serious


def _is_flagged(findings: Sequence[Finding]) -> bool:
    return any(map(is_serious, findings))


def _hides(log: Dataset) -> bool:
    return (evidence := Evidence.of(log)) is not None and evidence.is_hidden


def _candidates(log: Dataset) -> Iterator[Dataset]:
    """The last steps while the states fit a table, then summaries, and then both.

    Summaries are linear, so they miss a past that matters only in a product with the present.
    """
    takes_steps = not history.has_past(log)
    for steps in range(1, tuning.LAGS + 1) if takes_steps and log.discrete else ():
        if find_states(longer := reload(log, history=steps)) is None:
            break
        if not _hides(longer):
            yield _noted(longer, steps, 0)
    part = _summaries(log)
    count = max(part.shape[1] - len(_AGE), 0)
    labels = [*(f"(summary {i + 1} of the past)" for i in range(count)), *_AGE]
    for steps in range(not count, 1 + tuning.STEPS_BESIDE_SUMMARIES * takes_steps):
        longer = reload(log, history=steps or None)
        longer = history.with_memory(longer, SUMMARY, part, labels) if count else longer
        yield _noted(longer, steps, count)


def _summaries(log: Dataset) -> Array:
    """With the age, or no columns at all."""
    timeline = history.Timeline.of(log)
    if np.count_nonzero(timeline.elapsed) >= tuning.LEAST_ROWS:
        summaries = Summaries(past := Past(log, timeline))
        if count := min(summaries.count, tuning.MOST_SUMMARIES):
            return np.c_[summaries.after(count), past.age()]
    return np.zeros((len(log), 0))


def _noted(log: Dataset, steps: int, summaries: int) -> Dataset:
    learned = "a summary" if summaries == 1 else f"{summaries} summaries"
    added = ["the last step" if steps == 1 else f"the last {steps} steps"] * bool(steps)
    added += [f"{learned} of the episode's earlier observations, actions and rewards"] * bool(
        summaries
    )
    assumed = "That assumes that the logging policy acted only on what was logged."
    log.notes = (*log.notes, f"The state gained {', and '.join(added)}. {assumed}")
    return log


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
        f"{seen} What `%s` adds does not hold that, or the log is too small to learn it. Log what "
        "is missing, or more episodes. If it cannot move the value, pass `%s`.",
        Option("history", AUTO),
        Option("overrule", HIDDEN_STATE),
    )
    return Finding(HIDDEN_STATE, message, True)
