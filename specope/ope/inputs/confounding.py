"""A log whose logger saw more than it shows, with what can stand in for the rest."""

import numbers
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from specope.data import Dataset, rowwise
from specope.data.arrays import Array
from specope.data.chunking import flatten, n_rows
from specope.data.episodes import find_episodes
from specope.data.history import has_past
from specope.data.names import width_of
from specope.data.tree import Tree, leaves, take, unflatten
from specope.learn.trainer import fixed_sample
from specope.npiv.identification import copied
from specope.ope.inputs.log import CodedLog
from specope.ope.inputs.scaling import Scaler
from specope.ope.settings import Settings
from specope.support.advice import AdvisedError, Option
from specope.support.extended import GAP_SUFFIX

_LAGS, _DECAY = 8, 0.7  # How far back the past is summed, and how much each step further counts.
_REFERENCES = 8  # So many logged readings stand for all, in the policy's mean over them.
_RARE_TIES = 0.1  # A reading was carried forward if chance explains less than this of its repeats.


def confounding_options(dataset: Dataset, proxies: object) -> list[str]:
    """Which of "proxies" and "instruments" say that the logger saw more."""
    given = {"proxies": bool(proxies), "instruments": dataset.instruments is not None}
    return [option for option in given if given[option]]


def refuse_confounding(dataset: Dataset, proxies: object, what: str, remedy: str) -> None:
    """For `what` takes the logged actions for unconfounded."""
    for option in confounding_options(dataset, proxies):
        without = "leave them out" if option == "proxies" else "load the log without them"
        raise AdvisedError(
            f"{what} assumes that the logger saw nothing hidden, so it cannot use `%s`. {remedy}, "
            f"or {without}.",
            Option(option),
        )


class ConfoundedLog(CodedLog):
    """A log with proxies, with instruments, or with both.

    Attributes:
        proxies: The positions of the readings among the observation's columns. There may be none.
        is_reading: Which numbers of a coded state come from those.
    """

    def __init__(
        self, dataset: Dataset, gamma: float, settings: Settings, horizon: int | None
    ) -> None:
        self.options = confounding_options(dataset, settings.proxies)
        self.proxies = _positions(dataset, settings.proxies)
        # Counting the states would take the logged actions for free of confounding.
        plain = replace(settings, table=False, npiv=None)
        super().__init__(dataset, gamma, plain, horizon, centred=True)
        coder = self.state_coder
        if coder.raw.any():
            raise self._unsupported("images or an `encoder`. Pass observations of a few numbers")
        self.is_reading = np.isin(coder.origins, coder.source[self.proxies])
        if len(self.proxies):
            self._check_proxies()
        if dataset.instruments is None:
            self._previous, self._elapsed = _chains(dataset)
            self._check_past()
        else:
            self._check_instruments(dataset.instruments)
        self._scaler = self._fit_scaler()

    def _unsupported(self, what: str) -> AdvisedError:
        return AdvisedError(f"`%s` cannot be used with {what}.", Option(self.options[0]))

    def _check_proxies(self) -> None:
        if not self.dataset.discrete or not self.action_coder.in_blocks:
            most = self.action_coder.most_blocks
            raise self._unsupported(f"continuous actions, or over {most} discrete ones. Bin them")
        if has_past(self.dataset):
            raise self._unsupported(
                "`history` or a recurrent policy, since the past is their instrument. Leave one out"
            )
        coder = self.state_coder
        for column in self.proxies[~np.isin(coder.source[self.proxies], coder.kept)]:
            raise AdvisedError(
                f"`%s` has {self.name_of(column)!r:.60}, which never varies, and so says nothing "
                "about a hidden state. Leave it out.",
                Option("proxies"),
            )

    def _check_past(self) -> None:
        if (self._previous < 0).all():
            raise AdvisedError(
                "`%s` needs the readings of the step before, but no row of this log follows "
                "another: its episodes have one step each. Give the log `%s`, such as a second "
                "reading that the logger may have seen.",
                Option("proxies"),
                Option("instruments"),
            )

    def _check_instruments(self, given: Array) -> None:
        if (given.min(0) == given.max(0)).all():
            raise AdvisedError(
                "The log's `%s` never vary, so they cannot have moved its actions. Name a column "
                "that does.",
                Option("instruments"),
            )
        dataset, rows = self.dataset, self.sampled_rows
        exact = self.state_coder(take(dataset.observations, rows))[:, ~self.is_reading]
        if len(self.proxies):
            for column in self.proxies[copied(self._readings(rows), given[rows], exact)]:
                raise AdvisedError(
                    f"The log's `%s` hold the reading {self.name_of(column)!r:.60} itself, as it "
                    "is or in other units, so its noise would stay in the value. Give a second "
                    "reading, whose noise is its own.",
                    Option("instruments"),
                )
        # One column of an action may have been set at random, and so be its own instrument.
        elif copied(dataset.actions[rows].reshape(len(rows), -1), given[rows], exact).all():
            raise AdvisedError(
                "The log's `%s` hold the action itself, as it is or in other units, so its "
                "confounding would stay in the value. Name only what was drawn before the action. "
                "If every action did follow the nudge, nothing is confounded: leave them out.",
                Option("instruments"),
            )

    def _readings(self, rows: Array) -> Array:
        return self._columns(rows)[:, self.proxies]

    def _columns(self, rows: Array) -> Array:
        return flatten(leaves(take(self.dataset.observations, rows)), len(rows))

    def carried_forward(self) -> Array:
        """For each of the `proxies`, the share of steps whose reading is that of the step before.

        Such a reading is in its own instrument. Labels and counts also repeat by chance, so they
        count only if they never change, or where the log marks a gap that was filled.
        """
        if self.dataset.instruments is not None:
            return np.zeros(len(self.proxies))
        later = np.flatnonzero(self._previous >= 0)
        rows = later[fixed_sample(len(later), len(self.sampled_rows))]
        columns, names = self._columns(rows), self.dataset.observation_names or ()
        readings, shares = columns[:, self.proxies], []
        repeats = readings == self._readings(self._previous[rows])
        for column, reading, same in zip(self.proxies, readings.T, repeats.T, strict=True):
            chance = np.square(np.unique(reading, return_counts=True)[1] / len(rows)).sum()
            if not (same.all() or chance < _RARE_TIES * same.mean()):
                marker = f"{self.name_of(column)}{GAP_SUFFIX}"
                same &= marker in names and columns[:, names.index(marker)] > 0
            shares.append(same.mean())
        return np.array(shares)

    def _fit_scaler(self) -> Scaler:
        sample = self._unscaled(self.sampled_rows).astype(np.float64)
        return Scaler.fit(sample, sample.min(0), sample.max(0), np.arange(sample.shape[1]))

    def name_of(self, column: int) -> str | int:
        names = self.dataset.observation_names
        return int(column) if names is None else names[column]

    def excluded(self, index: Array) -> Array:
        """The part of these rows' instrument that is no part of the state or the action."""
        return self._scaler(self._unscaled(index))

    @property
    def n_excluded(self) -> int:
        return len(self._scaler.centre)

    def _unscaled(self, index: Array) -> Array:
        given = self.dataset.instruments
        return self._past(index) if given is None else given[index]

    def _past(self, index: Array) -> Array:
        """The step before, the number of steps, and fading sums of earlier readings, actions and
        rewards.

        The last reward is left out, since it may have been computed from the present readings.
        """
        rows, sums = self._previous[index], np.zeros(())
        last = self._step(rows)[:, :-1]
        summed = np.r_[self.is_reading, np.ones(self.action_coder.n_blocks + 1, bool)]
        for lag in range(_LAGS - 1):
            rows = np.where(rows < 0, -1, self._previous[rows])
            sums = sums + _DECAY**lag * self._step(rows)[:, summed]
        return np.column_stack([last, np.log1p(self._elapsed[index]), sums])

    def _step(self, rows: Array) -> Array:
        """Each row's state, action and reward, or zeros for -1."""
        dataset, coder = self.dataset, self.action_coder
        actions = np.eye(coder.n_blocks)[coder.blocks(dataset.actions[rows])]
        states = self.state_coder(take(dataset.observations, rows))
        return np.column_stack([states, actions, self.rewards(rows)]) * (rows >= 0)[:, None]

    def with_readings_of(self, observations: Tree, row: int) -> Tree:
        """The same observations, but all with the readings of that logged row."""
        n, parts, start = n_rows(observations), [], 0
        for leaf, logged in zip(
            *map(leaves, (observations, self.dataset.observations)), strict=True
        ):
            part = np.array(leaf).reshape(n, -1)
            own = self.proxies[(self.proxies >= start) & (self.proxies < start + part.shape[1])]
            part[:, own - start] = np.reshape(logged[row], -1)[own - start]
            parts.append(part.reshape(leaf.shape))
            start += part.shape[1]
        return unflatten(observations, parts)

    def reference_rows(self) -> Array:
        """A few rows whose readings lie evenly from low to high."""
        rows = fixed_sample(len(self), 1000)
        middles = (np.arange(_REFERENCES) + 0.5) / _REFERENCES * len(rows)
        return rows[np.lexsort(self._readings(rows).T)][middles.astype(int)]


def _positions(dataset: Dataset, proxies: Sequence[str | int]) -> Array:
    names, width = dataset.observation_names or (), width_of(dataset.observations)
    for column in proxies:
        if not (
            0 <= int(column) < width if isinstance(column, numbers.Integral) else column in names
        ):
            known = f"one of {list(names)!s:.300}, or " * bool(names)
            raise AdvisedError(
                f"`%s` has {column!r:.60}, which is no column of the observations. Give {known}a "
                f"position from 0 to {width - 1}.",
                Option("proxies"),
            )
    return np.unique([names.index(c) if isinstance(c, str) else c for c in proxies]).astype(int)


def _chains(dataset: Dataset) -> tuple[Array, Array]:
    """For each row, the one that led to it or -1, and how many came before it with no gap."""
    episodes = find_episodes(dataset.terminated, dataset.truncated, dataset.episode_id, None, True)
    order, previous = episodes.arranged(np.arange(len(dataset))), np.full(len(dataset), -1)
    jumps = episodes.jumps(dataset.observations, dataset.next_observations)
    leads_on = ~(episodes.last | jumps[order])[:-1]
    previous[order[1:][leads_on]] = order[:-1][leads_on]
    return previous, episodes.logged(rowwise.elapsed(np.r_[True, ~leads_on]))
