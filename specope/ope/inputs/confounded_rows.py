"""The rows of a confounded log, with what the policy would have done in each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import chunks
from specope.data.tree import Tree, take
from specope.ope.inputs.confounding import ConfoundedLog
from specope.ope.inputs.target import TargetPolicy
from specope.ope.inputs.weighted import WeightedRows

_SAME = 1e-7  # Probabilities that differ by less differ by their rounding.


@dataclass(frozen=True, eq=False, kw_only=True)
class NudgedRows(WeightedRows):
    """For instruments.

    Attributes:
        answers: In each row's own state, the policy's probabilities or the code of its action. It
            has no columns if those would be random draws.
    """

    answers: Array

    @classmethod
    def of(cls, target: TargetPolicy) -> Self:
        log, coder = target.log, target.log.action_coder
        if not coder.in_blocks and (coder.discrete or target.random):
            return cls(target, answers=np.zeros((len(log), 0), np.float32))
        choice = _choice(target, log.dataset.observations, target.draws)
        return cls(target, answers=choice if coder.in_blocks else coder.codes(choice[:, 0]))


@dataclass(frozen=True, eq=False, kw_only=True)
class ProxyRows(WeightedRows):
    """For proxies. The policy's factor pi(A | O) is a row's weight times its ratio.

    The weight is about the policy's mean over the readings, so it depends on the exact columns and
    the action alone. If the policy ignores the readings, every ratio is 1.

    Attributes:
        mean_next, mean_starts: That mean [n, k] in the next and the start states, or None if the
            policy ignores the readings.
    """

    ratios: Array
    mean_next: Array | None = None
    mean_starts: Array | None = None

    @classmethod
    def of(cls, target: TargetPolicy) -> Self:
        log, dataset = target.log, target.log.dataset
        assert isinstance(log, ConfoundedLog)
        references = log.reference_rows()

        def mean(observations: Tree) -> Array:
            each = (log.with_readings_of(observations, row) for row in references)
            return np.asarray(sum(_choice(target, other, 1) for other in each)) / len(references)

        taken = np.arange(len(log)), log.action_coder.blocks(dataset.actions)
        own, usual = _choice(target, dataset.observations, target.draws), mean(dataset.observations)
        # This keeps a weight on the actions that only unusual readings lead to.
        floor = float(np.abs(own - usual).mean())
        if floor < _SAME and own[taken].any():
            return cls(target, own[taken], ratios=np.ones(len(log), np.float32))
        floor = max(floor, _SAME)
        live, ahead = np.flatnonzero(~dataset.terminated), np.zeros_like(usual)
        if len(live):
            ahead[live] = mean(take(dataset.next_observations, live)) + floor
        weights, starts = usual[taken] + floor, mean(dataset.initial_observations) + floor
        ratios, starts = own[taken] / weights, starts.repeat(target.start_repeats, 0)
        return cls(target, weights, ratios=ratios, mean_next=ahead, mean_starts=starts)


def confounded_rows(target: TargetPolicy) -> NudgedRows | ProxyRows:
    assert isinstance(target.log, ConfoundedLog)
    return ProxyRows.of(target) if len(target.log.proxies) else NudgedRows.of(target)


def _choice(target: TargetPolicy, observations: Tree, draws: int) -> Array:
    parts = (take(observations, part) for part in chunks(observations))
    return np.concatenate([target.choose(part, draws) for part in parts])
