"""The rows of a specification curve: their scale, order, options and pooled tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.choices import read_choices
from skeval._evidence.columns import KEYS, POOLED, choice_names, param_columns
from skeval._evidence.findings import label_codes
from skeval._evidence.scales import changed_levels, mixed_units, scales
from skeval._text.digits import from_log
from skeval._text.phrases import counted, row_keys, texts
from skeval._utils.checks import as_list, check_values, listing
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SkevalWarning
from skeval.plotting._tables import (
    ESTIMATES,
    Namer,
    checked_table,
    choices_of,
    discoveries,
    numbers,
    varying,
)

_HAS_STANDARDIZED = "Linear models have one, and so does effects='marginal'."
_MAX_POOLED_LINES = 5


def _times(table: pd.DataFrame, factors: Array) -> pd.DataFrame:
    columns = [*ESTIMATES, "std_error"]
    values = numbers(table, *columns)  # An infinite estimate has no factor.
    scaled = np.where(np.isinf(values), values, values * factors)
    return table.assign(**dict(zip(columns, scaled, strict=True)))


def _standardized(table: pd.DataFrame) -> pd.DataFrame:
    estimates, standardized = numbers(table, "estimate", "standardized")
    if np.isnan(standardized).all():
        raise InputError(f"No row has a standardized estimate. {_HAS_STANDARDIZED}")
    if lacking := np.sum(np.isnan(standardized) & np.isfinite(estimates)):
        rows = counted(lacking, "row has", "rows have")
        warn(f"{rows} no standardized estimate. {_HAS_STANDARDIZED}", SkevalWarning)
    factors = standardized / np.where(estimates == 0, np.nan, estimates)
    return _times(table, factors).assign(estimate=standardized)


def _spreads(table: pd.DataFrame, standardize: Any) -> Array:
    """Return the standard deviation of each row's treatment."""
    if not isinstance(standardize, Mapping | pd.Series):
        raise InputError(
            "standardize must be True, False, 'sd', or each treatment's standard "
            f"deviation, as from X.std(); got {standardize!r}."
        )
    given = {str(name): value for name, value in standardize.items()}
    names = np.array(texts(table["treatment"]), dtype=object)
    spreads = check_values([given.get(name) for name in names], "standardize", -np.inf)
    usable = (spreads > 0) & (spreads < np.inf) | np.isnan(numbers(table, "estimate"))
    if lacking := listing(dict.fromkeys(names[~usable])):
        raise InputError(
            f"standardize needs a standard deviation above 0 for {lacking}."
        )
    return spreads


def rescaled(table: pd.DataFrame, standardize: Any) -> tuple[pd.DataFrame, str, bool]:
    """Return the rows to draw, the name of their axis, and whether it shows ratios."""
    for change in changed_levels(table).values():  # No change of scale mends this.
        warn(
            f"The estimates on this curve compare different levels: {change}. Neither "
            "their signs nor their sizes can be compared. Pass the rows of one level "
            "to the display's constructor.",
            SkevalWarning,
        )
    if standardize is True:
        if not ((errors := numbers(table, "std_error")) > 0).any():
            raise InputError("standardize=True needs the column 'std_error'.")
        factors = 1 / np.where(errors > 0, errors, np.nan)
        return _times(table, factors), "estimate / standard error", False
    if isinstance(standardize, str) and standardize == "sd":
        return _standardized(table), "standardized estimate", False
    unit = ""
    if standardize is not False:
        table = _times(table, _spreads(table, standardize))
        unit = "\nper standard deviation"
    if reason := mixed_units(table):
        warn(
            f"The estimates on this curve seem to be in different units: {reason}. "
            "Draw one outcome=, treatment= or effect=; or pass standardize=True to "
            "divide them by their standard errors, or standardize='sd' for the column "
            "'standardized'.",
            SkevalWarning,
        )
    kinds = dict.fromkeys(scales(table.dropna(subset="estimate")) or scales(table))
    # Estimates of different models share only the scale of their links.
    ratio = all(kind.ratio for kind in kinds) and table["measure"].nunique() == 1
    names = [kind.name if ratio else kind.stored for kind in kinds]
    return table, " or\n".join(names) + unit, ratio


def find_columns(table: pd.DataFrame, names: Any, argument: str) -> list[str]:
    """Find columns by name. ``param_``, and the prefix of a step, may be left out."""
    names = as_list(names)
    short = choice_names(param_columns(table), taken=table.columns)
    full = {name: column for column, name in short.items()}
    found = [f"param_{n}" if f"param_{n}" in table else full.get(n, n) for n in names]
    if not found or any(name not in table for name in found):
        raise InputError(
            f"{argument} must name columns of the results, such as "
            f"{listing([*choices_of(table), *KEYS[:2]], 10)}; got {names!r}."
        )
    return found


def sort_order(table: pd.DataFrame, columns: list[str]) -> Array:
    """Order the rows: numbers by size, and labels as they first appear."""
    is_number = pd.api.types.is_numeric_dtype
    keys = [
        numbers(table, c) if is_number(table[c]) else label_codes(table[c])
        for c in columns
    ]
    return np.lexsort(keys[::-1])


def option_lines(
    table: pd.DataFrame, columns: list[str], subsets: Any
) -> list[tuple[str, Array | None]]:
    """Return each line's text, and which rows have that option. A heading has None."""
    lines: list[tuple[str, Array | None]] = []
    for column in columns:
        lines.append((column, None))
        for _, options, codes, member in read_choices(table, [column], subsets):
            named = enumerate(options) if member is None else [(1, member)]
            lines += [(text, codes == code) for code, text in named if text]
    return lines


def verdicts(pooled: pd.DataFrame) -> list[str]:
    log_p, log_e = numbers(pooled, "log_p_value"), numbers(pooled, "log_e_value")
    sizes, found = numbers(pooled, "n_pooled"), discoveries(pooled)
    lines = []
    for at in range(len(pooled)):
        parts = [f"{counted(sizes[at], 'test')} pooled"]
        if np.isnan(log_e[at]):
            parts.append("not tested")
        elif np.isnan(log_p[at]):
            parts.append(f"e = {from_log(log_e[at])}")
        else:
            parts.append(f"p = {from_log(log_p[at])}")
        if "rejected" in pooled:
            parts.append("a discovery" if found[at] else "not selected")
        lines.append(", ".join(parts))
    return lines


def pooled_lines(pooled: Any, rows: pd.DataFrame, name: Namer) -> list[str]:
    """Return a line for each finding that holds some of the rows."""
    needed = [*KEYS, "n_pooled", "log_e_value"]
    pooled = checked_table(
        pooled, needed, "Pass the results_ of a Pool or its selector."
    )
    keys = [
        column
        for column in (*KEYS, *param_columns(pooled))
        if column in rows and set(texts(pooled[column])) != {POOLED}
    ]
    drawn = set(row_keys(rows, keys))
    for column in keys:  # An average is pooled over the choices of subgroups.
        drawn |= set(row_keys(rows.assign(**{column: POOLED}), keys))
    findings = pooled[[key in drawn for key in row_keys(pooled, keys)]]
    shown = findings.head(_MAX_POOLED_LINES)
    # Name what sets a finding apart from the others of the family.
    apart = varying(pooled, keys)
    titles = row_keys(shown, apart) if apart else [()] * len(shown)
    lines = []
    for labels, verdict in zip(titles, verdicts(shown), strict=True):
        title = ", ".join(name(label) for label in labels if label)
        lines.append(f"{title}: {verdict}" if title else verdict)
    if more := len(findings) - len(shown):
        lines.append(f"and {counted(more, 'more finding')}: see summary()")
    return lines
