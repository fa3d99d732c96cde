"""Hopper, HalfCheetah and Walker2d with DOPE's policies, and LunarLander with our own."""

from benchmarks.control.tasks import LOGS, MUJOCO, TASKS, ControlTask, load

__all__ = ["LOGS", "MUJOCO", "TASKS", "ControlTask", "load"]
