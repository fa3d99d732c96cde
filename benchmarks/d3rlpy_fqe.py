"""d3rlpy's own FQE, set up to do well on a task.

Its network, batch size, learning rate and loss are the defaults. What is changed: observations,
actions and rewards are scaled, the target network moves every 50 of 30,000 steps, the backup
samples from pi (d3rlpy would take a greedy action), and nothing is logged or saved. Frames go to
its pixel encoder, which takes three axes for the sign of an image.
"""

import logging
from typing import Any

import d3rlpy
import numpy as np
import structlog
import torch
from d3rlpy import preprocessing

from specope.data import Dataset
from specope.envs.simulate import Policy, draw
from specope.envs.twins import Array

_START_DRAWS = 16


class _SampledPolicy:
    """Stands where FQE expects a trained algorithm, and answers with draws from pi."""

    def __init__(self, pi: Policy, shape: tuple[int, ...], config: Any, seed: int) -> None:
        self.impl = self
        self._pi, self._shape, self._config = pi, shape, config
        self._rng = np.random.default_rng(seed)

    def predict_best_action(self, scaled: torch.Tensor) -> torch.Tensor:
        given = self._config.observation_scaler.reverse_transform(scaled)
        given = given if given.is_floating_point() else given.byte()
        output = self._pi(given.numpy().reshape(-1, *self._shape))
        if self._config.action_scaler is None:
            return torch.from_numpy(draw(output, self._rng))
        return self._config.action_scaler.transform(torch.from_numpy(output))


def _flat(array: Array) -> Array:
    return array.reshape(len(array), -1)


def _inputs(observations: Array) -> Array:
    return observations if observations.dtype == np.uint8 else _flat(observations)


def _scaler(inputs: Array) -> preprocessing.ObservationScaler:
    if inputs.dtype == np.uint8:
        return preprocessing.PixelObservationScaler()
    # Given their statistics, the scalers skip a slow pass over the log.
    return preprocessing.StandardObservationScaler(
        inputs.mean(axis=0, dtype=np.float64), inputs.std(axis=0, dtype=np.float64)
    )


def episodes(log: Dataset) -> list[d3rlpy.dataset.Episode]:
    """The log's episodes, with every transition kept."""
    result = []
    for rows in np.split(np.arange(len(log)), np.flatnonzero(np.diff(log.episode_id)) + 1):
        observations, terminated = log.observations[rows], bool(log.terminated[rows[-1]])
        if not terminated:
            # d3rlpy reads only the observation from the last row of a truncated episode.
            observations = np.concatenate([observations, log.next_observations[rows[-1:]]])
            rows = np.append(rows, rows[-1])
        actions, rewards = _flat(log.actions[rows]), _flat(log.rewards[rows]).astype(np.float32)
        result.append(d3rlpy.dataset.Episode(_inputs(observations), actions, rewards, terminated))
    return result


def reward_multiplier(logged: list[d3rlpy.dataset.Episode], gamma: float) -> float:
    """A scale at which values are of order 1 and TD errors mostly below 1.

    Beyond 1, d3rlpy's Huber loss would fit a median in place of a mean. Rewards are not shifted,
    since that changes values where episodes end.
    """
    reward = max(np.abs(e.rewards).max() for e in logged)
    total = max(abs(gamma ** np.arange(e.size()) @ e.rewards[:, 0]) for e in logged)
    return float(0.5 / np.sqrt(reward * total))


def estimate(
    log: Dataset, pi: Policy, gamma: float, seed: int, steps: int = 30_000, per_backup: int = 50
) -> float:
    """The value of `pi` from the log's start states."""
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))
    d3rlpy.seed(seed)
    logged = episodes(log)
    multiplier = reward_multiplier(logged, gamma)
    config = d3rlpy.ope.FQEConfig(
        gamma=gamma,
        target_update_interval=per_backup,
        observation_scaler=_scaler(_inputs(log.observations)),
        action_scaler=None
        if log.discrete
        else preprocessing.MinMaxActionScaler(log.actions.min(axis=0), log.actions.max(axis=0)),
        reward_scaler=preprocessing.MultiplyRewardScaler(multiplier),
    )
    buffer = d3rlpy.dataset.ReplayBuffer(
        d3rlpy.dataset.InfiniteBuffer(),
        episodes=logged,
        action_space=d3rlpy.ActionSpace.DISCRETE if log.discrete else d3rlpy.ActionSpace.CONTINUOUS,
        action_size=log.n_actions or log.actions.shape[1],
    )
    kind = d3rlpy.ope.DiscreteFQE if log.discrete else d3rlpy.ope.FQE
    fqe = kind(_SampledPolicy(pi, log.observations.shape[1:], config, seed), config)
    fqe.fit(
        buffer,
        n_steps=steps,
        n_steps_per_epoch=min(steps, 100),  # Its running mean of the loss is quadratic in this.
        logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
        show_progress=False,
        save_interval=steps + 1,
    )

    starts = log.initial_observations
    if not log.discrete:
        starts = starts.repeat(_START_DRAWS, axis=0)
        return float(fqe.predict_value(_inputs(starts), pi(starts)).mean() / multiplier)
    q = [fqe.predict_value(_inputs(starts), np.full(len(starts), a)) for a in range(log.n_actions)]
    return float((pi(starts) * np.stack(q, axis=1)).sum(axis=1).mean() / multiplier)
