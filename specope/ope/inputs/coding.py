"""From logged observations and actions to the numbers that networks take, and back."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from specope.data import Dataset, frames
from specope.data.arrays import Array
from specope.data.chunking import chunks, flatten, n_rows, to_array
from specope.data.names import Labels, positions
from specope.data.spaces import ActionForm
from specope.data.tree import Tree, leaves, named_leaves, take, tree_map, unflatten
from specope.ope.inputs import tuning
from specope.ope.inputs.categories import (
    label_columns,
    logged_combinations,
    nearest_combinations,
    profiles,
)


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
        rows = np.sort(np.random.default_rng(0).choice(len(dataset), size, replace=False))
        sample = flatten([leaf[rows] for leaf in _select(dataset.observations, ~raw)], size)
        scaler = Scaler.fit(sample, low, high)
        labelled = label_columns(dataset, whole & (low == 0) & (high == 1))
        # However rare a label is, it must not be cut off as an outlier.
        scaler.spread[labelled] = np.maximum(scaler.spread, (high - low) / 4)[labelled]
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
        rows = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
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
        labels = scaled * self.scaler.spread[columns] + self.scaler.centre[columns]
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
        columns = full[:, self.source] * self.scaler.spread + self.scaler.centre
        columns = np.clip(columns, self.scaler.low, self.scaler.high, out=columns)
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
        """A user's batch as arrays, if it has the logged structure and shapes."""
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


@dataclass(frozen=True, eq=False)
class ActionCoder:
    """Gives each action a block (whose weights it uses) and a code (an input of the network).

    A few discrete actions have a block each and empty codes. Continuous actions, and discrete
    ones that are many, share one block and are told apart by their codes.

    Attributes:
        labels: The discrete actions that the log shows, in order; empty if continuous.
        scaler: For continuous actions; it has no columns if they are discrete.
        indicated: An action of many parts is coded as a continuous one, and then by indicators of
            its discrete parts. For each indicator, this is its part.
        levels: For each indicator, the value that it marks.
        form: The log's `action_form`.
        words: The log's `action_labels`.
    """

    labels: Array
    scaler: Scaler
    indicated: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    levels: Array = field(default_factory=lambda: np.zeros(0))
    form: ActionForm | None = None
    words: Labels | None = None

    @classmethod
    def fit(cls, dataset: Dataset) -> "ActionCoder":
        actions, form = dataset.actions, dataset.action_form
        if dataset.discrete:
            labels = np.unique(np.hstack([np.unique(actions[part]) for part in chunks(actions)]))
            return cls(labels, Scaler(*np.zeros((4, 0))), form=form, words=dataset.action_labels)
        sample = actions[:: max(len(actions) // 50_000, 1)].astype(np.float64)
        low, high = actions.min(0).astype(np.float64), actions.max(0).astype(np.float64)
        pairs = []
        for part in () if form is None else np.flatnonzero(form.sizes > 2):
            levels = np.unique(np.hstack([np.unique(actions[r, part]) for r in chunks(actions)]))
            pairs += [(part, level) for level in levels if len(levels) <= tuning.MOST_LEVELS]
        indicated, levels = np.array(pairs[: tuning.MOST_INDICATORS], float).reshape(-1, 2).T.copy()
        scaler = Scaler.fit(sample, low, high)
        return cls(np.zeros(0, np.int64), scaler, indicated.astype(np.int64), levels, form)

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
        return (
            0 if self.in_blocks else len(self.labels) + len(self.scaler.centre) + len(self.levels)
        )

    def positions(self, actions: Array) -> Array:
        """Where each discrete action stands in `labels`."""
        return np.searchsorted(self.labels, actions)

    def blocks(self, actions: Array) -> Array:
        """[n]."""
        return self.positions(actions) if self.in_blocks else np.zeros(len(actions), np.int64)

    def codes(self, actions: Array) -> Array:
        """[..., width], for actions [...] if discrete and [..., m] if continuous."""
        if len(self.levels):
            marks = actions[..., self.indicated] == self.levels
            return np.concatenate([self.scaler(actions), marks], -1, dtype=np.float32)
        if not self.discrete:
            return self.scaler(actions)
        if self.in_blocks:
            return np.zeros((*actions.shape, 0), np.float32)
        return (actions[..., None] == self.labels).astype(np.float32)

    def outside(self, actions: Array) -> Array:
        """Which parts of continuous or compound actions [n, m] are unlike any in the log."""
        scaler = self.scaler
        leeway = 0.05 * (scaler.high - scaler.low) + 1e-6 * scaler.spread
        outside = (actions < scaler.low - leeway) | (actions > scaler.high + leeway)
        for part in np.unique(self.indicated):
            outside[:, part] = ~np.isin(actions[:, part], self.levels[self.indicated == part])
        return outside

    def conform(self, actions: Any, n: int) -> Array:
        """A user's `n` actions as they are stored, from that form or from the logged one."""
        if (form := self.form) is not None:
            # One number is a combination's position, unless an action is one number anyway.
            numbered = len(form.names) > 1 and getattr(actions, "shape", None) == (n,)
            if not (numbered and form.n_actions and to_array(actions).dtype.kind in "iu"):
                actions = form.to_stored(actions)
        elif self.words is not None and frames.texts_in(actions):
            actions = positions(actions, self.words, "actions")
        array = to_array(actions)
        shape = (n,) if self.discrete else (n, len(self.scaler.centre))
        if array.size != math.prod(shape) or array.shape[:1] != (n,):
            raise ValueError(
                f"`actions` has shape {array.shape}, but needs {shape}: one for each observation."
            )
        array = array.reshape(shape)
        if self.discrete and len(unknown := np.flatnonzero(~np.isin(array, self.labels))):
            raise ValueError(
                f"Row {unknown[0]} of `actions` is action {self._shown(array[unknown[0]])}, which "
                "the log never shows, so its Q-value is unknown. Choose from "
                f"{[self._shown(action) for action in self.labels]!s:.300}."
            )
        return array

    def _shown(self, action: Any) -> Any:
        if self.form is not None:
            return self.form.columns(action).squeeze().tolist()
        words = self.words or ()
        is_text = 0 <= action < len(words) and isinstance(words[int(action)], str)
        return words[int(action)] if is_text else action.item()
