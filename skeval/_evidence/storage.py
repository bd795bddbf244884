"""The stored form of evidence: its table, and a record of everything else.

The record is JSON. Parquet keeps it in the schema's metadata. CSV keeps it in numbered
pieces in a last column, so that the file stays one plain table, which can be sorted.
"""

import csv
import io
import json
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from skeval._evidence.labels import decode, encode
from skeval._evidence.plain_table import read_number_columns, read_plain_table
from skeval._io.delimited import split_text
from skeval._io.layout import TextTable
from skeval._io.reader import read_parquet
from skeval._io.reading import Reading, loose_name
from skeval._io.sources import open_file
from skeval._utils.checks import listing
from skeval._utils.notices import warn
from skeval.exceptions import InputError, SkevalWarning

#: Version 1 is a plain ``results_`` table, which has no record.
VERSION = 2
#: The name of the record's column, or of its key in the metadata.
RECORD = "skeval_record"
_FIELDS = "n_rows", "adjusters", "intervals", "largest_e_value", "details", "columns"
# A spreadsheet's cell holds 32,767 characters.
_PIECE_LENGTH = 30_000
_PIECE = re.compile(r"part (\d+) of (\d+): <(.*)>")
# Whole numbers up to this size pass through a float unchanged.
_LARGEST_PLAIN_INTEGER = 2**53

Record = dict[str, Any]


def _is_numbers(column: pd.Series) -> bool:
    """Say whether a column is stored as numbers, and not label by label."""
    if not isinstance(column.dtype, np.dtype):
        return False
    if column.dtype.kind in "iu":
        return column.between(-_LARGEST_PLAIN_INTEGER, _LARGEST_PLAIN_INTEGER).all()
    return column.dtype.kind == "f"


def _checksum(cells: Iterable[str]) -> int:
    """Sum up which labels a column has, in whatever order."""
    return zlib.crc32("\n".join(sorted(set(cells))).encode())


def _encode_column(column: pd.Series) -> tuple[Any, dict[str, Any]]:
    """Return a column's stored values, and what is needed to read them back."""
    layout: dict[str, Any] = {"dtype": str(column.dtype)}
    if _is_numbers(column):
        return column.to_numpy(), layout
    if isinstance(column.dtype, pd.CategoricalDtype):
        layout["categories"] = list(map(encode, column.cat.categories))
        layout["ordered"] = column.cat.ordered
    values = column.to_numpy(object)
    words = {text: encode(text) for text in {v for v in values if type(v) is str}}
    cells = [words[v] if type(v) is str else encode(v) for v in values]
    layout["checksum"] = _checksum(cells)
    # An empty cell stands for the column's most frequent way of saying nothing.
    nothing = set(map(encode, (None, np.nan, pd.NA, pd.NaT, "")))
    gaps = Counter(cell for cell in cells if cell in nothing)
    layout["blank"] = blank = max(gaps, key=gaps.__getitem__, default=encode(None))
    return ["" if cell == blank else cell for cell in cells], layout


def _decode_column(name: str, cells: list[str], layout: Mapping[str, Any]) -> pd.Series:
    labels = {cell: decode(cell.strip() or layout["blank"]) for cell in set(cells)}
    if _checksum(map(encode, labels.values())) != layout.get("checksum"):
        warn(
            f"The labels in column {name!r} are not those that were saved. Unless you "
            "edited them, load the original: hypotheses are matched by name.",
            SkevalWarning,
        )
    return pd.Series([labels[cell] for cell in cells], dtype=object)


def _csv_number(value: Any) -> str:
    if value == -np.inf:
        return " -inf"  # Without the space, a spreadsheet takes it for a formula.
    return "" if value != value else repr(value)


def _as_csv(columns: dict[str, Any], record: str, n_rows: int) -> bytes:
    length = max(_PIECE_LENGTH, -(-len(record) // n_rows))
    parts = [record[at : at + length] for at in range(0, len(record), length)]
    pieces = [f"part {at} of {len(parts)}: <{p}>" for at, p in enumerate(parts, 1)]
    cells = [
        map(_csv_number, own.tolist()) if isinstance(own, np.ndarray) else own
        for own in columns.values()
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*columns, RECORD])
    writer.writerows(zip(*cells, pieces + [""] * (n_rows - len(pieces)), strict=True))
    # The byte-order mark tells Excel that the file is UTF-8.
    return text.getvalue().encode("utf-8-sig")


def _as_parquet(columns: dict[str, Any], record: str) -> bytes:
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(columns, metadata={RECORD: record}), buffer)
    return buffer.getvalue()


def write(path: Path, table: pd.DataFrame, fields: Record) -> None:
    """Store a table, with the other `fields` of its evidence."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(f"The path must end in .csv or .parquet; got {path.name!r}.")
    if table.empty or RECORD in table:
        raise InputError(f"The table must have rows, and no column named {RECORD!r}.")
    columns, layouts = {}, {}
    for name, column in table.items():
        columns[encode(name)], layouts[encode(name)] = _encode_column(column)
    record = {"version": VERSION, "n_rows": len(table), **fields, "columns": layouts}
    text = json.dumps(record, default=lambda number: number.item())
    if suffix == ".csv":
        data = _as_csv(columns, text, len(table))
    else:
        data = _as_parquet(columns, text)
    # A write that fails halfway leaves an earlier file as it was.
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def _damaged(what: str) -> InputError:
    return InputError(
        f"The file has changed since it was saved: {what}. Load the original; or, if "
        "you mean to change the family, give an edited table to Evidence.from_frame."
    )


def _parse_record(text: str | bytes, n_rows: int) -> Record:
    try:
        record = json.loads(text)
        newer = record["version"] > VERSION
    except (ValueError, LookupError, TypeError):
        raise _damaged(f"its {RECORD} cannot be read") from None
    if newer:
        raise InputError(
            f"The file has version {record['version']} of the format, and this skeval "
            f"reads up to version {VERSION}. Upgrade skeval."
        )
    if not set(record).issuperset(_FIELDS):
        raise _damaged(f"its {RECORD} is incomplete")
    if n_rows != record["n_rows"]:
        raise _damaged(f"it had {record['n_rows']} hypotheses, and has {n_rows}")
    return record


def _join_pieces(cells: list[str]) -> str:
    matches = [match for cell in cells if (match := _PIECE.fullmatch(cell.strip()))]
    pieces = {int(match[1]): match[3] for match in matches}
    if not matches or sorted(pieces) != list(range(1, int(matches[0][2]) + 1)):
        raise _damaged(f"a row that held a part of its {RECORD} is gone")
    return "".join(pieces[at] for at in sorted(pieces))


def _match_names(found: list[str], record: Record) -> dict[str, str]:
    """Return the file's name for each stored column, whose case may have changed."""
    loose = {loose_name(name): name for name in found if name not in record["columns"]}
    names = {
        name: name if name in found else loose.get(loose_name(name), "")
        for name in record["columns"]
    }
    if lost := [name for name, own in names.items() if not own]:
        raise _damaged(f"it has lost the columns {listing(lost)}")
    return names


def _read_csv(cells: TextTable) -> tuple[pd.DataFrame, Record]:
    holder = next((n for n in cells.columns if loose_name(n) == loose_name(RECORD)), "")
    if not holder:
        return read_plain_table(cells), {}
    text = _join_pieces(cells.columns[holder].to_pylist())
    record = _parse_record(text, len(cells.rows))
    names, layouts = _match_names(list(cells.columns), record), record["columns"]
    numeric = [names[name] for name in names if "blank" not in layouts[name]]
    added = [name for name in cells.columns if name not in {*names.values(), holder}]
    read = read_number_columns(cells, numeric, added)
    columns = {
        decode(name): read[own]
        if own in read
        else _decode_column(own, cells.columns[own].to_pylist(), layouts[name])
        for name, own in names.items()
    }
    return _frame(columns | {name: read[name] for name in added}), record


def _read_parquet(data: bytes) -> tuple[pd.DataFrame, Record]:
    stored = read_parquet(data)
    metadata = pyarrow.parquet.read_schema(pa.BufferReader(data)).metadata or {}
    if RECORD.encode() not in metadata:
        return stored, {}
    record = _parse_record(metadata[RECORD.encode()], len(stored))
    columns = {}
    for name, own in _match_names(list(stored), record).items():
        layout, column = record["columns"][name], stored[own]
        if "blank" in layout:
            column = _decode_column(own, column.fillna("").tolist(), layout)
        columns[decode(name)] = column
    return _frame(columns), record


def _frame(columns: Mapping[Any, pd.Series]) -> pd.DataFrame:
    """Make a frame whose names stay as they are, even if they are tuples."""
    frame = pd.DataFrame(dict(enumerate(columns.values())))
    return frame.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1)


def read(path: Path, encoding: str | None) -> tuple[pd.DataFrame, Record]:
    """Return a stored table and its record, which is empty for a plain table."""
    data, kind = open_file(path)
    if kind == "parquet":
        return _read_parquet(data)
    if kind != "text":
        raise InputError(
            f"Evidence is stored as CSV or Parquet, and this is a {kind} file. Save it "
            "as CSV."
        )
    reading = Reading(path.name, encoding=encoding)
    try:
        cells = split_text(data, reading, all_text=True)
    except InputError as error:
        raise InputError(
            f"{error} Evidence.load takes only encoding=, so for another option mend "
            "the file."
        ) from None
    found = _read_csv(cells)
    reading.warn()
    return found


def restore_types(table: pd.DataFrame, record: Record) -> None:
    """Give each column the type that it was saved with, if its values still fit."""
    for cell, layout in record["columns"].items():
        name, dtype = decode(cell), layout["dtype"]
        if name not in table:
            continue
        if "categories" in layout:
            levels = list(map(decode, layout["categories"]))
            dtype = pd.CategoricalDtype(levels, layout["ordered"])
        elif dtype == "str":  # Before pandas 3, that spells a gap as "nan".
            dtype = pd.Series(["text"]).dtype
        try:
            converted = table[name].astype(dtype)
        except (TypeError, ValueError):
            continue
        if converted.dropna().tolist() == table[name].dropna().tolist():
            table[name] = converted
