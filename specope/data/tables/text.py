"""From a file's bytes to UTF-8 text with plain line ends."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pyarrow as pa

from specope.data.errors import DataError, require
from specope.data.limits import Budget, memory_size

MAX_LINE_BYTES = 1 << 24
MAX_TEXT_BYTES = 1 << 32

_COPIES = 4  # Reading text takes about this many times its size in memory.
_SAMPLE_BYTES = 1 << 26
_DAMAGE: tuple[type[Exception], ...] = (EOFError, OSError, RuntimeError, ValueError)
_DAMAGE += (zlib.error, lzma.LZMAError, zipfile.BadZipFile)

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None, notes: list[str]) -> bytes:
    """The whole file, unpacked and decoded."""
    data = _to_utf8(_unpack(path), encoding, notes).removeprefix(codecs.BOM_UTF8)
    if b"\0" in data:
        raise DataError(
            "The file holds zero bytes where text should be, so it is damaged or is not a table. "
            "Export it again."
        )
    if b"\r" in data:
        # Python's csv module writes \r\r\n on Windows unless told otherwise.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _open(raw: Any) -> Any:
    magic = raw.read(6)
    raw.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(raw)
    if magic.startswith(b"BZh") and magic[3:4].isdigit():
        return bz2.open(raw)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.open(raw)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.input_stream(raw, compression="zstd")
    if not magic.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(raw) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise DataError(f"The archive holds {len(names)} files. Unpack it and load the folder.")
        return archive.open(names[0])


def _unpack(path: Path) -> bytes:
    blocks, total, since_line_end = [], 0, 0
    budget, stored = Budget(path), path.stat().st_size
    limit = min(MAX_TEXT_BYTES, memory_size() // _COPIES)
    try:
        with path.open("rb") as raw, _open(raw) as file:
            while block := file.read(1 << 20):
                blocks.append(block)
                total += len(block)
                has_end = b"\n" in block or b"\r" in block
                since_line_end = 0 if has_end else since_line_end + len(block)
                if since_line_end > MAX_LINE_BYTES:
                    raise DataError(
                        f"A line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. Give each "
                        "row a line of its own, and store rows of that size as Parquet."
                    )
                budget.spend(len(block), path.name)
                # The rest is taken to unpack as the beginning did, which spares unpacking it.
                expected = total * stored // max(1, raw.tell()) if total > _SAMPLE_BYTES else total
                if expected > limit:
                    raise DataError(
                        f"The text comes to about {expected >> 20:,} MiB, which is past the limit "
                        f"of {limit >> 20:,} MiB ({MAX_TEXT_BYTES >> 30} GiB, or a quarter of the "
                        "memory). Split it into several files, or store it as Parquet."
                    )
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(
            f"The file is cut off or damaged ({error}). Copy or export it again."
        ) from error
    return b"".join(blocks)


def _to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    encoding = encoding or _marked_encoding(data)
    if encoding is None and data.isascii():
        return data
    try:
        return data.decode(encoding or "utf-8").encode()
    except LookupError:
        raise DataError(f"`encoding` is {encoding!r}, which Python does not know.") from None
    except UnicodeDecodeError as error:
        if encoding is not None or error.reason == "unexpected end of data":
            raise DataError(
                f"Byte {error.start} is not valid {encoding or 'UTF-8'}, so the file is cut off, "
                'damaged or in another encoding. If the last, name it, as in `encoding="cp1252"`.'
            ) from error
        start = data.rfind(b"\n", 0, error.start) + 1
    # Digits and separators are the same in all the code pages, so only names can be misspelt.
    detector = require("charset_normalizer", "Reading text that is not UTF-8")
    matches = detector.from_bytes(data[start : start + (1 << 16)])
    likely = [name for match in matches for name in match.could_be_from_charset]
    likely.sort(key=lambda name: name != "cp1252")
    encoding = next((name for name in likely if _keeps_ascii(data, name)), "latin-1")
    notes.append(
        f"The file is not UTF-8 and was read as {encoding}. If names look wrong, give the right "
        'one, as in `encoding="cp1251"`.'
    )
    return data.decode(encoding).encode()


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark: every other byte of Latin text is zero.
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _keeps_ascii(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
        return b"a1,;\t\n".decode(encoding) == "a1,;\t\n"
    except UnicodeDecodeError:
        return False
