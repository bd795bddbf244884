"""Take one column in: as numbers, as a factor, or not at all."""

import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skeval._utils.checks import listing
from skeval._utils.typing import Array
from skeval.exceptions import ColumnTypeError, InputError

MAX_LEVELS = 100
MAX_CONTROL_CATEGORIES = 1000
_MAX_UNLABELLED_CODES = 12
_NUMBER = re.compile(
    r"[(\-+\u2212$€£\s]*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?[%$€£)\s]*|[-+]?inf(inity)?", re.I
)
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_MISSING_WORDS = {"na", "n/a", "#n/a", "<na>", "nan", "null", ".", "-", "?"}
_EVENT_WORDS = {"yes", "true"}


@dataclass(frozen=True)
class Column:
    """Numbers, or the codes of `levels`, in float64 with NaN for missing."""

    name: Hashable
    values: Array
    levels: tuple[Any, ...] | None = None


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def _plain(level: Any) -> str:
    """Reduce a label to what a reader would take it for."""
    text = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
    return "".join(filter(str.isprintable, text)).rstrip(".") or text


def _unsupported(name: Hashable, what: Any) -> ColumnTypeError:
    return ColumnTypeError(
        f"Column {name!r} has the unsupported type {what}: each argument must be a "
        "string or a number. Convert it (a date to days, say), or give it no role."
    )


def _numbers(name: Hashable, values: Array) -> Column:
    if np.isinf(values).any():
        raise InputError(
            f"Column {name!r} has infinite values. Only finite or missing values "
            "are allowed: replace them with NaN to leave those rows out."
        )
    return Column(name, values)


def _factorize(series: pd.Series, name: Hashable) -> tuple[Array, list[Any]]:
    """Return codes and the levels present, in order. Blank text is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, found = series.cat.codes.to_numpy(), series.cat.categories.tolist()
        order = np.unique(codes[codes >= 0]).tolist()
    else:
        try:
            codes, uniques = pd.factorize(series)
        except TypeError as error:
            raise _unsupported(name, f"object ({error})") from None
        found = uniques.tolist()
        keys = [(0, v) if _is_number(v) else (1, str(v).strip()) for v in found]
        order = sorted(range(len(found)), key=keys.__getitem__)
        if "dictionary" in str(series.dtype):  # Arrow's categorical has an order.
            stored = series.array.__arrow_array__().combine_chunks().dictionary
            order.sort(key=lambda i: stored.to_pylist().index(found[i]))
    # Arrow tells NaN from null, and so keeps it as a level.
    order = [i for i in order if str(found[i]).strip() and found[i] == found[i]]
    recode = np.full(len(found) + 1, np.nan)
    recode[order] = np.arange(len(order))
    return recode[codes], [found[i] for i in order]


def _check_not_numeric(
    series: pd.Series, name: Hashable, levels: list[Any], declared: bool
) -> None:
    """Refuse numbers that came as text, or mixed with text."""
    texts = [str(level).strip() for level in levels]
    numeric = [bool(_NUMBER.fullmatch(text)) for text in texts]
    if not declared and all(_DATE.match(text) for text in texts):
        raise _unsupported(name, f"date, as in {levels[0]!r}")
    if len(texts) > 20 and not declared:  # So many, as in "12 kg", are no categories.
        numeric = [bool(_NUMBER.match(t)) and any(map(str.isdigit, t)) for t in texts]
    words = sum(t.casefold() not in _MISSING_WORDS for t in texts) - sum(numeric)
    if declared:  # Stata and SPSS files label some codes of a scale and not others.
        all_text = all(isinstance(level, str) for level in levels)
        few = sum(numeric) <= (MAX_LEVELS if all_text else _MAX_UNLABELLED_CODES)
        if few or all(map(_is_number, levels)):
            return
    elif not any(numeric) or sum(numeric) < words:
        return
    written = pd.Series(
        [v for v in series.unique() if isinstance(v, str)], dtype=object
    )
    example = written[pd.to_numeric(written, errors="coerce").isna().argmax()]
    raise InputError(
        f"Column {name!r} looks numeric but holds text, such as {example!r}. Read "
        "it with decimal=',', thousands= or na_values= as needed, or convert it "
        "with pandas.to_numeric. If these are categories, use .astype('category')."
    )


def _check_spelling(name: Hashable, levels: list[Any], declared: bool) -> None:
    """Refuse levels that are one level spelt two ways, or a gap spelt as text."""
    seen: dict[str, Any] = {}
    for level in levels:
        key = _plain(level)
        if key in seen:
            raise InputError(
                f"Column {name!r} has levels that differ only by case or outer "
                f"spaces: {seen[key]!a} and {level!a} (a final stop, inner spacing "
                "and Unicode form count too). Merge them, for instance with "
                ".str.strip().str.lower(), or rename one if they really differ."
            )
        if key in _MISSING_WORDS and not declared:
            raise InputError(
                f"Column {name!r} has the level {level!r}, which looks like a "
                "missing value. Read it with na_values= and skipinitialspace=True, "
                "or use .astype('category') if it is a real level."
            )
        seen[key] = level


def _check_count(column: Column, limit: int) -> None:
    count, rows = len(column.levels or ()), int((~np.isnan(column.values)).sum())
    if count > limit or (count > 20 and count > rows / 2) or count == rows > 5:
        raise InputError(
            f"Column {column.name!r} has too many levels: {count} in {rows} rows "
            f"(the limit is {limit}, and fewer for few rows). Give an identifier as "
            "`clusters` or not at all, turn dates into numbers, or merge levels."
        )


def read_column(series: pd.Series, name: Hashable, role: str) -> Column:
    """Read a column for its role, or say why it cannot play it."""
    dtype = series.dtype
    if types.is_complex_dtype(dtype):
        raise _unsupported(name, dtype)
    as_levels = role in ("subgroup", "cluster")
    if not as_levels and (types.is_numeric_dtype(dtype) or dtype.kind == "b"):
        if isinstance(dtype, np.dtype):
            return _numbers(name, series.to_numpy(dtype=float))
        return _numbers(name, series.to_numpy(dtype=float, na_value=np.nan))

    codes, levels = _factorize(series, name)
    column = Column(name, codes, tuple(levels))
    declared = dtype == "category" or "dictionary" in str(dtype)
    if role == "cluster":
        _check_spelling(name, [v for v in levels if isinstance(v, str)], True)
        return column
    for level in levels:
        if not (isinstance(level, str | pd.Interval) or _is_number(level)):
            raise _unsupported(name, type(level).__name__)
    if all(map(_is_number, levels)):
        numbers = _numbers(name, np.array([*levels, np.nan], dtype=float)).values
        if not (as_levels or (declared and role in ("treatment", "control"))):
            return Column(name, numbers[np.nan_to_num(codes, nan=-1).astype(int)])
    else:
        _check_not_numeric(series, name, levels, declared or as_levels)
        _check_spelling(name, levels, declared)
    if role in ("weight", "offset", "subset"):
        raise InputError(
            f"Column {name!r} is the {role}, so it must hold "
            f"{'True and False' if role == 'subset' else 'numbers'}; "
            f"got the text {listing(levels, 3)}."
        )
    roomy = declared and role == "control"
    _check_count(column, MAX_CONTROL_CATEGORIES if roomy else MAX_LEVELS)
    return column


def as_binary(column: Column) -> tuple[Column, Any] | None:
    """Code an outcome with two values as 0/1, and return the event too."""
    values = column.values
    if column.levels is not None:
        if len(column.levels) > 2:
            raise InputError(
                f"Outcome {column.name!r} has {len(column.levels)} levels: "
                f"{listing(column.levels)}. A text outcome may have two: merge "
                "levels, set some to NaN, or map them to numbers."
            )
        words = [_plain(level) in _EVENT_WORDS for level in column.levels]
        high = words.index(True) if any(words) else len(words) - 1
        event = column.levels[high]
    else:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if not low < high or ((values > low) & (values < high)).any():
            return None
        event = int(high) if float(high).is_integer() else float(high)
    coded = np.where(np.isnan(values), np.nan, values == high)
    return replace(column, values=coded, levels=None), event
