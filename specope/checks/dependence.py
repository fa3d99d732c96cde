"""Whether anything but the state and the action predicts what happens next.

A step's outcomes are its reward, its ending and the worth of its next state. In a Markov decision
process, what the present leaves unexplained of them is unrelated to the past, to the step's number
and to the row's place in the log. Each of those is a `Clue`, and gets a score test.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from specope.checks import regression
from specope.checks.bearing import bears_on_value
from specope.checks.clues import LAGS, Brief, Clue, add_the_past, find_clues
from specope.checks.excerpt import Excerpt, hashed, mode, subsample
from specope.checks.fault import Fault
from specope.checks.regression import Present, products, standardised
from specope.data.arrays import Array
from specope.learn.linear import lstd
from specope.support.advice import Advice, Option

_LEAST_ROWS = 100
_Z = 4.5  # Each of some forty tests passes this by chance three times in a million.
_SERIOUS, _WORTH_A_NOTE = 0.05, 0.02  # Effects, as shares of those of the state and action.
_MISFITS = 6  # A clue must explain this many times what better features would.
_OUTCOMES = ("reward", "ending", "next state", "next state")


@dataclass(frozen=True)
class Effect:
    """A clue that predicts an outcome. `size` is 0 to 1, and `predicted` has every outcome."""

    clue: Clue
    outcome: int
    size: float
    variance: float
    predicted: Array


def dependences(rows: Excerpt, gamma: float) -> Iterator[Fault]:
    """The strongest clue, then the strongest of another kind in what is left, and so on."""
    # A lone step that terminated is kept where one that survived may be missing.
    candidates = np.flatnonzero(~(rows.first & rows.lacks_strays))
    if len(candidates) < _LEAST_ROWS:
        return
    present = Present(rows, candidates)
    if present.freedom < _LEAST_ROWS / 2 or (rows.is_narrowed and not present.is_exact):
        return
    gamma, idle = min(gamma, 0.99), np.zeros(0, int)
    residuals, scale = _outcomes(rows, present, gamma, idle)
    floor = 1e-6 * np.abs(rows.rewards).max()
    if residuals.std(axis=0).max() <= max(floor, _WORTH_A_NOTE * scale):
        return
    if early := _early_rewards(rows, present, residuals[:, 0]):
        yield early
        return
    clues = list(find_clues(rows, present.at, rows.rewards[present.at] - residuals[:, 0]))
    clues = [replace(clue, columns=present.residuals(clue.columns)) for clue in clues]
    while effects := list(_effects(present, clues, residuals, scale, floor)):
        # The past also gives away the step and the date, so it must do clearly better than they.
        best = max(
            effects, key=lambda e: e.variance * (0.75 if e.clue.name == "hidden_state" else 1)
        )
        if best.outcome >= 2 and not len(idle) and len(idle := _idle(rows, present, best.clue)):
            residuals[:, 2:] = _outcomes(rows, present, gamma, idle)[0][:, 2:]
            continue
        yield (fault := _explain(rows, present, best, residuals))
        if "reward_shift" in fault.remedy:
            return
        residuals = residuals - best.predicted
        clues = [clue for clue in clues if clue.name != best.clue.name]
        if best.clue.name == "hidden_state":
            # Early rows have less past, so what the past leaves has a pattern in time of its own.
            clues = [clue for clue in clues if any(e.clue.name == clue.name for e in effects)]
        floor = max(floor, 0.5 * best.predicted[:, best.outcome].std())


def _idle(rows: Excerpt, present: Present, clue: Clue) -> Array:
    """The columns whose moves the clue predicts, if the value rests on other columns alone.

    The fitted worth depends a little on every column, by chance alone.
    """
    at = present.at
    moves = standardised(rows.following[at] - rows.states[at])
    left = present.residuals(moves, rows.followed[at] & ~rows.terminated[at])
    z, explained, _ = regression.score(left, clue.columns, present.freedom)
    columns = np.flatnonzero((z > _Z) & (explained > 1e-6))
    is_idle = 0 < len(columns) < moves.any(axis=0).sum() and not bears_on_value(rows, columns)
    return columns if is_idle else columns[:0]


def _effects(
    present: Present, clues: list[Clue], residuals: Array, scale: float, floor: float
) -> Iterator[Effect]:
    for clue in clues:
        z, explained, predicted = regression.score(residuals, clue.columns, present.freedom)
        sizes = np.sqrt(explained / np.maximum(scale**2 + explained, 1e-300))
        holds = (z > _Z) & (sizes > _WORTH_A_NOTE) & (explained > floor**2)
        if not holds.any():
            continue
        holds &= explained > _MISFITS * present.misfit(residuals, predicted)
        if present.is_sparse:
            holds &= (clue.name != "hidden_state") & (explained > 0.3 * residuals.var(axis=0))
        if holds.any():
            outcome = int(np.argmax(sizes * holds))
            yield Effect(clue, outcome, float(sizes[outcome]), float(explained[outcome]), predicted)


def _outcomes(rows: Excerpt, present: Present, gamma: float, idle: Array) -> tuple[Array, float]:
    """What the present leaves of each outcome, in units of reward, and the size of its own effects.

    A next state is worth what the logging policy earns from it. A second measure weights each
    reward by its action, so that states count whose worth depends on what is done in them. Neither
    looks at the columns `idle`.
    """
    at, n = present.at, len(present.at)
    rewards, ended = rows.rewards[at], rows.terminated[at]
    goes_on = rows.followed[at] & ~ended
    hashes = np.r_[rows.state[at], np.where(goes_on, rows.next_state[at], rows.state[at])]
    _, distinct, place = np.unique(hashes, return_index=True, return_inverse=True)
    source, is_next = at[distinct % n], (distinct >= n) & goes_on[distinct % n]
    states = np.where(is_next[:, None], rows.following[source], rows.states[source])
    states[:, idle] = 0
    states = regression.state_columns(
        rows, states, hashed(states) if len(idle) else hashes[distinct]
    )
    features = regression.smooth_features(states, states[:, :0], min(48, n // 20))
    action = standardised(regression.action_columns(rows, at))[:, 0]
    paid = np.c_[rewards, (rewards - rewards.mean()) * action]

    some = subsample(np.flatnonzero(goes_on | ended), 4096)
    now, then = features[place[some]], features[place[n + some]] * goes_on[some, None]
    values = (features @ lstd(now, gamma * then, paid[some], ridge=1e-4))[place]
    clipped = np.clip(values, *np.quantile(values[:n], [0.001, 0.999], axis=0))
    worth = gamma * clipped[n:]
    # Where states move slowly, the next one's worth is mostly that of the present one.
    present.add(standardised(clipped[:n]))

    immediate = np.c_[rewards, ended * -gamma * np.sqrt(np.mean(values[:n, 0] ** 2))]
    present.sharpen(immediate)
    residuals = np.c_[present.residuals(immediate), present.residuals(worth, goes_on)]
    expected = rewards - residuals[:, 0]
    advantage = (expected + worth[:, 0] - residuals[:, 2] - values[:n, 0])[goes_on]
    return residuals, float(np.sqrt(expected.var() + (advantage.var() if goes_on.any() else 0)))


def _shift_that_fits(rows: Excerpt, present: Present, shifts: list[int]) -> int | None:
    """The shift after which the present explains the rewards far better, if there is one."""
    moved = rows.rewards[np.clip(present.at[:, None] + [0, *shifts], 0, len(rows) - 1)]
    left = (present.residuals(moved) ** 2).sum(axis=0) / present.freedom
    explained = np.maximum(1 - left / np.maximum(moved.var(axis=0), 1e-300), 0)
    best = int(np.argmax(explained >= 0.97 * explained.max()))
    is_better = explained[best] > 1.2 * explained[0] + 30 / present.freedom
    return shifts[best - 1] if best and (is_better or left[best] < 0.5 * left[0]) else None


def _early_rewards(rows: Excerpt, present: Present, residuals: Array) -> Fault | None:
    """A reward may depend on the next state, but not on the action that is taken there."""
    shift = _shift_that_fits(rows, present, [-1, -2])
    if shift is None:
        return None
    at = present.at[present.at - shift < len(rows)]
    at = at[rows.run[at] == rows.run[at - shift]]
    if len(at) < _LEAST_ROWS or not np.ptp(rows.rewards[at]):
        return None
    then = Present(rows, at - shift, with_action=False)
    left = then.residuals(residuals[np.searchsorted(present.at, then.at + shift), None])
    brief = Brief(rows)
    actions = standardised(brief.actions(then.at))
    actions = np.c_[actions, standardised(actions**2)]
    crossed = products(actions[:, :2], standardised(brief.states(then.at)[:, :6]))
    z, explained, predicted = regression.score(
        left, then.residuals(np.c_[actions, crossed]), then.freedom
    )
    expected = rows.rewards[present.at] - residuals
    if z[0] < _Z or explained[0] < max(
        0.1 * expected.var(), _MISFITS * then.misfit(left, predicted)[0]
    ):
        return None
    if not then.is_exact and explained[0] < 0.2 * left.var():
        return None
    return Fault(
        "shifted_rewards",
        f"A row's reward depends on the action that is taken {_rows(-shift)} later (see "
        f"{rows.name(_clearest(then.at + shift, left[:, 0]))}). The rewards seem to be logged "
        "before the step that earns them, unless the logging policy reacts to its last reward.",
        Advice("Pass `%s` when loading.", Option("reward_shift", shift)),
    )


def _rows(count: int) -> str:
    return "one row" if count == 1 else f"{count} rows"


def _clearest(at: Array, evidence: Array) -> Array:
    return at[np.argsort(-np.abs(evidence), kind="stable")[:3]]


def _explain(rows: Excerpt, present: Present, effect: Effect, residuals: Array) -> Fault:
    clue, name = effect.clue, effect.clue.name
    predicted, left = effect.predicted[:, effect.outcome], residuals[:, effect.outcome]
    through = ""
    if clue.labels:
        sizes = np.maximum(np.linalg.norm(clue.columns, axis=0), 0.01 * np.sqrt(len(left)))
        label = clue.labels[int(np.argmax(np.abs(left @ clue.columns) / sizes))]
        through = f", mostly through {label}" if label else ""
    where = f"most clearly in {rows.name(_clearest(present.at, np.maximum(predicted * left, 0)))}"
    if name == "world_changed":
        order = np.argsort(rows.row[present.at])
        turn = present.at[order[[np.abs(np.cumsum(left[order])).argmax()]]]
        where = f"with the clearest change near {rows.name(turn)}"
    seen = (
        f"Given the state and the action, {clue.what} still predicts the "
        f"{_OUTCOMES[effect.outcome]}{through} (an effect of {effect.size:.2f}, {where})."
    )
    shift = None
    if not effect.outcome and name != "world_changed":
        shift = _shift_that_fits(rows, present, list(range(1, LAGS + 1)))
        paid = np.flatnonzero(rows.rewards[1:] != mode(rows.rewards))
        if shift is None and rows.terminated[paid].all() and not rows.terminated[paid + 1].all():
            shift = 1  # Each reward comes in the row after an ending.
    late = Advice(f"logged {_rows(shift or 0)} late, pass `%s`", Option("reward_shift", shift))
    if name == "world_changed":
        cause = "The world seems to have changed, unless the log is sorted by its outcomes."
        remedy = Advice(
            "Keep the episodes of the period that matters, with `Dataset.select_episodes` or a "
            "`%s`, or add what changed to the observation.",
            Option("mask"),
        )
    elif name == "hidden_deadline" and shift:
        name, cause = "shifted_rewards", "The rewards seem to sit on the wrong row."
        remedy = Advice(f"If they are {late} when loading.", quoting=late)
    elif name == "hidden_deadline":
        cause = "The task seems to depend on time, as with a deadline, which the state lacks."
        remedy = Advice("Pass `%s` when loading.", Option("add_step", True))
    else:
        cause = "The state leaves something out, since the past predicts what the present does not."
        remedy = add_the_past(rows, clue.lag)
        if shift:
            remedy = Advice(f"{remedy} Or, if the rewards are {late}.", quoting=[remedy, late])
    return Fault(name, f"{seen} {cause}", remedy, matters=effect.size > _SERIOUS)
