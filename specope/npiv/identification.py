"""Two faults of a design that a high first-stage F hides. Each check gives a sentence, or None."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from specope.npiv.inputs import Array, Columns, Rows, side_by_side
from specope.npiv.operator import is_significant, orthonormal, partial_out, whitener
from specope.npiv.sieve import FEW_COLUMNS, own_columns, smoothest

_ROWS = 20_000
_MOST_COLUMNS = 256
_ROWS_A_COLUMN = 4
_COPIED = 1e-4  # The share of its variance by which a copy may differ, as from rounding.
_VANISHED = 1e-10
_CURVES = (4, 16, 64)
_ROWS_A_CURVE = 20
_INVOLVED = 0.2


def _sample(rows: Rows) -> Rows:
    index = np.random.default_rng(0).permutation(len(rows.y))[:_ROWS]
    return Rows(rows.x[index], rows.y[index], rows.z[index], rows.w[index], rows.weights[index])


def _name(columns: Columns, index: int) -> str:
    return repr(columns.labels[index]) if columns.labels else str(index)


def _ranks(table: Array) -> Array:
    """Each value's place in its column, from 0 to 1. Ties share the middle of theirs."""
    ordered = np.sort(table, 0)
    places = [
        np.searchsorted(known, column) + np.searchsorted(known, column, "right")
        for known, column in zip(ordered.T, table.T, strict=True)
    ]
    return np.column_stack(places) / (2 * len(table))


def copied(x: Array, z: Array, covariates: Array) -> Array:
    """Which columns of x are a mix of z's columns, or rise and fall with one of them."""
    found, most = np.zeros(x.shape[1], bool), min(_MOST_COLUMNS, len(x) // _ROWS_A_COLUMN)
    if z.shape[1] + covariates.shape[1] > most or x.shape[1] > _MOST_COLUMNS:
        return found
    controls = orthonormal(torch.tensor(np.c_[np.ones(len(x)), covariates]).double())
    for view in (np.asarray, _ranks):
        left, right = (partial_out(torch.tensor(view(each)).double(), controls) for each in (x, z))
        variances = left.square().mean(0)
        unexplained = partial_out(left, orthonormal(right, _VANISHED)).square().mean(0)
        found |= ((variances > _VANISHED) & (unexplained < _COPIED * variances)).numpy()
    return found


def own_instrument(rows: Rows, x: Columns, z: Columns) -> str | None:
    """To pass x itself as z asks for the plain regression, and is no fault."""
    pairs = (rows.x, rows.z), (x.mean, z.mean), (x.spread, z.spread)
    if rows.x.ndim > 2 or rows.z.ndim > 2 or all(np.array_equal(*pair) for pair in pairs):
        return None
    rows = _sample(rows)
    if not (found := copied(rows.x, rows.z, rows.w)).any():
        return None
    return (
        f"Column {_name(x, int(found.argmax()))} of `x` is also in `z`, as it is or in other "
        "units. It is then its own instrument, and its confounding stays in the fit. Take "
        "it out of `z`, or pass it as `covariates` instead if it is not confounded."
    )


def _instrument_sets(rows: Rows, controls: Tensor) -> Iterator[Tensor]:
    """z's own columns, and then ever more of its functions. A few show a weak effect best."""
    columns = own_columns(z := side_by_side(rows.z))
    yield columns
    known = orthonormal(torch.cat([controls, columns], 1))
    curves = smoothest(z, rows.w, known, len(z) // _ROWS_A_CURVE)
    yield from (torch.cat([columns, curves[:, :count]], 1) for count in _CURVES)


def inseparable(rows: Rows, columns: Columns) -> str | None:
    """Whether the instruments move x, but leave some mix of its few columns unmoved.

    This is Cragg and Donald's test of the first stage's rank, on functions of z and the covariates.
    """
    if rows.x.ndim > 2 or not 2 <= rows.x.shape[1] <= FEW_COLUMNS:
        return None
    rows = _sample(rows)
    scaled, n = rows.weights.scaled, rows.weights.effective_rows
    controls = torch.tensor(side_by_side(np.ones_like(rows.y), rows.w)).double()
    basis = orthonormal(scaled(controls))
    x = partial_out(scaled(torch.tensor(rows.x).double()), basis)
    sizes = x.square().mean(0).sqrt()
    varying = (sizes.square() > _VANISHED).nonzero()[:, 0]
    x = x[:, varying] / sizes[varying]
    to_white = whitener(x, _VANISHED)
    if len(varying) < 2:
        return None
    # The indicators of one category add up to 1, and nobody asks for the effect of one alone.
    if to_white.shape[1] < len(varying) and not _are_indicators(rows.x, x, varying):
        return _sentence(columns, varying, torch.linalg.eigh(x.mT @ x)[1][:, 0])

    white, moved, mix = x @ to_white, False, None
    for functions in _instrument_sets(rows, controls):
        instruments = orthonormal(partial_out(scaled(functions), basis), _VANISHED)
        cross, (k, d) = instruments.mT @ white / len(x), (instruments.shape[1], white.shape[1])
        shares, mixes = torch.linalg.eigh(cross.mT @ cross)
        statistics = (n - basis.shape[1] - k) * shares / (1 - shares).clamp(min=_VANISHED)
        if k >= d and is_significant(statistics[0], k - d + 1):
            return None
        moved |= k > 0 and bool(is_significant(statistics.sum(), k * d))
        mix = to_white @ mixes[:, 0] if mix is None or k >= d else mix
    return _sentence(columns, varying, mix) if moved and mix is not None else None


def _are_indicators(table: Array, x: Tensor, varying: Tensor) -> bool:
    """Whether every column that is a mix of the others takes two values."""
    values, vectors = torch.linalg.eigh(x.mT @ x / len(x))
    involved = vectors[:, values <= _VANISHED * values[-1]].square().sum(1) > _COPIED
    return all(len(np.unique(table[:, i])) == 2 for i in varying[involved].tolist())


def _sentence(columns: Columns, varying: Tensor, mix: Tensor) -> str:
    names = [_name(columns, i) for i in varying[mix.abs() > _INVOLVED * mix.abs().max()].tolist()]
    if len(names) == 1:
        return (
            f"The instruments do not move column {names[0]} of `x`, so its effect cannot be told "
            "apart from confounding. Add an instrument for it, or pass it as `covariates` if it "
            "is not confounded."
        )
    return (
        f"The instruments move columns {', '.join(names[:-1])} and {names[-1]} of `x` only "
        "together, so their effects cannot be told apart. Add an instrument that moves one "
        "without the others, or join them into one column."
    )
