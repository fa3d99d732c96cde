"""Continuous control on gymnasium's Pendulum-v1."""

from dataclasses import replace

from gymnasium.spaces import Box
from numpy.random import Generator

from specope.datasets.policies import SwingUp
from specope.envs.simulate import Columns, Policy, log_episodes, value_within
from specope.envs.twins import Pendulum

_TIME_LIMIT = 200
_TARGETS = (SwingUp(1.5, 0.3), SwingUp(2.0, 0.5), SwingUp(1.2, 0.4))
_LOGGERS = tuple(SwingUp(2.0, 1.0, epsilon) for epsilon in (0.0, 0.25, 0.5, 0.75, 1.0))


class PendulumSource:
    """Hand-written controllers. Logs are cut at the time limit, and values are not."""

    gamma = 0.99
    noise = 0.0
    size = 100_000
    # From the value of uniform torques to that of resting upright. Single returns can be far
    # lower, but a range that held them all would flatter every estimate.
    return_range = (-615.0, 0.0)
    fingerprint = repr((_TARGETS, _LOGGERS))

    def __init__(self) -> None:
        self.action_space = Box(-2, 2, (1,))

    def candidates(self, target: int) -> dict[str, Policy]:
        policy = _TARGETS[target]
        noisier = {
            f"target-eps{e}": replace(policy, epsilon=e) for e in (0.25, 0.4, 0.55, 0.7, 0.85)
        }
        return {"target": policy, **noisier}

    def log(self, regime: str, target: int, size: int, rng: Generator) -> Columns:
        policies: dict[str, tuple[Policy, ...]] = {
            "offline": _LOGGERS,
            "near": (replace(_TARGETS[target], sigma=1.0),),
            "mixed": tuple(self.candidates(target).values()),
        }
        return log_episodes(Pendulum(), policies[regime], size, rng, _TIME_LIMIT)

    def value(self, policy: Policy, rng: Generator) -> tuple[float, float]:
        estimate = value_within(Pendulum(), policy, self.gamma, 0.5, rng)
        return estimate.value, estimate.stderr
