"""scikit-learn models as policies. The library itself is never imported here."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from specope.policies import named, outputs, sklearn_inputs
from specope.policies.batches import PolicyError, n_rows
from specope.policies.model import is_instance
from specope.policies.schema import Scope, as_number, current
from specope.support.extended import GAP_SUFFIX
from specope.support.text import listing

_GAPS = (
    "The model saw the log's gaps as NaN, in each column where it accepts that. If it was fitted "
    'on filled values, use specope.policies.from_sklearn(model, missing="carry").'
)


def is_sklearn(value: Any) -> bool:
    return is_instance(value, "sklearn.base", "BaseEstimator") and hasattr(value, "predict")


def from_sklearn(
    model: Any, *, probabilities: bool = False, missing: str | None = None
) -> Callable[[Any], Any]:
    """A fitted scikit-learn classifier, regressor or pipeline as a policy.

    A model passed as a policy is wrapped in this automatically. It gets the columns in its
    `feature_names_in_`, with each category spelt as its encoders know it. Its `classes_` are the
    log's action labels.

    Args:
        model: Its prediction is the action.
        probabilities: Draw the action from `predict_proba`, in place of following `predict`.
        missing: What it sees where `missing="carry"` filled a gap in the log: "nan", or "carry"
            for the last known value. The default is "nan", unless the model refuses NaN or takes
            the columns that mark the gaps.
    """
    if not is_sklearn(model):
        raise PolicyError(
            f"model must be a scikit-learn model that predicts, not a {type(model).__name__}."
        )
    if probabilities and not hasattr(model, "predict_proba"):
        raise PolicyError(
            f"The {type(model).__name__} has no predict_proba. Leave out `probabilities`."
        )
    return SklearnPolicy(model, probabilities, named.check_missing(missing))


class SklearnPolicy:
    def __init__(self, model: Any, probabilities: bool, missing: str | None) -> None:
        self.model, self._probabilities, self._missing = model, probabilities, missing
        self._name = f"the {type(model).__name__}"
        self.has_scores = hasattr(model, "predict_proba")

    def __call__(self, observations: Any) -> Any:
        scope, n = current(), n_rows(observations)
        schema, classes = scope.schema, getattr(self.model, "classes_", None)
        answer = self._predict(observations, scope)
        if isinstance(answer, list):  # One array of probabilities for each part of the action.
            return np.column_stack(list(map(_draw, answer, classes or ())))
        if schema.n_actions is None or schema.form is not None:
            is_one_part = self._probabilities and schema.form is None
            return _draw(answer, classes) if is_one_part else answer
        if classes is not None and self._fitted_on_positions(list(classes), scope):
            if not self._probabilities:
                return answer
            classes = [schema.label(int(position)) for position in classes]
        if self._probabilities:
            return schema.arrange(np.array(classes, object).tolist(), answer, self._name)
        if classes is None and answer.size == n and (answer != np.rint(answer)).any():
            raise PolicyError(
                f"{self._name} is a regressor, but the log's actions are discrete. Use a "
                "classifier, or choose an action from its prediction inside "
                "specope.policies.by_name."
            )
        return named.read_labels(answer, n, schema, self._name)

    def scores(self, observations: Any) -> Any:
        """A classifier's log-probabilities, or what a regressor predicts for each action."""
        if not hasattr(self.model, "classes_"):
            return self(observations)
        with np.errstate(divide="ignore"):
            policy = from_sklearn(self.model, probabilities=True, missing=self._missing)
            return np.log(outputs.as_numbers(policy(observations), self._name))

    def _predict(self, observations: Any, scope: Scope) -> Any:
        inputs = self._inputs(observations, scope)
        try:
            return (self.model.predict_proba if self._probabilities else self.model.predict)(inputs)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise PolicyError(
                f"{self._name} failed with {type(error).__name__}: {str(error).rstrip('.')}. "
                "Fit it on a frame of the log's columns, or prepare its input inside "
                "specope.policies.by_name."
            ) from error

    def _inputs(self, observations: Any, scope: Scope) -> Any:
        schema, wanted = scope.schema, sklearn_inputs.feature_names(self.model)
        has_names = named.has_names(observations, schema)
        if wanted is None:
            columns = named.to_columns(observations)
            if has_names and len(columns) > 1:
                names = listing(schema.observation_names or list(columns))
                coded = ", with text as category numbers" if schema.categories else ""
                scope.remarks[
                    f"The model was fitted without column names, so it was given {names} in that "
                    f"order{coded}. Fit it on a pandas frame to have them matched by name."
                ] = False
            return np.column_stack(list(columns.values()))
        frame = named.to_frame(observations, schema)
        if not has_names and len(wanted) == frame.shape[1]:
            if len(wanted) > 1:
                scope.remarks[
                    f"The model was fitted on the columns {listing(wanted)}, but the log's have no "
                    f"names, so they were assumed to come in that order. {named.NO_NAMES}"
                ] = True
            return frame.set_axis(wanted, axis=1)
        if lacking := [name for name in wanted if name not in frame.columns]:
            remedy = "Load those as observations too." if has_names else named.NO_NAMES
            raise PolicyError(
                f"{self._name} was fitted on {listing(lacking)}, but the log's observations have "
                f"the columns {listing(list(frame.columns), 30)}. {remedy}"
            )
        gaps = {name: rows for name, rows in named.find_gaps(frame).items() if name in wanted}
        return self._as_fitted(frame[wanted], gaps, scope)

    def _as_fitted(self, frame: Any, gaps: dict[str, Any], scope: Scope) -> Any:
        """The frame with its gaps open again, and its categories in the model's spelling."""
        known = sklearn_inputs.known_categories(self.model)

        def restored(rows: Any, opened: dict[str, Any], scope: Scope) -> Any:
            rows = named.with_gaps(rows, opened)
            for name in filter(known.__contains__, frame.columns):
                rows[name] = sklearn_inputs.respell(rows[name], known[name], scope)
            return rows

        def takes_gaps(name: str) -> bool:
            if (key := (id(self.model), name)) not in scope.takes_gaps:
                try:
                    self.model.predict(restored(frame[:1], {name: [True]}, Scope(scope.schema)))
                    scope.takes_gaps[key] = True
                except (ValueError, TypeError):
                    scope.takes_gaps[key] = False
            return scope.takes_gaps[key]

        takes_marks = any(name + GAP_SUFFIX in frame.columns for name in gaps)
        if self._missing == "carry" or (self._missing is None and takes_marks):
            gaps = {}
        elif self._missing is None and (gaps := {c: gaps[c] for c in filter(takes_gaps, gaps)}):
            scope.remarks[_GAPS] = False
        return restored(frame, gaps, scope)

    def _fitted_on_positions(self, classes: list[Any], scope: Scope) -> bool:
        """Whether the classes are no labels but integers, as those of `Dataset.actions` are."""
        schema = scope.schema
        if schema.action_labels is None or all(schema.position(c) is not None for c in classes):
            return False
        if any(
            isinstance(c, str) or as_number(c) not in range(schema.n_actions or 0) for c in classes
        ):
            return False
        pairs = ", ".join(f"{int(c)} as {schema.label(int(c))!r}" for c in classes[:12])
        scope.remarks[
            f"The model's classes are not the log's labels, so they were read as positions: "
            f"{pairs}. Fit it on the labels to have them matched by name."
        ] = False
        return True


def _draw(probabilities: Any, classes: Any) -> Any:
    drawn = torch.multinomial(torch.as_tensor(probabilities), 1)[:, 0]
    return np.asarray(classes)[drawn.numpy()]
