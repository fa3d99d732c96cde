"""Evaluate a hand-written policy from a CSV file of Mountain Car episodes.

The sample has only twenty episodes or so, so expect a wide interval and a warning that says so.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import specope

LOG = Path(__file__).parents[1] / "datasets" / "samples" / "mountain_car.csv"


def push_along(observations: NDArray[np.floating]) -> NDArray[np.floating]:
    """Probabilities of left, stay and right: mostly push the way the car already moves."""
    best = np.where(observations[:, 1] < 0, 0, 2)
    return 0.9 * np.eye(3)[best] + 0.1 / 3


def main() -> specope.PolicyValue:
    result = specope.evaluate_policy(LOG, push_along, gamma=0.99)
    print(result)
    return result


if __name__ == "__main__":
    main()
