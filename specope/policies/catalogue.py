"""A policy over many items, as one that chooses what the items are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies import outputs
from specope.policies.batches import PolicyError
from specope.policies.binding import BoundPolicy, Floats, bind

_MOST_SCORES = 4_000_000  # A policy may score every item for each row of a call.


class FeaturePolicy(BoundPolicy):
    """Its continuous action is the row of features of the item that a discrete policy draws.

    Args:
        log: The log of discrete actions, with its `action_features`.
    """

    def __init__(self, pi: Any, log: Any, seed: int, name: str) -> None:
        self._features, count = log.action_features, len(log.action_features)
        bound = bind(
            pi, discrete=True, n_actions=count, action_dim=None, seed=seed, name=name, log=log
        )
        vars(self).update(vars(bound), discrete=False)
        self._rng = np.random.default_rng([seed, 7])

    def actions(self, observations: Any) -> Floats:
        return self.draws(observations, 1)[:, 0]

    def draws(self, observations: Any, count: int) -> Floats:
        return np.asarray(self._features[self.items(observations, count)])

    def log_density(self, observations: Any, actions: Any) -> None:
        return None

    def items(self, observations: Any, count: int) -> NDArray[np.int64]:
        """Independent draws [n, count]. One call's probabilities serve them all."""
        limit = max(_MOST_SCORES // len(self._features), 1)
        self.rows_per_call = min(self.rows_per_call or limit, limit)
        found: list[NDArray[np.int64]] = []
        while (missing := count - sum(drawn.shape[1] for drawn in found)) > 0:
            parts = self._in_chunks(observations, partial(self._draw, count=missing))
            if not parts:
                return np.zeros((0, count), np.int64)
            fewest = min(part.shape[1] for part in parts)
            found.append(np.concatenate([part[:, :fewest] for part in parts]))
        return np.hstack(found)

    def _draw(self, output: Any, n: int, count: int) -> NDArray[np.int64]:
        """[n, count] from probabilities, and [n, 1] from actions."""
        k = len(self._features)
        if self._form is None and (values := outputs.as_rows(output, n, self.name)).ndim == 1:
            outputs.check_finite(values, self.name)
            return outputs.check_labels(output, values, k, self.name)[:, None]
        probabilities = self._read_discrete(output, n)
        if (beyond := probabilities[:, k:].any(1)).any():
            raise PolicyError(
                f"{self.name} takes an action beyond the {k:,} that have `action_features`. Give "
                "a row of features for every action that it may take.",
                row=int(beyond.argmax()),
            )
        # Each row sums to 1, so the totals of row i rise from i to i + 1.
        first, totals = np.arange(n)[:, None], probabilities[:, :k].cumsum()
        points = first + self._rng.random((n, 1 if self.sampled else count))
        return (np.searchsorted(totals, points, "right") - first * k).clip(0, k - 1)


class NearestItem:
    """The other way round: takes the item of the `log` that is nearest to a `policy`'s features."""

    def __init__(self, policy: Callable[[Any], Floats], log: Any) -> None:
        from scipy.spatial import KDTree

        self._policy, self._items = policy, np.unique(log.actions)
        std = log.action_features[self._items].std(0)
        self._std = np.where(std > 1e-12, std, 1.0)
        self._tree = KDTree(log.action_features[self._items] / self._std)

    def __call__(self, observations: Any) -> outputs.Positions:
        places = self._tree.query(self._policy(observations) / self._std)[1]
        return outputs.Positions(self._items[places])
