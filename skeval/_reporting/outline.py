"""What a methods paragraph needs to know of the fitted rows, as plain data.

A pooled table no longer has those rows, so its evidence keeps their outline.
"""

from collections import Counter
from typing import Any

import pandas as pd

from skeval._evidence.columns import choice_names, param_columns
from skeval._text.phrases import distinct, row_keys, texts


def extent(table: pd.DataFrame, column: str) -> list[int]:
    """Return the least and greatest of a count over the fitted rows, if any."""
    values = pd.to_numeric(table.get(column, pd.Series(dtype=float)))
    values = values[values > 0]
    return [] if values.empty else [int(values.min()), int(values.max())]


def count_cautions(table: pd.DataFrame) -> dict[str, int]:
    """Count the tests with each caution, and those that were made under separation."""
    statuses = texts(table["status"][table["e_value"].notna()])
    counts = Counter(" ".join(texts(table["caution"])).split())
    return dict(counts + Counter(s for s in statuses if s == "separation"))


def outline(table: pd.DataFrame) -> dict[str, Any]:
    """Return the outcomes, choices, models, sizes and tests of a results table."""
    tests = texts(table.get("test", ()))
    models = table[["outcome", "family", "link"]].drop_duplicates()
    fits = row_keys(models, models.columns)
    statuses = zip(tests, texts(table["status"]), strict=False)
    return {
        "outcomes": distinct(table, "outcome"),
        "choices": list(choice_names(param_columns(table)).values()),
        "models": [list(fit) for fit in dict.fromkeys(fits) if all(fit[1:])],
        "n_obs": extent(table, "n_obs"),
        "n_clusters": extent(table, "n_clusters"),
        "tests": dict(Counter(filter(None, tests))),
        "untested": dict(Counter(texts(table["status"][table["e_value"].isna()]))),
        "cautions": count_cautions(table),
        "several": distinct(table[table["df"] > 1], "test"),
        "separated": sorted({t for t, status in statuses if status == "separation"}),
    }
