"""The calls that users make."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from specope.data import Dataset, as_dataset
from specope.ope import backtesting
from specope.ope.cross_validation import check_learner, cross_validate
from specope.ope.estimator import Estimator
from specope.ope.estimators.registry import Method, make_estimator, takes_settings
from specope.ope.horizon import check_average, check_horizon, check_per
from specope.ope.memory import check_history
from specope.ope.results import Backtest, Comparison, PolicyValue, Sweep, fingerprint_of
from specope.ope.running import PreparedLog, Question, answer, check_names, tested
from specope.ope.settings import check_gamma, check_seed
from specope.ope.uncertainty import LEVEL, check_level
from specope.parallel import Workers
from specope.support.advice import AdvisedError, Option


def evaluate_policy(
    dataset: Any,
    pi: Any,
    gamma: float,
    *,
    horizon: int | None = None,
    per: Any = None,
    average: bool = False,
    history: int | str | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    backtest: bool | Backtest = False,
    method: Method = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    n_jobs: int | None = None,
    backend: str = "local",
    **settings: Any,
) -> PolicyValue:
    """Estimate the expected discounted return of `pi` from the log's start states.

    Args:
        dataset: A `Dataset`, a dict of its arguments, or whatever `load_dataset` takes.
        pi: A function of a batch of observations, a table, a torch module, or a
            Stable-Baselines3 or d3rlpy model. `specope.LOGGED` stands for whatever made the log.
        gamma: The discount, from 0 to 1. 1 needs a `horizon`, or episodes that terminate.
        horizon: How many steps count. None counts them all.
        per: The span of the log's `times` for which `gamma` is the discount, such as "1D", or a
            number where the times are numbers. None discounts by the row.
        average: Whether the value is the reward per step in the long run. `gamma` must be 1.
        history: "auto" adds summaries of the episode's past to the state, if that hides anything.
            A number adds so many steps as they are. The policy sees neither.
        level: That of every interval in the result.
        overrule: The names of findings of `check_log` that are to be notes, and no doubts.
        backtest: Whether to run `specope.backtest` too, or one already run on this log. Its miss
            widens the interval, and its failure is a doubt.
        method: One of the names in `specope.ope.METHODS`, an `Estimator`, or the class of one.
        seed: The same seed gives the same result.
        progress: Whether to draw a bar. None draws on a terminal or in a notebook only.
        n_jobs: How many workers share the passes over a large log; -1 is one for each core.
            None is no workers, or with Ray the whole cluster.
        backend: "local" for processes on this machine, or "ray".
        **settings: The fields of `specope.ope.Settings`, or the arguments of a class.

    Raises:
        ValueError: For bad input, before any training. Doubt about the result is not an error:
            it makes `reliable` false and adds to `doubts`.
    """
    asked = _asked(horizon, level, overrule, history, per, average)
    run = backtest, make_estimator(method, settings), seed, progress, Workers(n_jobs, backend)
    return _prepared(dataset, gamma, asked, *run, policies=1).evaluate(pi)


def prepare(
    dataset: Any,
    gamma: float,
    *,
    horizon: int | None = None,
    per: Any = None,
    average: bool = False,
    history: int | str | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    backtest: bool | Backtest = False,
    method: Method = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    n_jobs: int | None = None,
    backend: str = "local",
    **settings: Any,
) -> PreparedLog:
    """Do once all that does not depend on the policy, so that each policy then takes seconds.

    That is the check of the log, the simulator and the first features. The arguments are those of
    `evaluate_policy`, whose very results it gives with `share_features=False`.
    """
    asked = _asked(horizon, level, overrule, history, per, average)
    run = backtest, make_estimator(method, settings), seed, progress, Workers(n_jobs, backend)
    return _prepared(dataset, gamma, asked, *run, policies=math.inf).learn()


def _prepared(
    dataset: Any,
    gamma: float,
    asked: dict[str, Any],
    backtest: Any,
    estimator: Estimator,
    seed: int,
    progress: bool | None,
    workers: Workers,
    policies: float,
) -> PreparedLog:
    """Nothing is trained yet, so that a policy can be checked first."""
    gamma, seed = check_gamma(gamma), check_seed(seed)
    question = Question(as_dataset(dataset), gamma, source=dataset, **asked)
    test = _backtest(backtest, question.dataset, gamma, estimator, seed, progress, asked)
    return PreparedLog(
        question, estimator, seed, policies, progress=progress, workers=workers, backtest=test
    )


def evaluate_learner(
    dataset: Any,
    learn: Callable[[Dataset], Any],
    gamma: float,
    folds: int = 5,
    *,
    horizon: int | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    backtest: bool | Backtest = False,
    method: Method = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    n_jobs: int | None = None,
    backend: str = "local",
    **settings: Any,
) -> PolicyValue:
    """Estimate the value of learning a policy from such a log, by cross-validation.

    A log flatters a policy that was learned from it, and no check can see that. So the episodes of
    each fold judge the policy that was learned without them, and the result pools the folds. It has
    no Q and no groups. The other arguments are those of `evaluate_policy`.

    Args:
        learn: Takes a `Dataset` of the episodes outside a fold, and returns a policy. It must do
            all that depends on the log, the choice of its own settings included.
        folds: How many parts the episodes are dealt into, by `seed`.
    """
    check_learner(learn, folds)
    for name in settings.keys() & {"per", "average"}:
        raise AdvisedError(
            "`evaluate_learner` cannot take `%s`. Learn on one part of `Dataset.split`, and call "
            "`evaluate_policy` on the other.",
            Option(name),
        )
    gamma, estimator, seed = check_gamma(gamma), make_estimator(method, settings), check_seed(seed)
    asked, workers = _asked(horizon, level, overrule), Workers(n_jobs, backend)
    question = Question(as_dataset(dataset), gamma, source=dataset, **asked)
    test = _backtest(backtest, question.dataset, gamma, estimator, seed, progress, asked)
    result = cross_validate(question, learn, int(folds), estimator, seed, progress, workers)
    return tested(result, test)


def compare_policies(
    dataset: Any,
    policies: Mapping[str, Any],
    gamma: float,
    *,
    horizon: int | None = None,
    per: Any = None,
    average: bool = False,
    history: int | str | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    backtest: bool | Backtest = False,
    method: Method = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    n_jobs: int | None = None,
    backend: str = "local",
    checkpoint: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Comparison:
    """Rank the named `policies` on one log. The other arguments are those of `evaluate_policy`.

    With `specope.LOGGED` among them, its `difference` from another is the gain from switching.
    Four or more policies share their first features, as they do in `prepare`.

    Args:
        n_jobs: How many fits run at a time.
        checkpoint: A folder that keeps each finished fit, so that the same call resumes there.
    """
    run: dict[str, Any] = {"progress": progress, "n_jobs": n_jobs, "backend": backend}
    run |= {
        "method": method,
        "checkpoint": checkpoint,
        "backtest": backtest,
        **_asked(horizon, level, overrule, history, per, average),
    }
    return sweep(dataset, policies, gamma, seeds=[seed], settings=[settings], **run).comparison()


def sweep(
    dataset: Any,
    policies: Mapping[str, Any],
    gamma: float,
    *,
    seeds: Iterable[int] = (0,),
    settings: Iterable[Mapping[str, Any]] = ({},),
    horizon: int | None = None,
    per: Any = None,
    average: bool = False,
    history: int | str | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    backtest: bool | Backtest = False,
    method: Method = "augspeciv",
    progress: bool | None = None,
    n_jobs: int | None = None,
    backend: str = "local",
    checkpoint: str | os.PathLike[str] | None = None,
    **shared: Any,
) -> Sweep:
    """Evaluate each policy under each seed and each setting, as `compare_policies` would.

    Args:
        settings: Dicts of settings, each of which may also name its own "method".
        **shared: Settings for every method that is a name or a class, unless its dict differs.
    """
    gamma, workers = check_gamma(gamma), Workers(n_jobs, backend)
    asked = _asked(horizon, level, overrule, history, per, average)
    seeds = tuple(map(check_seed, _listed(seeds, "seeds", "[0, 1, 2]")))
    if len(set(seeds)) < len(seeds):
        raise ValueError(f"`seeds` is {list(seeds)}, which holds a seed twice. Give each once.")
    entries = _listed(settings, "settings", '[{"delta": 1}, {"method": "fqe"}]')
    for number, entry in enumerate(entries):
        if not isinstance(entry, Mapping):
            raise ValueError(f"Entry {number} of `settings` is {entry!r}, but must be a dict.")
    methods, estimators = [entry.get("method", method) for entry in entries], []
    for chosen, entry in zip(methods, entries, strict=True):
        # Shared settings that no method can take are refused, and not dropped.
        exempt = not takes_settings(chosen) and any(map(takes_settings, methods))
        options = {**({} if exempt else shared), **entry}
        options.pop("method", None)
        estimators.append(make_estimator(chosen, options))
    check_names(policies)
    log = as_dataset(dataset)
    question = Question(log, gamma, source=dataset, **asked)
    runs = list(itertools.product(range(len(entries)), seeds))
    tests = {
        (i, seed): _backtest(backtest, log, gamma, estimators[i], seed, progress, asked)
        for i, seed in runs
    }
    answers = answer(question, policies, estimators, seeds, progress, workers, checkpoint)
    found = dict(zip(runs, answers, strict=True))
    results = {
        (name, seed, i): tested(found[i, seed][name], tests[i, seed])
        for name in policies
        for i, seed in runs
    }
    return Sweep(
        results=results, seeds=seeds, settings=tuple(map(dict, entries)), baseline=question.baseline
    )


def _asked(
    horizon: Any,
    level: Any,
    overrule: Any,
    history: Any = None,
    per: Any = None,
    average: Any = False,
) -> dict[str, Any]:
    overrule = list(overrule) if isinstance(overrule, Iterator) else overrule
    asked = {"horizon": check_horizon(horizon), "level": check_level(level), "overrule": overrule}
    asked |= {"per": check_per(per), "average": check_average(average)}
    return asked | {"history": check_history(history)}


def _backtest(
    backtest: Any,
    log: Dataset,
    gamma: float,
    estimator: Estimator,
    seed: int,
    progress: bool | None,
    asked: dict[str, Any],
) -> Backtest | None:
    """Run the backtest if one is wanted, or check the one that was given."""
    if backtest is False:
        return None
    if backtest is True:
        run: dict[str, Any] = {"method": estimator, "seed": seed, "progress": progress}
        backtest = backtesting.backtest(log, gamma, **run, **asked)
    if not isinstance(backtest, Backtest):
        raise AdvisedError(
            f"`%s` is {backtest!r:.60}, but must be True, False or a Backtest.", Option("backtest")
        )
    earlier = backtest.result
    for name, had, wanted in (
        ("`gamma`", earlier.gamma, gamma),
        ("`horizon`", earlier.horizon, asked["horizon"]),
        ("`per`", earlier.per, asked["per"]),
        ("`average`", earlier.average, asked["average"]),
        ("`method`", earlier.method, estimator.name),
        ("log", earlier.provenance and earlier.provenance.fingerprint, fingerprint_of(log)),
    ):
        if had != wanted:
            raise AdvisedError(
                f"That backtest had another {name} ({had}, and not {wanted}). Pass `%s`.",
                Option("backtest", True),
            )
    return backtest


def _listed(values: Any, name: str, example: str) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    if not is_list or not (items := list(values)):
        raise ValueError(f"`{name}` is {values!r}, but must be a list such as {example}.")
    return items
