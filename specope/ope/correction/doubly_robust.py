"""The doubly robust value: the mean of V at the starts, plus the sum of w times the TD error.

The occupancy ratio w is a ratio of actions times a ratio of states, which is linear in the log's
fixed basis (Kallus and Uehara, 2022). Shapes: `p` features, `J` knots, `F` candidates for Q.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from specope.data.arrays import Array
from specope.data.chunking import slices
from specope.data.tree import Tree, take
from specope.learn.recursion import recursion
from specope.ope.bellman import Influence, Solution
from specope.ope.correction import tuning
from specope.ope.correction.action_ratio import ActionRatios
from specope.ope.correction.balancing import balanced_ratios
from specope.ope.correction.candidates import FITS, SOLUTION, ZERO, Candidates
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.results import StartValues
from specope.ope.uncertainty import REPLICATES, Uncertainty, scatter, signs


@dataclass(frozen=True, eq=False)
class DoublyRobust:
    """Values are in the log's `unit`.

    Attributes:
        uncertainty: Its "fits" are the scatter that is left when each fit's Q is corrected alone.
        weighted_rewards: What the ratio gives with no Q at all, and the standard error of that.
        each_start: The corrected value of each start state under each candidate, [n, F].
        replicates: How far the coefficients of the correction may be off, [p, REPLICATES].
        curvature: By how many standard errors the TD errors curve around the policy's action.
    """

    value: float
    uncertainty: Uncertainty
    influence: Influence
    weighted_rewards: tuple[float, float]
    each_start: Array
    replicates: Array
    curvature: float

    def starts(self, log: CodedLog, uncorrected: StartValues) -> StartValues:
        """A group's mean of these is doubly robust with that group's own ratio."""
        kept, values = np.flatnonzero(uncorrected.place >= 0), self.each_start[:, SOLUTION]
        fits = self.each_start[kept, FITS] - values[kept, None]
        residuals = self.influence.by_start()
        if len(log) == len(values) and log.dataset.initial_episode is not None:
            # Each start has a row of its own, which corrects any group, in the basis or not.
            values, residuals = values + residuals, np.zeros_like(residuals)
            errors = np.zeros_like(uncorrected.errors)
        else:
            features = log.state_basis(take(log.dataset.initial_observations, kept))
            errors = (features @ self.replicates[: features.shape[1]]).astype(np.float32)
        fits /= np.sqrt(fits.shape[1])
        return replace(uncorrected, values=values, errors=errors, fits=fits, residuals=residuals)


def doubly_robust(target: TargetPolicy, solution: Solution, share: float) -> DoublyRobust | None:
    """From a `share` of the rows. None if too few count, or the ratio is no number."""
    for width in tuning.WIDTHS:
        if target.log.dataset.logged_as is None:
            ratios = ActionRatios.of(target, share, width)
        else:
            ratios = balanced_ratios(target, solution, share)
        if ratios.effective_rows < tuning.LEAST_ROWS:
            return None
        with np.errstate(all="ignore"):
            found = _Regression(target, solution, ratios).estimate()
        if not found.curvature > tuning.CURVED:
            break
    return found if np.isfinite([found.value, found.uncertainty.stderr]).all() else None


class _Regression:
    """Of each candidate's TD errors on the basis, with rows weighted by the ratio of actions."""

    def __init__(self, target: TargetPolicy, solution: Solution, ratios: ActionRatios) -> None:
        log, gamma = target.log, target.log.discount.gamma
        self._target, self._log, self._ratios = target, log, ratios
        self._candidates = candidates = Candidates(solution)
        size = log.state_basis.size + ratios.offsets.shape[1]
        gram, moves = np.zeros((2, size, size))
        backup, ahead = np.zeros((2, candidates.knots, size, candidates.count))
        self._q = log.per_row(np.float32, (2, candidates.knots))
        for rows, weighted, now, following in self._features():
            q, v = both = candidates.on_rows(target.rows(rows))
            self._q[rows] = both[..., SOLUTION].transpose(1, 0, 2)
            gram += weighted @ now
            moves += weighted @ following
            backup += weighted @ (log.rewards(rows)[:, None, None] - q).transpose(1, 0, 2)
            ahead += weighted @ v.transpose(1, 0, 2)
        ridge = np.r_[0.0, np.full(size - 1, tuning.RIDGE_ROWS / ratios.effective_rows)]
        self._regress = regress = np.linalg.inv(gram + np.diag(ridge))
        step = gamma * regress @ moves
        horizon = log.discount.horizon if solution.at_knots else None
        self._flow = recursion(step, horizon, solution.knots)
        self._at, self._after = self._flow.solve(regress @ backup, gamma * regress @ ahead)

    def _under_policy(self, observations: Tree) -> Array:
        """The features of states in which the policy acts, so that the offsets average 0."""
        features = self._log.state_basis(observations)
        return np.pad(features, ((0, 0), (0, self._ratios.offsets.shape[1])))

    def _features(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """The rows that have weight: their instruments [p, n], and their features now and next."""
        log, dataset, weights = self._log, self._log.dataset, self._ratios.weights
        size = log.affordable(tuning.ROWS_A_PASS)
        for block in slices(len(log), 64 * size):
            weighted = block.start + np.flatnonzero(weights[block])
            for rows in (weighted[part] for part in slices(len(weighted), size)):
                now = log.state_basis(take(dataset.observations, rows))
                following = self._under_policy(take(dataset.next_observations, rows))
                following[dataset.terminated[rows]] = 0
                following *= log.continuation(rows)[:, None]
                instruments = self._ratios.instruments(rows, now).T
                yield rows, instruments, np.hstack([now, self._ratios.offsets[rows]]), following

    def _at_starts(self) -> tuple[Array, Array]:
        """Each start's corrected values [n, F], and the mean of their features."""
        log, target, mean = self._log, self._target, np.zeros(len(self._regress))
        n, repeats = len(log.start_cluster), target.start_repeats
        values = np.empty((n, self._candidates.count))
        for part in slices(n, log.affordable(tuning.ROWS_A_PASS)):
            features = self._under_policy(take(log.dataset.initial_observations, part))
            by_candidate = self._candidates.values(
                target.starts[part.start * repeats : part.stop * repeats]
            )
            values[part] = by_candidate[:, -1].reshape(len(features), repeats, -1).mean(1)
            values[part] += features @ self._at[-1]
            mean += features.sum(0) / n
        return values, mean

    def _residuals(self, rows: Array, weighted: Array, now: Array, following: Array) -> Array:
        """[2, n, J]: the TD errors that are left of the solution, and of a Q of 0.

        Each is enlarged to what a fit without its row would leave, as in the jackknife.
        """
        gamma, both = self._target.log.discount.gamma, [SOLUTION, ZERO]
        errors = gamma * following @ self._after[..., both].T - now @ self._at[..., both].T
        errors += self._log.rewards(rows)[:, None]
        q, v = self._q[rows].transpose(1, 0, 2)
        errors[0] += gamma * v @ self._flow.earlier.T - q
        leverage = ((now @ self._regress) * weighted.T).sum(1)
        return errors / (1 - leverage.clip(0, tuning.MOST_LEVERAGE))[:, None]

    def estimate(self) -> DoublyRobust:
        log, (each, start) = self._log, self._at_starts()
        by_knot = self._flow.visits(start) @ self._regress
        influence, without_q = Influence(log), Influence(log)
        noise = np.zeros((len(by_knot), len(start), REPLICATES))
        for rows, weighted, now, following in self._features():
            errors, ratios = self._residuals(rows, weighted, now, following), (by_knot @ weighted).T
            w = ratios.sum(1)
            for total, td_errors in zip((influence, without_q), errors, strict=True):
                total.add(rows, w, (ratios * td_errors).sum(1) / np.where(w == 0, 1, w))
            noise += (weighted * errors[0].T[:, None]) @ signs(log.cluster[rows])
        values = each.mean(0)
        uncertainty = influence.uncertainty(each[:, SOLUTION])
        replicates = self._flow.propagate(self._regress @ noise)
        squares = slice(len(start) - self._ratios.offsets.shape[1] // 2, None)
        curves = self._at[-1, squares, SOLUTION] / np.linalg.norm(replicates[squares], axis=1)
        return DoublyRobust(
            float(values[SOLUTION]),
            uncertainty.plus(self._ratios.unbalanced, fits=scatter(values[FITS], values[SOLUTION])),
            influence,
            (float(values[ZERO]), without_q.uncertainty(each[:, ZERO]).stderr),
            each,
            replicates,
            float(np.abs(curves).max(initial=0)),
        )
