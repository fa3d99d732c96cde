"""A fitted Q as JSON and named arrays."""

import json
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from specope.data.chunking import to_array
from specope.data.formats.native import describe_tree, rebuild_tree
from specope.data.spaces import form_of, space_from_json, space_to_json
from specope.ope.bellman import Companions, QFunction, Readout, Trunk
from specope.ope.inputs import ActionCoder, Scaler, StateCoder
from specope.storage.envelope import Arrays, nested, within
from specope.storage.trunk import pack_trunk, unpack_trunk
from specope.storage.tuples import tuple_fields, with_fields

_SCALER = ("centre", "std", "low", "high")
_STATES = ("raw", "source", "kept", "whole", "indicated", "levels")
# Before version 3, a file has none of these.
_LABELS, _PARTS = ("profiled", "profiles", "labelled", "combinations"), ("indicated", "levels")
_SKEW = ("skewed", "knees")  # From version 6.
_READOUT = ("weight", "bias")
_STORED_AS = {"std": "spread"}  # Attributes that have another name in files.


@dataclass(frozen=True, eq=False)
class _WaitingQ(QFunction):
    """A Q that was loaded without its user's encoder. It keeps the weights, to save them again."""

    weights: Arrays


def pack_q(q: object) -> tuple[dict[str, Any] | None, Arrays]:
    """Any Q but one in our own networks is code, which no file holds."""
    if isinstance(q, _WaitingQ):
        weights = q.weights
    elif isinstance(q, QFunction) and isinstance(q.features, Trunk):
        weights = pack_trunk(q.features)
    else:
        return None, {}
    states, actions = q.state_coder, q.action_coder
    arrays = {
        "table/keys": q.keys,
        "table/values": q.table,
        "actions/labels": actions.labels,
        **_gather("actions", actions.scaler, _SCALER),
        **_gather("actions", actions, _PARTS),
        **_gather("states", states, _STATES + _LABELS),
        **_gather("states", states.scaler, _SCALER + _SKEW),
        **_gather("readout", q.readout, _READOUT),
        **nested("trunk", weights),
    }
    if actions.catalogue is not None:
        arrays["actions/catalogue"] = actions.catalogue
    if (parts := q.companions) is not None:
        arrays |= _gather("v", parts.v, _READOUT) | {"v/table": parts.v_table}
        arrays |= _gather("ratio", parts.ratio, _READOUT) | {"ratio/table": parts.ratio_table}
    record = {
        "unit": float(q.unit),
        "base": float(q.base),
        "bounds": [float(bound) for bound in q.bounds],
        "own_encoder": not isinstance(q.features, Trunk) or q.features.encoder.custom is not None,
        "observations": describe_tree(states.template, "observations", arrays),
        "tuple_fields": list(tuple_fields(states.template)),
        "observation_names": states.names,
        "categories": states.categories,
        "action_labels": actions.words,
        # As text, since the envelope would turn the infinite bounds of a Box into words.
        "action_space": json.dumps(space_to_json(actions.form and actions.form.space)),
    }
    return record, arrays


def unpack_q(record: dict[str, Any], arrays: Arrays, encoder: nn.Module | None) -> QFunction:
    states = StateCoder(
        template=with_fields(
            rebuild_tree(record["observations"], arrays), iter(record["tuple_fields"])
        ),
        scaler=Scaler(**_pick("states", arrays, _SCALER + _SKEW * ("states/knees" in arrays))),
        names=_tuple(record.get("observation_names")),
        categories={name: tuple(labels) for name, labels in record.get("categories", {}).items()},
        **_pick("states", arrays, _STATES + _LABELS * ("states/combinations" in arrays)),
    )
    indicators: dict[str, Any] = _pick("actions", arrays, _PARTS * ("actions/levels" in arrays))
    actions = ActionCoder(
        labels=arrays["actions/labels"],
        scaler=Scaler(**_pick("actions", arrays, _SCALER)),
        form=form_of(space_from_json(json.loads(record.get("action_space", "null")))),
        words=_tuple(record.get("action_labels")),
        catalogue=arrays.get("actions/catalogue"),
        **indicators,
    )
    low, high = map(float, record["bounds"])
    readout, companions = _readout("readout", arrays), None
    if "v/table" in arrays:  # From version 7.
        v, ratio = _readout("v", arrays), _readout("ratio", arrays)
        companions = Companions(v, arrays["v/table"], ratio, arrays["ratio/table"])
    fields: dict[str, Any] = {
        "state_coder": states,
        "action_coder": actions,
        "readout": readout,
        "companions": companions,
        "unit": float(record["unit"]),
        "base": float(record.get("base", 0)),
        "bounds": (low, high),
        "keys": arrays["table/keys"],
        "table": arrays["table/values"],
    }
    weights = within("trunk", arrays)
    if not record["own_encoder"]:
        encoder = None
    elif encoder is None:
        return _WaitingQ(features=None, weights=weights, **fields)
    trunk = unpack_trunk(weights, states, actions, encoder, width=readout.weight.shape[1])
    return QFunction(features=trunk, **fields)


def _readout(folder: str, arrays: Arrays) -> Readout:
    return Readout(**{name: torch.tensor(a) for name, a in _pick(folder, arrays, _READOUT).items()})


def _tuple(items: list[Any] | None) -> tuple[Any, ...] | None:
    return None if items is None else tuple(items)


def _gather(folder: str, obj: object, names: tuple[str, ...]) -> Arrays:
    arrays = {_STORED_AS.get(name, name): to_array(getattr(obj, name)) for name in names}
    return nested(folder, arrays)


def _pick(folder: str, arrays: Arrays, names: tuple[str, ...]) -> Arrays:
    return {name: arrays[f"{folder}/{_STORED_AS.get(name, name)}"] for name in names}
