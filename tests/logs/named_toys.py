"""Small problems with categories, gaps and compound actions, whose values are known."""

import numpy as np
import pandas as pd
from toys import switch, timeouts

from specope import Dataset

WARDS = np.array(["day", "home", "icu", "night", "surgery"])
PAY = np.array([0.0, 1.0, -1.0, 0.5, 0.0])
# [drug, ward, next ward]. The order of the names says nothing about the moves.
MOVES = np.random.default_rng(3).dirichlet(np.full(5, 0.3), (2, 5))


def wards(episodes=300, steps=20, seed=0, dummies=False):
    """The ward pays, and the drug moves it. A lab value, often a gap, is beside the point."""
    rng = np.random.default_rng(seed)
    drugs = rng.integers(2, size=(episodes, steps))
    ward = np.zeros((episodes, steps + 1), int)
    gap, lab = rng.random(ward.shape) < 0.3, rng.normal(size=ward.shape)
    for t in range(steps):
        totals = MOVES[drugs[:, t], ward[:, t]].cumsum(1)[:, :-1]
        ward[:, t + 1] = (totals < rng.random((episodes, 1))).sum(1)
        lab[:, t + 1] = np.where(gap[:, t + 1], lab[:, t], lab[:, t + 1])

    def frame(part):
        own = ward[:, part].ravel()
        places = {name: 1.0 * (own == i) for i, name in enumerate(WARDS)}
        labs = {"lab": lab[:, part].ravel(), "lab missing": 1.0 * gap[:, part].ravel()}
        return pd.DataFrame((places if dummies else {"ward": WARDS[own]}) | labs)

    return Dataset(
        frame(slice(-1)),
        pd.Series(np.array(["fluids", "none"])[drugs.ravel()], name="drug"),
        PAY[ward[:, :-1].ravel()],
        frame(slice(1, None)),
        truncated=timeouts(episodes, steps),
    )


def wards_value(drugs, gamma=0.9):
    """Of the policy that gives `drugs[ward]`."""
    return np.linalg.solve(np.eye(5) - gamma * MOVES[drugs, np.arange(5)], PAY)[0]


def shops(n_shops=2000, episodes=8000, steps=5, seed=0, matters=True):
    """An episode stays in its shop. An action pays 1 if it is the shop's own, plus noise."""
    rng = np.random.default_rng(seed)
    shop = rng.integers(n_shops, size=episodes).repeat(steps)
    actions, x = rng.integers(2, size=len(shop)), rng.normal(size=(episodes, steps + 1))
    pay = actions == (own_action(shop) if matters else 1)
    names = np.array([f"shop {number}" for number in range(n_shops)])[shop]
    return Dataset(
        pd.DataFrame({"shop": names, "x": x[:, :-1].ravel()}),
        actions,
        pay + rng.normal(0, 0.3, len(shop)),
        pd.DataFrame({"shop": names, "x": x[:, 1:].ravel()}),
        truncated=timeouts(episodes, steps),
    )


def own_action(shop):
    return (shop * 2654435761 >> 13) % 2


def switch_in(space, lever, seed=0, episodes=200):
    """Switch with actions from `space`. `lever(actions)` is the next state, 0 or 1."""
    from gymnasium.vector.utils import batch_space

    fields = switch(episodes)
    batches = batch_space(space, len(fields["rewards"]))
    batches.seed(seed)
    actions = batches.sample()
    following = 1.0 * lever(actions)
    states = np.r_[0, np.where(fields["truncated"], 0, following)[:-1]]
    return Dataset(
        states[:, None],
        actions,
        states,
        following[:, None],
        truncated=fields["truncated"],
        action_space=space,
    )
