"""From a log's cleaned cells back to those that a scikit-learn model was fitted on.

A log trims its text and keeps it as text. `pandas.read_csv` keeps the spaces, reads "02" as 2 and
"None" as NaN. An encoder that ignores unknown categories would take the difference in silence.
"""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from specope.policies.model import is_instance
from specope.policies.schema import Scope, as_number
from specope.support.text import listing

# What `pandas.read_csv` takes for NaN, less the spellings of NaN itself.
_NA_WORDS = ("", "None", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NULL", "null")


def feature_names(model: Any) -> list[str] | None:
    """A pipeline asks only its first step, which may be "passthrough"."""
    names = getattr(model, "feature_names_in_", None)
    if names is not None:
        return [str(name) for name in names]
    steps = _steps(model)
    return feature_names(steps[0]) if steps else None


def _steps(model: Any) -> list[Any]:
    steps = getattr(model, "steps", None)  # In some models it is a number.
    pairs = steps if isinstance(steps, list | tuple) else ()
    return [step for _, step in pairs if step not in (None, "passthrough")]


def known_categories(model: Any) -> dict[str, list[Any]]:
    """The categories of each column that reaches an encoder as it is, or through an imputer."""
    first, *rest = _steps(model) or [model]
    if rest and is_instance(first, "sklearn.impute", "SimpleImputer"):
        names, found = feature_names(first) or [], getattr(rest[0], "categories_", ())
        if len(names) == len(found):
            return {name: [*cells, np.nan] for name, cells in zip(names, found, strict=True)}
        return known_categories(rest[0])
    if first is not model:
        return known_categories(first)
    if (columns := feature_names(model)) and hasattr(model, "categories_"):
        return dict(zip(columns, map(list, model.categories_), strict=True))
    parts = map(known_categories, _estimators_in(list(vars(model).values())))
    return {name: cells for part in parts for name, cells in part.items()}


def _estimators_in(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return [estimator for item in value for estimator in _estimators_in(item)]
    # A calibrated classifier keeps each fitted model in a plain object.
    if is_instance(value, "sklearn.calibration", "_CalibratedClassifier"):
        return [value.estimator]
    return [value] if is_instance(value, "sklearn.base", "BaseEstimator") else []


def _meaning(cell: Any) -> Any:
    """What a cell says, however it is spelt. A gap is None."""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).split())
    if (number := as_number(text)) is None:
        return None if text in _NA_WORDS else text
    if number != number:
        return None
    return number if number.is_integer() or abs(number) > 1e30 else float(np.float32(number))


def respell(column: Any, known: Sequence[Any], scope: Scope) -> Any:
    """A column of a frame, with each cell as the model's category of the same meaning."""
    import pandas as pd

    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    spelling = {_meaning(cell): cell for cell in known}
    texts = {cell for cell in known if isinstance(cell, str)}
    cells = [cell if cell in texts else spelling.get(_meaning(cell), cell) for cell in distinct]
    _remark(column.name, [cell for cell in cells if _meaning(cell) not in spelling], known, scope)
    respelt = pd.Series(np.array(cells, object)[codes], column.index, object)
    return respelt if texts or any(cell is None for cell in known) else respelt.infer_objects()


def _remark(name: str, unknown: list[Any], known: Sequence[Any], scope: Scope) -> None:
    """An unknown cell is a doubt if the model has a category to spare, which it may stand for."""
    labels = scope.schema.categories.get(name)
    modelled = Counter(map(_meaning, set(map(str, known))))
    if labels is None:
        logged = Counter(meaning for meaning in modelled if not isinstance(meaning, str))
    else:
        logged = Counter(map(_meaning, [*labels, None]))
    merged = [cell for cell in known if 0 < logged[_meaning(cell)] < modelled[_meaning(cell)]]
    if merged:
        scope.remarks[
            f"The model tells {listing(list(map(str, merged)))} apart in {name!r}, but the log "
            "does not. Spell them alike in the file, and fit the model again."
        ] = True
    opening = f"In {name!r}, the model was given"
    if unknown and not any(remark.startswith(opening) for remark in scope.remarks):
        spare = [str(cell) for cell in known if not logged[_meaning(cell)]]
        remedy = f" It knows {listing(spare)}: if those are the same, spell them alike."
        scope.remarks[
            f"{opening} {listing(list(map(str, unknown)))}, which it was not fitted on."
            + remedy * bool(spare)
        ] = bool(spare)
