"""What an estimator is given, what it returns, and what it must offer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from specope.data import Dataset, as_dataset
from specope.ope.horizon import check_horizon
from specope.ope.results import Diagnostics, Stage, StartValues
from specope.ope.settings import check_gamma, check_seed
from specope.ope.uncertainty import LEVEL, Uncertainty, check_level
from specope.policies import BoundPolicy, bind
from specope.policies.catalogue import FeaturePolicy
from specope.support.text import printable


class Logged(Enum):
    """`LOGGED` stands in place of a policy, for whatever made the log."""

    LOGGED = "LOGGED"

    def __repr__(self) -> str:
        return "specope.LOGGED"


LOGGED = Logged.LOGGED


@dataclass(frozen=True, eq=False)
class Problem:
    """One policy to evaluate on one log. It takes what `evaluate_policy` takes, and checks it.

    Attributes:
        policy: Call it on a batch of observations. It gives probabilities [n, k] if the log's
            actions are discrete, and otherwise one draw [n, m]. Its draws follow `seed`.
        name: The policy's name in a comparison.
        horizon: How many steps count, or None for all. Only an estimator whose `takes_horizon` is
            true is ever given one.
        level: That of the result's intervals.
    """

    dataset: Dataset
    policy: BoundPolicy
    gamma: float
    seed: int = 0
    name: str = "pi"
    horizon: int | None = None
    level: float = LEVEL

    def __post_init__(self) -> None:
        if isinstance(self.policy, Logged):
            raise ValueError(
                "`LOGGED` cannot be called as a policy can. Pass it to `evaluate_policy` or "
                "`compare_policies`, which read its value from the log."
            )
        gamma, seed, log = check_gamma(self.gamma), check_seed(self.seed), as_dataset(self.dataset)
        policy: BoundPolicy
        if log.logged_as is not None:
            policy = FeaturePolicy(self.policy, log.logged_as, seed, printable(self.name))
        else:
            policy = bind(
                self.policy,
                discrete=log.discrete,
                n_actions=log.n_actions,
                action_dim=None if log.discrete else log.actions.shape[1],
                seed=seed,
                log=log,
                name=printable(self.name),
            )
        vars(self).update(dataset=log, policy=policy, gamma=gamma, seed=seed)
        vars(self).update(horizon=check_horizon(self.horizon), level=check_level(self.level))


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """An estimator's answer, in the units of the rewards. The library makes a `PolicyValue` of it.

    Attributes:
        value: The expected discounted return from the start states.
        stderr: Its standard error, from all causes together.
        interval: At the problem's `level`, where the usual one around `value` will not do.
        q: Maps a batch of observations and actions to Q-values [n].
        influence: Each episode's part of the error, [dataset.n_episodes]. For a mean over n
            episodes that is (term - mean) / n. With it, the gap between two policies is paired.
        start_values: An estimate from each of `dataset.initial_observations`, whose errors are
            independent, as the terms of a mean over episodes are. `by_group` needs them.
        history: The estimate after each iteration.
        doubts: A sentence for each reason not to rely on the value. Any makes it unreliable.
        notes: Sentences that the result repeats, which cast no doubt.
        diagnostics: What the built-in estimators measure. Others may leave it out.
        uncertainty: Their error, cause by cause. It stands in for `influence`.
        starts: Their value of each start state, with its error. It stands in for `start_values`.
        ratios: Their occupancy ratio on a sample of the rows, up to a factor.
        plan: The stages that ran. Without it, the result names the estimator as its one fit.
        outcomes: Any of the log's further outcomes that were valued along the way. For each other
            one the estimator is called again, with that outcome as the log's reward.
    """

    value: float
    stderr: float
    interval: tuple[float, float] | None = None
    q: Callable[[Any, Any], ArrayLike] | None = field(default=None, repr=False)
    influence: ArrayLike | None = field(default=None, repr=False)
    start_values: ArrayLike | None = field(default=None, repr=False)
    history: Sequence[float] = field(default=(), repr=False)
    doubts: Sequence[str] = ()
    notes: Sequence[str] = ()
    diagnostics: Diagnostics | None = field(default=None, repr=False)
    uncertainty: Uncertainty | None = field(default=None, repr=False)
    starts: StartValues | None = field(default=None, repr=False)
    ratios: ArrayLike = field(default=(), repr=False)
    plan: Sequence[Stage] = field(default=(), repr=False)
    outcomes: Mapping[str, "Estimate"] = field(default_factory=dict, repr=False)


@runtime_checkable
class Estimator(Protocol):
    """What `method=` takes. There is nothing to inherit.

    An estimator may also offer `estimate_many(problems)`, which returns an `Estimate` for each. A
    comparison then hands it all its policies at once, with one log, `gamma` and seed. One that
    honours `problem.horizon` says so with the attribute `takes_horizon = True`.
    """

    @property
    def name(self) -> str:
        """What results and errors call the estimator."""

    def estimate(self, problem: Problem) -> Estimate:
        """The same problem must give the same estimate."""


class EstimatorError(ValueError):
    """An estimator raised an error, or returned something that is no estimate."""
