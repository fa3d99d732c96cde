"""A recurrent policy has a log of its own, whose states hold its memory."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from specope.checks import Review
from specope.ope.memory import AUTO, HIDDEN_STATE, with_policy_memory, with_summaries
from specope.ope.running.preparation import Preparation
from specope.ope.running.question import Question
from specope.policies.recurrence import NeedsMemory, Remembering


def for_recurrent(
    question: Question, preparations: Sequence[Preparation], pi: Any, need: NeedsMemory
) -> tuple[list[Preparation], Remembering]:
    """One estimator's `preparations` for those states, and the policy as it acts in them.

    A policy has a memory because its task hides something, so `history` is "auto" unless given.
    """
    estimator, is_auto = preparations[0].given, question.history in (None, AUTO)
    plain = replace(question, history=0) if question.history == AUTO else question
    spared = estimator.unaffected_by(plain.review.dataset)
    log, findings = plain.review_for(estimator.name, spared)
    log, policy, too_rich = with_policy_memory(log, Remembering(pi, need.layout), need.policy)
    lenient = replace(question, overrule=[*question.overruled, *spared])
    if is_auto and HIDDEN_STATE not in spared:
        log, findings = with_summaries(Review(log, findings), lenient.check)
    findings += () if HIDDEN_STATE in lenient.overruled else too_rich
    own = replace(question, known=Review(log, findings))
    (found,) = Preparation.for_seeds(own, estimator, [preparations[0].seed], 1)
    found.check({need.policy: policy})
    return [replace(found, provenance=p.provenance) for p in preparations], policy
