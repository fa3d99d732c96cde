"""Where a policy acts differently from present practice."""

from specope.ope.results import ActionChanges, Segment
from specope.presentation import markup, phrases
from specope.presentation.dossier import Dossier
from specope.presentation.vocabulary import Vocabulary

_MOST_POLICIES = 3
_NEGLIGIBLE = 0.005  # It would be shown as 0%.


def differences(dossier: Dossier) -> str:
    """For the best few policies whose results have recorded it."""
    known = [(name, found) for name, r in dossier.results.items() if (found := r.action_changes)]
    return "\n".join(
        _section(name, found, dossier.terms, dossier.results[name].diagnostics.n_rows)
        for name, found in known[:_MOST_POLICIES]
    )


def _section(name: str, found: ActionChanges, terms: Vocabulary, n_rows: int) -> str:
    who, steps = phrases.quoted(name) if name else "the policy", terms.step.many
    if found.share is None:
        said = (
            f"These are averages of what was chosen in the logged {steps}, and what {who} chooses."
        )
    else:
        said = (
            f"In {_share(found.share)} of the logged {steps}, {who} would have acted differently "
            "from what was done."
        )
        said += " Some of that is chance, since it acts at random." * found.random
    if found.n_rows < n_rows:
        said += f" This comes from a sample of {found.n_rows:,} of them."
    rows = (
        [
            " and ".join(map(markup.name, segment.conditions)) or "always",
            _share(segment.share),
            *_actions(found, segment),
        ]
        for segment in found.segments
    )
    return markup.section(
        f"Where {who} acts differently",
        markup.paragraph(said),
        markup.table(["when", f"share of {steps}", "present practice", "this policy"], rows),
    )


def _actions(found: ActionChanges, segment: Segment) -> list[str]:
    """What was done, and what the policy does. Rare discrete actions are left out."""
    cells = []
    for amounts in segment.logged, segment.policy:
        pairs = list(zip(map(markup.name, found.actions), amounts, strict=True))
        if found.share is None:
            lines = [
                f"{action}: {_number(amount, size)}"
                for (action, amount), size in zip(pairs, _sizes(found), strict=True)
            ]
        else:
            pairs.append(("any other", 1 - sum(amounts)))
            lines = [
                f"{action}: {_share(share)}" for action, share in pairs if share >= _NEGLIGIBLE
            ]
        cells.append("<br>\n".join(lines))
    return cells


def _share(share: float) -> str:
    """Nearly none, or nearly all, never reads as none or all."""
    if 1e-6 < share <= _NEGLIGIBLE:
        return "under 1%"
    return "over 99%" if 1 - _NEGLIGIBLE <= share < 1 - 1e-6 else f"{max(share, 0):.0%}"


def _sizes(found: ActionChanges) -> list[float]:
    """The largest amount that the table has for each action."""
    rows = (amounts for segment in found.segments for amounts in (segment.logged, segment.policy))
    return [max(map(abs, column)) for column in zip(*rows, strict=True)]


def _number(amount: float, size: float) -> str:
    """What is left of rounding errors beside that `size` reads as 0."""
    amount = amount if abs(amount) > 1e-6 * size else 0.0
    return f"{amount:,.0f}" if 100 <= abs(amount) < 1e15 else f"{amount:.3g}"
