"""Evaluates policies on one log, sharing what does not depend on the policy."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from specope.data import Dataset
from specope.ope import diagnostics, methods
from specope.ope.coding import slices
from specope.ope.diagnostics import Evidence
from specope.ope.log import Log
from specope.ope.loop import SUBSAMPLE
from specope.ope.progress import Progress
from specope.ope.qfunction import QFunction
from specope.ope.result import Diagnostics, PolicyValue
from specope.ope.scout import ESTIMATOR, GUIDE, Scout, Survey
from specope.ope.selection import stage2_losses
from specope.ope.session import Session, isolated
from specope.ope.settings import Settings
from specope.ope.simulator import can_simulate
from specope.ope.target import Target
from specope.parallel import Workers, one_thread
from specope.policies import PolicyError

# Ten policies that share their features take about as long as three that do not.
_SMALLEST_GROUP = 4
_LARGEST_GROUP = 10
_FEW_WEIGHTS = 100_000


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
        return Target(self.log, pi, self.plan.seed, name)

    @contextmanager
    def _session(self, bar: Progress, workers: Workers | None = None) -> Iterator[Session]:
        plan = self.plan
        limit = one_thread() if _is_small(self.log, plan.settings) else nullcontext(1)
        with isolated(plan.seed, plan.settings.device), limit as threads:
            yield Session(self.log, plan.settings, plan.seed, bar, workers, threads)

    def scout(self, bar: Progress) -> Scout | None:
        """The log's simulator, which every policy shares."""
        if not self.simulated:
            return None
        with self._session(bar) as session:
            return Scout(session, ESTIMATOR if self.plan.method == "model" else GUIDE)

    def groups(self, names: Sequence[str]) -> list[list[str]]:
        """The policies that learn their features together. A later name changes no full group."""
        settings, groups = self.plan.settings, []
        share = settings.share_features if methods.can_share(self.plan.method, settings) else False
        # A group would cut down a sample that memory has already made small.
        ample = self.log.affordable(SUBSAMPLE) == SUBSAMPLE
        for part in slices(len(names), _LARGEST_GROUP):
            group = list(names[part])
            together = ample and len(group) >= _SMALLEST_GROUP if share is None else share
            groups += [group] if together else [[name] for name in group]
        return groups

    def fit(
        self,
        targets: Sequence[Target],
        scout: Scout | None,
        bar: Progress,
        workers: Workers | None = None,
    ) -> list[PolicyValue]:
        """Evaluate a group of policies. `workers` take the shards of the passes over the log."""
        plan = self.plan
        surveys: dict[Target, Survey | None] = dict.fromkeys(targets)
        notes = {target: self.log.dataset.notes + target.notes for target in targets}
        with self._session(bar, workers) as session:
            for target, survey in (scout.survey(session, targets) if scout else {}).items():
                if not isinstance(survey, PolicyError):
                    surveys[target] = survey
                elif plan.method == "model":
                    raise survey
                else:
                    notes[target] += (_NO_SURVEY.format(survey),)
            found = methods.run(session, surveys, plan.method)
            losses = stage2_losses(targets, [evidence.estimate for evidence in found])
            return list(map(_result, found, notes.values(), losses.tolist()))


_NO_SURVEY = (
    "The policy failed on simulated states, so coverage was not measured and there is no second "
    "opinion. Make it accept any state in the logged range, or pass `simulator=False`. ({})"
)


def _is_small(log: Log, settings: Settings) -> bool:
    """Whether the networks are too small for torch's threads to speed them up."""
    sizes = (log.state_coder.width + log.action_coder.width, *settings.hidden)
    weights = sum(p * q for p, q in itertools.pairwise(sizes))
    return log.device.type == "cpu" and not log.state_coder.raw.any() and weights <= _FEW_WEIGHTS


def _wants_scout(log: Log, settings: Settings, method: str) -> bool:
    if log.states is not None:
        return False
    if method == "model" and not can_simulate(log):
        raise ValueError(
            '`method="model"` needs episodes of more than one step, and observations of at most '
            "256 numbers with no images and no `encoder`. Use the default method."
        )
    return settings.simulator and settings.update == "implicit" and can_simulate(log)


def _result(evidence: Evidence, notes: tuple[str, ...], stage2_loss: float) -> PolicyValue:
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
            stage2_loss=stage2_loss * unit * unit,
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
