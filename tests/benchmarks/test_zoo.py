"""The control benchmark reads the zoo's agents, follows their protocol and reports them apart."""

import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.control import command, load, plot, report, tasks, zoo

ACTIONS = {"a2c": -0.2, "ars": -0.1, "ppo": 0.0, "trpo": 0.1}


class Paid(gym.Env):
    """One step, which pays its action and a `bonus`."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, bonus=0.0):
        self.bonus = bonus

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(action[0]) + self.bonus, True, False, {}


def write(folder, name, **arrays):
    folder.mkdir(exist_ok=True, parents=True)
    linear = {"relu": False, "squash": False, "w0": [[1.0]], "b0": [0.0]}
    np.savez(folder / f"{name}.npz", **(linear | arrays))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Turns the zoo's tasks into `Paid`, with agents that take constant `ACTIONS`."""
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(gym.registry, "Paid-v0", gym.envs.registration.EnvSpec("Paid-v0", Paid))
    for task in tasks.ZOO:
        environment = replace(tasks.ENVIRONMENTS[task], id="Paid-v0", options={"bonus": 5})
        monkeypatch.setitem(tasks.ENVIRONMENTS, task, environment)
        for name, action in ACTIONS.items():
            write(tmp_path / "zoo" / environment.zoo, name, b0=[action])
    return tmp_path / "zoo"


TWO_LAYERS = {"w0": [[1.0, -1.0]], "b0": [0.0, 0.0], "w1": [[0.5], [0.25]], "b1": [0.1]}


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ({}, [-0.5, 1]),
        ({"squash": True}, np.tanh([-0.5, 100])),
        ({"mean": [1.5], "var": [4.0], "w0": [[0.05]]}, [-0.05, 0.5]),
        (TWO_LAYERS, [0.25 * np.tanh(-0.5) + 0.1, 0.35]),
        ({**TWO_LAYERS, "relu": True}, [0.225, 1]),
    ],
)
def test_an_agent_follows_its_arrays(tmp_path, arrays, expected):
    write(tmp_path, "ppo", **arrays)
    (agent,) = zoo.read_zoo(tmp_path)
    actions = agent(np.array([[-0.5], [100]]))
    assert actions.dtype == np.float32
    assert actions[:, 0] == pytest.approx(expected, abs=1e-6)


def test_noise_is_added_to_the_clipped_action_and_clipped_again(tmp_path, monkeypatch):
    monkeypatch.setattr(np.random, "standard_normal", np.ones)
    write(tmp_path, "ppo")
    agent = replace(zoo.read_zoo(tmp_path)[0], noise=0.25)
    assert agent(np.array([[-7.0], [0.9]]))[:, 0] == pytest.approx([-0.75, 1])


def test_missing_and_damaged_agents_are_named(tmp_path, capsys):
    assert command.main(["--tasks", "ant"]) == 2
    assert "--zoo" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"no \*\.npz in .*ant"):
        load("ant", policies_folder=tmp_path)
    with pytest.raises(ValueError, match="no medium log"):
        load("ant", "medium", policies_folder=tmp_path)
    write(tmp_path, "ppo", mean=[0.0], w1=[[1.0]])
    with pytest.raises(ValueError, match=r"lacks \['b1', 'var'\]"):
        zoo.read_zoo(tmp_path)
    (tmp_path / "ppo.npz").write_text("weights")
    with pytest.raises(ValueError, match="not an archive of numeric arrays"):
        zoo.read_zoo(tmp_path)


def test_the_log_and_the_targets_follow_the_protocol(folder):
    task = load("ant", policies_folder=folder, rows=2000)
    shares = task.dataset.rewards.reshape(4, 500) - 5
    assert shares.mean(axis=1) == pytest.approx(list(ACTIONS.values()), abs=0.04)
    assert shares.std(axis=1) == pytest.approx(0.3, abs=0.03)
    noise = {name: policy.noise for name, policy in task.policies.items()}
    assert noise == dict.fromkeys(ACTIONS, 0.1) | {f"{a}_noisy": 0.6 for a in ("a2c", "ars", "ppo")}
    for name, action in ACTIONS.items():
        assert task.truths[name] == pytest.approx(5 + action, abs=0.04)
    assert task.monte_carlo["ppo_noisy"].stderr > 4 * task.monte_carlo["ppo"].stderr
    assert list(load("zoo_walker", policies_folder=folder).policies) == list(ACTIONS)


def test_the_plan_has_the_tasks_whose_folder_is_given(folder):
    plan = command.plan(command.parse(["--zoo", str(folder)]))
    rows = {"lunar_lander": 200_000, "ant": 200_000, "bipedal": 100_000, "zoo_walker": 200_000}
    rows |= dict.fromkeys(["gym_cartpole", "acrobot", "gym_mountain_car", "continuous_car"], 50_000)
    rows |= {"continuous_lander": 100_000, "swimmer": 100_000}
    rows |= dict.fromkeys(["double_pendulum", "reacher", "linear_hopper"], 100_000)
    assert {cell.task: cell.rows for cell in plan} == rows
    assert {cell.log for cell in plan} == {"mixed"}
    assert {cell.level for cell in plan if cell.task == "ant"} == {None, 0, 1, 2}


def test_the_zoo_has_a_mean_and_a_row_of_panels_of_its_own():
    def record(task, error):
        shared = {"interval": [0, 1], "reliable": True, "second_opinion": None}
        shared |= {"simulator_share": 0, "true_stderr": 0}
        results = {
            name: {"estimate": truth + error, "true_value": truth, **shared}
            for name, truth in {"a2c": 1, "ppo": 0}.items()
        }
        cell = {"task": task, "log": "mixed", "seed": 0, "rows": 9, "level": None, "settings": {}}
        cost = dict.fromkeys(["wall_seconds", "cpu_seconds", "peak_mib"], 1)
        found = {"results": results, "ranking": list(results), "spread": 1, "n_policies": 2}
        return {"method": "augspeciv", **cell, **cost, **found}

    errors = {"hopper": 0.1, "walker2d": 0.2, "lunar_lander": 9, "ant": 0.5, "zoo_walker": 0.7}
    records = [record(*pair) for pair in errors.items()]
    text = report.markdown(records)
    assert "| **mean of 2 DOPE tasks** | 0.150 |" in text
    assert "| **mean of 2 zoo tasks** | 0.600 |" in text
    assert "| ant | a2c 1.0, ppo 0.0 |" in text
    rows = [axes.get_subplotspec().rowspan.start for axes in plot.scatter(records).axes]
    assert rows == [0, 0, 0, 1, 1]


@pytest.mark.slow
def test_a_cell_finds_the_zoo_from_its_own_process(tmp_path, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))
    for name, action in {"a2c": 0.0, "ppo": -0.5}.items():
        write(tmp_path / "walker", name, w0=np.zeros((17, 6)), b0=np.full(6, action))
    line = "--tasks zoo_walker --size 999 --kinds one --methods lstd --set simulator=false"
    paths = [f"--zoo={tmp_path}", f"--cells={tmp_path}/cells", f"--out={tmp_path}/out"]
    assert command.main([*line.split(), *paths]) == 0
    (cell,) = json.loads((tmp_path / "out.json").read_text())
    assert list(cell["results"]) == ["ppo"]
    assert cell["n_policies"] == 2
