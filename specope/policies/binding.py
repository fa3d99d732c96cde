"""The one door through which the library calls a user's policy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies import _outputs
from specope.policies._batches import PolicyError, chunks, copy_rows, n_rows
from specope.policies._kinds import as_function
from specope.policies._random import RandomStream

Floats = NDArray[np.float64]

# An answer for one observation can pass for a batch's only if it is as long as the batch.
_SMALL_BATCH = 64
# Actions this far past the log's are a mistake, and their one-hot rows would fill the memory.
_SPARE_ACTIONS = 256


class BoundPolicy:
    """A policy tied to an action space, whose every answer is checked. Made by `bind`.

    Attributes:
        sampled: Whether the policy gives actions, which may be random draws, rather than
            probabilities. For discrete actions it is known after the first call.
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
    ) -> None:
        self.name = name
        self.discrete = discrete
        self.sampled = not discrete
        self._function = function
        self._n_actions = n_actions or 1
        self._width = self._n_actions
        self._action_dim = action_dim
        self._stream = RandomStream(seed)
        self._takes_batches = False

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
        for rows, part in zip(chunks(observations), parts, strict=True):
            probs[rows, : part.shape[1]] = part
        return probs

    def actions(self, observations: Any) -> Floats:
        """One draw [n, m] of the continuous actions."""
        if self.discrete:
            raise PolicyError(f"{self.name} has discrete actions: ask for `probabilities`.")
        parts = self._in_chunks(observations, self._read_continuous)
        return np.concatenate(parts) if parts else np.zeros((0, self._action_dim or 0))

    def _in_chunks(
        self, observations: Any, read: Callable[[Any, int, int], Floats]
    ) -> list[Floats]:
        parts = []
        with self._stream.active():
            for rows in chunks(observations):
                n = rows.stop - rows.start
                if not self._takes_batches and n <= _SMALL_BATCH:
                    longer = copy_rows(observations, np.arange(n + 1) % n)
                    _outputs.as_rows(self._call(longer), n + 1, self.name)
                parts.append(read(self._call(copy_rows(observations, rows)), n, rows.start))
                self._takes_batches = True
        return parts

    def _call(self, batch: Any) -> Any:
        try:
            return self._function(batch)
        except MemoryError:
            raise
        except PolicyError as error:
            raise PolicyError(f"{self.name}: {error}") from error
        except Exception as error:
            raise PolicyError(
                f"{self.name} failed on a batch of {n_rows(batch)} observations with "
                f"{type(error).__name__}: {error}. {_outputs.ONE_OBSERVATION}"
            ) from error

    def _read_continuous(self, output: Any, n: int, first_row: int) -> Floats:
        actions = _outputs.check_continuous(output, n, self._action_dim, self.name, first_row)
        self._action_dim = actions.shape[1]
        return actions

    def _read_discrete(self, output: Any, n: int, first_row: int) -> Floats:
        values = _outputs.as_rows(output, n, self.name)
        _outputs.check_finite(values, self.name, first_row)
        if values.ndim == 1 or (values.shape == (n, 1) and self._column_holds_actions(values)):
            limit = self._n_actions + _SPARE_ACTIONS
            labels = _outputs.check_labels(values.reshape(n), limit, self.name, first_row)
            self.sampled = True
            self._width = max(self._width, int(labels.max()) + 1)
            return _outputs.one_hot(labels, self._width)
        if values.ndim != 2 or values.shape[1] < self._n_actions:
            raise PolicyError(
                f"{self.name} returned shape {values.shape} for {n} observations. Return integer "
                f"actions of shape {(n,)}, or probabilities of shape {(n, self._n_actions)}, "
                f"with a column for every action from 0 to {self._n_actions - 1}."
            )
        tolerance = _outputs.sum_tolerance(output)
        probs = _outputs.check_probabilities(values, self.name, first_row, tolerance)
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
) -> BoundPolicy:
    """Tie any supported kind of policy to an action space.

    The policy is called in chunks, on copies of the observations. It draws from its own seeded
    stream of the global `random`, NumPy and torch generators, whose state is restored afterwards.

    Args:
        pi: A function, table, torch module, or Stable-Baselines3 or d3rlpy model.
        discrete: Whether actions are labels.
        n_actions: How many labels there are at least, if discrete.
        action_dim: The number of values in an action, if continuous.
        seed: Seeds the policy's random draws.
        name: What error messages call the policy.
    """
    return BoundPolicy(
        as_function(pi, name),
        discrete=discrete,
        n_actions=n_actions,
        action_dim=action_dim,
        seed=seed,
        name=name,
    )
