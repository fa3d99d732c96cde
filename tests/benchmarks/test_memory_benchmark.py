"""The problems of the benchmark of hidden state that the past reveals."""

import numpy as np
import pytest

from benchmarks.hidden.memory import NOISY_CARTPOLE, NOISY_LAB, VELOCITY_ONLY


@pytest.mark.parametrize("problem", [NOISY_CARTPOLE, NOISY_LAB])
def test_a_log_holds_whole_episodes_up_to_its_size(problem):
    log = problem.log(0, 2000)
    assert 2000 <= len(log) < 2300
    assert (log.terminated | log.truncated).sum() == log.n_episodes


def test_the_true_values_come_from_popgyms_own_dynamics():
    pytest.importorskip("popgym")

    def paid(play, episodes):
        steps = play(VELOCITY_ONLY.policies["90%"], episodes, np.random.default_rng(0))
        return sum(step[2].sum() for step in steps) / episodes

    theirs, ours = paid(VELOCITY_ONLY.play_logger, 300), paid(VELOCITY_ONLY.play, 3000)
    assert theirs == pytest.approx(ours, rel=0.1)
