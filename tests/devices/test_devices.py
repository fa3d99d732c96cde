"""Runs the files beside this one in a process of their own, which gains a simulated device."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.slow


@pytest.mark.skipif(torch.__version__ < "2.13", reason="The card uses internals of torch 2.13.")
def test_the_library_on_a_simulated_gpu(tmp_path):
    files = sorted(Path(__file__).parent.glob("check_*.py"))
    assert files
    options = ["-q", "--tb=short", "-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *files],
        capture_output=True,
        text=True,
        timeout=600,
    )
    if run.returncode:
        pytest.fail(run.stdout + run.stderr, pytrace=False)
