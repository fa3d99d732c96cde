"""Whether each row follows the one before it."""

import numpy as np

from specope.checks import likeness, regression
from specope.checks.excerpt import Excerpt, mode, subsample
from specope.checks.fault import Fault, Repair
from specope.data import reloading
from specope.data.arrays import Array
from specope.data.formats.common import UNKNOWN_STARTS
from specope.data.rows import OUT_OF_ORDER
from specope.support.advice import Advice, Option

_MOST_ENVIRONMENTS = 4096
_ROWS = 4096
_Z = 4.5
_NO_FLAGS = "so every episode was read as cut off"  # From the note on a log with ids alone.
_STARTS = Advice("pass the true start states as `%s`", Option("initial_observations"))


def unknown_starts(rows: Excerpt) -> Fault | None:
    """A reader has found that its format does not hold the start states."""
    said = [note for note in rows.log.notes if note.startswith(UNKNOWN_STARTS)]
    return Fault("broken_order", said[0], "") if said and _starts_are_read(rows) else None


def _starts_are_read(rows: Excerpt) -> bool:
    return rows.log.initial_episode is not None


def broken_chain(rows: Excerpt) -> Fault | None:
    """Logged next observations keep each transition true, so only the start states are at stake."""
    is_guessed = any(OUT_OF_ORDER in note for note in rows.log.notes) and _starts_are_read(rows)
    if not is_guessed or not (jumps := rows.jumps).any():
        return None
    if (count := _turns_in_chain(rows)) is not None:
        return Fault(
            "interleaved",
            f"Each row's next observation is that of the row {count} further on, and not of the "
            f"next one ({rows.name(jumps)}), so {count} environments take turns.",
            Advice("Pass `%s`.", Option("n_envs", count)),
            Repair(
                lambda: reloading.reload(rows.log, n_envs=count),
                Advice("The log was read as with `%s`.", Option("n_envs", count)),
            ),
        )
    seen = f"The next observation is not that of the following row in {rows.name(jumps)}"
    starts = rows.state[rows.heads[rows.is_start]]
    if jumps.sum() > 0.3 * (~rows.last).sum():
        cause = "The rows look shuffled, as in a replay sample, or several episodes are mixed"
        remedy = Advice(
            f"Put the rows in order, or name their `episode_id`, or {_STARTS}.", quoting=_STARTS
        )
    else:
        cause = "Rows are missing there, or an episode ends with no flag"
        remedy = Advice(
            f"Mark the episodes with `episode_id`, `truncated` or `%s`, or {_STARTS}.",
            Option("lengths"),
            quoting=_STARTS,
        )
    # If every episode that is marked, or else every jump, begins alike, the start is not in doubt.
    witnesses = starts if len(starts) >= 20 else np.r_[starts, rows.state[1:][jumps[:-1]]]
    is_settled = (witnesses == witnesses[0]).all() or jumps.sum() <= 0.01 * len(starts)
    return Fault(
        "broken_order",
        f"{seen}, though no episode ends there. {cause}, so the start states are guesses.",
        remedy,
        matters=not is_settled,
    )


def _turns_in_chain(rows: Excerpt) -> int | None:
    if (np.diff(rows.source) < 0).any() or not rows.followed.all():
        return None
    n = len(rows) if rows.is_whole else int(np.argmax(np.diff(rows.source) != 1))
    goes_on = np.flatnonzero(~rows.last[:n])
    counts = np.arange(2, min(_MOST_ENVIRONMENTS, n // 3) + 1)
    for row in goes_on[goes_on < n // 2][:64]:
        counts = counts[rows.state[row + counts] == rows.next_state[row]]
    for count in counts[:8].tolist():
        at = goes_on[goes_on + count < n]
        if len(at) >= 20 and (rows.state[at + count] == rows.next_state[at]).all():
            return count
    return None


def unchained_order(rows: Excerpt) -> Fault | None:
    """With no next observations, a row should tell more of the next row than of any later one."""
    if rows.has_next or rows.log.steps is not None or (~rows.last).sum() < 100:
        return None
    at = np.argsort(rows.row)[:_ROWS]
    is_woven = bool((np.diff(at) < 0).any())  # The log has ids, which part the environments.
    # Episodes that run side by side come round in turn, and shuffled ones in no order.
    is_scattered = (
        is_woven
        and bool(np.mean(np.diff(rows.elapsed[at]) == 0) < 0.5)
        and bool(np.mean(np.diff(rows.run[at]) < 0) > 0.3)
    )
    at = np.arange(len(at))
    states = regression.state_columns(rows, rows.states[at], rows.state[at])
    if not states.shape[1] or (goes_on := ~rows.last[at]).sum() < 100:
        return None
    actions = regression.standardised(regression.action_columns(rows, at))
    features = regression.smooth_features(states, actions, min(32, len(at) // 20))
    shares = _predictable(features, states[:, :16], goes_on, min(512, len(at) // 8))
    noise = 8 * np.sqrt(features.shape[1]) / goes_on.sum()
    count = int(np.argmax(shares > 0.98 * shares[1:].max())) + 1
    is_better = shares[count - 1] - shares[0] > max(noise, 0.03) and (
        shares[count - 1] > 2 * shares[0] or 1 - shares[count - 1] < 0.5 * (1 - shares[0])
    )
    if count > 1 and is_better and not is_woven and _could_take_turns(rows, count):
        return Fault(
            "interleaved",
            f"From row 0 on, a row predicts the observation {count} rows later far better than the "
            f"next one. It looks as if {count} environments take turns, so that each transition "
            "joins two of them.",
            Advice("Pass `%s`.", Option("n_envs", count)),
        )
    if (how := _other_order(rows, states, actions)) is not None:
        return Fault(
            "broken_order",
            f"From row 0 on, {how}, so the transitions between them are not real.",
            "Put the rows of each episode in the order in which they happened.",
        )
    if shares[0] >= noise / 2 or noise > 0.2:
        return None
    is_odd = rows.log.times is None and (is_scattered or _ends_out_of_place(rows))
    return Fault(
        "broken_order",
        "From row 0 on, a row says nothing about the next observation"
        + (
            ", and the episodes lie in odd places. Unless each state is drawn afresh, the rows "
            "are shuffled, and the transitions between them are not real."
            if is_odd
            else ". Either each state is drawn afresh, which is no fault, or the rows are shuffled."
        ),
        Advice(
            f"If they are, put them in order. Or else give `next_observations`, and {_STARTS}.",
            quoting=_STARTS,
        ),
        matters=is_odd,
    )


def _other_order(rows: Excerpt, states: Array, actions: Array) -> str | None:
    changes = rows.state[1:] != rows.state[:-1]
    is_sorted = rows.states_recur and changes.sum() < min(len(rows.heads) / 10, 100)
    if (
        is_sorted
        and (changes & ~rows.last[:-1]).any()
        and changes.sum() < len(np.unique(rows.state))
    ):
        return "each state has one block of rows across episodes. The rows look sorted by state"

    def effect(causes: Array, results: Array) -> float:
        """The largest share of what a state leaves open of a column that the action explains."""
        inputs = states[causes, :16]
        plain = regression.smooth_features(inputs, inputs[:, :0], min(32, len(causes) // 20))
        acted = np.c_[actions[causes], regression.products(inputs[:, :4], actions[causes, :4])]
        left, acted = (
            values - plain @ regression.least_squares(plain, values)
            for values in (states[results, :16], acted)
        )
        # The test keeps a few outliers, which any column may fit, from passing for an effect.
        z, explained, _ = regression.score(left, acted, len(causes) - plain.shape[1])
        return float(np.max((z > _Z) * explained / (left.var(axis=0) + 1e-4)))

    at = np.flatnonzero(~rows.last[: len(states) - 1])
    if (backwards := effect(at + 1, at)) > 0.3 and effect(at, at + 1) < backwards / 3:
        return (
            "an action explains the observation in the row above it, and not the one below. The "
            "rows seem to run from the newest to the oldest"
        )
    return None


def _predictable(features: Array, targets: Array, used: Array, most: int) -> Array:
    """For each lag from 1, the share of the targets' variance that the features predict."""
    n, count = len(features), int(used.sum())
    centred = (features - features[used].mean(axis=0)) * used[:, None]
    sizes, axes = np.linalg.eigh(centred.T @ centred)
    kept = sizes > 1e-6 * count
    basis = centred @ (axes[:, kept] / np.sqrt(sizes[kept]))
    spectrum = np.fft.rfft(basis, n + most, axis=0).conj()
    shares, lags = np.zeros(most), np.arange(1, most + 1)
    # Few columns are enough, and each costs a Fourier transform of every feature.
    for target in targets.T[:: -(-targets.shape[1] // 4)]:
        crossed = spectrum * np.fft.rfft(target, n + most)[:, None]
        explained = (np.fft.irfft(crossed, n + most, axis=0)[lags] ** 2).sum(axis=1)
        total = np.correlate(np.r_[target**2, np.zeros(most)], used.astype(float))[lags]
        shares += explained / np.maximum(total, 1e-9) - kept.sum() / count
    return shares / len(targets.T[:: -(-targets.shape[1] // 4)])


def _could_take_turns(rows: Excerpt, count: int) -> bool:
    """Episodes of one length also repeat, at lags near that length, but start in step."""
    starts = rows.row[rows.heads[rows.is_start]][: _ROWS // 2]
    if len(starts) < 4 or rows.lacks_strays:
        return True
    length = int(mode(rows.lengths))
    period = length if 1 < length < 2 * count else count
    return all(np.bincount(starts % n).max() < 0.9 * len(starts) for n in (count, period))


def _ends_out_of_place(rows: Excerpt) -> bool:
    """States may be drawn afresh at each step. But then time-outs are not strewn at random, and
    endings do not come at the far end of a column, which an episode would have to travel to."""
    if rows.log.ordered_by_ids or any(_NO_FLAGS in note for note in rows.log.notes):
        return False  # The episodes are those of the ids.
    cut = rows.lengths[~rows.terminated[rows.tails] & rows.is_complete]
    if (cut == rows.lengths.max()).sum() >= max(2, 0.5 * len(cut)):
        return False  # No shuffle would keep to a time limit.
    if len(cut) >= 10 and cut.std() > 0.65 * cut.mean() and np.mean(cut == cut.max()) <= 0.1:
        return True
    ended, others = (
        subsample(np.flatnonzero(kind), _ROWS // 8) for kind in (rows.terminated, ~rows.terminated)
    )
    if len(ended) < 10 or not len(others):
        return False
    at = np.r_[ended, subsample(others, 3 * len(ended))]
    states = regression.state_columns(rows, rows.states[at], rows.state[at])
    # One that travels ends within a step of the limit. One that is drawn may land anywhere past it.
    is_past = likeness.is_parted(states, rows.terminated[at])
    if np.ptp(states[: len(ended), is_past], axis=0).any():
        return False
    plain = np.c_[np.ones(len(at)), regression.action_columns(rows, at)]
    # Each column is tried alone, for a rule that ends an episode in its tails.
    values = np.c_[rows.terminated[at], states, np.abs(states)]
    left = regression.standardised(values - plain @ regression.least_squares(plain, values))
    bond = np.abs(left[:, 0] @ left[:, 1:]).max() / len(at)
    return bool(bond > max(0.5, 4.5 / np.sqrt(len(at))))
