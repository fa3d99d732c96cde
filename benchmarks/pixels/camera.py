"""Draws a world's frames, and reads them as its policies do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from benchmarks.pixels.worlds import World
from specope.envs.twins import Array

# Grey levels. Scenery and noise together stay below `_BRIGHT`, so they never move a policy.
_SPOT, _SCENERY, _NOISE, _BRIGHT = 220, 100, 32, 135
_SPOT_WIDTH, _SCENERY_WIDTH = 1 / 18, 1 / 10  # Standard deviations, as shares of a frame's side.
_TINT = (1.0, 0.6, 0.2)


@dataclass(frozen=True)
class Camera:
    """Frames are uint8 [n, channels, side, side]. `moving` scrolls a landscape behind the task."""

    world: World
    side: int = 32
    channels: int = 1
    moving: bool = False

    @cached_property
    def _places(self) -> Array:
        return (np.arange(self.side, dtype=np.float32) + 0.5) / self.side

    @cached_property
    def _views(self) -> Array:
        """[top, left, channels, side, side] of a smooth landscape that wraps around."""
        side, width = self.side, _SCENERY_WIDTH * self.side
        rough = np.random.default_rng(0).normal(size=(self.channels, 2 * side, 2 * side))
        smooth = gaussian_filter(rough, (0, width, width), mode="wrap")
        levels = (_SCENERY * (0.5 + smooth / smooth.std() / 4).clip(0, 1)).astype(np.uint8)
        padded = np.pad(levels, ((0, 0), (0, side), (0, side)), "wrap")
        return sliding_window_view(padded, (side, side), (1, 2)).transpose(1, 2, 0, 3, 4)

    def new_drifts(self, n: int, rng: Generator) -> Array:
        """For each episode, where its view of the landscape starts and how it moves, [2, 2, n]."""
        return np.stack([rng.integers(2 * self.side, size=(2, n)), rng.choice([-1, 1], (2, n))])

    def draw(self, states: Array, drifts: Array, step: int, rng: Generator) -> Array:
        light = np.zeros((len(states), self.side, self.side), np.float32)
        for spot in self.world.spots(states):
            gaps = (np.array(spot, np.float32)[..., None] - self._places) / _SPOT_WIDTH
            across, down = np.exp(-np.square(gaps).clip(max=50) / 2)
            np.maximum(light, _SPOT * down[:, :, None] * across[:, None], out=light)
        frames = np.stack([(light * tint).astype(np.uint8) for tint in _TINT[: self.channels]], 1)
        if self.moving:
            top, left = (drifts[0] + step * drifts[1]) % (2 * self.side)
            np.maximum(frames, self._views[top, left], out=frames)
        noise = rng.bit_generator.random_raw(frames.size // 8).view(np.uint8) & (_NOISE - 1)
        return frames + noise.reshape(frames.shape)

    def read(self, stacks: Array) -> Array:
        """The states that the first channels of two stacked frames show."""
        before, now = (self._pose(stacks[:, channel]) for channel in (0, self.channels))
        return self.world.state_from(before, now)

    def _pose(self, frames: Array) -> Array:
        bright = (np.maximum(frames, _BRIGHT) - _BRIGHT).astype(np.float32)
        moments = bright @ np.c_[self._places, np.ones_like(self._places)]

        def locate(top: float, bottom: float) -> Array:
            rows = (top <= self._places) & (self._places < bottom)
            x, mass = moments[:, rows].transpose(2, 0, 1)
            return np.stack([x.sum(1), mass @ self._places[rows]]) / (mass.sum(1) + 1e-6)

        return self.world.pose_from(locate)
