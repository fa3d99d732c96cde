"""Runs the fits of one or more studies: here or on workers, afresh or from a checkpoint."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from specope.data import Dataset
from specope.ope import checkpoint as stored
from specope.ope.checkpoint import Checkpoint
from specope.ope.progress import Progress
from specope.ope.result import PolicyValue, printable
from specope.ope.scout import Scout
from specope.ope.session import isolated
from specope.ope.settings import Iteration
from specope.ope.study import Plan, Study
from specope.ope.target import Target
from specope.parallel import Packer, Parcel, Workers

# Each study holds its policies' answers on the whole log, so only so many are prepared at a time.
_STUDIES_A_WORKER = 4


@dataclass(eq=False)
class _Fit:
    study: Study
    name: str
    target: Target
    path: Path | None = None
    result: PolicyValue | None = None


def evaluate_all(
    dataset: Dataset,
    policies: Mapping[str, Any],
    gamma: float,
    plans: Sequence[Plan],
    *,
    progress: bool | None,
    workers: Workers | None = None,
    checkpoint: Any = None,
) -> list[dict[str, PolicyValue]]:
    """Check every policy on the log, then evaluate each under each plan."""
    workers = workers or Workers()
    with Progress(progress) as bar, isolated(plans[0].seed, plans[0].settings.device):
        studies = Study.for_plans(dataset, gamma, plans)
        folder = None if checkpoint is None else Checkpoint(checkpoint, dataset)
        run = _Run(policies, workers, folder, bar, total=len(plans) * len(policies))
        alone = workers.serial or len(studies) == 1
        size = 1 if alone else _STUDIES_A_WORKER * workers.count
        # A policy may fail only where the log is read in another way, as in a table.
        later = {id(study.log): study for study in studies[size:]}
        for study in later.values():
            if all(study.log is not first.log for first in studies[:size]):
                for name, pi in policies.items():
                    study.target(name, pi)
        waves = (studies[start : start + size] for start in range(0, len(studies), size))
        return [results for wave in waves for results in run.evaluate(wave)]


@dataclass(eq=False)
class _Run:
    policies: Mapping[str, Any]
    workers: Workers
    checkpoint: Checkpoint | None
    bar: Progress
    total: int
    done: int = 0

    def evaluate(self, studies: Sequence[Study]) -> list[dict[str, PolicyValue]]:
        groups = [self._prepare(study) for study in studies]
        left = sum(fit.result is None for fit in itertools.chain(*groups))
        self.done += len(groups) * len(self.policies) - left
        unfinished = [fits for fits in groups if any(fit.result is None for fit in fits)]
        if left > 1 and self.workers.count > 1:
            with self.workers.packer() as packer:
                self._on_workers(unfinished, packer)
        else:
            for fits in unfinished:
                self._here(fits)
        return [{fit.name: fit.result for fit in fits if fit.result is not None} for fits in groups]

    def _prepare(self, study: Study) -> list[_Fit]:
        fits = [_Fit(study, name, study.target(name, pi)) for name, pi in self.policies.items()]
        if self.checkpoint is not None:
            plan = study.plan
            key = self.checkpoint.study_key(study.log, plan.method, plan.settings, plan.seed)
            for fit in fits:
                pi = self.policies[fit.name]
                fit.path = self.checkpoint.path(key, fit.target, pi, simulated=study.simulated)
                fit.result = stored.load(fit.path, plan.settings)
        return fits

    def _finish(self, fit: _Fit, result: PolicyValue) -> None:
        fit.result = result
        self.done += 1
        if fit.path is not None:
            stored.keep(fit.path, result)

    def _here(self, fits: list[_Fit]) -> None:
        """One fit after another. Only the passes over the log can use the workers."""
        study, scout = fits[0].study, None
        for fit in fits:
            if fit.result is None:
                if self.total > 1:
                    self.bar.label = f"{printable(fit.name)} ({self.done + 1}/{self.total})"
                scout = scout or study.scout(fits[0].target, self.bar)
                self._finish(fit, study.fit(fit.target, scout, self.bar, self.workers))

    def _on_workers(self, groups: list[list[_Fit]], packer: Packer) -> None:
        for fit in itertools.chain(*groups):
            if fit.result is None:
                _check_travels(fit, packer)
        scouts: dict[Study, Scout | None] = {}
        firsts = [fits[0] for fits in groups if fits[0].study.simulated]
        if len(firsts) == 1:
            scouts[firsts[0].study] = firsts[0].study.scout(firsts[0].target, self.bar)
        elif firsts:
            # Learning the simulator draws from the first policy's stream, so its fit goes along.
            scouts.update(self._send(firsts, scouts, packer))
        rest = [fit for fit in itertools.chain(*groups) if fit.result is None]
        scouts.update(self._send(rest, scouts, packer))

    def _send(
        self, fits: list[_Fit], scouts: Mapping[Study, Scout | None], packer: Packer
    ) -> Iterator[tuple[Study, Scout]]:
        """Finish the fits on the workers, and give the simulators that they had to learn."""
        jobs = [_job(fit, scouts.get(fit.study), packer) for fit in fits]
        self._show()
        with self.workers.run(jobs) as ended:
            for number, (scout, result, iterations) in ended:
                fit = fits[number]
                if result is not None:
                    self._finish(fit, result)
                    self._show()
                if callback := fit.study.plan.settings.callback:
                    for iteration in iterations:
                        callback(iteration)
                if scout is not None:
                    yield fit.study, scout

    def _show(self) -> None:
        self.bar.label = f"{self.workers.count} workers"
        self.bar.show(f"{self.done} of {self.total} fits done", self.done, self.total)


def _calling(study: Study, callback: Callable[[Iteration], object] | None) -> Study:
    settings = replace(study.plan.settings, callback=callback)
    return replace(study, plan=replace(study.plan, settings=settings))


def _job(fit: _Fit, scout: Scout | None, packer: Packer) -> Parcel:
    return packer(partial(_work, _calling(fit.study, None), fit.target, scout, fit.result is None))


def _check_travels(fit: _Fit, packer: Packer) -> None:
    try:
        _job(fit, None, packer)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"{printable(fit.name)}, or a setting, cannot be sent to a worker ({error}). Let it "
            "open its locks, files and connections when it is called, or leave `n_jobs` out."
        ) from error


def _work(
    study: Study, target: Target, scout: Scout | None, wanted: bool
) -> tuple[Scout | None, PolicyValue | None, list[Iteration]]:
    """In a worker. The iterations go back, so that the user's callback runs in their process."""
    iterations: list[Iteration] = []
    study, bar = _calling(study, iterations.append), Progress(False)
    learned = None if scout else study.scout(target, bar)
    result = study.fit(target, scout or learned, bar) if wanted else None
    return learned, result, iterations
