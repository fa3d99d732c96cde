"""The reward per step in the long run, from the stages that give a discounted value.

Write V for the value over about H steps, per step. Its mean over states that are drawn as the
policy visits them in the long run is the long-run reward itself, whatever H is. The stages start
from the logged states, which misses by the share of H that the policy needs to forget them. To
weight those states by the policy's occupancy ratio leaves only the square of that share.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.record import Unfollowed
from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.bellman import QFunction
from specope.ope.estimator import Estimate
from specope.ope.horizon import LONG_RUN, Discount, RestatedLog
from specope.ope.inputs import CodedLog
from specope.ope.inputs.tuning import SAMPLED_ROWS
from specope.ope.results import Stage
from specope.ope.trust.doubts import interval_too_wide
from specope.ope.trust.evaluation import widest_range
from specope.ope.uncertainty import Uncertainty
from specope.support.advice import AdvisedError, Option

_STARTS = 4096
_LASTING = 0.05  # Of the rewards' standard deviation: a start that leaves less is forgotten.
_MOST_LAGS = 10
_FEW_SPELLS = 10  # With fewer, the log understates how alike its stretches are.

_STAGE = (
    f"The value over about {LONG_RUN} steps from each logged state was weighted by how often the "
    "policy goes there, which gives the reward per step in the long run."
)
_DRIFTS = (
    f"What the policy earns drifts over more than {LONG_RUN} steps, as with the seasons. Each "
    "spell counts as much as it does in the log."
)
_FEW = " The log holds too few of them to tell the noise of their mean. Log a longer series."


class LongRunLog(RestatedLog):
    """A log that starts from a sample of its own states, and whose return is a mean reward.

    Attributes:
        start_rows: The rows of those states.
        start_series: The number of the series that each belongs to.
    """

    start_rows: Array
    start_series: Array


def restated(dataset: Dataset, asked: Discount) -> LongRunLog:
    if dataset.terminated.any():
        raise AdvisedError(
            f"`%s` is for a task that goes on, but row {dataset.terminated.argmax()} of the log is "
            "`terminated`. Leave it out to value whole episodes, or mark such rows `truncated` if "
            "only the record stops there.",
            Option("average", True),
        )
    sampled, lost = fixed_sample(len(dataset), SAMPLED_ROWS), dataset.unfollowed
    rows = sampled[fixed_sample(len(sampled), _STARTS)]
    started = () if dataset.initial_episode is None else dataset.initial_episode
    # An episode with no start of its own takes up the one before, after a gap.
    series = np.isin(np.arange(dataset.n_episodes), started) | (dataset.initial_episode is None)
    return LongRunLog.of(
        dataset,
        asked,
        1 - 1 / LONG_RUN,
        **_per_step(dataset),
        unfollowed=lost and lost._replace(**_per_step(lost)),
        initial_observations=take(dataset.observations, rows),
        initial_episode=None,
        start_rows=rows,
        start_series=series.cumsum()[dataset.episode_id[rows]],
    )


def _per_step(steps: Dataset | Unfollowed) -> dict[str, Any]:
    outcomes = steps.outcomes and {name: paid / LONG_RUN for name, paid in steps.outcomes.items()}
    return {"rewards": steps.rewards / LONG_RUN, "outcomes": outcomes}


def extrapolated(estimate: Estimate, log: CodedLog) -> Estimate:
    """From the `estimate` on a `restated` log. It has no start states any more."""
    dataset, starts, error = log.dataset, estimate.starts, estimate.uncertainty
    assert isinstance(dataset, LongRunLog)
    assert starts is not None
    assert error is not None
    assert estimate.diagnostics is not None
    values, std = starts.values - starts.values.mean(), log.long_run_scale * log.unit
    ratios = np.nan_to_num(
        np.take(estimate.ratios, log.sampled_rows.searchsorted(dataset.start_rows))
    )
    shares = ratios / ratios.sum() if ratios.sum() > 0 else np.full(len(values), 1 / len(values))
    shift = float(np.clip(shares @ values, values.min(), values.max()))
    value = float(np.clip(estimate.value + shift, *estimate.diagnostics.return_bounds))

    clusters = log.cluster[dataset.start_rows]
    lasting, alike = _by_stretch(values, clusters, dataset.start_series)
    allowed, doubts = max(error.half_width, _LASTING * std), list(estimate.doubts)
    if max(lasting, abs(shift)) > allowed > 0:
        doubts.append(_depends_on_start(estimate.value + values))
    notes, spells = list(estimate.notes), len(np.unique(clusters)) / alike
    if values.std() > allowed >= lasting:
        error = replace(error, freedom=min(error.freedom, max(spells - 1, 2)))
        (doubts if spells < _FEW_SPELLS else notes).append(_DRIFTS + _FEW * (spells < _FEW_SPELLS))
    slow = math.sqrt(alike) * np.bincount(clusters, values / len(values))
    left = shift * min(float(values.std()) / (std or 1.0), 1.0)
    error += Uncertainty({"sampling": slow}, left**2 + float(shares**2 @ (values - shift) ** 2))
    if not doubts:
        level, half_width = (value - log.base) / log.unit, error.half_width / log.unit
        doubts += filter(None, [interval_too_wide(log, level, half_width, widest_range(log, 1.0))])

    plan, q = list(estimate.plan), estimate.q
    plan[-1:] = [Stage("extrapolate", _STAGE), plan[-1]] if plan else []
    if isinstance(q, QFunction):
        q = replace(q, unit=q.unit * LONG_RUN, base=(q.base - value) * LONG_RUN)
    return replace(
        estimate,
        value=value,
        stderr=error.stderr,
        uncertainty=error,
        q=q,
        starts=None,
        doubts=tuple(doubts),
        notes=tuple(notes),
        diagnostics=replace(estimate.diagnostics, sampling_stderr=error.size("sampling")),
        plan=tuple(plan),
    )


def _by_stretch(values: Array, clusters: Array, series: Array) -> tuple[float, float]:
    """The lasting spread of the starts' `values`, and how many stretches are worth one.

    The first is their spread within a stretch of the log, which the logger crossed and the policy
    does not, and between separate series. What drifts along a series, as the weather does, is
    sampling noise, and makes successive stretches alike.
    """

    def means(groups: Array) -> Array:
        return (np.bincount(groups, values) / np.bincount(groups).clip(min=1))[groups]

    lasting = float(np.std(values - (of_stretch := means(clusters)) + means(series)))
    heads = np.unique(clusters, return_index=True)[1]
    heads = heads[np.lexsort((heads, series[heads]))]
    return lasting, _correlation_time(of_stretch[heads], series[heads])


def _correlation_time(values: Array, series: Array) -> float:
    """The variance of the mean over that of independent values, from an autoregression.

    Its order is chosen by Akaike's criterion, so that a cycle is not taken for a random drift.
    """
    from scipy.linalg import solve_toeplitz

    n = len(values)
    lags = range(min(_MOST_LAGS, n // 5) + 1)
    moments = np.array(
        [values[k:] * values[: n - k] @ (series[k:] == series[: n - k]) for k in lags]
    )
    fits = [(0.0, 1.0)]
    for order in lags[1:] if moments[0] > 0 else ():
        slopes = solve_toeplitz(moments[:order], moments[1 : order + 1])
        left = 1 - slopes @ moments[1 : order + 1] / moments[0]
        fits.append((n * math.log(left) + 2 * order, left / (1 - slopes.sum()) ** 2))
    return float(np.clip(min(fits)[1], 1, max(n / 3, 1)))


def _depends_on_start(values: Array) -> str:
    low, high = np.quantile(values, [0.001, 0.999])
    return (
        f"The policy's long run depends on where it starts: over about {LONG_RUN} steps it earns "
        f"from {low:.3g} to {high:.3g} a step, by the logged state that it begins in. The value "
        "is a mean over those. Ask for the value from given `initial_observations` over a "
        "`horizon`, or evaluate each kind of series apart."
    )
