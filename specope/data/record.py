"""What a checked log holds, for the formats to write without knowing of `Dataset`."""

from typing import Any

from specope.data.arrays import Array
from specope.data.tree import Tree


class TransitionRecord:
    """The attributes of a log. `Dataset` sets them, and says what each one means."""

    observations: Tree
    actions: Array
    rewards: Array
    next_observations: Tree
    terminated: Array
    truncated: Array
    episode_id: Array
    initial_observations: Tree
    initial_episode: Array | None
    action_space: Any
    n_actions: int | None
    n_dropped: int
    notes: tuple[str, ...]
    _finished: Array  # For each episode, whether it runs unbroken to a termination.

    @property
    def discrete(self) -> bool:
        """Whether the actions are labels."""
        return self.n_actions is not None

    @property
    def n_episodes(self) -> int:
        """The number of episodes that have a usable row."""
        return len(self._finished)

    def __len__(self) -> int:
        return len(self.rewards)
