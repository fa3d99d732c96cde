"""The control benchmark reads policies, records logs, scores its cells and resumes."""

import datetime
import importlib.util
import json
import pickle
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from benchmarks import cells
from benchmarks.control import command, load, plot, policies, report, rollouts, scores, tasks

needs_mujoco = pytest.mark.skipif(not importlib.util.find_spec("mujoco"), reason="needs mujoco")
needs_box2d = pytest.mark.skipif(not importlib.util.find_spec("Box2D"), reason="needs box2d")


class Countdown(gym.Env):
    """Observes the steps that are left, of 2 or 6, and is paid its action."""

    observation_space = gym.spaces.Box(0, 6, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.np_random.choice([2, 6])
        return np.float32([self.left]), {}

    def step(self, action):
        self.left -= 1
        return np.float32([self.left]), float(action[0]), bool(self.left == 0), False, {}


def constant(action, inputs=1, outputs=1, log_std=-30.0):
    """A policy in DOPE's layout that ignores what it sees."""
    shapes = {"fc0": (2, inputs), "fc1": (2, 2), "last_fc": (outputs, 2)}
    weights = {}
    for name, shape in {**shapes, "last_fc_log_std": (outputs, 2)}.items():
        weights[f"{name}/weight"] = np.zeros(shape, np.float32)
        weights[f"{name}/bias"] = np.zeros(shape[0], np.float32)
    weights["last_fc/bias"] += np.arctanh(action)
    weights["last_fc_log_std/bias"] += log_std
    return weights


def write(folder, stem, level, content):
    (folder / stem).mkdir(exist_ok=True, parents=True)
    path = folder / stem / f"{stem}_online_{level}.pkl"
    path.write_bytes(pickle.dumps(content, protocol=4))
    return path


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPECOPE_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Turns the MuJoCo tasks into `Countdown`, on which level k always acts k / 20."""
    spec = gym.envs.registration.EnvSpec("Countdown-v0", Countdown, max_episode_steps=4)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    for name in tasks.MUJOCO:
        stem = tasks.ENVIRONMENTS[name].stem
        monkeypatch.setitem(tasks.ENVIRONMENTS, name, tasks.Environment(spec.id, 1.0, stem))
        for level in range(11):
            write(tmp_path / "dope", stem, level, {**constant(level / 20), "nonlinearity": "relu"})
    return tmp_path / "dope"


@pytest.fixture
def bench(tmp_path, folder):
    paths = {"--policies": folder, "--cells": tmp_path / "cells", "--out": tmp_path / "out"}
    common = [f"{flag}={path}" for flag, path in paths.items()]
    return lambda line: command.main([*common, "--size=60", "--tasks=hopper", *line.split()])


@pytest.fixture
def started(monkeypatch):
    """Stands in for the cells' processes, and lists the cells that they were started for."""
    seen = []

    def process(arguments, **options):
        cell = json.loads(arguments[3])
        seen.append((cell["method"], cell["level"]))
        names = [f"level_{k}" for k in (range(11) if cell["level"] is None else [cell["level"]])]
        measured = {"results": {name: result(0, None) for name in names}, "ranking": names[::-1]}
        arguments[4].write_text(json.dumps({**measured, **COST}))
        return SimpleNamespace(returncode=cell["method"] == "broken", stderr="it broke")

    monkeypatch.setattr(cells, "subprocess", SimpleNamespace(run=process))
    monkeypatch.setattr(cells, "peer_python", lambda folder: folder)
    return seen


COST = {"wall_seconds": 2, "cpu_seconds": 2, "peak_mib": 300}


def result(estimate, truth, half_width=1, reliable=True):
    return {
        "estimate": estimate,
        "interval": [estimate - half_width, estimate + half_width],
        "reliable": reliable,
        "second_opinion": None,
        "simulator_share": 0.5,
        "true_value": truth,
        "true_stderr": 0.1,
    }


def record(results, **fields):
    named = {f"level_{level}": value for level, value in results.items()}
    return {
        **{"task": "hopper", "log": "mixed", "seed": 0, "rows": 10, "spread": 10, "n_policies": 3},
        "level": None if len(results) > 1 else next(iter(results)),
        "method": "augspeciv",
        "settings": {},
        "results": named,
        "ranking": sorted(named, key=lambda name: -named[name]["estimate"]),
        **COST,
        **fields,
    }


# Errors of 0.5, 3 and 2.5. Only the first interval holds, and the last result is unreliable.
HOPPER = record({0: result(0.5, 0), 1: result(11, 8, 2), 2: result(7.5, 10, 1.5, reliable=False)})


def test_a_gaussian_policy_follows_its_layers():
    weights = constant(0)
    weights["fc0/weight"][:, 0] = [1, -1]
    weights["fc1/weight"][:] = np.eye(2)
    weights["last_fc/weight"][0] = [1, 2]
    actions = policies.TanhGaussian(weights)(np.array([[0.5], [-0.5]]))
    assert actions.dtype == np.float32
    assert actions[:, 0] == pytest.approx(np.tanh([0.5, 1]))


def test_a_gaussian_policy_draws_from_the_global_generator(monkeypatch):
    monkeypatch.setattr(np.random, "standard_normal", np.ones)
    policy = policies.TanhGaussian(constant(np.tanh(0.25), log_std=np.log(0.5)))
    assert policy(np.zeros((1, 1))).item() == pytest.approx(np.tanh(0.75))


@pytest.mark.parametrize(
    "content",
    [{"day": datetime.date(2000, 1, 1)}, {"a": np.array([None])}, {"a": [1.0]}, [np.zeros(1)]],
)
def test_a_file_of_anything_but_arrays_and_strings_is_refused(tmp_path, content):
    with pytest.raises(ValueError, match="not a pickled dict of NumPy arrays and strings"):
        policies.read_arrays(write(tmp_path, "hopper", 0, content))


def test_a_refused_file_runs_nothing(tmp_path, capsys):
    class Prints:
        def __reduce__(self):
            return print, ("built",)

    with pytest.raises(ValueError, match=r"builtins\.print"):
        policies.read_arrays(write(tmp_path, "hopper", 0, {"a": Prints()}))
    assert not capsys.readouterr().out


def test_missing_policies_are_named(tmp_path, capsys):
    assert command.main(["--tasks", "hopper"]) == 2
    assert "where to get them" in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"no \*hopper_online"):
        load("hopper", "mixed", 0, tmp_path)
    write(tmp_path, "hopper", 0, constant(0))
    with pytest.raises(ValueError, match="needs level 5"):
        load("hopper", "medium", 0, tmp_path)
    write(tmp_path, "hopper", 1, {"fc0/bias": np.zeros(2)})
    with pytest.raises(ValueError, match="lacks"):
        load("hopper", "mixed", 0, tmp_path)


def test_the_logs_share_their_rows_among_the_right_levels(folder):
    mixed = load("hopper", "mixed", 0, folder, rows=606).dataset
    assert mixed.rewards == pytest.approx(np.repeat([0, 0.1, 0.2, 0.3, 0.4, 0.5], 101), abs=1e-6)
    assert not mixed.notes
    assert (mixed.next_observations == mixed.observations - 1).all()
    assert (mixed.terminated == (mixed.next_observations[:, 0] == 0)).all()
    assert np.bincount(mixed.episode_id).max() == 4
    assert load("hopper", "medium", 0, folder, rows=50).dataset.rewards == pytest.approx(0.25)


def test_a_log_does_not_favour_short_episodes(folder):
    policy, rng = policies.TanhGaussian(constant(0)), np.random.default_rng(0)
    logs = [rollouts.record("Countdown-v0", policy, 4, rng) for _ in range(60)]
    assert 20 <= sum(log["observations"][0, 0] == 6 for log in logs) <= 40


def test_returns_run_past_the_time_limit_to_the_horizon(folder):
    policy, rng = policies.TanhGaussian(constant(0.5)), np.random.default_rng(0)
    returns = rollouts.discounted_returns("Countdown-v0", policy, 40, 0.5, 5, rng)
    assert np.unique(returns.round(5)) == pytest.approx([0.75, 31 / 32])


def test_a_true_value_takes_more_episodes_where_returns_vary(folder):
    policy = policies.TanhGaussian(constant(0.5))
    loose, tight = (
        tasks.true_value(tasks.Environment("Countdown-v0", stderr), policy) for stderr in (1, 0.05)
    )
    assert loose.episodes == 100
    assert tight.stderr == pytest.approx(0.05, rel=0.1)
    assert tight.value == pytest.approx(25 * (2 - 0.99**2 - 0.99**6), abs=0.15)


def test_the_cache_needs_no_simulator_and_notices_a_new_policy_or_seed(folder, monkeypatch):
    def task(seed=0):
        return load("hopper", "mixed", seed, folder, rows=60)

    log, truths, digest = task().dataset, task().truths, task().digest
    assert not np.array_equal(task(seed=1).dataset.observations, log.observations)
    monkeypatch.delitem(gym.registry, "Countdown-v0")
    assert np.array_equal(task().dataset.observations, log.observations)
    assert task().truths == truths
    assert task().spread == pytest.approx(truths["level_10"])
    write(folder, "hopper", 2, constant(-0.5))
    assert task().digest != digest
    with pytest.raises(gym.error.NameNotFound):
        _ = task().dataset


def test_the_measures_match_those_worked_out_on_paper():
    assert scores.error(HOPPER) == pytest.approx(0.2)
    assert scores.rank_correlation(HOPPER) == pytest.approx(0.5)
    assert scores.regret(HOPPER) == pytest.approx(0.2)
    assert scores.widths(HOPPER) == pytest.approx([0.2, 0.4, 0.3])
    assert scores.reliable_but_wrong(HOPPER) == 1
    near_miss_and_wide = record({0: result(0.9, 0, 0.1), 1: result(5, 10, 6)})
    assert scores.reliable_but_wrong(near_miss_and_wide) == 0


def test_the_mean_weighs_the_mujoco_tasks_equally_and_leaves_out_the_lander():
    exact = {0: result(0, 0, 0.5), 1: result(10, 10, 0.5)}
    text = report.markdown(
        [HOPPER, record(exact, task="walker2d"), record(exact, task="lunar_lander")]
    )
    assert "| mixed | hopper | 0.200 | 0.50 | 0.200 | 50% |  | 2.0 | 2.0 | 300 |" in text
    assert "| **mean of 2 DOPE tasks** | 0.100 | 0.75 | 0.100 |" in text
    assert "| **mean of 2 DOPE tasks** | 3/5 (60%) | 0.200 | 4/5 (80%) | 1 |" in text


def test_fqe_is_compared_on_its_own_levels_and_an_extrapolated_time_says_so():
    def fqe(level, estimate, truth, seconds, **fields):
        results = {level: result(estimate, truth)}
        return record(results, method="d3rlpy", cpu_seconds=seconds, **fields)

    some = [fqe(0, 1, 0, 10), fqe(1, 6, 8, 30), fqe(2, 0, 10, 99, seed=1)]
    loop = record({1: result(9, 8)}, settings={"simulator": False}, cpu_seconds=15)
    text = report.markdown([HOPPER, loop, *some])
    assert "| hopper | 0, 1 | 0.175 | 0.150 | 2.0 | 60.0 (extrapolated) | 0.033 |" in text
    assert "false} | mixed | hopper | 1 | 0.100 | 0.200 | 15.0 | 30.0 | 0.500 |" in text
    text = report.markdown([HOPPER, *some, fqe(2, 10, 10, 40)])
    assert "| hopper | all | 0.200 | 0.100 | 2.0 | 80.0 | 0.025 |" in text
    assert "| d3rlpy | mixed | hopper | 0.100 | 1.00 | 0.000 |" in text


def test_the_plot_marks_an_estimate_that_is_off_its_scale():
    (axes,) = plot.scatter([HOPPER, record({1: result(1e6, 8)})]).axes
    marks = {(line.get_marker(), *line.get_xydata().ravel()) for line in axes.lines}
    assert {("o", 0, 0.5), ("o", 8, 11), ("o", 10, 7.5), ("^", 8, 15)} <= marks


def test_the_default_plan_and_the_tuning_plan(folder):
    def plan(*flags):
        return command.plan(command.parse(["--policies", str(folder), *flags]))

    assert {cell.seed for cell in plan()} == {100, 101, 102}
    assert {cell.seed for cell in plan() if cell.level is not None} == {100}
    assert len(plan()) == (4 + 9) * (3 + 3 + 1 + 1) + 3 * 3
    assert {cell.task for cell in plan("--seeds", "0")} == {"hopper", "walker2d", "lunar_lander"}
    assert len(plan("--methods", "d3rlpy", "--fqe-all")) == 3 * (7 * 11 + 9 * 6)
    assert len(plan("--set", "simulator=False")) == len(plan()) - (4 + 9)


def test_a_run_resumes_and_redo_keeps_fqe(bench, started, tmp_path):
    def newly_started(options):
        started.clear()
        assert bench(f"--logs mixed --seeds 100 --kinds all --levels 1 {options}") == 0
        return started

    ours, fqe = ("augspeciv", None), ("d3rlpy", 1)
    assert newly_started("") == [ours, fqe]
    assert newly_started("") == []
    assert newly_started("--redo") == [ours]
    assert newly_started("--set delta=0") == [ours]
    comparison, _ = json.loads((tmp_path / "out.json").read_text())
    assert comparison["results"]["level_10"]["true_value"] == pytest.approx(comparison["spread"])
    assert "](out.png)" in (tmp_path / "out.md").read_text()
    assert (tmp_path / "out.png").exists()


def test_a_failed_cell_is_reported_and_the_rest_are_kept(bench, started, tmp_path):
    assert bench("--kinds one --methods broken lstd") == 1
    assert "Incomplete: 1 " in (tmp_path / "out.md").read_text()


@needs_mujoco
@pytest.mark.slow
def test_a_real_cell_on_hopper_runs_in_its_own_process(tmp_path):
    for level, action in enumerate([0, -0.5]):
        write(tmp_path, "hopper", level, constant(action, inputs=11, outputs=3, log_std=0))
    line = "--tasks hopper --logs mixed --seeds 100 --size 999 --kinds all --methods lstd"
    line += " --set simulator=false"
    paths = [f"--policies={tmp_path}", f"--cells={tmp_path}/cells", f"--out={tmp_path}/out"]
    assert command.main([*line.split(), *paths]) == 0
    (cell,) = json.loads((tmp_path / "out.json").read_text())
    logger = cell["results"]["level_0"]
    assert 5 < logger["true_value"] < 40  # A flailing hopper falls in about twenty steps.
    assert logger["estimate"] == pytest.approx(logger["true_value"], rel=0.5)
    assert logger["simulator_share"] == 0
    assert min(cell["wall_seconds"], cell["cpu_seconds"], cell["peak_mib"]) > 0


@needs_box2d
def test_the_lander_is_logged_by_agents_that_return_probabilities():
    task = load("lunar_lander", rows=600)
    assert task.dataset.n_actions == 4
    for policy in task.policies.values():
        assert policy(task.dataset.observations).sum(axis=1) == pytest.approx(1, abs=1e-5)
