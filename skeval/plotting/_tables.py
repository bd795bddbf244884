"""Read the table that a display draws, and put its rows into words."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.frames import as_frame, has_names
from skeval._evidence.columns import COLUMNS, choice_names, param_columns
from skeval._evidence.scales import scales
from skeval._text.phrases import texts
from skeval._utils.checks import check_values, listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError

ESTIMATES = ["estimate", "ci_low", "ci_high"]
#: Gives the text to show for a label, or for a column.
Namer = Callable[[str], str]


def checked_table(results: Any, needed: Sequence[str], remedy: str) -> pd.DataFrame:
    """Return a copy of a table that has rows, and the columns needed."""
    if not has_names(results):
        raise InputError(
            f"results must be a DataFrame; got {type(results).__name__}. {remedy}"
        )
    table = as_frame(results).copy()
    if absent := [name for name in needed if name not in table]:
        raise InputError(f"The table lacks {listing(absent)}. {remedy}")
    if not len(table):
        raise InputError(f"The table has no rows to draw. {remedy}")
    return table


def numbers(table: pd.DataFrame, *columns: str) -> Array:
    """Return a column as floats, or several as rows. A column that is absent is NaN."""
    found = [
        check_values(table[name], f"Column {name!r}", -np.inf)
        if name in table
        else np.full(len(table), np.nan)
        for name in columns
    ]
    return np.array(found if len(found) > 1 else found[0])


def discoveries(table: pd.DataFrame) -> Array:
    """Mark the discoveries. A tester's table has none."""
    return numbers(table, "rejected") == 1


def read_estimates(results: Any) -> pd.DataFrame:
    """Return a copy of a results table, with each row's ``measure`` and ``ratio``."""
    remedy = (
        "Pass the results_ of a tester or of its selector, or use from_estimator. For "
        "your own e-values or p-values, use EvidenceDisplay."
    )
    table = checked_table(results, ["outcome", "treatment", "estimate"], remedy)
    table = table.assign(**{name: np.nan for name in COLUMNS if name not in table})
    tested = table[["e_value", "log_e_value"]].notna().any(axis=None)
    if "n_pooled" in table and table["estimate"].isna().all():
        raise InputError(
            "Pooled results have no estimates. Use EvidenceDisplay, or give "
            "from_estimator the whole pipeline, to draw the rows that were pooled."
        )
    if tested and table[["estimate", "df"]].isna().all(axis=None):
        raise InputError(
            "These results have e-values and no estimates, as merged evidence does. "
            "Use EvidenceDisplay, or draw each source."
        )
    table = table.reset_index(drop=True)
    found = scales(table, compare_subgroups=False)
    table["measure"], table["ratio"] = zip(*found, strict=True)
    return table


def pick(table: pd.DataFrame, **labels: Any) -> pd.DataFrame:
    """Keep the rows that have these labels. None stands for any."""
    for column, label in labels.items():
        if label is not None:
            own = np.array(texts(table[column])) == str(label)
            if not own.any():
                known = listing(dict.fromkeys(table[column]), 10)
                raise InputError(f"{column} must be one of {known}; got {label!r}.")
            table = table[own]
    return table


def choices_of(table: pd.DataFrame) -> list[str]:
    """Return the columns of a grid's choices, and of `compare_strategies`."""
    return param_columns(table) + ["strategy"] * ("strategy" in table)


def renamer(labels: Any, table: pd.DataFrame) -> Namer:
    """Return the function that gives the text to show for a label, or for a column.

    A choice's column shows without its prefixes, and may be named with or without.
    """
    if not isinstance(labels, Mapping | None):
        raise InputError(f"labels must be a dict of new names; got {labels!r}.")
    given = {str(old): str(new) for old, new in (labels or {}).items()}
    shown = {}
    for column, short in choice_names(param_columns(table)).items():
        spellings = column, column.removeprefix("param_"), short
        shown[column] = next((given[s] for s in spellings if s in given), short)
    shown = given | shown
    return lambda text: shown.get(text, text)


def varying(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Return those of the columns that differ between rows."""
    return [name for name in columns if len(set(texts(table[name]))) > 1]
