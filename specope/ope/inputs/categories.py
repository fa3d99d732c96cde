"""Columns that hold labels, such as a ward or the flag of a gap, whose order means nothing."""

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks, slices
from specope.data.names import column_of
from specope.data.tree import take
from specope.ope.inputs import tuning

_PRIVATE_SEED = (0, 91)  # A usual seed could repeat the draws that made the log.


def label_columns(dataset: Dataset, is_binary: Array) -> Array:
    """Which columns hold labels: categories, and in a log with names, those of zeros and ones."""
    if dataset.observation_names is None or len(dataset.observation_names) != len(is_binary):
        return np.zeros(len(is_binary), bool)
    return is_binary | [name in dataset.categories for name in dataset.observation_names]


def logged_combinations(dataset: Dataset, columns: Array) -> Array:
    """The labels that occur together in a row, [combinations, columns], the commonest first.

    There are none unless the log seems to show all that are possible.
    """
    none = np.zeros((0, len(columns)), np.int64)
    if len(columns) < 2:
        return none
    found: dict[int, Array] = {}
    counts: dict[int, int] = {}
    for tree, skipped in (
        (dataset.observations, None),
        (dataset.initial_observations, None),
        (dataset.next_observations, dataset.terminated),
    ):
        for part in chunks(tree):
            rows = np.stack([column_of(take(tree, part), c) for c in columns], 1)
            rows = rows if skipped is None else rows[~skipped[part]]
            keys, first, times = np.unique(_keys(rows), return_index=True, return_counts=True)
            for key, row, n in zip(keys.tolist(), rows[first], times, strict=True):
                found[key] = row
                counts[key] = counts.get(key, 0) + n * (tree is dataset.observations)
            if len(found) > tuning.MOST_COMBINATIONS:
                return none
    if sum(n <= 1 for n in counts.values()) > tuning.NEW_COMBINATIONS * len(dataset):
        return none
    commonest_first = sorted(found, key=lambda key: -counts[key])
    return np.array([found[key] for key in commonest_first], np.int64)


def nearest_combinations(labels: Array, logged: Array) -> Array:
    """Each row of `labels`, or if it is not among those `logged`, the one that differs least.

    So a simulated row is never in two wards at once, or in a city of another country.
    """
    labels, new = labels.copy(), np.flatnonzero(~np.isin(_keys(labels), _keys(logged)))
    for part in slices(len(new), max(4_000_000 // logged.size, 1)):
        labels[new[part]] = logged[(labels[new[part], None] != logged).sum(2).argmin(1)]
    return labels


def _keys(labels: Array) -> Array:
    """A hash of each row."""
    salt = np.random.default_rng(_PRIVATE_SEED).integers(
        2**63, size=labels.shape[1], dtype=np.uint64
    )
    return labels.astype(np.uint64) @ (salt | np.uint64(1))


def profiles(
    labels: Array, n_labels: int, others: Array, actions: Array, outcomes: Array, episodes: Array
) -> Array:
    """A few numbers for each of many labels, [n_labels, d], alike for labels that act alike.

    A label's *effects* are its mean residual outcomes under each action. An effect counts only as
    far as separate episodes agree on it. A label that names one episode would otherwise tell the
    networks how that episode went on.

    Args:
        labels: The label of each row, [n].
        n_labels: One more than the largest in the log.
        others: The rest of each state, coded, [n, p].
        actions: Indicators of discrete actions, or a constant and the codes, [n, k].
        outcomes: What followed, [n, o].
        episodes: [n].
    """
    known = np.hstack([others, actions], dtype=np.float64)
    slopes = np.linalg.lstsq(known.T @ known, known.T @ outcomes, rcond=1e-10)[0]
    residuals = (outcomes - known @ slopes) / (outcomes.std(0) + 1e-12)
    half = np.random.default_rng(_PRIVATE_SEED).integers(2, size=episodes.max() + 1)[episodes]
    if np.bincount(episodes).max() > len(episodes) / 10:  # Stretches stand in for long episodes.
        half = np.arange(len(episodes)) * 50 // len(episodes) % 2

    def by_label(values: Array) -> Array:
        return np.bincount(2 * labels + half, values, 2 * n_labels).reshape(n_labels, 2).T

    effects = []
    for action in actions.T:
        rows = by_label(action**2)
        # Beyond a usual label's rows, more give it no more say, or a few would outweigh the rest.
        usual = np.median(rows[rows > 0]) if rows.any() else 1.0
        say = 1 / (rows + usual).prod(0)
        for residual in residuals.T:
            sums = by_label(action * residual)
            products = say * sums.prod(0)
            if products.sum() > tuning.TELLING_EFFECT * np.linalg.norm(products) + 1e-9:
                signal = products.sum() / (say @ rows.prod(0))
                noise = max(np.average(residual**2, weights=action**2) - signal, 1e-6 * signal)
                effects.append(sums.sum(0) / (rows.sum(0) + noise / signal))
    effects = sorted(effects, key=np.std, reverse=True)[: max(tuning.PROFILE_CELLS // n_labels, 1)]
    if not effects:
        return np.zeros((n_labels, 0), np.float32)
    table = np.stack(effects, 1)
    frequencies = np.bincount(labels, minlength=n_labels) / len(labels)
    table -= frequencies @ table
    variances, axes = np.linalg.eigh(table.T * frequencies @ table)
    count = min(int((variances > 1e-3 * variances[-1]).sum()), tuning.PROFILE_WIDTH)
    return (table @ axes[:, ::-1][:, :count] / np.sqrt(variances[-1])).astype(np.float32)
