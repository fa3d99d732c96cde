"""The features of both sides of a confounded moment condition, from the loop's networks.

Both sides begin with the same functions of the exact columns, the *controls*. An instrument then
counts only for what it adds to those. Shapes: `M` fits, `n` rows, `k` blocks, `p` regressors and
`d` instruments.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from specope.data.arrays import Array
from specope.data.chunking import to_array
from specope.ope.bellman import Readout, Trunk
from specope.ope.estimators.iterative_npiv.confounded import tuning
from specope.ope.inputs import Batch, StateActions
from specope.ope.inputs.confounded_rows import NudgedRows, ProxyRows
from specope.ope.inputs.confounding import ConfoundedLog
from specope.ope.settings import InnerEstimator


@dataclass(frozen=True, eq=False)
class Design:
    """The residual of the coefficients theta is `rewards` + (gamma `ahead` - `x`) theta.

    Attributes:
        z: [M, n, d].
        x, ahead: [M, n, p]. They and the `rewards` are already multiplied by the `ratios`.
        plain: The features of Q(O, A) as if nothing were hidden, whose coefficients lead theta.
        ratios: The part of the policy's factor that is not in the rows' weights, [n].
    """

    z: Tensor
    x: Tensor
    ahead: Tensor
    rewards: Tensor
    plain: Tensor
    ratios: Tensor


class Sieve:
    """Principal components of the networks' last hidden layers, at most `room` of each kind.

    Attributes:
        x_prior, z_prior: Each feature's prior variance, [M, p] and [M, d]. Rough ones get little.
        is_control: Which of the d instruments are regressors too.
        is_exogenous: Which of the p regressors are instruments too.
        confounded: The few plainest regressors that are not.
    """

    def __init__(
        self,
        group: NudgedRows | ProxyRows,
        trunk: Trunk,
        npiv: InnerEstimator,
        rows: Batch,
        z: Tensor,
        room: int,
    ) -> None:
        log = group.target.log
        assert isinstance(log, ConfoundedLog)
        self._group, self._log, self._trunk, self._npiv = group, log, trunk, npiv
        k, has_proxies = log.action_coder.n_blocks, isinstance(group, ProxyRows)
        self._exact, self._contrasts = log.tensor(~log.is_reading), log.tensor(_contrasts(k))
        stride = slice(None, None, max(len(rows) // tuning.WHITENING_ROWS, 1))
        rows, z, width = rows[stride], z[stride], max(room // k, tuning.LEAST_WIDTH)

        answers = self._answers(rows)[None]
        self._policy = _principal(answers, tuning.POLICY_FEATURES, answers.shape[2])[0]
        fixed = self._fixed(rows.states)
        self._control, common = _principal(fixed, width, trunk.n_linear)
        controls = self._control(fixed)
        # With discrete actions and no proxies, only the block is confounded.
        self._x, own = None, common[:, :0]
        if n_confounded := int(log.is_reading.sum()) + log.action_coder.width:
            added = trunk(rows.states, rows.codes) - fixed
            self._x, own = _principal(added, width, trunk.n_linear, controls)
        wide = width * (1 if has_proxies else k)
        self._z, excluded = _principal(self._excluded(z, fixed), wide, log.n_excluded, controls)

        copies = self._policy.bias.shape[2] - 1
        common, own, excluded = (
            np.hstack([prior, np.tile(prior[:, : tuning.WITH_POLICY], copies)])
            for prior in (common, own, excluded)
        )
        self.x_prior = np.tile(np.hstack([common, own]), k)
        self.is_exogenous = np.arange(self.x_prior.shape[1]) < common.shape[1]
        if has_proxies:
            self.is_exogenous = np.tile(self.is_exogenous[: common.shape[1] + own.shape[1]], k)
        self.confounded = common.shape[1] + np.arange(min(n_confounded, own.shape[1]))
        if self._x is None:
            self.confounded = common.shape[1] * np.arange(1, k)
        if isinstance(group, ProxyRows) and group.mean_next is not None:
            self.confounded += self.x_prior.shape[1]
            self.x_prior = np.hstack([self.x_prior, tuning.REMAINDER * self.x_prior])
            self.is_exogenous = np.pad(self.is_exogenous, (0, len(self.is_exogenous)))
        z_prior, blocks = np.hstack([common, excluded]), k if has_proxies else 1
        self.z_prior = np.tile(z_prior, blocks)
        self.is_control = np.tile(np.arange(z_prior.shape[1]) < common.shape[1], blocks)

    def __call__(self, rows: Batch, z: Tensor) -> Design:
        """For logged rows, with their instrument as the loop has it."""
        group, log = self._group, self._log
        taken = torch.eye(len(self._contrasts), device=z.device)[rows.blocks]
        fixed, answers = self._fixed(rows.states), self._answers(rows)
        controls = self._control(fixed)
        x = self._regressors(rows.states, rows.codes[:, None], fixed, controls, answers)
        x = self._in_blocks(x, taken)
        excluded = self._z(torch.cat([controls, self._excluded(z, fixed)], 2))
        z = self._with_policy([controls, excluded], answers)
        if isinstance(group, ProxyRows):
            z = self._in_blocks(z, taken)
        if not isinstance(group, ProxyRows) or group.mean_next is None:
            ahead = self._under_policy(rows.next, None)
            return Design(z, x, ahead, rows.rewards, x, torch.ones_like(rows.rewards))
        # The bridge is pi(A | O) times one function, plus the policy's mean times a remainder.
        index = to_array(rows.index)
        ratios = log.tensor(group.ratios[index])
        ahead = ratios[:, None] * self._under_policy(rows.next, group.mean_next[index])
        both = torch.cat([ratios[:, None] * x, x], 2)
        return Design(z, both, ahead, ratios * rows.rewards, x, ratios)

    def at_starts(self, part: slice) -> Tensor:
        """[M, n, p], whose product with theta is each start's value."""
        group = self._group
        means = group.mean_starts if isinstance(group, ProxyRows) else None
        return self._under_policy(group.target.starts[part], None if means is None else means[part])

    def _answers(self, rows: Batch) -> Tensor:
        if isinstance(self._group, ProxyRows):
            return rows.states[:, :0]
        return self._log.tensor(self._group.answers[to_array(rows.index)])

    def _fixed(self, states: Tensor) -> Tensor:
        """The last hidden layer, with all that is confounded held at 0."""
        codes = states.new_zeros(len(states), self._log.action_coder.width)
        return self._trunk(states * self._exact, codes)

    def _excluded(self, z: Tensor, fixed: Tensor) -> Tensor:
        """The excluded columns, and what they change in the instrument's features."""
        found = torch.as_tensor(self._npiv.instrument_features(z)).to(z)
        found = found.unflatten(1, (len(fixed), -1)).transpose(0, 1)
        if found.shape == fixed.shape:
            found = found - fixed
        columns = z[:, z.shape[1] - self._log.n_excluded :]
        return torch.cat([columns.expand(len(fixed), -1, -1), found], 2)

    def _regressors(
        self, states: Tensor, codes: Tensor, fixed: Tensor, controls: Tensor, answers: Tensor
    ) -> Tensor:
        """Their mean over the `codes` [n, m, q]."""
        if self._x is None:
            return self._with_policy([controls], answers)
        added = self._trunk.expected(StateActions(states, answers, codes)) - fixed
        return self._with_policy([controls, self._x(torch.cat([controls, added], 2))], answers)

    def _with_policy(self, kinds: list[Tensor], answers: Tensor) -> Tensor:
        """Each kind of feature, and its plainest few times the policy's answers. A network would
        smooth away the very contrast that the policy exploits."""
        factors = self._policy(answers[None])[0, :, 1:, None]
        products = [(factors * kind[:, :, None, : tuning.WITH_POLICY]).flatten(2) for kind in kinds]
        return torch.cat([part for pair in zip(kinds, products, strict=True) for part in pair], 2)

    def _in_blocks(self, features: Tensor, probabilities: Tensor) -> Tensor:
        return ((probabilities @ self._contrasts)[:, :, None] * features[:, :, None]).flatten(2)

    def _under_policy(self, where: StateActions, mean: Array | None) -> Tensor:
        in_blocks, fixed = self._log.action_coder.in_blocks, self._fixed(where.states)
        answers = where.unweighted().probabilities if in_blocks else where.codes[:, 0]
        answers = answers[:, : self._policy.weight.shape[1]]
        features = self._regressors(where.states, where.codes, fixed, self._control(fixed), answers)
        own = self._in_blocks(features, where.probabilities)
        if mean is None:
            return own
        going = where.probabilities.sum(1, keepdim=True)
        return torch.cat([own, self._in_blocks(features, going * self._log.tensor(mean))], 2)


def _contrasts(k: int) -> Array:
    """[k, k]: a column of ones, and orthogonal ones of its size. So the blocks share a prior."""
    from scipy.linalg import helmert

    return np.asarray(math.sqrt(k) * helmert(k, full=True).T)


def _principal(
    hidden: Tensor, width: int, n_linear: int, controls: Tensor | None = None
) -> tuple[Readout, Array]:
    """Principal components of unit variance, with a prior variance for each.

    With no `controls` a constant leads them. Otherwise they are of what the controls leave, and
    the readout takes those and `hidden` side by side.
    """
    hidden = hidden.nan_to_num(0.0, 0.0, 0.0).double()
    fits, n, size = hidden.shape
    known = hidden.new_ones(fits, n, 1) if controls is None else controls.double()
    slopes = torch.linalg.pinv(known.mT @ known, rtol=1e-9, hermitian=True) @ (known.mT @ hidden)
    left = hidden - known @ slopes
    covariance = left.mT @ left / n
    # The inputs and the hidden layer count alike, whatever size training gave the second.
    variances, scale = covariance.diagonal(0, 1, 2), hidden.new_ones(fits, size)
    given, learned = (part.sum(1, True) for part in variances.tensor_split([n_linear], 1))
    scale[:, n_linear:] = (given.clamp(min=1.0) / (learned + tuning.FAINTEST)).sqrt()
    sizes, axes = torch.linalg.eigh(covariance * scale[:, None] * scale[:, :, None])
    sizes, axes = sizes.flip(1), axes.flip(2)
    shares = sizes / sizes[:, :1].clamp(min=1.0)
    width = min(width, int((shares > tuning.ROUNDING).sum(1).max()))
    lengths = torch.where(shares > tuning.ROUNDING, sizes.rsqrt(), 0.0)
    weight = (scale[:, :, None] * axes * lengths[:, None])[..., :width]
    prior = to_array(shares[:, :width].clamp(min=tuning.ROUNDING) ** tuning.SMOOTHNESS)
    if controls is not None:
        weight = torch.cat([-slopes @ weight, weight], 1)
        return Readout(weight, weight.new_zeros(fits, 1, width)).single(), prior
    pad = torch.nn.functional.pad
    readout = Readout(pad(weight, (1, 0)), pad(-slopes @ weight, (1, 0), value=1.0))
    return readout.single(), np.pad(prior, ((0, 0), (1, 0)), constant_values=1.0)
