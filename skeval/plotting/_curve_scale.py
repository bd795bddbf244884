"""Put the estimates of a curve on one scale, or warn that they are not on one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.scales import changed_levels, mixed_units, scales
from skeval._text.phrases import counted, texts
from skeval._utils.checks import check_values, listing
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SkevalWarning
from skeval.plotting._tables import ESTIMATES, numbers

_HAS_STANDARDIZED = "Linear models have one, and so does effects='marginal'."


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
