"""Policies that are written in the log's own column names and action labels."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from specope.policies import outputs
from specope.policies.batches import PolicyError, map_leaves, to_numpy
from specope.policies.schema import Schema, current
from specope.support.extended import GAP_SUFFIX
from specope.support.text import listing


def by_name(function: Callable[[Any], Any], *, missing: str | None = None) -> Callable[[Any], Any]:
    """Makes a policy from a function of a pandas frame. It may be used as a decorator.

    Args:
        function: Gets the observations' columns under their logged names, with text as text.
            It returns a logged action label for each row, or a frame of probabilities with a
            column for each label. Continuous actions are returned as numbers, or as a frame or
            dict under their logged names.
        missing: What it sees where `missing="carry"` filled a gap in the log: "nan", or "carry"
            for the last known value. The default is "carry", with a note.
    """
    if not callable(function) or isinstance(function, type):
        raise PolicyError(
            f"by_name takes a function of a frame, not a {type(function).__name__}. "
            "A scikit-learn model needs no wrapping."
        )
    return partial(_call_by_name, function, check_missing(missing))


def _call_by_name(function: Callable[[Any], Any], missing: str | None, observations: Any) -> Any:
    # The user is trying the rule out, or one rule calls another.
    if outputs.is_frame(observations):
        return function(observations)
    schema = current().schema
    frame = to_frame(observations, schema)
    columns, gaps = list(frame.columns), find_gaps(frame)
    if missing == "nan":
        frame = with_gaps(frame, gaps)
    elif missing is None and gaps:
        current().remarks[_CARRIED] = False
    try:
        answer = function(frame)
    except (MemoryError, PolicyError):
        raise
    except Exception as error:
        unnamed = "" if has_names(observations, schema) else f" {NO_NAMES}"
        raise PolicyError(
            f"the function failed with {type(error).__name__}: {str(error).rstrip('.')}. It gets "
            f"a frame of many rows, with the columns {listing(columns, 30)}.{unnamed} For a rule "
            "of one row, use `lambda frame: frame.apply(rule, axis=1)`."
        ) from error
    return read_labels(answer, len(frame), schema, "the function")


NO_NAMES = "To name the log's columns, load it from a table or give it `observation_names`."
_CARRIED = (
    "The rule saw each gap as the last known value. If it looks for NaN, or hands the frame to a "
    'model that was fitted on gaps, use by_name(rule, missing="nan").'
)


def check_missing(missing: str | None) -> str | None:
    if missing not in (None, "nan", "carry"):
        raise PolicyError(f'missing is {missing!r:.60}, but must be "nan" or "carry".')
    return missing


def find_gaps(frame: Any) -> dict[str, Any]:
    """For each column in which a gap was filled, the rows where it was."""
    marked = [name for name in frame.columns if f"{name}{GAP_SUFFIX}" in frame.columns]
    gaps = {name: frame[name + GAP_SUFFIX] for name in marked}
    return {name: rows > 0.5 for name, rows in gaps.items() if rows.dtype.kind in "iuf"}


def with_gaps(frame: Any, gaps: Mapping[str, Any]) -> Any:
    """The frame with NaN in those rows of each column."""
    return frame.assign(**{name: frame[name].mask(rows) for name, rows in gaps.items()})


def has_names(observations: Any, schema: Schema) -> bool:
    return schema.observation_names is not None or isinstance(observations, Mapping)


def to_frame(observations: Any, schema: Schema) -> Any:
    """Without logged names, a dict's columns go by its keys, and an array's by their numbers."""
    try:
        import pandas as pd
    except ImportError:
        raise PolicyError(
            "a policy that goes by column names needs pandas. Install specope[tables]."
        ) from None
    named = to_columns(observations)
    if not has_names(observations, schema):
        named = dict(enumerate(named.values()))
    elif (names := schema.observation_names) is not None:
        if len(names) != len(named):
            raise PolicyError(
                f"the observations have {len(named)} columns, but the log names {len(names)}. "
                "Pass them in the logged form."
            )
        named = dict(zip(names, named.values(), strict=True))
    for name, labels in schema.categories.items():
        named[name] = _as_text(named[name], labels, name)
    return pd.DataFrame(named).infer_objects()


def to_columns(batch: Any, path: str = "") -> dict[Any, Any]:
    """Each column under its path, such as `goal.0`. A dict goes by sorted keys, as in a log."""
    if isinstance(batch, Mapping):
        parts = [(key, batch[key]) for key in sorted(batch, key=str)]
    elif isinstance(batch, tuple):
        parts = list(enumerate(batch))
    else:
        block = to_numpy(batch).reshape(len(batch), -1)
        if block.shape[1] == 1:
            return {path: block[:, 0]}
        return {f"{path}.{number}": column for number, column in enumerate(block.T)}
    found = (to_columns(part, f"{path}.{key}" if path else str(key)) for key, part in parts)
    return {name: column for columns in found for name, column in columns.items()}


def _as_text(codes: Any, labels: Any, name: str) -> Any:
    valid = (codes >= 0) & (codes < len(labels)) & (codes == np.rint(codes))
    if not valid.all():
        row = int(valid.argmin())
        raise PolicyError(
            f"the column {name!r} holds {codes[row]}, which is none of its categories.", row=row
        )
    return np.array(labels, object)[codes.astype(np.intp)]


def read_labels(answer: Any, n: int, schema: Schema, name: str) -> Any:
    """An answer in labels as positions, or as columns in their order. Any other is unchanged."""
    if schema.action_columns and (isinstance(answer, Mapping) or outputs.is_frame(answer)):
        return _in_logged_order(answer, n, schema.action_columns, name)
    if schema.n_actions is None or schema.form is not None or outputs.is_distribution(answer):
        return map_leaves(lambda part: np.full(n, part) if np.isscalar(part) else part, answer)
    if isinstance(answer, Mapping):
        labels = list(answer)
        columns = _side_by_side(answer.values(), n, name, "label one probability")
        return schema.arrange(labels, columns, name)
    if outputs.is_frame(answer):
        labels = list(answer.columns)
        if len(labels) > 1 or (labels and _holds_ones(answer, schema)):
            return schema.arrange(labels, outputs.as_rows(answer.to_numpy(), n, name), name)
    values = np.array(answer, object) if isinstance(answer, list) else to_numpy(answer)
    if values.ndim == 0 and answer is not None:
        values = np.repeat(values, n)
    if values.shape not in ((n,), (n, 1)):
        return answer
    return outputs.Positions(schema.positions(values.reshape(n), name))


def _in_logged_order(answer: Any, n: int, columns: tuple[str, ...], name: str) -> Any:
    """The named numbers of a continuous action. Columns under other names keep their places."""
    given = list(answer.keys())
    if len(given) != len(columns) or set(given) != set(columns):
        if all(key not in columns or columns.index(key) == i for i, key in enumerate(given)):
            return answer
        raise PolicyError(
            f"{name} gave the columns {listing(given)}, but the logged action has "
            f"{listing(list(columns))}. Use those names, or return an array in that order."
        )
    return _side_by_side((answer[column] for column in columns), n, name, "column one number")


def _side_by_side(given: Iterable[Any], n: int, name: str, wanted: str) -> Any:
    parts = [outputs.as_numbers(part, name) for part in given]
    if not parts or any(part.shape not in ((), (n,)) for part in parts):
        raise PolicyError(f"{name} must give each {wanted}, or one for each row.")
    return np.column_stack([np.broadcast_to(part, n) for part in parts])


def _holds_ones(frame: Any, schema: Schema) -> bool:
    """Whether a frame's one column is the probability of a label, and not a list of actions."""
    label = frame.columns[0]
    is_named = isinstance(label, str) or frame.dtypes.iloc[0].kind == "f"
    return is_named and schema.position(label) is not None and bool((frame[label] == 1).all())
