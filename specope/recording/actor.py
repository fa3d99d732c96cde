"""From a policy's answers to actions that an environment takes."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from specope.data.spaces import form_of
from specope.data.tree import Tree, tree_map
from specope.policies import PolicyError, bind
from specope.policies.recurrence import Layout, NeedsMemory, Remembering
from specope.support.extended import LOGGED_PART, POLICY_MEMORY


class Actor:
    """Draws actions in the form of `action_space`, for several copies of an environment.

    Attributes:
        memories: The flat memory of a recurrent policy in each copy that is past its start.
    """

    def __init__(self, pi: Any, space: Any, seed: int, rng: np.random.Generator) -> None:
        from gymnasium import spaces

        self.action_space, self.action_form, self._rng = space, form_of(space), rng
        if (form := self.action_form) is not None:
            n_actions, size = form.n_actions, len(form.names)
        else:
            n_actions = int(space.start + space.n) if isinstance(space, spaces.Discrete) else None
            size = int(np.prod(space.shape))
        self._bind = partial(
            bind,
            discrete=bool(n_actions),
            n_actions=n_actions,
            action_dim=size,
            seed=seed,
            log=self,
        )
        self._pi, self._policy = pi, self._bind(pi)
        self._layout: Layout | None = None
        self.memories: dict[int, Any] = {}

    def act(self, observations: dict[int, Tree]) -> dict[int, Any]:
        space, form, stored = self.action_space, self.action_form, self._answers(observations)
        if self._policy.discrete:
            stored = np.array([self._draw(row) for row in stored])
        logged = stored if form is None else form.to_logged(stored)
        return {copy: _single(logged, row, space) for row, copy in enumerate(observations)}

    def _answers(self, observations: dict[int, Tree]) -> Any:
        batch = tree_map(lambda *rows: np.array(rows), *observations.values())
        if self._layout is None:
            try:
                return self._policy(batch)
            except NeedsMemory as error:
                self._layout = error.layout
                self._policy = self._bind(Remembering(self._pi, error.layout))
        held = [self.memories.get(copy) for copy in observations]
        answers, after = self._policy.step(self._with_memories(batch, held))
        self.memories.update(zip(observations, after, strict=True))
        return answers

    def _with_memories(self, batch: Tree, memories: Sequence[Any]) -> Tree:
        """None stands for the memory at a start."""
        if self._layout is None:
            return batch
        start = self._layout.at_starts(1)[0]
        held = np.array([start if memory is None else memory for memory in memories])
        return {LOGGED_PART: batch, POLICY_MEMORY: held}

    def propensities(self, observations: Tree, actions: Tree, memories: Sequence[Any]) -> Any:
        form, observations = self.action_form, self._with_memories(observations, memories)
        logs = self._policy.log_density(observations, form.to_stored(actions) if form else actions)
        if logs is None:
            raise PolicyError(
                "pi gives actions, so their `propensities` are not known. Have it return "
                "probabilities or a torch distribution, or use specope.policies.gaussian."
            )
        return np.exp(logs)

    def _draw(self, probabilities: Any) -> int:
        space = self.action_space
        for label in np.flatnonzero(probabilities):
            if self.action_form is None and not space.start <= label < space.start + space.n:
                raise PolicyError(
                    f"pi takes action {label}, but `env` acts in {space}. "
                    "Use a policy made for this environment."
                )
        if len(probabilities) > (numbered := getattr(self.action_form, "n_actions", np.inf)):
            raise PolicyError(f"pi has more columns than the {numbered} actions of {space}.")
        return int(self._rng.choice(len(probabilities), p=probabilities))


def _single(batch: Tree, row: int, space: Any) -> Any:
    from gymnasium import spaces

    if isinstance(space, spaces.Dict):
        return {key: _single(batch[key], row, part) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_single(values, row, part) for values, part in zip(batch, space, strict=True))
    if isinstance(space, spaces.Discrete):
        return int(batch[row])
    action = np.asarray(batch[row]).reshape(space.shape)
    if space.dtype.kind != "f" and (action != action.astype(space.dtype)).any():
        raise PolicyError(
            f"pi takes action {action}, but `env` acts in {space}. Round it in the policy."
        )
    return action.astype(space.dtype)
