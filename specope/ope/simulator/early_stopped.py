"""An ensemble of early-stopped models, for a policy that goes far from the log."""

import math

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.learn.networks import ResidualNetwork
from specope.learn.trainer import weighted_batches
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.censored import CensoredModel
from specope.ope.simulator.residual import ResidualModel
from specope.ope.simulator.training import regress


class EarlyStoppedEnsemble(CensoredModel):
    """Long training sharpens a model on the log, and makes it wild elsewhere. These members have
    learned only the broad shape of a move. Their noise and endings are those of the `deep` model.
    """

    def __init__(
        self,
        log: CodedLog,
        rows: Batch,
        deep: ResidualModel,
        generator: torch.Generator,
        threads: int,
    ) -> None:
        self._copies, self._threads = math.ceil(tuning.ENSEMBLE_MEMBERS / deep.n_members), threads
        super().__init__(log, rows, self._copies * deep.n_members)
        sizes = self.n_inputs, self.columns + 1, *tuning.ENSEMBLE_SIZE
        self.move = ResidualNetwork(*sizes, self.n_members, generator).float().to(log.device)
        self.deep, self.ending_use, self.reward_range = deep, deep.ending_use, deep.reward_range

    def fit(self, rows: Batch, counts: Array, early: Array, rng: np.random.Generator) -> None:
        """`counts` are those of the deep model's members."""
        weights = (counts * early * to_array(rows.ends == 0)).repeat(self._copies, 0)
        batches = weighted_batches(weights, tuning.ENSEMBLE_STEPS, tuning.ENSEMBLE_BATCH, rng)
        inputs, (moves, sides) = self.inputs(rows), self.targets(rows)
        regress(self.move, inputs, moves, batches, tuning.ENSEMBLE_RATE, self._threads, sides)

    def draw(self, inputs: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
        def folded(each: Tensor) -> Tensor:
            return each.reshape(self.deep.n_members, -1, each.shape[2])

        latent, shape = self.latent(inputs).nan_to_num(), inputs.shape[:2]
        moves, logits, last = self.deep.around(folded(inputs), folded(latent), rng)
        return moves.view_as(latent), logits.reshape(shape), last.reshape(shape)
