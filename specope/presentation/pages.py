"""HTML for notebooks and reports. All text from a result passes through `_text`."""

import base64
import html
import itertools
import re
from collections.abc import Iterable, Sequence

from specope.ope.results import Comparison, PolicyValue
from specope.presentation import words
from specope.support.text import format_estimate
from specope.version import __version__

# These rules reach a notebook too, so they are scoped and take their greys from the background.
_SHARED_STYLE = """
.specope .wide { overflow-x: auto; }
.specope table { border-collapse: collapse; table-layout: auto; margin: .6em 0;
  font-variant-numeric: tabular-nums; }
.specope th, .specope td { padding: .35em .6em; text-align: left; vertical-align: top;
  border-bottom: 1px solid #8884; }
.specope td { white-space: nowrap; }
.specope tbody th { font-weight: normal; min-width: 9em; max-width: 22em; white-space: normal; }
.specope tbody th, .specope li { overflow-wrap: anywhere; }
.specope li { margin: .4em 0; }
.specope .headline { font-size: 1.2em; margin-bottom: .2em; }
.specope .quiet { opacity: .75; margin-top: .2em; }
.specope .doubt { color: #8f3a00; background: #ffe9d6; padding: .1em .35em; border-radius: .25em;
  white-space: nowrap; }
"""
_PAGE_STYLE = """
body { font: 14.5px/1.5 system-ui, sans-serif; color: #1f2328; background: white; max-width: 70em;
  margin: 2em auto; padding: 0 1.2em; }
h1 { font-size: 1.6em; margin-bottom: .3em; }
h2 { font-size: 1.15em; margin: 1.6em 0 .4em; }
img { display: block; width: 100%; min-width: 44em; max-width: 64em; margin-top: 1em; }
footer { margin-top: 2.5em; font-size: .85em; opacity: .75; }
@media print { img { min-width: 0; } .specope td { white-space: normal; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_GLOSSARY = (
    "A value is the expected discounted return from the log's start states. Its interval holds "
    "the true value 95% of the time if the result is reliable. The effective share is the part of "
    "the log that counts for the policy. Visits not covered are those of the policy's states and "
    "actions that the log lacks. The simulator is a model learned from the log."
)
_PAIRED = (
    " Gaps are paired: the noise that two policies share on this log cancels, so a gap can be "
    "clear where their own intervals overlap."
)
_TIES = " Two policies are tied if the interval of their gap holds zero."


def fragment(obj: PolicyValue | Comparison) -> str:
    # The last two classes keep a notebook from typesetting what lies between dollar signs.
    return (
        f'<div class="specope tex2jax_ignore mathjax_ignore"><style>{_SHARED_STYLE}</style>'
        f"{_overview(obj)}{_warnings(obj)}</div>"
    )


def report(obj: PolicyValue | Comparison, picture: bytes) -> str:
    """A whole page around an SVG `picture`."""
    if isinstance(obj, Comparison):
        title, glossary = "Policy comparison", _GLOSSARY + _PAIRED * words.is_paired(obj) + _TIES
        described = "Each policy's interval and its gap to the best, as in the table"
        details = [(_name(name), _details(obj.results[name])) for name in obj.ranking]
        table = _table(["policy", *details[0][1]], ([n, *d.values()] for n, d in details))
    else:
        title, glossary = "Policy value", _GLOSSARY
        described = "The value with its interval, and what the estimator measured on the way"
        table = _table([], (_details(obj) | _more_details(obj)).items())
    warnings = _warnings(obj)
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{_PAGE_STYLE}{_SHARED_STYLE}</style>
</head>
<body class="specope">
<h1>{title}</h1>
{_overview(obj)}
{"<h2>Warnings</h2>" + warnings if warnings else ""}
<div class="wide"><img alt="{described}" src="{source}"></div>
<h2>Diagnostics</h2>
{table}
<footer><p>{glossary}</p><p>Written by specope {__version__}.</p></footer>
</body>
</html>
"""


def _text(text: str) -> str:
    return html.escape(words.visible(text))


def _sentence(text: str) -> str:
    """A warning marks code with backticks."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", _text(text))


def _name(name: str) -> str:
    """Isolated, so that a right-to-left name does not reorder the text around it."""
    return f"<bdi>{_text(name)}</bdi>"


def _doubt(text: str) -> str:
    return f'<strong class="doubt">{text}</strong>'


def _verdict(result: PolicyValue) -> str:
    return words.verdict(result) if result.reliable else _doubt(words.UNRELIABLE)


def _table(head: Sequence[str], rows: Iterable[Sequence[str]], *, title_column: int = 0) -> str:
    """Cells are HTML already. Only those of `title_column` may wrap."""
    lines = ['<div class="wide"><table>']
    if head:
        lines.append(f"<thead><tr>{''.join(f'<th>{cell}</th>' for cell in head)}</tr></thead>")
    lines.append("<tbody>")
    for row in rows:
        cells = [f"<td>{cell}</td>" for cell in row]
        cells[title_column] = f'<th scope="row">{row[title_column]}</th>'
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</tbody></table></div>"])


def _overview(obj: PolicyValue | Comparison) -> str:
    if isinstance(obj, Comparison):
        origin = words.origin(obj.results[obj.ranking[0]])
        return f'<p class="quiet">{_text(origin)}</p>\n{_ranking(obj)}'
    value, interval = format_estimate(obj.value, obj.interval)
    about, share = words.origin(obj), obj.diagnostics.effective_share
    about += "" if share is None else f", effective share {words.percent(share)}"
    return (
        f'<p class="headline">Value <strong>{value}</strong>, 95% interval {interval}, '
        f'{_verdict(obj)}</p>\n<p class="quiet">{_text(about)}</p>'
    )


def _ranking(comparison: Comparison) -> str:
    ranks = {name: rank for rank, name in enumerate(comparison.ranking, 1)}
    best, rows = next(iter(ranks)), []
    tied: dict[str, list[int]] = {name: [] for name in ranks}
    for a, b in comparison.ties:
        tied[a].append(ranks[b])
        tied[b].append(ranks[a])
    for name, rank in ranks.items():
        result, gap = comparison.results[name], comparison.difference(name, best)
        own = format_estimate(result.value, result.interval)
        behind = ("", "") if name == best else format_estimate(gap.value, gap.interval)
        rows.append([str(rank), _name(name), *own, _verdict(result), *behind, _runs(tied[name])])
    if (baseline := comparison.baseline) is not None:
        own = format_estimate(baseline.value, baseline.interval)
        rows.append(["", f"<em>({words.BASELINE})</em>", *own, "", "", "", ""])
    head = ["rank", "policy", "value", "95% interval", "verdict"]
    head += ["gap to best", "95% interval", "tied with rank"] if len(ranks) > 1 else []
    table = _table(head, (row[: len(head)] for row in rows), title_column=1)
    if len(ranks) > 1 and not comparison.results[best].reliable:
        table += f"<p>The best estimate is {_doubt(words.UNRELIABLE)}, so no gap to it is.</p>"
    return table


def _runs(ranks: list[int]) -> str:
    """1, 2, 3, 4, 7 as "1-4, 7"."""
    groups = itertools.groupby(enumerate(sorted(ranks)), lambda pair: pair[1] - pair[0])
    runs = [[str(rank) for _, rank in group] for _, group in groups]
    return ", ".join(f"{r[0]}\N{EN DASH}{r[-1]}" if len(r) > 2 else ", ".join(r) for r in runs)


def _warnings(obj: PolicyValue | Comparison) -> str:
    if isinstance(obj, PolicyValue):
        items = [_sentence(sentence) for sentence in obj.warnings]
    else:
        items = []
        sentences = (s for name in obj.ranking for s in obj.results[name].warnings)
        for sentence in dict.fromkeys(sentences):
            names = [name for name in obj.ranking if sentence in obj.results[name].warnings]
            who = (
                "All policies"
                if len(names) == len(obj.results) > 1
                else ", ".join(map(_name, names))
            )
            items.append(f"<strong>{who}:</strong> {_sentence(sentence)}")
    return f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul>" if items else ""


def _details(result: PolicyValue) -> dict[str, str]:
    about, count = result.diagnostics, len(result.history)
    second = about.second_opinion
    ending = {True: ", converged", False: f", {_doubt('NOT converged')}", None: ""}[about.converged]
    return {
        "standard error": f"{result.stderr:.3g}",
        "second opinion": "none" if second is None else format_estimate(second, result.interval)[0],
        **{name: _text(words.percent(share)) for name, share in words.shares(result).items()},
        "iterations": f"{count or 'none'}{ending}",
    }


def _more_details(result: PolicyValue) -> dict[str, str]:
    about, sampling = result.diagnostics, result.diagnostics.sampling_stderr
    fits = (format_estimate(value, result.interval)[0] for value in about.fit_values)
    return {
        "standard error from sampling alone": "not measured"
        if sampling is None
        else f"{sampling:.3g}",
        "each fit alone": ", ".join(fits) or "none",
        "returns that the rewards allow": "{:.4g} to {:.4g}".format(*about.return_bounds),
        "actions that the log lacks": ", ".join(map(str, about.lacking_actions)) or "none",
        "rows left out, with no known successor": f"{about.n_dropped:,}",
    }
