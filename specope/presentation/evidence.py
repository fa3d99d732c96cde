"""The parts of a report that say how far its numbers can be trusted."""

from collections.abc import Mapping

from specope.ope.decisions import estimated
from specope.ope.results import PolicyValue
from specope.presentation import markup, numbers, phrases, words
from specope.presentation.dossier import Dossier, is_of_backtest
from specope.support.text import format_estimate, interval_name

_ADD_IT = "The report of <code>specope.cross_check</code> includes it."
_MOST_COLUMNS = 5  # More estimators would not fit across a printed page.


def doubts(dossier: Dossier) -> list[str]:
    """Those of the results, then those that the evidence adds."""
    by_policy = {name: result.doubts for name, result in dossier.results.items()}
    known = {sentence for sentences in by_policy.values() for sentence in sentences}
    answers = filter(None, (*dossier.distributions.values(), dossier.sensitivity))
    added = [*dossier.objections, *(s for answer in answers for s in answer.doubts)]
    more = (markup.sentence(s) for s in dict.fromkeys(added) if s not in known)
    return [*numbers.remarks(by_policy), *more]


def notes(dossier: Dossier) -> str:
    """Findings are left to `checks`, and a backtest's verdict to `backtest`."""
    found = {finding.message for finding in dossier.best.findings}
    by_policy = {
        name: [s for s in r.notes if s not in found and not is_of_backtest(s)]
        for name, r in dossier.results.items()
    }
    return markup.bullets(numbers.remarks(by_policy))


def checks(dossier: Dossier) -> str:
    findings = dossier.best.findings
    if dossier.best.provenance is None:
        return markup.paragraph("The release that made this result did not check logs.")
    said = "The log was checked for signs that it was misread, or that it breaks the assumptions."
    if not findings:
        return markup.paragraph(f"{said} Nothing was found.")
    items = (
        f"<code>{markup.text(finding.name)}</code>, "
        + (
            f"{markup.doubt('serious')}: it is among the doubts above."
            if finding.serious
            else f"not serious: {markup.sentence(finding.message)}"
        )
        for finding in sorted(findings, key=lambda finding: not finding.serious)
    )
    return markup.paragraph(said) + markup.bullets(items)


def backtest(dossier: Dossier) -> str:
    about = (
        "A backtest predicts from half of the log what the policy that made the log earns, "
        "and compares that with what the other half earned."
    )
    loose = phrases.too_loose(dossier)
    if (test := dossier.backtest) is None:
        if loose:
            return markup.paragraph(f"{about} <strong>{loose}</strong>")
        if kept := next(filter(is_of_backtest, dossier.main.warnings), None):
            limit = "A pass vouches for no gain that is smaller than what is allowed."
            return markup.paragraph(f"{about} {markup.sentence(kept)} {limit}")
        reason = dossier.skipped.get("backtest")
        why = _ADD_IT if reason is None else markup.sentence(reason)
        return markup.paragraph(f"{about} <strong>No backtest was run.</strong> {why}")
    miss = f"{abs(test.predicted - test.observed):.3g}"
    if loose:
        said = f"{about} <strong>{loose}</strong> Its own miss was {miss}."
    else:
        outcome = "<strong>It passed</strong>" if test.passed else f"It {markup.doubt('FAILED')}"
        said = f"{about} {outcome}: the gap is {miss}, and {test.tolerance:.3g} is allowed."
        said += " That does not show that the log covers other policies." * test.passed
    if test.cut_off_share >= 0.05:
        said += (
            f" Episodes are cut off, so {test.cut_off_share:.0%} of the observed steps are "
            "estimated too, which weakens the test."
        )
    rows = [
        ["predicted", *format_estimate(test.predicted, test.result.interval)],
        ["observed", *format_estimate(test.observed, test.observed_interval)],
    ]
    head = ["", "value", interval_name(test.result.level)]
    return markup.paragraph(said) + markup.table(head, rows)


def estimators(dossier: Dossier) -> str:
    skipped = [
        f"<code>{markup.name(name)}</code> could not run. {markup.sentence(reason)}"
        for name, reason in dossier.skipped.items()
        if name != "backtest"
    ]
    if not dossier.others:
        said = f"<strong>No comparison with other estimators was run.</strong> {_ADD_IT}"
        return markup.bullets(skipped) or markup.paragraph(said)
    # Doubts about the log itself are the same for every estimator.
    known, reasons = {s for result in dossier.results.values() for s in result.doubts}, []
    for label, results in list(_labelled(dossier).items())[1:]:
        new_doubts = (s for result in results.values() for s in result.doubts if s not in known)
        if first := next(new_doubts, None):
            reasons.append(f"Doubt about {label}: {markup.sentence(first)}")
    said = (
        "Estimators err in different ways, so agreement among the reliable ones is evidence. They "
        "share the assumptions above. The conclusion rests on the first."
    )
    used = (
        estimated(by_policy.values()).method for by_policy in (dossier.results, *dossier.others)
    )
    key = [
        f"<code>{m}</code>: {words.ESTIMATORS[m]}"
        for m in dict.fromkeys(used)
        if m in words.ESTIMATORS
    ]
    reasons[:0] = [f"{'; '.join(key)}."] if key else []
    return (
        markup.paragraph(said) + side_by_side(dossier) + markup.bullets(reasons + skipped, "quiet")
    )


def side_by_side(dossier: Dossier) -> str:
    labelled = _labelled(dossier)
    if len(dossier.results) == 1:
        head = ["estimator", "value", interval_name(dossier.best.level), "verdict"]
        rows = [
            [
                label,
                *format_estimate(result.value, result.interval),
                markup.verdict(result.reliable),
            ]
            for label, results in labelled.items()
            for result in results.values()
        ]
        return markup.table(head, rows)
    labels, tables = list(labelled), []
    for first in range(0, len(labels), _MOST_COLUMNS):
        shown = labels[first : first + _MOST_COLUMNS]
        rows = [[markup.name(n), *(_cell(n, labelled[k]) for k in shown)] for n in dossier.results]
        tables.append(markup.table(["policy", *shown], rows))
    return "".join(tables)


def _cell(name: str, results: Mapping[str, PolicyValue]) -> str:
    result = results[name]
    value, interval = format_estimate(result.value, result.interval)
    if result.value == max(other.value for other in results.values()):
        value = f"<strong>{value}</strong> (best)"
    return f"{value}<small>{interval}</small>" + ("" if result.reliable else markup.verdict(False))


def _labelled(dossier: Dossier) -> dict[str, Mapping[str, PolicyValue]]:
    """By the estimator's name as HTML, with its settings where the name does not tell it apart."""
    labelled: dict[str, Mapping[str, PolicyValue]] = {}
    for results in (dossier.results, *dossier.others):
        first = estimated(results.values())
        label = f"<code>{markup.name(first.method)}</code>"
        if label in labelled and first.provenance:
            made = {**first.provenance.settings, "seed": first.provenance.seed}
            label += f"<small>{markup.text(', '.join(f'{k}={v}' for k, v in made.items()))}</small>"
        labelled[f"{label} {len(labelled) + 1}" if label in labelled else label] = results
    return labelled
