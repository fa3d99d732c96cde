"""Turning scores, and functions of one observation, into policies."""

from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from specope.policies import outputs
from specope.policies.batches import PolicyError, map_leaves, n_rows, show
from specope.policies.compound import combination_probabilities, stack_parts
from specope.policies.densities import BoundedNormal
from specope.policies.kinds import as_function
from specope.policies.masks import Masked
from specope.policies.model import ModelPolicy
from specope.policies.modules import TorchPolicy
from specope.policies.schema import Schema, current
from specope.policies.sklearn import SklearnPolicy

# Adapters are partial applications, not closures, so that they can be sent to other processes.
Policy = Callable[[Any], Any]


def greedy(scores: Any) -> Policy:
    """Always takes the action with the highest score, and the first of them in a tie.

    Args:
        scores: Any kind of policy that gives Q-values, logits or probabilities [n, k].
            A score of minus infinity rules its action out.
    """
    return epsilon_greedy(scores, 0.0)


def epsilon_greedy(scores: Any, epsilon: float, *, n_actions: int | None = None) -> Policy:
    """Takes a uniform action with probability `epsilon`, and otherwise acts as `greedy` does.

    Args:
        scores: As for `greedy`, or a policy that gives integer actions [n].
        epsilon: In [0, 1]. The uniform action may be the greedy one, but is never one ruled out.
        n_actions: How many actions there are. For integer actions only; by default, the log's.
    """
    if not isinstance(epsilon, Real | np.floating) or not 0 <= float(epsilon) <= 1:
        raise PolicyError(f"epsilon must be a number from 0 to 1, not {epsilon!r}.")
    if n_actions is not None and (not isinstance(n_actions, Integral) or n_actions < 1):
        raise PolicyError(f"n_actions must be a positive integer, not {n_actions!r}.")
    function = _scorer(scores)
    function = function.scores if isinstance(function, Masked) else function
    return partial(_epsilon_greedy, function, float(epsilon), n_actions)


def softmax(scores: Any, temperature: float = 1.0) -> Policy:
    """Takes each action with probability proportional to exp(score / temperature).

    Args:
        scores: Any kind of policy that gives Q-values or logits [n, k]. A Stable-Baselines3 or
            d3rlpy model gives its own. A score of minus infinity rules its action out.
        temperature: Above 0. The lower it is, the nearer the policy is to `greedy`.
    """
    if not isinstance(temperature, Real | np.floating) or not 0 < float(temperature) < np.inf:
        raise PolicyError(
            f"temperature must be a finite number above 0, not {temperature!r}. "
            "For the limit at 0, use specope.policies.greedy."
        )
    function = _scorer(scores)
    if isinstance(function, ModelPolicy | SklearnPolicy | Masked):
        function = function.scores
    return partial(_softmax, function, float(temperature))


def gaussian(mean: Any, std: Any, *, low: Any = -np.inf, high: Any = np.inf) -> Policy:
    """Adds normal noise to continuous actions. Importance sampling then knows their density.

    Args:
        mean: Any kind of policy with continuous actions. It should not itself be random.
        std: The noise's standard deviation, above 0: one number, or one for each of an action's.
        low: Noisy actions are clipped to this bound, or to one for each of an action's numbers.
        high: The upper bound, likewise.
    """
    try:
        std, low, high = np.broadcast_arrays(*(np.ravel(v).astype(float) for v in (std, low, high)))
    except (TypeError, ValueError):
        raise PolicyError("std, low and high must be numbers, or arrays of one length.") from None
    if not ((std > 0) & (std < np.inf) & (low < high)).all():
        raise PolicyError(
            f"std must be finite and above 0, and low below high, but they are {show(std)}, "
            f"{show(low)} and {show(high)}."
        )
    return partial(_gaussian, as_function(mean, "mean"), std, low, high)


def per_observation(function: Callable[[Any], Any]) -> Policy:
    """Makes a policy from a function, or torch module, of a single observation.

    Args:
        function: Returns an action, a vector of probabilities or a torch distribution.
    """
    if not callable(function):
        raise PolicyError(f"function must be callable, not a {type(function).__name__}.")
    policy = partial(_row_by_row, function)
    return TorchPolicy(function, policy) if isinstance(function, torch.nn.Module) else policy


def _scorer(scores: Any) -> Policy:
    function = as_function(scores, "scores")
    if isinstance(function, ModelPolicy) and not function.discrete and function.sizes is None:
        raise PolicyError(
            "scores is a model with continuous actions, but this adapter chooses among discrete "
            "ones. To add noise to its actions, use specope.policies.gaussian."
        )
    return function


def _check_scores(values: NDArray[Any]) -> NDArray[np.float64]:
    if values.ndim != 2 or values.shape[1] < 2:
        raise PolicyError(
            f"scores returned shape {values.shape}, but must have a column for each action. "
            "If these are integer actions, use epsilon_greedy and give it n_actions."
        )
    scores = values.astype(np.float64)
    usable = np.isfinite(scores.max(axis=1))
    if not usable.all():
        row = int(usable.argmin())
        raise PolicyError(
            f"scores gives {show(scores[row])}, but needs a finite best score and no NaN. "
            "Look for an overflow, or a mask that rules out every action.",
            row=row,
        )
    return scores


def _epsilon_greedy(
    function: Policy, epsilon: float, n_actions: int | None, observations: Any
) -> NDArray[np.float64]:
    output, n, schema = function(observations), n_rows(observations), _numbered_schema()
    if schema.form is not None and getattr(output, "shape", ()) != (n, schema.n_actions):
        output = combination_probabilities(output, n, schema.form, "scores")[0]
    values = outputs.as_rows(output, n, "scores")
    if n_actions is None and values.ndim == 1 and values.dtype.kind != "f" and schema.n_actions:
        n_actions = schema.n_actions - schema.first
    if n_actions is not None and values.size == n:
        outputs.check_finite(values, "scores")
        k = n_actions + schema.first if n_actions + schema.first == schema.n_actions else n_actions
        taken = outputs.check_labels(output, values.reshape(n), k, "scores")
        scores, best = np.zeros((n, k)), taken
        scores[:, : schema.first] = -np.inf
    else:
        scores = _check_scores(values)
        if n_actions not in (None, k := scores.shape[1]):
            raise PolicyError(
                f"scores has {k} columns, but n_actions is {n_actions}. Leave it out."
            )
        scores = schema.from_start(scores, -np.inf)
        # With no exploration to renormalise, `masked` takes the best action that it allows.
        best = (scores if epsilon else outputs.within_masks(scores)).argmax(axis=1)
    allowed = np.isfinite(scores)
    uniform = allowed / allowed.sum(axis=1, keepdims=True)
    return (1 - epsilon) * outputs.one_hot(best, scores.shape[1]) + epsilon * uniform


def _numbered_schema() -> Schema:
    schema = current().schema
    if schema.form is not None and schema.n_actions is None:
        raise PolicyError(
            "this adapter chooses among numbered actions, but the log's have a continuous part or "
            "too many combinations. Return probabilities or a torch distribution for each part."
        )
    return schema


def _gaussian(function: Policy, std: Any, low: Any, high: Any, observations: Any) -> Any:
    if current().schema.n_actions is not None:
        raise PolicyError(
            "gaussian needs continuous actions. For discrete ones use epsilon_greedy."
        )
    mean = outputs.check_continuous(function(observations), n_rows(observations), None, "mean")
    if len(std) not in (1, mean.shape[1]):
        raise PolicyError(
            f"mean gives {mean.shape[1]} numbers an action, but there are {len(std)} in std, low "
            "and high. Give one number, or one for each."
        )
    return BoundedNormal(mean, std, low, high)


def _softmax(function: Policy, temperature: float, observations: Any) -> NDArray[np.float64]:
    output, schema = function(observations), _numbered_schema()
    values = outputs.as_rows(output, n_rows(observations), "scores")
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        if outputs.exact_probabilities(output) is not None:
            values = np.log(values)
        scores = schema.from_start(_check_scores(values), -np.inf)
        # The same as renormalising afterwards, but for underflow.
        inside = outputs.within_masks(scores)
        scores = np.where(np.isfinite(inside).any(axis=1, keepdims=True), inside, scores)
        weights = np.exp((scores - scores.max(axis=1, keepdims=True)) / temperature)
    return weights / weights.sum(axis=1, keepdims=True)


def _row_by_row(function: Callable[[Any], Any], observations: Any) -> Any:
    answers: list[Any] = []
    has_parts, is_label = current().schema.form is not None, True
    for row in range(n_rows(observations)):
        try:
            output = function(map_leaves(itemgetter(row), observations))
        except Exception as error:
            message = f"the function failed with {type(error).__name__}: {error}."
            raise PolicyError(message, row=row) from error
        is_label &= isinstance(output, str)
        # Copied, since the function may fill the same buffer each time.
        if has_parts:
            answers.append(
                map_leaves(lambda p: np.array(outputs.as_numbers(p, "the function")), output)
            )
            continue
        answer = np.array(outputs.as_numbers(output, "the function"))
        answers.append(answer[0] if answer.ndim > 1 and len(answer) == 1 else answer)
        if answers[-1].shape != answers[0].shape:
            raise PolicyError(
                f"the function returned shape {answers[0].shape} and then {answers[-1].shape}. "
                "Return the same form for every observation.",
                row=row,
            )
    if has_parts:
        return stack_parts(answers)
    return outputs.Positions(np.stack(answers)) if is_label else np.stack(answers)
