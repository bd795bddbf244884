"""`read_table`: check the options, and hand the file to the reader of its format."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from skeval._io.convert import convert, tidy_typed
from skeval._io.delimited import split_text
from skeval._io.labelled import read_labelled
from skeval._io.layout import check_last_rows
from skeval._io.levels import put_in_order
from skeval._io.numbers import to_series
from skeval._io.reading import Reading, find_name, listed, loose_name
from skeval._io.sources import Format, as_path, open_file
from skeval._io.workbooks import split_sheet
from skeval._utils.checks import listing
from skeval.exceptions import InputError

# The options that mean something for only some formats.
_FORMATS = {
    **dict.fromkeys(
        ["decimal", "thousands", "skiprows", "names"], ("text", "workbook")
    ),
    "sep": ("text",),
    "sheet_name": ("workbook",),
    "encoding": ("text", "stata", "spss", "sas"),
}


def read_parquet(data: bytes, usecols: Any = None) -> pd.DataFrame:
    """Read Parquet. A named index becomes a column, as it would in a CSV file."""
    try:
        table = pyarrow.parquet.read_table(pa.BufferReader(data))
        if usecols is not None:  # Other columns may hold dates that Python cannot.
            names, used = table.column_names, set(map(loose_name, listed(usecols)))
            if used <= set(map(loose_name, names)):
                table = table.select([n for n in names if loose_name(n) in used])
        frame = table.to_pandas()
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"The Parquet file cannot be read: {error}. If one column is the cause, "
            "leave it out of usecols=."
        ) from None
    for name, column in zip(table.column_names, table.columns, strict=True):
        has_gaps = pa.types.is_integer(column.type) and column.null_count
        if has_gaps and name in frame and frame[name].dtype == float:
            frame[name] = to_series(column).array
    unnamed = all(name is None or name in frame for name in frame.index.names)
    return frame.reset_index(drop=unnamed)


def _read_columns(data: bytes, kind: Format, reading: Reading) -> dict[Any, pd.Series]:
    given = [option for option in _FORMATS if getattr(reading, option) is not None]
    if idle := [option for option in given if kind not in _FORMATS[option]]:
        raise InputError(f"A {kind} file has no use for {listing(idle)}. Leave it out.")
    if kind in ("text", "workbook"):
        table = (split_text if kind == "text" else split_sheet)(data, reading)
        check_last_rows(table)
        return convert(table, reading.select(table.columns))
    if kind == "parquet":
        frame = read_parquet(data, reading.usecols)
        wanted = reading.select(frame.columns)
        return {own.name: tidy_typed(frame[own.stored], own, reading) for own in wanted}
    return read_labelled(data, kind, reading)


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skiprows: int | Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    sheet_name: str | int | None = None,
    usecols: Sequence[str] | None = None,
    na_values: Any = None,
    as_text: str | Sequence[str] | None = None,
    ordered: Mapping[str, Sequence[Any]] | None = None,
    convert_categoricals: bool = True,
) -> pd.DataFrame:
    r"""Read a CSV, Excel, Stata, SPSS, SAS or Parquet file into a frame.

    It detects the encoding, the separator, the number format, a title, and the
    headers of survey tools. An answer such as "None" stays an answer, and the spellings
    of one answer are merged. It warns about each change that could affect a result,
    and raises an `InputError` that names an option where the file is ambiguous.

    Parameters
    ----------
    path : str or path-like
        A local file, which may end in ``.gz``, ``.bz2`` or ``.xz``. Workbooks and
        Stata, SPSS and SAS files need the ``files`` extra.
    sep, encoding : str, optional
        The separator, which is one character, and the encoding of a text file.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'", ""}, optional
        The mark that groups thousands; "" for none.
    skiprows : int or list of int, optional
        The number of rows above the header, or the rows to leave out, counted from 0.
        The first row that remains is the header. A row may span several lines.
    names : list of str, optional
        The names of the columns, for a file with no header.
    sheet_name : str or int, optional
        The sheet of a workbook that has several.
    usecols : list of str, optional
        The columns to read. They match whatever their case, spaces and underscores,
        and come back spelt as given here.
    na_values : scalar, list, or dict by column, optional
        More values that mean missing: codes such as -9, words or labels.
    as_text : str or list of str, optional
        Columns whose text stays exactly as it is written.
    ordered : dict of lists by column, optional
        The levels of a scale, from low to high. The column becomes ordered
        categories, spelt as given here. A value that is not listed is an error.
    convert_categoricals : bool, default=True
        Whether the labelled codes of Stata and SPSS become categories.

    Returns
    -------
    DataFrame
        Its ``attrs["read_table"]`` lists what was detected and changed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skeval import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "survey.csv")
    ...     _ = path.write_text("days;weight\nNone;1,5\nMost;NA", encoding="utf-16")
    ...     frame = read_table(path)
    >>> frame
       days  weight
    0  None     1.5
    1  Most     NaN
    >>> frame.attrs["read_table"][:2]
    ['The encoding is utf-16.', "The separator is ';'."]
    """
    path = as_path(path)
    file_options = sep, encoding, decimal, thousands, skiprows, names, sheet_name
    column_options = usecols, na_values, as_text, convert_categoricals
    reading = Reading(path.name, *file_options, *column_options)
    if not isinstance(ordered, Mapping | None) or any(
        isinstance(levels, set | frozenset) for levels in (ordered or {}).values()
    ):
        raise InputError(
            "ordered must be a dict of lists of levels, such as "
            f"{{'mood': ['low', 'fair', 'high']}}; got {ordered!r}."
        )
    columns = _read_columns(*open_file(path), reading)
    for wanted, levels in (ordered or {}).items():
        name = find_name(wanted, columns, "ordered")
        columns[name] = put_in_order(name, columns[name], listed(levels))
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["read_table"] = reading.recorded
    reading.warn()
    return frame
