"""A step at which every episode terminates, though the state does not show it coming."""

import numpy as np

from specope.checks import likeness
from specope.checks.excerpt import Excerpt, subsample
from specope.checks.fault import Fault, Repair
from specope.data import reloading
from specope.data.arrays import Array
from specope.support.advice import Advice, Option

_NEGLIGIBLE = 1e-3
_ALIKE = 10


def hidden_deadline(rows: Excerpt, gamma: float, horizon: int | None) -> Fault | None:
    """Estimators would spread these endings over all steps, which is wrong in either reading."""
    limit = int(rows.step.max()) + 1
    is_last = rows.step == limit - 1
    at = np.flatnonzero(is_last)
    if limit < 2 or len(at) < 3 or not rows.terminated[at].all():
        return None
    if likeness.is_shown(rows, at) or _chance_of_endings(rows, at) > 1e-4:
        return None
    seen = (
        f"Every episode that reaches {limit:,} steps terminates there ({rows.name(at)}), but the "
        "state does not show that coming."
    )
    remedy = Advice(
        "pass `%s`, or `%s` when loading.", Option("horizon", limit), Option("add_step", True)
    )
    is_beyond = (horizon is not None and horizon <= limit) or gamma**limit < _NEGLIGIBLE
    sizes = np.abs(rows.rewards)
    last_counts = (horizon or limit) >= limit and (
        gamma ** (limit - 1) * sizes[at].mean() > _NEGLIGIBLE * sizes[~is_last].mean()
    )
    if last_counts and likeness.pays_differently(rows, at):
        # No other row can stand in for these, and the step's number tells them apart at no loss.
        repair = Repair(
            lambda: reloading.reload(rows.log, add_step=True),
            Advice("The log was read as with `%s`.", Option("add_step", True)),
        )
        return Fault(
            "hidden_deadline",
            f"{seen} That step also pays differently from the others, as a final outcome does.",
            Advice(f"To count that reward at its own step, {remedy}", quoting=remedy),
            repair if is_beyond else None,
        )
    counted = min(horizon or np.inf, 1 / max(1 - gamma, 1e-9), len(rows) / len(rows.heads))
    done = "No later step counts towards this value, so those episodes were read as cut off."
    return Fault(
        "hidden_deadline",
        f"{seen} That is a deadline, or a time-out marked as an ending.",
        Advice(
            f"If the task ends there, {remedy} If only the record ends, pass `%s`.",
            Option("time_limit", limit),
            quoting=remedy,
        ),
        Repair.dropping(rows, is_last, done) if is_beyond else None,
        matters=len(at) / len(rows) * counted > 0.005,
    )


def _chance_of_endings(rows: Excerpt, at: Array) -> float:
    """That all these rows terminate, going by the rows just before them, or by those most alike."""
    last, at = rows.step[at[0]], subsample(at, 128)
    lately = rows.terminated[(rows.step >= max(last - 5, 0)) & (rows.step < last)]
    if not len(others := np.flatnonzero(rows.step != last)):
        return 1.0
    alike = likeness.most_alike(rows, at, others, _ALIKE)
    rates = (rows.terminated[alike].sum(axis=1) + 1) / (alike.shape[1] + 1)
    return max(float(rates.prod()), ((lately.sum() + 1) / (len(lately) + 2)) ** len(at))
