"""Episodes that were exported more than once. They add no evidence, but narrow the interval."""

import numpy as np

from specope.checks.excerpt import Excerpt, hashed
from specope.checks.fault import Fault, Repair
from specope.checks.regression import standardised
from specope.data import arrays, names, rowwise
from specope.data.arrays import Array
from specope.support.advice import Advice, Option

_SMALL_TASK = 500  # Distinct steps. A deterministic task with fewer repeats itself honestly.
_HASHED_COLUMNS = 16
_Z = 3.0


def copied_episodes(rows: Excerpt) -> Fault | None:
    """Repeats count as copies only where chance cannot explain them."""
    whole = np.flatnonzero(rows.is_complete & (rows.source[rows.heads] >= 0))
    if len(whole) < 2:
        return None
    outcome = hashed(rows.content, rows.next_state, rows.terminated)
    so_far = np.cumsum(hashed(outcome, rows.elapsed))
    so_far -= np.r_[np.uint64(0), so_far][rows.heads][rows.run]
    _, originals, kind, counts = np.unique(so_far[rows.tails[whole]], True, True, True)
    originals = whole[originals]
    if not rows.is_whole:
        counts = _counts_in_log(rows, originals)
    if counts.max() == 1:
        return None

    is_original = np.isin(rows.run, originals)
    cells = np.unique(rows.pair, return_inverse=True)[1]
    outcomes = np.unique(outcome, return_inverse=True)[1]
    # The chance that the world, given an episode's actions, answers in the same way again.
    chances = np.bincount(outcomes)[outcomes] / np.bincount(cells)[cells]
    is_random = (chances < 1).any()
    is_unlikely = np.add.reduceat(np.log(chances), rows.heads)[originals] < np.log(
        0.01 / rows.log.n_episodes**2
    )
    # That chance assumes a true state. Where repeats are honest, some episodes also nearly repeat.
    beginnings, sharing = np.unique(so_far[is_original], return_counts=True)
    halves = so_far[(rows.heads + rows.lengths // 2)[originals]]
    is_unlikely &= (sharing[np.searchsorted(beginnings, halves)] == 1) & (len(counts) >= 8)
    # Episodes may share their start, and still never meet again.
    states = rows.state[is_original & (~rows.first | rows.last)]
    never_meet = len(np.unique(states)) >= max(20, 0.99 * len(states)) and (
        arrays.first_fraction(rows.states) is not None or rows.is_narrowed
    )
    never_meet = never_meet and (rows.lengths.max() > 2 or not is_random)
    times = int(np.gcd.reduce(counts))

    kept = np.where(is_unlikely, 1, counts)
    once = np.where(_has_unique_state(rows, is_original)[originals], 1, counts)
    is_varied = len(counts) >= 30 and rows.lengths.mean() > 2
    if times > 1 and len(counts) >= 8 and (is_random or never_meet or is_varied):
        kept = np.minimum(kept, counts // times)
    elif never_meet and np.mean(counts == 1) >= 0.5 and (counts <= 3 * once).all():
        kept = kept if _are_unlike(rows, originals, counts, once) else np.minimum(kept, once)
    is_sure = (kept < counts).any()
    if not is_sure and (not never_meet or len(states) <= _SMALL_TASK or (once == counts).all()):
        return None
    kept = kept if is_sure else once
    order = np.argsort(kind, kind="stable")
    rank = rowwise.elapsed(np.r_[True, np.diff(kind[order]) != 0])
    copies = whole[order[rank >= kept[kind[order]]]]
    share = 1 - kept.sum() / counts.sum()
    shown = copies if len(copies) else originals[kept < counts]
    return Fault(
        "copies",
        f"{share:.0%} of the episodes repeat others exactly (see those that begin in "
        f"{rows.name(rows.heads[shown])}), more than chance explains. They look like copies from "
        "an export, which make intervals too narrow"
        + ("." if is_sure else ", unless the logger and the task are both deterministic."),
        Advice("Keep one of each, as by `Dataset.select_episodes` or a `%s`.", Option("mask")),
        Repair.dropping(rows, np.isin(rows.run, copies), "The copies were left out.")
        if is_sure
        else None,
        matters=share > 0.05,
    )


def _has_unique_state(rows: Excerpt, is_original: Array) -> Array:
    """For each run, whether it has a state of its own, which chance would not bring twice."""
    at = np.flatnonzero(is_original)
    _, state = np.unique(rows.state[at], return_inverse=True)
    runs = np.bincount(np.unique(state * len(rows.heads) + rows.run[at]) // len(rows.heads))
    is_unique, first = runs[state] == 1, rows.first[at]
    if is_unique[first].mean() < 0.99:
        is_unique &= ~first  # Starts recur, so this one may as well.
    return np.bincount(rows.run[at], is_unique, len(rows.heads)) > 0


def _are_unlike(rows: Excerpt, originals: Array, counts: Array, kept: Array) -> bool:
    """Whether the repeated episodes differ in their returns or endings from the others."""
    returns = np.add.reduceat(rows.rewards, rows.heads)
    outcomes = standardised(np.c_[returns, rows.terminated[rows.tails]][originals])
    extra = counts - kept
    return bool((np.abs(extra @ outcomes) > _Z * np.linalg.norm(extra)).any())


def _counts_in_log(rows: Excerpt, runs: Array) -> Array:
    """How often each of these episodes occurs in the whole log, from one pass over it."""
    log, chosen = rows.log, rows.columns[:: len(rows.columns) // _HASHED_COLUMNS + 1]
    columns = [log.actions, log.rewards, log.terminated]
    for side in (log.observations, log.next_observations):
        columns += [names.column_of(side, int(column)) for column in chosen]
    sums = rowwise.empty(log.n_episodes, np.uint64)
    sums[:] = 0
    for start in range(0, len(log), 1 << 15):
        part = slice(start, start + (1 << 15))
        np.add.at(sums, log.episode_id[part], hashed(*(column[part] for column in columns)))
    wanted, place = np.unique(sums[log.episode_id[rows.source[rows.heads[runs]]]], False, True)
    counts = np.zeros(len(wanted), int)
    for part in arrays.chunks(sums):
        at = np.minimum(np.searchsorted(wanted, sums[part]), len(wanted) - 1)
        counts += np.bincount(at[wanted[at] == sums[part]], minlength=len(wanted))
    return counts[place]
