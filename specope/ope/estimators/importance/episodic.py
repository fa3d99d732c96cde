"""What the estimators that weight whole episodes, or their beginnings, share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.ope.estimator import Estimate
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.base import ImportanceEstimator, Weighed, Weigher
from specope.ope.estimators.importance.steps import Steps
from specope.ope.estimators.importance.trajectories import Trajectories
from specope.ope.estimators.importance.weights import Health, Weights
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.results import StartValues
from specope.ope.uncertainty import Uncertainty
from specope.support.advice import Advice, Option

# The parts of the loop's error that come of having few rows, which no weighting of them removes.
_NOISE_OF_ROWS = ("sampling", "hidden", "prior", "unseen")


@dataclass(frozen=True, eq=False)
class Payoffs:
    """What is weighted, in the log's `unit`.

    Attributes:
        of_steps: Each step's reward, or what stands in for it.
        of_starts: What each episode adds with no weight.
        q: The Q that these came from, if any. It then supplies the return beyond a cut-off.
        error: That of the value according to Q.
    """

    of_steps: Array
    of_starts: Array | float = 0.0
    q: Any = None
    error: Uncertainty | None = None


class EpisodicEstimator(ImportanceEstimator):
    """A subclass gives `terms`."""

    whole_episodes = False  # Whether each reward is weighted by all of its episode's ratios.

    @abstractmethod
    def terms(self, weights: Weights, payoffs: Array) -> Array:
        """One for each episode, whose mean is the estimate and whose scatter is its noise."""

    def unaffected_by(self, dataset: Dataset) -> tuple[str, ...]:
        # Episodes are weighted whole. Only a model of the logger needs the state to be enough.
        return ("hidden_deadline", *(() if dataset.propensities is None else ("hidden_state",)))

    def learn(self, steps: Steps, rng: np.random.Generator) -> Any:
        return Trajectories(steps, rng)

    def weigher(
        self, target: TargetPolicy, steps: Steps, learned: Any, fit: Estimate | None
    ) -> Weigher:
        return partial(self._weigh, target.log, learned, Payoffs(steps.rewards[learned.index]))

    def _weigh(
        self, log: CodedLog, paths: Trajectories, payoffs: Payoffs, log_ratios: Array
    ) -> Weighed:
        weights = Weights(paths, log_ratios)
        terms = payoffs.of_starts + self.terms(weights, payoffs.of_steps)
        value, health, on_steps = float(terms.mean()), weights.health, weights.so_far
        if self.whole_episodes:
            whole, on_steps = Health.of(weights.whole), weights.whole[paths.episode]
            effective = min(health.effective, whole.effective)
            health = replace(max(health, whole, key=lambda each: each.missing), effective=effective)

        has_starts, starts = log.dataset.initial_episode is not None, None
        if has_starts:
            start_values = np.full(len(log.start_cluster), value)
            start_values[paths.origin] = terms
            starts = partial(StartValues, start_values)
        clusters = log.start_cluster[paths.origin] if has_starts else paths.origin
        noise = (terms - value) / np.sqrt(paths.n * max(paths.n - 1, 1))
        sampling = np.bincount(clusters, noise, log.n_clusters)
        unseen = weights.tail / max(1 - weights.tail, 0.05)
        scale = log.usual_range(value) / 2
        variance = ((unseen + paths.unmatched) * scale) ** 2
        if (error := payoffs.error) is not None:
            # Q was fitted to these very rows, so its TD errors understate their noise.
            least = sum(error.size(name) ** 2 for name in _NOISE_OF_ROWS)
            least = max(least, (min(unseen, 1) * error.stderr) ** 2)
            variance = max(least - float(sampling @ sampling), 0.0) + (paths.unmatched * scale) ** 2

        on_steps = on_steps * paths.along / paths.n
        return Weighed(
            value=value,
            uncertainty=Uncertainty({"sampling": sampling}, variance, max(health.effective - 1, 2)),
            health=health,
            out_of=paths.n,
            counted="episodes",
            row_weights=np.bincount(paths.index, on_steps, len(log))[: len(log)],
            doubts=tuple(filter(None, (cut_too_short(log, weights, payoffs), other_starts(paths)))),
            notes=tuple(filter(None, [_note_on_follow_up(paths)])),
            starts=starts,
            q=payoffs.q,
        )


def cut_too_short(log: CodedLog, weights: Weights, payoffs: Payoffs) -> str | None:
    if weights.tail <= tuning.LARGEST_TAIL:
        return None
    paths = weights.trajectories
    fate = "is left out" if payoffs.q is None else "rests on Q alone"
    if log.asked.per is not None:
        return Advice(
            f"The episodes are cut off too soon for this discount: about {weights.tail:.0%} of the "
            f"return comes later, and {fate}. Use `%s` or the default method.",
            Option("method", "mis"),
        )
    return Advice(
        f"The episodes are cut off after {paths.length:,} steps, too short for `%s` "
        f"{paths.gamma:g}: about {weights.tail:.0%} of the return comes later, and {fate}. Pass "
        "`%s` for the value of those steps, or use `%s` or the default method.",
        Option("gamma"),
        Option("horizon", paths.length),
        Option("method", "mis"),
    )


def other_starts(paths: Trajectories) -> str | None:
    if paths.unmatched <= tuning.MISSING:
        return None
    return Advice(
        f"No episode begins in {paths.unmatched:.0%} of the `initial_observations`, and this "
        "method can only weight episodes as they began. Use `%s` or the default method.",
        Option("method", "mis"),
    )


def _note_on_follow_up(paths: Trajectories) -> str | None:
    if paths.stays.all():
        return None
    return (
        f"{np.count_nonzero(~paths.stays):,} of {paths.n:,} episodes break off early or lose a "
        "row. From there on, the episodes that were followed further stand in for them."
    )
