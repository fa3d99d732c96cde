"""What only a real process shows, and the help."""

import json
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

COMMAND = [sys.executable, "-m", "specope", "evaluate", "switch.csv", "--gamma", "0.9"]


@pytest.mark.parametrize("name", ["demo", "evaluate", "compare", "inspect", "convert", "bench"])
def test_help(run, name):
    assert name in run("--help").out
    result = run(f"{name} --help")
    assert result.code == 0
    assert "--json" in result.out
    assert ("--time-limit" in result.out) == (name not in ("demo", "bench"))


def test_version_and_misuse(run):
    assert run("--version").out == f"specope {version('specope')}\n"
    result = run("evaluate switch.csv --policy agents:always")
    assert (result.code, result.out) == (2, "")
    assert "--gamma" in result.err


def test_help_imports_no_heavy_package():
    command = [sys.executable, "-X", "importtime", "-m", "specope", "evaluate", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "pyarrow", "pandas", "scipy", "matplotlib"}


def test_what_a_module_prints_on_exit_stays_out_of_the_json():
    Path("loud.py").write_text("import atexit\nfrom agents import *\natexit.register(print, 'bye')")
    command = [*COMMAND, "--policy", "loud:always", "--method", "lstd", "--json"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(result.stdout)["value"] == pytest.approx(9, abs=0.1)
    assert "bye" in result.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGINT to send")
def test_a_real_ctrl_c():
    Path("slow.py").write_text(
        "import signal, time\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # Background jobs ignore it.
        "print('ready', flush=True)\n"
        "time.sleep(60)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "--policy", "slow:pi"], text=True, **pipes) as process:
        assert process.stderr.readline() == "ready\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate() == ("", "Interrupted.\n")
    assert process.returncode == 130
