"""How often the interval of `npiv.estimate_functional` holds, over repeated samples.

    python -m benchmarks.functional

Each sample is drawn anew, and so is the h of the periodic designs.
"""

import math
import re
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import report, runner
from benchmarks.cells import kept
from specope.datasets import designs
from specope.datasets.designs.sprite_design import h_old
from specope.envs.twins import Array
from specope.npiv import (
    KIV,
    AugSpecIV,
    FunctionalEstimate,
    IVEstimator,
    IVWarning,
    TwoStageLeastSquares,
    estimate_functional,
)
from specope.npiv.probe import Functional

FIRST_SEED = 7000  # The method's constants were set on other seeds.
MODELS = {
    "2SLS": TwoStageLeastSquares(),
    "KIV": KIV(100),
    "AugSpecIV": AugSpecIV(delta=3.0, steps=150),
}


@dataclass(frozen=True)
class Sample:
    functional: Functional
    truth: float
    x: Array
    y: Array
    z: Array
    covariates: Array | None = None

    def estimate(self, model: IVEstimator) -> FunctionalEstimate:
        return estimate_functional(model, self.functional, self.x, self.y, self.z, self.covariates)


def shift(h: Callable[[Any], Array], x: Any) -> Array:
    return h(x + 1) - h(x)


def derivative(h: Callable[[Any], Array], x: Any) -> Array:
    return (h(x + 0.01) - h(x - 0.01)) / 0.02


def periodic(make: Callable[..., designs.IVDesign], functional: Functional, seed: int) -> Sample:
    """x is uniform, as the test points are."""
    design = make(seed=seed)

    def h(x: Array) -> Array:
        return np.interp(x[:, 0], design.x_test[:, 0], design.h_test, period=2 * np.pi)

    return Sample(functional, functional(h, design.x_test).mean(), design.x, design.y, design.z)


def demand(seed: int) -> Sample:
    design = designs.demand(2000, seed=seed)
    season = 2 * (5**4 / 3000 + math.sqrt(math.pi) / 20 + 0.5 - 2)
    return Sample(derivative, 4 * season - 2, design.x, design.y, design.z, design.covariates)


def sprites(seed: int) -> Sample:
    design = designs.dsprites(2000, n_test=1, seed=seed)

    def brighter(h: Callable[[Any], Array], x: Any) -> Array:
        return h(1.1 * x) - h(x)

    small = design.x.reshape(-1, 16, 4, 16, 4).mean((2, 4))
    # This mean over 2,000 images errs by far less than any estimate does.
    return Sample(brighter, brighter(h_old, design.x).mean(), small, design.y, design.z)


def gaussian(strength: float, h: Callable[[Array], Array], seed: int) -> Sample:
    z, u, noise = np.random.default_rng(seed).normal(size=(3, 2000))
    x, (nodes, weights) = strength * z + u, np.polynomial.hermite_e.hermegauss(100)
    truth = np.average(shift(h, nodes * math.hypot(strength, 1)), weights=weights)
    return Sample(shift, truth, x, h(x) + u + 0.5 * noise, z)


def covariates(seed: int) -> Sample:
    """A line, with three covariates that move x and y."""
    sample = gaussian(1.0, line, seed)
    w = np.random.default_rng([seed, 1]).normal(size=(len(sample.y), 3))
    return replace(sample, x=sample.x + 0.3 * w.sum(1), y=sample.y + 1.6 * w.sum(1), covariates=w)


def treatment(seed: int) -> Sample:
    """An offer raises the uptake of a treatment, whose effect and uptake vary with a covariate."""
    w, u, noise, coin = np.random.default_rng(seed).normal(size=(4, 2000))
    z = 1.0 * (coin > 0)
    x = 1.0 * (z * (1.5 + 0.5 * np.tanh(w)) + u > 0.8)
    y = x * (1 + 0.5 * w) + np.sin(w) + u + noise * (0.5 + x)
    return Sample(lambda h, x: h(0 * x + 1) - h(0 * x), 1.0, x, y, z, w)


def tied(seed: int) -> Sample:
    """The effect of the first of two regressors that the instruments move alike."""
    z, u = np.random.default_rng(seed).normal(size=(2, 2000, 3))
    x = z.sum(1, keepdims=True) + u[:, :2]
    return Sample(lambda h, x: h(x + np.array([1, 0])) - h(x), 2.0, x, 2 * x[:, 0] + u.sum(1), z)


def line(x: Array) -> Array:
    return 2 * x


FOURIER = partial(designs.fourier_mode, 3000)
OPERATOR = partial(designs.synthetic_operator, 10_000)
# Each has a maker of samples, and the number of samples for each of `MODELS` in turn.
Problems = dict[str, tuple[Callable[[int], Sample], tuple[int, ...]]]
SHIPPED: Problems = {
    "Fourier mode, 3,000 rows: h(0.9 x) - h(x)": (
        partial(periodic, FOURIER, lambda h, x: h(0.9 * x) - h(x)),
        (20, 30, 15),
    ),
    "Fourier mode: h(x) sin 5x": (
        partial(periodic, FOURIER, lambda h, x: h(x) * np.sin(5 * x[:, 0])),
        (30, 30, 0),
    ),
    "Fourier mode: h(x + 1) - h(x), partly beyond the data": (
        partial(periodic, FOURIER, shift),
        (20, 20, 0),
    ),
    "Synthetic operator, 10,000 rows: h(abs(x)) - h(x)": (
        partial(periodic, OPERATOR, lambda h, x: h(np.abs(x)) - h(x)),
        (30, 30, 12),
    ),
    "Airline demand, 2,000 rows: the derivative": (demand, (15, 20, 10)),
    "dSprites at 16 x 16, 2,000 rows: h(1.1 x) - h(x)": (sprites, (0, 12, 6)),
}
OTHERS: Problems = {
    "A line": (partial(gaussian, 1.0, line), (40, 30, 10)),
    "A line, with three covariates": (covariates, (0, 12, 0)),
    "A binary treatment with a varying effect": (treatment, (20, 30, 0)),
    "h = 2 tanh x, with a first-stage F near 180": (
        partial(gaussian, 0.3, lambda x: 2 * np.tanh(x)),
        (30, 30, 0),
    ),
    "A line, with F near 4": (partial(gaussian, 0.04, line), (30, 30, 0)),
    "One of two regressors that move only together": (tied, (12, 12, 0)),
}


def row(name: str, make: Callable[[int], Sample], model: str, count: int) -> dict[str, str]:
    found, start = [], time.process_time()
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        result = (sample := make(seed)).estimate(MODELS[model])
        errors = np.subtract([result.value, *result.interval], sample.truth)
        found.append((*errors, bool(result.warnings)))
    error, low, high, warned = np.array(found).T
    cells = {
        "Problem": name,
        "Model": model,
        "Covered": f"{np.sum((low <= 0) & (high >= 0))}/{count}",
        "Median half width": f"{np.median(high - low) / 2:.3g}",
        "RMSE": f"{np.sqrt(np.mean(error**2)):.3g}",
        "Warned": f"{warned.sum():.0f}",
        "CPU seconds each": f"{(time.process_time() - start) / count:.2f}",
    }
    print(*cells.values(), sep=" | ", file=sys.stderr, flush=True)
    return cells


def coverage(title: str, legend: str, problems: Problems, factor: float, cells: Path) -> list[str]:
    rows = [
        kept(re.sub(r"\W+", "-", f"{name} {model} {n}"), partial(row, name, make, model, n), cells)
        for name, (make, counts) in problems.items()
        for model, count in zip(MODELS, counts, strict=True)
        if (n := math.ceil(factor * count))
    ]
    held, total = np.array([each["Covered"].split("/") for each in rows], dtype=int).sum(0)
    return report.table(title, f"{legend} In all, {held} of {total} intervals held.", rows)


def meps(seeds: int) -> list[str]:
    from linearmodels.datasets import meps
    from linearmodels.iv import IV2SLS

    table = meps.load().dropna()
    x, y, z = table["hi_empunion"], table["ldrugexp"], table["ssiratio"]
    w = table[["totchr", "female", "age", "linc", "blhisp"]]

    def cells(name: str, value: float, stderr: float, interval: Any) -> dict[str, str]:
        return {
            "Model": name,
            "Value": f"{value:.4f}",
            "Standard error": f"{stderr:.4f}",
            "Interval": "[{:.2f}, {:.2f}]".format(*interval),
        }

    peer = IV2SLS(y, w.assign(constant=1.0), x, z).fit(cov_type="robust")
    found = peer.params[x.name], peer.std_errors[x.name], peer.conf_int().loc[x.name]
    rows = [cells("linearmodels", *found)]
    for model in [TwoStageLeastSquares(), *(AugSpecIV(seed=seed) for seed in range(seeds))]:
        result = estimate_functional(model, lambda h, x: h(0 * x + 1) - h(0 * x), x, y, z, w)
        rows.append(cells(f"`{model!r}`", result.value, result.stderr, result.interval))
    legend = (
        f"linearmodels' `meps` data, {len(y):,} rows: the effect of `hi_empunion` on `ldrugexp`, "
        "with `ssiratio` as the instrument and five covariates. The truth is unknown."
    )
    return report.table("A real table", legend, rows)


def main(argv: Sequence[str] | None = None) -> int:
    parser = runner.page_parser("functional", __doc__)
    parser.add_argument("--factor", type=float, default=1.0, help="times as many samples")
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore", IVWarning)
    models = ", ".join(f"`{model!r}`" for model in MODELS.values())
    given, seeds = (options.factor, options.cells), min(math.ceil(3 * options.factor), 3)
    return runner.write_page(
        options.out,
        "# Intervals for functionals of h",
        f"{report.written_by('functional')} The intervals are at 95%. The models are {models}. "
        "The last two are smaller than the defaults. The models share a problem's first samples. "
        "Warned counts the results with any warning.",
        *coverage("The shipped designs", "Their other settings are the defaults.", SHIPPED, *given),
        *coverage(
            "Linear and weak designs",
            "Each has 2,000 rows. The functional is the effect of one more unit of x.",
            OTHERS,
            *given,
        ),
        *kept(f"meps-{seeds}", partial(meps, seeds), options.cells),
    )


if __name__ == "__main__":
    runner.exit_with(main)
