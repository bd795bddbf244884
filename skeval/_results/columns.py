"""The columns of the results table."""

import pandas as pd

KEYS = ["outcome", "treatment", "effect", "subgroup"]
NUMBERS = [
    *("estimate", "std_error", "ci_low", "ci_high", "statistic", "df"),
    *("p_value", "log_p_value", "e_value", "log_e_value"),
]
DESIGN_NUMBERS = ["df_denominator", "n_clusters", "n_events"]
COLUMNS = [*KEYS, *NUMBERS, "family", "n_obs", "status"]
COLUMNS += ["caution", "link", "event", "reference", "test", *DESIGN_NUMBERS]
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
