"""The paper's synthetic operator: the grid over delta, and the naive baseline."""

import numpy as np

from specope.datasets.designs import synthetic_operator
from specope.npiv import AugSpecIV, NaiveOutcomeAwareIV
from specope.paper.cells import Cell, Runner, grid
from specope.paper.fits import error, fit, path_record, selected_error
from specope.paper.report import Report, boxes, column, delta_labels, groups, page, panels, table

_PAPER_DELTAS = (0.0, 0.5, 1.0, 3.0, 5.0)
_C_ALPHA = (0.2, 1.0, 5.0)


def _settings(runner: Runner, full_seeds: int) -> list[Cell]:
    c_sigma = (0.2, 0.4, 0.6, 0.8) if runner.full else (0.2, 0.8)
    return grid(c_sigma=c_sigma, c_alpha=_C_ALPHA, seed=runner.seed_range(5, full_seeds))


def synthetic_cell(c_sigma: float, c_alpha: float, seed: int) -> Cell:
    design = synthetic_operator(50_000, c_sigma=c_sigma, c_alpha=c_alpha, seed=seed)
    model = AugSpecIV(10, delta_grid=(*_PAPER_DELTAS, 10, 30, 100), linear_trend=False, seed=seed)
    return path_record(fit(model, design), design)


def synthetic_cells(runner: Runner) -> list[Cell]:
    return runner.run(synthetic_cell, _settings(runner, 20))


def synthetic(runner: Runner) -> Report:
    cells = synthetic_cells(runner)
    cases, deltas = groups(cells, "c_sigma", "c_alpha"), cells[0]["deltas"]
    figure, axes = panels(len(cases) // len(_C_ALPHA), len(_C_ALPHA), sharey=True)
    rows = []
    for each, ((c_sigma, c_alpha), case) in zip(axes, cases.items(), strict=True):
        mse = column(case, "mse")
        relative = mse / mse[:, 0].mean()
        rows.append([c_sigma, c_alpha, mse[:, 0].mean(), *relative.mean(0)[1:]])
        boxes(each, {f"{d:g}": v for d, v in zip(deltas, relative.T, strict=True)}, log=False)
        each.axhline(1, color="0.6", lw=0.8)
        each.set(title=f"c_sigma {c_sigma:g}, c_alpha {c_alpha:g}", xlabel="delta")
    figure.supylabel("MSE over the mean MSE at delta 0", fontsize="medium")
    mse = column(cells, "mse")
    wins = [f"{count} of {len(cells)}" for count in (mse[:, 1:] < mse[:, :1]).sum(0)]
    text = page(
        "The synthetic operator",
        f"50,000 rows, 10 features and {len(cells) // len(cases)} seeds. A constant scores 1. The "
        "delta columns give the mean MSE over that at delta 0, on the same data and first weights.",
        table(
            ["c_sigma", "c_alpha", "MSE at delta 0", *delta_labels(deltas[1:])],
            [*rows, ["runs that beat delta 0", "", "", *wins]],
        ),
    )
    return Report(text, cells, {"synthetic": figure})


def naive_cell(c_sigma: float, c_alpha: float, seed: int) -> Cell:
    design = synthetic_operator(15_000, c_sigma=c_sigma, c_alpha=c_alpha, seed=seed)
    model = AugSpecIV(5, "alignment", delta_grid=_PAPER_DELTAS, linear_trend=False, seed=seed)
    cell = path_record(fit(model, design), design)
    baseline = NaiveOutcomeAwareIV(5, linear_trend=False, seed=seed)
    for name, ridges in {"naive": {}, "unridged": {"ridge_1": 0.0, "ridge_2": 0.0}}.items():
        fit(baseline.set_params(**ridges), design)
        cell |= {name: error(baseline, design), f"{name}_plausible": baseline.plausible_}
    return cell


def naive(runner: Runner) -> Report:
    cells = runner.run(naive_cell, _settings(runner, 20))
    errors = {
        "SpecIV": column(cells, "mse")[:, 0],
        "AugSpecIV": [selected_error(cell, "alignment") for cell in cells],
        "naive": column(cells, "naive"),
        "naive, no ridge": column(cells, "unridged"),
    }
    plausible = column(cells, "plausible")
    passed = [plausible[:, 0], plausible[:, 1:]]
    passed += [column(cells, f"{name}_plausible") for name in ("naive", "unridged")]
    rows = [
        [name, *np.quantile(values, [0.05, 0.5, 0.95]), f"{(~ok).sum()} of {ok.size}"]
        for (name, values), ok in zip(errors.items(), passed, strict=True)
    ]
    cases = groups(cells, "c_sigma", "c_alpha")
    medians = [
        [
            *key,
            np.median(column(case, "mse")[:, 0]),
            np.median([selected_error(cell, "alignment") for cell in case]),
            *(np.median(column(case, name)) for name in ("naive", "unridged")),
        ]
        for key, case in cases.items()
    ]
    figure, (axes,) = panels(1, 1, width=5.5)
    boxes(axes, errors)
    axes.axhline(1, color="0.6", lw=0.8)
    axes.set(ylabel="MSE (a constant scores 1)", title="Synthetic operator, five features")
    text = page(
        "The naive outcome-aware baseline",
        f"The synthetic operator with 15,000 rows, 5 features and {len(cells) // len(cases)} "
        "seeds. A constant scores 1. AugSpecIV takes delta by the 5% alignment rule, and its "
        "rejections count every positive delta. Rejected fits stay in the quantiles.",
        table(["method", "5%", "median MSE", "95%", "rejected"], rows),
        "Median MSE in each case:",
        table(["c_sigma", "c_alpha", *errors], medians),
    )
    return Report(text, cells, {"naive": figure})
