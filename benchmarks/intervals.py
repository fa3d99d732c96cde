"""How often the intervals hold of the answers that the noisy benchmark does not ask for.

python -m benchmarks.intervals
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import specope
from benchmarks import report, runner
from benchmarks.cells import kept
from specope import LOGGED, Dataset
from specope.data.arrays import Array
from specope.ope import Difference
from tests import coins, confounded, toys

FIRST_SEED = 1000  # Seeds below it are for tuning.
IMPORTANCE = ("is", "wis", "pdis", "wpdis", "dr", "wdr", "mis")
MDP = toys.FiniteMDP(seed=11, n_states=10, ending=True)
# A tabular solve does not use the networks, so this only saves time.
UNTRAINED = {"steps": 1, "n_fits": 1, "hidden": (4,), "simulator": False}


class Answer(NamedTuple):
    """One log's estimate of something that is known."""

    name: str
    truth: float
    value: float
    interval: Sequence[float] | None = None
    reliable: bool = True

    @classmethod
    def of(cls, name: str, truth: float, result: Any) -> "Answer":
        return cls(name, truth, result.value, result.interval, bool(result.reliable))


def _options(seed: int) -> dict[str, Any]:
    return {"seed": seed, "progress": False}


def one_trajectory(seed: int) -> Iterator[Answer]:
    log = toys.switch(1, 4000, seed, noise=1)
    yield Answer.of("Value", 9, specope.evaluate_policy(log, toys.coin(1), 0.9, **_options(seed)))


def _run_queue(n: int, steps: int, serve: Callable[[Array], Array], seed: int) -> Array:
    """The rows are: episode, step, backlog, action, reward, next backlog, ending."""
    rng, rows = np.random.default_rng(seed), []
    episode, backlog = np.arange(n), rng.uniform(0, 2, n)
    for step in range(steps):
        action = rng.random(len(backlog)) < serve(backlog[:, None])[:, 1]
        after = backlog * np.where(action, 0.5, 1) + rng.exponential(0.6, len(backlog))
        ended = after > 4
        reward = 1 - 0.2 * backlog - 0.3 * action - 3 * ended
        rows.append([episode, np.full(len(after), step), backlog, action, reward, after, ended])
        episode, backlog = episode[~ended], after[~ended]
    return np.hstack(rows)


def _serve_when_long(backlog: Array) -> Array:
    chance = np.where(backlog[:, 0] > 1.5, 0.9, 0.1)
    return np.c_[1 - chance, chance]


def _queue_log(seed: int) -> Dataset:
    episode, step, now, action, reward, after, ended = _run_queue(400, 20, toys.coin(0.5), seed)
    columns = now[:, None], action.astype(int), reward, after[:, None], ended > 0, step == 19
    return Dataset(*columns, episode_id=episode.astype(int))


@cache
def _queue_returns(gamma: float, steps: int) -> Array:
    episode, step, _, _, reward, *_ = _run_queue(100_000, steps, _serve_when_long, 0)
    return np.bincount(episode.astype(int), reward * gamma**step)


def long_horizon(seed: int) -> Iterator[Answer]:
    log, truth = _queue_log(seed), _queue_returns(1, 40).mean()
    found = specope.evaluate_policy(log, _serve_when_long, 1, horizon=40, **_options(seed))
    yield Answer.of("Value", truth, found)


def distribution(seed: int) -> Iterator[Answer]:
    found = specope.return_distribution(_queue_log(seed), _serve_when_long, 0.9, **_options(seed))
    returns = _queue_returns(0.9, 80)
    truths = {("quantile", q): np.quantile(returns, q) for q in (0.05, 0.5, 0.95)}
    truths |= {("cvar", q): returns[returns <= np.quantile(returns, q)].mean() for q in (0.1, 0.5)}
    truths["cdf", 2] = np.mean(returns <= 2)
    for (kind, at), truth in truths.items():
        value, interval = (getattr(found, name)(at) for name in (kind, f"{kind}_interval"))
        yield Answer(f"`{kind}({at})`", truth, value, interval, bool(found.reliable))


def hidden_coin(seed: int) -> Iterator[Answer]:
    log, truth = confounded.hidden_coin(2, 400, seed, noise=0.3), confounded.hidden_coin_value
    found = specope.sensitivity(log, toys.coin(1), 0.8, odds=2, **_options(seed))
    plain = Answer.of("Value, as if unconfounded", truth(1, 0.8), found.result)
    yield plain
    yield plain._replace(name="Lower bound", value=found.bounds[2][0], interval=found.intervals[2])


def learner(task: coins.Task, seed: int) -> Iterator[Answer]:
    log, truths = task.log(seed), []

    def learn(part: Dataset) -> Array:
        truths.append(task.value(table := task.learn(part)))
        return table

    options = UNTRAINED | _options(seed)
    found = specope.evaluate_learner(log, learn, task.gamma, **options)
    yield Answer.of("`evaluate_learner`", np.mean(truths), found)
    found = specope.evaluate_policy(log, table := task.learn(log), task.gamma, **options)
    yield Answer.of("Value on the log it was learned from", task.value(table), found)


def power(task: coins.Task, seed: int) -> Iterator[Answer]:
    best = np.eye(task.chances.shape[1])[task.chances.argmax(1)]
    lift = task.value(best) / task.value(np.full_like(best, 1 / best.shape[1])) - 1

    def gain(episodes: int, seed: int) -> Difference:
        log, policies = replace(task, episodes=episodes).log(seed), {"new": best, "old": LOGGED}
        found = specope.compare_policies(log, policies, task.gamma, **UNTRAINED, **_options(seed))
        return found.difference("new", "old")

    found = gain(gain(task.episodes, 2 * seed).episodes_needed(lift), 2 * seed + 1)
    yield Answer("Share that show the gain", 0.8, found.interval[0] > 0)
    yield Answer("`relative`", lift, found.relative, found.relative_interval, bool(found.reliable))


def _importance(log: Any, pi: Any, gamma: float, truth: float, seed: int, **asked: Any) -> Any:
    for method in asked.pop("methods", IMPORTANCE):
        q = {"q": lambda _, actions: 0.5 * np.ravel(actions)} if "dr" in method else {}
        found = specope.evaluate_policy(log, pi, gamma, method=method, **q, **asked, seed=seed)
        yield Answer.of(f'`"{method}"`', truth, found)


def _halves(log: dict[str, Any]) -> dict[str, Any]:
    return log | {"propensities": np.full(len(log["rewards"]), 0.5)}


def logged_propensities(seed: int) -> Iterator[Answer]:
    log = _halves(toys.switch(1000, 5, seed, noise=1))
    return _importance(log, toys.coin(0.7), 1, 2.8, seed, horizon=5)


def modelled_propensities(seed: int) -> Iterator[Answer]:
    return _importance(MDP.sample(seed, 2000, 30, 0.5), MDP.pi, 0.6, MDP.value(0.6), seed)


def kernel(seed: int) -> Iterator[Answer]:
    log = _halves(toys.drift(1000, 3, seed))
    return _importance(log, toys.constant(0.2), 1, 0.5, seed, horizon=3, methods=IMPORTANCE[:-1])


class Problem(NamedTuple):
    """`measure` takes a seed. Those that train networks have fewer logs."""

    measure: Callable[[int], Iterator[Answer]]
    logs: int
    about: str


PROBLEMS = {
    "One trajectory": Problem(one_trajectory, 40, "4,000 steps among two states, with no reset."),
    "Beyond the episodes": Problem(
        long_horizon,
        20,
        "A queue with a real-valued backlog, skewed arrivals and a costly ending. Its 400 episodes "
        "are cut off at step 20, and `horizon` is 40. The truth is from 100,000 simulated ones.",
    ),
    "Return distribution": Problem(distribution, 20, "The same logs, at a `gamma` of 0.9."),
    "Sensitivity": Problem(
        hidden_coin,
        40,
        "A coin that only the logger sees moves its odds by 2, in the worst way that those odds "
        "allow. So the true value is the lower bound, and the plain interval should miss.",
    ),
    "Learner, many rows": Problem(
        partial(learner, coins.SEQUENTIAL),
        20,
        "The learner is the log's greedy table, over 20 states and 3 actions in 500 episodes of 10 "
        "steps. The true value is the mean over logs and folds.",
    ),
    "Learner, few rows": Problem(
        partial(learner, coins.COINS),
        20,
        "One step, 100 states and 5 actions with no effect. A fold has 2.4 rows for each pair.",
    ),
    "Episodes needed": Problem(
        partial(power, coins.Task.random(8, 3, 0.04, episodes=1000, steps=10)),
        80,
        "A pilot log of 1,000 episodes is given the true lift over `LOGGED`. The interval of a "
        "fresh log of the size that `episodes_needed` asks for should lie above 0 four times in "
        "five.",
    ),
    "Logged propensities": Problem(
        logged_propensities,
        40,
        'Five steps, and a policy near the logger. Here and below, `"dr"` and `"wdr"` get a '
        "fixed, wrong Q, so that they rest on the weights.",
    ),
    "Modelled propensities": Problem(
        modelled_propensities, 40, "A random MDP of 10 states, whose log has no propensities."
    ),
    "Kernel": Problem(kernel, 40, "Three steps, continuous actions and a deterministic policy."),
}


def row(problem: str, answers: Sequence[Answer]) -> dict[str, str]:
    """One answer over many logs."""
    truth = np.mean([answer.truth for answer in answers])
    errors = np.array([answer.value for answer in answers]) - truth
    cells = {"Problem": problem, "Answer": answers[0].name, "Logs": str(len(answers))}
    cells |= {"True value": f"{truth:.3f}", "Mean estimate": f"{truth + errors.mean():.3f}"}
    if answers[0].interval is None:
        return cells | dict.fromkeys(("Held", "Width", "Reliable", "Reliable but missed"), "")
    low, high = np.transpose([answer.interval for answer in answers])
    held, reliable = (low <= truth) & (truth <= high), np.array([a.reliable for a in answers])
    return cells | {
        "Held": f"{held.mean():.0%}",
        "Width": f"{np.median(high - low) / (3.92 * np.sqrt(np.mean(errors**2))):.2f}",
        "Reliable": f"{reliable.mean():.0%}",
        "Reliable but missed": f"{np.mean(reliable & ~held):.0%}",
    }


def _cell(name: str, seed: int) -> list[Answer]:
    answers = PROBLEMS[name].measure(seed)
    return [own._replace(truth=float(own.truth), value=float(own.value)) for own in answers]


def main(argv: Sequence[str] | None = None) -> int:
    parser = runner.page_parser("intervals", __doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--factor", type=float, default=1.0, help="times as many logs")
    options, rows = parser.parse_args(argv), []
    for name in options.problems:
        stem, count = re.sub(r"\W+", "-", name.lower()), options.factor * PROBLEMS[name].logs
        logs = [
            kept(f"{stem}-{seed}", partial(_cell, name, seed), options.cells)
            for seed in range(FIRST_SEED, FIRST_SEED + math.ceil(count))
        ]
        rows += [row(name, [Answer(*own) for own in each]) for each in zip(*logs, strict=True)]
    legend = (
        "Held is the share of 95% intervals that hold the true value. Its standard error is 5% on "
        "20 logs and 3% on 40. Width is the median interval over 3.92 times the RMSE, so 1 is "
        "right for an estimate of a single value. Settings are the defaults, but the learners and "
        "the episodes needed are solved as tables, with no simulator."
    )
    return runner.write_page(
        options.out,
        "# Intervals of other answers",
        report.written_by("intervals"),
        *report.table("Coverage", legend, rows),
        "\n".join(f"- **{name}.** {PROBLEMS[name].about}" for name in options.problems),
    )


if __name__ == "__main__":
    runner.exit_with(main)
