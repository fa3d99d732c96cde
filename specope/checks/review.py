"""Run the checks on a log."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from specope.checks import (
    boundaries,
    contents,
    copies,
    deadline,
    dependence,
    momentum,
    order,
    padding,
    propensities,
    timing,
)
from specope.checks.excerpt import Excerpt
from specope.checks.fault import Fault
from specope.checks.finding import Finding
from specope.data import DataError, Dataset, as_dataset
from specope.support.advice import Advice, AdvisedError, Option

NAMES = (
    "broken_order",
    "interleaved",
    "padding",
    "sticky_flags",
    "late_resets",
    "early_resets",
    "unmarked_resets",
    "repeated_rows",
    "fillers",
    "missing_steps",
    "copies",
    "uneven_time",
    "hidden_deadline",
    "hidden_state",
    "shifted_rewards",
    "world_changed",
    "wrong_propensities",
    "action_in_state",
    "constant_reward",
)

# Each relies on what those before it have checked, so a serious finding ends the list.
_READING: tuple[Callable[[Excerpt], Fault | None], ...] = (
    order.unknown_starts,
    padding.padding_after_endings,
    padding.padding_within_episodes,
    order.broken_chain,
    boundaries.flags_that_stay_on,
    timing.miscounted_steps,
    order.unchained_order,
    boundaries.late_resets,
    boundaries.early_resets,
    boundaries.flags_without_resets,
    padding.fillers,
    padding.dropouts,
    padding.repeated_rows,
    boundaries.unmarked_resets,
    copies.copied_episodes,
    contents.constant_reward,
)
# These hold however the rows are ordered and parted.
_ALWAYS: tuple[Callable[[Excerpt], Fault | None], ...] = (
    timing.uneven_time,
    contents.action_in_state,
    propensities.wrong_propensities,
)


class Review(NamedTuple):
    """A log with its repairs made, and all that was found in it."""

    dataset: Dataset
    findings: tuple[Finding, ...]


def review_log(
    dataset: Any,
    gamma: float,
    *,
    horizon: int | None = None,
    overrule: str | Iterable[str] = (),
    by_clock: bool = False,
) -> Review:
    """Check a log, and repair it where only one reading fits. Evaluations start here.

    The arguments are those of `check_log`. The log that was given is never changed.

    Args:
        by_clock: Whether the discount will follow the log's times, which may then be uneven.
    """
    overruled = _check_arguments(gamma, horizon, overrule)
    log = as_dataset(dataset)
    findings: list[Finding] = []
    rows: Excerpt

    def stands(fault: Fault | None) -> bool:
        """Repair or report a fault, and say whether it is serious."""
        nonlocal rows
        if fault is None:
            return False
        seen, serious = fault.seen, False
        if len(rows.log) < len(log):
            seen += " (Rows are counted without those that were left out.)"
        if fault.name in overruled:
            ending = "This finding was overruled."
        elif fault.repair and rows.is_whole and (repaired := _attempt(fault.repair.apply)):
            rows = Excerpt(repaired)
            ending = Advice(
                f"{fault.repair.done} To keep the log as it is, pass `%s`.",
                Option("overrule", fault.name),
            )
        elif serious := bool(fault.matters):
            ending = Advice(
                f"{fault.remedy} If the log is right as it is, pass `%s`.",
                Option("overrule", fault.name),
            )
        else:
            ending = f"That is not enough to doubt a result. {fault.remedy}"
        quoted = [fault.seen, fault.remedy, ending, fault.repair and fault.repair.done]
        message = Advice(" ".join(f"{seen} {ending}".split()), quoting=quoted)
        findings.append(Finding(fault.name, message, serious))
        return serious

    with np.errstate(all="ignore"):
        rows = Excerpt(log)
        checks = list(_READING)
        checks.append(partial(deadline.hidden_deadline, gamma=gamma, horizon=horizon))
        if not any(stands(check(rows)) for check in checks):
            faults = list(dependence.dependences(rows, gamma))
            if not any(fault.name == "hidden_state" and fault.matters for fault in faults):
                faults += filter(None, [momentum.hidden_momentum(rows)])
            # A hidden state drifts from where it starts, so the step's number gives it away too.
            is_allowed = "hidden_state" in {fault.name for fault in faults}.intersection(overruled)
            for fault in faults:
                is_symptom = is_allowed and fault.name == "hidden_deadline"
                stands(replace(fault, matters=False) if is_symptom else fault)
        for check in _ALWAYS:
            if not (by_clock and check is timing.uneven_time):
                stands(check(rows))
    return Review(rows.log, tuple(findings))


def check_log(
    dataset: Any,
    gamma: float = 0.99,
    *,
    horizon: int | None = None,
    per: Any = None,
    overrule: str | Iterable[str] = (),
) -> list[Finding]:
    """What in a log contradicts the way that it was read, or the methods' assumptions.

    Args:
        dataset: A `Dataset`, or whatever `load_dataset` takes.
        gamma: The discount of the value that is wanted, which decides how much a fault matters.
        horizon: How many steps count towards that value. None counts them all.
        per: The span of time that `gamma` is for, if any. The times may then be uneven.
        overrule: Names of findings, from `specope.checks.NAMES`. They are still reported, but are
            neither serious nor repaired.
    """
    review = review_log(
        dataset, gamma, horizon=horizon, overrule=overrule, by_clock=per is not None
    )
    return list(review.findings)


def _attempt(repair: Callable[[], Dataset]) -> Dataset | None:
    """The repaired log, or None if too little of it would be left."""
    try:
        return repair()
    except DataError:
        return None


def _check_arguments(gamma: Any, horizon: Any, overrule: Any) -> list[str]:
    if not isinstance(gamma, numbers.Real) or not 0 <= float(gamma) <= 1:
        raise AdvisedError(f"`%s` is {gamma!r:.60}, but must lie between 0 and 1.", Option("gamma"))
    if horizon is not None and (not isinstance(horizon, numbers.Integral) or int(horizon) < 1):
        raise AdvisedError(
            f"`%s` is {horizon!r:.60}, but must be a whole number from 1 up.", Option("horizon")
        )
    is_list = isinstance(overrule, Iterable) and not isinstance(overrule, str)
    names = list(overrule) if is_list else [] if overrule is None else [overrule]
    for name in names:
        if not isinstance(name, str) or name not in NAMES:
            raise AdvisedError(
                f"`%s` has {name!r:.60}, which is no finding's name. Choose from "
                f"{', '.join(NAMES)}.",
                Option("overrule"),
            )
    return names
