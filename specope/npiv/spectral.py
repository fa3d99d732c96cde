"""AugSpecIV and SpecIV: two-stage least squares on learned spectral features."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from specope.npiv.learner import SpectralLearner
from specope.npiv.networks import FeatureNetwork
from specope.npiv.two_stage import two_stage_least_squares


def _matrix(values: ArrayLike, name: str) -> NDArray[np.float64]:
    array = np.asarray(values, dtype=np.float64)
    array = array.reshape(len(array), -1)
    bad = np.flatnonzero(~np.isfinite(array).all(1))
    if bad.size:
        raise ValueError(f"Row {bad[0]} of `{name}` is not finite. Drop or fill that row.")
    return array


def _scale(array: NDArray[np.float64]) -> tuple[Any, Any]:
    spread = array.std(0)
    return array.mean(0), np.where(spread > 0, spread, 1.0)


def _with_intercept(features: Tensor) -> Tensor:
    return torch.nn.functional.pad(features[0], (0, 1), value=1.0).double()


class AugSpecIV:
    """Finds h with E[Y | Z] = E[h(X) | Z], on spectral features that also predict Y."""

    def __init__(
        self,
        n_features: int = 10,
        delta: float = 1.0,
        *,
        hidden: Sequence[int] = (64, 64),
        steps: int = 2000,
        batch_size: int = 512,
        learning_rate: float = 3e-3,
        orthonormality: float = 0.0,
        ridge_1: float = 1e-6,
        ridge_2: float = 1e-4,
        seed: int = 0,
    ) -> None:
        self.n_features = n_features
        self.delta = delta
        self.hidden = hidden
        self.steps = steps
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.orthonormality = orthonormality
        self.ridge_1 = ridge_1
        self.ridge_2 = ridge_2
        self.seed = seed

    def fit(self, x: ArrayLike, y: ArrayLike, z: ArrayLike) -> Self:
        """Learn the features on one half of the rows, and run 2SLS on the other."""
        arrays = [_matrix(x, "x"), _matrix(y, "y"), _matrix(z, "z")]
        if len({len(a) for a in arrays}) > 1:
            raise ValueError(f"x, y and z need equally many rows: {[len(a) for a in arrays]}.")
        self.scales_ = [_scale(a) for a in arrays]
        xs, ys, zs = (
            torch.from_numpy((a - mean) / spread).float()
            for a, (mean, spread) in zip(arrays, self.scales_, strict=True)
        )
        generator = torch.Generator().manual_seed(self.seed)
        first, second = torch.randperm(len(xs), generator=generator).chunk(2)
        phi, psi = (
            FeatureNetwork(a.shape[1], self.n_features, hidden=self.hidden, generator=generator)
            for a in (xs, zs)
        )
        self.learner_ = SpectralLearner(
            phi,
            psi,
            n_features=self.n_features,
            delta=self.delta,
            orthonormality=self.orthonormality,
        )

        def batches() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
            while True:
                rows = first[torch.randint(len(first), (self.batch_size,), generator=generator)]
                yield xs[rows], ys[rows], zs[rows]

        self.learner_.refit(batches(), self.learning_rate * np.linspace(1, 0.02, self.steps))
        with torch.no_grad():
            self.coef_ = two_stage_least_squares(
                _with_intercept(phi(xs[second])),
                ys[second],
                _with_intercept(psi(zs[second])),
                self.ridge_1,
                self.ridge_2,
            )
        return self

    def predict(self, x: ArrayLike) -> NDArray[np.float64]:
        """h(x), [n]."""
        (x_mean, x_spread), (y_mean, y_spread), _ = self.scales_
        with torch.no_grad():
            phi = self.learner_.phi(torch.from_numpy((_matrix(x, "x") - x_mean) / x_spread).float())
        return (_with_intercept(phi) @ self.coef_)[:, 0].numpy() * y_spread + y_mean


class SpecIV(AugSpecIV):
    """AugSpecIV at delta 0: the features ignore the outcome."""

    def __init__(self, n_features: int = 10, **settings: Any) -> None:
        super().__init__(n_features, 0.0, **settings)
