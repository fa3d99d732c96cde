"""Runs the fits of one or more studies: here or on workers, afresh or from a checkpoint."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    """One policy, or a group that shares its features. `results` is empty until it has ended."""

    study: Study
    targets: list[Target]
    paths: list[Path] = field(default_factory=list)
    results: list[PolicyValue] = field(default_factory=list)

    @property
    def label(self) -> str:
        first, *others = (printable(target.name) for target in self.targets)
        return f"{first} and {len(others)} more" if others else first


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
        by_study = [self._prepare(study) for study in studies]
        self.done += sum(len(fit.results) for fit in itertools.chain(*by_study))
        left = [fit for fit in itertools.chain(*by_study) if not fit.results]
        unfinished = [fits for fits in by_study if not all(fit.results for fit in fits)]
        if len(left) > 1 and self.workers.count > 1:
            with self.workers.packer() as packer:
                for fit in left:
                    _check_travels(fit, packer)
                self._on_workers(unfinished, packer)
        else:
            for fits in unfinished:
                self._here(fits)
        results = ((result for fit in fits for result in fit.results) for fits in by_study)
        return [dict(zip(self.policies, own, strict=True)) for own in results]

    def _prepare(self, study: Study) -> list[_Fit]:
        fits = [
            _Fit(study, [study.target(name, self.policies[name]) for name in group])
            for group in study.groups(list(self.policies))
        ]
        if self.checkpoint is not None:
            plan = study.plan
            key = self.checkpoint.study_key(study.log, plan.method, plan.settings, plan.seed)
            for fit in fits:
                group = {target: self.policies[target.name] for target in fit.targets}
                fit.paths = self.checkpoint.paths(key, group, simulated=study.simulated)
                found = [stored.load(path, plan.settings) for path in fit.paths]
                kept = [result for result in found if result is not None]
                fit.results = kept if len(kept) == len(found) else []
        return fits

    def _finish(self, fit: _Fit, results: list[PolicyValue]) -> None:
        fit.results = results
        self.done += len(results)
        for path, result in zip(fit.paths, results, strict=False):
            stored.keep(path, result)

    def _here(self, fits: list[_Fit]) -> None:
        """One fit after another. Only the passes over the log can use the workers."""
        study, scout = fits[0].study, None
        for fit in fits:
            if not fit.results:
                if self.total > 1:
                    self.bar.label = f"{fit.label} ({self.done + len(fit.targets)}/{self.total})"
                scout = scout or study.scout(self.bar)
                self._finish(fit, study.fit(fit.targets, scout, self.bar, self.workers))

    def _on_workers(self, by_study: list[list[_Fit]], packer: Packer) -> None:
        scouts: dict[Study, Scout | None] = {}
        left = [[fit for fit in fits if not fit.results] for fits in by_study]
        firsts = [fits[0] for fits in left if fits[0].study.simulated]
        if len(firsts) == 1:
            scouts[firsts[0].study] = firsts[0].study.scout(self.bar)
        elif firsts:
            # Each study's first fit learns the simulator for the others.
            scouts.update(self._send(firsts, scouts, packer))
        rest = [fit for fit in itertools.chain(*left) if not fit.results]
        scouts.update(self._send(rest, scouts, packer))

    def _send(
        self, fits: list[_Fit], scouts: Mapping[Study, Scout | None], packer: Packer
    ) -> Iterator[tuple[Study, Scout]]:
        """Finish the fits on the workers, and give the simulators that they had to learn."""
        jobs = [_job(fit, scouts.get(fit.study), packer) for fit in fits]
        self._show()
        with self.workers.run(jobs) as ended:
            for number, (scout, results, iterations) in ended:
                fit = fits[number]
                self._finish(fit, results)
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
    return packer(partial(_work, _calling(fit.study, None), fit.targets, scout))


def _check_travels(fit: _Fit, packer: Packer) -> None:
    for target in fit.targets:
        try:
            _job(_Fit(fit.study, [target]), None, packer)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(
                f"{printable(target.name)}, or a setting, cannot be sent to a worker ({error}). "
                "Let it open its locks, files and connections when it is called, or leave "
                "`n_jobs` out."
            ) from error


def _work(
    study: Study, targets: list[Target], scout: Scout | None
) -> tuple[Scout | None, list[PolicyValue], list[Iteration]]:
    """In a worker. The iterations go back, so that the user's callback runs in their process."""
    iterations: list[Iteration] = []
    study, bar = _calling(study, iterations.append), Progress(False)
    learned = None if scout else study.scout(bar)
    return learned, study.fit(targets, scout or learned, bar), iterations
