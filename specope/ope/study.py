"""Evaluates policies on one log, sharing what does not depend on the policy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.ope import diagnostics, methods
from specope.ope.diagnostics import Evidence
from specope.ope.log import Log
from specope.ope.progress import Progress
from specope.ope.qfunction import QFunction
from specope.ope.result import Diagnostics, PolicyValue, printable
from specope.ope.scout import ESTIMATOR, GUIDE, Scout
from specope.ope.selection import stage2_loss
from specope.ope.session import Session, isolated
from specope.ope.settings import Settings
from specope.ope.simulator import can_simulate
from specope.ope.target import Target
from specope.parallel import Workers
from specope.policies import PolicyError


def settings_for(method: str, keywords: dict[str, Any]) -> Settings:
    """The user's settings, checked, with those that the method fixes."""
    if method not in methods.METHODS:
        raise ValueError(f"`method` is {method!r}, but must be one of {methods.METHODS}.")
    settings = Settings.from_keywords(keywords)
    if method == "speciv":
        if "delta" in keywords and settings.delta != 0:
            raise ValueError('`method="speciv"` means `delta` 0. Use "augspeciv" to set `delta`.')
        settings = replace(settings, delta=0.0)
    if settings.update == "explicit" and method not in ("augspeciv", "speciv"):
        raise ValueError(f"`update` belongs to the spectral loop. Leave it out for {method!r}.")
    if method == "model" and not settings.simulator:
        raise ValueError('`method="model"` is the simulator. Leave `simulator` out.')
    return settings


@dataclass(frozen=True, eq=False)
class Plan:
    """How to evaluate, whatever the log and the policy."""

    method: str
    settings: Settings
    seed: int


@dataclass(frozen=True, eq=False)
class Study:
    """A plan on a log. `simulated` is whether it sends each policy through a simulator."""

    log: Log
    plan: Plan
    simulated: bool

    @classmethod
    def for_plans(cls, dataset: Dataset, gamma: float, plans: Sequence[Plan]) -> list["Study"]:
        """Check each plan against the log. Plans that differ only in their seed share a `Log`."""
        logs: dict[tuple[str, int], Log] = {}
        studies = []
        for plan in plans:
            method, settings = plan.method, plan.settings
            if gamma == 0 and settings.update == "explicit":
                raise ValueError(
                    '`update="explicit"` divides by `gamma`, which is 0. Leave `update` out.'
                )
            key = method, id(settings)
            if key not in logs:
                logs[key] = Log(dataset, gamma, settings, allow_table=method not in ("fqe", "dfiv"))
            studies.append(cls(logs[key], plan, _wants_scout(logs[key], settings, method)))
        return studies

    def target(self, name: str, pi: Any) -> Target:
        """The policy, checked on the whole log."""
        return Target(self.log, pi, self.plan.seed, printable(name))

    def scout(self, target: Target, bar: Progress) -> Scout | None:
        """The log's simulator, which every policy shares."""
        if not self.simulated:
            return None
        plan = self.plan
        with isolated(plan.seed, plan.settings.device):
            session = Session(self.log, plan.settings, plan.seed, bar)
            return Scout(session, target, ESTIMATOR if plan.method == "model" else GUIDE)

    def fit(
        self, target: Target, scout: Scout | None, bar: Progress, workers: Workers | None = None
    ) -> PolicyValue:
        """Evaluate one policy. `workers` take the shards of the passes over the log."""
        plan, survey = self.plan, None
        session = Session(self.log, plan.settings, plan.seed, bar, workers)
        notes = self.log.dataset.notes + target.notes
        with isolated(plan.seed, plan.settings.device):
            try:
                survey = None if scout is None else scout.survey(session, target)
            except PolicyError as error:
                if plan.method == "model":
                    raise
                notes += (_NO_SURVEY.format(error),)
            return _result(methods.run(session, target, survey, plan.method), notes)


_NO_SURVEY = (
    "The policy failed on simulated states, so coverage was not measured and there is no second "
    "opinion. Make it accept any state in the logged range, or pass `simulator=False`. ({})"
)


def _wants_scout(log: Log, settings: Settings, method: str) -> bool:
    if log.states is not None:
        return False
    if method == "model" and not can_simulate(log):
        raise ValueError(
            '`method="model"` needs episodes of more than one step, and observations of at most '
            "256 numbers with no images and no `encoder`. Use the default method."
        )
    return settings.simulator and settings.update == "implicit" and can_simulate(log)


def _result(evidence: Evidence, notes: tuple[str, ...]) -> PolicyValue:
    log, estimate, survey = evidence.session.log, evidence.estimate, evidence.survey
    unit, dataset, learned = log.unit, log.dataset, estimate.learned
    doubts, uncertainty = diagnostics.doubts(evidence), evidence.uncertainty.times(unit)
    value, second = evidence.value * unit, evidence.second_opinion
    uncovered = None if survey is None else survey.coverage.uncovered
    if estimate.table.size:
        uncovered = float(estimate.unseen.sum()) / estimate.horizon
    return PolicyValue(
        value=value,
        interval=uncertainty.around(value),
        stderr=uncertainty.stderr,
        reliable=not doubts,
        warnings=doubts + notes,
        method=evidence.method,
        gamma=log.gamma,
        history=tuple((learned.history.mean(1) * unit).tolist()),
        diagnostics=Diagnostics(
            converged=learned.converged,
            effective_share=estimate.influence.effective_share,
            concentration=tuple(estimate.influence.concentration().tolist()),
            uncovered=uncovered,
            lacking_actions=diagnostics.lacking_actions(evidence),
            simulated_share=estimate.simulated_share,
            second_opinion=None if second is None else second * unit,
            sampling_stderr=uncertainty.size("sampling"),
            fit_values=tuple((estimate.fit_values * unit).tolist()),
            fit_history=tuple(map(tuple, (learned.history.T * unit).tolist())),
            deltas=evidence.deltas,
            table=bool(estimate.table.size),
            stage2_loss=stage2_loss(evidence.target, estimate) * unit * unit,
            return_bounds=(log.bounds[0] * unit, log.bounds[1] * unit),
            n_rows=len(dataset),
            n_episodes=dataset.n_episodes,
            n_dropped=dataset.n_dropped,
        ),
        _q=QFunction(
            log.state_coder,
            log.action_coder,
            learned.trunk,
            estimate.readout,
            unit,
            log.bounds,
            np.zeros(0, np.uint64) if log.states is None else log.states.keys,
            estimate.table,
        ),
        _uncertainty=uncertainty,
    )
