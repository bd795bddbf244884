"""Identify a row of results: by a key within one analysis, and by a name in several."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from skeval._data.columns import spell
from skeval._evidence.columns import KEYS, choice_columns, param_columns
from skeval._text.phrases import texts
from skeval._utils.checks import listing
from skeval.exceptions import InputError

Name = tuple[str, ...]
# The end of a whole number, in the label of a subgroup such as "sex=1.0, old=0".
_POINT_ZERO = re.compile(r"((?:^|=|: )-?\d+)\.0(?=, |$)")


def row_keys(rows: Any, *more: str) -> list[tuple[Any, ...]]:
    """Return each row's specification and labels as text, in a frame or an array."""
    alone = isinstance(rows, pd.DataFrame) and "specification" not in rows
    numbers = [0] * len(rows) if alone else rows["specification"].tolist()
    labels = (texts(rows[column]) for column in (*KEYS, *more))
    return list(zip(numbers, *labels, strict=True))


def by_key(details: Mapping[str, Any] | None, name: str) -> dict[Any, dict[str, Any]]:
    """Return the ``coefficients`` or ``contrasts`` in the details, by `row_keys`."""
    return {tuple(own["key"]): own for own in (details or {}).get(name, ())}


def level_details(rows: Any) -> dict[str, Any]:
    """Record the second level of each factor that has two; results name the first.

    A grid repeats itself, so each entry lists the specifications that it holds for.
    """
    rows = rows[[level is not None for level in rows["level"]]]
    found: dict[tuple[str, str, str], dict[int, None]] = {}
    for key, level in zip(row_keys(rows), rows["level"], strict=True):
        found.setdefault((key[1], key[2], spell(level)), {})[key[0]] = None
    entries = [[*labels, list(numbers)] for labels, numbers in found.items()]
    return {"second_levels": entries} if entries else {}


def second_levels(details: Mapping[str, Any] | None, keys: list[Any]) -> list[Any]:
    """Return the recorded level, or None, for each of some `row_keys`."""
    found = {
        (number, outcome, treatment): level
        for outcome, treatment, level, numbers in (details or {}).get(
            "second_levels", ()
        )
        for number in numbers
    }
    return [found.get(key[:3]) for key in keys]


def plain_level(level: str) -> str:
    """Spell a subgroup alike, whether its level was saved as 1 or as 1.0."""
    return _POINT_ZERO.sub(r"\1", level)


def _as_text(value: Any) -> str:
    """Spell a label so that it survives a CSV file, where 1 can become 1.0."""
    return "" if pd.isna(value) is True else spell(value)


def hypothesis_names(table: pd.DataFrame) -> list[Name]:
    """Identify each row by its labels, whatever their types, or refuse repeats."""
    # The numbers of a grid's points matter only if it lists one point twice.
    for columns in (param_columns(table), choice_columns(table)):
        labels = table[sorted(columns) + KEYS].astype(object).to_numpy()
        names = [tuple(map(_as_text, row)) for row in labels]
        twice = [name for name, count in Counter(names).items() if count > 1]
        if not twice:
            plain = [(*name[:-1], plain_level(name[-1])) for name in names]
            # A table that has both spellings means two levels by them.
            return plain if len(set(plain)) == len(names) else names
    raise InputError(
        f"The table repeats the hypotheses {listing(twice, 3)}. Give each its own "
        "name, or read each source separately and use merge_evidence."
    )
