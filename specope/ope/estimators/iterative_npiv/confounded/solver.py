"""The step from Q_k to Q_{k+1} where X is confounded, and the last solve with its error."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import slices, to_array
from specope.learn.recursion import recursion
from specope.ope.bellman import Features, Influence, LearnedQ, Readout, Solution, Trunk, new_trunk
from specope.ope.context import Context
from specope.ope.estimators.iterative_npiv.conditions import condition_of
from specope.ope.estimators.iterative_npiv.confounded import tuning
from specope.ope.estimators.iterative_npiv.confounded.sieve import Design, Sieve
from specope.ope.estimators.iterative_npiv.confounded.two_stage import TwoStage
from specope.ope.estimators.iterative_npiv.inner import InstrumentFeatures
from specope.ope.estimators.iterative_npiv.iterates import QIterate
from specope.ope.inputs import Batch, chunk_size
from specope.ope.inputs.confounded_rows import NudgedRows, ProxyRows
from specope.ope.uncertainty import scatter

# A run of rows of one fold: the fold, the rows' places in their batch, and the rows with their Z.
Run = tuple[int, Tensor, Batch, Tensor]


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfoundedSolution(Solution):
    """Its `uncertainty` holds the sampling noise and the scatter of the fits.

    Attributes:
        strength: The held-out F of the first stage, for what the instruments predict best.
        unidentified: A standard error for what the ridge and the instruments leave open.
        misfit: The same for residuals that the instruments can still predict.
        ignoring: The value in the same features, if nothing were hidden.
    """

    strength: float
    unidentified: float
    misfit: float
    ignoring: float


class TwoStageSolver:
    def __init__(self, context: Context, group: NudgedRows | ProxyRows) -> None:
        self._context, self._group, self._log = context, group, context.log
        self._condition = condition_of(group)
        self._loop_runs: list[Run] = []

    @cached_property
    def _random_trunk(self) -> Trunk:
        """An inner estimator of a user's own gives the instrument's features, and none of X."""
        context = self._context
        settings = replace(context.settings, n_fits=1)
        return new_trunk(self._log, settings, context.generator, gain=tuning.RANDOM_GAIN)

    def __call__(self, context: Context, features: Features, iterate: QIterate) -> None:
        rows = iterate.rows
        self._loop_runs = runs = self._loop_runs or list(self._runs([rows]))
        sieve = self._sieve(features, tuning.LOOP_ROOM)
        designs = [sieve(part, z) for _, _, part, z in runs]
        moments = self._moments(zip(runs, designs, strict=True)) / float(rows.weights.sum())
        n = min(self._group.effective_rows, len(rows))
        fits = self._solve(sieve, moments, n, self._log.gamma, None)
        theta = self._log.tensor(np.stack([fit.now.T for fit in fits]))
        q, following = (theta.new_zeros(len(theta), len(rows)) for _ in range(2))
        for (_, places, _, _), design in zip(runs, designs, strict=True):
            q[:, places] = (design.x @ theta)[..., 0]
            following[:, places] = (design.ahead @ theta)[..., 0] / design.ratios.clamp(min=1e-6)
        stride = max(len(self._group.target.starts) // tuning.WHITENING_ROWS, 1)
        values = (sieve.at_starts(slice(None, None, stride)) @ theta).double().mean((1, 2))
        readout = Readout(theta, theta.new_zeros(len(theta), 1, 1))
        iterate.advance(readout, q, following, to_array(values))

    def on_all_rows(self, context: Context, learned: LearnedQ) -> ConfoundedSolution:
        context.progress.show("solving on all rows", 99, 99)
        group, log = self._group, self._log
        sieve, n = self._sieve(learned.features, tuning.FINAL_ROOM), group.effective_rows
        moments = self._moments(self._designs(sieve)) / group.total_weight
        horizon = log.discount.horizon
        gamma = log.gamma if horizon is None else log.discount.gamma
        fits = self._solve(sieve, moments, n, gamma, horizon)
        theta, parts = np.stack([fit.now[-1] for fit in fits]), []
        start = np.zeros_like(theta)
        for part in slices(len(group.target.starts), 4096):
            features = to_array(sieve.at_starts(part).double())
            start += features.sum(1) / len(group.target.starts)
            parts.append(np.einsum("mnp,mp->mn", features, theta))
        each = np.hstack(parts)

        sums = _Residuals(group, fits, start, gamma)
        for (fold, _, rows, _), design in self._designs(sieve):
            sums.add(fold, rows, design)
        size = sums.variance * (tuning.BRIDGE_PRIOR if isinstance(group, ProxyRows) else 1.0)
        strength = np.mean([fit.strength(sieve.confounded, sieve.is_control) for fit in fits])
        # The share of its true size that even the best-known confounded coefficient keeps.
        kept = max(1 - (1 + strength / self._ridge(n)) ** -2, tuning.LEAST_KEPT)
        of_fits = zip(fits, start, size * sieve.x_prior**2, strict=True)
        unidentified = np.mean([_unidentified(*of_fit, kept) for of_fit in of_fits])
        misfit = np.mean([_misfit(fit, sums.variance / n) for fit in fits])
        fit_values = each.mean(1).clip(*log.bounds)
        by_start = each.mean(0).reshape(-1, group.target.start_repeats).mean(1)
        uncertainty = sums.influence.uncertainty(by_start).plus(
            fits=scatter(fit_values, fit_values.mean())
        )
        return ConfoundedSolution(
            float(each.mean()),
            learned,
            learned.readout,
            fit_values,
            uncertainty,
            sums.influence,
            horizon=sums.steps,
            strength=n * float(strength),
            unidentified=float(unidentified),
            misfit=tuning.MISFIT * float(misfit) * sums.weight_norm,
            ignoring=sums.ignoring(start[-1], sieve.x_prior[-1]),
        )

    def _ridge(self, n: float) -> float:
        given = self._context.settings.ridge
        return tuning.X_RIDGE / math.sqrt(n) if given is None else max(given, tuning.FREE)

    def _runs(self, batches: Iterable[Batch]) -> Iterator[Run]:
        """A fold holds whole episodes, since a row's instrument may hold the rows before it."""
        for rows in batches:
            z, folds = self._condition.instruments(rows), self._log.cluster[to_array(rows.index)]
            for fold in range(tuning.FOLDS):
                own = self._log.tensor(np.flatnonzero(folds % tuning.FOLDS == fold), torch.int64)
                for part in slices(len(own), chunk_size(rows.states)):
                    yield fold, own[part], rows[own[part]], z[own[part]]

    def _designs(self, sieve: Sieve) -> Iterator[tuple[Run, Design]]:
        return ((run, sieve(*run[2:])) for run in self._runs(self._group.shards()))

    def _sieve(self, features: Features, room: int) -> Sieve:
        assert isinstance(features, InstrumentFeatures)
        _, _, rows, z = zip(*self._loop_runs, strict=True)
        trunk = features.trunk or self._random_trunk
        return Sieve(self._group, trunk, features.npiv, Batch.join(rows), torch.cat(z), room)

    def _moments(self, designs: Iterable[tuple[Run, Design]]) -> Array:
        """[M, F, d, d + 2 p + 1]: each fold's sums."""
        sums = None
        for (fold, _, rows, _), design in designs:
            rewards = design.rewards.expand(len(design.z), -1)[..., None]
            right = torch.cat([design.z, design.x, design.ahead, rewards], 2)
            product = to_array(((design.z * rows.weights[:, None]).mT @ right).nan_to_num(0, 0, 0))
            if sums is None:
                sums = np.zeros((len(product), tuning.FOLDS, *product.shape[1:]))
            sums[:, fold] += product
        assert sums is not None
        return sums

    def _solve(
        self, sieve: Sieve, moments: Array, n: float, gamma: float, horizon: int | None
    ) -> list[TwoStage]:
        d, p, ridge = moments.shape[2], sieve.x_prior.shape[1], self._ridge(n)
        moments[..., d + p : d + 2 * p] *= gamma
        x_ridges = np.where(sieve.is_exogenous, tuning.CONTROL_RIDGE / n, ridge) / sieve.x_prior
        # The constant is all but free, or its shrinkage would add up over the horizon.
        x_ridges[:, 0] = tuning.FREE
        first = min(tuning.Z_RIDGE / n, tuning.X_RIDGE / math.sqrt(n))
        z_ridges = np.where(sieve.is_control, tuning.FREE, first / sieve.z_prior)
        return [TwoStage(*own, horizon) for own in zip(moments, x_ridges, z_ridges, strict=True)]


def _unidentified(fit: TwoStage, start: Array, prior: Array, kept: float) -> float:
    """The bias of the coefficients as estimated, and of others with these `prior` variances."""
    imbalance = fit.imbalance(start)
    return math.sqrt(((imbalance * fit.now).sum() / kept) ** 2 + prior @ imbalance.sum(0) ** 2)


def _misfit(fit: TwoStage, variance_of_a_mean: float) -> float:
    """The size of E[residual | z], beyond two standard errors."""
    square, predicted = fit.misfit
    return math.sqrt(max(square - 2 * math.sqrt(2 * variance_of_a_mean * predicted), 0.0))


class _Residuals:
    """What the second pass adds up: the weighted residuals, and the moments that ignore Z."""

    def __init__(
        self, group: NudgedRows | ProxyRows, fits: list[TwoStage], start: Array, gamma: float
    ) -> None:
        self._log, self._gamma = (log := group.target.log), gamma
        self._total, self.influence = group.total_weight, Influence(log)
        self._fits = [
            tuple(map(log.tensor, (fit.weights(own), fit.now.T, fit.ahead.T)))
            for fit, own in zip(fits, start, strict=True)
        ]
        self.variance = self.steps = self._squares = 0.0
        self._plain: Array = np.zeros(())

    def add(self, fold: int, rows: Batch, design: Design) -> None:
        shares, found = rows.weights / self._total, []
        for fit, (weights, now, ahead) in enumerate(self._fits):
            residuals = design.rewards[:, None] + self._gamma * design.ahead[fit] @ ahead
            residuals -= design.x[fit] @ now
            w = design.z[fit] @ weights[fold]
            found.append(
                torch.stack([w.sum(1), (w * residuals).sum(1), residuals.square().mean(1)])
            )
        w, terms, squares = to_array(torch.stack(found).mean(0).double().nan_to_num())
        share = to_array(shares.double())
        errors = np.divide(terms, w, out=np.zeros_like(w), where=w != 0)
        self.influence.add(to_array(rows.index), share * w, errors)
        self.variance += float(share @ squares)
        self.steps += float(share @ w)
        self._squares += float(share @ w**2)
        plain = design.plain[-1]
        sides = (side[-1, :, : plain.shape[1]] for side in (design.x, design.ahead))
        right = torch.cat([*sides, design.rewards[:, None]], 1)
        self._plain = self._plain + to_array(((plain * shares[:, None]).T @ right).double())

    @property
    def weight_norm(self) -> float:
        return math.sqrt(self._squares)

    def ignoring(self, start: Array, prior: Array) -> float:
        """Least-squares temporal differences, in the last fit's features."""
        p = len(self._plain)
        ridges = np.r_[tuning.FREE, 1 / len(self._log) / prior[1:p]]
        solved = np.linalg.solve(self._plain[:, :p] + np.diag(ridges), self._plain[:, p:])
        flow = recursion(self._gamma * solved[:, :p], self._log.discount.horizon)
        return float(start[:p] @ flow.value(solved[:, -1]))
