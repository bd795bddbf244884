"""Read a results table that `DataFrame.to_csv` wrote, where no label has a type."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from skeval._evidence.columns import COLUMNS, KEYS, NUMBERS
from skeval._io.convert import convert, first_non_number
from skeval._io.layout import TextTable
from skeval._io.reading import ColumnOptions, loose_name
from skeval.exceptions import InputError

_COUNTS = ["specification", "n_obs", "df_denominator", "n_clusters", "n_events"]
_KEYWORDS = ["effect", "family", "status", "caution", "link", "test"]
_LEVELS = ["event", "reference"]
_KNOWN = {loose_name(name): name for name in (*COLUMNS, *_COUNTS, "rejected")}


def read_number_columns(
    cells: TextTable, numeric: list[str], others: list[str]
) -> dict[str, pd.Series]:
    """Read columns that must hold numbers, and `others` as whatever they hold."""
    wanted = [ColumnOptions(name, name, ("NA", "NaN", "nan")) for name in numeric]
    wanted += [ColumnOptions(name, name) for name in others]
    values = convert(cells, wanted)
    for name in numeric:
        if not pd.api.types.is_numeric_dtype(values[name]):
            found = first_non_number(cells.columns[name], cells.reading.marks, cells)
            raise InputError(
                f"Column {name!r} must be numbers, but has {found}. Mend that cell, or "
                "save the table again."
            )
    return values


def _typed(text: str) -> Any:
    """Return the number or truth value that prints as exactly this, or the text."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(value := kind(text)) == text and not text.isalpha():
                return value
    return {"True": True, "False": False, "": None}.get(text, text)


def _labels(name: str, cells: list[str]) -> pd.Series:
    if name in _KEYWORDS:
        return pd.Series([cell.strip() or None for cell in cells], dtype=object)
    labels = {text: _typed(text) for text in set(cells)}
    # Among names, "1" is a number only if all are, and no two become the same.
    mixed = any(isinstance(value, str) for value in labels.values())
    if name not in _LEVELS and (mixed or len(set(labels.values())) < len(labels)):
        labels = {text: text or None for text in labels}
    return pd.Series([labels[cell] for cell in cells], dtype=object)


def read_plain_table(cells: TextTable) -> pd.DataFrame:
    """Return the table. Only an empty cell is a missing label."""
    columns = {}
    for name, column in cells.columns.items():
        known = _KNOWN.get(loose_name(name), name)
        if name.startswith(("PARAM_", "Param_", "Param ")):
            known = name.casefold().replace(" ", "_")
        columns[name if known in cells.columns else known] = column
    numeric = [name for name in columns if name in NUMBERS + _COUNTS]
    labels = [
        name
        for name in columns
        if name in KEYS + _KEYWORDS + _LEVELS or name.startswith("param_")
    ]
    others = [name for name in columns if name not in numeric + labels]
    cells = replace(cells, columns=columns)
    read = read_number_columns(cells, numeric, others)
    read |= {name: _labels(name, columns[name].to_pylist()) for name in labels}
    return pd.DataFrame({name: read[name] for name in columns})
