"""Parts of sentences that several sections of a report share, as HTML."""

import math

from specope.ope.results import Difference
from specope.presentation import markup
from specope.presentation.dossier import Dossier
from specope.presentation.vocabulary import Vocabulary, percent, percent_span
from specope.support.text import interval_name


def quoted(name: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{markup.name(name)}\N{RIGHT DOUBLE QUOTATION MARK}"


def listed(names: list[str]) -> str:
    *first, last = map(quoted, names) if len(names) < 5 else [f"{len(names)} other policies"]
    return f"{', '.join(first)} and {last}" if first else last


def has_percent(gap: Difference) -> bool:
    """A share of a value that may be 0 says nothing."""
    return all(map(math.isfinite, gap.relative_interval))


def gain(gap: Difference, terms: Vocabulary) -> str:
    """The amount, then the percent."""
    amount = f"{terms.amount(gap.value, gap.interval, signed=True)} per {terms.each.one}"
    return f"{amount} ({lift(gap, terms)})" if has_percent(gap) else amount


def lift(gap: Difference, terms: Vocabulary, amount: float | None = None) -> str:
    """The gain, or another `amount` on its scale, in percent if it has one."""
    amount = gap.value if amount is None else amount
    if has_percent(gap):
        return percent(amount / abs(gap._second), gap.relative_interval)
    return f"{terms.amount(amount, gap.interval, signed=True)} per {terms.each.one}"


def likely(
    interval: tuple[float, float], level: float, terms: Vocabulary, *, signed: bool = False
) -> str:
    ends = terms.span(interval, signed=signed, joint="and")
    return f"likely between {ends} ({interval_name(level)})"


def likely_gain(gap: Difference, level: float, terms: Vocabulary) -> str:
    said = likely(gap.interval, level, terms, signed=True)
    return f"{said}, or {percent_span(gap.relative_interval)}" if has_percent(gap) else said


def too_loose(dossier: Dossier) -> str:
    """Nothing, unless a backtest passed that allows a larger miss than the gain."""
    tolerance, gap, terms = dossier.passed_within, dossier.gain, dossier.terms
    if tolerance is None or gap is None or tolerance <= abs(gap.value):
        return ""
    return (
        "The backtest is too loose to vouch for this gain: it would let through an error of "
        f"{terms.amount(tolerance, gap.interval)}, and the gain is "
        f"{terms.amount(gap.value, gap.interval, signed=True)}."
    )
