"""The value of a way to learn a policy: each fold judges what was learned without it."""

import inspect
import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from specope.checks import Review
from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.splitting import Partition
from specope.data.tree import take
from specope.ope.estimator import Estimator, Problem
from specope.ope.inputs import CodedLog
from specope.ope.results import Diagnostics, PolicyValue, Provenance, verdict
from specope.ope.running import Question, answer
from specope.ope.running.adapter import staged
from specope.ope.trust.doubts import interval_too_wide
from specope.ope.trust.evaluation import widest_range
from specope.ope.uncertainty import Uncertainty
from specope.parallel import Workers
from specope.policies.random_stream import RandomStream
from specope.support.advice import AdvisedError, Option

Learner = Callable[[Dataset], Any]

# The parts of a fold's error that are the luck of its own rows. Any other may be a bias.
_NOISE = ("sampling", "hidden")
_NAME = "the learned policy"
_LEARNER = (
    "must be a function that takes a `Dataset` and returns a policy. A policy that was learned "
    "from other data goes to `evaluate_policy`."
)
_PROBES = 2048  # The logged states in which the folds' policies are compared.
_CHANCE = 0.05  # How often noise alone may scatter the folds enough to widen the interval.


@dataclass(frozen=True, eq=False)
class Fold:
    """One policy, judged by the episodes that it was not learned from.

    Attributes:
        weight: The number of start states behind `result`.
        answers: The policy's probabilities [n, k], or actions [n, m], in the probed states.
    """

    result: PolicyValue
    weight: int
    answers: Array


def check_learner(learn: Any, folds: Any) -> None:
    if not _takes_one_argument(learn):
        raise ValueError(f"`learn` is {learn!r:.60}, but {_LEARNER}")
    if not isinstance(folds, numbers.Integral) or int(folds) < 2:
        raise ValueError(f"`folds` is {folds!r:.60}, but must be a whole number from 2 up.")


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:  # Some compiled functions do not tell their signature.
        pass
    return True


def _learned(learn: Learner, log: Dataset) -> Any:
    try:
        pi = learn(log)
    except Exception as error:
        # The likeliest cause is a policy in place of a learner, and its own error would not say so.
        error.add_note(f"`learn` raised this on {log!r}. It {_LEARNER}")
        raise
    if pi is None:
        raise ValueError("`learn` returned None. Let it return the policy that it learned.")
    return pi


def cross_validate(
    question: Question,
    learn: Learner,
    n_folds: int,
    estimator: Estimator,
    seed: int,
    progress: bool | None,
    workers: Workers,
) -> PolicyValue:
    """The log is checked and repaired once, as a whole, before anything is learned."""
    gamma, horizon, stages = question.gamma, question.horizon, staged(estimator)
    spared = stages.unaffected_by(question.review.dataset)
    whole, findings = question.review_for(estimator.name, spared)
    log = stages.prepare(whole, gamma, horizon)
    held_out, partition = _held_out(whole, n_folds, seed)
    if gamma == 1 and horizon is None and not all(part.terminated.any() for part in held_out):
        raise AdvisedError(
            f"`gamma` is 1, but one of the {n_folds} folds has no `terminated` row, so its return "
            "has no end. Use fewer `folds`, a `horizon`, or a `%s` below 1.",
            Option("gamma"),
        )
    rows = np.random.default_rng(seed).integers(len(whole), size=log.affordable(_PROBES))
    probes, stream = take(whole.observations, np.sort(rows)), RandomStream(seed)

    def judge(pi: Any, dataset: Dataset) -> PolicyValue:
        asked = replace(question, dataset=dataset, known=Review(dataset, ()))
        return answer(asked, {_NAME: pi}, [estimator], [seed], progress, workers)[0][_NAME]

    folds: list[Fold] = []
    doubts: list[str] = []
    for number, fold_log in enumerate(held_out):
        others = [other for other in range(n_folds) if other != number]
        with stream.active(exclusive=False):
            pi = _learned(learn, partition.select(whole.select_episodes, others))
        # All that needs the policy is done now, since `learn` may refit the same object.
        answers = Problem(log.dataset, pi, gamma, seed, _NAME).policy(probes)
        folds.append(Fold(judge(pi, fold_log), n_rows(fold_log.initial_observations), answers))
        if not doubts and _doubts_beyond_width(folds[-1].result, log):
            # The whole log flatters the value, but shows which doubts come of a fold's size.
            doubts = _doubts_beyond_width(judge(pi, whole), log)
    outcomes = {}
    for name in whole.outcomes or ():
        own = [replace(fold, result=fold.result.outcomes[name]) for fold in folds]
        outcomes[name] = _pooled(own, doubts, log.valuing(name), question)
    return replace(_pooled(folds, doubts, log, question), outcomes=outcomes).with_findings(findings)


def _held_out(log: Dataset, n_folds: int, seed: int) -> tuple[list[Dataset], Partition]:
    if 1 < log.n_episodes < n_folds:
        raise ValueError(
            f"`folds` is {n_folds}, but the log has only {log.n_episodes} episodes. Use fewer "
            "`folds`, or log more episodes."
        )
    partition = Partition.of(log, [1 / n_folds] * n_folds, seed)
    return [partition.select(log.select_episodes, [k]) for k in range(n_folds)], partition


def _too_wide(log: CodedLog, value: float, error: Uncertainty) -> str | None:
    scale = widest_range(log, max(abs(value) / log.unit, 1.0))
    return interval_too_wide(log, value / log.unit, error.half_width / log.unit, scale)


def _doubts_beyond_width(result: PolicyValue, log: CodedLog) -> list[str]:
    """Only the pooled interval's width matters. That doubt is known by its opening words."""
    opening = (_too_wide(log, 0.0, Uncertainty({}, 1e30 * log.unit**2)) or "").split()[:4]
    return [doubt for doubt in result.doubts if doubt.split()[:4] != opening]


def disagreement(answers: Sequence[Array], discrete: bool) -> float:
    """How differently two folds' policies act, from 0 to 1.

    For probabilities that is the total variation distance. For continuous actions it is the squared
    distance over the variance of all the policies' actions.
    """
    width = max(table.shape[1] for table in answers)
    stacked = np.stack([np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in answers])
    gaps = (first - second for first, second in itertools.combinations(stacked, 2))
    if discrete:
        return float(np.mean([np.abs(gap).sum(1).mean() / 2 for gap in gaps]))
    variance = float(stacked.var((0, 1)).sum()) or 1.0
    return float(np.mean([np.minimum((gap**2).sum(1) / variance, 1).mean() for gap in gaps]))


def pooled_uncertainty(
    values: Array, errors: Sequence[Uncertainty], weights: Array, instability: float
) -> Uncertainty:
    """That of the mean of K folds' `values`, with `weights` that sum to 1.

    A fold's luck also shapes the other folds' policies, so their errors are correlated. Between two
    folds that is at most about the `instability`, by which a policy changes with one fold of its
    log. And an episode's luck meets another's twice, once in each role, which at most doubles the
    variance.
    """
    from scipy.special import chdtri

    k = len(errors)
    noise = np.array([math.hypot(*map(error.size, _NOISE)) for error in errors])
    variances = np.array([error.stderr**2 for error in errors])
    dependence = min(1 + (k - 1) * instability, 2.0)
    # The folds have one estimator and one size, so a bias would not average out.
    bias = float(weights @ np.sqrt((variances - noise**2).clip(min=0)))
    # Scatter beyond the folds' errors shows that what is learned depends on the log.
    allowed = variances.mean() * chdtri(k - 1, _CHANCE) / (k - 1)
    scatter = max(float(values.var(ddof=1) - allowed), 0.0)
    return Uncertainty(
        {"sampling": math.sqrt(dependence) * weights * noise},
        unpaired=bias**2 + scatter,
        freedom=sum(error.freedom for error in errors),
        above=float(np.mean(weights * [error.above for error in errors])),
        below=float(np.mean(weights * [error.below for error in errors])),
    )


def _pooled(
    folds: Sequence[Fold], doubts: Sequence[str], log: CodedLog, question: Question
) -> PolicyValue:
    """`doubts` are those that the whole log leaves about a fold's policy."""
    results, first = [fold.result for fold in folds], folds[0].result
    values = np.array([result.value for result in results])
    weights = np.array([fold.weight for fold in folds]) / sum(fold.weight for fold in folds)
    instability = disagreement([fold.answers for fold in folds], log.dataset.discrete)
    error = pooled_uncertainty(values, [r._uncertainty for r in results], weights, instability)
    if log.dataset.initial_episode is None and first._starts is not None:
        # Every fold has the same start states, so their part of the noise does not average out.
        starts = first._starts.values
        error = error.plus(float(starts.var()) / len(starts) * (1 - 1 / len(folds)))
    value = float(weights @ values)
    low, high = error.around(value, question.level)
    summary = log.summary()

    notes = [_ABOUT.format(len(folds), values.min(), values.max()), *first.notes]
    doubted = [
        fold_doubts for result in results if (fold_doubts := _doubts_beyond_width(result, log))
    ]
    if doubted and not doubts:
        # What most folds lack biases them all the same way, and pooling does not remove that.
        small = _SMALL.format(len(doubted), len(folds), doubted[0][0])
        if 2 * len(doubted) >= len(folds):
            doubts = [small]
        else:
            notes.append(small)
    origin = Provenance.of(question.dataset, question.source)
    made = first.provenance or origin
    return PolicyValue(
        value=value,
        interval=error.around(value, question.level, summary["return_bounds"]),
        stderr=error.stderr,
        **verdict(filter(None, [*doubts, _too_wide(log, value, error)]), notes),
        method=first.method,
        gamma=question.gamma,
        horizon=question.horizon,
        level=question.level,
        provenance=replace(origin, seed=made.seed, settings={**made.settings, "folds": len(folds)}),
        history=(),
        diagnostics=Diagnostics.of_log(
            summary, fit_values=tuple(values.tolist()), sampling_stderr=error.size("sampling")
        ),
        _q=_no_q,
        # The parts are those of folds, and pair with no other result's.
        _uncertainty=Uncertainty({}, error.stderr**2).skewed_to(
            value - low, high - value, question.level
        ),
    )


_ABOUT = (
    "This is the value of learning from such a log, and not of one policy. Each of {} folds judged "
    "the policy that was learned without it, and they gave {:.4g} to {:.4g}."
)
_SMALL = (
    "In {} of the {} folds there is a doubt that the whole log does not have. With fewer `folds`, "
    "each would have more episodes. The first doubt was: {}"
)


def _no_q(observations: Any, actions: Any) -> Array:
    raise ValueError(
        "This result has no Q, since each fold judged another policy. For one policy's Q, learn it "
        "from one part of `Dataset.split`, and call `evaluate_policy` on the other."
    )
