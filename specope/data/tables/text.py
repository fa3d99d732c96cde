"""From a file's bytes to UTF-8 text with plain line ends."""

import codecs
import json
import os
import re
import zipfile
from io import BufferedReader
from pathlib import Path
from typing import IO

from specope.data.errors import DataError, require
from specope.data.limits import Budget, memory_size
from specope.support.advice import Advice, Option

MAX_LINE_BYTES = 1 << 24
MAX_TEXT_BYTES = 1 << 32

_COPIES = 4  # Reading text takes about this many times its size in memory.
_SAMPLE_BYTES = 1 << 26
# In these, digits and separators are not those of ASCII.
_EBCDIC = ["cp037", "cp273", "cp424", "cp500", "cp875", "cp1026", "cp1140"]
_UNLIKE_ASCII = ["utf_16_be", "utf_16_le", *_EBCDIC]
# UTF-16 without a mark shows only in Latin text, and a header may open in another script.
_LATIN_IN_UTF16 = re.compile(rb"(?s)(?:..){0,200}?((?:[ -~]\0){4}|(?:\0[ -~]){4})")


def read_text(path: Path, encoding: str | None, notes: list[str]) -> bytes:
    """The whole file, unpacked and decoded."""
    data = _decode(_unpack(path), encoding, notes).encode().removeprefix(codecs.BOM_UTF8)
    if b"\0" in data:
        raise DataError(
            "The file holds zero bytes where text should be, so it is damaged or is not a table. "
            "Export it again."
        )
    if b"\r" in data:
        # Python's csv module writes \r\r\n on Windows unless told otherwise.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")


def _open(raw: BufferedReader) -> IO[bytes]:
    if not raw.peek().startswith(b"PK\x03\x04"):
        return require("xopen", "Reading text tables").xopen(raw, "rb", threads=0)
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
        # Opened without its name, which xopen would believe over the content.
        with open(os.open(path, os.O_RDONLY), "rb") as raw, _open(raw) as file:
            while block := file.read(1 << 20):
                blocks.append(block)
                total += len(block)
                since_line_end += len(block.partition(b"\n")[0].partition(b"\r")[0])
                if since_line_end > MAX_LINE_BYTES:
                    raise DataError(
                        f"A line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. Give each "
                        "row a line of its own, and store rows of that size as Parquet."
                    )
                if (end := max(block.rfind(b"\n"), block.rfind(b"\r"))) >= 0:
                    since_line_end = len(block) - end - 1
                budget.spend(len(block), path.name)
                # The rest is taken to unpack as the beginning did, which spares unpacking it.
                expected = total * stored // max(1, raw.tell()) if total > _SAMPLE_BYTES else total
                if expected > limit:
                    raise DataError(
                        f"The text comes to about {expected >> 20:,} MiB, which is past the limit "
                        f"of {limit >> 20:,} MiB ({MAX_TEXT_BYTES >> 30} GiB, or a quarter of the "
                        "memory). Split it into several files, or store it as Parquet."
                    )
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each codec has errors of its own.
        raise DataError(
            f"The file is cut off or damaged ({error}). Copy or export it again."
        ) from error
    return b"".join(blocks)


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Unicode shows itself in the first bytes. Only a code page has to be guessed."""
    latin = _LATIN_IN_UTF16.match(data)
    codec = encoding or json.detect_encoding(latin[1] if latin else data)
    try:
        return data.decode(codec)
    except LookupError:
        raise DataError(
            f"`%s` is {encoding!r}, which Python does not know.", Option("encoding")
        ) from None
    except UnicodeDecodeError as error:
        if encoding or codec != "utf-8" or error.reason == "unexpected end of data":
            raise DataError(
                f"Byte {error.start} is not valid {codec}, so the file is cut off, damaged or in "
                "another encoding. If the last, name it, as in `%s`.",
                Option("encoding", "cp1252"),
            ) from error
        start = data.rfind(b"\n", 0, error.start) + 1
    detector = require("charset_normalizer", "Reading text that is not UTF-8")
    matches = detector.from_bytes(data[start : start + (1 << 16)], cp_exclusion=_UNLIKE_ASCII)
    likely = [name for match in matches for name in match.could_be_from_charset]
    # A table has too few words to rank the code pages that fit, so the commonest goes first.
    page = likely[0] if likely and "cp1252" not in likely else "cp1252"
    notes.append(
        Advice(
            f"The file is not UTF-8 and was read as {page}. If names look wrong, give the right "
            "one, as in `%s`.",
            Option("encoding", "cp1251"),
        )
    )
    return data.decode(page, "backslashreplace")
