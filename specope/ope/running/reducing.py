"""The part of the stage "prepare" that gives frames and wide vectors a small state."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from specope.checks import NAMES, Review
from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.estimator import LOGGED, Estimator, Problem
from specope.ope.representation import reduce_log, without_states
from specope.ope.running.adapter import staged
from specope.ope.running.question import Question
from specope.ope.running.stages import StagedEstimator
from specope.policies.recurrence import NeedsMemory

# These checks cannot read wide observations, so the state has the last word on them.
_ON_THE_STATE = ("hidden_state", "hidden_deadline", "shifted_rewards", "world_changed")
_TRIED_ROWS = 64


def reduced(
    question: Question, estimator: StagedEstimator, review: Review, spared: Collection[str]
) -> Review:
    """The log as the estimator is to read it, with what the checks find in its states."""
    log, settings = review.dataset, estimator.settings
    if not estimator.reduces(log):
        return review
    # What the estimator refuses, it refuses before any training.
    estimator.prepare(*question.restated(without_states(log)), question.horizon)

    log = reduce_log(log, settings, question.reducers)
    if question.known is not None:
        return Review(log, review.findings)
    # The other checks are overruled, lest they repair this log or end the list early.
    overruled = [*question.overruled, *(name for name in NAMES if name not in _ON_THE_STATE)]
    of_states = replace(question, dataset=log, history=None, overrule=overruled)
    found = of_states.review_for(estimator.name, spared).findings
    kept = [f for f in review.findings if not (f.serious and f.name in _ON_THE_STATE)]
    judged = set(_ON_THE_STATE) - {finding.name for finding in kept}
    return Review(log, (*kept, *(finding for finding in found if finding.name in judged)))


def try_out(
    question: Question, estimators: Iterable[Estimator], policies: Mapping[str, Any]
) -> None:
    """Call the policies on a few rows, so that one which cannot read them costs no training."""
    log = question.review.dataset
    if not any(staged(estimator).reduces(log) for estimator in estimators):
        return
    observations = take(log.observations, fixed_sample(len(log), _TRIED_ROWS))
    for name, pi in policies.items():
        if pi is not LOGGED:
            with suppress(NeedsMemory):
                Problem(log, pi, question.gamma, name=name).policy(observations)
