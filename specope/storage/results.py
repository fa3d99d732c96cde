"""Results and comparisons as records and arrays.

Every stored name is spelled out in this package and none is taken from a class, so that a change
to a class cannot change the files. docs/formats.md describes them.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from specope.checks import Finding
from specope.data.errors import DataError
from specope.ope.results import (
    ActionChanges,
    Backtest,
    Baseline,
    Column,
    Comparison,
    Diagnostics,
    PolicyValue,
    Provenance,
    Segment,
    Stage,
    StartValues,
)
from specope.ope.uncertainty import Uncertainty
from specope.storage import envelope
from specope.storage.envelope import Arrays, nested, within
from specope.storage.qfunction import pack_q, unpack_q

Reader = Callable[[Any], Any]


def _many(read: Reader) -> Reader:
    return lambda items: tuple(map(read, items))


def _optional(read: Reader) -> Reader:
    return lambda item: None if item is None else read(item)


def _pair(ends: Any) -> tuple[float, float]:
    low, high = ends
    return float(low), float(high)


_RESULT: dict[str, Reader] = {
    "value": float,
    "interval": _pair,
    "stderr": float,
    "reliable": bool,
    "warnings": _many(str),
    "method": str,
    "gamma": float,
    "history": _many(float),
    "notes": _many(str),
    "horizon": _optional(int),
    "per": _optional(lambda span: span if isinstance(span, str) else float(span)),
    "average": bool,
    "level": float,
}
_FINDING: dict[str, Reader] = {"name": str, "message": str, "serious": bool}
_STAGE: dict[str, Reader] = {"name": str, "reason": str}
_PROVENANCE: dict[str, Reader] = {
    "fingerprint": str,
    "date": str,
    "version": str,
    "seed": int,
    "settings": dict,
    "log": _optional(str),
    "policy": _optional(str),
    "columns": _many(str),
    "actions": _many(str),
}
# Those versions did not tell notes from doubts, so each warning of an unreliable result is a doubt.
_ABSENT_BEFORE_VERSION_3 = {
    "notes": (),
    "horizon": None,
    "level": 0.95,
    "findings": (),
    "provenance": None,
    "starts": None,
}
_BY_THE_STEP = {"per": None, "average": False}
_STARTS = ("values", "place", "errors", "fits", "guessed", "residuals", "clusters")
_DIAGNOSTICS: dict[str, Reader] = {
    "converged": _optional(bool),
    "effective_share": _optional(float),
    "concentration": _many(float),
    "uncovered": _optional(float),
    "lacking_actions": _many(int),
    "simulated_share": _optional(float),
    "second_opinion": _optional(float),
    "sampling_stderr": _optional(float),
    "fit_values": _many(float),
    "fit_history": _many(_many(float)),
    "deltas": _many(float),
    "table": bool,
    "stage2_loss": _optional(float),
    "return_bounds": _pair,
    "n_rows": int,
    "n_episodes": int,
    "n_dropped": int,
    "simulator_share": _optional(float),
    "novelty": _optional(float),
    "corrected_share": _optional(float),
    "backtest_tolerance": _optional(float),
    "confounding": _many(str),
    "first_stage_f": _optional(float),
    "ignoring_confounding": _optional(float),
}
_LATER_DIAGNOSTICS = dict.fromkeys(
    ("simulator_share", "novelty", "corrected_share", "backtest_tolerance")
) | {"confounding": (), "first_stage_f": None, "ignoring_confounding": None}
_UNCERTAINTY: dict[str, Reader] = dict.fromkeys(("unpaired", "freedom", "above", "below"), float)
_NO_SKEW = {"above": 0.0, "below": 0.0}
_BASELINE: dict[str, Reader] = {"value": float, "interval": _pair, "n_episodes": int}
_CHANGES: dict[str, Reader] = {
    "actions": _many(str),
    "share": _optional(float),
    "random": bool,
    "n_rows": int,
}
_SEGMENT: dict[str, Reader] = {
    "conditions": _many(str),
    "share": float,
    "logged": _many(float),
    "policy": _many(float),
}
_BACKTEST: dict[str, Reader] = {
    "predicted": float,
    "observed": float,
    "passed": bool,
    "tolerance": float,
    "observed_interval": _pair,
    "cut_off_share": float,
    "n_episodes": int,
}


def save_result(obj: object, path: str | os.PathLike[str]) -> None:
    """Write a `PolicyValue` or a `Comparison`. A failure leaves what was at `path` before."""
    contents: dict[str, Any]
    named: list[tuple[str | None, PolicyValue]]
    if isinstance(obj, Comparison):
        baseline = None if obj.baseline is None else _record(obj.baseline, _BASELINE)
        contents, named = {"kind": "comparison", "baseline": baseline}, list(obj.results.items())
    elif isinstance(obj, PolicyValue):
        contents, named = {"kind": "result"}, [(None, obj)]
    else:
        raise ValueError(f"Only a result or a comparison can be saved, not a {type(obj).__name__}.")
    records, arrays = [], {}
    for number, (name, result) in enumerate(named):
        record, result_arrays = _pack(result)
        records.append({"name": name, **record})
        arrays.update(nested(str(number), result_arrays))
    envelope.write(path, contents | {"results": records}, arrays)


def load_result(path: str | os.PathLike[str], *, encoder: nn.Module | None = None) -> Any:
    """Read the `PolicyValue` or the `Comparison` that `save` wrote. No code in the file is run.

    Args:
        encoder: For a result fitted with your own `encoder`, a module of the same kind. A copy of
            it receives the saved weights. Without it, everything but `q` works.

    Raises:
        ValueError: The file is missing, damaged, of another kind or from a later release, or
            `encoder` is not the one that was fitted.
    """
    if not isinstance(encoder, nn.Module | None):
        raise ValueError(f"`encoder` is {encoder!r:.60}, but must be a torch module.")
    file = Path(path).expanduser()
    with envelope.blaming(path):
        return _unpack_all(*envelope.read(file), encoder)


def pack_backtest(test: Backtest) -> tuple[dict[str, Any], Arrays]:
    result, arrays = _pack(test.result)
    return _record(test, _BACKTEST) | {"result": result}, arrays


def unpack_backtest(record: dict[str, Any], arrays: Arrays) -> Backtest:
    return Backtest(**_arguments(record, _BACKTEST), result=_unpack(record["result"], arrays, None))


def _record(obj: object, fields: dict[str, Reader]) -> dict[str, Any]:
    return {name: read(getattr(obj, name)) for name, read in fields.items()}


def _arguments(record: dict[str, Any], fields: dict[str, Reader]) -> dict[str, Any]:
    return {name: read(record[name]) for name, read in fields.items()}


def _pack(result: PolicyValue) -> tuple[dict[str, Any], Arrays]:
    q, q_arrays = pack_q(result._q)
    parts = result._uncertainty.parts
    record: dict[str, Any] = _record(result, _RESULT) | {
        "diagnostics": _record(result.diagnostics, _DIAGNOSTICS),
        # The order of the parts is kept, because it decides how their sum is rounded.
        "uncertainty": _record(result._uncertainty, _UNCERTAINTY) | {"parts": list(parts)},
        "q": q,
        "action_changes": result.action_changes and _pack_changes(result.action_changes),
        "plan": [_record(stage, _STAGE) for stage in result.plan],
        "findings": [_record(finding, _FINDING) for finding in result.findings],
        "provenance": result.provenance and _record(result.provenance, _PROVENANCE),
    }
    record["starts"], starts = _pack_starts(result._starts)
    arrays = nested("q", q_arrays) | nested("uncertainty", parts) | nested("starts", starts)
    record["outcomes"] = []
    for number, (name, outcome) in enumerate(result.outcomes.items()):
        own, own_arrays = _pack(outcome)
        record["outcomes"].append({"name": name, **own})
        arrays |= nested(f"outcomes/{number}", own_arrays)
    return record, arrays


def _pack_changes(changes: ActionChanges) -> dict[str, Any]:
    segments = [_record(segment, _SEGMENT) for segment in changes.segments]
    return _record(changes, _CHANGES) | {"segments": segments}


def _unpack_changes(record: dict[str, Any]) -> ActionChanges:
    segments = tuple(Segment(**_arguments(segment, _SEGMENT)) for segment in record["segments"])
    return ActionChanges(**_arguments(record, _CHANGES), segments=segments)


def _pack_starts(starts: StartValues | None) -> tuple[dict[str, Any] | None, Arrays]:
    if starts is None:
        return None, {}
    arrays, columns = {name: getattr(starts, name) for name in _STARTS}, []
    for number, (name, (labels, codes, exact)) in enumerate(starts.columns.items()):
        columns.append({"name": name, "labels": labels, "exact": exact})
        arrays[f"columns/{number}"] = codes
    return {"columns": columns}, arrays


def _unpack_starts(record: dict[str, Any], arrays: Arrays) -> StartValues:
    columns = {
        str(column["name"]): Column(
            tuple(column["labels"]), arrays[f"columns/{number}"], bool(column.get("exact", True))
        )
        for number, column in enumerate(record["columns"])
    }
    return StartValues(**{name: arrays[name] for name in _STARTS}, columns=columns)


def _unpack(record: dict[str, Any], arrays: Arrays, encoder: nn.Module | None) -> PolicyValue:
    record = _ABSENT_BEFORE_VERSION_3 | _BY_THE_STEP | record
    noise, origin = _NO_SKEW | record["uncertainty"], record["provenance"]
    parts = {name: arrays[f"uncertainty/{name}"] for name in noise["parts"]}
    return PolicyValue(
        **_arguments(record, _RESULT),
        diagnostics=Diagnostics(
            **_arguments(_LATER_DIAGNOSTICS | record["diagnostics"], _DIAGNOSTICS)
        ),
        findings=tuple(Finding(**_arguments(finding, _FINDING)) for finding in record["findings"]),
        plan=tuple(Stage(**_arguments(stage, _STAGE)) for stage in record.get("plan", ())),
        action_changes=_optional(_unpack_changes)(record.get("action_changes")),
        outcomes={
            str(own["name"]): _unpack(own, within(f"outcomes/{number}", arrays), encoder)
            for number, own in enumerate(record.get("outcomes", ()))
        },
        provenance=origin and Provenance(**_arguments(origin, _PROVENANCE)),
        _q=None if record["q"] is None else unpack_q(record["q"], within("q", arrays), encoder),
        _uncertainty=Uncertainty(parts=parts, **_arguments(noise, _UNCERTAINTY)),
        _starts=record["starts"] and _unpack_starts(record["starts"], within("starts", arrays)),
    )


def _unpack_all(
    contents: dict[str, Any], arrays: Arrays, encoder: nn.Module | None
) -> PolicyValue | Comparison:
    records = contents["results"]
    if encoder is not None and not any(r["q"] and r["q"]["own_encoder"] for r in records):
        raise DataError("It was fitted without an encoder of your own; leave `encoder` out.")
    results = {
        str(record["name"]): _unpack(record, within(str(number), arrays), encoder)
        for number, record in enumerate(records)
    }
    if contents["kind"] == "result":
        (result,) = results.values()
        return result
    if contents["kind"] != "comparison" or not results:
        raise DataError("It holds neither a result nor a comparison.")
    record = contents["baseline"]
    baseline = None if record is None else Baseline(**_arguments(record, _BASELINE))
    return Comparison(results=results, baseline=baseline)
