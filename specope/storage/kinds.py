"""Tells the files that specope saves apart, so that an error can name the call that opens one."""

from pathlib import Path

from specope.data.errors import DataError, MissingFileError
from specope.data.formats import native

RESULT = rb'{"__metadata__":{"specope.result":"{\"crc32\":\"'
PREPARED = native.MAGIC.replace(b"specope.dataset", b"specope.prepare")

_KINDS = {
    RESULT: ("saved result", "load_result"),
    PREPARED: ("prepared log", "load_prepared"),
    native.MAGIC: ("saved dataset", "load_dataset"),
}


def check_kind(path: Path, magic: bytes) -> None:
    """A file that ends within the `magic` passes, to be reported as cut off."""
    if not path.exists():
        raise MissingFileError("There is no such file; check the path.")
    if not path.is_file():
        raise DataError("It is not a file; give the file that `save` wrote.")
    with path.open("rb") as file:
        head, wanted = file.read(4096)[8:], _KINDS[magic][0]
    if magic.startswith(head[: len(magic)]):
        return
    for other, (kind, call) in _KINDS.items():
        if head.startswith(other):
            raise DataError(f"It is a {kind}, not a {wanted}; open it with `{call}`.")
    if b'"specope.npiv"' in head:
        raise DataError(
            f"It is an IV model, not a {wanted}; open it with `specope.npiv.load_model`."
        )
    raise DataError(
        f"It is not a {wanted}, or its start is damaged; give the file that `save` wrote."
    )
