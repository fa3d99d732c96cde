import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.checks import worlds

DATA = Path(__file__).parents[1] / "data"


def test_counts_match_the_sample(run):
    found = run("inspect steps.csv --json --gamma 0.5").json()
    counts = [
        found[key] for key in ("transitions", "episodes", "terminated", "truncated", "dropped")
    ]
    assert counts == [108, 6, 4, 2, 2]
    table = pd.read_csv("steps.csv")
    assert found["action_counts"] == np.bincount(table.action[~table.truncated]).tolist()
    assert found["complete_returns"]["max"] == pytest.approx(2 * (1 - 0.5**18))
    assert "4 terminated, 2 truncated" in run("inspect steps.csv").out


@pytest.mark.parametrize(
    ("path", "transitions"),
    [("cartpole/rlds", 110), ("dict-continuous/rlds", 23), ("cartpole/d3rlpy/dataset.h5", 108)],
)
def test_other_formats(run, path, transitions):
    assert run("inspect --json", DATA / path).json()["transitions"] == transitions
    assert str(transitions) in run("inspect", DATA / path).out


def lone_done(table):
    return table.assign(done=table.pop("terminated") | table.pop("truncated"))


@pytest.mark.parametrize(
    ("change", "flag", "transitions"),
    [
        (lone_done, "--episodes-end terminated", 110),
        (lone_done, "--episodes-end truncated", 104),
        (lambda t: t.assign(step=t.step * 4), "--step-size 4", 108),
        (lambda t: t.assign(step=t.step * 4), "--step-size any", 108),
        (lambda t: t.assign(step=0), "--step none", 108),
        (lambda t: t.assign(action=t.action - 1), "--continuous", 108),
        (lambda t: t.assign(action=2 * t.action - 1), "--action-labels -1,1", 108),
        (lambda t: t.assign(episode_id=t.episode_id % 2), "--stream episode_id", 108),
        (lambda t: t.assign(state_0=1.0), "--observations 'state_*'", 108),
        (lambda t: t.assign(next_obs_0=1.0), "--next-observations none", 108),
        (lambda t: t.rename(columns={"terminated": "is dead"}), "--terminated 'is dead'", 108),
    ],
)
def test_a_refusal_names_a_flag_that_settles_it(run, change, flag, transitions):
    change(pd.read_csv("steps.csv")).to_csv("log.csv", index=False)
    message = run("inspect log.csv").error()
    assert flag in message
    assert not re.search(r"\w=", message)
    assert run("inspect log.csv --json", *shlex.split(flag)).json()["transitions"] == transitions


def test_the_same_flags_settle_other_formats(run):
    table = lone_done(pd.read_csv("steps.csv"))
    np.savez("log.npz", obs=table.obs_0, action=table.action, reward=table.reward, done=table.done)
    message = run("inspect log.npz").error()
    assert "--episodes-end terminated" in message
    assert "--time-limit" in message
    assert run("inspect log.npz --json --episodes-end truncated").json()["transitions"] == 104
    assert (
        run("inspect log.npz --json --option episodes_end=truncated").json()["transitions"] == 104
    )


def test_start_states_and_the_number_of_actions(run):
    np.save("starts.npy", np.zeros((3, 4)))
    found = run(
        "inspect steps.csv --json --initial-observations starts.npy --action-space 3"
    ).json()
    assert (found["start_states"], found["action_counts"][2]) == (3, 0)
    np.save("starts.npy", np.array([{}]))
    assert "numpy.save" in run("inspect steps.csv --initial-observations starts.npy").error()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("agents.py", "agents.py"),
        ("steps.csv --gamma 2", "--gamma is 2"),
        ("steps.csv --rewards gain", "--rewards names 'gain'"),
        ("steps.csv --option nonsense", "KEY=VALUE"),
        ("steps.csv --split train", "no option --split"),
        ("steps.csv --initial-observations absent.npy", "absent.npy: No such file"),
    ],
)
def test_bad_input_gets_a_message(run, line, message):
    assert message in run(f"inspect --json {line}").error()


def test_a_users_text_stays_text(run):
    name = "[bold]a\x1b[2J\x9b[/red]"
    pd.read_csv("steps.csv").assign(**{name: 1}).to_csv("log.csv", index=False)
    for result in (run("inspect log.csv"), run("inspect", f"{name}.csv"), run("inspect a", name)):
        shown = result.out + result.err
        assert r"[bold]a\x1b[2J" in shown
        assert not re.search("[\x1b\x9b]", shown)


def test_options_of_rlds_and_rl_unplugged(run):
    line = "inspect --json --observations observation/angle,observation/velocity"
    assert len(run(line, DATA / "dict-continuous/rlds").json()["observations"]) == 2
    found = run("inspect --json --observation-shape 5,10", DATA / "catch/rl_unplugged").json()
    assert found["observations"]["observations"]["shape"] == [5, 10]


def test_findings_are_shown_in_the_logs_words_with_a_flag_that_settles_them(run):
    log = worlds.switch(reward=lambda s, earlier, t: s + earlier)
    table = {
        "episode": np.arange(4000) // 20,
        "ward": np.array(["general", "ICU"])[log["observations"][:, 0].astype(int)],
        "dose": np.array(["low", "high"])[log["actions"]],
        "reward": log["rewards"],
    }
    pd.DataFrame(table).to_csv("log.csv", index=False)
    line = "inspect log.csv --observations ward --actions dose --gamma 0.9"
    shown = run(line).out
    for words in (
        "serious (hidden_state)",
        "through ward",
        "--history auto",
        "--history 1",
        "dose = high: ",
        "ICU: ",
    ):
        assert words in shown
    assert "--overrule hidden_state" in shown
    assert run(f"{line} --json --history 1").json()["findings"] == []
    evaluate = line.replace("inspect", "evaluate") + " --policy LOGGED --json --history"
    assert any("the last step" in note for note in run(f"{evaluate} auto").json()["notes"])
    assert "--history is 'all'" in run(f"{evaluate} all").error()
    (finding,) = run(f"{line} --json --overrule hidden_state").json()["findings"]
    assert (finding["name"], finding["serious"]) == ("hidden_state", False)
    assert "no finding's name" in run(f"{line} --overrule hidden").error()


@pytest.mark.parametrize(
    ("damaged", "flag"),
    [
        (worlds.interleaved(worlds.switch(0, 50), worlds.switch(1, 50)), "--n-envs 2"),
        (worlds.unmarked(worlds.climb()), "--lengths 100"),
        (worlds.shifted(worlds.corridor(), 1), "--reward-shift 1"),
        (worlds.deadline(worlds.switch(steps=10)), "--add-step"),
        (worlds.deadline(worlds.switch(steps=10)), "--time-limit 10"),
        (worlds.deadline(worlds.switch(steps=10)), "--horizon 10"),
    ],
)
@pytest.mark.parametrize("path", ["log.npz", "log.csv"])
def test_a_finding_names_a_flag_that_settles_it(run, damaged, flag, path):
    columns = {k: v.ravel() for k, v in damaged.items() if k != "next_observations"}
    np.savez("log.npz", **columns)
    pd.DataFrame(columns).to_csv("log.csv", index=False)
    (line,) = [s for s in run("inspect", path).out.splitlines() if s.startswith("serious")]
    assert flag in line
    assert "nothing serious" in run(f"inspect {path} {flag}").out
