"""Read Stata, SPSS and SAS files with pyreadstat, and label their codes."""

import re
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from skeval._data.columns import MAX_UNLABELLED_CODES, SECONDS_IN_A_DAY
from skeval._io.convert import tidy_typed
from skeval._io.levels import matching
from skeval._io.reading import Reading
from skeval._io.sources import require
from skeval._utils.checks import listing
from skeval.exceptions import InputError

_NO_ANSWER = re.compile(
    r"refus|(do(n.?t| not)|can(.?t|not)) (know|say|choose|remember|recall)|inapplicable"
    r"|(prefer|rather) not|no (answer|response|opinion)|does(n.?t| not) apply"
    r"|not (applicable|asked|answered|stated|ascertained)|declined? to"
    r"|^(missing|unknown|declined|skipped|dk|iap|n/?a)$",
    re.I,
)
# The codes that surveys keep for non-answers: negative ones, 7 to 9, 77, 98, 999, ...
_RESERVED_CODE = re.compile(r"-\d+|[789]|77+|88+|9+[5-9]")


def _read_values(
    read: Callable[..., Any], names: list[str], unit: float, reading: Reading
) -> dict[str, pd.Series]:
    """Read columns, with dates and times as such wherever Python can hold them."""
    raw = partial(read, disable_datetime_conversion=True)
    try:
        columns = dict(read(usecols=names)[0].infer_objects().items())
    except (OverflowError, pd.errors.OutOfBoundsDatetime):
        if half := len(names) // 2:
            first = _read_values(read, names[:half], unit, reading)
            return first | _read_values(read, names[half:], unit, reading)
        reading.flag(
            f"Column {names[0]!r} keeps the file's numbers, since one is too large for "
            "a date. If you do not need it, leave it out of usecols=."
        )
        return dict(raw(usecols=names)[0].items())
    # pyreadstat makes a time of day of any duration, so that 25 hours equal 1.
    times = [n for n, c in columns.items() if infer_dtype(c) == "time"]
    for name, numbers in raw(usecols=times)[0].items() if times else ():
        seconds = numbers.astype(float) * unit
        if not seconds.dropna().between(0, SECONDS_IN_A_DAY, "left").all():
            columns[name] = pd.to_timedelta(seconds, "s")
    return columns


def read_labelled(data: bytes, kind: str, reading: Reading) -> dict[Any, pd.Series]:
    """Return the columns. Codes that the file declares missing are NaN."""
    pyreadstat = require("pyreadstat", "Stata, SPSS and SAS files")
    sas = "xport" if data.startswith(b"HEADER") else "sas7bdat"
    suffix = {"stata": "dta", "spss": "sav", "sas": sas}[kind]
    reader = getattr(pyreadstat, f"read_{suffix}")
    if suffix == "xport" and data.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The file has several tables. Export each to its own file.")
    # The library opens only paths, and on Windows only those in its code page.
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "data")).write_bytes(data)
        read = partial(reader, str(copy), encoding=reading.encoding)
        try:
            meta = read(metadataonly=True)[1]
            wanted = reading.select(meta.column_names)
            unit = 0.001 if kind == "stata" else 1  # Of a time, in seconds.
            stored = _read_values(read, [own.stored for own in wanted], unit, reading)
        except (pyreadstat.ReadstatError, UnicodeError) as error:
            if isinstance(error, UnicodeError) and not reading.encoding:
                reading.flag("Read the text as cp1252; encoding= overrides this.")
                reading.encoding = "cp1252"
                return read_labelled(data, kind, reading)
            raise InputError(
                f"The {kind} file cannot be read: {error}. If it is whole, try "
                "encoding='cp1252'."
            ) from None
    columns = {}
    for own in wanted:
        column = tidy_typed(stored[own.stored], own, reading)
        written = meta.variable_value_labels.get(own.stored, {})
        labels = {code: text.strip() for code, text in written.items() if text.strip()}
        if gaps := matching(labels.values(), own.missing):
            column = column.mask(column.isin([c for c in labels if labels[c] in gaps]))
            labels = {code: text for code, text in labels.items() if text not in gaps}
        if reading.convert_categoricals and labels:
            measure = meta.variable_measure.get(own.stored)
            column = _apply_labels(own.name, column, labels, measure, reading)
        columns[own.name] = column
    return columns


def _outlying_reserved_codes(codes: list[Any]) -> set[Any]:
    """Return the reserved codes that lie apart from the others, as 9 from 1, 2, 3."""
    usual = [code for code in codes if not _RESERVED_CODE.fullmatch(f"{code:g}")]
    if len(usual) < 2:
        return set()
    runs = np.cumsum(np.diff(codes, prepend=codes[0]) > np.diff(usual).max())
    return set(np.array(codes)[runs != runs[codes.index(usual[0])]].tolist())


def _judge_scale(
    present: list[Any], labels: Mapping[Any, str], measure: str
) -> tuple[bool, set[Any]]:
    """Say whether ordered codes are a quantity, and which may be non-answers."""
    words = {
        c: t for c, t in labels.items() if not isinstance(c, str) and t != f"{c:g}"
    }
    apart = _outlying_reserved_codes(sorted({*present, *words}))
    points = [c for c in words if c not in apart and not _NO_ANSWER.search(words[c])]
    if bare := [code for code in present if code not in words]:
        ends = bool(points) and min(points) < bare[0] and bare[-1] < max(points)
        scale = measure == "scale" or (ends and measure != "ordinal")
        # A quantity has labels on few of its points, such as the two ends.
        numbers = scale and len(bare) >= len(points) - 1
        if numbers or len(bare) > MAX_UNLABELLED_CODES:
            return numbers, apart if ends else set(words)
    return False, {c for c in apart if "other" not in words.get(c, "").lower()}


def _apply_labels(
    name: str, codes: pd.Series, labels: dict[Any, str], measure: str, reading: Reading
) -> pd.Series:
    """Turn codes into categories in their order, unless they are a quantity."""
    present = sorted(codes.dropna().unique().tolist())
    present = [int(c) if isinstance(c, float) and c % 1 == 0 else c for c in present]
    if not (used := {code: labels[code] for code in present if code in labels}):
        return codes
    ordered = measure != "nominal" and is_numeric_dtype(codes)
    numbers, odd = _judge_scale(present, labels, measure) if ordered else (False, ())
    if texts := [t for c, t in used.items() if c in odd or _NO_ANSWER.search(t)]:
        kept = "the labelled codes " if len(used) < len(present) else ""
        reading.flag(
            f"Column {name!r}: kept {kept}{listing(texts)}, which the file does not "
            f"declare missing. If that is no answer, pass na_values={texts!r}."
        )
    if numbers:
        reading.record(f"Column {name!r} keeps its numbers, since few have a label.")
        return codes
    uses = Counter(used.values())
    used = {c: text if uses[text] == 1 else f"{text} ({c})" for c, text in used.items()}
    categories = pd.Categorical(codes, categories=present, ordered=ordered)
    return pd.Series(categories.rename_categories([used.get(c, c) for c in present]))
