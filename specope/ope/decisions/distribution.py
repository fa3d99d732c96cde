"""The distribution of a policy's return: its mean from the evaluation, its shape from replay."""

from typing import Any

import numpy as np

from specope.ope.decisions.chain import Chain, usual_cell
from specope.ope.decisions.distribution_result import ReturnDistribution, ReturnSamples
from specope.ope.decisions.evaluated import Evaluated, are_named
from specope.ope.decisions.logger import as_logged, whole_returns, without_actions
from specope.ope.decisions.moves import Moves, moves_of
from specope.ope.decisions.replay import Episodes, replay
from specope.ope.decisions.sample import Sample
from specope.ope.estimator import LOGGED
from specope.ope.results import PolicyValue, verdict
from specope.support.advice import Advice, Option
from specope.support.progress import Progress

_REPLICATES, _MAIN_SHARE = 32, 8  # The estimate itself gets the episodes of eight replicates.
_STEPS, _EPISODES = 500_000, (500, 20_000)  # For each replicate.
_COARSER = 4  # A second chain has cells this much larger. What that changes counts as error.
# The shape is in doubt if it then moves by this share of the return's standard deviation, and
# by more than this share of the mean.
_UNSETTLED, _NEGLIGIBLE = 0.3, 0.01
_UNFINISHED = 0.02


def return_distribution(dataset: Any, pi: Any, gamma: float, **options: Any) -> ReturnDistribution:
    """Estimate how the discounted return of one episode of `pi` is distributed.

    It takes the arguments of `evaluate_policy`, such as `horizon`, `level`, `method` and `seed`,
    and runs that first. The mean is the evaluation's value, and its doubts are kept. `pi` may
    be `specope.LOGGED`.
    """
    if are_named(pi):
        raise ValueError("`pi` names several policies. Call `return_distribution` for each.")
    found = Evaluated.unconfounded("The distribution of returns", dataset, pi, gamma, options)
    result = found.first
    with Progress(options.get("progress")) as bar:
        bar.show("replaying the policy")
        if pi is LOGGED:
            samples, doubts = _as_logged(found, bar)
        else:
            samples, doubts = _replayed(moves_of(found)["pi"], result, bar)
    trust = verdict((*result.doubts, *doubts), result.notes)
    return ReturnDistribution(result=result, _samples=samples, **trust)


def _as_logged(found: Evaluated, bar: Progress) -> tuple[ReturnSamples, list[str]]:
    """Whole episodes speak for themselves. Cut-off ones are replayed with the logged actions."""
    result, log, options = found.first, found.repaired(), found.options
    if (returns := whole_returns(log, result.gamma, result.horizon)) is None:
        passive = found.for_q(without_actions(log), {"pi": as_logged})
        return _replayed(moves_of(passive)["pi"], result, bar)
    rng, seen = np.random.default_rng([options.get("seed", 0), 7]), Sample.of(returns)
    samples = ReturnSamples(
        estimate=seen,
        replicates=tuple(Sample.of(rng.choice(returns, len(returns))) for _ in range(_REPLICATES)),
        coarse=seen,
        moved=(seen, seen),
        episodes=len(returns),
        bounds=result.diagnostics.return_bounds,
        level=result.level,
    )
    return samples, []


def _replayed(moves: Moves, result: PolicyValue, bar: Progress) -> tuple[ReturnSamples, list[str]]:
    """The shape that `moves` give, around the mean of `result`."""
    log = moves.target.log
    rng, tabular = np.random.default_rng([moves.target.problem.seed, 7]), log.states is not None
    chain = Chain.of(moves, 1 if tabular else usual_cell(moves))
    wanted = min(_STEPS / replay(chain, 200, rng).steps, 10 * log.n_clusters)
    n = int(np.clip(wanted, *_EPISODES))
    fine = replay(chain, _MAIN_SHARE * n, rng)
    coarse = fine
    if not tabular:
        coarse = replay(Chain.of(moves, _COARSER * usual_cell(moves)), _MAIN_SHARE * n, rng)

    def shape(episodes: Episodes, corrected: bool, mean: float = result.value) -> Sample:
        if corrected:
            sample = Sample.of(episodes.corrected * log.unit).shifted(mean)
        else:
            sample = Sample.of(episodes.plain * log.unit).tilted(mean)
        return sample.within(*result.diagnostics.return_bounds)

    # Corrections remove the noise of jumps, but blur outcomes such as 0 and 1. Whichever returns
    # depend less on the size of the cells are nearer to having no cells at all.
    pairs = (fine.plain, coarse.plain), (fine.corrected, coarse.corrected)
    gaps = [Sample.of(a).distance(Sample.of(b)) * log.unit for a, b in pairs]
    corrected = gaps[1] < gaps[0]
    replicates = []
    for done in range(_REPLICATES):
        bar.show("replaying the policy", done, _REPLICATES)
        replicates.append(shape(replay(chain, n, rng, rng.poisson(size=log.n_clusters)), corrected))
    ends = np.clip(result.interval, *result.diagnostics.return_bounds)
    samples = ReturnSamples(
        estimate=shape(fine, corrected),
        replicates=tuple(replicates),
        coarse=shape(coarse, corrected),
        moved=(shape(fine, corrected, ends[0]), shape(fine, corrected, ends[1])),
        episodes=log.n_clusters,
        bounds=result.diagnostics.return_bounds,
        level=result.level,
    )
    doubts = _shape_unsettled(samples.estimate, min(gaps)), _episodes_unfinished(fine)
    return samples, list(filter(None, doubts))


def _shape_unsettled(estimate: Sample, gap: float) -> str | None:
    if gap <= max(_UNSETTLED * estimate.std, _NEGLIGIBLE * abs(estimate.mean)):
        return None
    return (
        f"The shape of the distribution is not settled: its quantiles move by about {gap:.3g} "
        "with how alike two logged rows must be to stand in for each other. Log more episodes, "
        "or leave out columns that do not matter."
    )


def _episodes_unfinished(episodes: Episodes) -> str | None:
    if episodes.unfinished <= _UNFINISHED:
        return None
    return Advice(
        f"{episodes.unfinished:.0%} of the return lies beyond the steps that were replayed, so its "
        "spread is understated. Use a smaller `%s`, or a `%s`.",
        Option("gamma"),
        Option("horizon"),
    )
