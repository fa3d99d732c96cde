"""Rank treatment policies from 20,000 simulated patients. Needs the extra [sepsis].

States are integers, the only reward is 1 for survival, and gamma is 1, so a value is a survival
rate. The MDP is ICU-Sepsis (Choudhary, Gupta and Thomas, 2024): a benchmark, not medical advice.
"""

import specope
from specope.datasets import Task


def main() -> tuple[specope.Comparison, Task]:
    task = specope.datasets.load("icu_sepsis")
    policies = {name: candidate.policy for name, candidate in task.candidates.items()}
    comparison = specope.compare_policies(task.dataset, policies, gamma=1)
    print(comparison, "\n\nExact values, by dynamic programming:")
    for name in comparison.ranking:
        print(f"  {name:20}{task.candidates[name].true_value:.4f}")
    return comparison, task


if __name__ == "__main__":
    main()
