"""From logged observations and actions to the numbers that networks take, and back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.data.arrays import Array
from specope.data.chunking import chunks, flatten, n_rows, to_array
from specope.data.tree import Tree, leaves, named_leaves, take, tree_map, unflatten
from specope.ope.inputs import tuning


def is_image(leaf: Array) -> bool:
    """Whether the rows are uint8 [H, W], [H, W, C] or [C, H, W]."""
    sides = sorted(leaf.shape[1:])
    return (
        leaf.dtype == np.uint8 and len(sides) in (2, 3) and sides[-2] >= tuning.SMALLEST_IMAGE_SIDE
    )


@dataclass(frozen=True, eq=False)
class Scaler:
    """Centres and scales columns. `low` and `high` are the extremes of the whole log."""

    centre: Array
    spread: Array
    low: Array
    high: Array

    @classmethod
    def fit(cls, sample: Array, low: Array, high: Array) -> "Scaler":
        """Outliers in `sample` [n, columns] move neither the centre nor the spread."""
        # Working in units of each column's largest value keeps the squares finite.
        unit = np.maximum(np.abs(low), np.abs(high))
        unit[unit == 0] = 1
        core = np.clip(sample, *np.quantile(sample, [0.005, 0.995], axis=0, method="nearest"))
        size = np.where(core.any(0), np.abs(core).max(0), unit)
        spread = (core / size).std(0) * size
        spread = np.where(np.ptp(core, axis=0) > 0, spread, high / 4 - low / 4)
        return cls((core / size).mean(0) * size, np.where(spread > 0, spread, unit), low, high)

    def __call__(self, columns: Array) -> Array:
        scaled = (columns - self.centre) / self.spread
        return np.clip(scaled, -tuning.LARGEST_SCALED, tuning.LARGEST_SCALED, out=scaled).astype(
            np.float32
        )


@dataclass(frozen=True, eq=False)
class StateCoder:
    """Turns observations into float32 rows: scaled columns, then indicators, then raw leaves.

    Attributes:
        template: The logged structure, with no rows.
        raw: For each leaf, whether it goes unscaled to an encoder.
        scaler: For the columns of the other leaves.
        source: For each of those columns, the first that equals it after scaling.
        kept: The columns that vary and repeat no other.
        whole: Which columns hold whole numbers only.
        indicated: For each indicator, its column.
        levels: For each indicator, the value that it marks.
    """

    template: Tree
    raw: Array
    scaler: Scaler
    source: Array
    kept: Array
    whole: Array
    indicated: Array
    levels: Array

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
        rows = np.sort(np.random.default_rng(0).choice(len(dataset), size, replace=False))
        sample = flatten([leaf[rows] for leaf in _select(dataset.observations, ~raw)], size)
        scaler = Scaler.fit(sample, low, high)
        source = _first_copies(scaler(np.vstack([sample, low, high])))
        kept = np.flatnonzero((source == np.arange(width)) & (high > low))

        # Integers may be labels, whose order means nothing: each level gets an indicator too.
        most = min(1024 if len(kept) == 1 else 32, len(dataset) // 5)
        found = [(column, np.unique(sample[:, column])) for column in kept if integer[column]]
        pairs = [(c, level) for c, levels in found if 3 <= len(levels) <= most for level in levels]
        indicated, levels = np.array(pairs if len(pairs) <= 1024 else []).reshape(-1, 2).T.copy()
        return cls(template, raw, scaler, source, kept, whole, indicated.astype(np.int64), levels)

    @property
    def n_plain(self) -> int:
        """The number of columns that come before the raw leaves."""
        return len(self.kept) + len(self.levels)

    @property
    def width(self) -> int:
        return self.n_plain + sum(math.prod(leaf.shape[1:]) for leaf in self.raw_leaves)

    @property
    def raw_leaves(self) -> list[Array]:
        return _select(self.template, self.raw)

    def __call__(self, observations: Tree) -> Array:
        """[n, width]."""
        columns = _columns(observations, self.raw)
        parts = [self.scaler(columns)[:, self.kept]]
        if len(self.levels):
            parts.append(columns[:, self.indicated] == self.levels)
        return flatten([*parts, *_select(observations, self.raw)], len(columns), np.float32)

    def decode(self, scaled: Array) -> Tree:
        """Observations in the logged structure and range, from the scaled columns [n, kept]."""
        full = np.zeros((len(scaled), len(self.source)))
        full[:, self.kept] = scaled
        columns = full[:, self.source] * self.scaler.spread + self.scaler.centre
        columns = np.clip(columns, self.scaler.low, self.scaler.high, out=columns)
        columns[:, self.whole] = np.rint(columns[:, self.whole])
        parts, start = [], 0
        for leaf in leaves(self.template):
            stop = start + math.prod(leaf.shape[1:])
            parts.append(columns[:, start:stop].reshape(-1, *leaf.shape[1:]).astype(leaf.dtype))
            start = stop
        return unflatten(self.template, parts)

    def conform(self, observations: Any) -> Tree:
        """A user's batch as arrays, if it has the logged structure and shapes."""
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


def _select(tree: Tree, mask: Array) -> list[Array]:
    return [leaf for leaf, chosen in zip(leaves(tree), mask, strict=True) if chosen]


def _columns(observations: Tree, raw: Array) -> Array:
    return flatten(_select(observations, ~raw), n_rows(observations))


def _first_copies(scaled: Array) -> Array:
    first: dict[bytes, int] = {}
    copies = [first.setdefault(column.tobytes(), i) for i, column in enumerate(scaled.T)]
    return np.array(copies, np.int64)


@dataclass(frozen=True, eq=False)
class ActionCoder:
    """Gives each action a block (whose weights it uses) and a code (an input of the network).

    A few discrete actions have a block each and empty codes. Continuous actions, and discrete
    ones that are many, share one block and are told apart by their codes.

    Attributes:
        labels: The discrete actions that the log shows, in order; empty if continuous.
        scaler: For continuous actions; it has no columns if they are discrete.
    """

    labels: Array
    scaler: Scaler

    @classmethod
    def fit(cls, dataset: Dataset) -> "ActionCoder":
        actions = dataset.actions
        if dataset.discrete:
            labels = np.unique(np.hstack([np.unique(actions[part]) for part in chunks(actions)]))
            return cls(labels, Scaler(*np.zeros((4, 0))))
        sample = actions[:: max(len(actions) // 50_000, 1)].astype(np.float64)
        low, high = actions.min(0).astype(np.float64), actions.max(0).astype(np.float64)
        return cls(np.zeros(0, np.int64), Scaler.fit(sample, low, high))

    @property
    def discrete(self) -> bool:
        return len(self.labels) > 0

    @property
    def in_blocks(self) -> bool:
        return 0 < len(self.labels) <= tuning.MOST_BLOCKS

    @property
    def n_blocks(self) -> int:
        return len(self.labels) if self.in_blocks else 1

    @property
    def width(self) -> int:
        return 0 if self.in_blocks else len(self.labels) + len(self.scaler.centre)

    def positions(self, actions: Array) -> Array:
        """Where each discrete action stands in `labels`."""
        return np.searchsorted(self.labels, actions)

    def blocks(self, actions: Array) -> Array:
        """[n]."""
        return self.positions(actions) if self.in_blocks else np.zeros(len(actions), np.int64)

    def codes(self, actions: Array) -> Array:
        """[..., width], for actions [...] if discrete and [..., m] if continuous."""
        if not self.discrete:
            return self.scaler(actions)
        if self.in_blocks:
            return np.zeros((*actions.shape, 0), np.float32)
        return (actions[..., None] == self.labels).astype(np.float32)

    def conform(self, actions: Any, n: int) -> Array:
        """A user's `n` actions as an array, if they are of the logged kind."""
        array = to_array(actions)
        shape = (n,) if self.discrete else (n, len(self.scaler.centre))
        if array.size != math.prod(shape) or array.shape[:1] != (n,):
            raise ValueError(
                f"`actions` has shape {array.shape}, but needs {shape}: one for each observation."
            )
        array = array.reshape(shape)
        if self.discrete and len(unknown := np.flatnonzero(~np.isin(array, self.labels))):
            raise ValueError(
                f"Row {unknown[0]} of `actions` is action {array[unknown[0]]}, which the log never "
                f"shows, so its Q-value is unknown. Choose from {self.labels.tolist()}."
            )
        return array
