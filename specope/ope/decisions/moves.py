"""Logged transitions, with what the policy would do after each and what its Q says of that.

Shapes: `n` rows, `m` nodes, `o` options. A *node* is a state in which the policy has to act: a
start state, or where a row led. An *option* is a logged discrete action, or a draw of an action.
"""

from dataclasses import dataclass

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import n_rows
from specope.data.tree import Tree, concatenate, take
from specope.learn.trainer import fixed_sample
from specope.ope.decisions.evaluated import Evaluated
from specope.ope.estimator import LOGGED, Problem
from specope.ope.inputs import CodedLog, TargetPolicy, draw_positions
from specope.ope.results import PolicyValue
from specope.ope.settings import Settings
from specope.support.seeding import isolated

# The value comes from the whole log. So many rows fix the shape around it well enough.
_MOST_ROWS, _MOST_TABULAR_ROWS = 200_000, 1_000_000
# A random policy is drawn from so often that its own noise is not taken for the world's.
_DRAWS, _DRAWS_IN_ALL = (4, 16), 800_000


@dataclass(frozen=True, eq=False)
class Moves:
    """In the log's `unit`. The last node stands for the end of an episode, and has no option.

    Attributes:
        index: The rows' numbers in the log, [n].
        following: The node to which each row leads, [n].
        q: Of each row's state and action, [n].
        starts: The node of each start state.
        start_cluster: The independent part of the log to which each belongs.
        nodes: The observations of all nodes but the last.
        actions: Each option's action, [m - 1, o, ...].
        probabilities: Each option's probability, [m, o].
        option_q: [m, o].
    """

    target: TargetPolicy
    result: PolicyValue
    index: Array
    rewards: Array
    following: Array
    q: Array
    starts: Array
    start_cluster: Array
    nodes: Tree
    actions: Array
    probabilities: Array
    option_q: Array

    @classmethod
    def of(cls, target: TargetPolicy, result: PolicyValue) -> "Moves":
        """Every policy on one log gets the same rows and nodes."""
        log, dataset, states = target.log, target.log.dataset, target.log.states
        rng = np.random.default_rng([target.problem.seed, 6])
        most = log.affordable(_MOST_ROWS) if states is None else _MOST_TABULAR_ROWS
        index = _uncensored(log, fixed_sample(len(log), most), result)
        first = fixed_sample(n_rows(dataset.initial_observations), most)
        live = ~dataset.terminated[index]
        if states is None:
            # The observation after an ending may be filler, which the policy is never shown.
            parts = (dataset.next_observations, index[live]), (dataset.initial_observations, first)
            nodes = concatenate([take(*part) for part in parts])
            following, starts = live.cumsum() - 1, live.sum() + np.arange(len(first))
        else:
            nodes = states.observations
            following, starts = states.following[index], states.initial[first]
        actions, probabilities = _options(target, nodes, rng)
        option_q = np.stack(
            [q_values(result, dataset, nodes, a) for a in actions.swapaxes(0, 1)], 1
        )
        if states is None:
            q = q_values(result, dataset, take(dataset.observations, index), dataset.actions[index])
        else:
            q = option_q[states.current[index], log.action_coder.positions(dataset.actions[index])]
        return cls(
            target=target,
            result=result,
            index=index,
            rewards=dataset.rewards[index] / log.unit,
            following=np.where(live, following, len(probabilities)).astype(np.int64),
            q=q / log.unit,
            starts=starts.astype(np.int64),
            start_cluster=log.start_cluster[first],
            nodes=nodes,
            actions=actions,
            probabilities=np.pad(probabilities, [(0, 1), (0, 0)]),
            option_q=np.pad(option_q / log.unit, [(0, 1), (0, 0)]),
        )

    @property
    def lists_actions(self) -> bool:
        """Whether the options are the logged discrete actions, in order."""
        return _lists_actions(self.target)


def moves_of(found: Evaluated) -> dict[str, Moves]:
    """For each policy but `LOGGED`. If its estimator gave no Q, the default one lends its own."""
    first, dataset = found.first, found.repaired()
    seed, settings = found.options.get("seed", 0), Settings(table=found.options.get("table"))
    acting = {name: pi for name, pi in found.policies.items() if pi is not LOGGED}
    results = dict(found.results)
    if lacking := {name: pi for name, pi in acting.items() if results[name]._q is None}:
        results |= found.for_q(dataset, lacking).results
    with isolated(seed):
        log = CodedLog(dataset, first.gamma, settings, first.horizon)
        problems = (Problem(dataset, pi, log.gamma, seed, n) for n, pi in acting.items())
        return {p.name: Moves.of(TargetPolicy(log, p), results[p.name]) for p in problems}


def q_values(result: PolicyValue, dataset: Dataset, observations: Tree, actions: Array) -> Array:
    """For actions as `dataset` stores them."""
    q = result.q(observations, dataset.in_action_space(actions))
    return np.nan_to_num(np.asarray(q, np.float64).reshape(-1))


def _uncensored(log: CodedLog, index: Array, result: PolicyValue) -> Array:
    """The rows, with endings thinned to their weights for censoring, evenly among like ones."""
    weights = log.censoring_weights(index)
    if not len(thin := np.flatnonzero(weights < 1)):
        return index
    dataset, rows = log.dataset, index[thin]
    q = q_values(result, dataset, take(dataset.observations, rows), dataset.actions[rows])
    thin = thin[np.lexsort((dataset.rewards[rows], q))]
    kept = np.diff(np.ceil(weights[thin].cumsum(dtype=np.float64) - 0.5), prepend=0) > 0
    kept[0] |= len(thin) == len(index)
    return np.delete(index, thin[~kept])


def _lists_actions(target: TargetPolicy) -> bool:
    return target.table is not None or target.log.action_coder.in_blocks


def _options(target: TargetPolicy, nodes: Tree, rng: np.random.Generator) -> tuple[Array, Array]:
    coder, m = target.log.action_coder, n_rows(nodes)
    many = int(np.clip(_DRAWS_IN_ALL // m, *_DRAWS))
    choice = target.table
    if choice is None:
        choice = target.choose(nodes, many if target.random else 1)
    if _lists_actions(target):
        return np.broadcast_to(coder.labels, choice.shape), np.asarray(choice, np.float64)
    actions = coder.labels[draw_positions(choice, rng, many)] if coder.discrete else choice
    return actions, np.full(actions.shape[:2], 1 / actions.shape[1])
