"""Takes each estimator through its stages, for every seed and policy."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from specope import outlets
from specope.checks import Review
from specope.data.chunking import slices
from specope.ope import logged
from specope.ope.estimator import LOGGED, Estimator
from specope.ope.results import PolicyValue, Provenance
from specope.ope.running.jobs import Job, Queue
from specope.ope.running.keys import group_keys, log_key
from specope.ope.running.outcome import logged_value
from specope.ope.running.preparation import Preparation
from specope.ope.running.question import Question
from specope.ope.running.reducing import try_out
from specope.ope.running.remembering import for_recurrent
from specope.parallel import Workers
from specope.policies.recurrence import NeedsMemory
from specope.support.digests import digest
from specope.support.progress import Progress
from specope.support.seeding import isolated

# A checked policy holds its answers on the whole log, so only so many seeds are in hand at a time.
_SEEDS_A_WORKER = 4

Results = dict[str, PolicyValue]


def check_names(policies: Any) -> None:
    if not isinstance(policies, Mapping) or not policies:
        kind = "empty" if isinstance(policies, Mapping) else f"a {type(policies).__name__}"
        raise ValueError(
            f'`policies` is {kind}, but must map names to policies: {{"old": pi, "new": other}}.'
        )
    for name in policies:
        if not isinstance(name, str):
            raise ValueError(f"`policies` has the name {name!r}, but names must be text.")


def answer(
    question: Question,
    policies: Mapping[str, Any],
    estimators: Sequence[Estimator],
    seeds: Sequence[int],
    progress: bool | None,
    workers: Workers,
    checkpoint: Any = None,
) -> list[Results]:
    """The results under each estimator and, within that, each seed. All is checked first."""
    if not (count := sum(pi is not LOGGED for pi in policies.values())):
        return [_with_logged(question, policies, {}, seed) for seed in seeds] * len(estimators)
    with isolated(seeds[0]):
        try_out(question, estimators, policies)
        each = [
            Preparation.for_seeds(question, estimator, seeds, count) for estimator in estimators
        ]
    preparations = list(itertools.chain(*each))
    return answer_prepared(question, policies, preparations, progress, workers, checkpoint)


def answer_prepared(
    question: Question,
    policies: Mapping[str, Any],
    preparations: Sequence[Preparation],
    progress: bool | None,
    workers: Workers,
    checkpoint: Any = None,
) -> list[Results]:
    """The results under each of the `preparations`."""
    others = {name: pi for name, pi in policies.items() if pi is not LOGGED}
    with Progress(progress) as bar, isolated(preparations[0].seed):
        folder = None if checkpoint is None else outlets.open_checkpoints(checkpoint)
        queue = Queue(workers, folder, bar, len(preparations) * len(others))
        found = _estimate_any(question, others, preparations, queue)
    return [
        _with_logged(question, policies, results, preparation.seed)
        for results, preparation in zip(found, preparations, strict=True)
    ]


def _with_logged(
    question: Question, policies: Mapping[str, Any], found: Results, seed: int
) -> Results:
    has_proxies = any("proxies" in result.diagnostics.confounding for result in found.values())
    results = {
        name: found.get(name) or logged_answer(question, seed, has_proxies) for name in policies
    }
    several = len(policies) > 1
    return {name: question.named(name if several else None, r) for name, r in results.items()}


def logged_on(question: Question, review: Review, origin: Provenance) -> PolicyValue:
    """The value of `LOGGED` on a reviewed log, or on a part of it."""
    dataset, gamma = question.restated(review.dataset)
    asked = gamma, question.horizon, question.level, origin
    return logged_value(Review(dataset, review.findings), *asked)


def logged_answer(question: Question, seed: int, has_proxies: bool = False) -> PolicyValue:
    """The returns of whole episodes need no Markov state, but the rest of cut-off ones does.

    With proxies, that something is hidden is no news, and the interval allows for what it costs.
    """
    if (key := (seed, has_proxies)) not in question.logged:
        origin = question.origin.under(seed)
        spared = ("wrong_propensities", "action_in_state")  # It asks about no other action.
        strict = question.review_for(logged.NAME, spared + ("hidden_state",) * has_proxies)
        lenient = question.review_for(logged.NAME, (*spared, "hidden_deadline", "hidden_state"))
        result = logged_on(question, lenient, origin)
        if lenient.findings != strict.findings and any(map(logged.is_cut_off_note, result.notes)):
            result = logged_on(question, strict, origin)
        question.logged[key] = result
    return question.logged[key]


def _estimate_any(
    question: Question,
    policies: Mapping[str, Any],
    preparations: Sequence[Preparation],
    queue: Queue,
) -> list[Results]:
    """A recurrent policy makes itself known when it is checked, and is then set apart."""
    try:
        return _estimate(policies, preparations, queue)
    except NeedsMemory as error:
        need, name = error, error.policy
    alike = (list(group) for _, group in itertools.groupby(preparations, lambda p: p.log))
    apart = [for_recurrent(question, group, policies[name], need) for group in alike]
    others = {other: pi for other, pi in policies.items() if other != name}
    rest = _estimate_any(question, others, preparations, queue)
    found = [result for own, pi in apart for result in _estimate({name: pi}, own, queue)]
    return [these | those for these, those in zip(rest, found, strict=True)]


def _estimate(
    policies: Mapping[str, Any], preparations: Sequence[Preparation], queue: Queue
) -> list[Results]:
    of_log = cache(
        lambda log: digest(log_key(log.dataset), log.discount.gamma, log.discount.horizon)
    )
    # The keys come first, since an estimator may change its own attributes as it runs.
    keys = [
        queue.folder
        and digest(of_log(p.log), p.level, p.given.name, p.seed, p.given.fingerprint(p.log, p.seed))
        for p in preparations
    ]
    alone = queue.workers.serial or len(preparations) == 1
    size, results = 1 if alone else _SEEDS_A_WORKER * queue.workers.count, []
    # A policy may fail only where the log is read in another way, as in a table.
    for preparation in {p.log: p for p in preparations[size:]}.values():
        if all(preparation.log is not early.log for early in preparations[:size]):
            preparation.check(policies)

    for part in slices(len(preparations), size):
        # What these copies learn is let go with them.
        pairs = zip(preparations[part], keys[part], strict=True)
        wave = [_jobs(replace(p), policies, key, queue) for p, key in pairs]
        queue.finish(wave)
        for jobs in wave:
            values = (result for job in jobs for result in job.results)
            results.append(dict(zip(policies, values, strict=True)))
    return results


def _jobs(
    preparation: Preparation, policies: Mapping[str, Any], key: Any, queue: Queue
) -> list[Job]:
    """With the results that a checkpoint holds."""
    estimator = preparation.estimator
    groups = estimator.groups(preparation.check(policies))
    jobs = [Job(preparation, group) for group in groups if group]
    for job in jobs:
        if queue.folder is not None:
            further = map(preparation.given.further_answers, job.targets)
            job.keys = group_keys(key, job.targets, further)
            kept = queue.folder.load(job.keys, estimator.settings.encoder)
            job.results = list(map(preparation.judged, job.targets, kept))
    return jobs
