"""`check_estimator` passes each built-in estimator, and catches each kind of fault."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest

from specope.ope import METHODS, Estimate
from specope.ope.estimators.base import BellmanEstimator
from specope.ope.estimators.importance.doubly_robust import DoublyRobust
from specope.ope.estimators.registry import BUILT_IN
from specope.testing import check_estimator

Counts = runpy.run_path(str(Path(__file__).parents[1] / "examples/own_estimator.py"))["Counts"]


@pytest.mark.parametrize("kind", BUILT_IN, ids=METHODS)
def test_every_built_in_estimator_passes(kind, monkeypatch):
    if not issubclass(kind, BellmanEstimator):
        return check_estimator(kind(steps=5) if issubclass(kind, DoublyRobust) else kind)
    # Less training than by default, to keep the test short.
    small = {"steps": 10, "hidden": (16,), "n_features": 4, "n_fits": 2, "learning_rate": 0.02}
    monkeypatch.setattr(kind, "budget", kind.budget._replace(steps=300, visits=8000))
    check_estimator(kind(simulator=kind.needs_rollouts, **small), continuous=True)


class Faulty(Counts):
    name = "faulty"

    def __init__(self, before=lambda problem: problem, after=dict):
        super().__init__(resamples=3, sweeps=20)
        self.before, self.after = before, after

    def estimate(self, problem):
        found = super().estimate(self.before(problem))
        return dataclasses.replace(found, **self.after(value=found.value))


class MeanReward:
    name = "mean-reward"

    def estimate(self, problem):
        return Estimate(value=problem.dataset.rewards.mean() / (1 - problem.gamma), stderr=100)


def scribble(problem):
    problem.dataset.rewards[0] += 1e-9
    return problem


class LoggedStepsOnly(Counts):
    def estimate(self, problem):
        self.sweeps = int(np.bincount(problem.dataset.episode_id).max())
        return super().estimate(problem)


def test_the_estimator_that_the_faults_are_put_into_passes():
    check_estimator(Faulty())


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (MeanReward(), "(?s)'mean-reward' failed.*ignore the policy"),
        (Faulty(lambda p: dataclasses.replace(p, gamma=p.gamma / 2)), "the true value is"),
        (Faulty(after=lambda value: {"value": value / 2, "stderr": 50}), "the true value is"),
        (Faulty(after=lambda value: {"value": np.nan}), "`value` nan"),
        (Faulty(after=lambda value: {"q": lambda s, a: np.zeros((len(a), 2))}), "its `q` gave"),
        (
            Faulty(after=lambda value: {"value": value + np.random.default_rng().random() / 50}),
            "one seed",
        ),
        (LoggedStepsOnly(3), "failed these checks:\n- Switch .episodes are cut off after 3 steps"),
        (Faulty(scribble), "changed the log"),
        (Faulty(lambda problem: 1 / 0), "ZeroDivisionError"),
        (object(), "a `name` and a method"),
    ],
)
def test_a_fault_is_named(estimator, message):
    with pytest.raises(AssertionError, match=message):
        check_estimator(estimator)
