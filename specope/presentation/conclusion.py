"""What a report says first, in plain words."""

import math

from specope.ope.decisions import Sensitivity, SensitivityComparison
from specope.ope.results import Comparison, PolicyValue
from specope.presentation import markup
from specope.presentation.dossier import Dossier
from specope.support.text import interval_name

_TAIL = 0.05


def conclusion(dossier: Dossier) -> str:
    subject = dossier.subject
    if isinstance(subject, Comparison) and len(subject.results) > 1:
        headline, *details = _of_several(subject)
    else:
        ((name, result),) = dossier.results.items()
        headline, *details = _of_one(name or policy_name(result), result)
    doubted = bool(dossier.objections) or not dossier.best.reliable
    # The winner may lead only because a rival's estimate is wrong.
    rivals = [name for name, result in dossier.results.items() if not result.reliable]
    if doubted:
        details.insert(0, f"Taken at face value: {headline}")
        what = "ranking" if len(dossier.results) > 1 else "estimate"
        headline = f"Do not rely on this {what}. The doubts below say why, and what to do."
    elif rivals:
        headline += f" But {_listed(rivals)} cannot be judged from this log, and may be better."
    grounds = f"<small>{' '.join([_meaning(dossier.best), *_support(dossier)])}</small>"
    paragraphs = headline, " ".join(details), *_risks(dossier), grounds
    kind = "conclusion doubted" if doubted or rivals else "conclusion"
    return f'<div class="{kind}">{"".join(map(markup.paragraph, paragraphs))}</div>'


def policy_name(result: PolicyValue) -> str:
    return (result.provenance and result.provenance.policy) or ""


def _quoted(name: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{markup.name(name)}\N{RIGHT DOUBLE QUOTATION MARK}"


def _listed(names: list[str]) -> str:
    *first, last = map(_quoted, names) if len(names) < 5 else [f"{len(names)} other policies"]
    return f"{', '.join(first)} and {last}" if first else last


def _amount(value: float, interval: tuple[float, float]) -> str:
    """To two digits of the interval's width. The tables have more."""
    width, size = interval[1] - interval[0], max(map(abs, interval))
    if not (1e-5 * size < width < 1e9 and width > 1e-6):
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(width))
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"


def _range(interval: tuple[float, float], level: float) -> str:
    low, high = (_amount(end, interval) for end in interval)
    return f"between {low} and {high} ({interval_name(level)})"


def _meaning(result: PolicyValue) -> str:
    steps = "an episode" if result.horizon is None else f"the first {result.horizon:,} steps"
    later = f", where each step counts {result.gamma:g} times the one before" * (result.gamma < 1)
    return f"Amounts are the total reward of {steps}{later}."


def _of_one(name: str, result: PolicyValue) -> list[str]:
    who = f"The policy {_quoted(name)}" if name else "The policy"
    return [
        f"{who} is expected to earn {_amount(result.value, result.interval)} on average.",
        f"The true average is likely {_range(result.interval, result.level)}.",
    ]


def _of_several(comparison: Comparison) -> list[str]:
    best, second, *_ = ranking = comparison.ranking
    result, lead = comparison.results[best], comparison.difference(best, second)
    tied = [name for name in ranking[1:] if not comparison.difference(best, name).distinct]
    if tied:
        headline = (
            f"The log cannot tell {_quoted(best)}, the highest estimate, from {_listed(tied)}."
        )
    elif len(ranking) == 2:
        headline = f"{_quoted(best)} is better than {_quoted(second)}."
    else:
        headline = f"{_quoted(best)} is the best of the {len(ranking)} policies."
    said = [
        headline,
        f"{_quoted(best)} is expected to earn {_amount(result.value, result.interval)} on average.",
        f"That is {_amount(lead.value, lead.interval)} more than {_quoted(second)}, and the true "
        f"gap is likely {_range(lead.interval, comparison.level)}.",
    ]
    if (now := comparison._logged) is not None:
        gain = comparison.difference(best, now)
        said.append(f"{_quoted(now)} is the present practice, which made the log.")
        if now not in (best, second):
            said.append(
                f"Switching from it to {_quoted(best)} gains {_amount(gain.value, gain.interval)}, "
                f"likely {_range(gain.interval, comparison.level)}."
            )
    elif (baseline := comparison.baseline) is not None:
        said.append(f"The logged episodes earned {_amount(baseline.value, baseline.interval)}.")
    return said


def _risks(dossier: Dossier) -> list[str]:
    said = []
    for name, found in dossier.distributions.items():
        worst = _amount(found.cvar(_TAIL), found.cvar_interval(_TAIL))
        whose = f" under {_quoted(name)}" if name else ""
        trust = "" if found.reliable else ", though that is in doubt"
        said.append(f"The worst {_TAIL:.0%} of episodes{whose} earn {worst} on average{trust}.")
    bounded = dossier.sensitivity
    if isinstance(bounded, SensitivityComparison):
        said.append(bounded.conclusion_with(_quoted))
    elif isinstance(bounded, Sensitivity):
        odds, ends = max(bounded.bounds.items())
        low, high = (_amount(end, bounded.intervals[odds]) for end in ends)
        said.append(
            f"If something unlogged moved the odds of the logged actions by a factor of up to "
            f"{odds:g}, the average could be anywhere from {low} to {high}."
        )
    return said


def _support(dossier: Dossier) -> list[str]:
    said = []
    if dossier.backtest is not None and dossier.backtest.passed:
        said.append("The estimator passed its backtest.")
    sure = [
        results for results in dossier.others if all(result.reliable for result in results.values())
    ]
    if sure and not dossier.objections:
        count = "One other estimator is" if len(sure) == 1 else f"{len(sure)} other estimators are"
        said.append(f"{count} reliable here, with intervals that meet these.")
    return [
        *said,
        "This comes from logged data, under the assumptions below, and not from a trial.",
    ]
