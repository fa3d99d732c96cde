"""Small logs of every kind that a saved result must describe."""

from collections import namedtuple

import numpy as np
import toys

import specope

Parts = namedtuple("Parts", ["position", "flag"])
QUICK = {"steps": 2, "max_iterations": 2, "hidden": (8, 6), "n_features": 3, "batch_size": 32}


def images(s, shape):
    pattern = np.arange(np.prod(shape)).reshape(shape) % 7
    return np.multiply.outer(np.abs(s[:, 0]) * 15, pattern).astype(np.uint8)


def integers(s):
    return np.rint(np.abs(s[:, 0]) * 3).astype(np.int16)


OBSERVATIONS = {
    "vector": lambda s: np.hstack([s, s, s**2, 0 * s]).astype(np.float32),
    "dict": lambda s: {"z/y": s, "z": {"y": s.astype(np.float16), 3: s[:, 0] > 0}},
    "tuple": lambda s: (s, (integers(s), s[:, :, None])),
    "named": lambda s: {"parts": Parts(s, integers(s))},
    "integer": integers,
    "image": lambda s: images(s, (8, 8)),
    "images and vector": lambda s: (images(s, (14, 9, 3)), s, images(s, (2, 8, 8))),
}


def problem(observations="vector", actions=None):
    """Drift, seen in another form and with `actions` levels of the action, and a policy for it."""
    log = toys.drift(15, 20)
    for key in ("observations", "next_observations"):
        log[key] = OBSERVATIONS[observations](log[key])
    if actions is not None:
        log["actions"] = ((log["actions"][:, 0] + 1) / 2 * actions).astype(int)

    def policy(batch):
        n = len(specope.data.tree.leaves(batch)[0])
        return np.full((n, 1), 0.2) if actions is None else np.full((n, actions), 1 / actions)

    return log, policy


def fit(log, policy, **settings):
    return specope.evaluate_policy(log, policy, 0.5, **{"simulator": False} | QUICK | settings)


def q_values(result, log):
    return result.q(log["observations"], log["actions"])
