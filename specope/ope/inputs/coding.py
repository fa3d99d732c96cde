"""From logged observations to the numbers that networks take, and back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from specope.data import Dataset, frames
from specope.data.arrays import Array
from specope.data.chunking import chunks, flatten, n_rows, to_array
from specope.data.history import as_starts
from specope.data.names import Labels
from specope.data.tree import Tree, leaves, named_leaves, take, tree_map, unflatten
from specope.learn.trainer import fixed_sample
from specope.ope.inputs import tuning
from specope.ope.inputs.actions import ActionCoder
from specope.ope.inputs.categories import (
    label_columns,
    logged_combinations,
    nearest_combinations,
    profiles,
)
from specope.ope.inputs.scaling import Scaler, adds_up
from specope.support.extended import as_logged


def is_image(leaf: Array) -> bool:
    """Whether the rows are uint8 [H, W], [H, W, C] or [C, H, W]."""
    sides = sorted(leaf.shape[1:])
    return (
        leaf.dtype == np.uint8 and len(sides) in (2, 3) and sides[-2] >= tuning.SMALLEST_IMAGE_SIDE
    )


@dataclass(frozen=True, eq=False)
class StateCoder:
    """Turns observations into float32 rows: scaled columns, indicators, profiles, raw leaves.

    Attributes:
        template: The logged structure, with no rows.
        raw: For each leaf, whether it goes unscaled to an encoder.
        scaler: For the columns of the other leaves.
        source: For each of those columns, the first that equals it after scaling.
        kept: The columns that vary and repeat no other.
        whole: Which columns hold whole numbers only.
        indicated: For each indicator, its column.
        levels: For each indicator, the value that it marks.
        profiled: For each number of a profile, its column, which has too many labels to indicate.
        profiles: Those numbers for each label, [labels, profiled].
        names: The log's `observation_names`.
        categories: The log's `categories`.
        labelled: Which of the `kept` columns hold labels.
        combinations: Those that simulated labels are kept to, if any.
    """

    template: Tree
    raw: Array
    scaler: Scaler
    source: Array
    kept: Array
    whole: Array
    indicated: Array
    levels: Array
    profiled: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    profiles: Array = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    names: tuple[str, ...] | None = None
    categories: dict[str, Labels] = field(default_factory=dict)
    labelled: Array = field(default_factory=lambda: np.zeros(0, bool))
    combinations: Array = field(default_factory=lambda: np.zeros((0, 0), np.int64))

    @classmethod
    def fit(cls, dataset: Dataset, *, all_raw: bool) -> "StateCoder":
        template = tree_map(lambda leaf: np.array(leaf[:0]), dataset.observations)
        raw = np.array([all_raw or is_image(leaf) for leaf in leaves(template)])
        integer = flatten(
            [np.full((1, *a.shape[1:]), a.dtype.kind in "iu") for a in _select(template, ~raw)], 1
        )[0].astype(bool)
        width = len(integer)
        low, high = np.full(width, np.inf), np.full(width, -np.inf)
        whole = np.ones(width, bool)
        for tree, skipped in (
            (dataset.observations, None),
            (dataset.initial_observations, None),
            (dataset.next_observations, dataset.terminated),
        ):
            for part in chunks(tree) if width else ():
                columns = _columns(take(tree, part), raw)
                if skipped is not None:
                    columns = columns[~skipped[part]]
                columns = np.ascontiguousarray(columns.T)
                low = np.minimum(low, columns.min(1, initial=np.inf))
                high = np.maximum(high, columns.max(1, initial=-np.inf))
                whole[whole] = (columns[whole] == np.rint(columns[whole])).all(1)

        size = min(len(dataset), 50_000, max(4_000_000 // max(width, 1), 1000))
        rows = fixed_sample(len(dataset), size)
        sample = flatten([leaf[rows] for leaf in _select(dataset.observations, ~raw)], size)
        labelled = label_columns(dataset, whole & (low == 0) & (high == 1))
        going_on = ~dataset.terminated[rows]
        ahead = _select(dataset.next_observations, ~raw)
        following = flatten([leaf[rows] for leaf in ahead], size)[going_on]
        amounts = ~labelled & ~adds_up(sample[going_on], following)
        scaler = Scaler.fit(sample, low, high, np.flatnonzero(amounts))
        # However rare a label is, it must not be cut off as an outlier.
        scaler.std[labelled] = np.maximum(scaler.std, (high - low) / 4)[labelled]
        source = _first_copies(scaler(np.vstack([sample, low, high])))
        kept = np.flatnonzero((source == np.arange(width)) & (high > low))

        # Integers may be labels, whose order means nothing: each level gets an indicator too.
        most = min(
            tuning.MOST_INDICATORS if len(kept) == 1 else tuning.MOST_LEVELS, len(dataset) // 5
        )
        pairs, many = [], []
        for column in kept[(integer | labelled)[kept]]:
            levels, counts = np.unique(sample[:, column], return_counts=True)
            if labelled[column] and len(levels) > max(most, tuning.MOST_LEVELS):
                many += [column] if counts.min() < tuning.COMMON_LABEL * size else []
                pairs += [(column, level) for level in levels[counts >= tuning.COMMON_LABEL * size]]
            elif len(levels) >= 3 and (labelled[column] or len(levels) <= most):
                pairs += [(column, level) for level in levels]
        if len(pairs) > tuning.MOST_INDICATORS:
            pairs = [pair for pair in pairs if labelled[pair[0]]][: tuning.MOST_INDICATORS]
        indicated, levels = np.array(pairs).reshape(-1, 2).T.copy()
        coder = cls(
            *(template, raw, scaler, source, kept, whole, indicated.astype(np.int64), levels),
            names=dataset.observation_names,
            categories=dataset.categories,
            labelled=labelled[kept],
            combinations=logged_combinations(dataset, kept[labelled[kept]]),
        )
        return coder._with_profiles(dataset, many) if many else coder

    def _with_profiles(self, dataset: Dataset, many: list[int]) -> "StateCoder":
        coder, n = ActionCoder.fit(dataset), len(dataset)
        size = min(
            n, tuning.PROFILE_ROWS, 20_000_000 // (self.n_plain + coder.width + coder.n_blocks)
        )
        rows = fixed_sample(n, size)
        now, then = (
            _columns(take(tree, rows), self.raw)
            for tree in (dataset.observations, dataset.next_observations)
        )
        ended, taken = dataset.terminated[rows, None], dataset.actions[rows]
        rest = ~np.isin(self.origins, many)
        states, following = self._plain(now)[:, rest], self._plain(np.where(ended, now, then))
        rewards = dataset.rewards[rows, None] / (np.abs(dataset.rewards[rows]).max() or 1)
        outcomes = np.hstack([rewards, ended, following[:, rest] - states])
        actions = np.hstack([np.eye(coder.n_blocks)[coder.blocks(taken)], coder.codes(taken)])
        count, episodes = int(self.scaler.high[many].max()) + 1, dataset.episode_id[rows]
        found = [
            profiles(now[:, column].astype(np.int64), count, states, actions, outcomes, episodes)
            for column in many
        ]
        profiled = np.repeat(many, [table.shape[1] for table in found])
        return replace(self, profiled=profiled, profiles=np.hstack(found))

    @property
    def origins(self) -> Array:
        """For each number that comes before the raw leaves, the column that it codes."""
        return np.concatenate([self.kept, self.indicated, self.profiled])

    @property
    def n_plain(self) -> int:
        """How many those are."""
        return len(self.kept) + len(self.levels) + len(self.profiled)

    @property
    def width(self) -> int:
        return self.n_plain + sum(math.prod(leaf.shape[1:]) for leaf in self.raw_leaves)

    @property
    def raw_leaves(self) -> list[Array]:
        return _select(self.template, self.raw)

    def __call__(self, observations: Tree) -> Array:
        """[n, width]."""
        parts = [self._plain(_columns(observations, self.raw)), *_select(observations, self.raw)]
        return flatten(parts, len(parts[0]), np.float32) if parts[1:] else parts[0]

    def few_columns(self, observations: Tree) -> Array:
        """The same, with raw leaves such as images cut down to a grid of their numbers."""
        coded = self(observations)
        plain, raw = coded[:, : self.n_plain], coded[:, self.n_plain :]
        stride = math.ceil(raw.shape[1] / tuning.RAW_COLUMNS) or 1
        pixels = all(leaf.dtype == np.uint8 for leaf in self.raw_leaves)
        return np.hstack([plain, raw[:, ::stride] / (64 if pixels else 1)], dtype=np.float32)

    def _plain(self, columns: Array) -> Array:
        parts = [self.scaler(columns)[:, self.kept]]
        if len(self.levels):
            parts.append(columns[:, self.indicated] == self.levels)
        if len(self.profiled):
            labels = columns[:, self.profiled]
            known = (labels >= 0) & (labels < len(self.profiles))
            index = np.where(known, labels, 0).astype(np.int64)
            parts.append(np.take_along_axis(self.profiles, index, 0) * known)
        return flatten(parts, len(columns), np.float32)

    def labels_in(self, coded: Array) -> Array:
        """The positions [n, labelled] in the columns that hold labels."""
        columns = self.kept[self.labelled]
        scaled = coded[:, : len(self.kept)][:, self.labelled]
        labels = scaled * self.scaler.std[columns] + self.scaler.centre[columns]
        return np.rint(labels).astype(np.int64)

    def with_labels(self, coded: Array, labels: Array) -> Array:
        """Coded states [n, n_plain] with other labels."""
        columns = self._unscaled(coded[:, : len(self.kept)])
        columns[:, self.kept[self.labelled]] = labels
        return self._plain(self._possible(columns))

    def _possible(self, columns: Array) -> Array:
        if not len(self.combinations):
            return columns
        labelled = self.kept[self.labelled]
        columns[:, labelled] = nearest_combinations(columns[:, labelled], self.combinations)
        # Through the scaled form, so that a column which repeats another follows it.
        return self._unscaled(self.scaler(columns)[:, self.kept])

    def _unscaled(self, scaled: Array) -> Array:
        full = np.zeros((len(scaled), len(self.source)))
        full[:, self.kept] = scaled
        columns = self.scaler.inverse(full[:, self.source])
        columns[:, self.whole] = np.rint(columns[:, self.whole])
        return columns

    def decode(self, scaled: Array) -> Tree:
        """Observations in the logged structure and range, from the scaled columns [n, kept]."""
        return self._in_leaves(self._possible(self._unscaled(scaled)), cast=True)

    def _in_leaves(self, columns: Array, *, cast: bool) -> Tree:
        parts, start = [], 0
        for leaf in leaves(self.template):
            stop = start + math.prod(leaf.shape[1:])
            part = columns[:, start:stop].reshape(-1, *leaf.shape[1:])
            parts.append(part.astype(leaf.dtype) if cast or leaf.dtype.kind == "f" else part)
            start = stop
        return unflatten(self.template, parts)

    def conform(self, observations: Any) -> Tree:
        """A user's batch as arrays, if it has the logged structure and shapes.

        If the states hold more than was logged, such a batch is taken for the starts of episodes.
        """
        logged = as_logged(self.template)
        if logged is not self.template and as_logged(observations) is observations:
            names = self.names and self.names[: sum(math.prod(a.shape[1:]) for a in leaves(logged))]
            plain = replace(self, template=logged, names=names)
            return as_starts(plain.conform(observations), self.template)
        if self.names is not None and frames.names_of(observations) is not None:
            observations = self._from_frame(observations, self.names)
        wanted = named_leaves(self.template, "observations")
        given = named_leaves(observations, "observations")
        if [name for name, _ in given] != [name for name, _ in wanted]:
            raise ValueError(
                f"`observations` has the parts {[name for name, _ in given]}, but the log has "
                f"{[name for name, _ in wanted]}. Pass a batch in the logged structure."
            )
        arrays = [to_array(leaf) for _, leaf in given]
        for array, (name, like) in zip(arrays, wanted, strict=True):
            if array.ndim == 0 or array.shape != (len(arrays[0]), *like.shape[1:]):
                raise ValueError(
                    f"`{name}` has shape {array.shape}, but needs n rows of shape "
                    f"{like.shape[1:]}. For one observation, pass `observation[None]`."
                )
        return unflatten(self.template, arrays)

    def _from_frame(self, frame: Any, names: tuple[str, ...]) -> Tree:
        if lacking := [name for name in names if name not in frame.columns]:
            raise ValueError(f"`observations` lacks the logged columns {lacking!s:.200}. Add them.")
        columns = frames.to_array(frame[list(names)], "observations", names, self.categories)
        return self._in_leaves(np.asarray(columns), cast=False)


def _select(tree: Tree, mask: Array) -> list[Array]:
    return [leaf for leaf, chosen in zip(leaves(tree), mask, strict=True) if chosen]


def _columns(observations: Tree, raw: Array) -> Array:
    return flatten(_select(observations, ~raw), n_rows(observations))


def _first_copies(scaled: Array) -> Array:
    first: dict[bytes, int] = {}
    copies = [first.setdefault(column.tobytes(), i) for i, column in enumerate(scaled.T)]
    return np.array(copies, np.int64)
