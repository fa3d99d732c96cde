"""Asks a policy what it would have done in a sample of the logged states."""

from dataclasses import replace

from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import TargetPolicy
from specope.ope.results import ActionChanges
from specope.support.extended import as_logged

_MOST_ROWS = 5000
_MOST_PROBABILITIES = 5_000_000  # Each row has one for every action.


def action_changes(target: TargetPolicy) -> ActionChanges:
    dataset = target.log.dataset
    size = min(target.log.affordable(_MOST_ROWS), _MOST_PROBABILITIES // (dataset.n_actions or 1))
    rows = fixed_sample(len(dataset), size)
    observations = take(dataset.observations, rows)
    # Bound afresh, so that its draws do not depend on what the estimator asked.
    answers = replace(target.problem).policy(observations)
    return ActionChanges.of(
        dataset, as_logged(observations), dataset.actions[rows], answers, random=target.random
    )
