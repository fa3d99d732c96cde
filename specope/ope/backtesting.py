"""Tests an estimator on the one policy whose value a log reveals: the one that made it."""

import math
from typing import Any

import numpy as np

from specope.data import Dataset, arrays, as_dataset
from specope.data.arrays import Array
from specope.data.tree import Tree, take, tree_map
from specope.ope.api import evaluate_policy
from specope.ope.estimator import Problem
from specope.ope.estimators.registry import Method, make_estimator
from specope.ope.inputs import CodedLog, fingerprints
from specope.ope.results import Backtest, PolicyValue
from specope.ope.settings import Settings, check_gamma, check_seed
from specope.ope.simulator import ClonedPolicy
from specope.ope.trust import usual_range
from specope.ope.uncertainty import Uncertainty
from specope.parallel import one_thread
from specope.policies import BoundPolicy
from specope.support.progress import Progress
from specope.support.seeding import isolated

# With fewer, a half has too few to tell its noise.
_LEAST_EPISODES = 10
# The share of the usual range of returns by which the copy of the logging policy may be off.
_COPY_ERROR = 0.02


def backtest(
    dataset: Any,
    gamma: float,
    *,
    method: Method = "augspeciv",
    seed: int = 0,
    progress: bool | None = None,
    **settings: Any,
) -> Backtest:
    """Estimate from half of the episodes what the logging policy earns, and check on the others.

    It needs no policy and no true value. A pass says that the estimator suits this log, and not
    that the log covers any other policy. The arguments are those of `evaluate_policy`.
    """
    gamma, estimator, seed = check_gamma(gamma), make_estimator(method, settings), check_seed(seed)
    rng = np.random.default_rng([seed, 5])
    seen, unseen = _halves(as_dataset(dataset), rng)
    with Progress(progress) as bar, isolated(seed), one_thread():
        bar.show("copying the logging policy")
        log = CodedLog(seen, gamma, Settings(table=False))
        logger: Any = ClonedPolicy(log, rng)
    result = evaluate_policy(seen, logger, gamma, method=estimator, seed=seed, progress=progress)

    returns, cut_off, states = _logged_returns(unseen, gamma)
    if (share := float(cut_off.mean())) > 0.001:
        policy = Problem(seen, logger, gamma, seed).policy
        returns[cut_off > 0] += cut_off[cut_off > 0] * _state_values(result, policy, states)
    observed, noise = float(returns.mean()), Uncertainty.of_mean(returns)
    allowance = _COPY_ERROR * usual_range(log, observed / log.unit) * log.unit
    tolerance = math.hypot(noise.half_width, result.value - result.interval[0], allowance)
    return Backtest(
        predicted=result.value,
        observed=observed,
        passed=abs(result.value - observed) <= tolerance,
        tolerance=tolerance,
        observed_interval=noise.around(observed),
        cut_off_share=share,
        n_episodes=len(returns),
        result=result,
    )


def _halves(dataset: Dataset, rng: np.random.Generator) -> tuple[Dataset, Dataset]:
    """The second holds half of the episodes whose start is logged, and the first all the rest."""
    if dataset.initial_episode is None:
        raise ValueError(
            "A backtest follows episodes from their start, but this log's `initial_observations` "
            "are not those of its episodes. Leave them out, or mark the starts with `is_first`."
        )
    started = np.unique(dataset.initial_episode[dataset.initial_episode >= 0])
    if len(started) < _LEAST_EPISODES:
        raise ValueError(
            f"A backtest needs at least {_LEAST_EPISODES} episodes, but the log has "
            f"{len(started)}. Log more, or mark where they end."
        )
    first = np.zeros(len(dataset), bool)
    first[np.unique(dataset.episode_id, return_index=True)[1]] = True
    first &= np.isin(dataset.episode_id, started)
    unseen = np.isin(dataset.episode_id, rng.permutation(started)[: len(started) // 2])

    def part(rows: Array) -> Dataset:
        names = (
            "observations",
            "actions",
            "rewards",
            "next_observations",
            "terminated",
            "truncated",
        )
        columns = [tree_map(lambda a: arrays.gather(a, rows), getattr(dataset, k)) for k in names]
        return Dataset(
            *columns,
            episode_id=dataset.episode_id[rows],
            is_first=first[rows],
            action_space=dataset.action_space,
            notes=dataset.notes,
        )

    return part(np.flatnonzero(~unseen)), part(np.flatnonzero(unseen))


def _logged_returns(dataset: Dataset, gamma: float) -> tuple[Array, Array, Tree]:
    """Each episode's return up to its end or its first missing row, and the discount that is left
    there. Also the states at which those with any left were cut off."""
    order = np.argsort(dataset.episode_id, kind="stable")
    episodes, ended = dataset.episode_id[order], dataset.terminated[order]
    starts = np.searchsorted(episodes, np.arange(dataset.n_episodes))
    now, following = (
        fingerprints(t)[order] for t in (dataset.observations, dataset.next_observations)
    )
    stops = np.flatnonzero(np.r_[(following[:-1] != now[1:]) | (np.diff(episodes) != 0), True])
    last, rows = stops[np.searchsorted(stops, starts)], np.arange(len(order))
    paid = gamma ** (rows - starts[episodes]) * dataset.rewards[order] * (rows <= last[episodes])
    left = gamma ** (last - starts + 1) * ~ended[last]
    return np.bincount(episodes, paid), left, take(dataset.next_observations, order[last[left > 0]])


def _state_values(result: PolicyValue, policy: BoundPolicy, states: Tree) -> Array:
    if result._q is None:
        raise ValueError(
            f"The log's episodes are cut off, so the backtest needs a Q, and {result.method!r} "
            "gives none. Use a smaller `gamma`, or a log of whole episodes."
        )
    if not policy.discrete:
        return np.mean([result.q(states, policy(states)) for _ in range(8)], 0)
    shares = policy(states)
    taken = np.flatnonzero(shares.any(0))
    q = [result.q(states, np.full(len(shares), action)) for action in taken]
    return (shares[:, taken] * np.transpose(q)).sum(1)
