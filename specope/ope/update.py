"""One policy's side of the loop, and the step from Q_k to Q_{k+1} in learned features."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import torch
from torch import Tensor

from specope.ope import linear
from specope.ope.coding import Array, to_array
from specope.ope.linear import Moments, Readout
from specope.ope.networks import Trunk
from specope.ope.rows import Rows
from specope.ope.session import Session
from specope.ope.source import Source

_COEFFICIENTS = 600
_LEAST_WIDTH = 3
# So many start states are enough to tell whether the estimate has settled.
_STARTS = 4000
# A table's update leaves `say` of its error. Below this, less is left than the last one took away.
MINOR_SAY = 0.5


@dataclass(frozen=True, eq=False)
class Iterate:
    """Q_k of each fit, on the loop's rows.

    Attributes:
        q: Q_k(s, a), [M, n].
        following: V_k(s'), [M, n].
        values: The estimates, [M].
        readout: The learned Q, as a function of the trunk's features.
        say: The share of the estimate that rests on the learned features.
        width: How many features of each block the data can support.
    """

    q: Tensor
    following: Tensor
    values: Array
    readout: Readout
    say: float = 1.0
    width: int | None = None


@dataclass(eq=False)
class Track:
    """Where the loop stands for one policy.

    Attributes:
        rows: Its sample of `source`.
        q: Q_k on them, [M, n].
        backup: r + gamma V_k(s') on them, [M, n].
        history: Each fit's estimate after each update.
    """

    session: Session
    source: Source
    rows: Rows
    q: Tensor
    backup: Tensor
    history: list[Array] = field(default_factory=list)


class Update(Protocol):
    def __call__(self, trunk: Trunk, tracks: Sequence[Track]) -> Iterable[Iterate]:
        """Each policy's Q_{k+1}, in the trunk's new features."""
        ...


def ridge_for(session: Session, rows: Rows) -> float:
    """The default is a prior of one row, or more on a large log, where it steadies the solve."""
    if session.settings.ridge is not None:
        return max(session.settings.ridge, 1e-9)
    return max(1 / len(rows), 2e-3) / session.log.action_coder.n_blocks


def linear_update(trunk: Trunk, tracks: Sequence[Track]) -> Iterable[Iterate]:
    """Solves each policy's moment condition in the learned features."""
    return (_solve(trunk, track) for track in tracks)


def _solve(trunk: Trunk, track: Track) -> Iterate:
    session, source, rows = track.session, track.source, track.rows
    log, ridge = session.log, ridge_for(session, rows)
    basis = linear.whiten(trunk, rows, source.width(rows, trunk.width, 1, _COEFFICIENTS))
    runs = list(linear.runs(trunk, basis, rows))
    if session.settings.update == "explicit":
        moments = Moments.of(runs, rows, (track.q - rows.rewards) / log.gamma)
        outcome = moments.outcome.flatten(1)[..., None]
        theta = moments.two_stage(moments.matrices()[1], outcome, min(ridge, 1e-8), 1.0)
        theta, bounds = theta.view_as(moments.outcome), (-math.inf, math.inf)
    else:
        slack, weights = 1 / log.horizon, rows.weights.double()
        # Rounding is nothing beside the noise of a sample. A log that is used whole may have none.
        for dtype in (torch.float32, torch.float64)[len(source) <= 2 * len(rows) :]:
            moments = Moments.of(runs, rows, track.backup, dtype=dtype)
            if moments.survives_float32(ridge, slack):
                break
        mean_square = track.backup.double().square() @ weights / weights.sum()
        width = moments.useful_width(mean_square, source.effective_rows)
        width = max(width, trunk.n_linear + 1, _LEAST_WIDTH)
        moments, basis = moments.first(width), basis.first(width)
        # A trace short of 1 looks a limited way ahead, which keeps a poor basis stable.
        trace = 1 - min((3 if source.weights is None else 1) * slack, 0.04)
        theta = moments.step(moments.regress(ridge), log.gamma, trace, ridge, slack)
        bounds = log.bounds
    width, shares = theta.shape[2], rows.next.shares
    padded = torch.nn.functional.pad(theta.float(), (0, runs[0].now.shape[2] - width)).mT
    now = [run.now @ padded[..., run.block, None] for run in runs]
    following = [((run.next @ padded).clamp(*bounds) * shares[run.part]).sum(-1) for run in runs]
    readout = basis.then(theta)
    starts = source.target.starts[:: max(len(source.target.starts) // _STARTS, 1)]
    values = linear.state_values(trunk, readout, starts).double().mean(1)
    return Iterate(
        torch.cat(now, 1)[..., 0].clamp(*bounds),
        torch.cat(following, 1),
        to_array(values),
        readout,
        width=width,
    )
