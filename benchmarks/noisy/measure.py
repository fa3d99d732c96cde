"""What is measured on one log of a noisy problem."""

import time
from dataclasses import replace

import numpy as np

from benchmarks.cells import Record
from benchmarks.noisy.problem import Problem
from specope import LOGGED, Comparison, compare_policies, evaluate_policy


def measure(problem: Problem, seed: int) -> Record:
    """The value, the gain and lift over the logger, and the value from each half of the starts."""
    log, began = problem.log(seed), time.process_time()
    policies = {"policy": problem.target(seed), "logged": LOGGED}
    found = compare_policies(log, policies, problem.gamma, **problem.asked, progress=False)
    seconds = time.process_time() - began
    rest = problem.half(log.initial_observations), seconds
    outcomes = {name: _record(own, *rest) for name, own in found.outcomes.items()}
    return _record(found, *rest) | {"outcomes": outcomes}


def _record(found: Comparison, half: np.ndarray, seconds: float) -> Record:
    result, gain = found.results["policy"], found.difference("policy", "logged")
    halves = None if result.average else result.by_group(half)
    return {
        "value": [result.value, *result.interval],
        "gain": [gain.value, *gain.interval],
        "lift": [gain.relative, *gain.relative_interval],
        "halves": halves and [[halves[h].value, *halves[h].interval] for h in (False, True)],
        "stderr": result.stderr,
        "reliable": result.reliable,
        "doubts": result.doubts,
        "seconds": seconds,
    }


def measure_again(problem: Problem, seed: int) -> float:
    """The value from the same log under another seed, with its labels in another order."""
    other = _in_another_order(problem) if problem.labels else problem
    asked = {**problem.asked, "seed": 1, "progress": False}
    return evaluate_policy(other.log(seed), other.target(seed + 1), problem.gamma, **asked).value


def _in_another_order(problem: Problem) -> Problem:
    rng = np.random.default_rng(1)
    orders = {column: rng.permutation(count) for column, count in problem.labels.items()}

    def relabelled(states: np.ndarray, back: bool = False) -> np.ndarray:
        states = states.copy()
        for column, order in orders.items():
            states[:, column] = (order.argsort() if back else order)[states[:, column].astype(int)]
        return states

    def step(states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> object:
        found = problem.step(relabelled(states, True), actions, rng)
        return found if problem.one_step else (found[0], relabelled(found[1]), *found[2:])

    return replace(
        problem,
        start=lambda rng, n: relabelled(problem.start(rng, n)),
        step=step,
        logger=lambda states: problem.logger(relabelled(states, True)),
        policy=lambda states: problem.policy(relabelled(states, True)),
    )
