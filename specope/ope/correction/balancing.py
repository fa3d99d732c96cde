"""The ratio of actions in a catalogue, as weights that balance the log with the policy.

An item is logged too seldom for its own ratio, and a kernel on its features leaves too few rows. So
the weights are the least uneven ones under which fixed functions of the state and the item have the
policy's means: the Riesz regression of Chernozhukov, Newey and Singh (2022). Some may be negative.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.bellman import Solution
from specope.ope.correction import tuning
from specope.ope.correction.action_ratio import ActionRatios
from specope.ope.correction.candidates import SOLUTION, Candidates
from specope.ope.inputs import TargetPolicy
from specope.policies.catalogue import FeaturePolicy

_KERNELS, _FAVOUR = slice(-3 - len(tuning.NEAREST_SHARES), -3), slice(-3, None)
_LEFT_OUT = 1e12  # As a ridge.
_ROUNDING = 1e-4  # Of the largest reward. A pattern in smaller errors is not worth any noise.


class ItemBasis:
    """The functions that are balanced, on a `share` of the rows.

    They are the state's spline; the item's features, their squares and their products with the
    state; d, d^2 and d^4, for the item's squared distance d from the policy's choice; kernels of d;
    and last a quadratic in d times how far the policy favours the item over all states, which is 1
    on average. That is for what the policy knows of an item beyond its features. A quadratic alone
    leaves a bias as large as its noise. The higher term trades that for noise, which the interval
    shows (Calonico, Cattaneo and Titiunik, 2014).

    Attributes:
        taken: The logged item of each of the `rows`.
        chosen: The policy's draws in their states, [n, m].
        shares: For each item, its share of those draws.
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
        self._codes = codes = log.action_coder.codes(items.action_features).astype(np.float64)
        self._axes = _leading_axes(codes[self.taken[: tuning.TRIAL_ROWS]])
        self._state_axes = _leading_axes(log.state_basis.columns(self._states(self.parts[0])))

        # A random policy's centre comes from other draws than those at which it is read.
        count = tuning.ITEM_DRAWS if target.random else 1
        drawn = np.vstack(
            [policy.items(self._states(part), count * (1 + target.random)) for part in self.parts]
        )
        self._centres, self.chosen = drawn[:, :count], drawn[:, -count:]
        self.shares = np.bincount(self.chosen.ravel(), minlength=len(codes)) / self.chosen.size
        self._favour = self.shares / (self.shares @ self.shares)
        distances = np.concatenate([self._distances(part, self.taken[part]) for part in self.parts])
        self._scale = float(distances.mean()) or 1.0
        self._widths = np.quantile(distances / self._scale, tuning.NEAREST_SHARES) + 1e-9

    def _states(self, part: slice) -> Array:
        return take(self._log.dataset.observations, self.rows[part])

    def _distances(self, part: slice, items: Array) -> Array:
        return np.square(self._codes[items] - self._codes[self._centres[part]].mean(1)).sum(1)

    def __call__(self, part: slice, items: Array) -> Array:
        """Their means [n, p] over the `items` [n, m], in the states of some of the `rows`."""
        basis, states = self._log.state_basis, self._states(part)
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
            (distances[..., None] ** np.array([2, 4])).mean(1),
            np.exp(-distances[..., None] / self._widths).mean(1),
            (self._favour[items, None] * distances[..., None] ** np.arange(3)).mean(1),
        ]
        return np.hstack(terms)

    def logged(self) -> Iterator[tuple[slice, Array, Array]]:
        """Parts of the `rows`, with the functions at the logged items and the censoring weights."""
        for part in self.parts:
            weights = self._log.censoring_weights(self.rows[part])
            yield part, self(part, self.taken[part, None]), weights


def _leading_axes(columns: Array) -> Array:
    """All the columns if they are few, and else their first principal components."""
    if columns.shape[1] <= tuning.MOST_AXES:
        return np.eye(columns.shape[1])
    return np.linalg.eigh(np.cov(columns.T))[1][:, -tuning.MOST_AXES :]


def balanced_ratios(target: TargetPolicy, solution: Solution, share: float) -> ActionRatios:
    """The kernels and the favour cost noise, so they count only as far as the TD errors ask."""
    log, basis = target.log, ItemBasis(target, share)
    errors = _td_errors(target, solution, basis)
    sums = [
        ((x.T * c) @ x, (c * errors[part]) @ x, c @ basis(part, basis.chosen[part]))
        for part, x, c in basis.logged()
    ]
    gram, moment, wanted = (np.sum(terms, 0) for terms in zip(*sums, strict=True))
    ridge = np.full(len(gram), tuning.RIDGE_ROWS)
    ridge[: log.state_basis.size], ridge[_FAVOUR] = 1e-9 * len(errors), _LEFT_OUT
    fitted = np.linalg.solve(gram + np.diag(ridge), moment)
    residuals = errors - np.concatenate([x @ fitted for _, x, _ in basis.logged()])
    noise = float(residuals.var()) + _ROUNDING**2
    between, pairs = _item_variance(residuals, basis.taken)
    if items_differ := between > 2 * noise * (2 / pairs) ** 0.5:
        # However sure an item's few rows are, they must not take all the weight.
        ridge[_FAVOUR] = tuning.LEAST_ROWS
    # The nearest items are favoured ones too, and their rewards are often the noisiest.
    to_kernels = np.linalg.inv(gram + np.diag(ridge))[:, _KERNELS]
    variances = sum(
        (residuals[part] ** 2 + _ROUNDING**2) @ np.square(x @ to_kernels)
        for part, x, _ in basis.logged()
    )
    if not (np.square(moment @ to_kernels) > tuning.CURVED**2 * variances).any():
        ridge[_KERNELS] = _LEFT_OUT

    slopes = np.linalg.solve(gram + np.diag(ridge), wanted) / gram[0, 0]
    weights = log.per_row(np.float64)
    weights[:] = 0
    for part, x, censoring in basis.logged():
        weights[basis.rows[part]] = censoring * (x @ slopes)
    # The favoured items' own effects, where no rows make up for them. They may all lean one way.
    unbalanced = float((wanted / gram[0, 0] - gram @ slopes)[_FAVOUR][0])
    exposure = unbalanced**2 if items_differ else float(basis.shares @ basis.shares)
    unknown = between * exposure * max(solution.horizon, 1.0) ** 2
    offsets = np.zeros((len(log), 0), np.float32)
    return ActionRatios(weights, offsets, np.ones(1), 1 / float(weights @ weights), unknown)


def _td_errors(target: TargetPolicy, solution: Solution, basis: ItemBasis) -> Array:
    log, candidates, found = target.log, Candidates(solution), []
    for rows in (basis.rows[part] for part in basis.parts):
        q, v = candidates.on_rows(target.rows(rows))[..., SOLUTION]
        ahead = v[:, max(candidates.knots - 2, 0) :].mean(1)
        found.append(log.rewards(rows) + log.discount.gamma * ahead - q[:, -1])
    return np.nan_to_num(np.concatenate(found))


def _item_variance(errors: Array, items: Array) -> tuple[float, int]:
    """That of an item's own effect: the mean product of the errors in so many pairs of its rows."""
    counts, sums = np.bincount(items), np.bincount(items, errors)
    pairs = max(int(counts @ (counts - 1)), 1)
    return max(float(sums @ sums - errors @ errors), 0.0) / pairs, pairs
