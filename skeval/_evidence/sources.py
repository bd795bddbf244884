"""Read the estimates in fitted or saved evidence, so that they can be averaged."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.columns import spell
from skeval._evidence.columns import KEYS, choice_columns
from skeval._evidence.evidence import Evidence
from skeval._evidence.names import (
    Name,
    by_key,
    hypothesis_names,
    plain_level,
    row_keys,
    second_levels,
)
from skeval._evidence.sums import NOT_ATTEMPTED, Sums, Total
from skeval._inference.bias import Estimate, suspected_bias
from skeval._utils.checks import listing
from skeval._utils.codes import Caution, Status
from skeval.exceptions import InputError

Row = dict[str, Any]
_ASSUMED_SKEWNESS = 2  # Results do not give the treatment's. This is for 15% treated.
_ASSUMED_EVENT_SHARE = 0.1  # of a binary outcome's rows, if the source does not say


def _plain(level: Any) -> Any:
    """Spell a level alike, whether it was saved as 1 or as 1.0."""
    return plain_level(level) if isinstance(level, str) else level


def _rows(source: Evidence) -> dict[Name, Row]:
    """Return the rows by name, each with what the details have `saved` for it."""
    table = source.results
    for name in ("n_obs", "n_events", "n_clusters", "df_denominator", "standardized"):
        table[name] = table[name].astype(float) if name in table else np.nan
    lacking = table["std_error"].isna() & ~(table["df"] > 1) | table["n_obs"].isna()
    lacking = lacking[(table["status"] == Status.OK.value) & table["e_value"].notna()]
    if "n_pooled" in table or (len(lacking) and lacking.all()):
        raise InputError(
            "how='estimate' needs the columns estimate, std_error and n_obs. Evidence "
            "that was pooled, or merged by its e-values, lacks them. Merge the "
            "testers' own evidence, or use how='product'."
        )
    table["standardizer"] = table["standardized"] / table["estimate"]
    saved, rows = by_key(source.details, "coefficients"), table.to_dict("records")
    keys = row_keys(table)
    for key, row, second in zip(
        keys, rows, second_levels(source.details, keys), strict=True
    ):
        row["saved"], row["is_factor"] = saved.get(key, {}), pd.notna(row["reference"])
        levels = () if second is None else (row["reference"], second)
        row["levels"] = list(map(_plain, row["saved"].get("levels", levels)))
    return dict(zip(hypothesis_names(table), rows, strict=True))


def _estimate(row: Row) -> Estimate | str:
    """Read a row's estimates, or else the status that says why it has none."""
    if row["status"] != Status.OK.value:
        return row["status"]
    if saved := row["saved"]:
        values = np.array(saved["estimates"])
        covariance = np.array(saved["covariance"]) * saved.get("shortfall", 1)
    elif row["df"] > 1 or Caution.PARTLY_ESTIMABLE.value in row["caution"]:
        return Status.NOT_ESTIMABLE.value
    else:
        values = np.array([row["estimate"]])
        covariance = np.array([[row["std_error"] ** 2]])
    if not (np.isfinite(values).all() and np.isfinite(covariance).all()):
        return Status.BOUNDARY.value
    df = row["df_denominator"] if row["df_denominator"] > 0 else np.inf
    if len(values) == 1 and np.isfinite(df) and row["statistic"] >= 0:
        # If a guard against skewness made its t smaller, that goes into the variance.
        unguarded = values[0] ** 2 / covariance[0, 0]
        covariance = covariance * max(unguarded / max(row["statistic"], 1), 1)
    events, binary = row["n_events"], row["family"] == "binomial"
    if np.isnan(events):
        events = row["n_obs"] * (_ASSUMED_EVENT_SHARE if binary else 1)
    events = min(events, row["n_obs"] - events) if binary else events
    biases = saved.get("biases", (0, suspected_bias(_ASSUMED_SKEWNESS, events)))
    return Estimate(values, covariance, df, biases=biases)


def _two_levels(row: Row, alike: Sequence[Row]) -> list[Any]:
    """Name the levels of a factor that has one estimate.

    A plain table gives only the reference. The other is found in the same hypothesis of
    the other sources, so that an estimate with the opposite reference changes its sign.
    """
    named = [own["levels"] or [_plain(own["reference"])] for own in alike]
    reference = spell(_plain(row["reference"]))
    others = {spell(level) for levels in named for level in levels} - {reference}
    if len(others) > 1 or any(own["df"] > 1 for own in alike):
        raise InputError(
            f"A source has only two levels of {row['treatment']!r}, and does not say "
            f"which one it compared with {listing([reference])}. Fit each source with "
            "partial_fit, whose evidence names the levels."
        )
    return [_plain(row["reference"]), others.pop() if others else "(the other level)"]


def _totals(
    rows: Mapping[Name, Row], columns: list[str], factors: Mapping[Name, list[Row]]
) -> Iterator[tuple[Name, Total]]:
    """Yield each row of one source as the total of one sample."""
    subgroups: dict[Name, list[Any]] = {}
    for name, row in rows.items():
        if row["effect"] == "subgroup" and row["status"] not in NOT_ATTEMPTED:
            subgroups.setdefault(name[:-2], []).append(plain_level(name[-1]))
    for name, row in rows.items():
        estimate, levels = _estimate(row), row["levels"]
        named = levels or row["saved"]
        if row["is_factor"] and not named and isinstance(estimate, Estimate):
            levels = _two_levels(row, factors[name])
        groups = subgroups.get(name[:-2], []) * (row["effect"] == "heterogeneity")
        groups = row["saved"].get("groups", groups)
        cells = {column: row[column] for column in (*columns, "is_factor")}
        yield name, Total.of(cells, row, row["n_obs"], estimate, levels, groups)


def read_sums(sources: Sequence[Evidence]) -> Sums:
    """Add up the estimates of some evidence, each weighted by its rows."""
    tables, factors = list(map(_rows, sources)), dict[Name, list[Row]]()
    for name, row in (item for rows in tables for item in rows.items()):
        if row["is_factor"] and row["status"] == Status.OK.value:
            factors.setdefault(name, []).append(row)
    columns = choice_columns(sources[0].results) + KEYS
    parts = (
        Sums(dict(_totals(rows, columns, factors)), own.details or {}, own.adjusters)
        for own, rows in zip(sources, tables, strict=True)
    )
    return reduce(add, parts)
