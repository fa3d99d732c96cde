"""Continuous control: the value of a swing-up controller, from the log of noisier ones."""

import specope
from specope.datasets import Task


def main() -> tuple[specope.PolicyValue, Task]:
    task = specope.datasets.load("pendulum")
    result = specope.evaluate_policy(task.dataset, task.policy, gamma=0.99)
    print(f"{result}\ntrue value {task.true_value:.1f}")
    return result, task


if __name__ == "__main__":
    main()
