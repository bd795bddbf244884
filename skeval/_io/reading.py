"""One reading of a file: the options that the user gave, and notes on what was done."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from skeval._utils.checks import check_count, check_option, listing
from skeval._utils.notices import warn
from skeval.exceptions import InputError, SkevalWarning

# For each decimal mark, the marks that may group thousands.
_MARKS = {".": ", '", ",": ". '"}
_MAX_WARNED = 10


def listed(value: Any) -> list[Any]:
    """Return an option that takes one value or several as a list."""
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def loose_name(name: object) -> str:
    """Reduce a column's name to what is left without case, spaces and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFC", str(name)).casefold())


def find_name(wanted: Any, names: Collection[Any], option: str) -> Any:
    """Return the one name that the user meant."""
    if wanted in names:
        return wanted
    found = [name for name in names if loose_name(name) == loose_name(wanted)]
    if len(found) != 1:
        raise InputError(
            f"{option} names {wanted!r}, which matches {listing(found) or 'no column'}"
            f". The columns are {listing(names, 20)}."
        )
    return found[0]


class ColumnOptions(NamedTuple):
    """A column to read: its name in the result and in the file, and its options."""

    name: Any
    stored: Any
    missing: Sequence[Any] = ()
    as_text: bool = False


@dataclass
class Reading:
    """The arguments of `read_table`, and its notes. `skiprows` becomes a set."""

    file_name: str
    sep: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skiprows: Any = None
    names: Sequence[str] | None = None
    sheet_name: Any = None
    usecols: Any = None
    na_values: Any = None
    as_text: Any = None
    convert_categoricals: bool = True
    #: All the notes, and those of them that the user should check.
    recorded: list[str] = field(default_factory=list)
    flagged: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        sep, rows = self.sep, self.skiprows
        usable = isinstance(sep, str) and re.fullmatch("[\t !#-~]", sep)
        if sep is not None and not usable:
            raise InputError(f"sep must be one character, such as ';'; got {sep!r}.")
        if self.decimal is not None:
            check_option(self.decimal, "decimal", (".", ","))
        if self.thousands is not None:
            allowed = [m for m in (",", ".", " ", "'", "") if m != self.decimal]
            check_option(self.thousands, "thousands", allowed)
        if rows is not None:
            if not isinstance(rows, Iterable):
                rows = range(check_count(rows, "skiprows", least=0))
            self.skiprows = {check_count(at, "skiprows", least=0) for at in rows}
        self.names = [str(name) for name in listed(self.names)] or None
        check_option(self.convert_categoricals, "convert_categoricals", (True, False))

    @property
    def marks(self) -> dict[str, str]:
        """The decimal marks that are possible, each with its marks of thousands."""
        return {
            decimal: usual if self.thousands is None else self.thousands
            for decimal, usual in _MARKS.items()
            if self.decimal in (None, decimal) and decimal != self.thousands
        }

    def select(self, stored: Collection[Any]) -> list[ColumnOptions]:
        """Return the columns to read, of those that a file has."""
        wanted = stored if self.usecols is None else listed(self.usecols)
        names = {name: find_name(name, stored, "usecols") for name in wanted}
        gaps = self.na_values
        if not isinstance(gaps, Mapping):
            gaps = dict.fromkeys(names, gaps)
        gaps = {find_name(name, names, "na_values"): gaps[name] for name in gaps}
        texts = {find_name(name, names, "as_text") for name in listed(self.as_text)}
        return [
            ColumnOptions(name, own, listed(gaps.get(name)), name in texts)
            for name, own in names.items()
        ]

    def record(self, text: str) -> None:
        """Note what the file itself makes certain."""
        self.recorded.append(text)

    def flag(self, text: str) -> None:
        """Note something that could affect a result, and so needs a warning."""
        self.recorded.append(text)
        self.flagged.append(text)

    def warn(self) -> None:
        """Give one warning for all that was flagged."""
        lines = self.flagged[:_MAX_WARNED]
        if more := len(self.flagged) - len(lines):
            lines.append(f"{more} more are in the frame's attrs['read_table'].")
        if lines:
            bullets = "".join(f"\n- {line}" for line in lines)
            warn(f"In reading {self.file_name}:{bullets}", SkevalWarning)
