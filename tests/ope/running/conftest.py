from types import SimpleNamespace

import numpy as np
import pytest
import torch
import toys

from specope import Dataset
from specope.ope.estimators.base import BellmanEstimator
from specope.ope.inputs import CodedLog
from specope.ope.simulator.mixture import MixtureModel


@pytest.fixture
def quick():
    """Settings under which a fit takes a moment. These tests compare runs, not values."""
    return {"min_iterations": 2, "max_iterations": 2, "steps": 3, "hidden": (8,), "n_features": 3}


@pytest.fixture
def drift():
    return Dataset(**toys.drift(episodes=30))


@pytest.fixture
def policies():
    """A closure, a random lambda and a torch module."""
    module = torch.nn.Linear(1, 1)
    torch.nn.init.constant_(module.weight, -0.2)
    torch.nn.init.constant_(module.bias, 0.3)
    return {
        "closure": toys.constant(0.1),
        "random": lambda s: np.random.normal(0, 0.2, (len(s), 1)),  # noqa: NPY002
        "module": module,
    }


@pytest.fixture
def small_shards(monkeypatch):
    """Cuts the log of 600 rows into several shards."""
    monkeypatch.setattr(CodedLog, "affordable", lambda self, rows: min(rows, 512))


@pytest.fixture
def here(monkeypatch):
    """Counts the fits and the simulators that this process trains, and shortens the latter."""
    counts = SimpleNamespace(fits=0, simulators=0)
    run, fit = BellmanEstimator.estimate_group, MixtureModel.fit

    def counted_run(*arguments):
        counts.fits += 1
        return run(*arguments)

    def counted_fit(self, *arguments):
        counts.simulators += 1
        self._steps = 10
        return fit(self, *arguments)

    monkeypatch.setattr(BellmanEstimator, "estimate_group", counted_run)
    monkeypatch.setattr(MixtureModel, "fit", counted_fit)
    return counts


@pytest.fixture
def assert_same():
    def check(found, expected):
        assert list(found) == list(expected)
        for key, result in expected.items():
            assert found[key].value == pytest.approx(result.value, rel=1e-6)
            assert found[key].interval == pytest.approx(result.interval, rel=1e-6)
            assert found[key].warnings == result.warnings

    return check
