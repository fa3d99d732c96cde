"""The callback for Stable-Baselines3. Importing this module imports that library."""

from collections.abc import Callable
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from specope.ope import PolicyValue, PreparedLog


class ValueCallback(BaseCallback):
    """What `for_sb3` gives."""

    def __init__(
        self, prepared: PreparedLog, every: int, as_policy: Callable[[Any], Any], prefix: str
    ) -> None:
        super().__init__()
        self.prepared, self.every, self.as_policy, self.prefix = prepared, every, as_policy, prefix
        self.results: dict[int, PolicyValue] = {}
        self._seen = 0

    def _on_training_start(self) -> None:
        self._seen = self.num_timesteps
        # A model that does not suit the log is refused now, and not after `every` steps.
        self.prepared.check(self.as_policy(self.model))

    def _on_step(self) -> bool:
        # Several environments take their steps together, and may pass over a multiple of `every`.
        before, self._seen = self._seen, self.num_timesteps
        if self._seen // self.every > before // self.every:
            self._report(self.prepared.evaluate(self.as_policy(self.model)))
        return True

    def _report(self, result: PolicyValue) -> None:
        self.results[self.num_timesteps] = result
        low, high = result.interval
        shown = {"value": result.value, "low": low, "high": high, "reliable": int(result.reliable)}
        for name, number in shown.items():
            self.logger.record(f"{self.prefix}/{name}", number)
        # As `EvalCallback` does, so that the figures are filed under their own timestep.
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
