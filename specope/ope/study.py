"""Evaluates policies on one log, sharing what does not depend on the policy."""

from collections.abc import Mapping
from dataclasses import replace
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


def evaluate_all(
    dataset: Dataset,
    policies: Mapping[str, Any],
    gamma: float,
    *,
    method: str,
    settings: Settings,
    seed: int,
    progress: bool | None,
) -> dict[str, PolicyValue]:
    """Check every policy on the log, then evaluate each in turn."""
    if gamma == 0 and settings.update == "explicit":
        raise ValueError('`update="explicit"` divides by `gamma`, which is 0. Leave `update` out.')
    with Progress(progress) as bar, isolated(seed, settings.device):
        log = Log(dataset, gamma, settings, allow_table=method not in ("fqe", "dfiv"))
        wants_scout = _wants_scout(log, settings, method)
        targets = {name: Target(log, pi, seed, printable(name)) for name, pi in policies.items()}
        scout, results = None, {}
        for number, (name, target) in enumerate(targets.items(), 1):
            if len(targets) > 1:
                bar.label = f"{printable(name)} ({number}/{len(targets)})"
            session, survey = Session(log, settings, seed, bar), None
            notes = dataset.notes + target.notes
            if wants_scout:
                scout = scout or Scout(session, target, ESTIMATOR if method == "model" else GUIDE)
                try:
                    survey = scout.survey(session, target)
                except PolicyError as error:
                    if method == "model":
                        raise
                    notes += (_NO_SURVEY.format(error),)
            with isolated(seed, settings.device):
                results[name] = _result(methods.run(session, target, survey, method), notes)
        return results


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
        uncovered = estimate.unseen / estimate.horizon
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
