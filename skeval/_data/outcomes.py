"""Read an outcome as its family needs it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.columns import MAX_LEVELS, Column, plain_text, read_column, spell
from skeval._families import Family, Fractional, resolve_family
from skeval._utils.checks import listing, quoting
from skeval._utils.typing import Array
from skeval.exceptions import InputError

_EVENT_WORDS = {"yes", "true"}
_BINARY_LINKS = ("logit", "probit", "cloglog")
# A share times its trials is a count if it is this near to one, relative to its size.
# Shares that were stored with seven digits, or as float32, pass.
_WHOLE = 1e-6


@dataclass(frozen=True, eq=False)
class Outcome:
    """An outcome's values in float64, with NaN for missing. `event` is coded 1."""

    name: Hashable
    values: Array
    family: Family
    event: Any = None
    #: Whether the values are binomial shares, not all of them 0 or 1.
    is_share: bool = False
    #: Whether they came as ordered categories, and are fitted as plain numbers.
    was_ordered: bool = False

    @cached_property
    def missing(self) -> Array:
        """A mask of the rows with no value."""
        return np.isnan(self.values)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any row has no value."""
        return bool(np.isnan(self.values).any())


def _as_binary(column: Column) -> tuple[Column, Any] | None:
    """Code an outcome with two values as 0/1, and return the event too."""
    values = column.values
    if column.levels is not None:
        if len(column.levels) > 2:
            shown = listing(column.levels)
            raise quoting(
                f"Outcome {column.name!r} has {len(column.levels)} levels: {shown}. A "
                "text outcome may have two: merge levels, set some to NaN, or map "
                "them to numbers. For an ordinal model, give their order with "
                "pandas.Categorical(values, levels, ordered=True), and leave family "
                "as 'auto'.",
                shown,
            )
        words = [plain_text(level) in _EVENT_WORDS for level in column.levels]
        high = words.index(True) if any(words) else len(words) - 1
        event = column.levels[high]
    else:
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if not low < high or ((values > low) & (values < high)).any():
            return None
        event = int(high) if float(high).is_integer() else float(high)
    coded = np.where(np.isnan(values), np.nan, values == high)
    return replace(column, values=coded, levels=None), event


def _is_ordered(series: pd.Series) -> bool:
    arrow = getattr(series.dtype, "pyarrow_dtype", None)
    return bool(getattr(arrow or series.dtype, "ordered", False))


def _as_ordinal(column: Column, family: Family) -> Outcome:
    values, levels = column.values, column.levels
    if levels is None:
        numbers = np.unique(values[~np.isnan(values)])
        if len(numbers) > MAX_LEVELS:
            raise InputError(
                f"Outcome {column.name!r} has {len(numbers):,} values, but the ordinal "
                f"family allows {MAX_LEVELS}. Merge some, or choose another family."
            )
        values = np.where(np.isnan(values), np.nan, np.searchsorted(numbers, values))
        levels = tuple(numbers.tolist())
    return Outcome(column.name, values, family, " < ".join(map(spell, levels)))


def _has_fractions(column: Column) -> bool:
    """Say whether the values lie in [0, 1], and some strictly inside."""
    values = column.values
    if column.levels is not None or ((values < 0) | (values > 1)).any():
        return False
    return bool(((values > 0) & (values < 1)).any())


def _check_successes(column: Column, trials: Column) -> None:
    successes = column.values * trials.values
    if (np.abs(successes - successes.round()) > _WHOLE * (1 + successes)).any():
        raise InputError(
            f"Outcome {column.name!r} looks like a share of the frequencies "
            f"{trials.name!r}, but does not give whole numbers of events. Compute it "
            "as successes / trials, without rounding. If each row stands for rows "
            "with this very value, say family='gaussian'."
        )


def _check_range(column: Column, family: Family) -> None:
    values = column.values[~np.isnan(column.values)]
    if family.name == "binomial":
        if (count := len(np.unique(values))) > 2:
            raise InputError(
                f"Outcome {column.name!r} has {count} values, but the binomial family "
                "allows two. Recode it, or choose another family. For successes out "
                "of trials, give successes / trials, and the trials as frequencies."
            )
        return
    outside = values[~family.distribution.in_y_range(values)]
    if len(outside):
        sign = ">=" if family.distribution.include_lower_bound else ">"
        shown = f"the value {outside[0]:g}"
        raise quoting(
            f"Outcome {column.name!r} has {shown}, but the {family.name} family "
            f"allows only values {sign} {family.distribution.lower_bound:g}. Recode "
            "it, or choose another family.",
            shown,
        )


def _resolve(name: Hashable, family: Any, link: Any) -> Family:
    try:
        return resolve_family(family, link)
    except InputError as error:
        raise InputError(f"Outcome {name!r}: {error}") from None


def read_outcome(
    series: pd.Series, name: Hashable, family: Any, link: Any, trials: Column | None
) -> Outcome:
    """Read one outcome, and settle its family. `trials` are the frequencies."""
    column, ordered = read_column(series, name, "outcome"), _is_ordered(series)
    asked = family.lower() if isinstance(family, str) else None
    several = len(column.levels or ()) > 2
    if asked == "auto" and ordered and several:
        return _as_ordinal(column, _resolve(name, "ordinal", link))
    if asked == "ordinal" and (ordered or column.levels is None):
        return _as_ordinal(column, _resolve(name, "ordinal", link))
    binary = _as_binary(column)
    if asked == "ordinal" and binary:  # Two unordered levels: say which is the higher.
        return Outcome(name, binary[0].values, _resolve(name, family, link), binary[1])
    # Without trials, any two values are the two sides of a binary outcome.
    share = (trials is not None or not binary) and _has_fractions(column)
    if asked == "auto":
        # An outcome that does not vary fits any link; it must not stop the rest.
        flat = not np.fmin.reduce(column.values) < np.fmax.reduce(column.values)
        counted = binary or (share and trials) or (flat and link in _BINARY_LINKS)
        family = "binomial" if counted else "gaussian"
    resolved, event = _resolve(name, family, link), None
    if share and resolved.name == "binomial":
        if trials:
            _check_successes(column, trials)
            return Outcome(name, column.values, resolved, is_share=True)
        if np.fmin.reduce(column.values) < np.fmax.reduce(column.values):
            return Outcome(name, column.values, Fractional.of(resolved), is_share=True)
    if binary and (resolved.name == "binomial" or column.levels):
        column, event = binary
        event = bool(event) if series.dtype.kind == "b" else event
    if resolved.name != "gaussian":
        _check_range(column, resolved)
    as_scale = ordered and not binary and resolved.name == "gaussian"
    return Outcome(name, column.values, resolved, event, was_ordered=as_scale)
