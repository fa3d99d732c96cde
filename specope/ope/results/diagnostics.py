"""What an estimator measured on its way to a value."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The measurements behind `reliable`. Values are in the units of the rewards.

    What an estimator does not measure is None, or an empty tuple.

    Attributes:
        effective_share: (E w)^2 / E w^2 for the occupancy ratio w: how much of the log counts.
        concentration: The share of |w| that the heaviest 0%, 1% ... 100% of the rows carry.
        uncovered: The share of the policy's visits that the log lacks.
        lacking_actions: The discrete actions that the policy takes and the log never shows.
        simulated_share: The weight of simulated rows in the fit. It is 0 from version 0.12 on.
        second_opinion: The loop's value or the simulator's, whichever counts less, if both ran.
        sampling_stderr: The part of `stderr` that more data would shrink.
        fit_values: What each fit says alone.
        fit_history: Each fit's estimate after each iteration.
        deltas: Each fit's delta, if spectral features were learned.
        table: Whether the solve used indicator features.
        stage2_loss: The mean square of the TD error projected on instruments that depend on the
            log alone, so that it compares fits with different settings.
        return_bounds: The least and the greatest return that the logged rewards allow.
        n_dropped: The rows left out of the log because they have no known successor.
        simulator_share: How much of the value is the return of the simulator's rollouts.
        novelty: How many times as much the simulator's members disagree on the policy's visits as
            on the log.
        corrected_share: How much of the value is the doubly robust estimate.
        backtest_tolerance: That of the backtest which the evaluation was given, if any.
        confounding: Which of "proxies" and "instruments" the value rests on.
        first_stage_f: Their strength: a held-out F, for the best predicted reading or action.
        ignoring_confounding: What the same features give if nothing is taken to be hidden.
    """

    converged: bool | None
    effective_share: float | None
    concentration: tuple[float, ...] = field(repr=False)
    uncovered: float | None
    lacking_actions: tuple[int, ...]
    simulated_share: float | None
    second_opinion: float | None
    sampling_stderr: float | None
    fit_values: tuple[float, ...]
    fit_history: tuple[tuple[float, ...], ...] = field(repr=False)
    deltas: tuple[float, ...]
    table: bool
    stage2_loss: float | None
    return_bounds: tuple[float, float]
    n_rows: int
    n_episodes: int
    n_dropped: int
    simulator_share: float | None = None
    novelty: float | None = None
    corrected_share: float | None = None
    backtest_tolerance: float | None = None
    confounding: tuple[str, ...] = ()
    first_stage_f: float | None = None
    ignoring_confounding: float | None = None

    @classmethod
    def of_log(cls, summary: Mapping[str, Any], **measured: Any) -> "Diagnostics":
        """With what the log alone decides and what was `measured`, and nothing else."""
        fields = dataclasses.fields(cls)
        empty = {f.name: () if str(f.type).startswith("tuple") else None for f in fields}
        given: dict[str, Any] = {**empty, "table": False, **summary, **measured}
        return cls(**given)
