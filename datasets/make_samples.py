"""Write the small sample logs.

python datasets/make_samples.py
"""

import csv
from pathlib import Path

import numpy as np

from specope.data import Dataset
from specope.datasets import load

FOLDER = Path(__file__).with_name("samples")


def write_table(log: Dataset, path: Path) -> None:
    """A row for each step, without next observations, as a person would keep it."""
    first_rows = np.searchsorted(log.episode_id, log.episode_id)
    columns = {
        "episode_id": log.episode_id,
        "step": np.arange(len(log)) - first_rows,
        **{f"obs_{i}": column for i, column in enumerate(log.observations.T)},
        "action": log.actions.ravel(),
        "reward": log.rewards,
        "terminated": log.terminated,
        "truncated": log.truncated,
    }
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*columns.values(), strict=True):
            writer.writerow(f"{cell:.5g}" for cell in row)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    write_table(load("mountain_car", regime="near", size=4000).dataset, FOLDER / "mountain_car.csv")
    write_table(load("pendulum", regime="near", size=3000).dataset, FOLDER / "pendulum.csv")
    catch = load("catch", regime="near").dataset
    fields = "observations", "actions", "rewards", "next_observations", "terminated", "truncated"
    np.savez_compressed(FOLDER / "catch.npz", **{name: getattr(catch, name) for name in fields})
