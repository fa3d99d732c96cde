"""The estimators at their default settings, and the three ways to choose delta."""

import numpy as np

from specope.datasets import designs
from specope.npiv import DFIV, KIV, AugSpecIV, SpecIV, TwoStageLeastSquares
from specope.npiv.selection import SELECTORS
from specope.paper.cells import Cell, Runner, grid
from specope.paper.fits import error, fit, path_record, selected_error
from specope.paper.operators import synthetic_cells
from specope.paper.report import Report, boxes, column, groups, page, panels, table
from specope.paper.sprites import dsprites_cells

# (mode, blur). Five features span the constant and the first two modes.
_MODES = ((1, 0.3), (2, 0.3), (4, 0.4), (5, 0.3), (7, 0.2))


def fourier_cell(mode: int, blur: float, seed: int) -> Cell:
    design = designs.fourier_mode(10_000, mode=mode, blur=blur, seed=seed)
    model = fit(AugSpecIV(5, seed=seed), design)
    return path_record(model, design) | {
        "auto": error(model, design),
        "chosen": model.delta_,
        "SpecIV": error(fit(SpecIV(5, seed=seed), design), design),
    }


def _fourier_cells(runner: Runner) -> list[Cell]:
    seeds = runner.seed_range(5, 20)
    cells = [{"mode": mode, "blur": blur, "seed": seed} for mode, blur in _MODES for seed in seeds]
    return runner.run(fourier_cell, cells)


def fourier(runner: Runner) -> Report:
    cells = _fourier_cells(runner)
    figure, (axes,) = panels(1, 1, width=5.5)
    rows = []
    for (mode, blur), case in groups(cells, "mode", "blur").items():
        auto, speciv = column(case, "auto"), column(case, "SpecIV")
        chosen = ", ".join(f"{delta:g}" for delta in column(case, "chosen"))
        means = column(case, "constant").mean(), speciv.mean(), auto.mean()
        rows.append([mode, blur, *means, auto.max(), (auto / speciv).max(), chosen])
        axes.plot(column(case, "mse").mean(0), "o-", label=f"mode {mode}")
    deltas = cells[0]["deltas"]
    axes.set_xticks(range(len(deltas)), [f"{delta:g}" for delta in deltas])
    axes.set(
        yscale="log", xlabel="delta", ylabel="mean MSE", title="One Fourier mode, five features"
    )
    figure.legend(loc="outside right center", frameon=False)
    header = ["mode", "blur", "constant", "SpecIV", "auto", "worst auto", "worst auto / SpecIV"]
    text = page(
        "One Fourier mode",
        f"10,000 rows, five features and otherwise the defaults. Mean MSE over "
        f"{len(cells) // len(_MODES)} seeds. Modes 1 and 2 lie in the five leading singular "
        "functions, and the others do not.",
        table([*header, "deltas chosen"], rows),
    )
    return Report(text, cells, {"fourier": figure})


def demand_cell(n: int, seed: int) -> Cell:
    design = designs.demand(n, seed=seed)
    models = [kind(seed=seed) for kind in (AugSpecIV, SpecIV, DFIV, KIV)] + [TwoStageLeastSquares()]
    errors = {type(model).__name__: error(fit(model, design), design) for model in models}
    return {"errors": {"constant": design.constant_mse} | errors}


def demand(runner: Runner) -> Report:
    cells = runner.run(demand_cell, grid(n=[1000, 5000], seed=runner.seed_range(3, 20)))
    names, cases = list(cells[0]["errors"]), groups(cells, "n")
    rows = [
        [n, *(np.mean([cell["errors"][name] for cell in case]) for name in names)]
        for (n,), case in cases.items()
    ]
    text = page(
        "Airline demand",
        f"Default settings, with two observed covariates. Mean MSE over {len(cells) // len(cases)} "
        "seeds, on a grid that reaches beyond the logged prices.",
        table(["rows", *names], rows),
    )
    return Report(text, cells)


def selectors(runner: Runner) -> Report:
    fourier_cells, sprites = _fourier_cells(runner), dsprites_cells(runner)
    families = {
        "synthetic operator": synthetic_cells(runner),
        "Fourier, aligned": [cell for cell in fourier_cells if cell["mode"] <= 2],
        "Fourier, misaligned": [cell for cell in fourier_cells if cell["mode"] > 2],
    } | {name: case for (name,), case in groups(sprites, "design").items()}
    figure, axes = panels(1, len(families), width=2.7, sharey=True)
    means = []
    for each, (name, cells) in zip(axes, families.items(), strict=True):
        mse = column(cells, "mse")
        errors = {"delta 0": mse[:, 0]}
        errors |= {rule: np.array([selected_error(c, rule) for c in cells]) for rule in SELECTORS}
        ratios = {rule: values / mse.min(1) for rule, values in errors.items()}
        means.append([np.log(values).mean() for values in ratios.values()])
        boxes(each, ratios, tilt=True)
        each.set_title(name, fontsize="medium")
    axes[0].set(ylabel="MSE over the best delta's")
    names, logs = [*families, "all five, equally weighted"], [*means, np.mean(means, axis=0)]
    text = page(
        "Choosing delta",
        "The MSE at the chosen delta over that at the best delta on the grid, as a geometric mean "
        "over runs. 1 is a perfect choice.",
        table(
            ["designs", "delta 0", *SELECTORS],
            ([name, *np.exp(row)] for name, row in zip(names, logs, strict=True)),
        ),
    )
    return Report(text, [], {"selectors": figure})
