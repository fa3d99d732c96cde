"""The steps that follow from each start state, for as long as the record is unbroken."""

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.episodes import Episodes, group
from specope.data.tree import Tree, concatenate, leaves, take
from specope.ope.inputs.states import fingerprints


def steps_from_starts(dataset: Dataset, horizon: int | None) -> tuple[Array, Array, Array]:
    """The steps, episode by episode, each with its origin and the number of steps before it.

    A step is a row's number, and the `unfollowed` steps are numbered after the usable rows. An
    origin is the number of a start state, or an `episode_id` if the log gives other starts than
    those of its episodes. An episode that entered late is left out, as is all after a lost row.
    """
    rows = _unbroken(dataset)
    episode = dataset.episode_id[rows]
    heads, tails = rows[np.diff(episode, prepend=-1) != 0], rows[np.diff(episode, append=-1) != 0]
    origin, bare = _origins(dataset, heads)
    lost, their_origin = _unfollowed(dataset, tails[~dataset.terminated[tails]], origin, bare)
    index, origins = np.r_[rows, lost], np.r_[origin[episode], their_origin]
    order = np.argsort(origins, kind="stable")[np.count_nonzero(origins < 0) :]
    index, origins = index[order], origins[order]
    time = np.arange(len(index)) - np.searchsorted(origins, origins)
    kept = time < (horizon or np.inf)
    return index[kept], origins[kept], time[kept]


def _unbroken(dataset: Dataset) -> Array:
    """The usable rows, episode by episode, up to each episode's first gap."""
    order = group(dataset.episode_id)
    rows = np.arange(len(dataset)) if order is None else order
    first = np.diff(dataset.episode_id[rows], prepend=-1) != 0
    last = np.roll(first, -1)
    gaps = Episodes(order, first, last, ()).jumps(dataset.observations, dataset.next_observations)
    gaps = gaps[rows]
    if dataset.steps is not None and not last.all():
        strides = np.diff(dataset.steps[rows], append=0)
        gaps |= ~last & (strides > np.median(strides[~last]))
    before = np.cumsum(gaps) - gaps
    return rows[before == before[first][np.cumsum(first) - 1]]


def _origins(dataset: Dataset, heads: Array) -> tuple[Array, Array]:
    """Each episode's origin or -1, and the start states from which no usable row was logged."""
    if (tied := dataset.initial_episode) is None:
        return np.arange(dataset.n_episodes), np.zeros(0, np.int64)
    head, origin = np.zeros(dataset.n_episodes, np.int64), np.full(dataset.n_episodes, -1)
    head[dataset.episode_id[heads]] = heads
    # An episode may have lost the row of its start, and be left with later ones only.
    first_states = take(dataset.observations, head[tied])
    begins = (tied >= 0) & _alike(first_states, dataset.initial_observations)
    origin[tied[begins]] = np.flatnonzero(begins)
    return origin, np.flatnonzero(~begins)


def _alike(first: Tree, second: Tree) -> Array:
    """Row by row, but for rounding."""
    pairs = zip(leaves(first), leaves(second), strict=True)
    close = (
        np.isclose(a, b, rtol=1e-5, atol=0) if a.dtype.kind == "f" else a == b for a, b in pairs
    )
    return np.all([same.all(tuple(range(1, same.ndim))) for same in close], 0)


def _unfollowed(dataset: Dataset, tails: Array, origin: Array, bare: Array) -> tuple[Array, Array]:
    """The unfollowed steps that come after the rows `tails` or in `bare` starts, with origins."""
    if (lost := dataset.unfollowed) is None:
        return bare[:0], bare[:0]
    tied = bare if dataset.initial_episode is None else dataset.initial_episode[bare]
    states = concatenate(
        [take(dataset.next_observations, tails), take(dataset.initial_observations, bare)]
    )
    wanted = fingerprints(states) + np.r_[dataset.episode_id[tails], tied].astype(np.uint64)
    logged = fingerprints(lost.observations) + lost.episode_id.astype(np.uint64)
    # Episodes with no usable row have no number, so those in one state are paired off in order.
    asking, offered = np.argsort(wanted, kind="stable"), np.argsort(logged, kind="stable")
    wanted, logged = wanted[asking], logged[offered]
    rank = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    place = np.searchsorted(logged, wanted) + rank
    found = place < np.searchsorted(logged, wanted, "right")
    origins = np.r_[origin[dataset.episode_id[tails]], bare]
    return len(dataset) + offered[place[found]], origins[asking[found]]
