"""Write an estimator, check it, and race it against the built-in ones on Catch.

The command line takes it too:
    specope evaluate LOG --policy MODULE:NAME --gamma 0.99 --method examples/own_estimator.py:Counts
"""

import time

import numpy as np

import specope
from specope.ope import Estimate, Problem


class Counts:
    """Value iteration on the logged transitions of each state and action, with a bootstrap."""

    name = "counts"

    def __init__(self, resamples: int = 20, sweeps: int = 100) -> None:
        self.resamples, self.sweeps = resamples, sweeps

    def estimate(self, problem: Problem) -> Estimate:
        log, n = problem.dataset, len(problem.dataset)
        seen = np.concatenate([log.observations, log.next_observations, log.initial_observations])
        keys = np.array([hash(tuple(row)) for row in seen.reshape(len(seen), -1).tolist()])
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        now, following, starts = np.split(numbers, [n, 2 * n])
        pi = problem.policy(seen[first])  # Probabilities, [states, actions].
        pairs, going_on = now * pi.shape[1] + log.actions, ~log.terminated

        def value(weights: np.ndarray) -> float:
            totals, v = np.bincount(pairs, weights, pi.size).clip(min=1e-12), np.zeros(len(pi))
            for _ in range(self.sweeps):
                backups = log.rewards + problem.gamma * going_on * v[following]
                q = np.bincount(pairs, weights * backups, pi.size) / totals
                v = (pi * q.reshape(pi.shape)).sum(1)
            return float(v[starts].mean())

        rng = np.random.default_rng(problem.seed)
        draws = rng.exponential(size=(self.resamples, log.n_episodes))
        stderr = float(np.std([value(draw[log.episode_id]) for draw in draws], ddof=1))
        doubts = []
        if (np.bincount(pairs, minlength=pi.size) == 0)[pi.ravel() > 0].any():
            doubts.append("The log lacks some of the policy's actions, which count as worth 0.")
        return Estimate(value=value(np.ones(n)), stderr=stderr, doubts=doubts)


def main() -> dict[str, float]:
    """Print and return each method's mean error over six policies."""
    specope.testing.check_estimator(Counts())

    task, errors = specope.datasets.load("catch", regime="offline"), {}
    policies = {name: candidate.policy for name, candidate in task.candidates.items()}
    for method in (Counts(), "augspeciv", "lstd"):
        began = time.perf_counter()
        table = specope.compare_policies(task.dataset, policies, task.gamma, method=method)
        seconds, name = time.perf_counter() - began, table.results["target"].method
        misses = [r.value - task.candidates[k].true_value for k, r in table.results.items()]
        errors[name] = float(np.abs(misses).mean())
        print(f"{name:10} mean error {errors[name]:.4f} in {seconds:.1f} s")
    return errors


if __name__ == "__main__":
    main()
