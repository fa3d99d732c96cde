"""Takes each estimator through its stages, for every seed and policy."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from specope import outlets
from specope.checks import Finding
from specope.data import Dataset
from specope.data.chunking import slices
from specope.ope import logged
from specope.ope.estimator import LOGGED, Estimator, Problem
from specope.ope.inputs import CodedLog, TargetPolicy
from specope.ope.results import PolicyValue, Provenance, start_columns
from specope.ope.running.adapter import staged
from specope.ope.running.keys import group_keys, log_key
from specope.ope.running.outcome import logged_value, policy_value
from specope.ope.running.question import Question
from specope.ope.running.stages import StagedEstimator
from specope.ope.settings import Iteration
from specope.ope.uncertainty import LEVEL
from specope.parallel import Packer, Parcel, Workers
from specope.support.digests import digest
from specope.support.progress import Progress
from specope.support.seeding import isolated
from specope.support.text import printable

# A checked policy holds its answers on the whole log, so only so many seeds are in hand at a time.
_SEEDS_A_WORKER = 4


@dataclass(eq=False)
class _Job:
    """One group of policies under one estimator and seed. `results` is empty until it has ended."""

    estimator: StagedEstimator
    targets: list[TargetPolicy]
    provenance: Provenance | None = None
    findings: tuple[Finding, ...] = ()
    keys: list[str] = field(default_factory=list)
    results: list[PolicyValue] = field(default_factory=list)

    @property
    def pretrains(self) -> bool:
        return self.estimator.pretrains(self.targets[0].log)

    def pretrain(self, progress: Progress) -> Any:
        log, seed = self.targets[0].log, self.targets[0].problem.seed
        return self.estimator.pretrain(log, seed, progress) if self.pretrains else None

    def keep(self, results: Iterable[PolicyValue]) -> None:
        self.results = [result.with_findings(self.findings) for result in results]

    def run(self, shared: Any, progress: Progress, workers: Workers) -> list[PolicyValue]:
        estimates = self.estimator.estimate_group(self.targets, shared, progress, workers)
        pairs, name = zip(self.targets, estimates, strict=True), self.estimator.name
        return [policy_value(target, own, name, self.provenance) for target, own in pairs]


def evaluate_all(
    dataset: Dataset,
    policies: Mapping[str, Any],
    gamma: float,
    estimators: Sequence[Estimator],
    seeds: Sequence[int],
    progress: bool | None,
    workers: Workers,
    checkpoint: Any = None,
    *,
    horizon: int | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    source: object = None,
) -> list[dict[str, PolicyValue]]:
    """The results under each estimator and, within that, each seed. All is checked first."""
    question = Question(dataset, gamma, horizon, level, overrule, source)
    return answer(question, policies, estimators, seeds, progress, workers, checkpoint)


def answer(
    question: Question,
    policies: Mapping[str, Any],
    estimators: Sequence[Estimator],
    seeds: Sequence[int],
    progress: bool | None,
    workers: Workers,
    checkpoint: Any = None,
) -> list[dict[str, PolicyValue]]:
    """The same, for a caller that has a use for the log's review too."""
    origin = Provenance.of(question.dataset, question.source)
    others = {name: pi for name, pi in policies.items() if pi is not LOGGED}
    found: list[dict[str, PolicyValue]] = [{} for _ in range(len(estimators) * len(seeds))]
    if others:
        found = _estimate(
            question, origin, others, estimators, seeds, progress, workers, checkpoint
        )
    if len(others) < len(policies):
        own = [_logged(question, origin.under(seed)) for seed in seeds]
        found = [dict.fromkeys(policies, v) | rest for rest, v in zip(found, itertools.cycle(own))]

    columns = start_columns(question.review.dataset)

    def named(name: str, result: PolicyValue) -> PolicyValue:
        """Checkpoints know a policy by its answers and a log by its rows, and keep no names."""
        made = result.provenance or origin
        provenance = replace(made, log=origin.log, policy=name if len(policies) > 1 else None)
        starts = result._starts and replace(result._starts, columns=columns)
        return replace(result, provenance=provenance, _starts=starts)

    return [{name: named(name, result) for name, result in run.items()} for run in found]


def _logged(question: Question, provenance: Provenance) -> PolicyValue:
    """The returns of whole episodes need no Markov state, but the rest of cut-off ones does."""
    asked = question.gamma, question.horizon, question.level, provenance
    spared = ("wrong_propensities", "action_in_state")  # It asks about no other action.
    strict = question.review_for(logged.NAME, spared)
    lenient = question.review_for(logged.NAME, (*spared, "hidden_deadline", "hidden_state"))
    result = logged_value(lenient, *asked)
    if lenient.findings == strict.findings or not any(map(logged.is_cut_off_note, result.notes)):
        return result
    return logged_value(strict, *asked)


def _estimate(
    question: Question,
    origin: Provenance,
    policies: Mapping[str, Any],
    estimators: Sequence[Estimator],
    seeds: Sequence[int],
    progress: bool | None,
    workers: Workers,
    checkpoint: Any,
) -> list[dict[str, PolicyValue]]:
    gamma, horizon, level = question.gamma, question.horizon, question.level

    def checked(log: CodedLog, seed: int) -> list[TargetPolicy]:
        problems = (
            Problem(log.dataset, pi, gamma, seed, name, horizon, level)
            for name, pi in policies.items()
        )
        return [TargetPolicy(log, problem) for problem in problems]

    with Progress(progress) as bar, isolated(seeds[0]):
        logs, findings = [], {}
        for own in map(staged, estimators):
            review = question.review_for(own.name, own.unaffected_by(question.review.dataset))
            logs.append((own, log := own.prepare(review.dataset, gamma, horizon)))
            findings[log] = review.findings
        folder = None if checkpoint is None else outlets.open_checkpoints(checkpoint)
        base = cache(lambda dataset: digest(log_key(dataset), gamma, horizon, level))
        # The keys come first, since an estimator may change its own attributes as it runs.
        runs = [
            (
                e,
                log,
                seed,
                folder and digest(base(log.dataset), e.name, seed, e.fingerprint(log, seed)),
            )
            for (e, log), seed in itertools.product(logs, seeds)
        ]
        size = 1 if workers.serial or len(runs) == 1 else _SEEDS_A_WORKER * workers.count
        # A policy may fail only where the log is read in another way, as in a table.
        for _, log in logs[math.ceil(size / len(seeds)) :]:
            checked(log, seeds[0])
        queue, results = _Queue(workers, folder, bar, len(runs) * len(policies)), []
        for part in slices(len(runs), size):
            wave = []
            for estimator, log, seed, key in runs[part]:
                provenance = origin.under(seed, estimator.chosen_settings)
                groups = estimator.groups(checked(log, seed))
                wave.append([_Job(estimator, group, provenance, findings[log]) for group in groups])
                if folder and key:
                    for job in wave[-1]:
                        further = map(estimator.further_answers, job.targets)
                        job.keys = group_keys(key, job.targets, further)
                        kept = folder.load(job.keys, estimator.settings.encoder)
                        job.keep(kept)
            queue.finish(wave)
            for jobs in wave:
                values = (result for job in jobs for result in job.results)
                results.append(dict(zip(policies, values, strict=True)))
        return results


@dataclass(eq=False)
class _Queue:
    """Runs jobs, and counts the policies that are `done`."""

    workers: Workers
    folder: outlets.Checkpoints | None
    bar: Progress
    total: int
    done: int = 0

    def finish(self, wave: list[list[_Job]]) -> None:
        """The jobs of an inner list have one estimator and seed, and share their pretraining."""
        self.done += sum(len(job.results) for job in itertools.chain(*wave))
        left = [jobs for own in wave if (jobs := [job for job in own if not job.results])]
        if sum(map(len, left)) > 1 and self.workers.count > 1:
            with self.workers.packer() as packer:
                self._on_workers(left, packer)
        else:
            for jobs in left:
                self._here(jobs)

    def _keep(self, job: _Job, results: list[PolicyValue]) -> None:
        job.keep(results)
        self.done += len(results)
        if self.folder is not None:
            for key, result in zip(job.keys, job.results, strict=True):
                self.folder.keep(key, result)

    def _here(self, jobs: list[_Job]) -> None:
        shared = None
        for job in jobs:
            if self.total > 1:
                first, *others = (printable(target.name) for target in job.targets)
                label = f"{first} and {len(others)} more" if others else first
                self.bar.label = f"{label} ({self.done + len(job.targets)}/{self.total})"
            shared = shared or job.pretrain(self.bar)
            self._keep(job, job.run(shared, self.bar, self.workers))

    def _on_workers(self, left: list[list[_Job]], packer: Packer) -> None:
        for job in itertools.chain(*left):
            _check_travels(job, packer)
        # The first job of each list pretrains for the others. A lone one would idle the workers.
        firsts = [jobs[0] for jobs in left if jobs[0].pretrains]
        if len(firsts) == 1:
            shared = {firsts[0]: firsts[0].pretrain(self.bar)}
        else:
            shared = self._send(dict.fromkeys(firsts), packer) if firsts else {}
        rest = {job: shared.get(jobs[0]) for jobs in left for job in jobs if not job.results}
        self._send(rest, packer)

    def _send(self, shared: dict[_Job, Any], packer: Packer) -> dict[_Job, Any]:
        """Finish the jobs on the workers, and return what they had to pretrain."""
        jobs, pretrained = list(shared), {}
        self._show()
        with self.workers.run([_parcel(job, shared[job], packer) for job in jobs]) as ended:
            for number, (learned, results, iterations) in ended:
                job = jobs[number]
                pretrained[job] = learned
                self._keep(job, results)
                self._show()
                if callback := job.estimator.settings.callback:
                    for iteration in iterations:
                        callback(iteration)
        return pretrained

    def _show(self) -> None:
        self.bar.label = f"{self.workers.count} workers"
        self.bar.show(f"{self.done} of {self.total} fits done", self.done, self.total)


def _parcel(job: _Job, shared: Any, packer: Packer) -> Parcel:
    bare = _Job(job.estimator.calling(None), job.targets, job.provenance)
    return packer(partial(_work, bare, shared))


def _check_travels(job: _Job, packer: Packer) -> None:
    for target in job.targets:
        try:
            _parcel(_Job(job.estimator, [target]), None, packer)
        except (OSError, MemoryError):
            raise
        except Exception as error:
            raise ValueError(
                f"{printable(target.name)}, or a setting, cannot be sent to a worker with the "
                f"estimator {job.estimator.name!r} ({error}). Let each open its locks, files and "
                "connections when it is called, or leave `n_jobs` out."
            ) from error


def _work(job: _Job, shared: Any) -> tuple[Any, list[PolicyValue], list[Iteration]]:
    """In a worker. The iterations go back, so that the user's callback runs in their process."""
    iterations: list[Iteration] = []
    job.estimator, bar = job.estimator.calling(iterations.append), Progress(False)
    learned = None if shared else job.pretrain(bar)
    return learned, job.run(shared or learned, bar, Workers()), iterations
