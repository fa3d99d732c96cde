import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "stable_baselines3_agent.py"


def test_the_estimate_agrees_with_rollouts():
    estimate, rollouts = runpy.run_path(str(EXAMPLE))["main"]()
    # The logging policy is worth about 30% less, so its mean return would not pass.
    assert estimate == pytest.approx(rollouts, rel=0.05)
