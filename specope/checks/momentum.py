"""Whether a column keeps moving as it just did, for no reason that the state shows.

That is the mark of a position whose velocity is not logged. One step then changes little, so no
single reward or ending gives it away.
"""

import numpy as np

from specope.checks import regression
from specope.checks.bearing import bears_on_value, inputs, rich_features
from specope.checks.clues import add_the_past
from specope.checks.excerpt import Excerpt, subsample
from specope.checks.fault import Fault
from specope.checks.regression import standardised
from specope.data.arrays import Array
from specope.support.text import joined

_LEAST_ROWS, _SCREENED, _TRAINED = 1000, 4000, 40_000
# Shares of a move's variance: what the present leaves, and what the move before leaves of that.
# With their whole state, control tasks never come under 0.4 of the second while over the first.
_LEFT_BY_PRESENT, _LEFT_BY_PAST = 0.03, 0.25
_LEFT_BY_NETWORK = 0.3  # Of the first. A network leaves less of what only needed better features.


def hidden_momentum(rows: Excerpt) -> Fault | None:
    """A quick regression finds suspects, and a network then tries to clear them."""
    inner = np.flatnonzero(~rows.first & rows.followed & ~rows.terminated)
    if len(inner) < _LEAST_ROWS or rows.states_recur or rows.is_narrowed:
        return None
    at = subsample(inner, _SCREENED)
    varies = (rows.following[at] - rows.states[at]).std(axis=0) > 1e-4 * rows.scale
    columns = np.flatnonzero(varies)
    columns = columns[_left_by_past(rows, at, _moves(rows, at, columns)) < 1 - _LEFT_BY_PRESENT]
    if not len(columns):
        return None
    left = _residuals(rich_features(*inputs(rows, at)), _moves(rows, at, columns))
    suspect = _is_hidden(rows, at, left, _LEFT_BY_PRESENT)
    if not suspect.any():
        return None
    least = np.maximum(_LEFT_BY_NETWORK * left[0].var(axis=0)[suspect], _LEFT_BY_PRESENT)
    columns = columns[suspect]
    at, left = _left_by_network(rows, subsample(inner, _TRAINED), columns)
    if not (hidden := _is_hidden(rows, at, left, least)).any():
        return None
    names = [rows.log.column_name(int(column)) for column in rows.columns[columns[hidden]]]
    clearest = at[np.argsort(-(left[0] * left[1])[:, hidden].sum(axis=1))[:3]]
    return Fault(
        "hidden_state",
        f"Given the state and the action, the step before still predicts the change in "
        f"{joined(names, 3)} (most clearly in {rows.name(clearest)}). The state seems to "
        "leave out a velocity or a trend.",
        add_the_past(rows, 1),
        matters=bears_on_value(rows, columns[hidden]),
    )


def _moves(rows: Excerpt, at: Array, columns: Array) -> Array:
    """The standardised change of each column in these rows, and in those before: [2, n, p]."""
    now = rows.states[at]
    both = rows.following[at] - now, now - rows.states[at - 1]
    return np.stack([standardised(move[:, columns]) for move in both])


def _left_by_past(rows: Excerpt, at: Array, moves: Array) -> Array:
    """The share of each move that the one before leaves, once the action before is allowed for."""
    pushes = np.c_[np.ones(len(at)), standardised(regression.action_columns(rows, at - 1))]
    now, before = _residuals(pushes, moves)
    sizes = (now**2).sum(axis=0) * (before**2).sum(axis=0)
    return 1 - np.maximum((now * before).sum(axis=0), 0) ** 2 / np.maximum(sizes, 1e-300)


def _is_hidden(rows: Excerpt, at: Array, left: Array, least: Array | float) -> Array:
    return (left[0].var(axis=0) > least) & (_left_by_past(rows, at, left) < _LEFT_BY_PAST)


def _residuals(features: Array, values: Array) -> Array:
    gram = features.T @ features
    return np.stack([v - features @ regression.least_squares(features, v, gram) for v in values])


def _left_by_network(rows: Excerpt, at: Array, columns: Array) -> tuple[Array, Array]:
    """Rows that it was not trained on, and what it leaves of their `_moves`."""
    import torch

    from specope.learn.networks import ResidualNetwork
    from specope.learn.optimiser import Soap
    from specope.learn.trainer import train
    from specope.parallel import one_thread

    x = torch.tensor(np.hstack(inputs(rows, at)), dtype=torch.float32)
    y = torch.tensor(np.hstack(list(_moves(rows, at, columns))), dtype=torch.float32)
    # Whole stretches are held out, since neighbouring rows are nearly the same.
    held = np.arange(len(at)) * 20 // len(at) % 4 == 1
    batches = np.random.default_rng(0).choice(np.flatnonzero(~held), (400, 256))
    with one_thread(), torch.inference_mode(False), torch.enable_grad():
        generator = torch.Generator().manual_seed(0)
        network = ResidualNetwork(x.shape[1], y.shape[1], 48, 2, 1, generator).float()
        train(
            Soap(network.parameters()),
            lambda batch: (network(x[batch]) - y[batch]).square().mean(),
            batches,
            (1e-2 * min((step + 1) / 20, 1 - step / len(batches)) for step in range(len(batches))),
        )
        left = (y[held] - network(x[held])[0]).detach().double().numpy()
    return at[held], np.stack(np.split(left, 2, axis=1))
