"""Arrays and plain values out of RLlib's packed cells, without unpickling them.

RLlib packs a value as a pickle, compressed with LZ4 and written in base64. Here the pickle is only
disassembled: its numbers, texts, lists and dicts are collected, the few calls that spell a NumPy
array are recognised by their names, and nothing that it names is ever imported or called.
"""

import base64
import pickletools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from specope.data import arrays
from specope.data.arrays import Array
from specope.data.errors import DataError, require
from specope.data.limits import MAX_RECORD_BYTES, Budget, check_depth

_NODE_BYTES = 256
_LZ4 = b"\x04\x22\x4d\x18"
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_LITERAL = re.compile("(SHORT_)?BIN(INT|FLOAT|UNICODE|BYTES)[0-9]?|LONG[14]|BYTEARRAY8")
_CALLS = ("REDUCE", "NEWOBJ", "STACK_GLOBAL")


@dataclass
class _Call:
    """A call that a pickle asks for, and that is not made."""

    function: Any
    arguments: Any
    state: Any = None

    @property
    def name(self) -> str:
        """What would be called, if it is one of NumPy's or an ordered dict."""
        named = self.function
        if not isinstance(named, _Call) or not isinstance(named.function, str):
            return ""
        return str(named.arguments) if re.match(r"(numpy|collections)\b", named.function) else ""


def to_dtype(text: Any) -> np.dtype[Any]:
    """A dtype of booleans, integers or real numbers."""
    if not isinstance(text, str) or not re.fullmatch("[<>|=]?[biuf][1248]", text):
        raise DataError(f"It has an array of {text!r:.40}, which is not numbers; pass arrays.")
    return np.dtype(text)


def _disassemble(data: bytes) -> Any:
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[int, Any] = {}

    def pop(count: int | None) -> list[Any]:
        start = marks.pop() if count is None else len(stack) - count
        items, stack[start:] = stack[start:], []
        return items

    value: Any
    for opcode, value, _ in pickletools.genops(data):
        name = opcode.name
        if name == "MEMOIZE" or name.endswith("BINPUT"):
            memo[len(memo) if value is None else value] = stack[-1]
        elif name in _CONSTANTS or _LITERAL.fullmatch(name):
            stack.append(_CONSTANTS.get(name, value))
        elif name.endswith("BINGET"):
            stack.append(memo[value])
        elif name == "MARK":
            marks.append(len(stack))
        elif name.startswith("EMPTY_"):
            stack.append({"EMPTY_DICT": {}, "EMPTY_TUPLE": ()}.get(name, []))
        elif name.startswith("TUPLE"):
            items = pop(int(name[5:]) if name[5:] else None)
            stack.append(tuple(items))
        elif name in ("APPEND", "APPENDS", "ADDITEMS"):
            items = pop(1 if name == "APPEND" else None)
            stack[-1].extend(items)
        elif name in ("SETITEM", "SETITEMS"):
            items = pop(2 if name == "SETITEM" else None)
            pairs = zip(items[::2], items[1::2], strict=True)
            stack[-1].update(pair for pair in pairs if isinstance(pair[0], str | int))
        elif name == "GLOBAL":
            stack.append(_Call(*value.split(" ", 1)))
        elif name in _CALLS:
            call = _Call(*pop(2))
            stack.append({} if call.name == "OrderedDict" else call)
        elif name == "BUILD":
            state = stack.pop()
            stack[-1].state = state
        elif name not in ("PROTO", "FRAME", "STOP", "READONLY_BUFFER"):
            raise _refusal()
    return stack.pop()


def _refusal() -> DataError:
    return DataError(
        "It holds a pickled object that is not an array of numbers, and unpickling can run code; "
        "if you trust the file, read it with RLlib and pass the batches."
    )


def _array(call: _Call) -> Array:
    axes = None
    if call.name == "_frombuffer":
        data, dtype, shape, order, *more = call.arguments
        axes = more[0] if more and order == "K" else None
    elif call.name == "_reconstruct":
        _, shape, dtype, is_fortran, data = call.state
        order = "F" if is_fortran else "C"
    elif call.name == "scalar":
        (dtype, data), shape, order = call.arguments, (), "C"
    else:
        raise _refusal()
    if not isinstance(data, bytes | bytearray) or getattr(dtype, "name", "") != "dtype":
        raise _refusal()
    flat = np.frombuffer(data, to_dtype(dtype.state[1] + dtype.arguments[0]))
    return flat.reshape(shape, order=order) if axes is None else flat.reshape(shape).transpose(axes)


class Unpacker:
    """Reads the packed cells of some files, within their budget."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._last: tuple[bytes, bytes, Array] | None = None

    def load(self, data: bytes) -> Any:
        """The value that a pickle spells. What is not plain data is refused by `resolve`."""
        if self._last is not None:
            # A column of steps repeats one pickle, with other numbers in it.
            head, tail, like = self._last
            fits = len(data) == len(head) + like.nbytes + len(tail)
            if fits and data.startswith(head) and data.endswith(tail):
                return np.frombuffer(data, like.dtype, like.size, len(head)).reshape(like.shape)
        found = _disassemble(data)
        if isinstance(found, _Call):
            found = _array(found)
            head, middle, tail = data.partition(found.tobytes() or data)
            if found.flags.c_contiguous and found.size and data.rfind(middle) == len(head):
                self._last = (head, tail, found)
        return found

    def resolve(self, value: Any, name: str, depth: int = 0) -> Any:
        """The value with its packed texts and its pickled arrays turned into arrays."""
        self._budget.spend(_NODE_BYTES, name)  # A pickle can hold one list many times over.
        check_depth(depth, name)
        if isinstance(value, str | bytes) and not depth:
            value = self.load(self._decompress(value, name))
        if isinstance(value, _Call):
            value = _array(value)
        if isinstance(value, np.ndarray):
            self._budget.spend(value.nbytes, name)
        elif isinstance(value, dict):
            return {key: self.resolve(part, name, depth + 1) for key, part in value.items()}
        elif isinstance(value, list | tuple) and value:
            if all(isinstance(item, int | float) for item in value):
                self._budget.spend(8 * len(value), name)
                return value
            return type(value)(self.resolve(part, name, depth + 1) for part in value)
        return value

    def _decompress(self, text: str | bytes, name: str) -> bytes:
        data = base64.b64decode(text) if text[:5] in ("BCJNG", b"BCJNG") else b""
        if not data.startswith(_LZ4):
            raise DataError(f"`{name}` has {text!r:.40}, which is not numbers or a packed array.")
        arrow = require("pyarrow", "Reading RLlib's compressed columns")
        stream, unpacked = arrow.CompressedInputStream(arrow.BufferReader(data), "lz4"), bytearray()
        while block := stream.read(min(arrays.CHUNK_BYTES, 4 * (len(data) + len(unpacked)))):
            unpacked += block
            self._budget.spend(len(block), name)
            if len(unpacked) > MAX_RECORD_BYTES:
                raise DataError(
                    f"`{name}` has a cell over the limit of {MAX_RECORD_BYTES >> 30} GiB."
                )
        return bytes(unpacked)
