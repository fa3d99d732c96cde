"""What the present state and action explain, and whether anything else explains the rest."""

from functools import cached_property

import numpy as np

from specope.checks.excerpt import Excerpt, subsample
from specope.data.arrays import Array
from specope.learn.neighbours import squared_distances

_LEAST_VISITORS = 8  # Episodes in a cell. With fewer, its mean gives away each one's future.
_BLOCK = 50  # Rows of a long episode that count as one visitor.
_ROWS_IN_CELLS, _ROWS_IN_FEATURES = 12_000, 6_000
_QUERIES = 768
_THRESHOLDS = 4
_INDICATED = 16  # So many labels of a category have a feature each.
_LEAST_PAIRS = 100


def one_hot(values: Array, most: int) -> Array:
    """A column for each of the `most` commonest values."""
    distinct, counts = np.unique(subsample(values, 8192), return_counts=True)
    return (values[:, None] == distinct[np.argsort(-counts, kind="stable")[:most]]).astype(float)


def standardised(columns: Array) -> Array:
    """With mean 0 and variance 1, and far outliers drawn in. A constant column becomes 0."""
    centred = columns - columns.mean(axis=0)
    std = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    is_constant = std <= 1e-9 * np.abs(columns[0])
    centred *= 1 / np.where(is_constant, np.inf, std)
    return np.clip(centred, -30, 30, out=centred)


def ranks(values: Array) -> Array:
    """From 0 to 1. Equal values share their mean rank."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts / 2) / len(values))[place]


def products(these: Array, those: Array) -> Array:
    """Each column of `these` times each of `those`."""
    return (these[:, :, None] * those[:, None, :]).reshape(len(these), -1)


def action_columns(rows: Excerpt, at: Array) -> Array:
    """The actions of some rows as numbers."""
    return one_hot(rows.actions[at], 24) if rows.log.discrete else rows.actions[at].astype(float)


def _categories(rows: Excerpt) -> list[int]:
    """The columns of `states` that hold labels."""
    names, labels = rows.log.observation_names, rows.log.categories
    return [i for i, column in enumerate(rows.columns) if names and names[column] in labels]


def state_columns(rows: Excerpt, states: Array, hashes: Array) -> Array:
    """States as standardised numbers, with indicators for categories and for few states."""
    parts = [states, *(one_hot(states[:, column], _INDICATED) for column in _categories(rows)[:8])]
    if rows.states_recur:
        parts.append(one_hot(hashes, 32))
    columns = standardised(np.concatenate(parts, axis=1))
    return columns[:, columns.any(axis=0)]


def smooth_features(states: Array, actions: Array, most: int) -> Array:
    """About `most`: lines, ramps in one column, products with the action, and Fourier features."""
    inputs = np.c_[states, actions]
    if not inputs.shape[1]:
        return np.ones((len(inputs), 1))
    share = max(most - inputs.shape[1], 0) // 3
    knots = np.quantile(
        subsample(inputs, 512), np.linspace(0, 1, min(share // inputs.shape[1], 16) + 1), axis=0
    )
    widths = np.diff(knots, axis=0)
    knot, column = np.nonzero(widths > 0)
    ramps = np.clip((inputs[:, column] - knots[knot, column]) / widths[knot, column], 0, 1)
    rng = np.random.default_rng(0)
    angles = rng.normal(size=(inputs.shape[1], share)) * rng.choice([0.5, 1, 2], share)
    phases = inputs @ angles / np.sqrt(inputs.shape[1]) + rng.uniform(0, 2 * np.pi, share)
    crossed = products(states[:, : share // max(actions.shape[1], 1)], actions)
    fourier_features = np.cos(phases.astype(np.float32))
    return np.concatenate(
        [np.ones((len(inputs), 1)), inputs, ramps, crossed, fourier_features], axis=1
    )


def least_squares(features: Array, targets: Array, gram: Array | None = None) -> Array:
    """The coefficients, with a ridge that only settles ties."""
    gram = features.T @ features if gram is None else gram
    ridge = 1e-7 * max(len(features), 1) * np.eye(len(gram))
    return np.linalg.solve(gram + ridge, features.T @ targets)


def cell_means(cells: Array, values: Array, counted: Array | None = None) -> Array:
    """For each row, the mean of `values` over the `counted` rows of its cell."""
    counts = np.maximum(np.bincount(cells, counted), 1)
    values = values if counted is None else values * counted[:, None]
    means = np.empty((len(counts), values.shape[1]))
    for column in range(values.shape[1]):
        means[:, column] = np.bincount(cells, values[:, column]) / counts
    return means.take(cells, axis=0)


def blocks(rows: Excerpt) -> Array:
    """For each row, the number of its episode, or of its stretch of a long one."""
    return np.cumsum(rows.elapsed % _BLOCK == 0)


def score(
    residuals: Array, others: Array, freedom: int, *, robust: bool = True
) -> tuple[Array, Array, Array]:
    """Test whether the columns `others` predict each column of `residuals`.

    Returns for each a z-score, the variance that is predicted beyond chance, and the prediction.
    The `robust` statistic is the smaller of the plain one and the one that allows for unequal
    variances: the first fails where noise is uneven, and the second where events are rare.
    """
    n, k = residuals.shape
    sizes, axes = np.linalg.eigh(others.T @ others / n)
    kept = sizes > 1e-4
    if not (p := int(kept.sum())) or freedom < 5 * p:
        return np.zeros(k), np.zeros(k), np.zeros_like(residuals)
    basis = others @ (axes[:, kept] / np.sqrt(n * sizes[kept]))
    weights = basis.T @ residuals
    noise = np.maximum((residuals**2).sum(axis=0) / freedom, 1e-300)
    explained = (weights**2).sum(axis=0)
    statistic = explained / noise
    for column in np.flatnonzero(robust & (statistic > p + 3 * np.sqrt(2 * p))):
        terms = basis * residuals[:, column, None]
        inverse = np.linalg.pinv(terms.T @ terms, hermitian=True)
        statistic[column] = min(
            statistic[column], weights[:, column] @ inverse @ weights[:, column]
        )
    # Wilson and Hilferty's normal approximation of a chi-squared variable.
    z = (np.cbrt(statistic / p) - 1 + 2 / (9 * p)) / np.sqrt(2 / (9 * p))
    return z, np.maximum(explained - p * noise, 0) / n, basis @ weights


class Present:
    """Regression on the state and action, or on the state alone, in a sample of rows.

    Where the same ones recur, it takes the mean of each such cell, which is exact. Elsewhere it is
    least squares in smooth features, and `misfit` says how much those leave out.

    Attributes:
        at: The sampled rows.
        freedom: Their number, less that of the coefficients.
    """

    def __init__(self, rows: Excerpt, candidates: Array, *, with_action: bool = True) -> None:
        self._rows = rows
        visitor = blocks(rows)
        at = subsample(candidates, _ROWS_IN_CELLS)
        keys = (rows.pair if with_action else rows.state)[at]
        cells = np.unique(keys, return_inverse=True)[1]
        visits = np.unique(cells * (len(rows) + 1) + visitor[at]) // (len(rows) + 1)
        is_shared = (np.bincount(visits) >= _LEAST_VISITORS)[cells]
        self.is_exact = is_shared.mean() > (0.3 if rows.states_recur else 0.8)
        self.at = at = at[is_shared] if self.is_exact else subsample(at, _ROWS_IN_FEATURES)
        # The episode of each row, or its stretch if the episodes are few.
        self._clusters = rows.run[at] if len(rows.heads) >= _LEAST_VISITORS else visitor[at]
        if self.is_exact:
            self._cells = np.unique(cells[is_shared], return_inverse=True)[1]
            self.freedom = len(at) - int(self._cells.max()) - 1
            return
        self._states = state_columns(rows, rows.states[at], rows.state[at])
        self._actions = standardised(action_columns(rows, at))[:, : None if with_action else 0]
        inputs = self._states.shape[1] + self._actions.shape[1]
        most = min(len(at) // 8, 64 + 16 * inputs, 128 + inputs)
        self._features = smooth_features(self._states, self._actions, most)
        self._gram = self._features.T @ self._features
        self.freedom = len(at) - self._features.shape[1]

    def sharpen(self, values: Array) -> None:
        """Add the few thresholds that best fit each column, and what is left of it."""
        if self.is_exact:
            return
        # Not `values - left`, whose rounding would part equal rows by their outcomes.
        fitted = self._features @ least_squares(self._features, values, self._gram)
        left, inputs = values - fitted, np.c_[self._states[:, :32], fitted].T
        order = np.argsort(inputs, axis=1)
        ordered, below = np.take_along_axis(inputs, order, 1), np.arange(1, len(values))
        weights = (np.diff(ordered) > 0) / (below * below[::-1])
        added = []
        varies = np.ptp(values, axis=0) > 0
        for column in np.c_[left[:, varies], (values - values.mean(axis=0))[:, varies]].T:
            for _ in range(_THRESHOLDS):
                gains = np.cumsum(column[order], axis=1)[:, :-1] ** 2 * weights
                best = np.unravel_index(gains.argmax(), gains.shape)
                added.append(above := inputs[best[0]] > ordered[best])
                column = column - cell_means(above.astype(int), column[:, None])[:, 0]
        self.add(np.column_stack([left[:, :0], *added]))

    def add(self, columns: Array) -> None:
        """Regress on these functions of the present too."""
        if not self.is_exact:
            self._features = np.c_[self._features, columns]
            self._gram = self._features.T @ self._features
            self.freedom -= columns.shape[1]

    def residuals(self, values: Array, known: Array | None = None) -> Array:
        """What is left of each column of `values`, and 0 in the rows where it is not `known`."""
        if self.is_exact:
            left = values - cell_means(self._cells, values, known)
        elif known is None:
            left = values - self._features @ least_squares(self._features, values, self._gram)
        else:
            unknown = self._features[~known]
            gram, values = self._gram - unknown.T @ unknown, values * known[:, None]
            left = values - self._features @ least_squares(self._features, values, gram)
        return left if known is None else left * known[:, None]

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        """Some of the sampled rows, and for each the nearest one of another episode."""
        points = np.c_[self._states, self._actions].astype(np.float32)
        asked = subsample(np.arange(len(points)), _QUERIES)
        squares = squared_distances(points[asked], points)
        bounds = (
            np.searchsorted(self._clusters, self._clusters[asked], s) for s in ("left", "right")
        )
        for line, start, stop in zip(squares, *bounds, strict=True):
            line[start:stop] = np.inf
        return asked, squares.argmin(axis=1)

    @cached_property
    def _namesakes(self) -> list[tuple[Array, Array]]:
        """For each category with too many labels for the features: rows that share a label.

        The two rows of a pair are from different episodes.
        """
        found, shuffled = [], np.random.default_rng(0).permutation(len(self.at))
        for labels in self._rows.states[self.at][:, _categories(self._rows)].T:
            order = shuffled[np.argsort(labels[shuffled], kind="stable")]
            alike = np.diff(labels[order]) == 0
            paired = alike & (np.diff(self._clusters[order]) != 0)
            if (~alike).sum() >= _INDICATED and paired.sum() >= _LEAST_PAIRS:
                found.append((order[:-1][paired], order[1:][paired]))
        return found

    def misfit(self, residuals: Array, predicted: Array) -> Array:
        """How much variance of each column `predicted` could explain only for want of features.

        Both must then be functions of the present, which shows in what near rows share of them,
        or rows with the same label.
        """
        if self.is_exact:
            return np.zeros(residuals.shape[1])

        def shared(columns: Array, asked: Array, nearest: Array) -> Array:
            here, nearby = columns[asked], columns[nearest]
            sizes = np.sqrt((here**2).sum(axis=0) * (nearby**2).sum(axis=0))
            alike = (here * nearby).sum(axis=0) / np.maximum(sizes, 1e-300)
            return np.maximum(alike, 0) + 1 / np.sqrt(len(asked))

        pairs = (self._neighbours, *self._namesakes)
        shares = [shared(residuals, *pair) * shared(predicted, *pair) for pair in pairs]
        return np.max(shares, axis=0) * (residuals**2).mean(axis=0)

    @cached_property
    def is_sparse(self) -> bool:
        """Whether a row's own past is nearer to it than other episodes come.

        The past then helps to fit even a true state's effects, by more than `misfit` can tell.
        """
        if self.is_exact:
            return False
        rows, (asked, nearest) = self._rows, self._neighbours
        at = self.at[asked]
        apart = np.median(rows.distance(rows.states[at], rows.states[self.at[nearest]]))
        moved = rows.distance(rows.states[at], rows.following[at])[~rows.last[at]]
        anywhere = np.median(rows.distance(rows.states[at], rows.states[at[::-1]]))
        stride = np.median(moved) if len(moved) else np.inf
        return bool(apart > max(stride, min(0.1 * anywhere, 4 * stride or np.inf)))


def surprise(rows: Excerpt) -> Array:
    """How far each next observation is from its prediction, in the usual errors of the columns."""
    errors = surprise_by_column(rows)
    return np.sqrt(np.einsum("ij,ij->i", errors, errors))


def surprise_by_column(rows: Excerpt) -> Array:
    """The same for each column alone, [n, columns], and 0 where there is no next observation."""
    known = rows.followed & ~rows.terminated
    if known.sum() < 10:
        return np.zeros(rows.states.shape)
    some, moves = subsample(np.flatnonzero(known), 4096), rows.following - rows.states
    if rows.states_recur and rows.log.discrete:
        moves -= cell_means(np.unique(rows.pair, return_inverse=True)[1], moves, known)
    else:
        actions = action_columns(rows, np.arange(len(rows)))
        inputs = np.c_[np.ones(len(rows)), (rows.states - rows.states[0]) / rows.scale, actions]
        weights = np.zeros((inputs.shape[1], moves.shape[1]))
        for _ in range(3):  # Each round leaves out the largest residuals of the one before.
            residuals = rows.distance(moves[some], inputs[some] @ weights)
            fitted = some[residuals <= np.quantile(residuals, 0.75)]
            weights = least_squares(inputs[fitted], moves[fitted])
        moves -= inputs @ weights
    moves /= np.maximum(np.quantile(np.abs(moves[some]), 0.7, axis=0), 0.02 * rows.scale)
    return np.abs(moves, out=moves) * known[:, None]
