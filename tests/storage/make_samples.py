"""Writes the samples of the current format version. Those of a released version never change.

Usage, from tests/: python -m storage.make_samples
"""

import json
from pathlib import Path

import numpy as np
import toys
from storage import logs

from specope import compare_policies, evaluate_policy
from specope.storage.envelope import VERSION

FOLDER = Path(__file__).parents[1] / "data/results"
SMALL = {"hidden": (8, 8), "n_features": 3, "n_fits": 2}


def keep(name, result, observations, actions):
    result.save(FOLDER / f"{name}-v{VERSION}.safetensors")
    return {
        "numbers": [result.value, *result.interval, result.stderr],
        "observations": observations.tolist(),
        "actions": actions.tolist(),
        "q": result.q(observations, actions).tolist(),
    }


def main():
    expected, x = {}, np.array([[0.0], [1.0], [-0.5]])
    table = evaluate_policy(toys.switch(20), toys.coin(1), 0.9, **SMALL)
    expected["table"] = keep("table", table, x, np.array([0, 1, 1]))
    drift = evaluate_policy(toys.drift(50), toys.constant(0.2), 0.9, simulator=False, **SMALL)
    expected["drift"] = keep("drift", drift, x, -x)
    log, policy = logs.problem("image", 3)
    image = logs.fit(log, policy, table=False, **SMALL)
    expected["image"] = keep("image", image, log["observations"][[3, 9]], np.array([0, 2]))

    log = toys.switch(30, 5, noise=0.5)
    log["terminated"] = log.pop("truncated")
    both = compare_policies(log, {"coin": toys.coin(0.3), "常に": toys.coin(1)}, 0.9, **SMALL)
    both.save(FOLDER / f"comparison-v{VERSION}.safetensors")
    gap = both.difference("常に", "coin")
    expected["comparison"] = {
        "gap": [gap.value, *gap.interval],
        "baseline": both.baseline.value,
        "q": both.results["coin"].q([[0], [1]], [1, 0]).tolist(),
    }
    (FOLDER / f"expected-v{VERSION}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
