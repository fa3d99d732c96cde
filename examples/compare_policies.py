"""Rank several Catch agents from one log that they wrote together, and check against the truth.

Usage: python examples/compare_policies.py [FOLDER]    (default: the current folder)
"""

import sys
from pathlib import Path
from typing import Any

import specope


def main(folder: str | Path, size: int | None = None, **settings: Any) -> specope.Comparison:
    """Print the comparison, and write comparison.png and comparison.html into `folder`."""
    task = specope.datasets.load("catch", regime="mixed", size=size)
    policies = {name: candidate.policy for name, candidate in task.candidates.items()}
    comparison = specope.compare_policies(task.dataset, policies, task.gamma, **settings)
    print(comparison)

    print(f"\n{'policy':16}{'estimate':>9}{'true value':>12}")
    for name in comparison.ranking:
        estimate, truth = comparison.results[name].value, task.candidates[name].true_value
        print(f"{name:16}{estimate:9.3f}{truth:12.3f}")

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    comparison.plot().savefig(folder / "comparison.png", dpi=120)
    comparison.report(folder / "comparison.html")
    print(f"\nWrote comparison.png and comparison.html to {folder}.")
    return comparison


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else ".")
