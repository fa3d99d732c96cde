"""A recurrent policy's memory is a function of the logged past, so it can join the state."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from specope.checks import Finding
from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.history import Timeline, with_memory
from specope.data.tree import Tree, take
from specope.learn.trainer import fixed_sample
from specope.ope.estimator import Problem
from specope.ope.inputs import fingerprints
from specope.ope.memory import tuning
from specope.ope.memory.past import signed
from specope.policies import BoundPolicy, PolicyError
from specope.policies.recurrence import Layout, Remembering
from specope.support.extended import LOGGED_PART, POLICY_MEMORY, as_logged


class Replayed(NamedTuple):
    """A log with the memory that a policy would have had in each row, and that policy for it.

    Attributes:
        findings: A serious one, if the states hold too little of the memory.
    """

    log: Dataset
    policy: Remembering
    findings: tuple[Finding, ...]


def with_policy_memory(log: Dataset, pi: Remembering, name: str) -> Replayed:
    unbound: Any = pi  # A `Problem` binds whatever policy it is given.
    timeline, problem = Timeline.of(log), Problem(log, unbound, 0.0, name=name)
    observations, change = as_logged(log.observations), 0.0
    after = _replay(problem.policy, pi.layout, observations, timeline)
    varies = np.flatnonzero(after.any(0)) if after.any() else np.zeros(1, int)
    if len(varies) <= tuning.EXACT_MEMORY:
        recall, part = _Recall(np.eye(after.shape[1], dtype=after.dtype)[varies]), after[:, varies]
        is_whole = np.abs(part).max() < 2**31 and not (part % 1).any()
        part = part.astype(np.int64) if is_whole else part
    else:
        some = fixed_sample(len(after), tuning.PROBED_MEMORIES)
        seen, before = take(observations, timeline.rows[some]), timeline.before(after)[some]
        axes, change = _components(problem, seen, before)
        recall = _Recall.with_table(axes, part := after @ axes.T, after)
    labels = [f"(memory {i + 1} of the policy)" for i in range(part.shape[1])]
    log = with_memory(log, POLICY_MEMORY, part, labels)
    return Replayed(log, replace(pi, recall=recall), _too_rich(problem.policy.name, change))


def _replay(policy: BoundPolicy, layout: Layout, observations: Tree, timeline: Timeline) -> Array:
    """The flat memory after each position. All the episodes take each step together."""
    after, order = layout.at_starts(len(timeline.rows)), np.argsort(timeline.elapsed, kind="stable")
    for time, at in enumerate(np.split(order, np.bincount(timeline.elapsed).cumsum()[:-1])):
        before = after[at - 1] if time else layout.at_starts(len(at))
        states = {LOGGED_PART: take(observations, timeline.rows[at]), POLICY_MEMORY: before}
        after[at] = policy.step(states)[1]
        if time < tuning.REPEATED_STEPS and not np.allclose(after[at], policy.step(states)[1]):
            raise PolicyError(
                f"{policy.name} has a random memory, which cannot be replayed along a log. Let it "
                "depend on the observations alone, and to remember an action, log that in the "
                "next observation."
            )
    return after


@dataclass(frozen=True, eq=False)
class _Recall:
    """From components to memories. One that is on the log is looked up, and so is exact.

    Attributes:
        keys: The sorted fingerprints of the logged components, with their `rows` in `memories`.
    """

    axes: Array
    keys: Array | None = None
    rows: Array | None = None
    memories: Array | None = None

    @classmethod
    def with_table(cls, axes: Array, components: Array, memories: Array) -> "_Recall":
        return cls(axes, *np.unique(fingerprints(components), return_index=True), memories)

    def __call__(self, components: Array) -> Array:
        found = components.astype(self.axes.dtype) @ self.axes
        if self.keys is not None and self.rows is not None and self.memories is not None:
            prints = fingerprints(components)
            places = np.searchsorted(self.keys, prints).clip(max=len(self.keys) - 1)
            is_logged = self.keys[places] == prints
            found[is_logged] = self.memories[self.rows[places[is_logged]]]
        return found


def _components(problem: Problem, observations: Tree, memories: Array) -> tuple[Array, float]:
    """The fewest axes that stand for the memories, and by how much they change the answers."""

    def answers(memories: Array) -> Array:
        """Bound afresh, so that the policy's own draws are the same each time."""
        return replace(problem).policy({LOGGED_PART: observations, POLICY_MEMORY: memories})

    sizes, axes = np.linalg.eigh(memories.T.astype(float) @ memories)
    sizes, axes = sizes[::-1], signed(axes[:, ::-1]).T.astype(memories.dtype)
    variance, exact = memories.var(0).sum(), answers(memories)
    scale = 2 if problem.dataset.discrete else 2 * exact.std(0).sum() + 1e-12
    for count in tuning.MEMORY_COMPONENTS:
        rough = answers(memories @ axes[:count].T @ axes[:count])
        change = float(np.abs(rough - exact).sum(1).mean() / scale)
        lost = sizes[count:].sum() / len(memories)
        if change <= tuning.SLIGHT_CHANGE and lost <= (1 - tuning.MEMORY_VARIANCE) * variance:
            break
    return axes[:count], change


def _too_rich(name: str, change: float) -> tuple[Finding, ...]:
    doubt = (
        f"The memory of {name} is too rich for the {tuning.MEMORY_COMPONENTS[-1]} numbers that "
        f"stand for it in the state: with those alone, its answers change by {change:.0%}. "
        "Log `propensities`, and weight whole episodes by importance sampling."
    )
    return (Finding("policy_memory", doubt, True),) * (change > tuning.LARGE_CHANGE)
