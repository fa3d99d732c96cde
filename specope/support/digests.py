"""Digests that are the same for equal things in any process."""

import dataclasses
import hashlib
import inspect
import io
import pickle
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np
import torch

_CHUNK_BYTES = 1 << 22


def digest(*values: Any) -> str:
    hasher = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu().numpy()
        elif dataclasses.is_dataclass(value):
            value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, np.ndarray):
            hasher.update(f"array {value.dtype.str} {value.shape};".encode())
            value = np.atleast_1d(value)
            step = max(_CHUNK_BYTES // max(value[:1].nbytes, 1), 1)
            for start in range(0, len(value), step):
                hasher.update(value[start : start + step].tobytes())
        elif isinstance(value, dict):
            hasher.update(b"dict;")
            add(list(value.items()))
        elif isinstance(value, tuple | list):
            hasher.update(f"list {len(value)} {getattr(value, '_fields', '')};".encode())
            for part in value:
                add(part)
        else:
            hasher.update(f"{value.item() if isinstance(value, np.generic) else value!r};".encode())

    add(values)
    return hasher.hexdigest()


def digest_of_object(obj: object) -> str:
    """Of its attributes, to any depth, and of its code. The pickle is hashed and never loaded."""
    with io.BytesIO() as file:
        _Describer(file).dump(obj)
        return hashlib.sha256(file.getbuffer()).hexdigest()


class _Describer(pickle.Pickler):
    """Writes the same bytes for equal objects in any process, and takes what pickle refuses."""

    def persistent_id(self, obj: Any) -> Any:
        """The order of a set differs between processes."""
        return sorted(map(digest_of_object, obj)) if isinstance(obj, set | frozenset) else None

    def reducer_override(self, obj: Any) -> Any:
        if obj is list:
            return NotImplemented
        if isinstance(obj, torch.Tensor | np.ndarray) and obj.dtype != object:
            parts: list[Any] = [digest(obj)]
        elif isinstance(obj, types.CodeType):
            parts = [obj.co_code, obj.co_consts, obj.co_names]
        elif isinstance(obj, type | types.FunctionType):
            parts = [obj.__qualname__, *_code_of(obj)]
        elif isinstance(obj, property | staticmethod | classmethod):
            parts = [getattr(obj, "fget", None), getattr(obj, "__func__", None)]
        else:
            try:
                return obj.__reduce_ex__(4)
            except Exception:  # A lock, a file or a module is no setting.
                parts = [type(obj).__qualname__, getattr(obj, "__name__", None)]
        # As the items of a list, which is known before they are written, parts may refer back.
        return list, (), None, iter(parts)


def _code_of(obj: type | types.FunctionType) -> list[Any]:
    """A library's code is known by its version, and the user's by its text and its constants."""
    package = sys.modules.get(str(obj.__module__).partition(".")[0])
    file = Path(getattr(sys.modules.get(obj.__module__), "__file__", None) or "")
    if getattr(package, "__name__", None) in sys.stdlib_module_names:
        return []
    text = digest(file.read_bytes()) if file.is_file() else None
    if isinstance(version := getattr(package, "__version__", None), str):
        return [version, text]
    code: tuple[Any, ...]
    if isinstance(obj, type):
        code, named = obj.__bases__, dict(vars(obj))
    else:
        code = (obj.__code__, obj.__defaults__, obj.__kwdefaults__)
        named = {**(found := inspect.getclosurevars(obj)).globals, **found.nonlocals}
    # Lists, dicts and the like outside the object are where records are kept, and are left out.
    kinds = (int, float, str, tuple, np.generic, np.ndarray, property, staticmethod, classmethod)
    definitions = {k: v for k, v in named.items() if callable(v) or isinstance(v, kinds)}
    return [text, code, {k: v for k, v in definitions.items() if k != "__module__"}]
