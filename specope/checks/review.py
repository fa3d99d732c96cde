"""Run the checks on a log."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from specope.checks.finding import Finding
from specope.data import Dataset, as_dataset


class Review(NamedTuple):
    """A log with its repairs made, and all that was found in it."""

    dataset: Dataset
    findings: tuple[Finding, ...]


def review_log(
    dataset: Any, gamma: float, *, horizon: int | None = None, overrule: str | Iterable[str] = ()
) -> Review:
    """Check a log, and repair it where only one reading fits. Evaluations start here."""
    log = as_dataset(dataset)
    found = [note for note in log.notes if "is not the observation of the row that" in note]
    serious = "broken_order" not in overrule
    return Review(log, tuple(Finding("broken_order", note, serious) for note in found))


def check_log(
    dataset: Any,
    gamma: float = 0.99,
    *,
    horizon: int | None = None,
    overrule: str | Iterable[str] = (),
) -> list[Finding]:
    """What in a log contradicts the way that it was read, or the methods' assumptions."""
    return list(review_log(dataset, gamma, horizon=horizon, overrule=overrule).findings)
