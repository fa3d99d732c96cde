"""How a kind of problem is written down. A seed also draws the sizes."""

from collections import defaultdict

import numpy as np

from tests.checks import worlds as w

KINDS = defaultdict(dict)  # By module, and then by name.


def problem(define):
    """`define(rng)` gives `start(n)`, `step(s)`, and perhaps the number of steps.

    `step` gives actions, rewards, next states and perhaps endings.
    """

    def make(seed):
        rng = np.random.default_rng(seed)
        start, step, *given = define(rng)
        steps = given[0] if given else int(rng.choice([8, 12, 20, 40]))

        def padded(s, earlier, t):
            return (*step(s), np.zeros(len(s), bool))[:4]

        log = w.roll_out(start, padded, rng, rng.choice([2000, 4000, 8000]) // steps, steps)
        if steps == 1:
            log = w.deadline(log)
        return with_ids(log)

    KINDS[define.__module__][define.__name__] = make
    return make


def derived(make):
    """`make(seed)` gives the log."""
    KINDS[make.__module__][make.__name__] = make
    return make


def with_ids(log):
    return log | {"episode_id": np.r_[0, np.cumsum(w.ends(log))[:-1]]}


def coin(rng, s, chance=0.5):
    return (rng.random(len(s)) < chance).astype(int)


def noise(rng, s):
    return rng.normal(size=len(s))


def normal(rng, width):
    return lambda n: rng.normal(size=(n, width))


def draw(rng, chances):
    return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
