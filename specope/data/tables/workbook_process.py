"""The program that turns the sheets of a workbook into CSV.

calamine sets memory aside for every cell between a sheet's corners, and aborts if it gets none. A
file of 2 kB can ask for gigabytes, so it runs in a process of its own, which has a cap on memory
and imports nothing of specope. It writes a JSON header, and a zero byte before each sheet's text.
"""

import contextlib
import csv
import datetime
import io
import json
import re
import sys
import zipfile
from typing import Any
from xml.etree import ElementTree

MAX_CELLS = 20_000_000
MAX_TEXT = 1 << 28
UNCALCULATED = "#UNCALCULATED!"

_FORMULA = re.compile(
    rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"([^>]*)>\s*<(?:\w+:)?f\b[^>]*?(?:/>|>[^<]*<[^>]*>)'
    rb"\s*(?:<(?:\w+:)?v>([^<]*))?"
)


def convert(path: str, sheet: str | None, mark: str, memory: int) -> None:
    """Write the sheet with that title, or else all visible ones, with `mark` as decimal mark."""
    import python_calamine as calamine

    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):  # macOS may not take such a cap.
            resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with open(path, "rb") as file:
        book = calamine.load_workbook(file)
    pages = [page for page in book.sheets_metadata if page.typ == calamine.SheetTypeEnum.WorkSheet]
    if not pages:
        raise ValueError("it has no sheet")
    titles = [page.name for page in pages]
    read = [page.name for page in pages if page.visible == calamine.SheetVisibleEnum.Visible]
    read = (read or titles) if sheet is None else [sheet] * (sheet in titles)
    read = list(dict.fromkeys(read))
    text = io.StringIO()
    writer, cells = csv.writer(text, lineterminator="\n"), 0
    for page in map(book.get_sheet_by_name, read):
        text.write("\0")
        if page.end is None:
            continue
        if (cells := cells + (page.end[0] + 1) * page.width) > MAX_CELLS:
            raise MemoryError
        # The rows come from the sheet's top, so a line's number is the row's number in Excel.
        unknown = _uncalculated(path, page.name)
        for number, row in enumerate(page.iter_rows(), 1):
            columns = enumerate(row, page.start[1] + 1 if page.start else 1)
            writer.writerow(
                UNCALCULATED if (number, i) in unknown else _spell(cell, mark)
                for i, cell in columns
            )
            if text.tell() > MAX_TEXT:
                raise MemoryError
    sys.stdout.buffer.write(json.dumps({"titles": titles, "read": read}).encode())
    sys.stdout.buffer.write(text.getvalue().encode(errors="replace"))


def _uncalculated(path: str, title: str) -> set[tuple[int, int]]:
    """The row and column of each formula that was saved with no value, which calamine hides.

    openpyxl writes none. XlsxWriter writes 0, and asks for the workbook to be calculated.
    """
    if not zipfile.is_zipfile(path):
        return set()
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return set()
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(s for s in book.iterfind(".//{*}sheet") if s.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(each.get("Target", "") for each in links if each.get("Id") == link)
        cells = archive.read("xl/" + target.lstrip("/").removeprefix("xl/"))
    is_stale = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    return {
        (int(row), sum((letter - 64) * 26**i for i, letter in enumerate(reversed(column))))
        for column, row, settings, value in _FORMULA.findall(cells)
        if (not value and b't="str"' not in settings) or (is_stale and value == b"0")
    }


def _spell(cell: Any, mark: str) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1 << 53:
            return str(int(cell))
        # With a fourth decimal, 1.234 cannot be taken for 1234.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell)).replace(".", mark)
    if isinstance(cell, datetime.timedelta):
        return _spell(cell.total_seconds(), mark)
    return " ".join(cell.replace("\0", " ").split()) if isinstance(cell, str) else str(cell)


if __name__ == "__main__":
    convert(**json.loads(sys.argv[1]))
