"""Generated right logs. Each is a Markov decision process in the columns that bear on its value."""

import numpy as np

from specope import Dataset
from tests.checks import worlds as w
from tests.checks.problems import held_out, lookalikes, trades, traits, variants
from tests.checks.problems.making import KINDS

TUNED = KINDS[traits.__name__] | KINDS[trades.__name__] | KINDS[variants.__name__]
LOOKALIKES = KINDS[lookalikes.__name__]
HELD_OUT = KINDS[held_out.__name__]


def as_logged(make, seed):
    """Half of the logs lack next observations, and a third lack ids where flags suffice."""
    log = make(seed) if seed % 2 else w.without(make(seed), "next_observations")
    has_flags = "truncated" in log and (np.diff(log["episode_id"]) >= 0).all()
    return Dataset(**w.without(log, "episode_id") if has_flags and seed % 3 == 0 else log)
