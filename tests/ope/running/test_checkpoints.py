import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
import toys

from specope import Dataset, compare_policies, load_result


@pytest.fixture
def compare(tmp_path, drift, quick, here):
    """Compares under a checkpoint, and gives the result and the number of fits that it took."""

    def compare(policies=None, log=drift, gamma=0.9, **changes):
        here.fits = here.simulators = 0
        arguments = {**quick, "simulator": False, "checkpoint": tmp_path, **changes}
        table = compare_policies(log, policies or {"a": toys.constant(0.1)}, gamma, **arguments)
        return table, here.fits

    return compare


def test_a_resumed_run_equals_an_unbroken_one(compare, policies, here):
    expected, _ = compare(policies, simulator=True, checkpoint=None)
    compare({"renamed": policies["closure"]}, simulator=True)
    for left in (2, 0):
        table, fits = compare(policies, simulator=True)
        assert (fits, here.simulators) == (left, left > 0)
        assert table.to_dict() == expected.to_dict()


def test_policies_that_share_features_resume_one_by_one(compare, tmp_path):
    policies = {str(i): toys.constant(i / 50) for i in range(5)}
    expected, _ = compare(policies)
    next(tmp_path.iterdir()).unlink()
    table, fits = compare(dict(reversed(policies.items())))
    assert (fits, table.results) == (1, expected.results)
    assert compare(policies | {"4": toys.constant(0.9)})[1] == 1


def _changed(name):
    fields = toys.drift(episodes=30)
    fields[name][301] += True if name == "truncated" else 0.01
    return {"log": Dataset(**fields)}


def _encoder(activation):
    layer = torch.nn.Linear(1, 2)
    for parameter in layer.parameters():
        torch.nn.init.constant_(parameter, 0.5)

    class Encoder(torch.nn.Sequential):
        def forward(self, states):
            return activation(super().forward(states))

    return Encoder(layer)


def test_no_fit_stands_in_for_another(compare, drift):
    one_state = drift.next_observations[17]
    changes = [
        {},
        *map(_changed, ["observations", "actions", "rewards", "next_observations", "truncated"]),
        {"policies": {"a": lambda s: 0.1 + 0.1 * (s == one_state)}},
        {"gamma": 0.91},
        {"seed": 1},
        {"method": "lstd"},
        {"delta": 3.0},
        {"initial_q": lambda s, a: s[:, 0]},
        {"initial_q": lambda s, a: a[:, 0]},
        {"encoder": _encoder(torch.tanh)},
        {"encoder": _encoder(torch.relu)},
    ]
    assert [compare(**change)[1] for change in changes] == [1] * len(changes)
    assert [compare(**change)[1] for change in changes] == [0] * len(changes)
    assert compare(callback=print)[1] == 0


def test_policies_that_differ_only_off_the_log_are_told_apart(compare, drift):
    logged = np.r_[drift.observations, drift.next_observations]
    assert compare(simulator=True)[1] == 1
    assert compare({"a": lambda s: np.where(np.isin(s, logged), 0.1, 0.5)}, simulator=True)[1] == 1


def test_a_damaged_fit_or_another_version_is_redone(compare, tmp_path, monkeypatch):
    expected, _ = compare()
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-9])
    assert compare()[1] == 1
    assert load_result(path).value == expected.results["a"].value
    monkeypatch.setattr("specope.ope.running.keys.__version__", "99")
    assert compare()[1] == 1


def test_a_full_disk_loses_no_result(compare, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("specope.storage.save_result", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert compare()[0].ranking == ["a"]


AGENTS = """
import os, signal, time
import numpy as np

signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
FIRST_PID = os.getpid()


def quick(states):
    return np.full((len(states), 1), 0.1)


def stuck(states):
    if os.getpid() != FIRST_PID:
        time.sleep(100)
    return np.full((len(states), 1), 0.2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no process groups to signal")
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
@pytest.mark.slow
def test_a_killed_command_resumes(tmp_path, quick, ending):
    np.savez(tmp_path / "log.npz", **toys.drift(episodes=30))
    # A name that is taken, so that the workers cannot import the policies by it.
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "json.py").write_text(AGENTS)
    line = "compare log.npz --policy run/json.py:quick --policy run/json.py:stuck --gamma 0.9"
    command = [sys.executable, "-m", "specope", *line.split(), "--checkpoint", "fits", "--json"]
    command += [f"--set={name}={value}" for name, value in quick.items()]
    options = {"cwd": tmp_path, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*command, "--jobs", "2"], start_new_session=True, **options) as process:
        while not (kept := list(tmp_path.glob("fits/fit-*"))):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        if ending == "SIGKILL":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        # The pipes close only when the workers, which share them, are gone too.
        out, err = process.communicate(timeout=60)
    assert (out, len(kept)) == ("", 1)
    if ending == "SIGINT":
        assert (process.returncode, err.splitlines()[1:]) == (130, ["Interrupted."])
        return
    before = kept[0].stat()
    results = json.loads(subprocess.run(command, check=True, **options).stdout)["results"]
    assert (kept[0].stat().st_ino, kept[0].stat().st_mtime) == (before.st_ino, before.st_mtime)
    assert results["quick"]["value"] == load_result(kept[0]).value < results["stuck"]["value"]
    assert len(list(tmp_path.glob("fits/fit-*"))) == 2
