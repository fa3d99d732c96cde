"""What a result says of a log's many actions, and of those that are valued by their features."""

from dataclasses import replace

import numpy as np

from specope.data import Dataset
from specope.data.tree import take
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import TargetPolicy
from specope.ope.inputs.catalogue import times_logged
from specope.ope.inputs.tuning import MOST_BLOCKS, RARE_ACTION
from specope.ope.trust import tuning
from specope.policies.catalogue import FeaturePolicy
from specope.support.advice import Advice, Option

_PROBES = 1000
_ITEMS_A_COEFFICIENT = 3  # With fewer, even a line through the logged items goes untested.


def remarks_on_items(target: TargetPolicy) -> tuple[list[str], list[str]]:
    """The doubts and the notes."""
    log = target.log
    if (items := log.dataset.logged_as) is None:
        return [], _on_rare_actions(log.dataset) if log.dataset.discrete else []
    policy, counts = replace(target.problem).policy, times_logged(items)
    assert isinstance(policy, FeaturePolicy)
    states = take(items.observations, fixed_sample(len(log), log.affordable(_PROBES)))
    new = float((counts[policy.items(states, 1)] == 0).mean())
    logged, width = np.count_nonzero(counts), log.dataset.actions.shape[1]
    seen = f"In {new:.0%} of the logged states, the policy takes an action that was never logged."
    if new <= tuning.UNSEEN:
        return [], []
    if logged >= _ITEMS_A_COEFFICIENT * (width + 1):
        return [], [f"{seen} Such an action is taken to act as those with like features do."]
    doubt = (
        f"{seen} The {logged:,} logged actions are too few to show what its {width:,} feature(s) "
        "say of a new one. Log that action, or more others, or give fewer features."
    )
    return [doubt], []


def _on_rare_actions(dataset: Dataset) -> list[str]:
    counts = times_logged(dataset)
    if (rare := int(((counts > 0) & (counts < RARE_ACTION)).sum())) <= MOST_BLOCKS:
        return []
    seen = f"{rare:,} actions were logged fewer than {RARE_ACTION} times each"
    if dataset.action_features is not None:
        return [f"{seen}, and this estimate leaves their features unused. The default reads them."]
    remedy = "Describe them by `%s`, so that actions which are alike share what is learned."
    return [Advice(f"{seen}, so little is known of any one. {remedy}", Option("action_features"))]
