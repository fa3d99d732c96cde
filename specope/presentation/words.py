"""The wording that pictures and pages share."""

import unicodedata

from specope.ope.results import Comparison, PolicyValue
from specope.support.text import printable

BASELINE = "the log itself"
UNRELIABLE = "NOT reliable"
ESTIMATORS = {
    "augspeciv": "specope's default, an instrumental-variable loop",
    "speciv": "that loop with features that ignore the outcomes",
    "dfiv": "deep feature instrumental variables",
    "fqe": "fitted Q evaluation",
    "lstd": "least-squares temporal differences",
    "model": "rollouts in a learned simulator",
    "is": "importance sampling",
    "wis": "weighted importance sampling",
    "pdis": "per-decision importance sampling",
    "wpdis": "weighted per-decision importance sampling",
    "dr": "doubly robust",
    "wdr": "weighted doubly robust",
    "mis": "importance sampling by the marginal ratio",
}
_JOINERS = "\u200c\u200d"


def visible(text: str) -> str:
    """`text` with control characters spelled out. Joiners and spaces stay: scripts need them."""
    return "".join(
        c if c in _JOINERS or unicodedata.category(c) == "Zs" else printable(c) for c in text
    )


def verdict(result: PolicyValue) -> str:
    return "reliable" if result.reliable else UNRELIABLE


def origin(result: PolicyValue) -> str:
    about = result.diagnostics
    episodes = f"{about.n_episodes:,} episode{'' if about.n_episodes == 1 else 's'}"
    return f"{visible(result.method)} {result._asked} on {about.n_rows:,} rows in {episodes}"


def quantity(result: PolicyValue) -> str:
    return "reward per step in the long run" if result.average else "expected discounted return"


def lacking_actions(result: PolicyValue) -> list[str]:
    """In the log's words, where the result knows them."""
    known = result.provenance.actions if result.provenance else ()
    return [
        known[a] if a < len(known) else f"action {a}" for a in result.diagnostics.lacking_actions
    ]


def is_paired(comparison: Comparison) -> bool:
    """Whether the estimator said which noise its results share."""
    return all(result._uncertainty.parts for result in comparison.results.values())


def percent(share: float | None) -> str:
    """A small share never reads as none."""
    if share is None:
        return "not measured"
    return "<0.1%" if 1e-9 < share < 0.001 else f"{share:.1%}"


def shares(result: PolicyValue) -> dict[str, float | None]:
    about = result.diagnostics
    return {
        "effective share of the log": about.effective_share,
        "visits not covered": about.uncovered,
        # The oldest stored results have only the weight of simulated rows.
        "share from the simulator": about.simulator_share or about.simulated_share,
    }
