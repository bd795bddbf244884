"""Read a column of text as numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from skeval._data.columns import MISSING_WORDS
from skeval._io.reading import Reading
from skeval._utils.checks import listing
from skeval.exceptions import InputError

#: What programs write for a missing number. These need no warning.
USUAL_GAPS = {"na", "nan", "<na>", "null", "."}
#: In a column of numbers, these are missing. Elsewhere they may be answers.
GAP_WORDS = {
    *USUAL_GAPS,
    *MISSING_WORDS,
    *("none", "missing", "n.a.", "--", "..", "\N{EN DASH}", "\N{EM DASH}"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#null!"),
}
_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}")
_NUMBER_LIKE = re.compile(
    r"[(\-+\u2212$€£<>\s]*[.,]?\d[\d.,'\u2019\s]*(e[-+]?\d+)?[-%$€£)\s]*"
    r"|\s*[-+]?inf(inity)?\s*",
    re.I,
)
_PLAIN_SIGNS = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        **dict.fromkeys("\xa0\u202f\u2009", " "),
        # The full-width signs and digits of East Asian keyboards.
        **{chr(ord(sign) + 0xFEE0): sign for sign in "+,-.0123456789"},
    }
)
# A first try on this many cells saves a slow failure on a long column of text.
_TRIAL_CELLS = 100
_LARGEST_EXACT_FLOAT = 2**53


def looks_numeric(cell: str) -> bool:
    """Say whether a person would take a cell for a number, however it is written."""
    cell = cell.strip() if cell.isascii() else plain_signs(cell)
    return bool(_NUMBER_LIKE.fullmatch(cell)) and not _DATE.match(cell)


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py()
        for part in (cells[:_TRIAL_CELLS], cells)
    )


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    with suppress(pa.ArrowInvalid):
        cells[:_TRIAL_CELLS].cast(kind)
        return cells.cast(kind)
    return None


def _read_plain(cells: pa.Array) -> pa.Array | None:
    """Read numbers as programs write them."""
    integers = _cast(cells, pa.int64())
    if integers is None:
        floats = _cast(cells, pa.float64())
        if floats is not None and _all_match(cells, r"^[-+]?\d+$"):
            # Whole numbers that 64 bits cannot hold are identifiers.
            return _cast(pc.utf8_ltrim(cells, "+"), pa.int64())
        return floats
    # Arrow also takes "0x1F" for an integer.
    longer = cells.filter(pc.starts_with(cells, "0")).unique()
    return integers if _all_match(longer, r"^\d+$") else None


def _read_marked(cells: pa.Array, decimal: str, thousands: str) -> pa.Array | None:
    """Read numbers with this decimal mark, and any of these marks of thousands."""
    point = re.escape(decimal)
    # Groups of two digits before the last three are the Indian way.
    grouped = "".join(
        rf"|[1-9]\d{{0,2}}([{mark}]\d{{3}})+|[1-9]\d?([{mark}]\d\d)+[{mark}]\d{{3}}"
        for mark in thousands
    )
    digits = rf"((\d+{grouped})({point}\d*)?|{point}\d+)(e[-+]?\d+)?"
    if not _all_match(cells, rf"(?i)^[-+]?({digits}|inf|infinity)$"):
        return None
    for mark in thousands:
        cells = pc.replace_substring(cells, mark, "")
    return _read_plain(pc.replace_substring(cells, decimal, "."))


@dataclass(frozen=True)
class NumberColumn:
    """A column's values under each decimal mark that fits all its cells."""

    values: dict[str, pa.Array]
    cells: pa.Array

    @property
    def ambiguous(self) -> bool:
        """Whether the values depend on which mark is the decimal one."""
        return len(self.values) > 1 and not self.values["."].equals(self.values[","])

    def under(self, decimal: str) -> pa.Array:
        """Return the values under this decimal mark, or the only one that fits."""
        return self.values.get(decimal, next(iter(self.values.values())))

    @property
    def example(self) -> str:
        """The first cell with a point or a comma."""
        if pa.types.is_floating(self.cells.type):  # Arrow read them directly.
            (decimal,) = self.values
            return repr(self.cells.drop_null()[0].as_py()).replace(".", decimal)
        marked = self.cells.filter(pc.match_substring_regex(self.cells, "[.,]"))
        return marked[0].as_py() if len(marked) else ""


def plain_signs(cell: str) -> str:
    """Spell a number's signs and digits in ASCII."""
    return cell.strip().translate(_PLAIN_SIGNS)


def read_numbers(cells: pa.Array, marks: Mapping[str, str]) -> NumberColumn | None:
    """Read cells, if all are numbers. `marks` gives each decimal mark's thousands."""
    if (plain := _read_plain(cells)) is not None and pa.types.is_integer(plain.type):
        return NumberColumn(dict.fromkeys(marks, plain), cells)
    values = {}
    for decimal, thousands in marks.items():
        if decimal == "." and plain is not None:
            values[decimal] = plain
        elif (marked := _read_marked(cells, decimal, thousands)) is not None:
            values[decimal] = marked
    return NumberColumn(values, cells) if values else None


def choose_decimal(
    columns: Mapping[str, NumberColumn], sep: str, reading: Reading
) -> str:
    """Return the file's decimal mark, from the columns that fit only one."""
    proofs: dict[str, str] = {}
    for name, column in columns.items():
        if len(column.values) == 1:
            proofs.setdefault(next(iter(column.values)), name)
    examples = {name: c.example for name, c in columns.items() if c.ambiguous}
    # In a comma-separated file, the point in 1.234 is a decimal point.
    unclear = [n for n, text in examples.items() if not (sep == "," and "." in text)]
    if len(proofs) > 1:
        point, comma = (proofs[mark] for mark in ".,")
        both = (
            f"Column {point!r} has a decimal point, as in {columns[point].example!r}, "
            f"and {comma!r} a decimal comma, as in {columns[comma].example!r}."
        )
        if unclear:
            raise InputError(
                f"{both} So {listing(unclear)} could have either. Pass decimal='.' or "
                "decimal=','."
            )
        reading.flag(f"{both} Each was read with its own; as_text= keeps one as text.")
        return "."
    if unclear and not proofs:
        raise InputError(
            f"Column {unclear[0]!r} is ambiguous: the mark in {examples[unclear[0]]!r} "
            "could start the decimals or group the thousands. Pass decimal='.' or "
            "decimal=','."
        )
    decimal = next(iter(proofs), ".")
    for name, example in examples.items():
        if decimal not in example:
            reading.flag(
                f"Column {name!r}: read the mark in {example!r} as grouping thousands, "
                f"since {proofs[decimal]!r} has the decimal mark {decimal!r}; "
                "decimal= overrides this."
            )
    if proofs:
        reading.record(f"The decimal mark is {decimal!r}.")
    return decimal


def to_series(values: pa.Array) -> pd.Series:
    """Convert numbers, keeping every digit of long integers that have gaps."""
    if pa.types.is_integer(values.type) and values.null_count:
        ends = pc.min_max(values).as_py().values()
        if any(abs(end or 0) > _LARGEST_EXACT_FLOAT for end in ends):
            exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
            return values.to_pandas(types_mapper=exact.get)
    array = np.asarray(values)
    return pd.Series(array, copy=not array.flags.writeable)
