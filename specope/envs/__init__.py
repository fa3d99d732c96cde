"""The three bsuite tasks with action noise, and Monte Carlo values from rollouts."""

from specope.envs.bsuite_envs import make, make_dm_env
from specope.envs.rollouts import monte_carlo_value
from specope.envs.simulate import MonteCarlo

__all__ = ["MonteCarlo", "make", "make_dm_env", "monte_carlo_value"]
