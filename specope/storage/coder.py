"""How observations are coded, as JSON and named arrays."""

from typing import Any

from specope.data.chunking import to_array
from specope.data.formats.native import describe_tree, rebuild_tree
from specope.ope.inputs import Scaler, StateCoder
from specope.storage.envelope import Arrays, nested
from specope.storage.tuples import tuple_fields, with_fields

SCALER = ("centre", "std", "low", "high")
_STATES = ("raw", "source", "kept", "whole", "indicated", "levels")
_LABELS = ("profiled", "profiles", "labelled", "combinations")  # From version 3.
_SKEW = ("skewed", "knees")  # From version 6.
_STORED_AS = {"std": "spread"}  # Attributes that have another name in files.


def pack_coder(states: StateCoder) -> tuple[dict[str, Any], Arrays]:
    arrays = gather("states", states, _STATES + _LABELS)
    arrays |= gather("states", states.scaler, SCALER + _SKEW)
    record = {
        "observations": describe_tree(states.template, "observations", arrays),
        "tuple_fields": list(tuple_fields(states.template)),
        "observation_names": states.names,
        "categories": states.categories,
    }
    return record, arrays


def unpack_coder(record: dict[str, Any], arrays: Arrays) -> StateCoder:
    names = record.get("observation_names")
    return StateCoder(
        template=with_fields(
            rebuild_tree(record["observations"], arrays), iter(record["tuple_fields"])
        ),
        scaler=Scaler(**pick("states", arrays, SCALER + _SKEW * ("states/knees" in arrays))),
        names=None if names is None else tuple(names),
        categories={name: tuple(labels) for name, labels in record.get("categories", {}).items()},
        **pick("states", arrays, _STATES + _LABELS * ("states/combinations" in arrays)),
    )


def gather(folder: str, obj: object, names: tuple[str, ...]) -> Arrays:
    arrays = {_STORED_AS.get(name, name): to_array(getattr(obj, name)) for name in names}
    return nested(folder, arrays)


def pick(folder: str, arrays: Arrays, names: tuple[str, ...]) -> Arrays:
    return {name: arrays[f"{folder}/{_STORED_AS.get(name, name)}"] for name in names}
