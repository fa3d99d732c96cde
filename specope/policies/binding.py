"""The one door through which the library calls a user's policy."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies import densities, outputs
from specope.policies.batches import PolicyError, chunks, leaves, map_leaves, n_rows, show
from specope.policies.compound import combination_probabilities, read_compound
from specope.policies.d3rlpy import is_d3rlpy
from specope.policies.kinds import as_function
from specope.policies.masks import Masked
from specope.policies.model import ModelPolicy
from specope.policies.probe import BatchProbe
from specope.policies.random_stream import RandomStream
from specope.policies.recurrence import Carried, NeedsMemory, Remembering
from specope.policies.sb3 import is_sb3
from specope.policies.schema import Schema, Scope, numbers_taken_as_positions
from specope.policies.tables import TablePolicy
from specope.support.advice import Advice, Option
from specope.support.extended import POLICY_MEMORY, as_logged, view_of
from specope.support.text import shortened

Floats = NDArray[np.float64]

# Actions this far past the log's are a mistake, and their one-hot rows would fill the memory.
_SPARE_ACTIONS = 256


class BoundPolicy:
    """A policy tied to an action space, whose every answer is checked. Made by `bind`.

    Attributes:
        sampled: Whether the policy gives actions, which may be random draws, rather than
            probabilities. For discrete actions it is known after the first call.
        rows_per_call: The most observations that the policy is given at once, if that is limited.
    """

    def __init__(
        self,
        function: Callable[[Any], Any],
        *,
        discrete: bool,
        n_actions: int | None,
        action_dim: int | None,
        seed: int,
        name: str,
        notes: tuple[str, ...] = (),
        schema: Schema | None = None,
        rows_per_call: int | None = None,
        remembering: Remembering | None = None,
        view: Any = None,
    ) -> None:
        self._scope = Scope(schema or Schema(n_actions), remarks=dict.fromkeys(notes, False))
        self._form = self._scope.schema.form
        self.rows_per_call = rows_per_call
        self.name = name
        self.discrete = discrete
        self.sampled = not discrete
        self._function, self._remembering = function, remembering
        self._view = view  # From a log's learned states to what it logged.
        self._carried: Any = None  # To and from the last call of a recurrent policy.
        self._n_actions = n_actions or 1
        self._width = self._n_actions
        self._action_dim = action_dim
        self._stream = RandomStream(seed)
        self._probe = BatchProbe(self._numbers, name)

    @property
    def notes(self) -> tuple[str, ...]:
        """Plain sentences on what was assumed about the policy, in its calls so far."""
        return tuple(text for text, is_doubt in self._remarks().items() if not is_doubt)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The assumptions that could as well be wrong."""
        return tuple(text for text, is_doubt in self._remarks().items() if is_doubt)

    def _remarks(self) -> dict[str, bool]:
        return self._scope.remarks | numbers_taken_as_positions(self._scope, self.name)

    def __call__(self, observations: Any) -> Floats:
        """`probabilities` if the actions are discrete, and otherwise `actions`."""
        return self.probabilities(observations) if self.discrete else self.actions(observations)

    def probabilities(self, observations: Any) -> Floats:
        """Action probabilities [n, k]; an integer action becomes a one-hot row.

        k is at least `n_actions`. It grows, and stays grown, when the policy names more actions.
        """
        if not self.discrete:
            raise PolicyError(f"{self.name} has continuous actions: ask for `actions`.")
        parts = self._in_chunks(observations, self._read_discrete)
        if len(parts) == 1:
            return parts[0]
        probs = np.zeros((n_rows(observations), self._width))
        for rows, part in zip(self._chunks(observations), parts, strict=True):
            probs[rows, : part.shape[1]] = part
        return probs

    def actions(self, observations: Any) -> Floats:
        """One draw [n, m] of actions that are not numbered, as `Dataset.actions` holds them."""
        if self.discrete:
            raise PolicyError(f"{self.name} has discrete actions: ask for `probabilities`.")
        parts = self._in_chunks(observations, self._read_continuous)
        return np.concatenate(parts) if parts else np.zeros((0, self._action_dim or 0))

    def draws(self, observations: Any, count: int) -> Floats:
        """So many independent draws of such actions, [n, count, m]."""
        return np.stack([self.actions(observations) for _ in range(count)], axis=1)

    def step(self, observations: Any) -> tuple[Floats, NDArray[Any]]:
        """The answers of a recurrent policy, and the flat memories that it goes on with."""
        read = self._read_discrete if self.discrete else self._read_continuous
        parts = self._in_chunks(observations, lambda *call: (read(*call), self._carried.after))
        answers, memories = zip(*parts, strict=True)
        width = answers[-1].shape[1]
        padded = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in answers]
        return np.concatenate(padded), np.concatenate(memories)

    def log_density(self, observations: Any, actions: Any) -> Floats | None:
        """The logarithm [n] of the probability or density of `actions`, stored as in the log.

        It is None if the policy only gives draws. Where actions are clipped, each bound has a
        probability in place of a density.
        """
        actions = np.asarray(actions)
        if self.discrete:
            probabilities = self.probabilities(observations)[np.arange(len(actions)), actions]
            with np.errstate(divide="ignore"):
                return None if self.sampled else np.log(probabilities)
        function = self._function
        function = function.distribution if isinstance(function, ModelPolicy) else function
        slices = self._chunks(observations)

        def read(output: Any, n: int) -> Floats | None:
            taken = actions[next(slices)].reshape(n, -1).astype(np.float64)
            if self._form is not None:
                return read_compound(output, n, self._form, self.name).log_density(taken)
            self._read_continuous(output, n)
            return densities.log_density(output, taken)

        parts = self._in_chunks(observations, read, function)
        return None if any(part is None for part in parts) else np.concatenate([[], *parts])

    def _chunks(self, observations: Any) -> Iterator[slice]:
        most = self.rows_per_call or (self._view and self._view.rows_at_once)
        return chunks(observations, most)

    def _in_chunks(
        self, observations: Any, read: Callable[[Any, int], Any], function: Any = None
    ) -> list[Any]:
        parts = []
        with self._stream.active(), self._scope.entered():
            for rows in self._chunks(observations):
                chunk = map_leaves(itemgetter(rows), observations)
                chunk = chunk if self._view is None else self._view(chunk)
                chunk = chunk if self._remembering else as_logged(chunk)
                try:
                    parts.append(read(self._call(chunk, function), rows.stop - rows.start))
                except PolicyError as error:
                    if error.row is None:
                        raise
                    seen = shortened(", ".join(show(leaf[error.row]) for leaf in leaves(chunk)))
                    row = rows.start + error.row
                    raise PolicyError(
                        f"{error} This was row {row}, with observation {seen}.", row=row
                    ) from error
                self._probe.check(chunk)
        return parts

    def _call(self, batch: Any, function: Any = None) -> Any:
        function = self._function if function is None else function
        if (given := self._remembering) is not None:
            self._carried = Carried(given.layout, given.recall(batch[POLICY_MEMORY]))
            function, batch = partial(self._carried.through, function), as_logged(batch)
        try:
            # A copy, so that a policy that writes into its input cannot alter the log.
            return function(map_leaves(partial(np.array, order="C"), batch))
        except MemoryError:
            raise
        except NeedsMemory as error:
            raise NeedsMemory(f"{self.name}: {error}", error.layout) from None
        except PolicyError as error:
            raise PolicyError(f"{self.name}: {error}", row=error.row) from error
        except Exception as error:
            raise PolicyError(
                f"{self.name} failed on a batch of {n_rows(batch)} observations with "
                f"{type(error).__name__}: {str(error).rstrip('.')}. {outputs.ONE_OBSERVATION} "
                "If it needs tensors, wrap it in specope.policies.TorchPolicy."
            ) from error

    def _numbers(self, batch: Any) -> NDArray[Any]:
        output, n = self._call(batch), n_rows(batch)
        if self._form is None:
            return outputs.as_rows(output, n, self.name)
        return (self._read_discrete if self.discrete else self._read_continuous)(output, n)

    def _read_continuous(self, output: Any, n: int) -> Floats:
        if self._form is not None:
            return read_compound(output, n, self._form, self.name).draw()
        actions = outputs.check_continuous(output, n, self._action_dim, self.name)
        self._action_dim = actions.shape[1]
        return actions

    def _read_discrete(self, output: Any, n: int) -> Floats:
        if self._form is not None:
            probs, exact = combination_probabilities(output, n, self._form, self.name)
            self.sampled |= not exact
            return probs
        values = outputs.as_rows(output, n, self.name)
        outputs.check_finite(values, self.name)
        if values.ndim == 1 or (values.shape == (n, 1) and self._column_holds_actions(values)):
            limit = self._n_actions + _SPARE_ACTIONS
            labels = outputs.check_labels(output, values.reshape(n), limit, self.name)
            self.sampled = True
            self._width = max(self._width, int(labels.max()) + 1)
            return outputs.one_hot(labels, self._width)
        schema = self._scope.schema
        if values.ndim != 2 or schema.from_start(values).shape[1] < self._n_actions:
            raise PolicyError(
                f"{self.name} returned shape {values.shape} for {n} observations. Return integer "
                f"actions of shape {(n,)}, or probabilities of shape "
                f"{(n, self._n_actions - schema.first)}, with a column for every action from "
                f"{schema.first + schema.offset} to {self._n_actions + schema.offset - 1}."
            )
        tolerance = outputs.sum_tolerance(output)
        probs = schema.from_start(outputs.check_probabilities(values, self.name, tolerance))
        self._width = max(self._width, probs.shape[1])
        missing = self._width - probs.shape[1]
        return np.pad(probs, ((0, 0), (0, missing))) if missing else probs

    def _column_holds_actions(self, column: NDArray[Any]) -> bool:
        """Whether [n, 1] means actions. Only ones could also be the probability of action 0."""
        if self.sampled or not np.allclose(column, 1):
            return True
        is_float = column.dtype.kind == "f"
        if is_float == (self._n_actions == 1):
            return not is_float
        raise PolicyError(
            f"{self.name} returned ones of shape {column.shape}, which could mean action 1 or "
            "probability 1 for action 0. Return integer actions of shape (n,), or float "
            f"probabilities of shape (n, {self._n_actions})."
        )


def bind(
    pi: Any,
    *,
    discrete: bool,
    n_actions: int | None,
    action_dim: int | None,
    seed: int,
    name: str = "pi",
    log: Any = None,
) -> BoundPolicy:
    """Tie any supported kind of policy to an action space.

    The policy is called in chunks, on copies of the observations. It draws from its own seeded
    stream of the global `random`, NumPy and torch generators, whose state is restored afterwards.

    Args:
        pi: A function, table, torch module, or scikit-learn, Stable-Baselines3 or d3rlpy model.
            One that is already bound starts afresh.
        discrete: Whether actions are labels.
        n_actions: How many labels there are at least, if discrete.
        action_dim: The number of values in an action, if continuous.
        seed: Seeds the policy's random draws.
        name: What error messages call the policy.
        log: The `Dataset` whose column names, action labels and action space the policy may use.
    """
    bound = isinstance(pi, BoundPolicy)
    remembering = pi._remembering if bound else None
    if isinstance(pi, Remembering):
        remembering, pi = pi, pi.policy
    function, notes = (pi._function, pi.notes) if bound else (as_function(pi, name), ())
    view = pi._view if bound and log is None else view_of(log)
    schema = Schema.of(view.log if view_of(log) else log, n_actions if discrete else None)
    if bound and log is None:
        schema = replace(pi._scope.schema, n_actions=schema.n_actions)
    _check_kind(function, schema, discrete, name)
    given, agent = (pi.given, pi.function) if isinstance(pi, Masked) else (pi, function)
    if isinstance(agent, ModelPolicy) and agent.can_sample and (is_sb3(given) or is_d3rlpy(given)):
        notes = (
            f"{name} was taken to act deterministically. For the value of its random actions, "
            "wrap it in specope.policies.from_sb3 or from_d3rlpy with deterministic=False.",
        )
    if isinstance(agent, ModelPolicy) and not bound:
        notes += agent.notes
    return BoundPolicy(
        function,
        discrete=discrete,
        n_actions=n_actions,
        action_dim=action_dim,
        seed=seed,
        name=name,
        notes=notes,
        schema=schema,
        rows_per_call=pi.rows_per_call if bound else None,
        remembering=remembering,
        view=view,
    )


def _check_kind(function: Callable[[Any], Any], schema: Schema, discrete: bool, name: str) -> None:
    """Refuses what would give answers of a readable shape but another meaning."""
    function = function.function if isinstance(function, Masked) else function
    if isinstance(function, ModelPolicy) and function.sizes is not None:
        logged = None if schema.form is None else tuple(schema.form.sizes.tolist())
        if logged != function.sizes and (discrete or logged is not None):
            raise PolicyError(
                Advice(
                    f"{name} is a model whose action has parts with {function.sizes} values, but "
                    "the log's action does not. Give the log the model's `%s`.",
                    Option("action_space"),
                )
            )
    elif isinstance(function, ModelPolicy) and function.discrete != discrete:
        if function.discrete:
            raise PolicyError(f"{name} is a model with discrete actions. {outputs.FLOAT_LOG}")
        raise PolicyError(
            f"{name} is a model with continuous actions, but the log's are discrete. If they are "
            "amounts, log them as floats."
        )
    table = function.table if isinstance(function, TablePolicy) else None
    is_vector = isinstance(table, np.ndarray) and table.ndim == 1 and table.dtype.kind == "f"
    if discrete and is_vector and np.isclose(np.asarray(table).sum(), 1):
        raise PolicyError(
            f"{name} is {show(table)}, which could be one action a state or the same probabilities "
            "in all states. Give actions as integers, or probabilities as one row a state."
        )
