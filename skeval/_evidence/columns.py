"""The columns of the results table."""

from collections import Counter
from collections.abc import Iterable

import pandas as pd

#: What a pooled table has in place of the outcomes, or treatments, that it joined.
POOLED = "(pooled)"
KEYS = ["outcome", "treatment", "effect", "subgroup"]
NUMBERS = [
    *("estimate", "std_error", "ci_low", "ci_high", "statistic", "df"),
    *("p_value", "log_p_value", "e_value", "log_e_value"),
]
DESIGN_NUMBERS = ["df_denominator", "n_clusters", "n_events"]
COLUMNS = [*KEYS, *NUMBERS, "family", "n_obs", "status"]
COLUMNS += [
    "caution",
    "link",
    "event",
    "reference",
    "test",
    *DESIGN_NUMBERS,
    "standardized",
]
CONTRAST_COLUMNS = [
    *KEYS,
    *("level", "reference", "estimate", "std_error", "ci_low", "ci_high"),
    *("family", "link", "n_obs", "status"),
]


def choice_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that say which specification of a grid a row is from."""
    return [c for c in table if c == "specification" or str(c).startswith("param_")]


def param_columns(table: pd.DataFrame) -> list[str]:
    """Return those of them that name a choice, without the specification's number."""
    return [c for c in choice_columns(table) if c != "specification"]


def choice_names(columns: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Name the choices of a grid as briefly as keeps them apart.

    ``param_evaluetester__controls`` becomes ``controls``, unless another choice ends
    in the same way, or that name is `taken`.
    """
    plain = {column: column.removeprefix("param_") for column in columns}
    short = {column: name.rpartition("__")[2] or name for column, name in plain.items()}
    uses, reserved = Counter(short.values()), set(taken)
    names = {c: name if uses[name] == 1 else plain[c] for c, name in short.items()}
    return {c: c if name in reserved else name for c, name in names.items()}
