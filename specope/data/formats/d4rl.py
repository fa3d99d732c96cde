"""Flat HDF5 files, as D4RL and d3rlpy 1.x write them."""

from pathlib import Path
from typing import Any

from specope.data import arrays
from specope.data.errors import require
from specope.data.formats import flat
from specope.data.formats.hdf5 import open_archive
from specope.data.record import TransitionRecord
from specope.data.spool import Fields


def read(path: Path, *, episodes_end: str | None = None, time_limit: int | None = None) -> Fields:
    """Read the known arrays. Groups such as `infos` and `metadata` are never opened."""
    with open_archive(path) as archive:
        nodes: dict[str, Any] = {}
        for key in archive.root:
            nodes |= archive.walk(archive.root, key) if flat.field_of(key) else {key: None}
        fields = flat.read(
            nodes,
            lambda name: archive.load(nodes[name]),
            episodes_end=episodes_end,
            time_limit=time_limit,
        )
        if "discrete_action" in nodes and not archive.get(archive.root, "discrete_action"):
            fields["float_labels"] = False
        return fields


def write(dataset: TransitionRecord, path: Path) -> None:
    """Write D4RL's layout, with a checksum on every chunk."""
    named = flat.to_arrays(dataset, terminated="terminals", truncated="timeouts")
    with require("h5py", "Writing HDF5 files").File(path, "w") as file:
        for name, array in named.items():
            rows = max(1, min(len(array), (1 << 20) // max(1, array[:1].nbytes)))
            layout = {"chunks": (rows, *array.shape[1:]), "fletcher32": True} if array.size else {}
            stored = file.create_dataset(name, array.shape, array.dtype, **layout)
            for part in arrays.chunks(array):
                stored[part] = array[part]
