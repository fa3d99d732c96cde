"""Fixed filters of what an episode has shown so far, and of what it goes on to show."""

from collections.abc import Iterator

import numpy as np

from specope.checks.regression import one_hot
from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.history import Timeline, without_additions
from specope.data.tree import Tree, take
from specope.learn.fourier import FourierFeatures
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import Scaler, StateCoder
from specope.ope.memory import tuning


class Past:
    """The observations, actions and rewards of a log's episodes, as standardised *signals*.

    Arrays are by position in the `timeline`.

    Attributes:
        is_observed, is_paid: Which of the signals are of the observation, and of the reward.
        acted: The signals of the action.
        following: Those of each next observation, which are 0 after an ending.
    """

    def __init__(self, log: Dataset, timeline: Timeline, states: StateCoder | None = None) -> None:
        """`states` is the coder of the observations as they were logged, if one is at hand."""
        log, rows, self.timeline = without_additions(log), timeline.rows, timeline
        states = states or StateCoder.fit(log, all_raw=False)
        self.ended = log.terminated[rows, None]
        now, following = (
            _coded(states, part, rows) for part in (log.observations, log.next_observations)
        )
        observed = Components(now, tuning.OBSERVED)
        self.following = np.where(self.ended, 0, observed(following))

        taken = log.actions[rows]
        codes = one_hot(taken, tuning.OBSERVED)[:, 1:] if log.discrete else taken
        self.acted = acted = Components(codes, tuning.ACTED)(codes)
        rewards = log.rewards[rows, None].astype(float)
        rewards = Scaler.fit(rewards, rewards.min(0), rewards.max(0), np.arange(1))(rewards)
        # What an action paid says which action is good, where the reward alone does not.
        paid = np.c_[rewards, (rewards - rewards.mean()) * acted]
        parts = observed(now), acted, Components(paid, paid.shape[1])(paid)
        self.signals = np.hstack(parts)
        kinds = np.repeat(np.arange(3), [part.shape[1] for part in parts])
        self.is_observed, self.is_paid = kinds == 0, kinds == 2

    def filters(self) -> Iterator[Array]:
        """Each filter of the signals up to and including each position, [n, signals]."""
        signals, elapsed = self.signals, self.timeline.elapsed
        yield from _lags(signals, elapsed, tuning.LAGS)
        for decay in tuning.DECAYS:
            yield (1 - decay) * _decayed_sums(signals, elapsed, decay)
        yield _decayed_sums(signals, elapsed, 1.0) / (elapsed[:, None] + 2).astype(np.float32)
        yield signals[np.arange(len(signals)) - elapsed]

    def future(self) -> Array:
        """Filters of what each position's step and the later ones bring."""
        ends = self.ended - self.ended.mean()
        outcomes = np.c_[self.following, self.signals[:, ~self.is_observed], ends][::-1]
        outcomes = outcomes.astype(np.float32)
        places, is_last = np.arange(len(outcomes)), np.roll(self.timeline.elapsed == 0, -1)
        remaining = places - np.maximum.accumulate(places * is_last[::-1])
        sums = [_decayed_sums(outcomes, remaining, decay) for decay in tuning.DECAYS_AHEAD]
        return np.hstack([*_lags(outcomes, remaining, tuning.STEPS_AHEAD), *sums])[::-1]

    def age(self) -> Array:
        """[n, 2]: how much past there is after each position, and how recent a gap is."""
        steps = self.timeline.elapsed + 1
        return np.c_[steps / (steps + 4), ~self.timeline.started / steps].astype(np.float32)

    def halves(self) -> Array:
        """Two sets of positions, which take turns by episodes, or by stretches of long ones."""
        elapsed = self.timeline.elapsed
        return np.cumsum((elapsed % tuning.STRETCH == 0) & (np.roll(elapsed, -1) > 0)) % 2 == 1


class Components:
    """Standardises the columns that vary, or if those are over `most`, their leading components.

    Args:
        weights: How much each column counts towards those.
    """

    def __init__(self, columns: Array, most: int, weights: Array | float = 1.0) -> None:
        sample = columns[fixed_sample(len(columns), 8192)]
        varying = np.flatnonzero(np.ptp(sample, axis=0) > 1e-6)
        self._kept = kept = varying[fixed_sample(len(varying), tuning.READ_COLUMNS)]
        sample = sample[:, kept].astype(float)
        self._centre = sample.mean(0)
        self._axes = np.diag(np.broadcast_to(weights, columns.shape[1])[kept] / sample.std(0))
        scaled = (sample - self._centre) @ self._axes
        if len(kept) > most:
            axes = signed(np.linalg.eigh(scaled.T @ scaled)[1][:, -most:])
            self._axes, scaled = self._axes @ axes, scaled @ axes
        self._axes /= scaled.std(0) + tuning.LEAST_STD

    def __call__(self, columns: Array) -> Array:
        scaled = ((columns[:, self._kept] - self._centre) @ self._axes).astype(np.float32)
        return scaled.clip(-tuning.LARGEST_SIGNAL, tuning.LARGEST_SIGNAL)


def smooth_features(columns: Array, count: int = tuning.FOURIER_FEATURES) -> Array:
    """A constant, the standardised `columns`, and so many Fourier features of them."""
    scales = np.geomspace(0.5, 2, count) / np.sqrt(max(columns.shape[1], 1))
    fourier = FourierFeatures(columns.shape[1], scales, np.random.default_rng(0))
    return np.hstack([np.ones((len(columns), 1), columns.dtype), columns, fourier(columns)])


def signed(axes: Array) -> Array:
    """With the largest entry of each column positive, so that every machine finds the same."""
    return axes * np.sign(axes[np.abs(axes).argmax(0), np.arange(axes.shape[1])])


def _coded(coder: StateCoder, observations: Tree, rows: Array) -> Array:
    parts = slices(len(rows), 1024 if coder.raw.any() else 65_536)
    return np.concatenate([coder.few_columns(take(observations, rows[part])) for part in parts])


def _lags(signals: Array, elapsed: Array, count: int) -> Iterator[Array]:
    for lag in range(count):
        yield np.roll(signals, lag, axis=0) * (elapsed >= lag)[:, None]


def _decayed_sums(signals: Array, elapsed: Array, decay: float) -> Array:
    """Within each episode, by a scan whose every round doubles the steps that a sum holds."""
    sums, span = signals.copy(), 1
    while span <= elapsed.max() and decay**span > 1e-6:
        sums[span:] += sums[:-span] * (np.float32(decay**span) * (elapsed[span:, None] >= span))
        span *= 2
    return sums
