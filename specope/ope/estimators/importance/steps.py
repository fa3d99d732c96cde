"""Every logged step, whether or not its successor is known."""

from collections.abc import Iterator

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import Tree, concatenate, take
from specope.ope.inputs import CodedLog


class Steps:
    """The log's usable rows, followed by its `unfollowed` ones. Rewards are in the log's `unit`.

    Attributes:
        continuation: The continuation weight, which for an unfollowed step is taken to be 1.
        cluster: Steps of different clusters are independent.
        propensities: As logged, or None. NaN for unfollowed steps that have none.
    """

    def __init__(self, log: CodedLog) -> None:
        self.log, dataset = log, log.dataset
        self.actions, self.rewards = dataset.actions, dataset.rewards / log.unit
        self.ended, self.cluster = dataset.terminated, log.cluster
        self.propensities, self.continuation = dataset.propensities, log.continuation(slice(None))
        if (lost := dataset.unfollowed) is not None:
            alone = log.n_clusters + np.arange(len(lost.rewards))
            self.actions = np.concatenate([self.actions, lost.actions])
            self.rewards = np.r_[self.rewards, lost.rewards / log.unit]
            self.ended = np.r_[self.ended, np.zeros(len(alone), bool)]
            self.continuation = np.r_[self.continuation, np.ones(len(alone))]
            self.cluster = np.r_[
                self.cluster, np.where(lost.episode_id < 0, alone, lost.episode_id)
            ]
            if self.propensities is not None:
                theirs = (
                    np.full(len(alone), np.nan) if lost.propensities is None else lost.propensities
                )
                self.propensities = np.r_[self.propensities, theirs]

    def __len__(self) -> int:
        return len(self.rewards)

    def observations(self, index: Array) -> Tree:
        """`index` must be sorted."""
        dataset, usable = self.log.dataset, np.searchsorted(index, len(self.log))
        found = take(dataset.observations, index[:usable])
        if dataset.unfollowed is None:
            return found
        return concatenate(
            [found, take(dataset.unfollowed.observations, index[usable:] - len(dataset))]
        )

    def states(self, index: Array) -> Array:
        """The coded states, as a small network takes them."""
        return self.log.state_coder.few_columns(self.observations(index))

    def batches(self, index: Array | None = None) -> Iterator[Array]:
        """`index`, or else all the steps, in parts that fit in memory."""
        index = np.arange(len(self)) if index is None else index
        return (index[part] for part in slices(len(index), self.log.affordable(8192)))
