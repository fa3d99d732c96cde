"""What each step of a built-in estimator is handed: the log, the settings, the random streams."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.inputs import Batch, CodedLog, Shard
from specope.ope.settings import Iteration, Settings
from specope.parallel import Workers, threaded
from specope.support.progress import Progress

T = TypeVar("T")

# Images cost far more a row than vectors do.
_PIXELS_A_BATCH = 500_000


@dataclass(frozen=True, eq=False)
class Context:
    """`rng` and `generator` serve a whole group. Each policy has a stream of its own too."""

    log: CodedLog
    settings: Settings
    rng: np.random.Generator
    generator: torch.Generator
    progress: Progress
    workers: Workers
    threads: int

    def with_settings(self, **changes: Any) -> "Context":
        """The same context, with the same random streams, under other settings."""
        return replace(self, settings=replace(self.settings, **changes))

    def map(self, function: Callable[[Shard], T], shards: Iterable[Shard]) -> Iterator[T]:
        """The results for each shard of a pass over the log, in order."""
        if self.workers.serial:
            return threaded(function, shards, self.threads)
        return self.workers.map(function, shards)

    def batches(
        self, rows: Batch, count: int, rng: np.random.Generator, share: float = 1.0
    ) -> Tensor:
        """Row numbers [count, `share` of the batch size], drawn by weight."""
        size = min(self.settings.batch_size, max(_PIXELS_A_BATCH // (rows.states.shape[1] + 1), 32))
        size = math.ceil(share * size)
        totals = to_array(rows.weights).cumsum(dtype=np.float64)
        drawn = np.searchsorted(totals[:-1], rng.random((count, size)) * totals[-1], "right")
        return self.log.tensor(drawn, torch.int64)

    def report(self, policy: str, history: Sequence[Array], loss: float, total: int = 0) -> None:
        """Tell the bar and the user's callback of the last iteration in `history`."""
        index, values = len(history), self.log.in_logged_units(history[-1])
        mean = float(values.mean())
        self.progress.show(f"value {mean:.4g}", index, total or self.settings.min_iterations)
        if self.settings.callback is not None:
            fields: dict[str, Any] = {"index": index, "value": mean, "loss": loss, "policy": policy}
            self.settings.callback(Iteration(**fields, fit_values=tuple(values.tolist())))
