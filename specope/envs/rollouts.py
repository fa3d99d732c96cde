"""Monte Carlo values from any environment, to check an estimate against."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from specope.envs.simulate import MonteCarlo
from specope.learn.returns import episode_returns
from specope.recording import record
from specope.support.advice import AdvisedError, Option

_EPISODES_AT_ONCE = 20
_NEGLIGIBLE, _TOLERATED = 1e-4, 0.01  # Discounts at which to stop, and to accept a truncation.


def monte_carlo_value(
    env: Any, pi: Any, gamma: float, *, episodes: int = 100, seed: int = 0, max_steps: int = 100_000
) -> MonteCarlo:
    """The mean discounted return of `pi` in `env`, with its standard error.

    An estimate from a log does not end the return at a time limit, so neither does this. A
    truncation with more than 1% of the discount still to come is an error: remove the limit, with
    `gymnasium.make(name, max_episode_steps=-1)`. An episode that does not terminate is followed
    until its discount falls below 1e-4.

    Args:
        env: A gymnasium or dm_env environment.
        pi: Any policy that `evaluate_policy` takes.
        gamma: The discount, from 0 to 1.
        episodes: How many to average, at least 2.
        seed: Seeds the policy, and a gymnasium environment.
        max_steps: The length at which an episode counts as truncated.
    """
    if not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
        raise AdvisedError(f"`%s` is {gamma!r}, but must be a number from 0 to 1.", Option("gamma"))
    counts = {"episodes": (episodes, 2), "seed": (seed, 0), "max_steps": (max_steps, 1)}
    for name, (value, lowest) in counts.items():
        if not isinstance(value, Integral) or int(value) < lowest:
            raise ValueError(f"`{name}` is {value!r}, but must be an integer of {lowest} or more.")
    if gamma < 1:
        max_steps = min(max_steps, math.ceil(math.log(_NEGLIGIBLE, max(gamma, _NEGLIGIBLE))))

    rng = np.random.default_rng(seed)
    returns: list[float] = []
    while (count := min(episodes - len(returns), _EPISODES_AT_ONCE)) > 0:
        log = record(
            env, pi, episodes=count, seed=int(rng.integers(2**31)), max_episode_steps=max_steps
        )
        ends = np.flatnonzero(log.terminated | log.truncated)
        for steps, cut, earned in zip(
            np.diff(ends, prepend=-1),
            log.truncated[ends],
            episode_returns(log.rewards, log.episode_id, gamma)[log.episode_id[ends]],
            strict=True,
        ):
            if cut and gamma**steps > _TOLERATED:
                raise AdvisedError(
                    f"Episode {len(returns)} was truncated after {steps} steps, with a discount of "
                    f"{gamma**steps:.2g} still to come, so its return is not whole. Remove the "
                    "time limit (`gymnasium.make(name, max_episode_steps=-1)`), raise `max_steps`, "
                    "or lower `%s`.",
                    Option("gamma"),
                )
            returns.append(earned)
    return MonteCarlo.from_returns(np.array(returns))
