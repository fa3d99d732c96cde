"""A log whose actions have features, restated as one whose actions are those features.

Every stage then sees a continuous action, so nothing has a column for each item.
"""

import copy

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array, allocate
from specope.data.chunking import chunks, count
from specope.ope.inputs import tuning
from specope.support.advice import AdvisedError, Option


def through_features(dataset: Dataset) -> Dataset:
    """The log itself if it has no features, or each of its few actions stands on its own rows."""
    if dataset.n_actions is None or (features := dataset.action_features) is None:
        return dataset
    is_few = dataset.n_actions <= tuning.MOST_BLOCKS
    if is_few and times_logged(dataset).min() >= tuning.RARE_ACTION:
        return dataset
    log = copy.copy(dataset)
    log.logged_as, log.action_name = dataset, "action feature"
    log.n_actions = log.action_space = log.action_labels = log.propensities = None
    log.actions = allocate((len(log), features.shape[1]), np.float64, beside=dataset.actions)
    for part in chunks(log.actions):
        log.actions[part] = features[dataset.actions[part]]
    if (lost := log.unfollowed) is not None:
        log.unfollowed = lost._replace(actions=features[lost.actions], propensities=None)
    return log


def times_logged(dataset: Dataset) -> Array:
    """For each discrete action."""
    return count(dataset.actions, dataset.n_actions or 0)


def check_size(dataset: Dataset, n_states: int) -> None:
    """Refuse a catalogue that would be held as a probability for each state and item."""
    k = dataset.n_actions or 0
    if k > tuning.CATALOGUE and n_states * k > tuning.MOST_PROBABILITIES:
        raise AdvisedError(
            f"The log has {k:,} actions and {n_states:,} states, too many to take each "
            "action on its own. Give the log `%s`, and use the default method, which reads them.",
            Option("action_features"),
        )
