"""What a user may set on an evaluator, checked once."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import torch
from torch import nn

from specope.npiv.selection import SELECTORS
from specope.support.advice import AdvisedError, Option


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """What `callback` receives after each iteration.

    Attributes:
        index: Counts from 1.
        value: The mean of `fit_values`.
        fit_values: Each fit's estimate so far.
        loss: The mean training loss of the features in this iteration.
        policy: The policy's name in a comparison, and otherwise "pi".
    """

    index: int
    value: float
    fit_values: tuple[float, ...]
    loss: float
    policy: str = "pi"


@runtime_checkable
class InnerEstimator(Protocol):
    """What `npiv=` takes. It is handed float tensors with a row for each transition."""

    def partial_fit(self, x: Any, y: Any, z: Any, *args: Any, **more: Any) -> object:
        """Train further on outcomes y [n, K], which change between calls.

        `more` holds `sample_weight`, `steps`, `learning_rate` and more, and may be ignored.
        """

    def instrument_features(self, z: Any) -> Any:
        """[n, d]. Q is linear in these."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `evaluate_policy` and `IterativeNPIVEvaluator`.

    Attributes:
        proxies: The names or positions of the observation's columns that are noisy readings of a
            hidden state, which the logger may have seen. It did not act on their own noise.
        delta: The weight of the outcomes in the feature loss: a number, a sequence that is dealt
            out to the fits, or the name of a selector ("auto", "alignment", "balance", "stage2").
        n_fits: How many sets of features are learned. The final solve joins them.
        n_features: The number d of spectral features.
        hidden: The hidden widths of the network that carries Q.
        steps: Adam steps in each iteration.
        max_iterations: The loop stops here, with a warning, if it has not converged.
        min_iterations: The loop runs at least this long while learned features matter.
        tolerance: Convergence is a drift below this share of the spread of Q.
        ridge: The ridge of the linear solves, on whitened features. None follows the log's size.
        orthonormality: The weight of the penalty that keeps the spectral features orthonormal.
        update: "implicit", or "explicit" for the update printed in the paper, which diverges.
        table: Whether to solve in indicator features. None does where states are few.
        simulator: Whether to learn a simulator, which weights the logged rows, measures coverage
            and gives an estimate of its own.
        simulated_rows: Whether the return of its rollouts may enter the value.
        correction: Whether the value takes the doubly robust last step.
        share_features: Whether first features are learned once from the log, which each policy
            then adapts briefly. None does in `prepare`, and in a comparison of four or more.
        npiv: The loop's inner estimator, in place of an `AugSpecIV` of the sizes above. A copy is
            trained for each policy.
        initial_q: Q_0, as a function of (observations, actions) in logged units.
        encoder: A torch module from a batch of observations to [n, e]. A copy is trained,
            unless it is frozen. Its features are then read once, and the state is made from them.
        state_size: How many numbers the learned state of images or wide vectors has. None lets
            held-out rows choose, and 0 learns none.
        callback: Called with an `Iteration` after each one.
    """

    delta: float | Sequence[float] | str = (1.0, 5.0, 25.0)
    n_fits: int = 3
    n_features: int = 16
    hidden: Sequence[int] = (64, 64)
    steps: int = 60
    batch_size: int = 256
    learning_rate: float = 5e-3
    max_iterations: int = 40
    min_iterations: int = 12
    tolerance: float = 0.005
    ridge: float | None = None
    orthonormality: float = 0.0
    update: str = "implicit"
    table: bool | None = None
    simulator: bool = True
    simulated_rows: bool = True
    correction: bool = True
    share_features: bool | None = None
    npiv: InnerEstimator | None = None
    initial_q: Callable[[Any, Any], Any] | None = None
    encoder: nn.Module | None = None
    state_size: int | None = None
    callback: Callable[[Iteration], object] | None = None
    device: torch.device | str = "cpu"
    proxies: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        vars(self).update(proxies=_columns(self.proxies))
        for name in ("n_fits", "n_features", "steps", "max_iterations", "min_iterations"):
            self._require(name, _is_count(getattr(self, name)), "a positive whole number")
        self._require("batch_size", _is_count(self.batch_size, 2), "a whole number from 2 up")
        self._require("hidden", _all(_is_count, self.hidden), "a list of widths, such as (64, 64)")
        for name in ("learning_rate", "tolerance", "orthonormality"):
            self._require(name, _is_size(getattr(self, name)), "a number from 0 up")
        self._require("ridge", self.ridge is None or _is_size(self.ridge), "a number from 0 up")
        selectors = ("auto", *SELECTORS)
        self._require(
            "delta",
            self.delta in selectors
            if isinstance(self.delta, str)
            else _is_size(self.delta) or _all(_is_size, self.delta),
            f"a number from 0 up, a list of them, or one of {selectors}",
        )
        self._require("update", self.update in ("implicit", "explicit"), '"implicit" or "explicit"')
        for name in ("table", "share_features"):
            self._require(name, getattr(self, name) in (None, True, False), "True, False or None")
        for name in ("simulator", "simulated_rows", "correction"):
            self._require(name, getattr(self, name) in (True, False), "True or False")
        for name in ("initial_q", "callback"):
            value = getattr(self, name)
            self._require(name, value is None or callable(value), "a function")
        self._require(
            "npiv",
            isinstance(self.npiv, InnerEstimator | None) and not isinstance(self.npiv, type),
            "an estimator with `partial_fit(x, y, z, **more)` and `instrument_features(z)`",
        )
        if self.npiv is not None and (self.encoder is not None or isinstance(self.delta, str)):
            raise AdvisedError(
                "`npiv` brings its own networks. Give `encoder` or `%s` to it.", Option("delta")
            )
        self._require("encoder", isinstance(self.encoder, nn.Module | None), "a torch module")
        size = self.state_size
        self._require("state_size", size is None or _is_count(size, 0), "a whole number from 0 up")
        try:
            # The solves need double precision, which Apple's mps lacks.
            torch.empty(0, dtype=torch.float64, device=self.device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise AdvisedError(
                f'`%s` is {self.device!r}, which torch cannot use ({error}). Try "cpu".',
                Option("device"),
            ) from error

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise AdvisedError(
                f"`%s` is {getattr(self, name)!r}, but must be {wanted}.", Option(name)
            )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Settings":
        known = sorted(field.name for field in dataclasses.fields(cls))
        for name in keywords:
            if name not in known:
                raise ValueError(f"`{name}` is not a setting. Choose from: {', '.join(known)}.")
        return cls(**keywords)

    @property
    def outcome_aware(self) -> bool:
        """Whether any fit has a delta above 0."""
        return isinstance(self.delta, str) or any(self.deltas())

    def deltas(self) -> list[float]:
        """One delta for each fit. With fewer fits than deltas, the middle ones are taken."""
        assert not isinstance(self.delta, str), "A selector is resolved before the loop starts."
        grid: list[Any] = list(self.delta) if isinstance(self.delta, Sequence) else [self.delta]
        first = max(len(grid) - self.n_fits, 0) // 2
        return [float(grid[(first + fit) % len(grid)]) for fit in range(self.n_fits)]


def check_gamma(gamma: Any) -> float:
    if getattr(gamma, "ndim", None) == 0:
        gamma = gamma.item()
    if not _is_size(gamma) or gamma > 1:
        raise AdvisedError(
            f"`%s` is {gamma!r}, but must be a number from 0 to 1. Pass the discount for one step, "
            "such as 0.99.",
            Option("gamma"),
        )
    return float(gamma)


def check_seed(seed: Any) -> int:
    if not _is_count(seed, 0) or seed >= 2**63:
        raise AdvisedError(
            f"`%s` is {seed!r}, but must be a whole number from 0 to 2**63 - 1.", Option("seed")
        )
    return int(seed)


def _columns(given: Any) -> tuple[str | int, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    columns = list(given) if is_list else [] if given is None else [given]
    if not all(isinstance(column, str) or _is_count(column, 0) for column in columns):
        raise AdvisedError(
            f"`%s` is {given!r:.60}, but must list names of the observation's columns, or their "
            "positions from 0.",
            Option("proxies"),
        )
    return tuple(str(column) if isinstance(column, str) else int(column) for column in columns)


def _is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, numbers.Integral) and _is_size(value) and int(value) >= least


def _is_size(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_number and 0 <= value < math.inf


def _all(test: Callable[[Any], bool], values: Any) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and all(map(test, values))
