"""Find the episodes of a flat log: where each starts and ends, and which row follows which."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from specope.data import arrays, rowwise
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.tree import Tree, leaves

SHEET_ERROR = r"#(n/?[adv]|[^\W\d][\w/]*[!?])|err:\d{3}"  # As #N/A and #DIV/0!, in any language.
_NO_ID = re.compile(
    rf"|nan|nat|n/a|<na>|null|\\n|[-+]?(inf|infinity|∞)|{SHEET_ERROR}", re.IGNORECASE
)


@dataclass(frozen=True)
class Episodes:
    """The rows of a log, arranged so that each episode is one run.

    Attributes:
        order: The row at each position, or None if the log is so arranged already.
        first: Whether a position opens an episode.
        last: Whether a position closes one.
        has_finals: Whether the last row of an episode holds its final observation, and no step.
    """

    order: Array | None
    first: Array
    last: Array
    notes: tuple[str, ...]
    has_finals: bool = False

    def shelved(self, beside: Array) -> "Episodes":
        """The same, with long masks in temporary files unless `beside` is in memory."""
        first, last = (rowwise.shelve(mask, beside=beside) for mask in (self.first, self.last))
        return replace(self, first=first, last=last)

    def arranged(self, values: Array) -> Array:
        """Values by position, from values by row."""
        return values if self.order is None else values[self.order]

    def logged(self, values: Array) -> Array:
        """Values by row, from values by position."""
        if self.order is None:
            return values
        result = np.empty_like(values)
        result[self.order] = values
        return result

    def successors(self, beside: Array | None = None) -> Array:
        """For each row, the next row of its episode, or itself if there is none."""
        positions = rowwise.arange(len(self.last), beside=beside)
        positions += ~self.last
        return positions if self.order is None else self.logged(self.order[positions])

    def numbers(self, beside: Array) -> Array:
        """For each row, the number of its episode in the arranged order."""
        return self.logged(rowwise.runs(self.first, beside=beside))

    def jumps(self, observations: Tree, next_observations: Tree, rtol: float = 1e-5) -> Array:
        """The rows whose next observation is not where the next row of the episode begins."""
        n = len(self.last)
        jumps = np.zeros(n, bool)
        last = self.logged(self.last)
        following = None if self.order is None else self.successors(self.order)
        for now, then in zip(leaves(observations), leaves(next_observations), strict=True):
            for part in arrays.chunks(now):
                if following is None:
                    found = now[part.start + 1 : part.stop + 1]
                else:
                    found = now[following[part]]
                rows = slice(part.start, part.start + len(found))
                differs = found != then[rows]
                differs[last[rows]] = False
                if now.dtype.kind == "f" and differs.any():
                    differs &= ~np.isclose(found, then[rows], rtol=rtol, atol=0)
                jumps[rows] |= arrays.by_row(differs)
        return jumps


def is_no_id(value: Any) -> bool:
    """Whether an id is a sign for a gap, a spreadsheet's error or infinity."""
    return bool(_NO_ID.fullmatch(str(value).strip()))


def to_ids(value: Any, n: int) -> Array:
    """Episode ids of any kind, as a column that can be compared and sorted."""
    ids = arrays.column(arrays.to_numpy(value, "episode_id"), "episode_id")
    arrays.check_length(ids, "episode_id", n)
    if ids.dtype == object:
        codes: dict[Any, int] = {}
        try:
            ids = np.array([codes.setdefault(item, len(codes)) for item in ids.tolist()])
        except TypeError:
            raise DataError("`episode_id` must hold one number or text a row.") from None
        missing = np.isin(ids, [k for key, k in codes.items() if key is None or is_no_id(key)])
    elif ids.dtype.kind == "U":
        missing = np.isin(ids, list(filter(is_no_id, np.unique(ids).tolist())))
    else:
        missing = ~np.isfinite(ids) if ids.dtype.kind == "f" else ids != ids
    if missing.any():
        raise DataError(
            f"`episode_id` is missing (NaN, infinite or an error) in row {missing.argmax()}. Give "
            "every row an id."
        )
    return ids


def group(ids: Array) -> Array | None:
    """The row order that brings equal ids together, or None if they are together already."""
    heads = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]])
    distinct, seen_at, codes = np.unique(ids[heads], return_index=True, return_inverse=True)
    if len(distinct) == len(heads):
        return None
    return np.argsort(np.repeat(seen_at[codes], np.diff(heads, append=len(ids))), kind="stable")


def find_episodes(
    terminated: Array, truncated: Array, ids: Array | None, is_first: Array | None, has_next: bool
) -> Episodes:
    """An episode ends at a flag, at the last row of its id, and before a row marked first."""
    order = None if ids is None else group(ids)
    rows = slice(None) if order is None else order
    flagged = (terminated | truncated)[rows]
    boundary = np.zeros(len(flagged), bool)
    boundary[-1] = True
    if is_first is not None:
        boundary[:-1] |= is_first[rows][1:]
    notes: tuple[str, ...] = ()
    has_finals = False
    if ids is not None:
        ids = ids[rows]
        boundary[:-1] |= ids[1:] != ids[:-1]
        early = np.flatnonzero(flagged & ~boundary)
        row = 0 if not len(early) else early[0] if order is None else order[early[0]]
        if not len(early) or is_first is not None:
            pass
        elif not has_next and (boundary & ~flagged)[early + 1].all():
            # One unflagged row after each ending: it only holds the final observation.
            flagged[early], has_finals = False, True
        elif len(early) > 1 and flagged[early + 1].all() and not flagged.all():
            raise DataError(
                f"Row {row} ends its episode, but more flagged rows with its `episode_id` follow, "
                "as padding does. Set `terminated` or `truncated` on the last step only, and "
                "remove the rows after it."
            )
        else:
            notes = (
                f"Row {row} ends an episode, yet later rows have its episode id; they were read "
                "as a new episode. If they are padding, remove them.",
            )
    last = flagged | boundary
    return Episodes(order, np.r_[True, last[:-1]], last, notes, has_finals)
