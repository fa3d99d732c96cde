"""JSON Lines, or one JSON array, with an object for each row."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow as pa

from specope.data.errors import DataError
from specope.data.limits import MAX_DEPTH
from specope.data.tables.sheet import Origin, Sheet
from specope.data.tables.typed import stack, to_column

MAX_KEYS = 10_000

_BATCH_ROWS = 1 << 14
_SKIPPED = r"(?:\s|(?://|#|```)[^\n]*+)"
_OPENING = re.compile(rf"{_SKIPPED}*+(\[{_SKIPPED}*+)?\{{\s*[\"'}}]".encode())
_BETWEEN = re.compile(rf"(?:{_SKIPPED}|,)*+")
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')


def is_json(data: bytes) -> bool:
    """Whether text opens with an object, or with an array of them."""
    return bool(_OPENING.match(data))


def read_json_lines(data: bytes) -> Sheet:
    """A column for each key. The keys of inner objects are joined to it with a slash."""
    rows = _rows(data.decode())
    keys: dict[str, None] = {}
    batches, lines = [], list[int]()
    while True:
        found: dict[str, dict[int, Any]] = defaultdict(dict)
        before = len(lines)
        for row, (line, record) in enumerate(islice(rows, _BATCH_ROWS)):
            _scatter(record, "", row, found)
            lines.append(line)
            if len(found) > MAX_KEYS:
                break
        if not (n := len(lines) - before):
            break
        keys |= dict.fromkeys(found)
        # Each key becomes a whole column, however few rows have it.
        if len(keys) > MAX_KEYS or len(keys) * len(lines) > (1 << 22) + 4 * len(data):
            raise DataError(
                f"The rows up to line {lines[-1]} have {len(keys):,} keys between them, which is "
                f"past the limit ({MAX_KEYS:,}, or fewer if most rows lack most of them). Give "
                "every row the same keys."
            )
        batches.append((n, {key: _column(cells, n) for key, cells in found.items()}))
    # A null in place of an inner object is no column of its own.
    parents = {key[: slash.start()] for key in keys for slash in re.finditer("/", key)}
    columns = {
        key: stack([batch.get(key, pa.nulls(n)) for n, batch in batches], key) for key in keys
    }
    names = [k for k in keys if k not in parents or columns[k].null_count < len(lines)]
    origin = Origin(lines=np.array(lines))
    return Sheet([name.strip() for name in names], [columns[name] for name in names], [origin])


def _column(cells: dict[int, Any], n: int) -> Any:
    return to_column(list(cells.values()) if len(cells) == n else list(map(cells.get, range(n))))


def _scatter(record: dict[str, Any], prefix: str, row: int, found: dict[str, Any]) -> None:
    for key, value in record.items():
        if type(value) is dict:
            _scatter(value, f"{prefix}{key:.1000}/", row, found)
        else:
            found[prefix + key][row] = value


def _rows(text: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object, with the line on which it begins."""

    def skip(at: int) -> int:
        between = _BETWEEN.match(text, at)
        assert between is not None
        return between.end()

    def to_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise DataError(f"Line {line} has the key {key!r:.60} twice. Remove one.")
        return found

    decode = json.JSONDecoder(object_pairs_hook=to_object).raw_decode
    at, line, counted = skip(0), 1, 0
    in_array = text.startswith("[", at)
    at = skip(at + in_array)
    while at < len(text):
        line, counted = line + text.count("\n", counted, at), at
        if in_array and text[at] == "]":
            in_array, at = False, skip(at + 1)
            continue
        try:
            record, end = decode(text, at) if text[at] == "{" else (None, at)
        except DataError:
            raise
        except RecursionError:
            raise _too_deep(line) from None
        except ValueError as error:
            cause = getattr(error, "msg", "a number is too long").removesuffix(" at")
            raise DataError(
                f"Line {getattr(error, 'lineno', line)} is not valid JSON ({cause}), so the file "
                "is cut off or damaged. Export it again, or mend that line."
            ) from None
        if record is None:
            raise DataError(
                f"Line {line} has {text[at : at + 20]!r} where a row should begin. Give each row "
                'as one JSON object, such as {"obs": [0.1], "action": 1, "reward": 0}.'
            )
        if text.count("[", at, end) + text.count("{", at, end) > MAX_DEPTH:
            brackets = re.findall(r"[\[\]{}]", _STRING.sub("", text[at:end]))
            if max(accumulate(1 if mark in "[{" else -1 for mark in brackets)) > MAX_DEPTH:
                raise _too_deep(line)
        yield line, record
        at = skip(end)
    if in_array:
        raise DataError("The JSON array is not closed, so the file is cut off. Export it again.")


def _too_deep(line: int) -> DataError:
    return DataError(f"Line {line} is nested deeper than the limit of {MAX_DEPTH} levels.")
