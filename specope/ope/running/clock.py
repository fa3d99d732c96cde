"""A discount by the clock, restated as one `gamma` a step and a weight for each row."""

import numpy as np

from specope.data import Dataset
from specope.data.durations import ROWS_ARE_STEPS, timed_steps
from specope.ope.horizon import Discount, RestatedLog, span_length
from specope.support.advice import AdvisedError, Option

_NO_FUTURE = 1e-9  # If no step leaves more of a discount, `per` is in other units than the times.


def restated(dataset: Dataset, asked: Discount) -> RestatedLog:
    """Each row's discount is `gamma` to the power of its duration. Their mean is that of a step."""
    log, durations = timed_steps(dataset)
    notes = tuple(note for note in log.notes if note != ROWS_ARE_STEPS)
    if log.terminated.all() or asked.gamma == 1:
        return RestatedLog.of(log, asked, asked.gamma, notes=notes)
    spans = durations / span_length(asked.per)
    discounts = asked.gamma**spans
    usual = float(np.mean(durations[~log.terminated]))
    if isinstance(asked.per, str) and np.ptp(np.asarray(log.times)) < span_length(asked.per):
        raise AdvisedError(
            f"`%s` is longer than the whole log, if its times are seconds: a step takes {usual:.3g}"
            ". If they are numbers in another unit, pass a number of those units, as in `%s`.",
            Option("per", asked.per),
            Option("per", 1),
        )
    if asked.gamma and discounts[~log.terminated & (spans > 0)].max() < _NO_FUTURE:
        raise AdvisedError(
            f"With `%s`, nothing after a first step counts, since a step takes {usual:.3g}. Dates "
            "are kept as seconds, so give their span as text, as in `%s`.",
            Option("per", asked.per),
            Option("per", "1D"),
        )
    gamma = float(discounts[~log.terminated].mean())
    relative = discounts / (gamma or 1.0)
    return RestatedLog.of(log, asked, gamma, notes=notes, relative_discounts=relative)
