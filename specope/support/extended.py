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
