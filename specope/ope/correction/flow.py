"""The Bellman equation of Q's error, in fixed features, with or without a horizon.

The error e obeys e(s, a) = TD error + gamma E[e(s', pi)]. Its least-squares solution at the start
states is the sum of w times the TD error, where the occupancy ratio w solves the transposed system.
Shapes: `p` features, `J` knots (1 with no horizon), `R` right-hand sides.
"""

from typing import Protocol

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman.induction import between


class Flow(Protocol):
    """It is made from the matrix [p, p] that takes an error one discounted step back.

    Attributes:
        earlier: [J, J]: from values at the knots to those with one step fewer left.
    """

    earlier: Array

    def solve(self, backup: Array, ahead: Array) -> tuple[Array, Array]:
        """The error [J, p, R] at each knot, and with one step fewer left.

        The regression of a TD error is `backup` at its own knot plus `ahead` one step later.
        """

    def visits(self, start: Array) -> Array:
        """[J, p]: how far a TD error at each knot moves the error at the features `start`."""


class EndlessFlow:
    earlier = np.ones((1, 1))

    def __init__(self, step: Array) -> None:
        self._inverse = np.linalg.pinv(np.eye(len(step)) - step)

    def solve(self, backup: Array, ahead: Array) -> tuple[Array, Array]:
        errors = self._inverse @ (backup + ahead)
        return errors, errors

    def visits(self, start: Array) -> Array:
        return (start @ self._inverse)[None]


class HorizonFlow:
    """Between its `knots`, Q is taken to be linear in the number of steps left."""

    def __init__(self, step: Array, knots: Array) -> None:
        self._step, self._knots = step, knots
        self._shares = np.zeros((knots[-1] + 1, len(knots)))
        for left in range(1, knots[-1] + 1):
            for knot, share in between(knots, left):
                self._shares[left, knot] = share
        self.earlier = self._shares[knots - 1]

    def solve(self, backup: Array, ahead: Array) -> tuple[Array, Array]:
        error, wanted = np.zeros_like(backup[0]), {*self._knots, *(self._knots - 1)}
        found = {0: error}
        for left in range(1, len(self._shares)):
            error = self._step @ error + np.tensordot(self._shares[left - 1], ahead, 1)
            error += np.tensordot(self._shares[left], backup, 1)
            if left in wanted:
                found[left] = error
        at, after = (np.stack([found[left - back] for left in self._knots]) for back in (0, 1))
        return at, after

    def visits(self, start: Array) -> Array:
        found = np.zeros((len(self._knots), len(start)))
        for shares in self._shares[:0:-1]:
            found += shares[:, None] * start
            start = start @ self._step
        return found
