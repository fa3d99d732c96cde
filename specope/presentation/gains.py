"""The values and the gains in the reader's words: for all starts, and by group."""

from typing import Any

from specope.ope.results import Comparison, Difference, Groups, PolicyValue
from specope.presentation import figures, markup, numbers, phrases, words
from specope.presentation.dossier import Dossier
from specope.presentation.vocabulary import Vocabulary, percent, percent_span
from specope.support.text import interval_name


def estimates(dossier: Dossier) -> str:
    """Nothing for a lone policy, whose one number is in the conclusion."""
    subject, terms = dossier.subject, dossier.terms
    if not isinstance(subject, Comparison) or len(subject.results) == 1:
        return ""
    _, reference = dossier.contest
    head, rows = _table(subject, reference, terms)
    ranked = [[str(rank), *row] for rank, row in enumerate(rows, 1)]
    key = (
        f"Below each figure is its likely range ({interval_name(subject.level)}). In the picture, "
        f"a line wholly to the right of zero beats {phrases.quoted(reference)}."
    )
    if not all(result.reliable for result in subject.results.values()):
        key += " A dashed line is not reliable."
    return markup.section(
        "What each policy earns",
        markup.table(["rank", *head], ranked, title_column=1),
        markup.paragraph(key, "quiet"),
        figures.gains(subject, reference, terms.unit),
    )


def by_group(dossier: Dossier) -> str:
    return "\n".join(_groups(dossier, title, groups) for title, groups in dossier.groups)


def _groups(dossier: Dossier, title: str, groups: Groups[Any]) -> str:
    terms, head, rows = dossier.terms, list[str](), []
    for label, member in groups.items():
        head, body = _table(member, dossier.contest[1], terms)
        rows += [[markup.name(label), f"{groups.sizes[label]:,}", *row] for row in body]
    known = {sentence for result in dossier.results.values() for sentence in result.doubts}
    doubts = {
        f"{who} in {label}" if who else str(label): [s for s in sentences if s not in known]
        for label, member in groups.items()
        for who, sentences in member._remarks()
    }
    name = title or groups.column
    return markup.section(
        f"By group: {markup.name(name)}" if name else "By group",
        markup.paragraph(
            f"The {terms.episode.many} are grouped by how they began. Among twenty groups, about "
            "one will seem to gain or lose by chance alone.",
            "quiet",
        ),
        markup.table(["group", terms.episode.many, *head], rows),
        markup.bullets(numbers.remarks(doubts, "All groups")),
    )


def _table(
    shown: PolicyValue | Comparison, reference: str, terms: Vocabulary
) -> tuple[list[str], list[list[str]]]:
    """The head, and a row for each policy."""
    total = f"per {terms.each.one}"
    if isinstance(shown, PolicyValue):
        return [total], [[value_cell(shown, terms)]]
    if reference not in shown.results:
        _, reference = Dossier(shown).contest
    rows = []
    for name in shown.ranking:
        gap = () if name == reference else gain_cells(shown.difference(name, reference), terms)
        rows.append([markup.name(name), value_cell(shown.results[name], terms), *(gap or ("", ""))])
    return ["policy", total, f"gain over {markup.name(reference)}", "in percent"], rows


def value_cell(result: PolicyValue, terms: Vocabulary) -> str:
    cell = terms.amount(result.value, result.interval)
    cell += f" <small>{terms.span(result.interval)}</small>"
    return cell if result.reliable else cell + markup.doubt(words.UNRELIABLE)


def gain_cells(gap: Difference, terms: Vocabulary) -> tuple[str, str]:
    amount = terms.amount(gap.value, gap.interval, signed=True)
    amount += f" <small>{terms.span(gap.interval, signed=True)}</small>"
    if not phrases.has_percent(gap):
        return amount, ""
    share, ends = gap.relative, gap.relative_interval
    return amount, f"{percent(share, ends)} <small>{percent_span(ends)}</small>"
