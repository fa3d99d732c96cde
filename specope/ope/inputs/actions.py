"""From logged actions to the numbers that networks take."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from specope.data import Dataset, frames
from specope.data.arrays import Array
from specope.data.chunking import chunks, to_array
from specope.data.names import Labels, positions
from specope.data.spaces import ActionForm
from specope.ope.inputs import tuning
from specope.ope.inputs.scaling import Scaler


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
        most_blocks: With more discrete actions, they are told apart by their codes.
        catalogue: The log's `action_features`, if they stand in for its discrete actions.
    """

    labels: Array
    scaler: Scaler
    indicated: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    levels: Array = field(default_factory=lambda: np.zeros(0))
    form: ActionForm | None = None
    words: Labels | None = None
    most_blocks: int = tuning.MOST_BLOCKS
    catalogue: Array | None = None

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
        coder = cls(np.zeros(0, np.int64), scaler, indicated.astype(np.int64), levels, form)
        if (items := dataset.logged_as) is None:
            return coder
        features, words = items.action_features, items.action_labels
        return replace(coder, catalogue=features, form=items.action_form, words=words)

    @property
    def discrete(self) -> bool:
        return len(self.labels) > 0

    @property
    def in_blocks(self) -> bool:
        return 0 < len(self.labels) <= self.most_blocks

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
        leeway = 0.05 * (scaler.high - scaler.low) + 1e-6 * scaler.std
        outside = (actions < scaler.low - leeway) | (actions > scaler.high + leeway)
        for part in np.unique(self.indicated):
            outside[:, part] = ~np.isin(actions[:, part], self.levels[self.indicated == part])
        return outside

    def conform(self, actions: Any, n: int) -> Array:
        """A user's `n` actions as they are stored, from that form or from the logged one."""
        if self.catalogue is not None:
            actions = self._features_of(actions, n, self.catalogue)
        elif (form := self.form) is not None:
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
                f"{[self._shown(action) for action in self.labels[:100]]!s:.300}."
            )
        return array

    def _features_of(self, actions: Any, n: int, catalogue: Array) -> Any:
        """Items as their features. Rows of floats are features already."""
        is_rows = getattr(actions, "shape", None) == (n, catalogue.shape[1])
        if is_rows and to_array(actions).dtype.kind == "f":
            return actions
        listed = replace(self, labels=np.arange(len(catalogue)), catalogue=None)
        return catalogue[listed.conform(actions, n).astype(np.int64)]

    def _shown(self, action: Any) -> Any:
        if self.form is not None:
            return self.form.columns(action).squeeze().tolist()
        words = self.words or ()
        is_text = 0 <= action < len(words) and isinstance(words[int(action)], str)
        return words[int(action)] if is_text else action.item()
