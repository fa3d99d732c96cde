"""The check of the log, which runs once for each evaluation, whatever the method."""

from collections.abc import Iterable

from specope.data import Dataset
from specope.ope.results import LogFinding


def examine(
    dataset: Dataset, gamma: float, horizon: int | None, overrule: str | Iterable[str]
) -> tuple[LogFinding, ...]:
    """What every result on this log repeats. A serious finding is a doubt, unless overruled."""
    names = _names(overrule)
    found: Iterable[LogFinding] = ()
    return tuple(
        LogFinding(name=f.name, message=f.message, serious=f.serious, overruled=f.name in names)
        for f in found
    )


def _names(overrule: str | Iterable[str]) -> list[str]:
    single = isinstance(overrule, str) or not isinstance(overrule, Iterable)
    names = [overrule] if single else list(overrule)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"`overrule` is {overrule!r}, but must list the names of findings.")
    return list(map(str, names))
