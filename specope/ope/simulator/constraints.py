"""Quadratic equations that all logged states obey, such as cos² + sin² = 1.

A model of the step never sees a state off such a surface, so nothing draws it back. Its small
errors then add up, until the policy is shown states that cannot be.
"""

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.learn.trainer import fixed_sample
from specope.ope.simulator import tuning


class Constraints:
    """Each is a form g(x) = [1, x]' A [1, x], with the narrow range that it has in the log.

    Args:
        states: Standardised, [n, p].
        real: Which columns hold real numbers. The others are never moved.
    """

    def __init__(self, states: Array, real: Array) -> None:
        self._columns = np.flatnonzero(real)
        states = states[:, self._columns]
        self._forms = _thinnest_forms(states[fixed_sample(len(states), tuning.CONSTRAINT_ROWS)])
        if len(self):
            values = np.vstack([self._at(states[part])[0] for part in slices(len(states), 4096)])
            self._range = values.min(0), values.max(0)

    def __len__(self) -> int:
        return len(self._forms)

    def _at(self, x: Array) -> tuple[Array, Array]:
        """The k forms' values [n, k], and their gradients [n, k, p]."""
        x = _with_ones(x)
        products = np.tensordot(x, self._forms, (1, 1))
        return (products @ x[:, :, None])[..., 0], 2 * products[..., 1:]

    def project(self, states: Array) -> Array:
        """One damped Gauss-Newton step back into the logged range. A state within it stays."""
        if not len(self):
            return states
        values, gradients = self._at(states[:, self._columns])
        excess = (values - values.clip(*self._range))[..., None]
        gram = gradients @ gradients.swapaxes(1, 2) + tuning.DAMPING * np.eye(len(self))
        states = states.copy()
        states[:, self._columns] -= (np.linalg.solve(gram, excess) * gradients).sum(1)
        return states


def _with_ones(x: Array) -> Array:
    return np.hstack([np.ones((len(x), 1)), x])


def _thinnest_forms(sample: Array) -> Array:
    """[k, p + 1, p + 1], by Taubin's (1991) fit.

    The variance of g over its mean squared gradient is about the squared distance of the states
    from the surface, and a generalised eigenproblem minimises that.
    """
    from scipy.linalg import eigh

    n, p = sample.shape
    i, j = (index[1:] for index in np.triu_indices(p + 1))
    if not 1 < p <= tuning.MOST_CONSTRAINED or n < tuning.ROWS_A_TERM * len(i):
        return np.zeros((0, p + 1, p + 1))
    x = _with_ones(sample)
    moments, varies = x.T @ x / n, np.diag(np.arange(p + 1) > 0)
    orders = (i, j), (j, i)
    slopes = sum(varies[np.ix_(a, c)] * moments[np.ix_(b, d)] for a, b in orders for c, d in orders)
    # The square of a linear constraint has neither variance nor slope. The ridges pass it over.
    ridge = 1e-6 * np.eye(len(i))
    variances = np.cov(x[:, i] * x[:, j], rowvar=False) + 10 * tuning.THIN**2 * ridge
    distances, terms = eigh(variances, slopes + ridge)
    terms = terms[:, distances < tuning.THIN**2][:, : tuning.MOST_CONSTRAINTS]
    forms = np.zeros((terms.shape[1], p + 1, p + 1))
    forms[:, i, j] = terms.T / 2
    return forms + forms.swapaxes(1, 2)
