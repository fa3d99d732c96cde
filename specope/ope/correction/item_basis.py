"""Fixed functions of a state and an item of a catalogue."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.correction import tuning
from specope.ope.inputs import TargetPolicy
from specope.policies.catalogue import FeaturePolicy

FAVOUR = slice(-3, None)


class ItemBasis:
    """The functions that are balanced, on a `share` of the rows.

    They are the state's spline; the item's features, their squares and their products with the
    state; d times the spline and d^2, for the item's squared distance d from the policy's choice;
    and last a quadratic in d times how far the policy favours the item over all states, which is 1
    on average. That is for what the policy knows of an item beyond its features.

    Attributes:
        features: Each item's own.
        taken: The logged item of each of the `rows`.
        chosen: The policy's draws in their states, [n, m].
        shares: For each item, its share of those draws.
        censoring: Each row's weight for censoring.
        kernels: That weight times ever narrower kernels of d, [k, n]. Under one, the functions need
            to fit only near the policy's choices, as in local regression.
    """

    def __init__(self, target: TargetPolicy, share: float) -> None:
        self._log = log = target.log
        items, policy = log.dataset.logged_as, replace(target.problem).policy
        assert isinstance(policy, FeaturePolicy)
        assert items is not None
        assert items.action_features is not None
        self.rows = fixed_sample(len(log), round(share * len(log)))
        self.parts = list(slices(len(self.rows), log.affordable(tuning.ROWS_A_PASS)))
        self.taken = items.actions[self.rows]
        self.features = items.action_features
        self._codes = codes = log.action_coder.codes(items.action_features).astype(np.float64)
        self._axes = _leading_axes(codes[self.taken[: tuning.TRIAL_ROWS]])
        self._state_axes = _leading_axes(log.state_basis.columns(self.states(self.parts[0])))

        # A random policy's centre comes from other draws than those at which it is read.
        count = tuning.ITEM_DRAWS if target.random else 1
        drawn = np.vstack(
            [policy.items(self.states(part), count * (1 + target.random)) for part in self.parts]
        )
        self._centres, self.chosen = drawn[:, :count], drawn[:, -count:]
        self.shares = np.bincount(self.chosen.ravel(), minlength=len(codes)) / self.chosen.size
        self._favour = self.shares / (self.shares @ self.shares)
        distances = np.concatenate([self._distances(part, self.taken[part]) for part in self.parts])
        self._scale = float(distances.mean()) or 1.0
        widths = np.quantile(distances, tuning.NEAREST_SHARES) + 1e-9 * self._scale
        self.censoring = log.censoring_weights(self.rows)
        self.kernels = self.censoring * np.exp(-distances / widths[:, None])
        self.size = self(slice(1), self.chosen[:1]).shape[1]

    def states(self, part: slice) -> Array:
        return take(self._log.dataset.observations, self.rows[part])

    def _distances(self, part: slice, items: Array) -> Array:
        return np.square(self._codes[items] - self._codes[self._centres[part]].mean(1)).sum(1)

    def __call__(self, part: slice, items: Array) -> Array:
        """Their means [n, p] over the `items` [n, m], in the states of some of the `rows`."""
        basis, states = self._log.state_basis, self.states(part)
        spline, columns = basis(states), basis.columns(states) @ self._state_axes
        columns = np.c_[np.ones(len(columns)), columns]
        centres = self._codes[self._centres[part]].mean(1) @ self._axes
        features = self._codes[items] @ self._axes
        distances = np.stack([self._distances(part, own) for own in items.T], 1) / self._scale
        terms = [
            spline,
            centres,
            (features.mean(1)[:, :, None] * columns[:, None]).reshape(len(items), -1),
            np.square(features).mean(1),
            distances.mean(1, keepdims=True) * spline,
            np.square(distances).mean(1, keepdims=True),
            (self._favour[items, None] * distances[..., None] ** np.arange(3)).mean(1),
        ]
        return np.hstack(terms)

    def logged(self, *first: Array) -> Iterator[tuple[slice, Array]]:
        """Parts of the `rows`, with any `first` columns and the functions at the logged items."""
        for part in self.parts:
            functions = self(part, self.taken[part, None])
            yield part, np.hstack([*(columns[part] for columns in first), functions])


def _leading_axes(columns: Array) -> Array:
    """All the columns if they are few, and else their first principal components."""
    if columns.shape[1] <= tuning.MOST_AXES:
        return np.eye(columns.shape[1])
    return np.linalg.eigh(np.cov(columns.T))[1][:, -tuning.MOST_AXES :]
