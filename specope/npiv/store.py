"""Saving fitted estimators: one safetensors file, with the rest as JSON in its header.

A model's attributes are stored under their own names, so adding or renaming one, or changing what
the networks compute, needs a new version.

Version 2 adds the setting `standardise`, the state of `partial_fit`, and models that have features
only. What a version 1 file lacks takes its default, which is how that model was fitted.
"""

import dataclasses
import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from specope.npiv.features import seeded_training
from specope.npiv.inputs import Columns
from specope.npiv.kernel import KernelFeatures
from specope.npiv.selection import DeltaPath

VERSION = 2
_KEY = "specope.npiv"
_RECORDS = {each.__name__: each for each in (Columns, DeltaPath, KernelFeatures)}


class Storable(Protocol):
    """What it takes to write a model's settings, and to rebuild it from them."""

    _columns: dict[str, Columns]

    def get_params(self) -> dict[str, Any]: ...

    def _fitted_state(self) -> dict[str, Any]: ...

    def _check_settings(self) -> None: ...

    def _build(self) -> None: ...


Model = TypeVar("Model", bound=Storable)


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """JSON for `value`, with its arrays moved into `tensors`."""
    if isinstance(value, np.ndarray | Tensor):
        name = str(len(tensors))
        kind = "tensor" if isinstance(value, Tensor) else "array"
        tensors[name] = torch.as_tensor(value).cpu().clone(memory_format=torch.contiguous_format)
        return {kind: name}
    if isinstance(value, nn.Module):
        return _encode(value.state_dict(), tensors)
    if type(value) in _RECORDS.values():
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {type(value).__name__: _encode(fields, tensors)}
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, tensors) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [_encode(item, tensors) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, tensors) for item in value)
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in ("array", "tensor"):
        return tensors[content].numpy() if kind == "array" else tensors[content]
    if kind == "dict":
        return {key: _decode(item, tensors) for key, item in content.items()}
    return _RECORDS[kind](**_decode(content, tensors))


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def write_model(model: Storable, path: str | os.PathLike[str]) -> None:
    """Write the settings and the fitted attributes, under the name of the model's class."""
    import safetensors.torch

    settings, tensors = model.get_params(), dict[str, Tensor]()
    networks = [name for name, value in settings.items() if isinstance(value, nn.Module)]
    fitted = model._fitted_state()
    fitted.pop("_learner", None)  # An optimiser starts afresh.
    record = {
        "version": VERSION,
        "estimator": type(model).__name__,
        "networks": networks,
        "settings": _encode({k: v for k, v in settings.items() if k not in networks}, tensors),
        "fitted": _encode(fitted, tensors),
    }
    text = json.dumps(record)
    content = safetensors.torch.save(tensors, {_KEY: text, "sha256": _checksum(text, tensors)})
    target = Path(path)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _read(path: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    import safetensors

    try:
        with safetensors.safe_open(path, "pt") as file:
            header = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        record = json.loads(header[_KEY])
        version = record["version"]
    except FileNotFoundError:
        raise
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path!r} is not a saved specope.npiv model, or is cut off.") from error
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path!r} has format version {version!r}, and this release reads up to {VERSION}. "
            "Upgrade specope."
        )
    if header.get("sha256") != _checksum(header[_KEY], tensors):
        raise ValueError(f"{path!r} is damaged: its checksum does not match. Use another copy.")
    return record, tensors


def read_model(
    path: str | os.PathLike[str],
    estimators: Mapping[str, type[Model]],
    networks: Mapping[str, nn.Module],
) -> Model:
    """Rebuild a model as the one of `estimators` that the file names."""
    path = os.fspath(path)
    record, tensors = _read(path)
    if sorted(networks) != sorted(record["networks"]):
        raise ValueError(
            f"{path!r} was fitted with the custom networks {record['networks']}, but got "
            f"{sorted(networks)}. Pass a module of the same architecture for each, by name."
        )
    try:
        model = estimators[record["estimator"]](**_decode(record["settings"], tensors), **networks)
        fitted = _decode(record["fitted"], tensors)
        model._check_settings()
        model._columns = fitted["_columns"]
        with seeded_training(0):
            model._build()
        for name, value in fitted.items():
            if isinstance(built := vars(model).get(name), nn.Module):
                built.load_state_dict(value)
            else:
                vars(model)[name] = value
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        blame = "the networks that were passed" if networks else "the estimator that it names"
        raise ValueError(f"{path!r} does not match {blame}: {error}") from error
    return model
