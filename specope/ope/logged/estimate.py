"""The mean logged return, with its error, in a form that pairs with any policy's estimate."""

import math
from dataclasses import replace

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.ope.bellman.solution import Influence
from specope.ope.estimator import Estimate
from specope.ope.horizon import LONG_RUN, discounted_steps
from specope.ope.inputs import CodedLog
from specope.ope.logged import tuning
from specope.ope.logged.episodes import Followed, follow_episodes
from specope.ope.logged.remainder import Remainder, estimate_remainder
from specope.ope.results import Diagnostics, StartValues
from specope.ope.trust.doubts import interval_too_wide, value_out_of_range
from specope.ope.trust.evaluation import widest_range
from specope.ope.uncertainty import Uncertainty

NAME = "logged"

_CUT_OFF = (
    "of the logging policy's value lies beyond what its episodes show, and was estimated from the "
    "logged transitions."
)
_NOVEL = (
    "The episodes are cut off in states unlike any from which a step was logged, so the rest of "
    "what the logging policy earns is a guess. Log longer episodes, or pass a shorter `horizon`."
)
_FEW = (
    f"Fewer than {tuning.LEAST_EPISODES} episodes stand behind the logging policy's value, too few "
    "to tell its noise. Log more."
)


def estimate_logged(log: CodedLog, gamma: float, horizon: int | None, seed: int) -> Estimate:
    """Whole episodes need no model. What is missing from the others comes from the transitions."""
    followed = follow_episodes(log.dataset, gamma, horizon)
    n, seen = len(followed.returns), np.count_nonzero(followed.steps)
    if seen < tuning.LEAST_EPISODES and (len(followed.cut) or log.dataset.n_episodes > n or n < 2):
        followed = Followed.nowhere(log.dataset)
    returns, weights = followed.returns / log.unit, followed.discounts / n
    share, rest = _unlogged_share(log, followed, gamma, horizon), None
    if len(followed.cut):
        rest = estimate_remainder(log, followed, gamma, horizon, np.random.default_rng([seed, 6]))
        returns[followed.cut] += rest.values
        weights[rest.rows] += rest.weights
    influence = Influence(log)
    for part in slices(len(log), 1 << 20):
        influence.add(np.arange(part.start, part.stop), weights[part], np.zeros_like(weights[part]))

    deviations = (returns - returns.mean()) / np.sqrt(n * max(n - 1, 1))
    sampling = np.bincount(log.start_cluster, deviations, log.n_clusters)
    independent = n if followed.steps.any() else influence.effective_clusters
    error = Uncertainty({"sampling": sampling}, 0.0, max(independent - 1, 1))
    if rest is not None:
        error += Uncertainty(
            {"sampling": rest.influence}, _misfit(log, followed, rest, returns, share)
        )
    above, below = influence.rare_rewards()
    value = float(np.clip(returns.mean(), *log.bounds))
    error = replace(error, above=above, below=below).plus((1e-6 * (1 + abs(value))) ** 2)

    scale = widest_range(log, max(log.usual_range(value), 1.0))
    doubts = (
        _NOVEL if rest is not None and rest.novel > tuning.NOVEL else None,
        _FEW if independent < tuning.LEAST_EPISODES else None,
        value_out_of_range(log, float(returns.mean()), scale),
        interval_too_wide(log, value, error.half_width, scale),
    )
    # In the long run, a series of that length shows the logger's value whatever the model.
    share *= not (log.asked.average and len(log) > LONG_RUN * log.dataset.n_episodes)
    error = error.times(log.unit)
    return Estimate(
        value=value * log.unit,
        stderr=error.stderr,
        uncertainty=error,
        starts=StartValues(returns * log.unit),
        ratios=influence.ratios,
        doubts=tuple(filter(None, doubts)),
        notes=(f"About {share:.0%} {_CUT_OFF}",) if share >= tuning.WORTH_NOTING else (),
        diagnostics=Diagnostics.of_log(log.summary(), sampling_stderr=error.size("sampling")),
    )


def is_cut_off_note(sentence: str) -> bool:
    return sentence.endswith(_CUT_OFF)


def _unlogged_share(log: CodedLog, followed: Followed, gamma: float, horizon: int | None) -> float:
    """Of the discounted steps, if cut-off episodes went on to end as often as logged steps do."""
    steps, going = followed.steps[followed.cut], gamma * (1 - float(log.dataset.terminated.mean()))
    to_come = 1 / (1 - going) if horizon is None else discounted_steps(going, horizon - steps)
    unlogged = float(np.sum(followed.left * to_come))
    unfollowed = followed.left[followed.survived].sum() / (gamma or 1.0)
    return unlogged / (unlogged + float(followed.discounts.sum() + unfollowed))


def _misfit(
    log: CodedLog, followed: Followed, rest: Remainder, returns: Array, share: float
) -> float:
    """The variance for a V that its features, or a state that leaves something out, get wrong.

    By as much as V misses what the episodes earned, beyond noise, it will miss in what follows.
    """
    residuals = returns - rest.at_starts
    if not followed.steps.any() or len(residuals) < 2:
        return 0.0
    bias = math.sqrt(max(residuals.mean() ** 2 - residuals.var(ddof=1) / len(residuals), 0.0))
    return (bias * share / (1 - share)) ** 2
