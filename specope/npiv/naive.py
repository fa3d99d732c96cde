"""The naive outcome-aware baseline from the appendix of Meunier et al."""

from functools import partial

from torch import Tensor

from specope.npiv.features import alone, regression_loss
from specope.npiv.heads import WIDEST_SOLVED
from specope.npiv.learned import LearnedFeatureIV, Training

_LEAST_PENALTY = 1e-3


def _squared_error(features: Tensor, targets: Tensor) -> Tensor:
    return (features - targets).square().sum(-1).mean(-1)


class NaiveOutcomeAwareIV(LearnedFeatureIV):
    """Trains psi(z) to predict y, then phi(x) to predict psi(z), then runs 2SLS.

    It is here for comparison. Nothing ties psi to the operator, so it need not find h even with
    unlimited data. The settings are those of `SpecIV`, and `orthonormality` is at least 0.001.
    """

    def _learn(self, data: Training) -> None:
        loss = partial(regression_loss, orthonormality=max(self.orthonormality, _LEAST_PENALTY))
        self._train_map(self._psi, (data.z, data.w), data.y, loss, data)
        targets = self._psi.evaluate((data.z, data.w))[0].float()
        self._train_map(self._phi, alone(data.x), targets, _squared_error, data)
        if self._phi.width <= WIDEST_SOLVED:
            # The same exact last layer as the spectral estimators get, for a fair comparison.
            (layer,) = data.layers(self._phi, data.regressors)
            rest = targets[:, 1:] - data.weights[data.first].mean(targets[data.first, 1:])
            coefficients = layer.predict(*(rest[rows] for rows in data.head_rows))
            self._phi.set_head(0, *layer.head(coefficients, self.n_features - 1))
