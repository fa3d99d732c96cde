"""States to which a log's reader added the step or the past. A policy never sees what was added."""

from typing import Any

# Sorts before the added parts, so that the logged columns keep their numbers.
LOGGED_PART = "as_logged"
# What `history="auto"` and a recurrent policy add. Both are 0 at a start, and they sort last.
SUMMARY, POLICY_MEMORY = "summary", "working_memory"
# Ends the name of a column that marks where the gaps in another were filled.
GAP_SUFFIX = " missing"


def as_logged(observations: Any) -> Any:
    """The observations without what `add_step` and `history` added."""
    is_extended = isinstance(observations, dict) and LOGGED_PART in observations
    return observations[LOGGED_PART] if is_extended else observations


def view_of(log: Any) -> Any:
    """What maps a log's learned states back to logged observations. None if it has none."""
    return getattr(log, "view", None)


def observed(log: Any, states: Any) -> Any:
    """Some of a log's states as a user's function takes them."""
    return states if (view := view_of(log)) is None else view(states)
