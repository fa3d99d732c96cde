"""What a report says of values that allow for hidden confounding, by proxies or instruments."""

from specope.ope.results import PolicyValue
from specope.presentation import gains, markup
from specope.presentation.dossier import Dossier

_WITH_PROXIES = {
    "The readings show what was hidden.": "Whoever chose the actions may have known something that "
    "the log lacks. All of it that affects the outcomes shows, with noise, in {readings}.",
    "Nobody acted on the noise in those readings.": "The logged actions followed the hidden state "
    "itself, and that noise is new at each {step}.",
}
_WITH_THE_PAST = {
    "The hidden state lasts.": "Earlier {steps} say something about it. Given that state, the "
    "other columns and the action, they say nothing more about what happens next."
}
_WITH_BOTH = {
    "The instruments only hint at the hidden state.": "Given that state, the other columns and the "
    "action, they say nothing more about the readings or about what happens next."
}
_WITH_INSTRUMENTS = {
    "The nudge moved the action, and nothing else.": "Whoever chose the actions may have known "
    "something that the log lacks. The log's instruments, such as a random nudge, are unrelated to "
    "that, and reach the outcomes only through the action.",
    "What was hidden is new at each {step}.": "It does not last, so the logged state is enough.",
    "What was hidden only adds to an action's effect.": "An action does as much for those whom the "
    "nudge moved as for all others in the same state. If not, the value holds only for the first.",
}
_ABOUT = (
    "Whoever chose the logged actions may have known something that the log lacks, and the "
    "estimates allow for that. The last column is about what the same model would say if it took "
    "the log at face value. It is shown for contrast, and is not to be acted on."
)


def assumptions(dossier: Dossier) -> dict[str, str]:
    """They stand in for the usual two, that nothing was hidden. Empty if those hold."""
    result, step = dossier.main, dossier.terms.step
    if not (options := result.diagnostics.confounding):
        return {}
    assumed = _WITH_INSTRUMENTS
    if "proxies" in options:
        assumed = _WITH_PROXIES | (_WITH_BOTH if "instruments" in options else _WITH_THE_PAST)
    words = {"step": step.one, "steps": step.many, "readings": _readings(result)}
    return {what.format(**words): why.format(**words) for what, why in assumed.items()}


def section(dossier: Dossier) -> str:
    terms, rows = dossier.terms, []
    for name, result in dossier.results.items():
        if (ignoring := result.diagnostics.ignoring_confounding) is not None:
            values = gains.value_cell(result, terms), terms.amount(ignoring, result.interval)
            rows.append([markup.name(name or "the policy"), *values])
    if not rows:
        return ""
    head = ["policy", f"per {terms.each.one}, allowing for it", "ignoring the confounding"]
    table = markup.table(head, rows)
    return markup.section("Allowing for what the log lacks", markup.paragraph(_ABOUT), table)


def _readings(result: PolicyValue) -> str:
    made = result.provenance
    if made is None or not (given := made.settings.get("proxies")):
        return "the proxies"
    names = dict(enumerate(made.columns))
    listed = ", ".join(markup.name(names.get(column, column)) for column in given)
    return f"the column{'s' * (len(given) > 1)} {listed}"
