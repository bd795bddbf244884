"""Split a text file into cells, at the separator that it uses."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from skeval._io import layout
from skeval._io.encodings import to_utf8
from skeval._io.layout import SAMPLE_ROWS, FileHeader, Row, TextTable, kept_rows
from skeval._io.numbers import looks_numeric
from skeval._io.reading import Reading, listed, loose_name
from skeval._utils.checks import listing
from skeval.exceptions import InputError

_SEPARATORS = ",;\t|"
_SEP_LINE = re.compile(rb'"?sep=([^\r\n])"?[,;\t]*(?=[\r\n])', re.I)
# A wide file's separator and header are judged from no more than about this many cells.
_SAMPLE_CELLS = 50_000
_MIN_SAMPLE_ROWS = 10
# How a file uses quotation marks is judged from this many bytes.
_FIRST_BYTES = 2**20
_LONGEST_CELL = 2**31 - 1
_GAPS = ["", "NA", "NaN", "nan"]
# Leading zeros are left out, since they may tell codes apart.
_INTEGER = re.compile(r"-?(0|[1-9][0-9]*)")
_FLOATS = {
    m: re.compile(rf"{_INTEGER.pattern}([{m}][0-9]+)?([eE][-+]?[0-9]+)?") for m in ".,"
}
# Thousands such as 1.234, codes such as 3.12, and ticked boxes such as 2,4.
_NOT_SURELY_FRACTION = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}|[1-9]\d?[.,][1-9]\d?")
_R_HEADER = re.compile(rb'("[^"\n]*" )+"[^"\n]*"\r?\n')


def _rows(data: bytes, sep: str, padded: bool, strict: bool = True) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = csv.reader(text, delimiter=sep, skipinitialspace=padded, strict=strict)
    line = 1
    try:
        for number, cells in enumerate(reader):
            yield Row(number, line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"The row on line {line} cannot be split at {sep!r}: {error}. Look for a "
            "quotation mark that is not closed, or pass the right sep=."
        ) from None


def _sample(data: bytes, sep: str, reading: Reading) -> list[Row]:
    rows, size = [], 0
    every = kept_rows(_rows(data, sep, True, strict=False), reading)
    for row in islice(every, SAMPLE_ROWS):
        rows.append(row)
        size += len(row.cells)
        if size > _SAMPLE_CELLS and len(rows) >= _MIN_SAMPLE_ROWS:
            break
    return rows


def _splits_evenly(rows: list[Row]) -> bool:
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return bool(widths) and max(widths.values()) >= len(rows) / 2


def _find_separator(data: bytes, reading: Reading) -> str:
    """Return the mark that splits most rows alike, and leaves the cleanest cells."""
    if _R_HEADER.match(data):
        return " "
    samples = {sep: _sample(data, sep, reading) for sep in _SEPARATORS}
    even = [sep for sep in _SEPARATORS if _splits_evenly(samples[sep])]
    if not even and (spaced := [len(r.cells) for r in _sample(data, " ", reading)]):
        width = spaced[0]  # The header has one field less if the rows have names.
        if width > 1 and set(spaced[1:]) in ({width}, {width + 1}):
            raise InputError(
                "The file could be one column, or be separated by spaces. Pass sep=',' "
                "or sep=' '."
            )
    if len(even) < 2:
        return even[0] if even else ","

    def unsplit(sep: str) -> float:
        """Return the share of cells with another separator that is no decimal mark."""
        cells = [cell for row in samples[sep] for cell in row.cells]
        rivals = set(even) - {sep}
        words = (c for c in cells if not looks_numeric(c))
        return sum(not rivals.isdisjoint(word) for word in words) / len(cells)

    shares = {sep: unsplit(sep) for sep in even}
    best = [sep for sep in even if shares[sep] == min(shares.values())]
    if len(best) > 1:
        raise InputError(f"The separator could be any of {listing(best)}. Pass sep=.")
    return best[0]


def _has_row_names(sample: list[Row], sep: str, quoted: bool) -> bool:
    """Say whether each row starts with a name that has no heading, as R writes it."""
    header, *rows = (row.cells for row in sample)
    if not rows or any(len(cells) != len(header) + 1 for cells in rows):
        return False
    if len({cells[0] for cells in rows}) < len(rows) or not any(c[-1] for c in rows):
        return False
    # Between bare commas, the extra field is as likely to come from a decimal comma.
    data_follow = any(map(looks_numeric, rows[0])) or (quoted and len(header) > 1)
    return data_follow and (quoted or sep != ",")


def _is_measurement(texts: set[str], mark: str) -> bool:
    """Say whether cells prove to be fractions: not thousands, codes or lists."""
    if not all(map(_FLOATS[mark].fullmatch, texts)):
        return False
    places = {text: len(text.partition(mark)[2]) for text in texts if "e" not in text}
    padded = [places[text] for text in places if text.endswith("0")]
    if padded and max(padded) > min(places.values()):
        return False  # As 1.10 beside 1.1, or 2.0 beside 2.
    return any(
        mark in text and not _NOT_SURELY_FRACTION.fullmatch(text) for text in texts
    )


def _number_columns(
    header: FileHeader, below: list[Row], reading: Reading
) -> dict[int, str]:
    """Return the columns that start as plain numbers, with the decimal mark of each."""
    kept = set(map(loose_name, listed(reading.as_text)))
    found = {}
    rows = [layout.column_names(header), *(row.cells for row in below)]
    for at, (name, *cells) in enumerate(zip(*rows, strict=False)):
        texts = set(cells) - set(_GAPS)
        if not texts or (kept and loose_name(name) in kept):
            continue
        if all(map(_INTEGER.fullmatch, texts)):
            found[at] = ""
        elif marks := [m for m in reading.marks if _is_measurement(texts, m)]:
            found[at] = marks[0]
    return found


def _split_with_arrow(
    data: bytes, sep: str, width: int, skip: int, numbers: dict[int, str], breaks: bool
) -> list[pa.Array] | None:
    """Return the columns below `skip` lines, if every row is whole and well quoted."""
    types = dict.fromkeys(map(str, range(width)), pa.string())
    types |= {str(at): pa.float64() if m else pa.int64() for at, m in numbers.items()}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(skip_rows=skip, column_names=list(types)),
            pyarrow.csv.ParseOptions(
                delimiter=sep, ignore_empty_lines=False, newlines_in_values=breaks
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=types,
                null_values=_GAPS,
                decimal_point=max(numbers.values(), default="") or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    # A row of NA stays and an empty row goes, but as numbers they look alike.
    if numbers and len(layout.empty_rows(table.columns)):
        return None
    one_line_each = b'"' not in data or skip + len(table) == _count_lines(data)
    sound = one_line_each or (breaks and _is_well_quoted(data, sep))
    return table.columns if sound else None


def _count_lines(data: bytes) -> int:
    breaks = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    return int(breaks) + (not data.endswith(b"\n"))


def _is_well_quoted(data: bytes, sep: str) -> bool:
    """Check what Arrow does not: a quotation mark left open swallows the next rows."""
    end = re.escape(sep) + r"\r\n"
    cell = rf'("([^"]|"")*"|[^"{end}][^{end}]*)?'
    return _contains(data, f"^({cell}[{end}])*{cell}$")


def _contains(data: bytes, pattern: str) -> bool:
    return pc.match_substring_regex(pa.scalar(data, pa.large_binary()), pattern).as_py()


def split_text(data: bytes, reading: Reading, all_text: bool = False) -> TextTable:
    """Return the cells of a CSV file, or of one with another separator.

    Unless `all_text` is set, columns that are plainly numbers may come as numbers.
    """
    data, sep = to_utf8(data, reading), reading.sep
    if b"\0" in data:
        reading.record("Removed NUL characters.")
        data = data.replace(b"\0", b"")
    if declared := _SEP_LINE.match(data):
        sep, data = sep or declared[1].decode(), data[declared.end() :]
    # The csv module has one limit on the length of a cell for the whole process.
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        sep = sep or _find_separator(data, reading)
        return _split(data, sep, reading, all_text)
    finally:
        csv.field_size_limit(limit)


def _split(data: bytes, sep: str, reading: Reading, all_text: bool) -> TextTable:
    reading.record(f"The separator is {sep!r}.")
    sample, start = _sample(data, sep, reading), data[:_FIRST_BYTES]
    # R puts all text in quotes, so that a bare NA is missing, and escapes a quote.
    names = sample[0].cells[:SAMPLE_ROWS] if start.startswith(b'"') and sample else []
    from_r = bool(names) and all(f'"{name}"'.encode() in start for name in names)
    if from_r and b'\\"' in data and not _is_well_quoted(data, sep):
        data = data.replace(b'\\"', b'""')
        sample = _sample(data, sep, reading)
    quoted = from_r and b'\n"' in start
    if sample and reading.names is None and _has_row_names(sample, sep, quoted):
        sample[0] = sample[0]._replace(cells=["", *sample[0].cells])
        (reading.record if quoted else reading.flag)(
            "Each row has one field more than the header. The first was read as the "
            "row's name, as R writes it; names= with skiprows=1 overrides this."
        )
    header = layout.find_header(sample, reading)
    first = header.first

    # Spaces after the separators are padding if the header has them too, or if they
    # stand before a quotation mark. Otherwise they are a part of the cell.
    plain = _rows(data, sep, False, strict=False)
    top = next(row for row in plain if row.number >= header.row).cells
    padded = len(top) > 1 and all(cell.startswith(" ") for cell in top[1:])
    padded |= f'{sep} "'.encode() in start
    below = [row for row in sample if row.number >= first.number]
    # Arrow reads plain numbers fastest, but only their text tells 01 from 1. A short
    # file is searched for such zeros; in a long one, that would take too long.
    end, marks = re.escape(sep) + r'"\r\n', ".,".replace(sep, "")
    zeros = rf"[{end}]0\d|[{marks}]\d+0([{end}]|$)"
    all_text = all_text or (len(data) < _FIRST_BYTES and _contains(data, zeros))
    numbers = {} if all_text else _number_columns(header, below, reading)
    split = partial(_split_with_arrow, data, sep, len(header.names), first.line - 1)
    breaks = any(row.line - row.number != first.line - first.number for row in below)
    columns = None if padded else split(numbers, breaks) or split({}, True)
    if columns:
        positions = first.number + np.arange(len(columns[0]))
    else:
        rows = list(kept_rows(_rows(data, sep, padded or sep == " "), reading))
        rows = [row for row in rows if row.number >= first.number]
        columns = layout.transpose(header, rows)
        positions = np.array([row.number for row in rows])
    return replace(
        layout.assemble(header, columns, positions, reading),
        sep=sep,
        decimal=max(numbers.values(), default="") or ".",
        gaps=("NA",) if from_r and b'"NA"' not in data else (),
    )
