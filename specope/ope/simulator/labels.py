"""Simulates the columns that hold labels, which jump from one to another and never drift.

The next labels are drawn first. The model of the other columns then takes them as if they were part
of the action, so it can learn that a lab value stands still just when it is marked as a gap.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.learn.networks import FeatureNetwork
from specope.learn.optimiser import Adam
from specope.learn.trainer import train
from specope.ope.inputs import Batch, CodedLog
from specope.ope.simulator import tuning
from specope.ope.simulator.model import TransitionModel
from specope.ope.simulator.weights import Weights, is_frozen

MOST_CLASSES = 64  # With more labels, the network says only whether the label changes.
STEPS = 600


class LabelModel(nn.Module):
    """Draws the labels that ever change, a column at a time, each given those before it."""

    def __init__(
        self, log: CodedLog, rows: Batch, counts: Array, rng: np.random.Generator, kept: Weights
    ) -> None:
        super().__init__()
        self._coder, self._n_blocks = log.state_coder, log.action_coder.n_blocks
        self._device, self._rng = log.device, rng
        going = rows.ends == 0
        rows, counts = rows[going], counts[:, to_array(going)]
        now, then = (self._coder.labels_in(to_array(s)) for s in (rows.states, rows.next.states))
        self._changing = np.flatnonzero((now != then).any(0))
        if not len(self._changing):
            return
        now, then = now[:, self._changing], then[:, self._changing]
        self._arrivals = [np.unique(column) for column in then.T]
        self._jumps = {
            j: _Jumps(now[:, j], to_array(rows.blocks), then[:, j], self._n_blocks)
            for j, arrivals in enumerate(self._arrivals)
            if len(arrivals) > MOST_CLASSES
        }
        classes = [
            now[:, j] != then[:, j] if j in self._jumps else np.searchsorted(arrivals, then[:, j])
            for j, arrivals in enumerate(self._arrivals)
        ]
        self._sizes = [2 if j in self._jumps else len(a) for j, a in enumerate(self._arrivals)]
        self._fit(self._inputs(rows), log.tensor(np.stack(classes, 1), torch.int64), counts, kept)

    def _inputs(self, rows: Batch) -> Tensor:
        blocks = nn.functional.one_hot(rows.blocks, self._n_blocks).float()
        return torch.cat([rows.states, rows.codes, blocks], 1)

    def _fit(self, inputs: Tensor, classes: Tensor, counts: Array, kept: Weights) -> None:
        generator = torch.Generator().manual_seed(int(self._rng.integers(2**62)))
        width, members = sum(self._sizes), len(counts)
        self.network = FeatureNetwork(inputs.shape[1], width, n_fits=members, generator=generator)
        self.earlier = nn.Parameter(torch.zeros(members, width, width))
        kept.track("labels", self.float().to(self._device))
        column = torch.as_tensor(np.repeat(np.arange(len(self._sizes)), self._sizes))
        self._before = (column[:, None] < column).to(inputs)
        self._offsets = np.r_[0, np.cumsum(self._sizes)]
        places = classes + classes.new_tensor(self._offsets[:-1])
        weights = inputs.new_tensor(counts)
        batches = torch.as_tensor(self._rng.integers(len(inputs), size=(STEPS, tuning.BATCH)))

        def loss(batch: Tensor) -> Tensor:
            chosen = inputs.new_zeros(len(batch), width).scatter_(1, places[batch], 1.0)
            logits = self.network(inputs[batch]) + chosen @ self._effects()
            scores = torch.cat([p.log_softmax(2) for p in logits.split(self._sizes, 2)], 2)
            return -(weights[:, batch] * (scores * chosen).sum(2)).mean(1)

        if not is_frozen(self):
            rates = tuning.RATE * (1 - np.arange(STEPS) / STEPS)
            train(Adam(self.parameters()), loss, batches.to(self._device), rates)

    def _effects(self) -> Tensor:
        """What each class adds to the logits of later columns, [M, classes, classes]."""
        # One label often rules out another, which takes larger weights than Adam's steps reach.
        return 4 * self.earlier * self._before

    @torch.no_grad()
    def draw(self, inputs: Array, members: Array, rng: np.random.Generator) -> Array:
        """The coded states of `inputs` [n, p] (states, codes, blocks), with their next labels."""
        states = inputs[:, : self._coder.n_plain]
        labels, index = self._coder.labels_in(states), np.arange(len(inputs))
        if not len(self._changing):
            return states
        given = torch.as_tensor(inputs, device=self._device)
        outputs = torch.cat([self.network(given[part]) for part in slices(len(given), 1024)], 1)
        logits, effects = to_array(outputs)[members, index], to_array(self._effects())
        blocks = inputs[:, -self._n_blocks :].argmax(1)
        for j, column in enumerate(self._changing):
            column_logits = logits[:, self._offsets[j] : self._offsets[j + 1]]
            drawn = (column_logits + rng.gumbel(size=column_logits.shape)).argmax(1)
            logits += effects[members, self._offsets[j] + drawn]
            if j in self._jumps:
                jumped = self._jumps[j].draw(labels[:, column], blocks, rng)
                labels[:, column] = np.where(drawn, jumped, labels[:, column])
            else:
                labels[:, column] = self._arrivals[j][drawn]
        return self._coder.with_labels(states, labels)

    def hint(self, following: Array) -> Array:
        """The part of coded next states that the model of the other columns is told."""
        changing = self._coder.kept[self._coder.labelled][self._changing]
        return following[:, np.isin(self._coder.origins, changing)]

    def hinted(self, rows: Batch) -> Batch:
        """The rows as that model sees them: labels stand still, and the next ones are codes."""
        following, ended = to_array(rows.next.states).copy(), to_array(rows.ends) > 0
        if ended.any():  # No labels are logged after an ending, and their lack would give it away.
            inputs, rng = to_array(self._inputs(rows))[ended], np.random.default_rng(0)
            following[ended] = self.draw(inputs, np.zeros(len(inputs), np.int64), rng)
        codes = torch.cat([rows.codes, rows.codes.new_tensor(self.hint(following))], 1)
        still, labelled = rows.next.states.clone(), np.flatnonzero(self._coder.labelled).tolist()
        still[:, labelled] = rows.states[:, labelled]
        return replace(rows, codes=codes, next=replace(rows.next, states=still))


class _Jumps:
    """Where one of many labels goes: where it went under that action, or else where any did."""

    def __init__(self, now: Array, blocks: Array, then: Array, n_blocks: int) -> None:
        keys = (now * n_blocks + blocks)[now != then]
        order = np.argsort(keys, kind="stable")
        self._keys, self._targets = keys[order], then[now != then][order]
        self._n_blocks = n_blocks

    def draw(self, labels: Array, blocks: Array, rng: np.random.Generator) -> Array:
        keys = labels * self._n_blocks + blocks
        first, stop = (np.searchsorted(self._keys, keys + more) for more in (0, 1))
        seen = stop > first
        return self._targets[rng.integers(first * seen, np.where(seen, stop, len(self._keys)))]


class LabelledModel:
    """Steps whole states, with a `model` that was trained on `labels.hinted` rows."""

    def __init__(self, log: CodedLog, model: TransitionModel, labels: LabelModel) -> None:
        self._model, self._labels, self._labelled = model, labels, log.state_coder.labelled
        self.n_members, self.limits, self.straying = model.n_members, model.limits, model.straying

    def disagreement(self, rows: Batch) -> Array:
        return self._model.disagreement(self._labels.hinted(rows))

    def step(
        self, rows: Array, members: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """As `TransitionModel.step`."""
        following, cut = self._labels.draw(rows, members, rng), -self._model.n_blocks
        hinted = np.hstack([rows[:, :cut], self._labels.hint(following), rows[:, cut:]])
        scaled, rewards, ends = self._model.step(hinted, members, rng)
        return np.where(self._labelled, following[:, : len(self._labelled)], scaled), rewards, ends
