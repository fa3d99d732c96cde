"""The column names of RLlib, TorchRL and LeRobot need no option."""

import json

import numpy as np
import pandas as pd
import pytest
from tables.sample import EXPECTED, assert_sample

from specope.data import load_dataset

OBS, NEXT = (list(EXPECTED[name]) for name in ("observations", "next_observations"))
ENDS, CUTS = EXPECTED["terminated"], EXPECTED["truncated"]
ACTIONS, REWARDS, STEPS = EXPECTED["actions"], EXPECTED["rewards"], EXPECTED["step"]


@pytest.fixture(params=["frame", "parquet", "csv", "jsonl"])
def load(request, tmp_path):
    def load(columns):
        table, path = pd.DataFrame(columns), tmp_path / f"log.{request.param}"
        if request.param == "frame":
            return load_dataset(table)
        if request.param == "parquet":
            table.to_parquet(path)
            return load_dataset(path)
        table = table.map(lambda cell: cell.tolist() if isinstance(cell, np.ndarray) else cell)
        if request.param == "csv":
            table.to_csv(path, index=False)
        else:
            path.write_text("".join(f"{json.dumps(row)}\n" for row in table.to_dict("records")))
        return load_dataset(path)

    return load


def test_rllib(load):
    log = load(
        {
            "eps_id": EXPECTED["episode_id"] + 10**17,
            "agent_index": 0,
            "t": STEPS,
            "obs": OBS,
            "actions": ACTIONS,
            "prev_actions": np.roll(ACTIONS, 1),
            "rewards": REWARDS,
            "prev_rewards": np.roll(REWARDS, 1),
            "new_obs": NEXT,
            "terminateds": ENDS,
            "truncateds": CUTS,
            "action_prob": 0.5,
            "action_logp": np.log(0.5),
            "action_dist_inputs": [np.zeros(2)] * len(OBS),
        }
    )
    assert_sample(log, has_next=True)
    np.testing.assert_array_equal(log.propensities, 0.5)


@pytest.mark.parametrize("mark", [".", "/", "_"])
@pytest.mark.parametrize("has_ids", [True, False])
def test_torchrl(load, mark, has_ids):
    """The flags at the root are those of the step before, and actions are one-hot."""
    after = {"observation": NEXT, "reward": list(REWARDS[:, None]), "step_count": STEPS + 1}
    after |= {"terminated": ENDS, "truncated": CUTS, "done": ENDS | CUTS}
    columns = {"observation": OBS, "action": list(np.eye(2, dtype=int)[ACTIONS])}
    columns |= dict.fromkeys(("done", "terminated", "truncated"), False)
    columns |= {f"next{mark}{name}": column for name, column in after.items()}
    if has_ids:
        columns |= {f"collector{mark}traj_ids": EXPECTED["episode_id"], "step_count": STEPS}
    assert_sample(load(columns), has_next=True)


def test_lerobot(load):
    """Its one flag is set at time-outs too, which are the episodes of the greatest length."""
    log = load(
        {
            "observation.state": OBS,
            "action": ACTIONS,
            "episode_index": EXPECTED["episode_id"],
            "frame_index": STEPS,
            "timestamp": STEPS / 30,
            "next.reward": REWARDS,
            "next.done": ENDS | CUTS,
            "next.success": ENDS,
            "index": np.arange(len(OBS)),
            "task_index": 0,
        }
    )
    assert_sample(log)
