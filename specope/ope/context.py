"""What each stage of a built-in estimator is handed: the policy, the settings, the plan so far."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from specope.data.arrays import Array
from specope.ope.inputs import Batch, CodedLog, TargetPolicy
from specope.ope.results import Stage
from specope.ope.settings import Iteration, Settings
from specope.parallel import Workers, threaded
from specope.support.progress import Progress

T = TypeVar("T")

# A policy that starts from shared features takes this share of the loop's rows and steps, and of
# the simulator's visits.
SHARED_EFFORT = 1 / 3


@dataclass(frozen=True, eq=False)
class Context:
    """`shared_features` are the phi and psi that were learned for all of the log's policies."""

    target: TargetPolicy
    settings: Settings
    generator: torch.Generator
    progress: Progress
    workers: Workers
    threads: int
    shared_features: tuple[nn.Module, nn.Module] | None = None
    plan: list[Stage] = field(default_factory=list)
    keeps_q: bool = True  # A further outcome's result does without, which saves a quarter.

    @property
    def log(self) -> CodedLog:
        return self.target.log

    @property
    def rng(self) -> np.random.Generator:
        return self.target.rng

    @property
    def effort(self) -> float:
        return 1.0 if self.shared_features is None else SHARED_EFFORT

    def with_settings(self, **changes: Any) -> "Context":
        """The same context, with the same random streams, under other settings."""
        return replace(self, settings=replace(self.settings, **changes))

    def record(self, stage: str, reason: str) -> None:
        self.plan.append(Stage(stage, reason))

    def map(self, function: Callable[[Batch], T], shards: Iterable[Batch]) -> Iterator[T]:
        """The results for each shard of a pass over the log, in order."""
        if self.workers.serial:
            return threaded(function, shards, self.threads)
        return self.workers.map(function, shards)

    def report(self, history: Sequence[Array], loss: float, total: int = 0) -> None:
        """Tell the bar and the user's callback of the last iteration in `history`."""
        index, values = len(history), self.log.in_logged_units(history[-1])
        mean, name = float(values.mean()), self.target.name
        self.progress.show(f"value {mean:.4g}", index, total or self.settings.min_iterations)
        if self.settings.callback is not None:
            fields: dict[str, Any] = {"index": index, "value": mean, "loss": loss, "policy": name}
            self.settings.callback(Iteration(**fields, fit_values=tuple(values.tolist())))
