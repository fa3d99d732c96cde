"""What a report advises: switch, keep, or log about so many more."""

import math

from specope.ope.results import Comparison, Difference
from specope.presentation import markup, phrases
from specope.presentation.dossier import Dossier
from specope.presentation.phrases import listed, quoted

# A lead that only a log so many times as large could confirm is too slight to wait for.
_MOST_GROWTH = 10
_ADD_LOGGED = (
    "This report does not measure a gain over present practice. For that, ask for a comparison "
    "that includes <code>LOGGED</code>."
)


def next_step(dossier: Dossier) -> str:
    subject = dossier.subject
    is_contest = isinstance(subject, Comparison) and len(subject.results) > 1
    now = subject._logged if isinstance(subject, Comparison) and is_contest else None
    if dossier.doubted or not all(dossier.results[name].reliable for name in dossier.contest):
        action = "Do not act on this yet." if now is None else f"Keep {quoted(now)} for now."
        reasons = ["These numbers are in doubt. Have the doubts below dealt with first."]
        if (gain := dossier.gain) is not None and _is_worth_waiting(gain):
            reasons.append(_wait(gain, dossier)[1])
    elif isinstance(subject, Comparison) and is_contest:
        action, *reasons = _advice(dossier, subject, now)
    else:
        action, reasons = "Compare it before you decide.", []
    if now is None:
        reasons.append(_ADD_LOGGED)
    return markup.section(
        "What to do next", markup.paragraph(" ".join([f"<strong>{action}</strong>", *reasons]))
    )


def _advice(dossier: Dossier, comparison: Comparison, now: str | None) -> list[str]:
    """What to do, then why."""
    (contender, reference), terms = dossier.contest, dossier.terms
    gain = comparison.difference(contender, reference)
    if gain.interval[0] > 0:
        least = terms.amount(gain.interval[0], gain.interval, signed=True)
        changes = comparison.outcomes.items()
        moved = [quoted(k) for k, c in changes if c.difference(contender, reference).distinct]
        proviso = f", if the gain is worth the change in {' and '.join(moved)}" * bool(moved)
        return [
            f"{'Choose' if now is None else 'Switch to'} {quoted(contender)}{proviso}.",
            f"Even at the low end of its likely range it gains {least} per {terms.each.one} "
            f"over {quoted(reference)}. Weigh that against any cost that the amounts leave out. "
            "It rests on the assumptions below, so hold a small control group back if you can.",
            *_chosen_among(comparison, contender, reference),
        ]
    if _is_worth_waiting(gain):
        return [
            *_wait(gain, dossier),
            *([] if now is None else [f"Keep {quoted(now)} until then."]),
        ]

    # With no lead worth the wait, what matters is the best that any other policy could still do.
    gains = {name: comparison.difference(name, reference) for name in comparison.results}
    hopeful = max((name for name in gains if name != reference), key=lambda k: gains[k].interval[1])
    gain, most = gains[hopeful], gains[hopeful].interval[1]
    action = "Choose on other grounds." if now is None else f"Keep {quoted(now)}."
    if not most > 0:
        return [action, "Nothing that was compared with it is likely to earn more."]
    said = [
        action,
        f"The log shows no gain, though {quoted(hopeful)} could still gain up to "
        f"{phrases.lift(gain, terms, most)}.",
    ]
    if math.isfinite(_growth(gain, most / 2)):
        more = _further(gain, most / 2, dossier.size)
        said.append(
            f"If half of that would matter, log about {more:,} more {terms.each.many}: that would "
            "show it four times in five."
        )
    return said


def _chosen_among(comparison: Comparison, winner: str, reference: str) -> list[str]:
    others = [name for name in comparison.ranking if name not in (winner, reference)]
    if not (tied := [name for name in others if not comparison.difference(winner, name).distinct]):
        return []
    return [
        f"{listed(tied)} may be just as good, and the highest of several close estimates tends to "
        "be too high."
    ]


def _growth(gain: Difference, amount: float) -> float:
    """How many times as large a log would show that gain."""
    return gain._episodes_for(amount) / gain._episodes


def _is_worth_waiting(gain: Difference) -> bool:
    """Whether the gain is a lead that this log cannot confirm, and a feasible one could."""
    return gain.interval[0] <= 0 < gain.value and _growth(gain, gain.value) <= _MOST_GROWTH


def _wait(gain: Difference, dossier: Dossier) -> tuple[str, str]:
    terms, more = dossier.terms, _further(gain, gain.value, dossier.size)
    return (
        f"Log about {more:,} more {terms.each.many}, then compare again.",
        f"If the true gain is the estimated {phrases.lift(gain, terms)}, it takes about "
        f"{terms.each.count(dossier.size + more)} in all to show it four times in five. A smaller "
        "one takes more.",
    )


def _further(gain: Difference, amount: float, size: int) -> int:
    """How many beyond the log's `size` would show that gain, rounded up to two digits."""
    more = max(math.ceil(size * _growth(gain, amount)) - size, 1)
    step: int = 10 ** max(len(str(more)) - 2, 0)
    return math.ceil(more / step) * step
