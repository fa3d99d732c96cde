"""A model of the behaviour policy, which made the log.

The parts of an action are taken for independent given the state. Models are fitted to each half of
the rows, and chosen by how well they predict the other half.
"""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import Tree, take
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import tuning
from specope.ope.inputs.basis import StateBasis


class BehaviourPolicy:
    """Attributes:
    real: For each part of an action, whether it is a real number, and not one of a few values.
    bandwidths: For each real part, how near two actions must be to count as alike.
    """

    def __init__(self, dataset: Dataset, basis: StateBasis) -> None:
        import sklearn.ensemble  # noqa: F401  Its threads can be limited only once it is loaded.

        self._dataset, self._basis = dataset, basis
        rows = fixed_sample(len(dataset), tuning.BEHAVIOUR_ROWS)
        parts = (take(dataset.observations, rows[part]) for part in slices(len(rows), 1024))
        x = np.concatenate([self._columns(part) for part in parts])
        actions, halves = dataset.actions[rows].reshape(len(rows), -1), _halves(rows)
        self.real = np.array([len(np.unique(a)) > tuning.MOST_LEVELS for a in actions.T])
        self.real &= not dataset.discrete
        if dataset.action_form is not None and not dataset.discrete:
            self.real &= dataset.action_form.sizes == 0
        # Narrower than is best for a density, so that the kernel's bias is below its noise.
        width = tuning.BANDWIDTH * len(dataset) ** (-1 / (4 + self.real.sum()))
        with threadpool_limits(1):
            self._parts = [
                _Amount(x, a.astype(float), halves, width) if real else _Choice(x, a, halves)
                for a, real in zip(actions.T, self.real, strict=True)
            ]
        self._amounts = [part for part in self._parts if isinstance(part, _Amount)]
        self.bandwidths = np.array([part.bandwidth for part in self._amounts])

    def _columns(self, observations: Tree) -> Array:
        columns = self._basis.columns(observations)
        return columns if columns.shape[1] else np.zeros((len(columns), 1), np.float32)

    def propensities(self, rows: Array) -> Array:
        """The probability or density of these logged rows' actions."""
        x = self._columns(take(self._dataset.observations, rows))
        actions, halves = self._dataset.actions[rows].reshape(len(rows), -1), _halves(rows)
        with threadpool_limits(1):
            pairs = zip(self._parts, actions.T, strict=True)
            return np.prod([part.likelihood(x, taken, halves) for part, taken in pairs], 0)

    def lacks(self, observations: Tree, actions: Array) -> Array:
        """[n, parts]: whether a real part lies where the logger never goes in such a state."""
        x, found = self._columns(observations), np.zeros(actions.shape, bool)
        halves = _halves(np.arange(len(x)))
        with threadpool_limits(1):
            for part, place in zip(self._amounts, np.flatnonzero(self.real), strict=True):
                found[:, place] = part.likelihood(x, actions[:, place], halves) <= part.least
        return found


def _halves(rows: Array) -> Array:
    """By a hash of the row's number, since a logger may alternate."""
    mixed = rows.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(63)).astype(bool)


def _held_out(
    models: list[Any], halves: Array, predict: Callable[[Any, Array], Array], *shape: int
) -> Array:
    """The first model serves the rows of the first half, and was trained on the second."""
    found = np.zeros((len(halves), *shape))
    for half, model in enumerate(models):
        if model is not None and len(rows := np.flatnonzero(halves == half)):
            found[rows] = predict(model, rows)
    return found


def _cross_fit(model: Any, x: Array, y: Array, halves: Array) -> list[Any]:
    others = (halves, ~halves)
    return [copy(model).fit(x[o], y[o]) if len(np.unique(y[o])) > 1 else None for o in others]


class _RuleWithSlips:
    """An epsilon-greedy logger, whose rule is one tree. Boosting needs trees for each action."""

    def fit(self, x: Array, y: Array) -> Self:
        from sklearn.tree import DecisionTreeClassifier

        self.classes_, y = np.unique(y, return_inverse=True)
        leaves = min(2 * len(self.classes_), tuning.MOST_LEAVES)
        self._tree = DecisionTreeClassifier(max_leaf_nodes=leaves, random_state=0).fit(x, y)
        slips = y[self._tree.predict(x) != y]
        self._follows = 1 - (len(slips) + 1) / (len(y) + 2)
        self._usual = np.bincount(slips, minlength=len(self.classes_)) + 1.0
        return self

    def predict_proba(self, x: Array) -> Array:
        ruled = self._tree.predict(x)[:, None] == np.arange(len(self._usual))
        others = self._usual * ~ruled
        return self._follows * ruled + (1 - self._follows) * others / others.sum(1, keepdims=True)


class _Choice:
    """One of several values: the best of their frequencies, a logistic model and trees."""

    def __init__(self, x: Array, values: Array, halves: Array) -> None:
        from sklearn.ensemble import HistGradientBoostingClassifier
        from sklearn.linear_model import LogisticRegression

        self._values, y, counts = np.unique(values, return_inverse=True, return_counts=True)
        self._frequencies = counts / len(y)
        models = [LogisticRegression(C=0.1, max_iter=tuning.LOGISTIC_STEPS, random_state=0)]
        few = len(counts) <= tuning.MOST_FOR_TREES
        models.append(HistGradientBoostingClassifier(**tuning.TREES) if few else _RuleWithSlips())
        with warnings.catch_warnings():
            # Stopping early is meant, and so are many rare actions.
            warnings.simplefilter("ignore", UserWarning)
            pairs = [[], *(_cross_fit(model, x, y, halves) for model in models)]
        self._pair = max(pairs, key=lambda pair: self._log_likelihood(pair, x, y, halves))
        self._calibration: Any = None
        if self._pair is pairs[2] and few:
            self._calibrate(x, y, halves)
        elif self._pair is pairs[2]:
            # A row just across one of the rule's edges would get many times its weight.
            self._pair = [_RuleWithSlips().fit(x, y)] * 2

    def _calibrate(self, x: Array, y: Array, halves: Array) -> None:
        """A few trees overrate an action where it is rare, and its rows then count too little."""
        from sklearn.isotonic import IsotonicRegression

        actions = np.arange(len(self._values))

        def predict(model: Any, rows: Array) -> Array:
            return model.predict_proba(x[rows]) @ (model.classes_[:, None] == actions)

        predicted = _held_out(self._pair, halves, predict, len(actions)).ravel()
        taken = (y[:, None] == actions).ravel()
        self._calibration = IsotonicRegression(out_of_bounds="clip").fit(predicted, taken)

    def _log_likelihood(self, pair: list[Any], x: Array, y: Array, halves: Array) -> float:
        return float(np.log(self._floored(_probabilities(pair, x, y, halves), y)).sum())

    def _floored(self, probabilities: Array, y: Array) -> Array:
        usual = self._frequencies[y]
        return np.where(probabilities > 0, probabilities.clip(tuning.LEAST_OF_USUAL * usual), usual)

    def likelihood(self, x: Array, values: Array, halves: Array) -> Array:
        y = np.searchsorted(self._values, values).clip(max=len(self._values) - 1)
        found = _probabilities(self._pair, x, y, halves)
        if self._calibration is not None:
            found = (found > 0) * self._calibration.predict(found).clip(min=1e-12)
        return np.where(
            self._values[y] == values, self._floored(found, y), 1 / tuning.BEHAVIOUR_ROWS
        )


def _probabilities(pair: list[Any], x: Array, y: Array, halves: Array) -> Array:
    """Of the classes `y`, or 0 where the row's model has never seen its class."""

    def predict(model: Any, rows: Array) -> Array:
        return (model.predict_proba(x[rows]) * (y[rows, None] == model.classes_)).sum(1)

    return _held_out(pair, halves, predict)


class _Amount:
    """A real number: a line and boosted trees give its mean, and a kernel the residual's density.

    Attributes:
        least: The density that one row alone would give.
    """

    def __init__(self, x: Array, values: Array, halves: Array, width: float) -> None:
        from scipy.ndimage import gaussian_filter1d
        from sklearn.ensemble import HistGradientBoostingRegressor
        from sklearn.linear_model import Ridge

        self._models: list[list[Any]] = []
        residuals = values
        for model in (Ridge(random_state=0), HistGradientBoostingRegressor(**tuning.TREES)):
            pair = _cross_fit(model, x.astype(float), residuals, halves)
            left = residuals - _held_out(pair, halves, lambda fit, rows: fit.predict(x[rows]))
            if left.var() < residuals.var():
                self._models, residuals = [*self._models, pair], left
        self.bandwidth = width * max(residuals.std(), 1e-3 * values.std())
        step, margin = self.bandwidth / 2, 4 * self.bandwidth
        edges = np.arange(residuals.min() - margin, residuals.max() + margin, step)
        self._grid = edges[1:] - step / 2
        self._density = gaussian_filter1d(np.histogram(residuals, edges, density=True)[0], 2)
        self.least = 1 / (len(values) * self.bandwidth * np.sqrt(2 * np.pi))

    def likelihood(self, x: Array, values: Array, halves: Array) -> Array:
        for pair in self._models:
            values = values - _held_out(pair, halves, lambda fit, rows: fit.predict(x[rows]))
        return np.interp(values, self._grid, self._density).clip(min=self.least)
