"""TFRecord files of `tf.train.Example` messages, without TensorFlow."""

import functools
import gzip
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from specope.data.errors import DataError, require
from specope.data.limits import MAX_RECORD_BYTES, Budget

_PURPOSE = "Reading or writing TFRecord files"


@functools.cache
def example_type() -> Any:
    """The `Example` message class, in a pool of its own so that it cannot clash with TensorFlow."""
    descriptors = require("google.protobuf.descriptor_pb2", _PURPOSE)
    field = descriptors.FieldDescriptorProto
    schema = descriptors.FileDescriptorProto(name="example.proto", syntax="proto3")
    many = {"label": field.LABEL_REPEATED}
    one = {"label": field.LABEL_OPTIONAL, "type": field.TYPE_MESSAGE}
    feature = descriptors.DescriptorProto(name="Feature", oneof_decl=[{"name": "kind"}])
    for number, kind in enumerate(["bytes", "float", "int64"], start=1):
        values = schema.message_type.add(name=f"List{number}")
        values.field.add(name="value", number=1, type=f"TYPE_{kind.upper()}", **many)
        feature.field.add(
            name=f"{kind}_list", number=number, type_name=f".List{number}", oneof_index=0, **one
        )
    schema.message_type.append(feature)
    features = schema.message_type.add(name="Features")
    entry = features.nested_type.add(name="FeatureEntry", options={"map_entry": True})
    entry.field.add(name="key", number=1, label=field.LABEL_OPTIONAL, type=field.TYPE_STRING)
    entry.field.add(name="value", number=2, type_name=".Feature", **one)
    features.field.add(name="feature", number=1, type_name=".Features.FeatureEntry", **one | many)
    example = schema.message_type.add(name="Example")
    example.field.add(name="features", number=1, type_name=".Features", **one)
    pool = require("google.protobuf.descriptor_pool", _PURPOSE).DescriptorPool()
    pool.Add(schema)
    factory = require("google.protobuf.message_factory", _PURPOSE)
    return factory.GetMessageClass(pool.FindMessageTypeByName("Example"))


def _checksum(crc32c: Any, data: bytes) -> bytes:
    crc = crc32c.value(data)
    return struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)


def opens_record(head: bytes) -> bool:
    """Whether these first bytes are a record's length and its checksum."""
    return _checksum(require("google_crc32c", _PURPOSE), head[:8]) == head[8:12]


def read_examples(path: Path, budget: Budget) -> Iterator[Any]:
    """The feature map of each record of a plain or gzipped file, with its checksums verified."""
    crc32c, example = require("google_crc32c", _PURPOSE), example_type()
    with path.open("rb") as file:
        head = file.read(12)
    is_gzip = head.startswith(b"\x1f\x8b") and not opens_record(head)
    room = MAX_RECORD_BYTES if is_gzip else path.stat().st_size
    damaged = f"{path.name} is cut off or damaged; copy or download it again."
    with gzip.open(path, "rb") if is_gzip else path.open("rb") as file:
        while head := file.read(12):
            size = int.from_bytes(head[:8], "little")
            if _checksum(crc32c, head[:8]) != head[8:]:
                raise DataError(damaged)
            if size > MAX_RECORD_BYTES:
                raise DataError(
                    f"{path.name} has a record of {size:,} bytes, over the limit of "
                    f"{MAX_RECORD_BYTES >> 30} GiB."
                )
            if size > room:
                raise DataError(damaged)
            budget.spend(size, path.name)
            payload = file.read(size)
            if _checksum(crc32c, payload) != file.read(4):
                raise DataError(damaged)
            yield example.FromString(payload).features.feature


def values(feature: Any) -> Any:
    """The list that a feature holds."""
    kind = feature.WhichOneof("kind")
    return getattr(feature, kind).value if kind else ()


def write_record(file: IO[bytes], payload: bytes) -> None:
    """Append one record."""
    crc32c = require("google_crc32c", _PURPOSE)
    length = struct.pack("<Q", len(payload))
    file.writelines([length, _checksum(crc32c, length), payload, _checksum(crc32c, payload)])
