"""Read the cells of one sheet of an Excel or OpenDocument workbook."""

import datetime
import io
import re
import zipfile
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import fromstring

import numpy as np
import pandas as pd

from skeval._data.columns import spell
from skeval._io import layout
from skeval._io.layout import SAMPLE_ROWS, Row, TextTable
from skeval._io.reading import Reading
from skeval._io.sources import require
from skeval._utils.checks import listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError

# In the XML of a sheet: its extent, a cell with a value, and a cell with an error or
# with a formula whose result was not saved. Calamine reads the last two as empty.
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]+)(\d+)"')
_CELL = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + rb"[^>]*[^/]><[^/]")
_FAILED = re.compile(
    _CELL
    + rb'(?:[^>]*t="e"|(?![^>]*t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>)'
)
# Calamine holds every cell up to the last, so one far away can exhaust the memory.
_MAX_AREA = 10**7
_MIN_FILLED_SHARE = 0.01
# A sheet with no more cells than this is not worth a warning.
_STRAY_CELLS = 3
_MERGED = (
    "Merged cells, from line {1} on, are in {0}. Each row that one covers got its "
    "value, in its first column. If that is wrong, unmerge them in the workbook."
)
_ERRORS = (
    "Errors such as #DIV/0!, or formulas with no saved result, from line {1} on, were "
    "read as missing in {0}. If they should have values, mend and save the workbook."
)


def _sheet_xml(data: bytes, name: str) -> bytes:
    """Return the XML of a sheet of an .xlsx file. Other formats have none."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        sheets = fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        links = fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(own for own in sheets if own.get("name") == name)
        key = next(value for field, value in sheet.items() if field.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return archive.read("xl/" + target.removeprefix("/xl/"))
    except (zipfile.BadZipFile, KeyError, StopIteration):
        return b""


def _position(letters: bytes, digits: bytes) -> tuple[int, int]:
    """Return the row and column of a cell such as B3, counted from 0."""
    column = sum((code - 64) * 26**at for at, code in enumerate(letters[::-1]))
    return int(digits) - 1, column - 1


def _scattered_cells(xml: bytes) -> list[Any]:
    """Return the filled cells of a sheet, if they are too far apart to be loaded."""
    extent = _EXTENT.search(xml, 0, 2000)
    if extent and np.prod(np.add(_position(*extent.groups()), 1)) <= _MAX_AREA:
        return []
    cells = [_position(*found) for found in _FILLED.findall(xml)]
    area = np.prod(np.max(cells, axis=0) + 1) if cells else 0
    return cells if area > max(_MAX_AREA, len(cells) / _MIN_FILLED_SHARE) else []


def _choose(book: Any, data: bytes, reading: Reading) -> str:
    names, wanted = book.sheet_names, reading.sheet_name
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    if wanted is not None:
        raise InputError(
            f"sheet_name must be one of {listing(names, 10)}; got {wanted!r}."
        )
    filled: dict[str, Array] = {}  # The number of cells in each row.
    for name in names:
        if not (cells := _scattered_cells(_sheet_xml(data, name))):
            rows = book.get_sheet_by_name(name).to_python(nrows=SAMPLE_ROWS)
            cells = np.argwhere(np.array(rows, object) != "").tolist()
        filled |= {name: np.bincount(np.array(cells)[:, 0])} if cells else {}
    # A table has two rows or more with several cells. Anything less is a note.
    tables = [name for name in filled if np.count_nonzero(filled[name] > 1) > 1]
    if len(filled) < 2:
        return next(iter(filled), names[0])
    if len(tables) != 1:
        raise InputError(
            f"The workbook has the sheets {listing(filled, 10)}. Pass sheet_name=."
        )
    first, *others = filled
    if tables != [first] or any(filled[name].sum() > _STRAY_CELLS for name in others):
        reading.flag(
            f"Of the sheets {listing(filled)}, read {tables[0]!r}, the only one with a "
            f"table. To confirm, pass sheet_name={tables[0]!r}."
        )
    return tables[0]


def _as_text(value: Any) -> str:
    if type(value) is datetime.date:
        return f"{value} 00:00:00"
    return spell(pd.Timedelta(value) if type(value) is datetime.timedelta else value)


def _fill_merged(rows: dict[int, Any], areas: list[Any]) -> list[tuple[int, int]]:
    """Copy the value of each merged area down its rows, and return its top cells."""
    areas = [(a, b) for a, b in areas if a[0] in rows and a[1] < len(rows[a[0]].cells)]
    for (top, left), (bottom, _) in areas:
        for at in filter(rows.__contains__, range(top, bottom + 1)):
            rows[at].cells[left] = rows[top].cells[left]
    return [(top, at) for (top, left), end in areas for at in range(left, end[1] + 1)]


def _flag_cells(message: str, cells: list[Any], table: TextTable) -> None:
    """Name the columns, and the first line, of those of the cells that are read."""
    header, reading = table.header, table.reading
    used = {own.stored for own in reading.select(table.columns)}
    names = {at: n for at, n in enumerate(layout.column_names(header)) if n in used}
    cells = [c for c in cells if c[0] >= header.first.number and c[1] in names]
    if cells := sorted(cell for cell in cells if cell[0] not in header.skipped):
        columns = listing(dict.fromkeys(names[at] for _, at in cells))
        reading.flag(message.format(columns, cells[0][0] + 1))


def split_sheet(data: bytes, reading: Reading) -> TextTable:
    """Return the cells of a sheet as text, and note which columns held fractions."""
    calamine = require("python_calamine", "Workbooks")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        name = _choose(book, data, reading)
        if cells := _scattered_cells(xml := _sheet_xml(data, name)):
            row, column = np.max(cells, axis=0) + 1
            raise InputError(
                f"Sheet {name!r} has stray cells as far as row {row} and column "
                f"{column}, which makes it too large to load. Delete them."
            )
        sheet = book.get_sheet_by_name(name)
        values = sheet.to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise InputError(
            f"The file is no workbook that can be read: {error}. If it is a zip "
            "archive, unpack it; if it has a password, save it without."
        ) from None
    reading.record(f"The sheet is {name!r}.")
    every = [Row(at, at + 1, list(map(_as_text, row))) for at, row in enumerate(values)]
    kept = list(layout.kept_rows(every, reading))
    header = layout.find_header(kept[:SAMPLE_ROWS], reading)
    rows = {row.number: row for row in kept if row.number >= header.first.number}

    merged = _fill_merged(rows, sheet.merged_cell_ranges or [])
    columns = layout.transpose(header, list(rows.values()))
    table = layout.assemble(header, columns, np.array(list(rows)), reading)
    failed = _FAILED.findall(xml) if b't="e"' in xml or b"<f" in xml else []
    _flag_cells(_ERRORS, [_position(*cell) for cell in failed], table)
    _flag_cells(_MERGED, merged, table)
    stored = zip(layout.column_names(header), *(values[n] for n in rows), strict=False)
    typed = (c[0] for c in stored if any(type(v) is float and v % 1 for v in c))
    return replace(table, typed=frozenset(typed))
