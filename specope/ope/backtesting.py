"""Tests an estimator on the one policy whose value a log reveals: the one that made it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from specope.checks import Review
from specope.data import Dataset, as_dataset
from specope.data.arrays import Array
from specope.data.further import without_outcomes
from specope.data.history import without_additions
from specope.data.stretches import in_stretches
from specope.data.tree import Tree, take
from specope.ope.estimators.registry import Method, make_estimator
from specope.ope.horizon import check_average, check_horizon, check_per, discounted_steps
from specope.ope.inputs import CodedLog, fingerprints
from specope.ope.inputs.catalogue import through_features
from specope.ope.inputs.confounding import refuse_confounding
from specope.ope.logged.episodes import follow_episodes
from specope.ope.memory import check_history
from specope.ope.results import Backtest, fingerprint_of
from specope.ope.running import Question, answer
from specope.ope.running.adapter import staged
from specope.ope.running.runner import logged_on
from specope.ope.settings import Settings, check_gamma, check_seed
from specope.ope.simulator import ClonedPolicy
from specope.ope.uncertainty import LEVEL, check_level
from specope.parallel import Workers, one_thread
from specope.policies.catalogue import NearestItem
from specope.support.progress import Progress
from specope.support.seeding import isolated

# With fewer, a half has too few to tell its noise.
_LEAST_EPISODES = 10
# The share of the usual range of returns by which the copy of the logging policy may be off.
_COPY_ERROR = 0.02
# A stretch spans a few horizons, as far as that leaves neither too few stretches nor too many.
_HORIZONS, _FEWEST_STRETCHES, _MOST_STRETCHES, _LEAST_ROWS = 3, 40, 400, 10


def backtest(
    dataset: Any,
    gamma: float,
    *,
    horizon: int | None = None,
    per: Any = None,
    average: bool = False,
    history: int | str | None = None,
    level: float = LEVEL,
    overrule: str | Iterable[str] = (),
    method: Method = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Backtest:
    """Estimate from half of the episodes what the logging policy earns, and check on the others.

    It needs no policy and no true value. A pass says that the estimator suits this log, and not
    that the log covers any other policy. One long series is cut into stretches of time, which stand
    for episodes. The arguments are those of `evaluate_policy`.
    """
    gamma, estimator, seed = check_gamma(gamma), make_estimator(method, settings), check_seed(seed)
    # Its copy of the logger would see only the log, and so be another policy than the logger.
    proxies = staged(estimator).settings.proxies
    refuse_confounding(dataset := as_dataset(dataset), proxies, "A backtest", "Do without it")
    horizon, level, rng = (
        check_horizon(horizon),
        check_level(level),
        np.random.default_rng([seed, 5]),
    )
    asked = horizon, level, overrule
    timing: dict[str, Any] = {"per": check_per(per), "average": check_average(average)}
    question = Question(dataset, gamma, *asked, history=check_history(history), **timing)
    spared = staged(estimator).unaffected_by(question.review.dataset)
    whole, findings = question.review_for(estimator.name, spared)
    whole = without_outcomes(whole)
    seen, unseen = _halves_in_time(whole, question, rng) or _halves(whole, rng)
    with Progress(progress) as bar, isolated(seed), one_thread():
        bar.show("copying the logging policy")
        timed, gamma = question.restated(seen)
        copied = timed if seen.action_form else through_features(timed)
        log = CodedLog(without_additions(copied), gamma, Settings(table=False), horizon)
        clone = ClonedPolicy(log, rng)
        logger = {"pi": clone if copied is timed else NearestItem(clone, seen)}
    half = replace(question, dataset=seen, known=Review(seen, ()))
    result = answer(half, logger, [estimator], [seed], progress, Workers())[0]["pi"]
    assert result.provenance is not None
    origin = replace(result.provenance, fingerprint=fingerprint_of(question.dataset))
    observed = logged_on(question, Review(unseen, ()), origin)

    allowance = _COPY_ERROR * log.usual_range(observed.value / log.unit) * log.unit
    tolerance = math.hypot(
        *(side._uncertainty.half_width for side in (result, observed)), allowance
    )
    followed = follow_episodes(*question.restated(unseen), horizon)
    steps, left = followed.steps[followed.cut], followed.left * (not average)
    if horizon is not None:
        left = left * discounted_steps(gamma, horizon - steps) / discounted_steps(gamma, horizon)
    return Backtest(
        predicted=result.value,
        observed=observed.value,
        passed=abs(result.value - observed.value) <= tolerance,
        tolerance=tolerance,
        observed_interval=observed.interval,
        cut_off_share=float(left.sum()) / len(followed.steps),
        n_episodes=unseen.n_episodes if average else len(followed.steps),
        result=replace(result, provenance=origin).with_findings(findings),
    )


def _halves_in_time(
    dataset: Dataset, question: Question, rng: np.random.Generator
) -> tuple[Dataset, Dataset] | None:
    """Each holds half of the stretches of a series. None if the log is no long series."""
    started, longest = dataset.initial_episode, len(dataset) // _FEWEST_STRETCHES
    is_few = question.average if started is None else (started >= 0).sum() < _LEAST_EPISODES
    if not is_few or longest < _LEAST_ROWS or dataset.terminated.any():
        return None
    gamma = question.restated(dataset)[1]
    span = _HORIZONS * discounted_steps(gamma, question.horizon or len(dataset))
    length = min(max(math.ceil(span), len(dataset) // _MOST_STRETCHES, _LEAST_ROWS), longest)
    halves = _halves(in_stretches(dataset, length), rng)
    for half in halves if question.average else ():  # It is still one series, with gaps.
        half.initial_observations = take(half.initial_observations, slice(1))
        half.initial_episode = np.zeros(1, np.int64)
    return halves


def _halves(dataset: Dataset, rng: np.random.Generator) -> tuple[Dataset, Dataset]:
    """Each holds half of the episodes whose start is logged."""
    if dataset.initial_episode is None:
        raise ValueError(
            "A backtest follows episodes from their start, but this log's `initial_observations` "
            "are not those of its episodes. Leave them out, or mark the starts with `is_first`."
        )
    started = np.unique(dataset.initial_episode[dataset.initial_episode >= 0])
    if len(started) < _LEAST_EPISODES:
        raise ValueError(
            f"A backtest needs at least {_LEAST_EPISODES} episodes, but the log has "
            f"{len(started)}. Log more, or mark where they end. A series that never terminates "
            f"does instead, from {_FEWEST_STRETCHES * _LEAST_ROWS} rows up."
        )
    unseen = np.zeros(dataset.n_episodes, bool)
    unseen[rng.permutation(started)[: len(started) // 2]] = True
    # The pieces of episodes that have no start are shared out too, as they hold the late steps.
    pieces = np.setdiff1d(np.arange(len(unseen)), started)
    unseen[rng.permutation(pieces)[: len(pieces) // 2]] = True
    return _half(dataset, np.flatnonzero(~unseen), 0), _half(dataset, np.flatnonzero(unseen), 1)


def _half(dataset: Dataset, episodes: Array, side: int) -> Dataset:
    """The `episodes`, and half of the starts and the steps that belong to no episode."""
    half = dataset.select_episodes(np.r_[-1, episodes])

    def kept(states: Tree, numbers: Array) -> Array:
        # Those in one state are dealt out in turn, so that a start goes where its own step does.
        loose = np.flatnonzero(numbers < 0)
        prints = fingerprints(take(states, loose))
        order = np.argsort(prints, kind="stable")
        prints = prints[order]
        turns = np.arange(len(prints)) - np.searchsorted(prints, prints) + (prints % 2 > 0)
        return np.delete(np.arange(len(numbers)), loose[order[turns % 2 != side]])

    assert half.initial_episode is not None
    starts = kept(half.initial_observations, half.initial_episode)
    half.initial_observations = take(half.initial_observations, starts)
    half.initial_episode = half.initial_episode[starts]
    if (lost := half.unfollowed) is not None:
        half.n_dropped = len(rows := kept(lost.observations, lost.episode_id))
        half.unfollowed = lost.rows(rows) if len(rows) else None
    return half
