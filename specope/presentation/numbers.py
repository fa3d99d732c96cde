"""The numbers, doubts and notes that notebooks and reports both show, as HTML."""

import itertools
from collections.abc import Mapping, Sequence

from specope.ope.decisions import ReturnDistribution, Sensitivity, SensitivityComparison, estimated
from specope.ope.results import Comparison, PolicyValue
from specope.presentation import markup, words
from specope.support.text import format_estimate, interval_name


def overview(obj: PolicyValue | Comparison, base: str | None = None) -> str:
    """Gaps are taken from `base`, or else from `LOGGED`, or else from the best."""
    if isinstance(obj, Comparison):
        origin = words.origin(estimated(obj.results.values()))
        return markup.paragraph(markup.text(origin), "quiet") + _ranking(obj, base)
    value, interval = format_estimate(obj.value, obj.interval)
    about, share = words.origin(obj), obj.diagnostics.effective_share
    about += "" if share is None else f", effective share {words.percent(share)}"
    headline = f"Value <strong>{value}</strong>, {interval_name(obj.level)} {interval}, "
    headline += markup.verdict(obj.reliable)
    return markup.paragraph(headline, "headline") + markup.paragraph(markup.text(about), "quiet")


def _ranking(comparison: Comparison, base: str | None) -> str:
    ranks = {name: rank for rank, name in enumerate(comparison.ranking, 1)}
    interval = interval_name(comparison.level)
    best, rows = next(iter(ranks)), []
    logged = comparison._logged
    base = logged if base is None else base
    title = "gap to best" if base is None else f"gain over {markup.name(base)}"
    base = best if base is None else base
    tied: dict[str, list[int]] = {name: [] for name in ranks}
    for a, b in comparison.ties:
        tied[a].append(ranks[b])
        tied[b].append(ranks[a])
    for name, rank in ranks.items():
        result, gap = comparison.results[name], comparison.difference(name, base)
        value_cells = format_estimate(result.value, result.interval)
        behind = ("", "") if name == base else format_estimate(gap.value, gap.interval)
        verdict = markup.verdict(result.reliable)
        rows.append(
            [str(rank), markup.name(name), *value_cells, verdict, *behind, _runs(tied[name])]
        )
    if (baseline := comparison.baseline) is not None and logged is None:
        value_cells = format_estimate(baseline.value, baseline.interval)
        rows.append(["", f"<em>({words.BASELINE})</em>", *value_cells, "", "", "", ""])
    head = ["rank", "policy", "value", interval, "verdict"]
    head += [title, interval, "tied with rank"] if len(ranks) > 1 else []
    table = markup.table(head, (row[: len(head)] for row in rows), title_column=1)
    if len(ranks) > 1 and not comparison.results[best].reliable:
        table += (
            f"<p>The best estimate is {markup.doubt(words.UNRELIABLE)}, so no gap to it is.</p>"
        )
    return table


def _runs(ranks: list[int]) -> str:
    """1, 2, 3, 4, 7 as "1-4, 7"."""
    groups = itertools.groupby(enumerate(sorted(ranks)), lambda pair: pair[1] - pair[0])
    runs = [[str(rank) for _, rank in group] for _, group in groups]
    return ", ".join(f"{r[0]}\N{EN DASH}{r[-1]}" if len(r) > 2 else ", ".join(r) for r in runs)


def remarks(by_policy: Mapping[str, Sequence[str]], everyone: str = "All policies") -> list[str]:
    """Each sentence once. Among several policies, it begins with those that have it."""
    items = []
    for sentence in dict.fromkeys(itertools.chain(*by_policy.values())):
        names = [name for name, sentences in by_policy.items() if sentence in sentences]
        who = everyone if len(names) == len(by_policy) else ", ".join(map(markup.name, names))
        lead = f"<strong>{who}:</strong> " if len(by_policy) > 1 else ""
        items.append(lead + markup.sentence(sentence))
    return items


def distribution(found: ReturnDistribution, episode: str = "episode") -> str:
    head = [f"return of one {episode}", "estimate", interval_name(found.level)]
    return markup.table(head, ([n, *format_estimate(v, ends)] for n, v, ends in found.figures()))


def sensitivity(found: Sensitivity | SensitivityComparison) -> str:
    head = ["odds", "possible values", interval_name(found.level)]
    if isinstance(found, Sensitivity):
        return markup.table(head, found.rows())
    rows = (
        [f"{markup.name(name)}, odds {odds}" if odds != "any" else markup.name(name), *rest]
        for name in found.result.ranking
        for odds, *rest in found.results[name].rows()
    )
    return markup.table(["policy and odds", *head[1:]], rows)
