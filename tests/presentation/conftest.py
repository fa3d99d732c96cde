import dataclasses

import numpy as np
import pytest
import toys

from specope import Comparison, evaluate_policy
from specope.ope import Baseline
from specope.ope.uncertainty import Uncertainty


@pytest.fixture(scope="session")
def fitted():
    log = toys.drift(50)
    return evaluate_policy(log, toys.constant(0.2), 0.9, simulator=False, steps=10)


@pytest.fixture
def result(fitted):
    """Builds a result with the given numbers."""

    def build(value=1.0, stderr=0.1, *, warnings=(), **diagnostics):
        noise = Uncertainty({"sampling": np.zeros(1)}, unpaired=stderr * stderr)
        return dataclasses.replace(
            fitted,
            value=value,
            stderr=stderr,
            interval=noise.around(value),
            reliable=not warnings,
            warnings=warnings,
            diagnostics=dataclasses.replace(fitted.diagnostics, **diagnostics),
            _uncertainty=noise,
        )

    return build


@pytest.fixture
def comparison(result):
    """Builds a comparison from results by name, or from names alone."""

    def build(results, baseline=None):
        if not isinstance(results, dict):
            results = {name: result(-float(i)) for i, name in enumerate(results)}
        if baseline is not None:
            interval = (baseline - 0.5, baseline + 0.5)
            baseline = Baseline(value=baseline, interval=interval, n_episodes=9)
        return Comparison(results=results, baseline=baseline)

    return build
