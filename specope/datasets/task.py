"""The record that `load` returns, and what a task supplies to fill it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from numpy.random import Generator

from specope.data import Dataset
from specope.envs.simulate import Columns, Policy


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """A policy and its true value, which is computed when it is first read and then cached."""

    policy: Policy
    _solve: Callable[[], tuple[float, float]] = field(repr=False)

    @cached_property
    def _truth(self) -> tuple[float, float]:
        return self._solve()

    @property
    def true_value(self) -> float:
        """The expected discounted return from the start states."""
        return self._truth[0]

    @property
    def true_stderr(self) -> float:
        """The Monte Carlo standard error of `true_value`, or 0 where that is exact."""
        return self._truth[1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """A log, a target policy and the answer.

    Attributes:
        dataset: The log.
        gamma: The discount at which the true values hold.
        return_range: The lowest and highest return, against which to judge an error.
        candidates: Policies to rank, by name. The first is the target, named "target".
    """

    name: str
    regime: str
    noise: float
    seed: int
    target: int
    gamma: float
    return_range: tuple[float, float]
    dataset: Dataset = field(repr=False)
    candidates: Mapping[str, Candidate] = field(repr=False)

    @property
    def policy(self) -> Policy:
        """The target policy."""
        return self.candidates["target"].policy

    @property
    def true_value(self) -> float:
        """The target's expected discounted return from the start states."""
        return self.candidates["target"].true_value

    @property
    def true_stderr(self) -> float:
        """The Monte Carlo standard error of `true_value`, or 0 where that is exact."""
        return self.candidates["target"].true_stderr


class Source(Protocol):
    """One task at one noise level."""

    gamma: float
    noise: float
    size: int
    return_range: tuple[float, float]
    action_space: Any
    fingerprint: str  # Changes whenever the environment or the policies do.

    def candidates(self, target: int) -> dict[str, Policy]:
        """The policies to rank, with "target" first."""

    def log(self, regime: str, target: int, size: int, rng: Generator) -> Columns:
        """The arrays of a `Dataset`."""

    def value(self, policy: Policy, rng: Generator) -> tuple[float, float]:
        """A policy's true value and its standard error."""
