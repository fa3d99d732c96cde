"""What the columns of other libraries' tables mean, where their names alone mislead."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from specope.data.errors import DataError
from specope.data.formats.common import settle_endings
from specope.data.tables import names
from specope.data.tables.cells import Cells
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.support.text import listing

_FLAGS = ("done", "terminated", "truncated")
_PICTURES = r"observation[./](images?|pixels|videos?)\b.*"


def interpret(sheet: Sheet, options: TableOptions) -> TableOptions:
    """The options, completed. Columns that would be misread are removed from the sheet."""
    _refuse_rllib_batches(sheet)
    following = {
        name[5:]: column for column, name in enumerate(sheet.names) if re.match("next[./_]", name)
    }
    if {"episode_index", "frame_index"} <= set(sheet.names):
        return _lerobot(sheet, options, following)
    if "reward" in following and following.keys() & set(_FLAGS):
        return _torchrl(sheet, options, following)
    return options


def _refuse_rllib_batches(sheet: Sheet) -> None:
    """They come here only if the file is no longer as RLlib wrote it."""
    kind = sheet.columns[sheet.names.index("type")][0].as_py() if "type" in sheet.names else None
    if sheet.from_text and kind in ("SampleBatch", "MultiAgentBatch"):
        raise DataError(
            "It holds RLlib's batches, but not as RLlib writes them. Save it as UTF-8 with each "
            "batch on one line, and with no comments or brackets around them."
        )


def _default(options: TableOptions, **values: Any) -> TableOptions:
    return replace(options, **{k: v for k, v in values.items() if getattr(options, k) is None})


def _torchrl(sheet: Sheet, options: TableOptions, following: dict[str, int]) -> TableOptions:
    """What an action led to is under `next`. The flags beside it are those of the step before."""
    reward = sheet.names[following["reward"]]
    if reward == "next_reward" and "reward" in sheet.names:
        return options  # A table of two steps a row.
    named = (options.terminated, options.truncated)
    sheet.remove([name for name in _FLAGS if name not in named])
    usual = {"step": "step_count", "is_first": "is_init"}
    found = {option: name for option, name in usual.items() if name in sheet.names}
    return replace(_default(options, rewards=reward, **found), one_hot=True)


def _lerobot(sheet: Sheet, options: TableOptions, following: dict[str, int]) -> TableOptions:
    """`next.done` marks the last frames of an episode, whether or not the task was over."""
    says = (options.terminated, options.truncated, options.episodes_end, options.time_limit)
    is_lone = "done" in following and not {"terminated", "truncated"} & set(
        map(names.role, sheet.names)
    )
    if is_lone and all(value is None for value in says):
        _settle_endings(sheet, following)
    if options.observations is None:
        pictures = [name for name in sheet.names if re.fullmatch(_PICTURES, name)]
        rest = [n for n in sheet.names if re.match("observation[./]", n) and n not in pictures]
        if pictures and rest:
            sheet.remove(pictures)
            sheet.notes.append(f"The pictures in {listing(pictures)} were left out.")
        if len(rest) == 1:
            options = replace(options, observations=rest[0])
    return _default(options, step="frame_index")


def _settle_endings(sheet: Sheet, following: dict[str, int]) -> None:
    """Put the two flags in place of `next.done`."""
    cells, none = Cells(sheet, (), None), np.zeros(len(sheet), bool)
    episode, frame = (
        cells.scalars(sheet.names.index(n))[0] for n in ("episode_index", "frame_index")
    )
    order = np.lexsort((frame, episode))
    last = none.copy()
    last[order[np.r_[np.diff(episode[order]) != 0, True]]] = True
    done = cells.flags(following["done"], none)
    # Files that each count their episodes from 0 have more endings than ids.
    last[:-1] |= (frame[1:] == 0) & (len(sheet.origins) > 1)
    success = cells.flags(following["success"], none) if "success" in following else none
    ended, note = settle_endings(last, frame, done, success)
    sheet.remove([sheet.names[following["done"]]])
    sheet.add("terminated", pa.array(ended))
    sheet.add("truncated", pa.array(last & ~ended))
    sheet.notes += [note] * bool((done & last).any())
