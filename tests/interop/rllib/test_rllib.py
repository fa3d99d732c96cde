"""RLlib's own objects in memory. These tests need ray[rllib], and do not start Ray."""

import json

import msgpack
import msgpack_numpy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from data.walk.make import episodes
from formats.logs import assert_same
from formats.walk import WALK, assert_follows_the_task
from gymnasium import spaces
from ray.rllib.env.single_agent_episode import SingleAgentEpisode
from ray.rllib.offline.json_reader import from_json_data

from specope.data import load_dataset


def test_a_file_reads_as_the_batches_that_rllib_reads_from_it():
    path = next((WALK / "rllib-json").iterdir())
    batches = [from_json_data(json.loads(line), None) for line in path.read_text().splitlines()]
    assert_same(load_dataset(batches), load_dataset(path))
    assert_same(load_dataset(batches[0]), load_dataset(batches[0]["default_policy"]))


def pieces():
    """Each episode in two pieces, the second of which looks back on the first."""
    seen = spaces.Dict(walk=spaces.Box(0, 99, (3,)), pair=spaces.Tuple([spaces.Discrete(2)] * 2))
    done = spaces.Dict(go=spaces.Discrete(2), more=spaces.Tuple([spaces.Box(-1, 1, (2,))]))
    for steps in episodes():
        episode = SingleAgentEpisode(observation_space=seen, action_space=done)
        episode.add_env_reset({"walk": steps[0][0], "pair": (0, 1)})
        for i, (_, action, reward, after, ended, cut) in enumerate(steps):
            if i == 2:
                following = episode.cut(len_lookback_buffer=1)
                yield episode
                episode = following
            parts = {"go": action, "more": (np.zeros(2, np.float32),)}
            flags = {"terminated": bool(ended), "truncated": bool(cut)}
            episode.add_env_step({"walk": after, "pair": (0, 1)}, parts, reward, **flags)
        yield episode


@pytest.mark.parametrize("as_arrays", [False, True])
def test_episodes_with_parts_in_memory_and_packed(as_arrays, tmp_path):
    found = [piece.to_numpy() if as_arrays else piece for piece in pieces()]
    log = load_dataset(found)
    assert_follows_the_task(log, lambda tree: tree["walk"])
    assert (len(log), len(log.observations["pair"]), log.action_space["go"].n) == (17, 2, 2)
    items = [msgpack.packb(piece.get_state(), default=msgpack_numpy.encode) for piece in found]
    pq.write_table(pa.table({"item": items}), tmp_path / "log.parquet")
    assert_same(load_dataset(tmp_path / "log.parquet"), log)
