"""Control tasks with DOPE's policies and the RL Baselines3 Zoo's, and LunarLander with our own."""

from benchmarks.control.tasks import LOGS, MUJOCO, TASKS, ZOO, ControlTask, load

__all__ = ["LOGS", "MUJOCO", "TASKS", "ZOO", "ControlTask", "load"]
