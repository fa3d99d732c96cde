"""What all the estimators by importance sampling share: the ratios, the kernel, and the verdict."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman.solution import Influence
from specope.ope.estimator import Estimate
from specope.ope.estimators.base import Pretrained
from specope.ope.estimators.importance import tuning
from specope.ope.estimators.importance.propensities import log_propensities
from specope.ope.estimators.importance.steps import Steps
from specope.ope.estimators.importance.target_policy import Densities, target_densities
from specope.ope.estimators.importance.weights import Health
from specope.ope.estimators.iterative_npiv.evaluator import IterativeNPIVEvaluator
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.results import Diagnostics, StartValues
from specope.ope.running import StagedEstimator
from specope.ope.running.keys import answers_between_rows, answers_on_rows
from specope.ope.settings import Settings
from specope.ope.trust import doubts_of_any_estimate
from specope.ope.uncertainty import Uncertainty
from specope.parallel import Workers, one_thread
from specope.support.digests import digest_of_object
from specope.support.progress import Progress


@dataclass(frozen=True, eq=False, kw_only=True)
class Weighed:
    """What an estimator makes of one set of ratios, in the log's `unit`.

    Attributes:
        out_of: How many episodes or steps were weighted, and `counted` says which of the two.
        row_weights: Each usable row's weight in the value.
        starts: Gives the value of each start state.
    """

    value: float
    uncertainty: Uncertainty
    health: Health
    out_of: int
    counted: str
    row_weights: Array
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    starts: Callable[[], StartValues] | None = None
    second_opinion: float | None = None
    q: Any = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class _Chosen(Settings):
    """The settings that a result names."""

    bandwidth: float | None = None
    q: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Pretrained(Pretrained):
    """What the loop pretrains, and what the weights need. It holds no log, so it travels light.

    Attributes:
        source: A note on where the `log_propensities` came from.
        learned: What the estimator's `learn` gave.
    """

    log_propensities: Array
    source: str
    learned: Any


# From the logarithm of each step's ratio, the policy's probability over the behaviour policy's.
Weigher = Callable[[Array], Weighed]


class ImportanceEstimator(StagedEstimator):
    """A subclass gives `learn` and `weigher`.

    Args:
        bandwidth: The standard deviation of the kernel, in the units of the actions, for a
            continuous policy that gives no density. None chooses it from the weights.
    """

    takes_horizon = takes_per = True
    q: Any = None  # A Q that the user gave.

    def __init__(self, *, bandwidth: float | None = None) -> None:
        is_number = isinstance(bandwidth, numbers.Real) and not isinstance(bandwidth, bool)
        if bandwidth is not None and not (is_number and 0 < bandwidth < math.inf):
            raise ValueError(
                f"`bandwidth` is {bandwidth!r}, but must be a number above 0, or None."
            )
        self.bandwidth, self.settings = bandwidth, Settings()

    @property
    def chosen_settings(self) -> object:
        return _Chosen(**vars(self.settings), bandwidth=self.bandwidth, q=self.q)

    @abstractmethod
    def learn(self, steps: Steps, rng: np.random.Generator) -> Any:
        """What the `weigher` needs of the log, whatever the policy."""

    @abstractmethod
    def weigher(
        self, target: TargetPolicy, steps: Steps, learned: Any, fit: Estimate | None
    ) -> Weigher:
        """`learned` is what `learn` gave, and `fit` is the estimate of the `loop`."""

    def loop(self, log: CodedLog) -> IterativeNPIVEvaluator | None:
        """The loop whose estimate the `weigher` needs on this log, if any."""
        return None

    def pretrains(self, log: CodedLog) -> bool:
        return True

    def pretrain(self, log: CodedLog, seed: int, progress: Progress) -> _Pretrained:
        of_loop, loop = Pretrained(), self.loop(log)
        if loop is not None and loop.pretrains(log):
            of_loop = loop.pretrain(log, seed, progress)
        progress.show("modelling the logged steps")
        steps = Steps(log)
        with one_thread():
            logs, source = log_propensities(steps, np.random.default_rng([seed, 5]))
            learned = self.learn(steps, np.random.default_rng([seed, 6]))
        return _Pretrained(**vars(of_loop), log_propensities=logs, source=source, learned=learned)

    def fingerprint(self, log: CodedLog, seed: int) -> object:
        return digest_of_object(self.calling(None))

    def further_answers(self, target: TargetPolicy) -> object:
        return answers_between_rows(target), answers_on_rows(target)

    def estimate_group(
        self, targets: Sequence[TargetPolicy], shared: Any, progress: Progress, workers: Workers
    ) -> list[Estimate]:
        (target,), fit = targets, None
        if (loop := self.loop(target.log)) is not None:
            (fit,) = loop.estimate_group(targets, shared, progress, workers)
        progress.show("weighting the logged steps")
        steps = Steps(target.log)
        weigh = self.weigher(target, steps, shared.learned, fit)
        densities = target_densities(target, steps, self.bandwidth)
        found = _at_best_bandwidth(weigh, densities, shared.log_propensities)
        return [_estimate(target, replace(found, notes=(shared.source, *found.notes)))]


def _at_best_bandwidth(weigh: Weigher, densities: Densities, logged: Array) -> Weighed:
    """The narrowest kernel that leaves enough weight, with its likely bias in the error."""
    if densities.bandwidths is None:
        return weigh(densities.logs[0] - logged)
    chosen = len(densities.logs) - 2
    wider, found = (weigh(densities.logs[chosen + more] - logged) for more in (1, 0))
    while chosen:
        narrower = weigh(densities.logs[chosen - 1] - logged)
        if narrower.health.effective < narrower.out_of**tuning.KERNEL_POWER:
            break
        wider, found, chosen = found, narrower, chosen - 1
    widths = ", ".join(f"{width:.2g}" for width in densities.bandwidths[chosen][:8])
    note = (
        "The policy gives no density for its continuous actions, so they were smoothed by a "
        f"Gaussian kernel of `bandwidth` {widths}. That is the value of a noisier policy, and the "
        "interval allows for the difference."
    )
    # The bias goes with the square of the bandwidth, so the wider kernel has twice as much. At the
    # edge of the logged range the kernel is lopsided, and the bias goes with the bandwidth itself.
    growth = 2 ** (1 - densities.at_edge[chosen] / 2) - 1
    uncertainty = found.uncertainty.plus(((wider.value - found.value) / growth) ** 2)
    return replace(found, uncertainty=uncertainty, notes=(*found.notes, note))


def _estimate(target: TargetPolicy, found: Weighed) -> Estimate:
    """In the units of the rewards."""
    log, health, influence = target.log, found.health, Influence(target.log)
    influence.add(np.arange(len(log)), found.row_weights, np.zeros(len(log)))
    uncertainty = _with_unseen_weight(found, log, influence.rare_rewards())
    doubts = (
        weights_collapse(found) or weights_miss_one(health),
        *found.doubts,
        *doubts_of_any_estimate(target, found.value, uncertainty.half_width),
    )
    uncertainty = uncertainty.times(log.unit)
    return Estimate(
        value=found.value * log.unit,
        stderr=uncertainty.stderr,
        uncertainty=uncertainty,
        q=found.q,
        ratios=influence.ratios,
        starts=None if found.starts is None else found.starts().times(log.unit),
        doubts=tuple(filter(None, doubts)),
        notes=found.notes,
        diagnostics=Diagnostics(
            converged=None,
            effective_share=min(health.effective / found.out_of, 1.0),
            concentration=tuple(influence.concentration().tolist()),
            uncovered=None,
            lacking_actions=target.lacking_actions,
            simulated_share=None,
            second_opinion=None if (second := found.second_opinion) is None else second * log.unit,
            sampling_stderr=uncertainty.size("sampling"),
            fit_values=(),
            fit_history=(),
            deltas=(),
            table=False,
            stage2_loss=None,
            **log.summary(),
        ),
    )


def _with_unseen_weight(found: Weighed, log: CodedLog, rare: tuple[float, float]) -> Uncertainty:
    """Allow for heavy weights that this log happens to lack, which its scatter cannot show.

    One more episode as heavy as the others could bring any return that the rewards allow, and heavy
    terms on one side lengthen that side too. Weight that is missing, or too much, counts both ways.
    """
    share = 1 / max(found.health.effective, 1)
    usual, terms = log.usual_range(found.value), found.uncertainty.parts["sampling"]
    low, high = (end if math.isfinite(end) else math.copysign(usual, end) for end in log.bounds)
    skew, widest = float((terms**3).sum() / (terms @ terms or 1.0)), max(high - low, 1.0) / 4
    above = max(share * (high - found.value) / 4, min(max(rare[0], skew), widest))
    below = max(share * (found.value - low) / 4, min(max(rare[1], -skew), widest))
    blind = max(share**2, found.health.missing) * usual
    return replace(found.uncertainty.plus((blind / 2) ** 2), above=above, below=below)


def weights_collapse(found: Weighed) -> str | None:
    if found.health.effective >= tuning.FEW_EFFECTIVE:
        return None
    if found.out_of < tuning.FEW_EFFECTIVE:
        return (
            f"The log has too few {found.counted} ({found.out_of}) to tell the noise of the "
            "weights. Log more episodes, or use the default method."
        )
    return (
        f"The importance weights have collapsed: about {found.health.effective:.0f} of "
        f"{found.out_of:,} {found.counted} carry the estimate. Use the default method, or log a "
        "policy nearer to this one."
    )


def weights_miss_one(health: Health) -> str | None:
    if health.missing <= tuning.MISSING:
        return None
    return (
        f"The importance weights average {health.mean:.3g}, and should average 1. Either the "
        "propensities are wrong, or the policy goes where the log does not. Check `propensities`, "
        "or log a policy nearer to this one."
    )
