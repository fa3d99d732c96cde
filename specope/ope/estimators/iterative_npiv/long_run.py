"""A longer, steadier run of the loop, for a large log on which it has no simulator to help it."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import chunks, slices, to_array
from specope.ope.bellman import LearnedQ, linear, solve_on_all_rows
from specope.ope.context import Context
from specope.ope.estimators import tuning
from specope.ope.estimators.iterative_npiv.first_stage import learn_first_stage, with_first_stage
from specope.ope.estimators.iterative_npiv.return_features import ReturnFeatures
from specope.ope.inputs import Batch, TargetPolicy, WeightedRows
from specope.ope.settings import Settings
from specope.ope.trust import Evaluation, usual_range


def needs_long_run(first: Evaluation) -> bool:
    """Whether the usual run may be far off, the log can teach more, and the user set no size."""
    settings, log, defaults = first.settings, first.log, Settings()
    if first.coverage or log.state_coder.raw.any() or len(log) < tuning.ROWS_FOR_LONG_RUN:
        return False
    unset = all(getattr(settings, k) == getattr(defaults, k) for k in (*tuning.LONG_RUN, "update"))
    return unset and not first.uncertainty.stderr <= tuning.TIGHT * usual_range(log, first.value)


def evaluate_at_length(context: Context, first: Evaluation) -> Evaluation:
    """Gradient steps never rest, so the value is the mean over the later half of the iterations."""
    log, target = context.log, first.target
    if first.settings.delta == Settings().delta:
        context = context.with_settings(delta=tuning.LONG_DELTA)
    sizes = tuning.WIDE_RUN if log.action_coder.in_blocks else tuning.LONG_RUN
    context = context.with_settings(**sizes)
    weighted, settings = WeightedRows(target, row_weights(target)), context.settings
    rows = target.redrawn(weighted.sample(tuning.LONG_ROWS, target.rng), settings.n_fits)
    first_stage = learn_first_stage(context, rows)
    features = ReturnFeatures(context, rows, _atoms(first, rows), first_stage)
    rows = rows if first_stage is None else with_first_stage(rows, first_stage)

    horizon = min(1 / max(1 - log.gamma, 1e-9), 2 * log.horizon)
    each = round(settings.max_iterations * settings.steps / (tuning.LONG_HORIZONS * horizon))
    history = _iterate(context, target, features, rows, max(each, tuning.STEPS_A_BACKUP))
    later = history[len(history) // 2 :]
    last = linear.state_values(features.trunk, features.readout(), target.starts).mean(1)
    readout = features.readout((log.tensor(later.mean(0)) - last).view(-1, 1, 1))
    spread, deltas = first.solution.learned.spread, tuple(settings.deltas())
    fit = LearnedQ(features.trunk, readout, history, True, spread, features, deltas)

    # Too few backups have not reached the far rewards. An exact solve in the features does.
    if each < tuning.STEPS_A_BACKUP or target.problem.horizon is not None:
        return Evaluation(settings, target, solve_on_all_rows(context, {weighted: fit})[0])
    some = weighted.thinned(tuning.CHECKED_ROWS, target.rng)
    checked = {some: replace(fit, width=tuning.CHECKED_WIDTH, leads=True)}
    (solution,) = solve_on_all_rows(context, checked, solve=False)
    shared = tuning.LONG_ERROR * usual_range(log, float(np.clip(solution.value, *log.bounds)))
    uncertainty = solution.uncertainty.plus(later.mean(1).var() / tuning.SWINGS + shared**2)
    return Evaluation(settings, target, replace(solution, uncertainty=uncertainty))


def row_weights(target: TargetPolicy) -> Array:
    """A row counts more if it is early in its episode, and if its action is near the policy's.

    Both depend on the instrument alone, so the Bellman moment condition still holds.
    """
    weights = target.distances()
    reach = np.quantile(weights[:: max(len(weights) // tuning.LOOP_ROWS, 1)], tuning.NEAR_ROWS)
    for part in chunks(weights):
        weights[part] = (1 + weights[part] / (reach + 1e-6)) ** -2
    scale = tuning.NEAR_SHARE / float(weights.mean(dtype=np.float64))
    for part in chunks(weights):
        near = 1 - tuning.NEAR_SHARE + scale * weights[part]
        weights[part] = near * target.log.early_weights(part)
    return weights


def _atoms(first: Evaluation, rows: Batch) -> Tensor:
    """They span the logged returns, 0 and the first run's values, and a margin if rewards allow."""
    log, solution = first.log, first.solution
    some = rows.next[:: max(len(rows) // tuning.STARTS, 1)]
    values = to_array(linear.state_values(solution.learned.trunk, solution.readout, some).mean(0))
    known = np.r_[np.quantile(np.nan_to_num(values), [0.01, 0.99]), log.returns, 0]
    low, high = np.clip([known.min(), known.max()], *log.bounds)
    margin = tuning.ATOM_MARGIN * (high - low)
    # A rare prize late in an episode shows in neither the returns nor most of the values.
    ends = np.r_[low - margin, high + margin, log.reward_range]
    low, high = np.clip([ends.min(), ends.max()], *log.bounds)
    return log.tensor(np.linspace(low, max(high, low + 1e-3), tuning.ATOMS))


def _iterate(
    context: Context, target: TargetPolicy, features: ReturnFeatures, rows: Batch, each: int
) -> Array:
    """Each fit's estimate after each iteration. A backup serves `each` steps, on new rows."""
    settings, history = context.settings, []
    steps = np.arange(settings.max_iterations * settings.steps)
    rising, falling = (steps + 1) / tuning.WARM_UP, (1 - steps / len(steps)) ** 2
    shares = np.minimum(rising, falling) + tuning.LAST_RATE
    starts = target.starts[:: max(len(target.starts) // tuning.LONG_STARTS, 1)]
    for rates in settings.learning_rate * shares.reshape(-1, settings.steps):
        drawn = context.batches(rows, settings.steps, target.rng)
        losses = [
            features.refit_on([rows[index] for index in drawn[part]], rates[part], target.rng)
            for part in slices(settings.steps, each)
        ]
        values = linear.state_values(features.trunk, features.readout(), starts)
        history.append(to_array(values.mean(1)))
        context.report(target.name, history, float(np.mean(losses)))
    return np.array(history)
