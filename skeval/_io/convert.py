"""Decide whether each column of cells holds numbers, truth values or text."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype

from skeval._io.layout import TextTable
from skeval._io.levels import (
    blank_to_null,
    matching,
    read_text,
    without,
    without_answers,
)
from skeval._io.numbers import (
    GAP_WORDS,
    USUAL_GAPS,
    NumberColumn,
    choose_decimal,
    looks_numeric,
    plain_signs,
    read_numbers,
    to_series,
)
from skeval._io.reading import ColumnOptions, Reading
from skeval._utils.checks import listing

# Whether a column is mostly numbers is judged from evenly spaced runs of its cells.
_SAMPLE_RUNS = 10
_RUN_LENGTH = 20
# A list of ticked boxes, such as 2,4: distinct numbers from 1 to 29, or 88 or 99 for
# "other".
_TICKS = re.compile(r"(?!.*\b(\d+),\1\b)(([1-9]|[12]\d|88|99)(,|$))+")
_DECIMAL_COMMA = re.compile(r"-?\d+,(\d\d?|\d{4,})")
_GROUP = r"[.,]\d{3}$"
_TRUTH_WORDS = {"true", "false", "na"}


def _sample(cells: pa.Array) -> Counter[str]:
    """Count the texts in a few runs of cells, from the first row to the last."""
    step = max(_RUN_LENGTH, len(cells) // _SAMPLE_RUNS)
    runs = (cells[at : at + _RUN_LENGTH] for at in range(0, len(cells), step))
    counts = Counter(text for run in runs for text in run.to_pylist())
    return Counter({text: n for text, n in counts.items() if text and text.strip()})


def _is_gap_word(text: str) -> bool:
    return text.strip().casefold() in GAP_WORDS


def _mostly_numbers(cells: pa.Array, sample: Counter[str]) -> bool:
    """Say whether most cells look like numbers, ignoring missing ones."""
    if all(map(_is_gap_word, sample)):
        sample = _sample(cells.unique())
    votes = (
        n if looks_numeric(text) else -n
        for text, n in sample.items()
        if not _is_gap_word(text)
    )
    return sum(votes) > 0


def _numbers(
    name: str,
    cells: pa.Array,
    sample: Counter[str],
    marks: Mapping[str, str],
    reading: Reading,
) -> NumberColumn | None:
    """Read a column of numbers, in which words such as NA are missing."""
    gaps = list(filter(_is_gap_word, sample))
    numbers = read_numbers(without(cells, ["", *gaps]), marks)
    if not numbers:  # The slow way, which tidies each distinct cell.
        written = cells.unique().drop_null()
        texts = written.to_pylist()
        gaps = list(filter(_is_gap_word, texts))
        tidy = pa.array(map(_as_number, texts), pa.string())
        cells = tidy.take(pc.index_in(cells, written))
        numbers = read_numbers(cells, marks)
    # If no mark can group thousands, each of them starts the decimals.
    if not numbers and not pc.any(pc.match_substring_regex(cells, _GROUP)).as_py():
        mixed = read_numbers(pc.replace_substring(cells, ",", "."), {".": ""})
        if mixed:
            numbers = NumberColumn(dict.fromkeys(marks, mixed.under(".")), mixed.cells)
            reading.flag(
                f"Column {name!r}: took '.' and ',' alike for decimal marks. If it "
                "does not hold numbers, list it in as_text=."
            )
    unusual = [word for word in gaps if word.strip().casefold() not in USUAL_GAPS]
    if numbers and unusual:
        reading.flag(
            f"Column {name!r}: read {listing(unusual)} as missing, among numbers. To "
            "keep it, list the column in as_text=."
        )
    return numbers


def _as_number(text: str) -> str | None:
    return None if _is_gap_word(text) else plain_signs(text) or None


def _truth_values(cells: pa.Array, sample: Counter[str]) -> pd.Series | None:
    if not {text.strip().lower() for text in sample} <= _TRUTH_WORDS:
        return None
    words = without(pc.ascii_lower(pc.utf8_trim_whitespace(cells)), ["", "na"])
    found = set(words.unique().drop_null().to_pylist())
    if not found or not found <= _TRUTH_WORDS:
        return None
    nullable = {pa.bool_(): pd.BooleanDtype()} if words.null_count else {}
    return pc.equal(words, "true").to_pandas(types_mapper=nullable.get)


def _codes_that_collide(numbers: NumberColumn) -> list[str]:
    """Return two cells that padding zeros tell apart, as 01 and 1, or 1.1 and 1.10."""
    cells, values = numbers.cells, numbers.under(".")
    whole = pa.types.is_integer(values.type)
    padded = pc.starts_with(cells, "0") if whole else pc.ends_with(cells, "0")
    if set(cells.filter(padded).unique()[:2].to_pylist()) <= {"0"}:
        return []
    same = pc.is_in(values, values.filter(padded).unique())
    cells, values = cells.filter(same), values.filter(same)
    texts = cells.unique()
    spellings: dict[float, str] = {}
    for text, value in zip(
        texts.to_pylist(),
        values.take(pc.index_in(texts, cells)).to_pylist(),
        strict=True,
    ):
        if spellings.setdefault(value, text).count("0") != text.count("0"):
            return [spellings[value], text]
    return []


def _holds_lists(
    name: str, cells: pa.Array, sample: Counter[str], table: TextTable
) -> bool:
    """Say whether cells such as 2,4 are best taken for lists of ticked boxes."""
    if not all(_TICKS.fullmatch(text) or _is_gap_word(text) for text in sample):
        return False
    texts = list(filter(None, map(_as_number, cells.unique().drop_null().to_pylist())))
    lists = [text for text in texts if "," in text]
    if not lists or not all(map(_TICKS.fullmatch, texts)):
        return False
    others = (
        t for c in table.columns.values() if c.type == "string" for t in _sample(c)
    )
    commas = table.decimal == "," or any(
        _DECIMAL_COMMA.fullmatch(text) and not _TICKS.fullmatch(text) for text in others
    )
    table.reading.flag(
        f"Column {name!r}: {lists[0]!r} could be a number or a list of ticked boxes, "
        f"and was read as {'a number' if commas else 'text'}. For text, list the "
        "column in as_text=; for numbers, pass decimal=','."
    )
    return not commas


def first_non_number(
    cells: pa.Array, marks: Mapping[str, str], table: TextTable
) -> str:
    """Name the first cell that keeps a column from being numbers, and its place."""
    written = cells.unique().drop_null().to_pylist()
    texts = pa.array(map(_as_number, written), pa.string())
    ends = range(1, len(texts))
    text = written[
        bisect(ends, False, key=lambda n: not read_numbers(texts[:n], marks))
    ]
    return f"{text!r} on line {table.line(pc.index(cells, text).as_py())}"


def _interpret(table: TextTable, own: ColumnOptions) -> pd.Series | NumberColumn:
    """Return a column's values, or its numbers under each decimal mark."""
    name, cells, reading = own.name, table.columns[own.stored], table.reading
    if pa.types.is_floating(cells.type):
        return NumberColumn({table.decimal: cells}, cells)
    if pa.types.is_integer(cells.type):
        return to_series(cells)
    if own.as_text:
        return blank_to_null(cells, [*own.missing, *table.gaps]).to_pandas()
    cells = without_answers(cells, own.missing)
    sample = _sample(cells)
    if not _mostly_numbers(cells, sample):
        truth = _truth_values(cells, sample)
        return read_text(name, cells, table.gaps, reading) if truth is None else truth
    # Where semicolons separate the cells, a comma is the usual decimal mark.
    unsure = table.sep != ";" and "." in reading.marks
    if unsure and _holds_lists(name, cells, sample, table):
        return blank_to_null(cells, table.gaps).to_pandas()
    marks = {".": ""} if own.stored in table.typed else reading.marks
    numbers = _numbers(name, cells, sample, marks, reading)
    if numbers is None:
        reading.flag(
            f"Column {name!r} is mostly numbers, but stays text, because of "
            f"{first_non_number(cells, marks, table)}. Mend such cells, or list them "
            "in na_values=. If these are labels, list the column in as_text=."
        )
        return read_text(name, cells, table.gaps, reading)
    if merged := _codes_that_collide(numbers):
        if pa.types.is_integer(numbers.under(".").type):
            reading.flag(
                f"Column {name!r} stays text, since {listing(merged)} differ only in "
                "leading zeros. If they are numbers, use pandas.to_numeric."
            )
            return numbers.cells.to_pandas()
        reading.flag(
            f"Column {name!r}: read {listing(merged)} as the same number. If they are "
            "codes, list the column in as_text=."
        )
    return to_series(*numbers.values.values()) if len(marks) == 1 else numbers


def _without_codes(
    column: pd.Series, missing: Sequence[Any], decimal: str = "."
) -> pd.Series:
    """Make codes missing by their value, so that -9 also matches -9.0."""
    if not missing:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(matching(column.cat.categories, missing))
    # Databases export exact decimals, which pandas holds as objects.
    values = column.astype(float) if infer_dtype(column) == "decimal" else column
    if values.dtype.kind not in "iuf":
        return column
    written = (v.replace(decimal, ".") if isinstance(v, str) else v for v in missing)
    codes = [pd.to_numeric(v, "coerce") for v in written if isinstance(v, Number | str)]
    # Single precision stores 99.9 as 99.90000153, even once it is widened again.
    with np.errstate(over="ignore"):
        known = values.dropna()
        if values.dtype.kind == "f" and (known.astype(np.float32) == known).all():
            codes += np.array(codes, np.float32).tolist()
    return column.mask(values.isin(codes))


def convert(table: TextTable, wanted: Sequence[ColumnOptions]) -> dict[Any, pd.Series]:
    """Interpret the columns of a text file or a sheet."""
    done = {own.name: _interpret(table, own) for own in wanted}
    numbers = {name: c for name, c in done.items() if isinstance(c, NumberColumn)}
    decimal = choose_decimal(numbers, table.sep, table.reading)
    done |= {name: to_series(c.under(decimal)) for name, c in numbers.items()}
    return {
        own.name: _without_codes(done[own.name], own.missing, decimal) for own in wanted
    }


def tidy_typed(column: pd.Series, own: ColumnOptions, reading: Reading) -> pd.Series:
    """Tidy a column of a format that stores its types."""
    if infer_dtype(column) != "string":
        return _without_codes(column, own.missing)
    cells = pa.array(column.to_numpy(object), pa.string(), from_pandas=True)
    if own.as_text:
        return blank_to_null(cells, own.missing).to_pandas()
    return read_text(own.name, without_answers(cells, own.missing), (), reading)
