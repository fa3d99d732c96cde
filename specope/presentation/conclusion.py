"""What a report says first, in plain words."""

import itertools

from specope.ope.decisions import Sensitivity, SensitivityComparison
from specope.ope.results import Comparison, PolicyValue
from specope.presentation import markup, outcomes, phrases
from specope.presentation.dossier import Dossier
from specope.presentation.phrases import listed, quoted
from specope.presentation.vocabulary import Vocabulary

_TAIL = 0.05


def conclusion(dossier: Dossier) -> str:
    subject = dossier.subject
    if isinstance(subject, Comparison) and len(subject.results) > 1:
        headline, *details = _of_several(dossier, subject)
    else:
        ((name, result),) = dossier.results.items()
        headline, *details = _of_one(name or policy_name(result), result, dossier.terms)
    # The winner may lead only because a rival's estimate is wrong.
    rivals = [name for name, result in dossier.results.items() if not result.reliable]
    if dossier.doubted:
        details.insert(0, f"Taken at face value: {headline}")
        what = "ranking" if len(dossier.results) > 1 else "estimate"
        headline = f"Do not rely on this {what}. The doubts below say why, and what to do."
    elif rivals:
        headline += f" But {listed(rivals)} cannot be judged from this log, and may be better."
    grounds = (
        f"<small>{' '.join([_meaning(dossier.best, dossier.terms), *_support(dossier)])}</small>"
    )
    paragraphs = headline, " ".join(details), outcomes.side_effects(dossier), *_risks(dossier)
    paragraphs = *filter(None, paragraphs), grounds
    kind = "conclusion doubted" if dossier.doubted or rivals else "conclusion"
    return f'<div class="{kind}">{"".join(map(markup.paragraph, paragraphs))}</div>'


def policy_name(result: PolicyValue) -> str:
    return (result.provenance and result.provenance.policy) or ""


def _meaning(result: PolicyValue, terms: Vocabulary) -> str:
    if result.average:
        return f"Amounts are averages per {terms.step.one}, in the long run."
    steps = f"all {terms.step.many}"
    if result.horizon is not None:
        steps = f"the first {terms.step.count(result.horizon)}"
    later = f", where each {terms.step.one} counts {result.gamma:g} times the one before"
    if result.per is not None:
        later = f", discounted by a factor of {markup.text(result._gamma)} of elapsed time"
    return f"Amounts are totals per {terms.each.one} over {steps}{later * (result.gamma < 1)}."


def _earning(result: PolicyValue, terms: Vocabulary) -> str:
    return f"{terms.amount(result.value, result.interval)} per {terms.each.one}"


def _of_one(name: str, result: PolicyValue, terms: Vocabulary) -> list[str]:
    who = f"The policy {quoted(name)}" if name else "The policy"
    return [
        f"{who} is expected to earn {_earning(result, terms)}.",
        f"The true average is {phrases.likely(result.interval, result.level, terms)}.",
    ]


def _of_several(dossier: Dossier, comparison: Comparison) -> list[str]:
    terms, results, (best, *rest) = dossier.terms, dossier.results, dossier.results
    contender, reference = dossier.contest
    gain, base = comparison.difference(contender, reference), results[reference]
    tied = [name for name in rest if not comparison.difference(best, name).distinct]
    if gain.distinct:
        verb = "better" if gain.value > 0 else "worse"
        headline = f"{quoted(contender)} is {verb} than {quoted(reference)}"
        headline += f". The change is {phrases.lift(gain, terms)}."
    else:
        headline = f"The log cannot tell whether {quoted(contender)} beats {quoted(reference)}."
    said = [
        headline,
        f"{quoted(contender)} is expected to earn {_earning(results[contender], terms)}, and "
        f"{quoted(reference)} {terms.amount(base.value, base.interval)}.",
        f"The gain is {phrases.gain(gain, terms)}, and the true one is "
        f"{phrases.likely_gain(gain, comparison.level, terms)}.",
    ]
    if len(results) > 2:
        said.append(
            f"The log cannot tell {quoted(best)}, the highest estimate, from {listed(tied)}."
            if tied
            else f"{quoted(best)} is the best of the {len(results)} policies."
        )
    if (now := comparison._logged) is not None:
        said.append(f"{quoted(now)} is the present practice, which made the log.")
    elif (baseline := comparison.baseline) is not None:
        earned = terms.amount(baseline.value, baseline.interval)
        said.append(f"The logged {terms.episode.many} earned {earned}.")
    return said


def _risks(dossier: Dossier) -> list[str]:
    said, terms = [], dossier.terms
    for name, found in dossier.distributions.items():
        worst = terms.amount(found.cvar(_TAIL), found.cvar_interval(_TAIL))
        whose = f" under {quoted(name)}" if name else ""
        trust = "" if found.reliable else ", though that is in doubt"
        said.append(
            f"The worst {_TAIL:.0%} of {terms.episode.many}{whose} earn {worst} on average{trust}."
        )
    bounded = dossier.sensitivity
    if isinstance(bounded, SensitivityComparison):
        said.append(bounded.conclusion_with(quoted))
    elif isinstance(bounded, Sensitivity):
        odds, ends = max(bounded.bounds.items())
        low, high = (terms.amount(end, bounded.intervals[odds]) for end in ends)
        said.append(
            f"If something unlogged moved the odds of the logged actions by a factor of up to "
            f"{odds:g}, the average could be anywhere from {low} to {high}."
        )
    return said


def _support(dossier: Dossier) -> list[str]:
    """A test that would let through an error as large as the gain is no support for it."""
    said, gain = [], dossier.gain
    if dossier.passed_within is not None:
        said.append(phrases.too_loose(dossier) or "The estimator passed its backtest.")
    sure = [
        results for results in dossier.others if all(result.reliable for result in results.values())
    ]
    if gain is not None:
        theirs = (Comparison(results=results).difference(*dossier.contest) for results in sure)
        sharp = (own.interval[1] - own.interval[0] < 2 * abs(gain.value) for own in theirs)
        sure = list(itertools.compress(sure, sharp))
    if sure and not dossier.objections:
        count = "One other estimator is" if len(sure) == 1 else f"{len(sure)} other estimators are"
        said.append(f"{count} reliable here, with intervals that meet these.")
    return [
        *said,
        "This comes from logged data, under the assumptions below, and not from a trial.",
    ]
