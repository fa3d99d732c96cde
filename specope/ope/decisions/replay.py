"""Plays episodes of the policy in a chain, out of logged rows."""

from dataclasses import dataclass

import numpy as np

from specope.data.arrays import Array
from specope.ope.decisions.chain import Chain

# At this discount, or at this step, Q stands in for the rest of an episode.
_REMAINDER, _LONGEST = 0.005, 3000


@dataclass(frozen=True, eq=False)
class Episodes:
    """In the log's `unit`.

    Attributes:
        plain: The returns, made of logged rewards alone.
        corrected: The same, with the corrections for the jumps.
        steps: The mean length of an episode.
        unfinished: The mean discount that was left where an episode had to be stopped.
    """

    plain: Array
    corrected: Array
    steps: float
    unfinished: float


def replay(chain: Chain, n: int, rng: np.random.Generator, copies: Array | None = None) -> Episodes:
    """Play `n` episodes. For a bootstrap, each cluster of the log counts `copies` times."""
    moves, gamma = chain.moves, chain.gamma
    rows, sizes, starts = _resampled(chain, copies)
    firsts, width = sizes.cumsum() - sizes, moves.probabilities.shape[1]
    totals, cells = moves.probabilities.cumsum(1).ravel(), chain.option_cell.ravel()
    option_offsets = chain.option_offsets.reshape(len(cells), -1)
    # Every start is used equally often, as far as `n` allows.
    node = rng.permutation(starts)[np.arange(n) % len(starts)]
    live, (plain, corrections) = np.arange(n), np.zeros((2, n))
    discount, steps = 1.0, 0
    for step in range(chain.horizon or _LONGEST):
        option = _draw(totals, node * width, width, rng)
        cell = cells[option]
        row = rows[firsts[cell] + (rng.random(len(live)) * sizes[cell]).astype(np.int64)]
        plain[live] += discount * moves.rewards[row]
        jumps = option_offsets.take(option, 0) - chain.offsets.take(row, 0)
        corrections[live] += jumps.dot(discount * chain.slopes(step))
        node, steps, discount = moves.following[row], steps + len(live), discount * gamma
        going = node < len(moves.probabilities) - 1
        live, node = live[going], node[going]
        if not len(live) or discount < (1e-6 if chain.horizon else _REMAINDER):
            break
    if chain.horizon:
        return Episodes(plain, plain + corrections, steps / n, 0.0)
    plain[live] += discount * (moves.probabilities[node] * moves.option_q[node]).sum(1)
    return Episodes(plain, plain + corrections, steps / n, discount * len(live) / n)


def _resampled(chain: Chain, copies: Array | None) -> tuple[Array, Array, Array]:
    """The rows in the order of their cells, each cell's number of them, and the start nodes."""
    moves, rows = chain.moves, chain.rows_by_cell
    if copies is None:
        return rows, chain.counts, moves.starts
    repeats = copies[moves.target.log.cluster[moves.index]]
    repeats[np.bincount(chain.cell, repeats)[chain.cell] == 0] = 1  # No cell may be left empty.
    starts = moves.starts.repeat(copies[moves.start_cluster])
    sizes = np.bincount(chain.cell, repeats).astype(np.int64)
    return rows.repeat(repeats[rows]), sizes, starts if len(starts) else moves.starts


def _draw(totals: Array, first: Array, width: int, rng: np.random.Generator) -> Array:
    """A place in each run of `width` running `totals` that begins at `first`, by bisection."""
    drawn = rng.random(len(first)) * totals[first + width - 1]
    while width > 1:
        half = width // 2
        first = first + half * (totals[first + half - 1] <= drawn)
        width -= half
    return first
