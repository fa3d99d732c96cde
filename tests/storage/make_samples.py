"""Writes the samples of the current format version. Those of a released version never change.

Usage, from tests/: python -m storage.make_samples
"""

from pathlib import Path

import numpy as np
import pytest
import toys

from specope import LOGGED, Dataset, __version__, compare_policies, evaluate_policy, prepare
from specope.ope import Estimate
from specope.ope.estimators.fqe import tuning
from specope.ope.representation import Keypoints, training
from specope.storage import prepared_file
from specope.storage.envelope import VERSION

FOLDER = Path(__file__).parents[1] / "data/results"


class Constant:
    name = "constant"

    def estimate(self, problem):
        return Estimate(value=4.5, stderr=0.125, history=[4, 4.5], influence=[0.05, -0.05])


def as_frames(states):
    """A spot that is on the left in state 0, and on the right in state 1."""
    frames = np.zeros((len(states), 12, 12), np.uint8)
    for frame, left in zip(frames, 2 + 5 * np.ravel(states).astype(int), strict=True):
        frame[4:7, left : left + 3] = 200
    return frames


def save_frames():
    log, rng = toys.switch(40), np.random.default_rng(0)
    for name in ("observations", "next_observations"):
        log[name] = as_frames(log[name]) + rng.integers(9, size=(800, 12, 12), dtype=np.uint8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training, "_readers", lambda sample: [[Keypoints.fit(sample.now[0])]])
        options = {"hidden": (8,), "n_features": 2, "state_size": 2, "simulator": False}
        result = evaluate_policy(log, toys.coin(1), 0.9, correction=False, **options)
    result.save(FOLDER / f"frames-v{VERSION}.safetensors")


if __name__ == "__main__":
    save_frames()
    result = evaluate_policy(toys.switch(2), toys.coin(0.5), 0.9, method=Constant())
    result.save(FOLDER / f"own-v{VERSION}.safetensors")
    result = evaluate_policy(toys.drift(50), toys.constant(0.2), 0.9, hidden=(8, 8), n_features=3)
    result.save(FOLDER / f"drift-v{VERSION}.safetensors")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "FIRST_STAGE_WIDTH", 16)
        options = {"method": "fqe", "hidden": (16, 16), "simulator": False}
        result = evaluate_policy(toys.drift(100), toys.constant(0.2), 0.9, **options)
    result.save(FOLDER / f"fqe-v{VERSION}.safetensors")
    options = {"hidden": (8, 8), "n_features": 3, "steps": 5, "level": 0.9, "seed": 4}
    prepared = prepare(toys.drift(30), 0.9, horizon=30, **options)
    if not (path := FOLDER / f"prepared-v{prepared_file.VERSION}.specope").exists():
        prepared.save(path)
    money = 50 * np.exp(2 * np.random.default_rng(0).standard_normal((500, 1)))
    log = Dataset(money, np.arange(500) % 2, 1000 + np.log(money[:, 0]), terminated=money[:, 0] > 0)
    result = evaluate_policy(log, toys.coin(1), 1, hidden=(4,), n_features=2)
    result.save(FOLDER / f"money-v{VERSION}.safetensors")
    log = toys.switch(40, noise=0.5) | {"observation_names": ["lamp"]}
    small = {"hidden": (4,), "n_features": 2, "steps": 2}
    days = np.datetime64("2024-01-01") + 2 * (np.arange(800) % 20)
    dated = log | {"times": days, "outcomes": {"cost": 3.0 * log["actions"]}}
    result = evaluate_policy(dated, toys.coin(1), 0.9, per="1D", **small)
    result.save(FOLDER / f"dated-v{VERSION}.safetensors")
    nudge, mood = np.random.default_rng(0).integers(2, size=(2, 2000))
    taken = nudge * mood
    taken[::2] = nudge[::2] | mood[::2]
    ends = np.ones(2000, bool)
    nudged = Dataset(
        np.zeros((2000, 1)), taken, taken + 2.0 * mood, terminated=ends, instruments=nudge
    )
    result = evaluate_policy(nudged, toys.coin(1), 1, **small)
    result.save(FOLDER / f"nudged-v{VERSION}.safetensors")
    policies = {"always": toys.coin(1), "coin": toys.coin(0.5)}
    compare_policies(log, policies, 0.9, checkpoint=FOLDER / f"checkpoint-{__version__}", **small)
    table = compare_policies(log, policies | {"now": LOGGED}, 1, horizon=5, level=0.9, **small)
    table.save(FOLDER / f"comparison-v{VERSION}.safetensors")
    print(table, table.by_group(np.arange(40) < 20)[True].difference("always", "now"))
