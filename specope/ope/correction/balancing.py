"""The ratio of actions in a catalogue, as weights that balance the log with the policy.

An item is logged too seldom for its own ratio, and a kernel on its features leaves too few rows. So
the weights are the least uneven ones under which some functions of the state and the item have the
policy's means: the Riesz regression of Chernozhukov, Newey and Singh (2022). Some may be negative.
"""

import numpy as np

from specope.data.arrays import Array
from specope.ope.bellman import Solution
from specope.ope.correction import tuning
from specope.ope.correction.action_ratio import ActionRatios
from specope.ope.correction.candidates import SOLUTION, Candidates
from specope.ope.correction.item_basis import FAVOUR, ItemBasis
from specope.ope.inputs import TargetPolicy

_LEFT_OUT = 1e12  # As a ridge.
_ROUNDING = 1e-4  # Of the largest reward. A pattern in smaller errors is not worth any noise.


def balanced_ratios(target: TargetPolicy, solution: Solution, share: float) -> ActionRatios:
    """The functions are a spline of Q, and then those of the `ItemBasis`."""
    log, basis = target.log, ItemBasis(target, share)
    errors, q, *chosen = _read_q(target, solution, basis)
    ridge = np.full(basis.size, tuning.RIDGE_ROWS)
    ridge[: log.state_basis.size], ridge[FAVOUR] = 1e-9 * len(q), _LEFT_OUT
    between, items_differ = _item_variance(basis, errors, ridge)
    kernels = basis.kernels
    if items_differ:
        # An item's rows lie at every distance. However sure, they must not take all the weight.
        kernels, ridge[FAVOUR] = np.vstack([basis.censoring, kernels]), tuning.LEAST_ROWS
    balanced, left, unspanned = _balance(
        basis, kernels, *_spline_of_q(q, np.transpose(chosen)), ridge
    )
    weights, best = log.per_row(np.float64), _narrowest(balanced, errors)
    weights[:], weights[basis.rows] = 0, balanced[best]
    # The favoured items' own effects, where no rows make up for them. They may all lean one way.
    exposure = left[best, FAVOUR][0] ** 2 if items_differ else basis.shares @ basis.shares
    # Where Q has a shape that the fixed functions miss, the reward's is likely sharper still. That
    # bias need not show in the rows, but it would if it were beyond the narrowest kernel's error.
    biases = tuning.SHARPER * np.abs(unspanned) * q.std()
    shape = min(biases[best], np.hypot(biases[-1], np.linalg.norm(balanced[-1] * errors)))
    unknown = float(between * exposure + shape**2) * max(solution.horizon, 1.0) ** 2
    offsets = np.zeros((len(log), 0), np.float32)
    return ActionRatios(weights, offsets, np.ones(1), 1 / float(weights @ weights), unknown)


def _balance(
    basis: ItemBasis, kernels: Array, at_taken: Array, at_chosen: Array, ridge: Array
) -> tuple[Array, Array, Array]:
    """For each kernel: the rows' weights, what they leave of each function's mean, and what the
    weights of the `basis` alone would leave of Q's, in its standard deviations."""
    ridge = np.r_[np.full(at_taken.shape[1], tuning.RIDGE_ROWS), ridge]
    ridges = np.tile(ridge, (len(kernels), 1))
    ridges[:, FAVOUR] *= kernels.mean(1, keepdims=True)  # Else a narrow kernel drops the favour.
    grams, wanted = np.zeros((len(kernels), len(ridge), len(ridge))), np.zeros(len(ridge))
    for part, x in basis.logged(at_taken):
        grams += [(x.T * kernel[part]) @ x for kernel in kernels]
        wanted += basis.censoring[part] @ np.c_[at_chosen[part], basis(part, basis.chosen[part])]
    wanted /= basis.censoring.sum()
    systems = grams + np.stack([np.diag(own) for own in ridges])
    slopes = np.linalg.solve(systems, wanted[:, None])[..., 0]
    weights = kernels * np.hstack([slopes @ x.T for _, x in basis.logged(at_taken)])
    fixed = slice(at_taken.shape[1], None)
    alone = np.linalg.solve(systems[:, fixed, fixed], wanted[fixed, None])[..., 0]
    left = wanted - np.einsum("kpq,kq->kp", grams, slopes)
    return weights, left, wanted[0] - (grams[:, 0, fixed] * alone).sum(1)


def _narrowest(weights: Array, errors: Array) -> int:
    """A narrower kernel has less bias. It is taken if it surely moves the estimate, as in Lepski's
    method, or else if it costs little noise, since a bias as large as the noise does not show."""
    noise, best = np.linalg.norm(weights, axis=1), 0
    for place in range(1, len(weights)):
        moves = weights[place] - weights[best]
        # A few rows that happen to lack a rare reward also show too little noise.
        usual = np.linalg.norm(weights[best] * errors) / noise[best] + _ROUNDING
        chance = max(np.linalg.norm(moves * errors), usual * np.linalg.norm(moves))
        if noise[place] <= tuning.CHEAP * noise[0] or abs(moves @ errors) > tuning.SURE * chance:
            best = place
    return best


def _spline_of_q(taken: Array, chosen: Array) -> tuple[Array, Array]:
    """At the logged items [n], and its means at the policy's choices [n, m].

    A reward is often a curve of one score, such as a match of tastes. A good policy goes to that
    score's far end, where Q has the right order and the wrong size, and no polynomial keeps up.
    """
    knots = np.r_[taken.min(), np.median(taken), np.quantile(chosen, tuning.Q_KNOTS)]
    hinges = (np.c_[taken, chosen][..., None] - knots).clip(min=0) / (taken.std() + _ROUNDING)
    return hinges[:, 0], hinges[:, 1:].mean(1)


def _read_q(target: TargetPolicy, solution: Solution, basis: ItemBasis) -> Array:
    """[2 + m, n]: each row's TD error, its Q, and Q of each of the policy's choices."""
    log, candidates, found = target.log, Candidates(solution), []
    for part in basis.parts:
        rows = basis.rows[part]
        q, v = candidates.on_rows(target.rows(rows))[..., SOLUTION]
        ahead = v[:, max(candidates.knots - 2, 0) :].mean(1)
        chosen = (
            candidates.values(target.state_actions(basis.states(part), actions[:, None]))
            for actions in basis.features[basis.chosen[part].T]
        )
        errors = log.rewards(rows) + log.discount.gamma * ahead - q[:, -1]
        found.append([errors, q[:, -1], *(values[:, -1, SOLUTION] for values in chosen)])
    return np.nan_to_num(np.hstack(found))


def _item_variance(basis: ItemBasis, errors: Array, ridge: Array) -> tuple[float, bool]:
    """That of an item's own effect, and whether it is sure enough to be worth balancing.

    It is the mean product, in pairs of one item's rows, of what the functions leave of the errors.
    """
    sums = np.zeros((basis.size, basis.size + 1))
    for part, x in basis.logged():
        sums += (x.T * basis.censoring[part]) @ np.c_[x, errors[part]]
    fitted = np.linalg.solve(sums[:, :-1] + np.diag(ridge), sums[:, -1])
    left = errors - np.concatenate([x @ fitted for _, x in basis.logged()])
    counts, totals = np.bincount(basis.taken), np.bincount(basis.taken, left)
    pairs = max(int(counts @ (counts - 1)), 1)
    between = max(float(totals @ totals - left @ left), 0.0) / pairs
    return between, between > 2 * (float(left.var()) + _ROUNDING**2) * (2 / pairs) ** 0.5
