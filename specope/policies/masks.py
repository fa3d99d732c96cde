"""Restricting a policy to the actions that each state allows. Shapes: n rows, k actions."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies import outputs
from specope.policies.batches import PolicyError, map_leaves, n_rows
from specope.policies.compound import combination_probabilities, read_compound
from specope.policies.kinds import as_function
from specope.policies.model import ModelPolicy
from specope.policies.modules import TorchPolicy
from specope.policies.schema import Schema, Scope, current
from specope.policies.sklearn import SklearnPolicy

Masks = NDArray[np.bool_]

# An action that is allowed one time in fifty is missed this often with probability 2e-9.
_MOST_DRAWS = 1000
_NONE_LEFT = (
    "the policy gives no probability to any action that `allowed` permits. Have it choose among "
    "those: return probabilities, use specope.policies.softmax or greedy on its scores, or give "
    "it a second argument `action_masks`."
)


def masked(policy: Any, allowed: Any) -> Callable[[Any], Any]:
    """Restricts a policy to the allowed actions, and renormalises its probabilities.

    Args:
        policy: Any policy with discrete actions. sb3-contrib's MaskablePPO receives the masks, as
            does a function or module with an argument `action_masks`. Where a policy that takes
            its highest score would take an action that is not allowed, it takes the best that is.
        allowed: A function of the observations, or a table, that gives booleans [n, k]. For an
            action of several parts it gives the values of each part side by side.
    """
    return Masked(policy, allowed)


class Masked:
    """The policy that `masked` makes of the one that was `given`."""

    def __init__(self, given: Any, allowed: Any) -> None:
        self.given, self.function = given, as_function(given, "policy")
        agent = self.function
        if isinstance(agent, ModelPolicy) and not agent.discrete and agent.sizes is None:
            raise PolicyError("policy is a model with continuous actions, which cannot be masked.")
        self._allowed = as_function(allowed, "allowed")
        self._argument = _mask_argument(agent)

    def __call__(self, observations: Any) -> Any:
        scope = self._scope(observations)
        assert scope.masks is not None

        def ask(rows: Any, function: Any = self.function) -> Any:
            return self._ask(function, observations, scope, rows)

        if scope.allowed is None:
            return _draw_parts(ask, scope.masks, scope.schema.form)
        found, exact = _restrict(ask, scope.allowed, scope.schema, self._scorer)
        return found if exact or scope.schema.form else outputs.Positions(found.argmax(1))

    def scores(self, observations: Any) -> NDArray[Any]:
        """What the inner policy gives each action, or minus infinity if that is not allowed."""
        scope, n = self._scope(observations), n_rows(observations)
        if scope.allowed is None:
            raise PolicyError("the actions have too many combinations to give each a score.")
        output = self._ask(self._scorer or self.function, observations, scope, slice(None))
        if getattr(output, "ndim", 0) == 2 and scope.schema.form is None:
            values = scope.schema.from_start(outputs.as_rows(output, n, "scores"))
        else:
            values = _probabilities(self(observations), n, scope.allowed.shape[1], scope.schema)[0]
        _check_width(values, scope.allowed.shape[1])
        return np.where(scope.allowed, values, -np.inf)

    @property
    def _scorer(self) -> Callable[[Any], Any] | None:
        agent = self.function
        if isinstance(agent, SklearnPolicy):
            return agent.scores if agent.has_scores else None
        has_scores = isinstance(agent, Masked) or (
            isinstance(agent, ModelPolicy) and agent.discrete
        )
        return agent.scores if has_scores else None  # type: ignore[attr-defined]

    def _scope(self, observations: Any) -> Scope:
        outer = current()
        masks = _read_masks(self._allowed(observations), n_rows(observations), outer.schema)
        if outer.masks is not None and outer.masks.shape == masks.shape:
            masks = masks & outer.masks
        form, allowed = outer.schema.form, None
        if form is None or masks.shape[1] != form.sizes.sum():
            allowed = outer.schema.from_start(masks)
        elif form.n_actions is not None:
            combinations = form.columns(np.arange(form.n_actions))
            allowed = _permitted(masks[:, None], combinations[None], form)
        return replace(outer, masks=masks, allowed=allowed)

    def _ask(self, function: Any, observations: Any, scope: Scope, rows: Any) -> Any:
        masks, allowed = (None if m is None else m[rows] for m in (scope.masks, scope.allowed))
        given = {} if self._argument is None else {self._argument: np.array(masks)}
        with replace(scope, masks=masks, allowed=allowed).entered():
            return function(map_leaves(itemgetter(rows), observations), **given)


def _mask_argument(function: Any) -> str | None:
    try:
        inner = function.forward if isinstance(function, TorchPolicy) else function
        later = list(inspect.signature(inner).parameters.values())[1:]
    except (TypeError, ValueError):
        return None
    return next(
        (p.name for p in later if p.name.removeprefix("action_") in ("mask", "masks")), None
    )


def _read_masks(output: Any, n: int, schema: Schema) -> Masks:
    values, form = outputs.as_rows(output, n, "allowed"), schema.form
    if form is not None and not form.sizes.all():
        raise PolicyError("the log's actions have a continuous part, so they cannot be masked.")
    widths = (
        [(schema.n_actions or 0) - schema.first]
        if form is None
        else [form.sizes.sum(), form.n_actions]
    )
    width = schema.from_start(values).shape[1] if values.ndim == 2 else 0
    fits = width >= (schema.n_actions or 1) if form is None else width in widths
    if not fits or not np.isin(values, (0, 1)).all():
        raise PolicyError(
            f"allowed returned {values.dtype} values of shape {values.shape}, but must return "
            f"booleans of shape ({n}, {widths[0] or 'k'}), true where the action is allowed."
        )
    by_part = form is not None and width == widths[0]
    for part in np.split(values, form.sizes.cumsum()[:-1], axis=1) if by_part else [values]:
        if not (some := part.any(1)).all():
            raise PolicyError(
                "allowed permits no action. Permit at least one in every state.",
                row=int(some.argmin()),
            )
    return values.astype(bool)


def _restrict(
    ask: Callable[..., Any], masks: Masks, schema: Schema, scorer: Any
) -> tuple[NDArray[Any], bool]:
    """The probabilities, and whether they hide no draw.

    A drawn action that is not allowed is drawn again, which renormalises it too.
    """
    found, rows, all_exact = np.zeros(masks.shape), np.arange(len(masks)), True
    for _ in range(_MOST_DRAWS):
        probabilities, exact = _probabilities(ask(rows), len(rows), masks.shape[1], schema)
        found[rows], all_exact = probabilities * masks[rows], all_exact and exact
        if len(rows := rows[~found[rows].any(1)]) and scorer is not None:
            scores = outputs.as_rows(ask(rows, scorer), len(rows), "the policy")
            scores = np.where(masks[rows], schema.from_start(scores), -np.inf)
            found[rows, scores.argmax(1)] = np.isfinite(scores.max(1))
            rows = rows[~found[rows].any(1)]
        if not len(rows):
            return found / found.sum(1, keepdims=True), all_exact
    raise PolicyError(_NONE_LEFT, row=int(rows[0]))


def _probabilities(output: Any, n: int, k: int, schema: Schema) -> tuple[NDArray[Any], bool]:
    if schema.form is not None:
        return combination_probabilities(output, n, schema.form, "the policy")
    values = outputs.as_rows(output, n, "the policy")
    outputs.check_finite(values, "the policy")
    if values.size == n:
        positions = outputs.check_labels(output, values.reshape(n), k, "the policy")
        return outputs.one_hot(positions, k), False
    _check_width(values := schema.from_start(values), k)
    return outputs.check_probabilities(values, "the policy", outputs.sum_tolerance(output)), True


def _check_width(values: NDArray[Any], k: int) -> None:
    if values.shape[1:] != (k,):
        raise PolicyError(
            f"the policy returned shape {values.shape}, but allowed has {k} columns. "
            "Give both a column for each action."
        )


def _draw_parts(ask: Callable[[Any], Any], masks: Masks, form: Any) -> Any:
    """For actions of too many combinations to number."""
    found, rows = np.zeros((len(masks), len(form.sizes))), np.arange(len(masks))
    for _ in range(_MOST_DRAWS):
        answer = read_compound(ask(rows), len(rows), form, "the policy")
        possible = answer.restrict(np.split(masks[rows], form.sizes.cumsum()[:-1], axis=1))
        if possible and answer.exact and len(rows) == len(masks):
            return answer
        found[rows] = answer.draw()
        if not len(rows := rows[~_permitted(masks[rows], found[rows], form)]):
            return found
    raise PolicyError(_NONE_LEFT, row=int(rows[0]))


def _permitted(masks: Masks, actions: NDArray[Any], form: Any) -> Masks:
    """Whether every part of `actions` [..., m] is allowed by `masks` [..., values of all parts]."""
    places = (actions - form.starts).astype(np.intp) + form.sizes.cumsum() - form.sizes
    return np.asarray(np.take_along_axis(masks, places, axis=-1).all(-1))
