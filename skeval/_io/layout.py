"""Find the table among the rows of a file or a sheet."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skeval._io.numbers import USUAL_GAPS, looks_numeric
from skeval._io.reading import Reading, loose_name
from skeval._utils.checks import listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError

#: The header, and the separator, are judged from this many rows.
SAMPLE_ROWS = 100
# Whether a column holds numbers, and so has no number for a name, is judged from these.
_TYPICAL_ROWS = 20
_IMPORT_ID = re.compile(r"\{['\"]ImportId")
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(total[es]?|totaal|(ins)?gesamt|sum(me)?|mean|average)"
    r"\s*(\(.*\))?:?",
    re.I,
)


class Row(NamedTuple):
    """A row's number, from 0 as in `skiprows`; its first line, from 1; its cells."""

    number: int
    line: int
    cells: Sequence[str]

    @property
    def filled(self) -> set[int]:
        """The positions of the cells that are not blank."""
        return {at for at, cell in enumerate(self.cells) if cell.strip()}


class FileHeader(NamedTuple):
    """The names of the columns, their row, the first row of data, and those skipped."""

    names: Sequence[str]
    row: int
    first: Row
    skipped: set[int]

    def skipping(self, *rows: int) -> str:
        """Write the option that leaves out these rows as well."""
        return f"skiprows={sorted(self.skipped.union(map(int, rows)))}"


@dataclass(frozen=True)
class TextTable:
    """A table of text, or of plain numbers, before any cell is interpreted."""

    reading: Reading
    header: FileHeader
    columns: dict[str, pa.Array]
    #: The number that each row has in the file.
    rows: Array
    #: The separator, which is empty for a sheet.
    sep: str = ""
    #: The decimal mark of the columns that Arrow has read as floats already.
    decimal: str = "."
    #: Words that the file's own conventions mark as missing.
    gaps: tuple[str, ...] = ()
    #: Columns that a workbook stored as numbers, and so have a decimal point.
    typed: frozenset[str] = frozenset()

    def line(self, at: int) -> int:
        """Return the line on which a row starts, allowing for line breaks in cells."""
        first = self.header.first
        texts = (c[:at] for c in self.columns.values() if c.type == "string")
        counts = (pc.sum(pc.count_substring(c, "\n")).as_py() or 0 for c in texts)
        breaks = sum(counts) if self.sep else 0
        return self.rows[at] + breaks + first.line - first.number


def kept_rows(rows: Iterable[Row], reading: Reading) -> Iterable[Row]:
    """Leave out the rows that are blank or skipped."""
    skipped = reading.skiprows or ()
    return (r for r in rows if r.number not in skipped and "".join(r.cells).strip())


def _survey_header(rows: Sequence[Row]) -> tuple[Sequence[str], int, str]:
    """Return the names, their number of rows, and the survey tool that wrote them."""
    names, second = rows[0].cells, rows[:2][-1].cells
    for size, row in enumerate(rows[1:3], 2):
        if any(map(_IMPORT_ID.match, row.cells)) and len(rows[0].filled) > 1:
            return names, size, "Qualtrics"
    if len(rows) < 3 or len(second) != len(names) or len(rows[0].filled) < 2:
        return names, 1, ""
    dates = {"startdate", "enddate"}  # Its older exports number the columns from V1.
    if dates <= set(map(loose_name, second)) and names[0] in ("StartDate", "V1"):
        return names, 2, "Qualtrics"
    marks = {"Response", "Open-Ended Response"}.intersection(second)
    marks = marks.difference(*(row.cells for row in rows[2:]))
    if second[0] or not (marks or loose_name(names[0]) == "respondentid"):
        return names, 1, ""
    # A question with several columns is named above the first, and its parts below.
    joined, question = [], ""
    for name, part, after in zip(names, second, [*names[1:], "end"], strict=True):
        question = name or question
        joined.append(f"{question} - {part}" if part and not (name and after) else name)
    return joined, 2, "SurveyMonkey"


def _rows_above_names(sample: Sequence[Row]) -> int:
    """Count the rows of a title: the names are the first row that spans the table."""
    filled = [row.filled for row in sample]
    counts = Counter(at for own in filled for at in own)
    used = {at for at, count in counts.items() if count > len(sample) / 2}
    needed = used - {0} or used  # R and pandas write an index first, with no name.
    half = max(map(len, filled)) / 2
    at = next(
        (i for i, own in enumerate(filled) if own >= needed and len(own) > half), 0
    )
    for above, row in enumerate(sample[:at]):
        if len(row.filled) > max(1, len(filled[at]) / 2):
            if all(map(looks_numeric, sample[at].cells)):  # These are no names.
                return above
            raise InputError(
                f"The names of the columns could be on line {row.line}, which lacks "
                f"some, or on line {sample[at].line}. Pass skiprows={row.number} or "
                f"skiprows={sample[at].number}."
            )
    return at


def _check_names(row: Row, below: Sequence[Row], header: FileHeader) -> None:
    """Refuse names that look like data, or have more headings under them."""
    votes = Counter[int]()
    for own in below[1:_TYPICAL_ROWS] or below:
        votes.update({i: 1 if looks_numeric(own.cells[i]) else -1 for i in own.filled})
    numeric = set(+votes)
    named = numeric & row.filled
    if named and all(looks_numeric(row.cells[at]) for at in named):
        raise InputError(
            f"Line {row.line} should name the columns, but holds numbers: "
            f"{listing(row.cells)}. If these are the names, pass "
            f"skiprows={row.number}; if the file has none, pass names=."
        )

    def is_heading(own: Row) -> bool:
        cells = [own.cells[at].strip() for at in numeric & own.filled]
        words = [cell for cell in cells if cell.casefold() not in USUAL_GAPS]
        return len(words) > 1 and not any(map(looks_numeric, words))

    if headings := [own.number for own in takewhile(is_heading, below[:-1])]:
        raise InputError(
            f"Line {below[0].line} has text where the rows under it have numbers: "
            f"{listing(below[0].cells)}. It may be units, or a second header. Leave "
            f"it out with {header.skipping(*headings)}, or keep it with "
            f"{header.skipping()}."
        )


def find_header(sample: Sequence[Row], reading: Reading) -> FileHeader:
    """Find the names of the columns, and the row on which the data start."""
    if not sample:
        raise InputError("The file is empty: it has no row with a value.")
    if reading.names is not None:
        first = sample[0]
        return FileHeader(reading.names, first.number, first, reading.skiprows or set())
    detect = reading.skiprows is None
    at = _rows_above_names(sample) if detect and not _survey_header(sample)[2] else 0
    names, size, tool = _survey_header(sample[at:])
    if not (below := sample[at + size :]):
        raise InputError(f"The file has names, {listing(names)}, and no rows.")
    skipped = reading.skiprows or {row.number for row in sample[:at]}
    header = FileHeader(names, sample[at].number, below[0], skipped)
    if detect:
        _check_names(sample[at], below, header)
    if tool:
        reading.record(f"The first {size} rows are the header of a {tool} export.")
    if at:
        title = " ".join(sample[0].cells).strip()[:60]
        reading.flag(
            f"Left out what is above the names on line {sample[at].line}, from "
            f"{title!r} on. To confirm, pass skiprows={sample[at].number}."
        )
    return header


def transpose(header: FileHeader, rows: Sequence[Row]) -> list[pa.Array]:
    """Turn rows into columns, unless a row has too many cells or too few."""
    width = len(header.names)
    named = max(Row(0, 0, header.names).filled, default=-1) + 1
    bad = [r for r in rows if len(r.cells) < named or "".join(r.cells[width:]).strip()]
    if bad:
        remedy = f"leave out such rows with {header.skipping(*(r.number for r in bad))}"
        if len(bad) > _TYPICAL_ROWS or len(bad) == len(rows):
            remedy = "pass the right sep= or names="
        raise InputError(
            f"Line {bad[0].line} has {len(bad[0].cells)} field(s), but there are "
            f"{named} names: {listing(bad[0].cells)}. Put quotes round text that "
            f"holds the separator, or {remedy}."
        )
    return [
        pa.array([c[at] if at < len(c) else "" for _, _, c in rows], pa.string())
        for at in range(width)
    ]


def _is_blank(column: pa.Array) -> Array:
    if column.type != "string":
        return np.asarray(column.is_null())
    return np.asarray(pc.or_(pc.equal(column, ""), pc.utf8_is_space(column)))


def empty_rows(columns: Sequence[pa.Array]) -> Array:
    """Return the positions of the rows in which every cell is blank."""
    first, *others = sorted(columns, key=lambda column: column.type == "string")
    empty = np.flatnonzero(_is_blank(first))
    for column in others:
        empty = empty[_is_blank(column.take(empty))] if len(empty) else empty
    return empty


def column_names(header: FileHeader) -> list[str]:
    """Trim the names, compose their accents, and number those that are blank."""
    names = (unicodedata.normalize("NFC", name).strip() for name in header.names)
    return [name or f"Unnamed: {at}" for at, name in enumerate(names)]


def assemble(
    header: FileHeader, columns: list[pa.Array], rows: Array, reading: Reading
) -> TextTable:
    """Name the columns. Drop skipped and empty rows, and empty columns with no name."""
    names = column_names(header)
    if changed := [a for a, b in zip(header.names, names, strict=True) if a and a != b]:
        reading.record(f"Tidied the names {listing(changed)}.")
    kept = {
        name: column
        for written, name, column in zip(header.names, names, columns, strict=True)
        if written.strip() or not _is_blank(column).all()
    }
    counts = Counter(names)
    if twice := [own.stored for own in reading.select(kept) if counts[own.stored] > 1]:
        raise InputError(
            f"The header repeats the names {listing(twice)}. Leave them out of "
            f"usecols=, or give new names= with skiprows={header.first.number}."
        )
    dropped = empty_rows(columns)
    if max(header.skipped, default=0) > header.first.number:
        skipped = np.flatnonzero(np.isin(rows, list(header.skipped)))
        dropped = np.union1d(dropped, skipped)
    if len(dropped):
        taken = np.delete(np.arange(len(rows)), dropped)
        kept, rows = {name: own.take(taken) for name, own in kept.items()}, rows[taken]
    if gaps := rows[-1] + 1 - header.first.number - len(rows):
        reading.record(f"Left out {gaps} empty or skipped row(s) among the data.")
    return TextTable(reading, header, kept, rows)


def check_last_rows(table: TextTable) -> None:
    """Point out totals under the data, with any notes under those."""
    reading, size, found = table.reading, len(table.rows), None
    for at in range(size - 1, max(0, size - _TYPICAL_ROWS), -1):
        cells = ((own[at].as_py(), own) for own in table.columns.values())
        filled = [(str(cell), own) for cell, own in cells if cell not in ("", None)]
        text, column = filled[0]
        if _TOTAL.fullmatch(text.strip()) and pc.index(column, text).as_py() == at:
            found = at, text
        elif len(filled) > 1 or len(table.columns) == 1:
            break
    if found is None or reading.skiprows == set():
        return
    at, text = found
    skipping = table.header.skipping
    message = (
        f"The row on line {table.line(at)} starts with {text!r}, so it may be no "
        f"observation. End the table above it with {skipping(*table.rows[at:])}"
    )
    if reading.skiprows is None and reading.names is None:
        raise InputError(f"{message}, or keep it with {skipping()}.")
    reading.flag(f"{message}.")
