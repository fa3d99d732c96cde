"""RL Unplugged's bsuite shards: each record holds two consecutive steps, in any record order."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from specope.data.errors import DataError
from specope.data.formats import tfrecord
from specope.data.formats.common import by_number
from specope.data.limits import Budget
from specope.data.spool import Fields, TreeSpool
from specope.support.advice import Option

SHARD = re.compile(r"(.*)-([0-9]{5,})-of-([0-9]{5,})(\.gz)?")

_DTYPES = {
    "observation": np.float32,
    "action": np.int64,
    "reward": np.float32,
    "discount": np.float32,
    "step_type": np.int64,
}
_FIRST, _LAST = 0, 2


def shards(path: Path) -> list[Path]:
    """The shards in a directory, or those of one shard's set. A missing one is an error."""
    shard = SHARD.fullmatch(path.name)
    if path.is_file() and not shard:
        return [path]
    sets: dict[tuple[str, int], dict[int, Path]] = defaultdict(dict)
    for file in sorted((path if path.is_dir() else path.parent).iterdir(), key=by_number):
        match = SHARD.fullmatch(file.name)
        if match and (shard is None or path.is_dir() or match.group(1, 3) == shard.group(1, 3)):
            sets[match[1], int(match[3])][int(match[2])] = file
    for (prefix, count), files in sets.items():
        missing = next((i for i in range(count) if i not in files), None)
        if missing is not None:
            raise DataError(
                f"The shard {prefix}-{missing:05d}-of-{count:05d} is missing; copy or download it."
            )
    return [file for files in sets.values() for file in files.values()]


def read(path: Path, *, observation_shape: Sequence[int] | None = None) -> Fields:
    """Read the shards at `path`.

    Args:
        path: A directory of shards, or one shard of a set.
        observation_shape: The files do not store it. By default observations are flat, except
            that boards of 50 zeros and ones, as in Catch, get its shape (10, 5).
    """
    files = shards(path)
    budget = Budget(*files)
    records = chain.from_iterable(tfrecord.read_examples(file, budget) for file in files)
    spool = TreeSpool("record")
    while batch := list(islice(records, 1024)):
        missing = [key for key in _DTYPES if not all(key in record for record in batch)]
        if missing:
            raise DataError(
                f"Its records have no `{missing[0]}`, so they are not RL Unplugged's bsuite "
                "records; for RLDS, pass the directory with dataset_info.json and features.json."
            )
        block = {}
        for key, dtype in _DTYPES.items():
            lists = [list(tfrecord.values(record[key])) for record in batch]
            block[key] = np.array(lists, dtype).reshape(len(batch), 2, -1)
        spool.append(block)
    pairs = spool.finish()
    if pairs is None:
        raise DataError("It holds no records; copy or download it again.")

    observations = pairs["observation"]
    size = observations.shape[2]
    if observation_shape is None:
        is_catch = size == 50 and np.isin(observations[:1000], (0, 1)).all()
        observation_shape = (10, 5) if is_catch else (size,)
    shape = tuple(np.ravel(observation_shape).astype(int).tolist())
    if math.prod(shape) != size:
        raise DataError(
            f"`%s` is {shape}, but an observation has {size} values.", Option("observation_shape")
        )
    observations = observations.reshape(-1, 2, *shape)
    step_type = pairs["step_type"][:, :, 0]
    # A pair that begins on a last step would join two episodes.
    joins = (step_type[:, 0] == _LAST) | (step_type[:, 1] == _FIRST)
    rows = np.flatnonzero(~joins) if joins.any() else slice(None)
    return {
        "observations": observations[rows, 0],
        "next_observations": observations[rows, 1],
        "actions": pairs["action"][rows, 0],
        "rewards": pairs["reward"][rows, 0],
        "terminated": (step_type[rows, 1] == _LAST) | (pairs["discount"][rows, 0, 0] == 0),
        "is_first": step_type[rows, 0] == _FIRST,
        "n_dropped": int(joins.sum()),
    }
