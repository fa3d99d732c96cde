"""Runs the fits of a comparison, here or on workers, and keeps each as it ends."""

import itertools
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from specope import outlets
from specope.ope.inputs import TargetPolicy
from specope.ope.results import PolicyValue
from specope.ope.running.preparation import Preparation
from specope.ope.settings import Iteration
from specope.parallel import Packer, Parcel, Workers
from specope.support.progress import Progress
from specope.support.text import printable


@dataclass(eq=False)
class Job:
    """One of an estimator's groups of policies. `results` is empty until it has ended."""

    preparation: Preparation
    targets: list[TargetPolicy]
    keys: list[str] = field(default_factory=list)
    results: list[PolicyValue] = field(default_factory=list)


@dataclass(eq=False)
class Queue:
    """Runs jobs, and counts the policies that are `done`."""

    workers: Workers
    folder: outlets.Checkpoints | None
    bar: Progress
    total: int
    done: int = 0

    def finish(self, wave: list[list[Job]]) -> None:
        """The jobs of an inner list have one preparation."""
        self.done += sum(len(job.results) for job in itertools.chain(*wave))
        left = [jobs for every in wave if (jobs := [job for job in every if not job.results])]
        if sum(map(len, left)) > 1 and self.workers.count > 1:
            with self.workers.packer() as packer:
                self._on_workers(left, packer)
        else:
            for job in itertools.chain(*left):
                self._here(job)

    def _keep(self, job: Job, results: list[PolicyValue]) -> None:
        job.results = results
        self.done += len(results)
        if self.folder is not None:
            for key, result in zip(job.keys, results, strict=True):
                self.folder.keep(key, result)

    def _here(self, job: Job) -> None:
        if self.total > 1:
            first, *others = (printable(target.name) for target in job.targets)
            label = f"{first} and {len(others)} more" if others else first
            self.bar.label = f"{label} ({self.done + len(job.targets)}/{self.total})"
        self._keep(job, job.preparation.estimate(job.targets, self.bar, self.workers))

    def _on_workers(self, left: list[list[Job]], packer: Packer) -> None:
        for job in itertools.chain(*left):
            packer.share(job.preparation.log, job.preparation.log.dataset)
            _check_travels(job, packer)
        # The first job of each list learns for the others. A lone one would idle the workers.
        firsts = [jobs[0] for jobs in left if jobs[0].preparation.has_to_learn]
        if len(firsts) == 1:
            firsts[0].preparation.learn(self.bar)
            firsts[0].preparation.learn_logger(self.bar)
        elif firsts:
            self._send(firsts, packer)
        self._send([job for job in itertools.chain(*left) if not job.results], packer)

    def _send(self, jobs: list[Job], packer: Packer) -> None:
        self._show()
        with self.workers.run([_parcel(job, packer) for job in jobs]) as ended:
            for number, (learned, results, iterations) in ended:
                job = jobs[number]
                job.preparation.learned = job.preparation.learned or learned
                self._keep(job, results)
                self._show()
                if callback := job.preparation.estimator.settings.callback:
                    for iteration in iterations:
                        callback(iteration)

    def _show(self) -> None:
        self.bar.label = f"{self.workers.count} workers"
        self.bar.show(f"{self.done} of {self.total} fits done", self.done, self.total)


def _parcel(job: Job, packer: Packer) -> Parcel:
    """The estimator and the policies travel with each job, so that none sees another's changes."""
    if job.preparation.learned is not None:
        packer.share(job.preparation.learned)
    bare = job.preparation.estimator.calling(None)
    return packer(partial(_work, replace(job.preparation, given=bare, estimator=bare), job.targets))


def _check_travels(job: Job, packer: Packer) -> None:
    for target in job.targets:
        try:
            _parcel(Job(replace(job.preparation, learned=None), [target]), packer)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(
                f"{printable(target.name)}, or a setting, cannot be sent to a worker with the "
                f"estimator {job.preparation.estimator.name!r} ({error}). Let each open its locks, "
                "files and connections when it is called, or leave `n_jobs` out."
            ) from error


def _work(
    preparation: Preparation, targets: list[TargetPolicy]
) -> tuple[Any, list[PolicyValue], list[Iteration]]:
    """In a worker. The iterations go back, so that the user's callback runs in their process."""
    iterations: list[Iteration] = []
    here = replace(preparation, estimator=preparation.estimator.calling(iterations.append))
    results = here.estimate(targets, Progress(False), Workers())
    return here.learned if preparation.has_to_learn else None, results, iterations
