"""A fitted Q as JSON and named arrays."""

import json
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from specope.data.spaces import form_of, space_from_json, space_to_json
from specope.ope.bellman import Companions, QFunction, Readout, Trunk
from specope.ope.inputs import ActionCoder, Scaler
from specope.ope.representation import ReducedQ
from specope.storage.coder import SCALER, gather, pack_coder, pick, unpack_coder
from specope.storage.envelope import Arrays, nested, within
from specope.storage.reducer import pack_reducer, unpack_reducer
from specope.storage.trunk import pack_trunk, unpack_trunk

_PARTS = ("indicated", "levels")  # From version 3.
_READOUT = ("weight", "bias")


@dataclass(frozen=True, eq=False)
class _WaitingQ(QFunction):
    """A Q that was loaded without its user's encoder. It keeps the weights, to save them again."""

    weights: Arrays


def pack_q(q: object) -> tuple[dict[str, Any] | None, Arrays]:
    """Any Q but one in our own networks is code, which no file holds."""
    if isinstance(q, ReducedQ):
        return _pack_reduced(q)
    if isinstance(q, _WaitingQ):
        weights = q.weights
    elif isinstance(q, QFunction) and isinstance(q.features, Trunk):
        weights = pack_trunk(q.features)
    else:
        return None, {}
    (of_states, state_arrays), actions = pack_coder(q.state_coder), q.action_coder
    arrays = {
        "table/keys": q.keys,
        "table/values": q.table,
        "actions/labels": actions.labels,
        **gather("actions", actions.scaler, SCALER),
        **gather("actions", actions, _PARTS),
        **state_arrays,
        **gather("readout", q.readout, _READOUT),
        **nested("trunk", weights),
    }
    if actions.catalogue is not None:
        arrays["actions/catalogue"] = actions.catalogue
    if (parts := q.companions) is not None:
        arrays |= gather("v", parts.v, _READOUT) | {"v/table": parts.v_table}
        arrays |= gather("ratio", parts.ratio, _READOUT) | {"ratio/table": parts.ratio_table}
    record = {
        "unit": float(q.unit),
        "base": float(q.base),
        "bounds": [float(bound) for bound in q.bounds],
        "own_encoder": not isinstance(q.features, Trunk) or q.features.encoder.custom is not None,
        **of_states,
        "action_labels": actions.words,
        # As text, since the envelope would turn the infinite bounds of a Box into words.
        "action_space": json.dumps(space_to_json(actions.form and actions.form.space)),
    }
    return record, arrays


def _pack_reduced(q: ReducedQ) -> tuple[dict[str, Any] | None, Arrays]:
    record, arrays = pack_q(q.of_states)
    if record is None:
        return None, {}
    reducer, weights = pack_reducer(q.reducer)
    record |= {"reducer": reducer, "own_encoder": reducer["own_encoder"]}
    return record, arrays | nested("reducer", weights)


def unpack_q(
    record: dict[str, Any], arrays: Arrays, encoder: nn.Module | None
) -> QFunction | ReducedQ:
    if "reducer" not in record:  # From version 8.
        return _unpack_plain(record, arrays, encoder)
    reducer = unpack_reducer(record["reducer"], within("reducer", arrays), encoder)
    return ReducedQ(reducer, _unpack_plain(record | {"own_encoder": False}, arrays, None))


def _unpack_plain(record: dict[str, Any], arrays: Arrays, encoder: nn.Module | None) -> QFunction:
    states = unpack_coder(record, arrays)
    indicators: dict[str, Any] = pick("actions", arrays, _PARTS * ("actions/levels" in arrays))
    actions = ActionCoder(
        labels=arrays["actions/labels"],
        scaler=Scaler(**pick("actions", arrays, SCALER)),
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
    return Readout(**{name: torch.tensor(a) for name, a in pick(folder, arrays, _READOUT).items()})


def _tuple(items: list[Any] | None) -> tuple[Any, ...] | None:
    return None if items is None else tuple(items)
