"""Read one column as numbers or as a factor, or refuse it."""

import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from skeval._utils.checks import listing, quoting
from skeval._utils.linalg import relative_precision
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import ColumnTypeError, InputError, RoleWarning

#: Each level is a column of the design, so more are likely a mistake. A control that
#: the user has declared categorical may have MAX_CONTROL_CATEGORIES.
MAX_LEVELS = 100
MAX_CONTROL_CATEGORIES = 1000
#: A 0 to 10 scale with labelled ends has fewer unlabelled values; a measurement, more.
MAX_UNLABELLED_CODES = 12
_NUMBER = re.compile(
    r"[(\-+\u2212$€£\s]*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?[%$€£)\s]*|[-+]?inf(inity)?", re.I
)
_WHOLE_NUMBER = re.compile(r"\s*0*(\d+)(\.0+)?\s*")
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
MISSING_WORDS = {"na", "n/a", "#n/a", "<na>", "nan", "null", ".", "-", "?"}
# Up to this many levels may be anything. More must repeat, or they are identifiers.
_FEW_LEVELS = 20
_FEW_ROWS = 5  # With so few rows, all the values may differ by chance.
#: The roles whose columns are only labels, of any type and in any number.
_LABEL_ROLES = ("cluster", "stratum", "fixed")
# What str() makes of a missing value. "NA" and "None" may be real labels.
_MISSING_AS_TEXT = {"nan", "NaN", "<NA>", "NaT"}
SECONDS_IN_A_DAY = 86_400
_READ_TABLE = "skeval.read_table does this for a file."


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, or the codes of `levels`, in float64 with NaN for missing.

    A term may have several columns of numbers. Labels have codes, but no levels.
    """

    name: Hashable
    values: Array
    levels: tuple[Any, ...] | None = None
    #: A treatment's residuals from CrossFit's learners, which replace it in the design.
    #: There is one column for each numeric column, or for each level's dummy.
    residuals: Array | None = None
    sources: tuple["Column", ...] = ()  # Those that a term was computed from.

    @cached_property
    def precision(self) -> float:
        """The relative rounding error of the numbers, or of any that they came from."""
        own = relative_precision(self.values)
        return max([own, *(source.precision for source in self.sources)])

    @cached_property
    def missing(self) -> Array:
        """A mask of the rows with no value."""
        gaps = np.isnan(self.values)
        return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any row has no value."""
        return bool(np.isnan(_total(self.values)) and self.missing.any())

    @cached_property
    def codes(self) -> Array:
        """The codes as integers, with -1 for missing."""
        if not self.has_gaps:
            return self.values.astype(int)
        return np.where(self.missing, -1, self.values).astype(int)

    @property
    def width(self) -> int:
        """The most columns that it can add to a design."""
        if self.levels is not None:
            return max(len(self.levels) - 1, 0)
        return self.values.shape[1] if self.values.ndim == 2 else 1


def _total(values: Array) -> float:
    """Sum some values, to see in one cheap pass that all are finite."""
    axes = range(values.ndim)
    return float(np.einsum(values, list(axes), []))  # It does not warn of overflow.


def values_on(column: Column | None, rows: Array | slice) -> Array | None:
    """Return some of a column's values, if there is a column."""
    return None if column is None else column.values[rows]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def plain_text(level: Any) -> str:
    """Normalise a label, so that spellings which look alike compare equal."""
    text = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split())
    shown = text if text.isprintable() else "".join(filter(str.isprintable, text))
    return shown.rstrip(".") or text


def _unsupported(name: Hashable, what: Any, *cells: str) -> InputError:
    return quoting(
        f"Column {name!r} has the unsupported type {what}: each argument must be a "
        "string or a number. Convert it (a date to days, say), or give it no role.",
        *cells,
        kind=ColumnTypeError,
    )


def complete_column(name: Hashable, values: Array) -> Column:
    """Wrap numbers that are known to be finite, so that none need look for gaps."""
    column = Column(name, values)
    column.__dict__["has_gaps"] = False
    return column


def _numbers(name: Hashable, values: Array) -> Column:
    if np.isfinite(_total(values)):
        return complete_column(name, values)
    if np.isinf(values).any():
        raise InputError(
            f"Column {name!r} has infinite values. Only finite or missing values "
            "are allowed: replace them with NaN to leave those rows out."
        )
    return Column(name, values)


def factorize(series: pd.Series, name: Hashable) -> tuple[Array, list[Any]]:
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
            ranks = {level: at for at, level in enumerate(stored.to_pylist())}
            order.sort(key=lambda i: ranks.get(found[i], -1))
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
        raise _unsupported(name, f"date, as in {levels[0]!r}", repr(levels[0]))
    # So many levels that start with a number, as "12 kg" does, are no categories.
    if len(texts) > _FEW_LEVELS and not declared:
        numeric = [bool(_NUMBER.match(t)) and any(map(str.isdigit, t)) for t in texts]
    words = sum(t.casefold() not in MISSING_WORDS for t in texts) - sum(numeric)
    if declared:  # Stata and SPSS files label some codes of a scale and not others.
        all_text = all(isinstance(level, str) for level in levels)
        few = sum(numeric) <= (MAX_LEVELS if all_text else MAX_UNLABELLED_CODES)
        if few or all(map(_is_number, levels)):
            return
    elif not any(numeric) or sum(numeric) < words:
        return
    written = pd.Series(
        [v for v in series.unique() if isinstance(v, str)], dtype=object
    )
    example = written[pd.to_numeric(written, errors="coerce").isna().argmax()]
    raise quoting(
        f"Column {name!r} looks numeric but holds text, such as {example!r}. Read "
        "it with decimal=',', thousands= or na_values= as needed, or convert it "
        f"with pandas.to_numeric. {_READ_TABLE} If these are categories, use "
        ".astype('category').",
        repr(example),
    )


def _check_spelling(name: Hashable, levels: list[Any], declared: bool) -> None:
    """Refuse levels that are one level spelt two ways, or that mean 'missing'."""
    seen: dict[str, Any] = {}
    for level in levels:
        key = plain_text(level)
        if key in seen:
            raise quoting(
                f"Column {name!r} has levels that differ only by case or outer "
                f"spaces: {seen[key]!a} and {level!a} (a final stop, inner spacing "
                "and Unicode form count too). Merge them, for instance with "
                ".str.strip().str.lower(), or rename one if they really differ. "
                + _READ_TABLE,
                f"{seen[key]!a} and {level!a}",
            )
        if key in MISSING_WORDS and not declared:
            raise quoting(
                f"Column {name!r} has the level {level!r}, which looks like a "
                "missing value. Read it with na_values= and skipinitialspace=True, "
                "or skeval.read_table, or use .astype('category') if it is real.",
                f"the level {level!r}",
            )
        seen[key] = level


def _check_count(column: Column, limit: int, role: str) -> None:
    count, rows = len(column.levels or ()), int((~column.missing).sum())
    seldom_repeat = count > _FEW_LEVELS and count > rows / 2
    never_repeat = count == rows > _FEW_ROWS
    if count > limit or seldom_repeat or never_repeat:
        remedy = "Merge levels"
        if role in ("control", "variable"):
            remedy = "To adjust for each, give it as fixed_effects. Or merge levels"
        elif role == "treatment":
            remedy += ", or if it is an identifier, name the treatments without it"
        raise InputError(
            f"Column {column.name!r} has too many levels: {count} in {rows} rows "
            f"(the limit is {limit}, and fewer for few rows). {remedy}."
        )


def _is_declared(dtype: Any) -> bool:
    return dtype == "category" or "dictionary" in str(dtype)


def _is_reordered(series: pd.Series, numbers: Array) -> bool:
    """Say whether ordered categories of numbers are declared in another order."""
    declared = getattr(series.dtype, "categories", numbers)  # Alike in every subset.
    return bool((np.diff([float(v) for v in declared if _is_number(v)]) < 0).any())


def _warn_of_doubtful_labels(name: Hashable, texts: list[str]) -> None:
    """Warn of labels that count as units of their own, and may not be."""
    keep = "To keep them as they are, use .astype('category')."
    words = MISSING_WORDS | {"none"}
    if gaps := [text for text in texts if text.strip().casefold() in words]:
        warn(
            f"Column {name!r} has the labels {listing(gaps)}, each taken as one unit. "
            f"If they mean a missing value, replace them with NaN. {keep}",
            RoleWarning,
        )
    numbers = [match[1] for match in map(_WHOLE_NUMBER.fullmatch, texts) if match]
    if len(set(numbers)) < len(numbers):
        warn(
            f"Column {name!r} has one number written in two ways, as in '7', '07' and "
            "'7.0', and each is taken as a unit. If they are one, convert the column "
            f"with pandas.to_numeric. {keep}",
            RoleWarning,
        )


def _warn_of_rounded_labels(values: pd.Series | Array, name: Hashable) -> None:
    """Warn of ids too long for their type, as when a NaN makes them floats."""
    if values.dtype.kind == "f":
        largest = np.fmax.reduce(np.abs(np.asarray(values)), initial=0)
        if 2 / np.finfo(values.dtype).eps < largest < np.inf:
            warn(
                f"Column {name!r} has labels with more digits than {values.dtype} "
                "holds, so different units may have become one. Read it again as text "
                "or as 'Int64'. If it is right as it is, use .astype('category').",
                RoleWarning,
            )


def _label_codes(labels: Array) -> Array:
    """Number labels in their order. Millions of small ids need no sorting."""
    if labels.dtype.kind == "i" and 0 <= labels.min() <= labels.max() < 2 * len(labels):
        return compact(labels).astype(float)
    codes = pd.factorize(labels, sort=True)[0]
    return np.where(codes < 0, np.nan, codes)


def _read_labels(series: pd.Series, name: Hashable) -> Column:
    """Read labels of units. 7 and "7" are one unit, and "nan" is none."""
    values, levels = factorize(series, name)
    if not (texts := [level for level in levels if isinstance(level, str)]):
        return Column(name, values)
    gaps = _MISSING_AS_TEXT.intersection(texts)
    if gaps or len(texts) < len(levels):
        numbers = [level for level in levels if _is_number(level)]
        same = {text: n for n in numbers for text in (spell(n), f"{spell(n)}.0")}
        merged = [None if level in gaps else same.get(level, level) for level in levels]
        recode = pd.factorize(pd.Series([*merged, None], dtype=object))[0]
        values = np.where(recode < 0, np.nan, recode)[Column(name, values).codes]
        texts = [t for t in texts if t not in gaps and t not in same]
        texts += map(spell, numbers)
    _check_spelling(name, texts, True)
    if not _is_declared(series.dtype):
        _warn_of_doubtful_labels(name, texts)
    return Column(name, values)


def read_column(
    series: pd.Series | Array, name: Hashable, role: str, count_levels: bool = True
) -> Column:
    """Read a column for its role, or say why it cannot play it.

    Besides the roles of X there are "variable", for a column inside a term, "outcome",
    and "ranks", for an ordered outcome whose declared order outweighs its numbers.
    """
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        if role in _LABEL_ROLES:
            _warn_of_rounded_labels(series, name)
            return Column(name, _label_codes(np.asarray(series)))
        if role != "subgroup":
            return _numbers(name, np.asarray(series, dtype=float))
    series = pd.Series(series) if isinstance(series, np.ndarray) else series
    if types.is_complex_dtype(dtype):
        raise _unsupported(name, dtype)
    if role in _LABEL_ROLES:
        return _read_labels(series, name)
    if role == "duration" and dtype.kind == "m":
        series = series.dt.total_seconds() / SECONDS_IN_A_DAY
        dtype = series.dtype
    as_levels = role == "subgroup"
    if not as_levels and (types.is_numeric_dtype(dtype) or dtype.kind == "b"):
        return _numbers(name, series.to_numpy(dtype=float, na_value=np.nan))

    codes, levels = factorize(series, name)
    column = Column(name, codes, tuple(levels))
    declared = _is_declared(dtype)
    for level in levels:
        if not (isinstance(level, str | pd.Interval) or _is_number(level)):
            raise _unsupported(name, type(level).__name__)
    if all(map(_is_number, levels)):
        numbers = _numbers(name, np.array([*levels, np.nan], dtype=float)).values
        as_levels |= declared and role in ("treatment", "control", "variable")
        if not (as_levels or (role == "ranks" and _is_reordered(series, numbers[:-1]))):
            return Column(name, numbers[column.codes])
    else:
        _check_not_numeric(series, name, levels, declared or as_levels)
        _check_spelling(name, levels, declared)
    if role in ("weight", "offset", "subset", "frequency", "duration"):
        raise quoting(
            f"Column {name!r} is the {role}, so it must hold "
            f"{'True and False' if role == 'subset' else 'numbers'}; "
            f"got the text {listing(levels, 3)}.",
            listing(levels, 3),
        )
    roomy = declared and role in ("control", "variable")
    if count_levels:
        _check_count(column, MAX_CONTROL_CATEGORIES if roomy else MAX_LEVELS, role)
    return column


def compact(codes: Array) -> Array:
    """Renumber codes from 0, in the same order, with none unused."""
    used = np.bincount(codes) > 0
    return codes if used.all() else (np.cumsum(used) - 1)[codes]


def pair_codes(first: Array, second: Array, sort: bool = False) -> Array:
    """Give a code to each pair of codes that occurs. Either may be -1."""
    return pd.factorize(first * (second.max(initial=0) + 2) + second, sort=sort)[0]


def spell(level: Any) -> str:
    """Write a level, alike whether or not a gap has turned its integers to floats."""
    whole = isinstance(level, float) and level.is_integer()
    return str(int(level) if whole else level)
