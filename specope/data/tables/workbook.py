"""Excel and OpenDocument workbooks. A sheet is read as CSV, since people lay both out alike."""

import json
import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from specope.data.errors import DataError, require
from specope.data.limits import memory_size
from specope.data.tables import workbook_process
from specope.data.tables.delimited import count_known_names, read_delimited
from specope.data.tables.options import TableOptions
from specope.data.tables.sheet import Sheet
from specope.data.tables.spelling import is_text
from specope.support.advice import Option
from specope.support.text import listing

MAX_UNPACKED_BYTES = 1 << 29
MAX_EXPANSION = 200  # Real sheets unpack ten- to fiftyfold.
MAX_MEMORY = 3 << 29

_FREE_BYTES = 1 << 22
_TOO_LARGE = "Delete what lies outside the table, or save the sheet as CSV."
_OLD_MAGIC = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path, magic: bytes) -> bool:
    """Whether a file is a spreadsheet, or is named as one and begins as one."""
    if magic.startswith(_OLD_MAGIC):
        return True
    if not magic.startswith(b"PK\x03\x04"):
        return False
    members = {member.filename for member in _members(path)}
    is_named = path.suffix.lower() in (".xlsx", ".xlsm", ".xlsb", ".ods")
    return is_named or not members.isdisjoint({"[Content_Types].xml", "mimetype"})


def _members(path: Path) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return []


def read_workbook(path: Path, options: TableOptions) -> Sheet:
    """The sheet that `options` names, or else the only one that holds a log."""
    require("python_calamine", "Reading workbooks")
    size = sum(member.file_size for member in _members(path))
    if size > min(MAX_UNPACKED_BYTES, _FREE_BYTES + MAX_EXPANSION * path.stat().st_size):
        raise DataError(
            f"The workbook unpacks to {size >> 20:,} MiB, which is past the limit of "
            f"{MAX_UNPACKED_BYTES >> 20} MiB or {MAX_EXPANSION} times its size. {_TOO_LARGE}"
        )
    titles, pages = _convert(path, options)
    if not pages:
        raise DataError(
            f"`%s` is {options.sheet!r}, but the sheets are {listing(titles)}.", Option("sheet")
        )
    title = _choose(pages, options)
    sheet = read_delimited(pages.pop(title), options, delimiter=",")
    sheet.delimiter = None  # Unlike text, a workbook cannot be cut off unnoticed.
    if len(titles) > 1 and options.sheet is None:
        sheet.notes.append(f"Only the sheet {title!r} was read.")
    return sheet


def refuse_uncalculated(sheet: Sheet, columns: Iterable[int]) -> None:
    """Refuse a formula with no saved value in any of the columns."""
    for column in columns if sheet.delimiter is None else ():
        cells = sheet.columns[column]
        if is_text(cells) and (row := pc.index(cells, workbook_process.UNCALCULATED).as_py()) >= 0:
            raise DataError(
                f"Column {sheet.names[column]!r} has a formula with no saved value in "
                f"{sheet.place(row)}, as when a program wrote the workbook. Open it in a "
                "spreadsheet program and save it, or write the values in place of the formulas."
            )


def _convert(path: Path, options: TableOptions) -> tuple[list[str], dict[str, bytes]]:
    """The titles of all sheets, and the text of the named one or else of the visible ones."""
    memory = min(MAX_MEMORY, memory_size())
    wanted = None if options.sheet is None else str(options.sheet)
    request = {"path": str(path), "sheet": wanted, "mark": options.decimal or ".", "memory": memory}
    done = subprocess.run(
        [sys.executable, "-P", workbook_process.__file__, json.dumps(request)],
        capture_output=True,
        check=False,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    if not done.returncode:
        head, *texts = done.stdout.split(b"\0")
        found: dict[str, Any] = json.loads(head)
        return found["titles"], dict(zip(found["read"], texts, strict=True))
    said = done.stderr.decode(errors="replace").strip()
    if re.search("memory allocation|MemoryError|capacity overflow|limit exceeded", said):
        raise DataError(
            f"The workbook is past the limit of {workbook_process.MAX_CELLS:,} cells (empty ones "
            f"count), {workbook_process.MAX_TEXT >> 20} MiB of text or {memory >> 20:,} MiB of "
            f"memory. {_TOO_LARGE}"
        )
    if "PasswordError" in said:
        raise DataError("The workbook is protected by a password. Save a copy without one.")
    cause = said.rpartition("\n")[2].partition(": ")[2]
    raise DataError(f"The workbook is cut off or damaged ({cause!r:.120}). Copy or save it again.")


def _choose(pages: dict[str, bytes], options: TableOptions) -> str:
    scores = {
        title: count_known_names(text, options, ",") if text.strip(b',"\n') else -1
        for title, text in pages.items()
    }
    best = [title for title, score in scores.items() if score >= min(3, max(scores.values()))]
    if len(best) > 1 and scores[best[0]] >= 0:
        raise DataError(
            f"The sheets {listing(best)} could each hold the log. Name one, as in `%s`.",
            Option("sheet", best[0]),
        )
    return best[0]
