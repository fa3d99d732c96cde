"""The parts of a report that say what was assumed, and how to make it again."""

from collections.abc import Sequence

from specope.ope.results import PolicyValue
from specope.presentation import confounding, markup, words
from specope.presentation.conclusion import policy_name
from specope.presentation.dossier import Dossier
from specope.support.text import format_estimate
from specope.version import __version__

_MOST_LISTED = 40
_ASSUMPTIONS = {
    "Nothing unlogged drove both the actions and the outcomes.": "If whoever chose the actions "
    "knew something that the log lacks, the estimates are biased. No check of a log can rule that "
    "out, but a sensitivity analysis says how much it would take.",
    "The logged state is enough.": "Given the state and the action, the past says nothing more "
    "about what happens next.",
    "The log covers the policy.": "What it would do has been tried in like states.",
    "The world stays as it was.": "Future {episodes} behave as the logged ones did.",
    "The {episodes} are independent.": "One does not affect another, and a record does not stop "
    "because of what was about to happen.",
}
_IN_THE_LONG_RUN = {
    "The world stays as it was.": "The future unfolds and pays as the log did.",
    "The start is forgotten.": "The policy settles into the same pattern wherever it begins, and "
    "the time that it takes to settle is left out.",
}


def assumptions(dossier: Dossier) -> str:
    assumed = _ASSUMPTIONS
    if dossier.terms.long_run:
        assumed = dict(list(assumed.items())[:3]) | _IN_THE_LONG_RUN
    many = dossier.terms.episode.many
    said = [tuple(text.format(episodes=many) for text in item) for item in assumed.items()]
    if instead := confounding.assumptions(dossier):
        said[:2] = instead.items()
    return markup.bullets(f"<strong>{what}</strong> {why}" for what, why in said)


def making(dossier: Dossier) -> str:
    result, made = dossier.main, dossier.main.provenance
    about, unknown = result.diagnostics, "not recorded"
    names = [name or policy_name(result) for name in dossier.results]
    log = f"{about.n_rows:,} rows in {about.n_episodes:,} episode{'s' * (about.n_episodes != 1)}"
    unlimited = "the long run, per step" if result.average else "every step counts"
    found = {
        "policies" if len(names) > 1 else "policy": _listed(names, len(names)) or "not named",
        "log": f"{markup.name(made.log)}, {log}" if made and made.log else log,
        "fingerprint of the log": f"<code>{markup.text(made.fingerprint)}</code>"
        if made
        else unknown,
        "columns of the state": _listed(made.columns if made else ()),
        "actions": _listed(made.actions if made else ()),
        "date": markup.text(made.date) if made else unknown,
        "version": f"specope {markup.text(made.version)}" if made else unknown,
        "estimator": markup.name(result.method),
        "discount (gamma)": markup.text(result._gamma),
        "horizon": f"{result.horizon:,} steps" if result.horizon else unlimited,
        "level of the intervals": f"{100 * result.level:.10g}%",
        "seed": markup.text(made.seed) if made else unknown,
        "settings": unknown,
    }
    if made:
        changed = _listed([f"{key}={value}" for key, value in made.settings.items()])
        found["settings"] = f"{changed}, and otherwise the defaults" if changed else "the defaults"
    if made is None or made.version != __version__:
        found["page written by"] = f"specope {__version__}"
    return markup.facts((key, value) for key, value in found.items() if value)


def diagnostics(dossier: Dossier) -> str:
    if len(dossier.results) == 1:
        return markup.facts((_details(dossier.best) | _more_details(dossier.best)).items())
    rows = [
        [markup.name(name), *_details(result).values()] for name, result in dossier.results.items()
    ]
    return markup.table(["policy", *_details(dossier.best)], rows)


def _listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(markup.name(name) for name in names[:most] if name) + more


def _details(result: PolicyValue) -> dict[str, str]:
    about, count = result.diagnostics, len(result.history)
    second = about.second_opinion
    ending = {True: ", converged", False: f", {markup.doubt('NOT converged')}", None: ""}
    return {
        "standard error": f"{result.stderr:.3g}",
        "second opinion": "none" if second is None else format_estimate(second, result.interval)[0],
        **{name: markup.text(words.percent(share)) for name, share in words.shares(result).items()},
        "iterations": f"{count or 'none'}{ending[about.converged]}",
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
        "actions that the log lacks": _listed(words.lacking_actions(result)) or "none",
        "rows left out, with no known successor": f"{about.n_dropped:,}",
    }
