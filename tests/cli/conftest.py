import json
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from specope.cli import main

POLICIES = """
import os

import numpy as np

print("noise from print")
os.write(1, b"noise from compiled code\\n")


def always(states):
    print("noise from a call")
    return np.ones(len(states), int)


def never(states):
    return np.zeros(len(states), int)


def broken(states):
    return {}["velocity"]


def interrupted(states):
    raise KeyboardInterrupt


def exits(states):
    raise SystemExit(0)


class Agent:
    def __call__(self, states):
        return always(states)


agent = Agent()
"""


@dataclass
class Run:
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    def error(self):
        """The message of a run that was refused cleanly."""
        assert (self.code, self.out) == (1, "")
        assert "Traceback" not in self.err
        return self.err.splitlines()[-1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A user's folder: the sample table, a log of Switch, and a module of policies."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copy(Path(__file__).parents[1] / "data/cartpole/table/steps.csv", tmp_path)
    actions = np.random.default_rng(0).integers(0, 2, (50, 20))
    states = np.c_[np.zeros(50, int), actions[:, :-1]].ravel()
    columns = {"state": states, "action": actions.ravel(), "reward": states}
    pd.DataFrame(columns | {"timeout": np.arange(1000) % 20 == 19}).to_csv("switch.csv")
    (tmp_path / "agents.py").write_text(POLICIES)
    before = set(sys.modules)
    yield tmp_path
    for name in set(sys.modules) - before:
        if str(tmp_path) in str(vars(sys.modules[name]).get("__file__")):
            del sys.modules[name]


@pytest.fixture
def run(capfd):
    """Run a command line in this process."""

    def run(line, *more):
        with pytest.raises(SystemExit) as stopped:
            main([*line.split(), *map(str, more)])
        return Run(stopped.value.code, *capfd.readouterr())

    return run
