"""Two small experiments that catch a policy which does not treat a batch row by row."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from specope.policies.batches import PolicyError, leaves, map_leaves, n_rows
from specope.policies.outputs import ONE_OBSERVATION

_ROWS = 32
# A random policy repeats two different answers this often with probability below 4 ** -12.
_REPEATS = 12
# Well above rounding, and above the effect of quantising a network's input batch by batch.
_TOLERANCE = 0.02


class BatchProbe:
    """Runs each experiment once, on the first batch that suits it."""

    def __init__(self, call: Callable[[Any], NDArray[Any]], name: str) -> None:
        self._call = call
        self._name = name
        self._length_checked = False
        self._mixing_checked = False

    def check(self, batch: Any) -> None:
        """Raises if the policy, which has just answered for `batch`, only seemed to."""
        n = n_rows(batch)
        if not self._length_checked:
            # One observation's answer passes for a batch's when the two lengths happen to agree.
            self._answer(batch, np.arange(3 if n == 2 else 2) % n)
            self._length_checked = True
        if not self._mixing_checked and n >= _ROWS:
            rows = np.linspace(0, n - 1, _ROWS).astype(np.intp)
            if any((leaf[rows] != leaf[0]).any() for leaf in leaves(batch)):
                self._check_mixing(batch, rows)
                self._mixing_checked = True

    def _answer(self, batch: Any, rows: NDArray[np.intp]) -> NDArray[np.float64]:
        values = self._call(map_leaves(itemgetter(rows), batch))
        return values.reshape(len(rows), -1).astype(np.float64)

    def _check_mixing(self, batch: Any, rows: NDArray[np.intp]) -> None:
        """Changes the even rows of a batch, and sees whether the odd rows' answers follow."""
        sizes = np.abs(self._answer(batch, rows)).sum(axis=1)
        # The rows with the smallest and the largest answer make the strongest contrast.
        smallest, largest = rows[np.argsort(sizes, kind="stable")[[0, -1]]]
        even = np.arange(len(rows)) % 2 == 0
        rows, others = np.where(even, smallest, rows), np.where(even, largest, rows)
        before, after = self._answer(batch, rows)[1::2], self._answer(batch, others)[1::2]
        if before.shape != after.shape:
            return
        moved = (np.abs(before - after) > _TOLERANCE * np.abs(before).max()).any(axis=1)
        if moved.sum() >= 3 and all(
            np.array_equal(self._answer(batch, index)[1::2], answer)
            for index, answer in [(rows, before)] * _REPEATS + [(others, after)] * _REPEATS
        ):
            raise PolicyError(
                f"{self._name} changes its answer for one observation when the others in the "
                "batch change. Look for a mean, norm or recurrent layer that runs along the "
                f"first axis. {ONE_OBSERVATION}"
            )
