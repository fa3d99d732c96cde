"""The loop's update in indicator features, for logs with few states and discrete actions."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from specope.data.tree import take
from specope.ope import linear
from specope.ope.chain import Chain
from specope.ope.coding import Array, chunks, to_array
from specope.ope.linear import Readout
from specope.ope.networks import Trunk
from specope.ope.source import Source
from specope.ope.transitions import Transitions
from specope.ope.update import MINOR_SAY, Iterate, Track

# The learned Q is smooth: its regression is shrunk as by this many rows of each action.
_PRIOR_ROWS = 20
_MOST_PAIRS = 20_000
_EXTRA_ROUNDS = 2


class TableUpdate:
    """Regresses each policy's backups on the learned features, and shrinks its table to that.

    Attributes:
        chains: Each policy's table.
    """

    def __init__(self, sources: Sequence[Source], rng: np.random.Generator) -> None:
        self._log = log = sources[0].target.log
        self._transitions = transitions = Transitions(log)
        self.chains = {source: Chain(transitions, source.target) for source in sources}
        seen = rng.permutation(np.flatnonzero(transitions.counts))[: log.affordable(_MOST_PAIRS)]
        # One row stands for all those of its pair.
        self._rows = log.rows(transitions.example[seen]).by_block()
        self._pairs = transitions.pairs(to_array(self._rows.index))

    def __call__(self, trunk: Trunk, tracks: Sequence[Track]) -> Iterator[Iterate]:
        chains = [self.chains[track.source] for track in tracks]
        # Where the learned Q has most of the say, a round is little more than one backup.
        if slow := [chain for chain in chains if chain.say >= MINOR_SAY]:
            for _ in range(_EXTRA_ROUNDS):
                self._round(trunk, tracks[0], slow)
        readouts = self._round(trunk, tracks[0], chains)
        for track, chain, readout in zip(tracks, chains, readouts, strict=True):
            index, ahead = to_array(track.rows.index), np.pad(chain.v, ((0, 1), (0, 0)))
            yield Iterate(
                q=self._log.tensor(chain.q[self._transitions.pairs(index)].T),
                following=self._log.tensor(ahead[self._transitions.following(index)].T),
                values=chain.start @ chain.v,
                readout=readout,
                say=chain.say,
            )

    def _round(self, trunk: Trunk, first: Track, chains: Sequence[Chain]) -> list[Readout]:
        readouts = self._regress(trunk, first, chains)
        for chain, prior in zip(chains, self._on_pairs(trunk, readouts), strict=True):
            chain.shrink_to(prior)
        return readouts

    def _regress(self, trunk: Trunk, first: Track, chains: Sequence[Chain]) -> list[Readout]:
        log, rows = self._log, self._rows
        width = first.source.width(first.rows, trunk.width, 1, 10**6)
        basis = linear.whiten(trunk, first.rows, width)
        backups = np.stack([chain.backups()[0][self._pairs] for chain in chains], 1)
        y = log.tensor(backups.clip(*log.bounds), torch.float64)
        counts = log.tensor(self._transitions.counts[self._pairs], torch.float64)
        shape = (trunk.n_fits, log.action_coder.n_blocks, basis.weight.shape[2])
        c, targets = y.new_zeros((*shape, shape[2])), y.new_zeros((*shape, len(chains)))
        for block, part in rows.runs():
            features = basis(trunk(rows.states[part], rows.codes[part])).double().nan_to_num()
            weighted = (features * counts[part, None]).mT
            c[:, block] += weighted @ features
            targets[:, block] += weighted @ y[part]
        return [basis.then(theta) for theta in linear.regress(c, targets, _PRIOR_ROWS).unbind(-1)]

    def _on_pairs(self, trunk: Trunk, readouts: Sequence[Readout]) -> list[Array]:
        """Each learned Q, [pairs, M]."""
        log, coder, parts = self._log, self._log.action_coder, []
        assert log.states is not None
        every = Readout.beside(readouts)
        for part in chunks(log.states.observations, 2048):
            states = log.tensor(log.state_coder(take(log.states.observations, part)))
            labels = coder.labels[:1] if coder.in_blocks else coder.labels
            codes = [log.tensor(coder.codes(np.full(len(states), label))) for label in labels]
            values = (
                every(trunk(states, code)).unflatten(2, (len(readouts), -1)) for code in codes
            )
            parts.append(torch.cat(list(values), 3))
        priors = torch.cat(parts, 1).permute(2, 1, 3, 0).flatten(1, 2)
        return list(to_array(priors.nan_to_num()).clip(*log.bounds))
