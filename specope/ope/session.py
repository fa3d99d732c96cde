"""The state of one evaluation: its settings, its random streams and its progress."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from specope.ope.coding import Array, to_array
from specope.ope.log import Log
from specope.ope.networks import Trunk
from specope.ope.progress import Progress
from specope.ope.rows import Rows, Shard
from specope.ope.settings import Iteration, Settings
from specope.ope.target import Target
from specope.parallel import Workers, threaded

T = TypeVar("T")

# Images cost far more a row than vectors do.
_PIXELS_A_BATCH = 500_000


class Session:
    """What every step of an evaluation is handed."""

    def __init__(
        self,
        log: Log,
        settings: Settings,
        seed: int,
        progress: Progress,
        workers: Workers | None = None,
        threads: int = 1,
    ) -> None:
        self.log, self.settings, self.seed, self.progress = log, settings, seed, progress
        self.workers, self._threads = workers or Workers(), threads
        self.rng = np.random.default_rng([seed, 2])
        self.generator = torch.Generator().manual_seed(seed)
        self.policy = "pi"
        self._streams: dict[Target, np.random.Generator] = {}

    def of(self, target: Target) -> "Session":
        """The session as one policy sees it. Its random stream is its own, and starts as every
        other policy's does, so that equal policies get equal results."""
        own = copy.copy(self)
        own.rng = self._streams.setdefault(target, np.random.default_rng([self.seed, 4]))
        own.policy = target.name
        return own

    def with_settings(self, settings: Settings) -> "Session":
        """The same session, with the same random streams, under other settings."""
        other = copy.copy(self)
        other.settings = settings
        return other

    def map(self, function: Callable[[Shard], T], shards: Iterable[Shard]) -> Iterator[T]:
        """The results for each shard of a pass over the log, in order."""
        if self.workers.serial:
            return threaded(function, shards, self._threads)
        return self.workers.map(function, shards)

    def trunk(self, rows: Rows, gain: float = 1.0) -> Trunk:
        """A new, untrained trunk."""
        trunk = Trunk(
            self.log.state_coder,
            self.log.action_coder,
            hidden=self.settings.hidden,
            n_fits=self.settings.n_fits,
            encoder=self.settings.encoder,
            generator=self.generator,
            gain=gain,
        ).to(self.log.device)
        trunk.encoder.calibrate(rows.states[:: max(len(rows) // 512, 1)])
        return trunk.eval()

    def batches(self, rows: Rows, count: int, share: float = 1.0) -> Tensor:
        """Row numbers [count, `share` of the batch size], drawn by weight."""
        size = min(self.settings.batch_size, max(_PIXELS_A_BATCH // (rows.states.shape[1] + 1), 32))
        size = math.ceil(share * size)
        totals = to_array(rows.weights).cumsum(dtype=np.float64)
        drawn = np.searchsorted(totals[:-1], self.rng.random((count, size)) * totals[-1], "right")
        return self.log.tensor(drawn, torch.int64)

    def report(self, index: int, values: Array, loss: float, total: int | None = None) -> None:
        """Tell the bar and the user's callback of an iteration."""
        values = values * self.log.unit
        mean = float(values.mean())
        self.progress.show(f"value {mean:.4g}", index, total or self.settings.min_iterations)
        if self.settings.callback is not None:
            fits = tuple(values.tolist())
            self.settings.callback(
                Iteration(index=index, value=mean, fit_values=fits, loss=loss, policy=self.policy)
            )


@contextmanager
def isolated(seed: int, device: torch.device | str = "cpu") -> Iterator[None]:
    """Seed what draws from torch's global generator (a user's encoder may), and restore it.

    Gradients are off inside, whatever mode the caller is in: training switches them on itself.
    """
    device = torch.device(device)
    cards = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=cards), torch.inference_mode(False), torch.no_grad():
        torch.default_generator.manual_seed(seed)
        for card in cards:
            with torch.cuda.device(card):
                torch.cuda.manual_seed(seed)
        yield
