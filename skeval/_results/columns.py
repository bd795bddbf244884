"""The columns of the results table."""

import pandas as pd

KEYS = ["outcome", "treatment", "effect", "subgroup"]
NUMBERS = [
    *("estimate", "std_error", "ci_low", "ci_high", "statistic", "df"),
    *("p_value", "log_p_value", "e_value", "log_e_value"),
]
COLUMNS = [*KEYS, *NUMBERS, "family", "n_obs", "status"]
COLUMNS += ["caution", "link", "event", "reference"]


def choice_columns(table: pd.DataFrame) -> list[str]:
    """Return the columns that say which specification of a grid a row is from."""
    return [c for c in table if c == "specification" or str(c).startswith("param_")]


def param_columns(table: pd.DataFrame) -> list[str]:
    """Return those of them that name a choice, without the specification's number."""
    return [c for c in choice_columns(table) if c != "specification"]
