"""Fitting an estimator on a design, and what is kept of the fit."""

import dataclasses
from typing import TypeVar

import numpy as np

from specope.datasets.designs import IVDesign
from specope.npiv import AugSpecIV, DeltaPath, IVEstimator
from specope.npiv.selection import SELECTORS
from specope.paper.cells import Cell

Model = TypeVar("Model", bound=IVEstimator)


def fit(model: Model, design: IVDesign) -> Model:
    return model.fit(design.x, design.y, design.z, design.covariates)


def error(model: IVEstimator, design: IVDesign) -> float:
    """The test MSE of a fitted model."""
    return design.mse(model.predict(design.x_test, design.covariates_test))


def path_record(model: AugSpecIV, design: IVDesign) -> Cell:
    """A fitted model's `path_`, with the true error at each delta. No selector sees the latter."""
    path = {name: values.tolist() for name, values in dataclasses.asdict(model.path_).items()}
    predictions = model.predict_path(design.x_test, design.covariates_test)
    return path | {
        "design": design.name,
        "mse": [design.mse(each) for each in predictions.T],
        "constant": design.constant_mse,
    }


def selected_error(cell: Cell, selector: str) -> float:
    """The error at the delta that a selector takes from a `path_record`."""
    fields = (field.name for field in dataclasses.fields(DeltaPath))
    path = DeltaPath(**{name: np.array(cell[name]) for name in fields})
    return float(cell["mse"][SELECTORS[selector](path)])
