"""The page that can be forwarded: all that a decision needs, and below it the estimator's details.

A section is a function of the `Dossier` that gives HTML, or nothing. To add one, list it in
`_for_the_reader` or `_details`. The first speaks in `dossier.terms`, and takes gains as
`dossier.contest` does.
"""

import os
from collections.abc import Iterator
from pathlib import Path

from specope.ope.results import Comparison
from specope.presentation import (
    changes,
    confounding,
    evidence,
    figures,
    gains,
    markup,
    numbers,
    outcomes,
    record,
    styles,
    words,
)
from specope.presentation.conclusion import conclusion
from specope.presentation.dossier import Dossier
from specope.presentation.next_step import next_step

_OTHER_FORMATS = (
    "pdf ps eps doc docx odt rtf tex md txt ppt pptx png jpg jpeg svg csv tsv json xls xlsx "
    "ipynb gz zip"
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_GLOSSARY = (
    "A value is the {}. Its interval holds "
    "the true value {:.10g}% of the time if the result is reliable. The effective share is the "
    "part of the log that counts for the policy. Visits not covered are those of the policy's "
    "states and actions that the log lacks. The simulator is a model learned from the log."
)
_PAIRED = (
    " Gaps are paired: the noise that two policies share on this log cancels, so a gap can be "
    "clear where their own intervals overlap."
)
_TIES = " Two policies are tied if the interval of their gap holds zero."
_RETURN_DISTRIBUTION = (
    "The value is an average, and single {many} vary around it. Quantile 0.05 is the return "
    "that one {one} in twenty does not exceed. The mean of the worst share is also called CVaR."
)
_CONFOUNDING = (
    "Suppose that at each {step} something unlogged moved the odds of the logged action by up to "
    "some factor, and also affected what happened next. These are the values that would remain "
    "possible. Odds of 1 mean that there is no such thing."
)


def check_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that promises another format."""
    if (suffix := Path(path).suffix.lower())[1:] in _OTHER_FORMATS.split():
        raise ValueError(
            f"Cannot write {path}: a report is an HTML page, and not a {suffix} file. Name it "
            f"{Path(path).with_suffix('.html').name}. For a PDF, print that page from a browser."
        )


def page(dossier: Dossier) -> str:
    title = "Policy comparison" if isinstance(dossier.subject, Comparison) else "Policy value"
    made = dossier.best.provenance
    origin = [markup.name(fact) for fact in ((made.log, made.date) if made else ()) if fact]
    parts = [
        f"<h1>{title}</h1>",
        markup.paragraph(", ".join([dossier.terms.each.count(dossier.size), *origin]), "quiet"),
        *_for_the_reader(dossier),
        '<div class="details"><h1>Details for the analyst</h1>',
        *_details(dossier),
        "</div>",
    ]
    body = "\n".join(filter(None, parts))
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{styles.SHARED}{styles.PAGE}</style>
</head>
<body class="specope">
{body}
</body>
</html>
"""


def _for_the_reader(dossier: Dossier) -> Iterator[str]:
    yield conclusion(dossier)
    yield next_step(dossier)
    yield markup.section("Doubts", markup.bullets(evidence.doubts(dossier)))
    yield gains.estimates(dossier)
    yield confounding.section(dossier)
    yield outcomes.section(dossier)
    yield changes.differences(dossier)
    yield gains.by_group(dossier)
    yield from _distributions(dossier)
    yield _confounding(dossier)
    yield markup.section("Assumptions", record.assumptions(dossier))


def _details(dossier: Dossier) -> Iterator[str]:
    subject = dossier.subject
    value = words.quantity(best := dossier.best) + " from the log's start states" * (
        not best.average
    )
    title, glossary, picture = "The estimate", _GLOSSARY.format(value, 100 * subject.level), ""
    if isinstance(subject, Comparison):
        title, glossary = "The estimates", glossary + _PAIRED * words.is_paired(subject) + _TIES
    else:
        about = "The value, and what the estimator measured on the way"
        picture = figures.picture(subject, about, "broad")
    yield markup.section(title, numbers.overview(subject, dossier.contest[1]))
    yield markup.section("Checks of the log", evidence.checks(dossier))
    yield markup.section("Backtest", evidence.backtest(dossier))
    yield markup.section("Estimators side by side", evidence.estimators(dossier))
    yield markup.section("Notes", evidence.notes(dossier))
    yield markup.section("How this was made", record.making(dossier))
    yield markup.section("Diagnostics", record.diagnostics(dossier), picture)
    yield f"<footer><p>{glossary}</p></footer>"


def _distributions(dossier: Dossier) -> Iterator[str]:
    episode = dossier.terms.episode
    for name, found in dossier.distributions.items():
        yield markup.section(
            f"Good and bad {episode.many}" + f": {markup.name(name)}" * bool(name),
            markup.paragraph(_RETURN_DISTRIBUTION.format(one=episode.one, many=episode.many)),
            numbers.distribution(found, episode.one),
            figures.picture(found, "The chance of earning at most each return"),
        )


def _confounding(dossier: Dossier) -> str:
    if (found := dossier.sensitivity) is None:
        return ""
    return markup.section(
        "Hidden confounding",
        markup.paragraph(_CONFOUNDING.format(step=dossier.terms.step.one)),
        numbers.sensitivity(found),
        figures.picture(found, "The possible values against the odds, as in the table"),
    )
