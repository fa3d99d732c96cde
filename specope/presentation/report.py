"""The page that can be forwarded: the conclusion, the doubts, the numbers, then their grounds."""

import base64
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from specope.ope.results import Comparison
from specope.presentation import evidence, markup, numbers, record, styles, words
from specope.presentation.conclusion import conclusion
from specope.presentation.dossier import Dossier

_OTHER_FORMATS = (
    "pdf ps eps doc docx odt rtf tex md txt ppt pptx png jpg jpeg svg csv tsv json xls xlsx "
    "ipynb gz zip"
)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_GLOSSARY = (
    "A value is the expected discounted return from the log's start states. Its interval holds "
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
    "The value is an average, and single episodes vary around it. Quantile 0.05 is the return "
    "that one episode in twenty does not exceed. The mean of the worst share is also called CVaR."
)
_CONFOUNDING = (
    "Suppose that at each step something unlogged moved the odds of the logged action by up to "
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


def page(dossier: Dossier, draw: Callable[[object], bytes]) -> str:
    """`draw` gives the SVG picture of a result or an answer."""

    def picture(obj: object, described: str, kind: str = "plain") -> str:
        source = f"data:image/svg+xml;base64,{base64.b64encode(draw(obj)).decode()}"
        image = f'<div class="wide"><img class="{kind}" alt="{described}" src="{source}"></div>'
        return image + '<small class="hint">Scroll the picture sideways.</small>' * (
            kind == "broad"
        )

    subject, made = dossier.subject, dossier.best.provenance
    glossary, above, below = _GLOSSARY.format(100 * subject.level), "", ""
    if isinstance(subject, Comparison):
        title, glossary = "Policy comparison", glossary + _PAIRED * words.is_paired(subject) + _TIES
        above = picture(subject, "Each policy's interval and its gap to the best", "broad")
    else:
        title = "Policy value"
        below = picture(subject, "The value, and what the estimator measured on the way", "broad")
    origin = ", ".join(map(markup.name, filter(None, (made.log, made.date) if made else ())))
    parts = [
        f"<h1>{title}</h1>",
        origin and markup.paragraph(origin, "quiet"),
        conclusion(dossier),
        markup.section("Doubts", markup.bullets(evidence.doubts(dossier))),
        markup.section(
            "The estimates" if above else "The estimate", numbers.overview(subject), above
        ),
        *_questions(dossier, picture),
        markup.section("Checks of the log", evidence.checks(dossier)),
        markup.section("Backtest", evidence.backtest(dossier)),
        markup.section("Estimators side by side", evidence.estimators(dossier)),
        markup.section("Notes", evidence.notes(dossier)),
        markup.section("Assumptions", record.assumptions()),
        markup.section("How this was made", record.making(dossier)),
        markup.section("Diagnostics", record.diagnostics(dossier), below),
        f"<footer><p>{glossary}</p></footer>",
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


def _questions(dossier: Dossier, picture: Callable[[object, str], str]) -> Iterator[str]:
    """The sections beyond the value, for which the report was given an answer."""

    def titled(title: str, name: str) -> str:
        return f"{title}: {markup.name(name)}" if name else title

    for name, groups in dossier.groups:
        known = {sentence for result in dossier.results.values() for sentence in result.doubts}
        doubts = {
            f"{who} in {label}" if who else str(label): [s for s in sentences if s not in known]
            for label, member in groups.items()
            for who, sentences in member._remarks()
        }
        yield markup.section(
            titled("By group of start states", name),
            numbers.groups(groups),
            markup.bullets(numbers.remarks(doubts, "All groups")),
        )
    for name, found in dossier.distributions.items():
        yield markup.section(
            titled("Good and bad episodes", name),
            markup.paragraph(_RETURN_DISTRIBUTION),
            numbers.distribution(found),
            picture(found, "The chance of earning at most each return"),
        )
    if dossier.sensitivity is not None:
        yield markup.section(
            "Hidden confounding",
            markup.paragraph(_CONFOUNDING),
            numbers.sensitivity(dossier.sensitivity),
            picture(dossier.sensitivity, "The possible values against the odds, as in the table"),
        )
