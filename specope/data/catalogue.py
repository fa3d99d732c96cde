"""The `action_features` of a log: a row of numbers for each discrete action."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from specope.data import arrays, frames, names
from specope.data.arrays import Array
from specope.data.errors import DataError
from specope.data.names import Labels
from specope.data.record import TransitionRecord
from specope.data.spaces import MAX_ACTIONS
from specope.support.advice import Option

_OPTION = Option("action_features")


def index_of(features: Any) -> Labels | None:
    """The labels by which a frame is indexed. None for an array."""
    if not hasattr(features, "iloc"):
        return None
    return names.to_labels(features.index.tolist(), "action_features.index")


def _are_positions(index: Labels) -> bool:
    return set(index) == set(range(len(index)))


def labels_with(features: Any, labels: Any, space: Any) -> Any:
    """The actions' `labels`, and after them those that only the frame `features` lists."""
    index = index_of(features)
    if index is None or space is not None or (labels is None and _are_positions(index)):
        return labels
    if labels is None:
        return index
    known = names.to_labels(labels, "action_labels")
    is_indexed = set(known) <= set(index)
    return tuple(dict.fromkeys(known + index)) if is_indexed else labels


def check_listed(features: Any, actions: Any, unused: Array) -> None:
    """Refuse a logged action that is not in the index which gives the log its labels."""
    logged = arrays.check_length(arrays.to_numpy(actions, "actions"), "actions", len(unused))
    index = set(index_of(features) or ())
    for row, action in enumerate(arrays.column(logged, "actions").tolist()):
        if action not in index and not unused[row]:
            raise _lacking(f"{action!r:.60}, which row {row} takes")


def _lacking(action: str) -> DataError:
    return DataError(
        f"`%s` has no row for the action {action}. Give a row of numbers for each action, as an "
        "array in the order of their numbers, or a frame indexed by their labels.",
        _OPTION,
    )


def set_features(log: TransitionRecord, features: Any) -> None:
    """Check them against the log's actions. Further rows are actions that were never logged."""
    log.action_features = None
    if features is None:
        return
    if log.n_actions is None:
        raise DataError(
            "`%s` describes discrete actions, but the log's are continuous. Pass the actions as "
            "integers or labels, or leave it out.",
            _OPTION,
        )
    for name in features.columns if frames.is_frame(features) else ():
        arrays.to_numbers(features[name], f"action_features[{name!r:.60}]")  # To name it if bad.
    rows = arrays.to_numbers(features, "action_features")
    if rows.ndim not in (1, 2) or not rows.size or len(rows) > MAX_ACTIONS:
        raise DataError(
            f"`%s` has shape {rows.shape}, but needs a row of numbers for each of up to "
            f"{MAX_ACTIONS:,} actions.",
            _OPTION,
        )
    rows = _in_order(rows.reshape(len(rows), -1), index_of(features), log)
    is_closed = log.action_labels is not None or log.action_space is not None
    if len(rows) < log.n_actions:
        raise _lacking(repr((log.action_labels or range(log.n_actions))[len(rows)]))
    if is_closed and len(rows) > log.n_actions:
        raise DataError(
            f"`%s` has {len(rows):,} rows, but the log lists {log.n_actions:,} actions. Pass a "
            "frame indexed by label, or list every action in `%s`.",
            _OPTION,
            Option("action_labels" if log.action_space is None else "action_space"),
        )
    if (gaps := arrays.non_finite_rows(rows)).any():
        action = (log.action_labels or range(len(rows)))[int(gaps.argmax())]
        raise DataError(
            f"`%s` has NaN or an infinite value for the action {action!r:.60}. Fill it in.", _OPTION
        )
    log.n_actions, log.action_features = len(rows), arrays.cast(rows, np.float64)


def _in_order(rows: Array, index: Labels | None, log: TransitionRecord) -> Array:
    """The rows of a frame, in the order of the log's actions."""
    if index is None:
        return rows
    wanted: Sequence[Any] = log.action_labels or range(log.n_actions or 0)
    if _are_positions(index) and not names.are_numbers(log.action_labels):
        wanted = range(len(index))
    place = {label: position for position, label in enumerate(index)}
    for label in wanted:
        if label not in place:
            raise _lacking(f"{label!r:.60}")
    return rows[[place[label] for label in wanted]]


def joined_features(logs: Sequence[TransitionRecord], whole: TransitionRecord) -> Array | None:
    """The features of the `whole`'s actions, if its parts have them all."""
    described = [(log, log.action_features) for log in logs if log.action_features is not None]
    if not described or whole.n_actions is None:
        return None
    place = {label: position for position, label in enumerate(whole.action_labels or ())}
    joined = np.full((whole.n_actions, described[0][1].shape[1]), np.nan)
    for log, rows in described:
        at = (
            [place[label] for label in log.action_labels] if log.action_labels else slice(len(rows))
        )
        known = joined[at]
        if known.shape != rows.shape or not (np.isnan(known) | (known == rows)).all():
            raise DataError(
                "The logs cannot be joined, since their `%s` differ. Give them all the same.",
                _OPTION,
            )
        joined[at] = rows
    return None if np.isnan(joined).any() else joined
