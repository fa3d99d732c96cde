"""Linear systems, and least-squares temporal differences."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_FOR_DENSE = 2000  # Up to so many unknowns, a dense factorisation is the quickest.


def dense(matrix: Any) -> NDArray[Any]:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def lstd(
    features: NDArray[Any], ahead: NDArray[Any], rewards: NDArray[Any], ridge: float
) -> NDArray[Any]:
    """The coefficients [d, ...] of the values whose TD errors are orthogonal to the `features`.

    Args:
        features: Of each row's state, [n, d].
        ahead: Those of its next state, times the discount. They are 0 after an ending.
        rewards: [n, ...].
        ridge: For each row.
    """
    system = features.T @ (features - ahead) + ridge * len(features) * np.eye(features.shape[1])
    return np.linalg.lstsq(system, features.T @ rewards, rcond=None)[0]


class Solver:
    """Solves with one square matrix, dense or sparse, again and again.

    Its inverse would lose too many digits.
    """

    def __init__(self, matrix: Any) -> None:
        from scipy import linalg, sparse

        self._sparse_factors: Any = None
        self._is_dense = isinstance(matrix, np.ndarray) or matrix.shape[0] <= _MOST_FOR_DENSE
        if self._is_dense:
            self._factors = linalg.lu_factor(dense(matrix), check_finite=False)
        else:
            self._matrix = sparse.csc_array(matrix)

    def __call__(self, right: NDArray[Any], transposed: bool = False) -> NDArray[Any]:
        """x for which the matrix, or its transpose, times x is `right`, [p] or [p, R]."""
        from scipy.linalg import lu_solve

        if self._is_dense:
            return lu_solve(self._factors, right, trans=int(transposed), check_finite=False)
        if right.ndim == 1:
            return self._sparse(right, transposed, 1e-10)
        # Replicates, of which two digits are enough.
        return np.stack([self._sparse(b, transposed, 1e-4) for b in right.T.astype(float)], 1)

    def _sparse(self, right: NDArray[Any], transposed: bool, precision: float) -> NDArray[Any]:
        from scipy.sparse.linalg import lgmres, splu

        # A chain that mixes well fills a factorisation in but suits Krylov steps, and vice versa.
        if self._sparse_factors is None:
            matrix = self._matrix.T if transposed else self._matrix
            x, failed = lgmres(matrix, right, rtol=precision, atol=0.0, maxiter=50)
            if not failed:
                return x
            self._sparse_factors = splu(self._matrix)
        return self._sparse_factors.solve(right, "T" if transposed else "N")
