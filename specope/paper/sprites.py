"""The two dSprites designs: the grid over delta beside DFIV and KIV, and rank-2 outcomes."""

import dataclasses
from typing import Any

import numpy as np

from specope.datasets.designs import IVDesign
from specope.datasets.designs import dsprites as make_design
from specope.npiv import DFIV, KIV, AugSpecIV, SpecIV
from specope.npiv.spectral import AUTO_SELECTOR
from specope.paper.cells import Cell, Runner, grid
from specope.paper.fits import error, fit, path_record, selected_error
from specope.paper.report import Report, boxes, column, delta_labels, groups, page, panels, table

_FEATURES = 16
_RANK2_DELTA = 3.0
_OUTCOMES = {"none": (0.0,), "y": (1.0,), "y^2": (0.0, 1.0), "y and y^2": (1.0, 1.0)}


def _design(target: str, full: bool, archive: str | None, seed: int) -> IVDesign:
    design = make_design(25_000 if full else 12_000, target=target, archive=archive, seed=seed)
    if full:
        return design
    x, x_test = (a.reshape(-1, 32, 2, 32, 2).mean((2, 4)) for a in (design.x, design.x_test))
    return dataclasses.replace(design, x=x, x_test=x_test)


def _training(full: bool, seed: int) -> dict[str, Any]:
    wide = {"hidden": (1024, 512, 128), "steps": 3000, "learning_rate": 1e-3}
    return {"seed": seed} | (wide if full else {})


def _size(runner: Runner) -> str:
    if runner.full:
        return "25,000 images of 64 x 64 and hidden layers of 1024, 512 and 128"
    return "Reduced size: 12,000 images averaged down to 32 x 32, and the default small networks"


def _cells(runner: Runner, *targets: str) -> list[Cell]:
    seeds = runner.seed_range(5, 9)
    return grid(target=targets, full=[runner.full], archive=[runner.archive], seed=seeds)


def dsprites_cell(target: str, full: bool, archive: str | None, seed: int) -> Cell:
    design, training = _design(target, full, archive, seed), _training(full, seed)
    speciv = fit(SpecIV(_FEATURES, **training), design)
    basis = np.linalg.qr(speciv.regressor_features(design.x_test))[0]
    spanned = np.cumsum((basis.T @ design.h_test)[1:] ** 2) / len(basis)
    # A network may learn fewer directions than it has features. Those that it lacks add nothing.
    estimated, true = (
        np.pad(curve, (0, _FEATURES - 1 - len(curve)), mode="edge").tolist()
        for curve in (speciv.cumulative_alignment_, spanned)
    )
    return path_record(fit(AugSpecIV(_FEATURES, **training), design), design) | {
        "DFIV": error(fit(DFIV(32, **training), design), design),
        "KIV": error(fit(KIV(4000 if full else 1000, seed=seed), design), design),
        "estimated_span": estimated,
        "true_span": true,
    }


def dsprites_cells(runner: Runner) -> list[Cell]:
    return runner.run(dsprites_cell, _cells(runner, "old", "new"))


def dsprites(runner: Runner) -> Report:
    cells = dsprites_cells(runner)
    labels = delta_labels(cells[0]["deltas"])
    errors_figure, error_axes = panels(1, 2, width=5.5)
    span_figure, span_axes = panels(1, 2, width=4.5, sharey=True)
    errors, spans, paths = [], [], []
    for i, ((name,), case) in enumerate(groups(cells, "design").items()):
        samples = dict(zip(labels, column(case, "mse").T, strict=True))
        samples["auto"] = [selected_error(cell, AUTO_SELECTOR) for cell in case]
        samples |= {method: column(case, method) for method in ("DFIV", "KIV")}
        variance = column(case, "constant")
        errors.append([name, variance.mean(), *map(np.mean, samples.values())])
        boxes(error_axes[i], samples, tilt=True)
        error_axes[i].axhline(variance.mean(), color="0.6", lw=0.8)
        error_axes[i].set(title=name, ylabel="MSE (grey line: a constant)")

        shares = {k: column(case, f"{k}_span") / variance[:, None] for k in ("true", "estimated")}
        spans.append([name, *(share[:, -1].mean() for share in shares.values())])
        for kind, share in shares.items():
            ranks = range(1, share.shape[1] + 1)
            span_axes[i].plot(ranks, share.mean(0), label=kind)
            span_axes[i].fill_between(ranks, share.min(0), share.max(0), alpha=0.2)
        span_axes[i].set(title=name, xlabel="leading singular functions at delta 0")
        for key in ("alignment", "spectral_loss", "explained", "stage2_loss"):
            paths.append([name, key, *np.median(column(case, key), axis=0)])
    span_axes[0].set(ylabel="share of the variance of h")
    span_axes[0].legend(frameon=False)
    text = page(
        "dSprites",
        f"{_size(runner)}. 16 spectral features, 32 for DFIV. Mean MSE over {len(cells) // 2} "
        "seeds:",
        table(["design", "constant", *labels, "auto", "DFIV", "KIV"], errors),
        "The share of the variance of h that SpecIV's features span:",
        table(["design", "true", "estimated"], spans),
        "What the selectors see (medians):",
        table(["design", "figure", *labels], paths),
    )
    return Report(text, cells, {"dsprites": errors_figure, "dsprites-alignment": span_figure})


def rank2_cell(target: str, full: bool, archive: str | None, seed: int) -> Cell:
    design = _design(target, full, archive, seed)
    cell: Cell = {"design": design.name}
    for name, weights in _OUTCOMES.items():
        model = AugSpecIV(_FEATURES, _RANK2_DELTA, outcome_weights=weights, **_training(full, seed))
        cell[name] = error(fit(model, design), design)
    return cell


def rank2(runner: Runner) -> Report:
    cells = runner.run(rank2_cell, _cells(runner, "new"))
    errors = {name: column(cells, name) for name in _OUTCOMES}
    figure, (axes,) = panels(1, 1, width=5)
    boxes(axes, errors, log=False)
    axes.set(title=cells[0]["design"], xlabel="outcomes in the loss", ylabel="MSE")
    text = page(
        "Rank-2 outcomes",
        f"{cells[0]['design']}, at delta {_RANK2_DELTA:g}, over {len(cells)} seeds. "
        f"{_size(runner)}.",
        table(
            ["outcomes", "mean MSE", "least", "greatest"],
            ([name, v.mean(), v.min(), v.max()] for name, v in errors.items()),
        ),
    )
    return Report(text, cells, {"rank2": figure})
