"""RLDS episodes, dm_env time steps and lists of dicts, in memory."""

import dm_env
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from bsuite.environments.catch import Catch
from formats.logs import DATA, assert_holds, episodes, expected, rlds_steps

from specope.data import DataError, load_dataset, tree


def rows(columns):
    return [tree.take(columns, i) for i in range(len(tree.leaves(columns)[0]))]


@pytest.mark.parametrize("name", ["cartpole", "dict-continuous"])
@pytest.mark.parametrize(
    "pack",
    [
        lambda log: [{"steps": steps} for steps in log],
        lambda log: ({"steps": iter(rows(steps)), "episode_id": 7} for steps in log),
        lambda log: [rows(steps) for steps in log],
        lambda log: [step for steps in log for step in rows(steps)],
        lambda log: {"train": [{"steps": steps} for steps in log]},
        lambda log: [{k: v for k, v in steps.items() if k != "is_terminal"} for steps in log],
        tree.concatenate,
    ],
)
def test_rlds_episodes(name, pack):
    assert_holds(load_dataset(pack([rlds_steps(episode) for episode in episodes(name)])), name)


@pytest.mark.parametrize(
    ("name", "code", "late"),
    [("ARS", 3, ("action", "reward", "discount")), ("RSA", 4, ("reward", "discount"))],
)
def test_rlds_alignments(name, code, late):
    log = [rlds_steps(episode) for episode in episodes("dict-continuous")]
    log = [steps | {key: np.roll(steps[key], 1, axis=0) for key in late} for steps in log]
    assert_holds(load_dataset(log, alignment=name), "dict-continuous")
    declared = [steps | {"alignment": np.full(len(steps["reward"]), code)} for steps in log]
    assert_holds(load_dataset(declared), "dict-continuous")


def steps(states, **fields):
    n = len(states)
    marks = {"is_first": np.arange(n) == 0, "is_last": np.arange(n) == n - 1}
    plain = {"observation": states, "action": [0] * n, "reward": [1] * (n - 1) + [0]}
    return {"steps": plain | marks | {"is_terminal": [False] * n} | fields}


def test_rlds_episodes_that_were_abandoned_lost_their_start_or_never_moved():
    abandoned, headless = steps([0, 1], is_last=[0, 0]), steps([5, 6], is_first=[0, 0])
    dataset = load_dataset([abandoned, steps([9]), headless])
    assert (dataset.observations.tolist(), dataset.next_observations.tolist()) == ([0, 5], [1, 6])
    assert dataset.initial_observations.tolist() == [0, 9]
    assert dataset.initial_episode.tolist() == [0, -1]


def test_rlds_reward_on_a_terminal_last_step():
    log = [steps([0, 1, 2], reward=[0, 0, 1], is_terminal=[0, 0, 1])]
    assert "use_last_step" in load_dataset(log).notes[0]
    assert load_dataset(log).episode_returns(0.5).tolist() == [0]
    assert load_dataset(log, use_last_step=True).episode_returns(0.5).tolist() == [0.25]


def test_rlds_doubts_become_notes():
    padded = load_dataset([steps([0, 1, 1], reward=[1, 0, 0], is_terminal=[0, 1, 1])])
    assert (len(padded), "after a terminal step" in padded.notes[0]) == (1, True)
    assert "`discount`" in load_dataset([steps([0, 1], discount=[0.9, 0])]).notes[0]
    worded = load_dataset([steps([0, 1], observation={"x": [0, 1], "task": ["a", "b"]})])
    assert (list(worded.observations), "observation/task" in worded.notes[0]) == (["x"], True)


def test_rlds_none_is_filler_on_the_last_step_only():
    assert load_dataset([steps([0, 1], action=[1, None], reward=[2, None])]).actions.tolist() == [1]
    with pytest.raises(DataError, match="None for an observation, action or reward"):
        load_dataset([steps([0, 1, 2], reward=[None, 1, None])])


def test_rlds_action_in_parts_needs_a_choice():
    log = [steps([0, 1], action={"arm": [0.5, 0], "grip": [1, 0]})]
    with pytest.raises(DataError, match=r"action/arm.*option `actions`"):
        load_dataset(log)
    assert load_dataset(log, actions="action/arm").actions.tolist() == [[0.5]]


def time_steps(episode):
    states, rewards = rows(episode["states"]), episode["rewards"]
    end = dm_env.termination if episode["terminated"][-1] else dm_env.truncation
    middle = map(dm_env.transition, rewards[:-1], states[1:-1])
    return [dm_env.restart(states[0]), *middle, end(rewards[-1], states[-1])], [*episode["actions"]]


def joined(log, pad=()):
    return [s for own, _ in log for s in own], [a for _, own in log for a in (*own, *pad)]


@pytest.mark.parametrize("name", ["cartpole", "dict-continuous"])
@pytest.mark.parametrize(
    "load",
    [
        load_dataset,
        lambda log: load_dataset(joined(log)),
        lambda log: load_dataset(joined(log)[0], actions=np.array(joined(log)[1])),
        lambda log: load_dataset([s for s, _ in log], actions=[a for _, a in log]),
        lambda log: load_dataset(dict(zip(["timesteps", "actions"], joined(log), strict=True))),
        lambda log: load_dataset(zip(*joined(log, [None]), strict=True)),
        lambda log: load_dataset([list(zip(s, [None, *a], strict=True)) for s, a in log]),
        lambda log: load_dataset([list(zip([a[0], *a], s, strict=True)) for s, a in log]),
    ],
)
def test_time_steps(name, load):
    assert_holds(load([time_steps(episode) for episode in episodes(name)]), name)


def test_time_steps_that_leave_a_doubt():
    own, actions = time_steps(next(episodes()))
    padded = load_dataset(own, actions=[*actions, 0])
    assert (padded.actions.tolist(), "taken at that step" in padded.notes[0]) == (actions, True)
    unfinished = load_dataset(own[:-1] * 2, actions=actions[:-1] * 2)
    assert (len(unfinished), "no last time step" in unfinished.notes[0]) == (28, True)


def test_time_steps_of_a_real_environment_that_resets_itself():
    environment, actions = Catch(seed=0), np.random.default_rng(0).integers(3, size=29)
    log = [environment.reset(), *map(environment.step, actions)]
    dataset = load_dataset(log, actions=actions)
    assert dataset.actions.tolist() == np.delete(actions, [9, 19]).tolist()
    assert dataset.episode_returns(1).tolist() == [log[i].reward for i in (9, 19, 29)]
    with pytest.raises(DataError, match="option `actions`"):
        load_dataset(log)
    with pytest.raises(DataError, match="5 `actions` for 30 time steps"):
        load_dataset(log, actions=actions[:5])


def test_a_dict_for_each_episode_or_for_each_step():
    assert_holds(load_dataset(rows(expected("dict-continuous"))), "dict-continuous")
    names = ("observations", "actions", "rewards", "next_observations", "terminated")
    log = [{name: episode[name] for name in names} for episode in episodes("dict-continuous")]
    assert_holds(load_dataset(log), "dict-continuous")
    names = ("states", "actions", "rewards", "terminated")
    assert_holds(load_dataset([{k: e[k] for k in names} for e in episodes()]), "cartpole")


@pytest.mark.parametrize("read", [pd.read_parquet, pyarrow.parquet.read_table])
def test_frames(read):
    frame = read(DATA / "cartpole/table/steps.parquet")
    assert_holds(load_dataset(frame), "cartpole", has_final=False)


@pytest.mark.parametrize("source", [None, 3, b"log", np.ones((4, 2)), [], [1, 2], {}, object()])
def test_what_is_no_log_is_refused(source):
    with pytest.raises(DataError, match=r"Cannot read a log|empty|has no `observations`"):
        load_dataset(source)
