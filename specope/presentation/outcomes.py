"""What a gain costs in each further outcome. Each has its own unit, and none is taken as good."""

from dataclasses import replace

from specope.ope.results import Comparison, PolicyValue
from specope.presentation import gains, markup, numbers, phrases
from specope.presentation.dossier import Dossier
from specope.presentation.phrases import quoted


def side_effects(dossier: Dossier) -> str:
    """For the conclusion: how each outcome moves with the gain, or a lone policy's amounts."""
    terms, said = replace(dossier.terms, unit=""), []
    for name, found in _by_outcome(dossier).items():
        if isinstance(found, PolicyValue):
            amount, reliable = terms.amount(found.value, found.interval), found.reliable
            words = f"{quoted(name)} comes to {amount} per {terms.each.one}"
        else:
            gap = found.difference(*dossier.contest)
            words, reliable = f"{quoted(name)} shows no clear change", gap.reliable
            if gap.distinct:
                verb = "rises" if gap.value > 0 else "falls"
                words = f"{quoted(name)} {verb}, with a change of {phrases.gain(gap, terms)}"
        said.append(words + ", though that is in doubt" * (not reliable))
    opening = "Beside that" if dossier.gain is None else f"With {quoted(dossier.contest[0])}"
    return f"{opening}, {'; '.join(said)}." if said else ""


def section(dossier: Dossier) -> str:
    terms, (contender, reference) = replace(dossier.terms, unit=""), dossier.contest
    known = {sentence for result in dossier.results.values() for sentence in result.doubts}
    rows, doubts = [], {}
    for name, found in _by_outcome(dossier).items():
        if isinstance(found, PolicyValue):
            rows.append([markup.name(name), gains.value_cell(found, terms)])
        else:
            for policy in dossier.results:
                gap = gains.gain_cells(found.difference(policy, reference), terms)
                value = gains.value_cell(found.results[policy], terms)
                change = ("", "") if policy == reference else gap
                rows.append([markup.name(name), markup.name(policy), value, *change])
        for who, sentences in found._remarks():
            doubts[f"{name} under {who}" if who else name] = [
                s for s in sentences if s not in known
            ]
    if not rows:
        return ""
    title, head = "Other outcomes", ["outcome", f"per {terms.each.one}"]
    if contender != reference:
        title = "What the change does to other outcomes"
        head = ["outcome", "policy", head[1], f"change from {markup.name(reference)}", "in percent"]
    return markup.section(
        title,
        markup.table(head, rows),
        markup.paragraph("Each is in its own unit, and is counted as the amounts above.", "quiet"),
        markup.bullets(numbers.remarks(doubts, "All outcomes")),
    )


def _by_outcome(dossier: Dossier) -> dict[str, PolicyValue | Comparison]:
    if isinstance(dossier.subject, Comparison) and len(dossier.results) > 1:
        return dict(dossier.subject.outcomes)
    return dict(dossier.best.outcomes)
