"""The naive outcome-aware baseline from the appendix of Meunier et al."""

from torch import Tensor

from specope.npiv.features import alone, regression_loss, train_on_loss
from specope.npiv.heads import WIDEST_SOLVED
from specope.npiv.learned import LearnedFeatureIV, Training

_LEAST_PENALTY = 1e-3


class NaiveOutcomeAwareIV(LearnedFeatureIV):
    """Trains psi(z) to predict y, then phi(x) to predict psi(z), then runs 2SLS.

    It is here for comparison. Nothing ties psi to the operator, so it need not find h even with
    unlimited data. The settings are those of `SpecIV`, and `orthonormality` is at least 0.001.
    """

    def _learn(self, data: Training) -> None:
        penalty = max(self.orthonormality, _LEAST_PENALTY)
        schedule = data.batches, data.validation, self.steps, self.learning_rate
        train_on_loss(
            self._psi,
            (data.z, data.w),
            lambda psi, rows: regression_loss(psi, data.y[rows], penalty),
            *schedule,
        )
        targets = self._psi.evaluate((data.z, data.w))[0].float()

        def distance(phi: Tensor, rows: Tensor) -> Tensor:
            return (phi - targets[rows]).square().sum(-1).mean(-1)

        train_on_loss(self._phi, alone(data.x), distance, *schedule)
        if self._phi.width <= WIDEST_SOLVED:
            # The same exact last layer as the spectral estimators get, for a fair comparison.
            (layer,) = data.layers(self._phi, data.regressors)
            rest = targets[:, 1:] - targets[data.first, 1:].mean(0)
            coefficients = layer.predict(*(rest[rows] for rows in data.head_rows))
            self._phi.set_head(0, *layer.head(coefficients, self.n_features - 1))
