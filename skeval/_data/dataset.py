"""One specification's data, as the arrays that its models share."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skeval._data.columns import Column
from skeval._data.frames import own_copy
from skeval._data.header import Header
from skeval._data.survey import Survey
from skeval._families import Family
from skeval._utils.cache import Recent
from skeval._utils.checks import listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError

Rule = Callable[..., Any]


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
    #: Controls of its own, besides those of every outcome.
    controls: tuple[Column, ...] = ()
    #: Its times of exit, after any times of entry.
    durations: tuple[Column, ...] = ()

    @cached_property
    def missing(self) -> Array:
        """A mask of the rows that lack the value, or a column of the outcome's own."""
        missing = np.isnan(self.values)
        for column in (*self.controls, *self.durations):
            missing |= column.missing
        return missing

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any row is missing."""
        if any(column.has_gaps for column in (*self.controls, *self.durations)):
            return True
        return bool(np.isnan(self.values @ self.values) and self.missing.any())


class Scenarios(NamedTuple):
    """The data as they would be if one treatment had other values, in every row."""

    #: For each level, or for "low" and "high": the values of the treatment and of
    #: every term that holds it, by name.
    columns: Mapping[Any, Mapping[Hashable, Array]]
    #: From "low" to "high", where the effect is a derivative; else 1.
    step: Array | float = 1.0

    @property
    def in_other_terms(self) -> bool:
        """Whether any term but the treatment's own holds it."""
        return any(len(own) > 1 for own in self.columns.values())


@dataclass(frozen=True)
class Dataset:
    """The columns with a role, on the rows of the subset."""

    outcomes: list[Outcome]
    treatments: list[Column]
    controls: list[Column]
    subgroups: Column | None
    offset: Column | None
    fixed_effects: tuple[Column, ...]
    survey: Survey
    #: The controls that came as `Terms`, and so keep their form.
    written: frozenset[Column] = frozenset()
    #: Results on these rows that other specifications can reuse. Sizes are in cells.
    cache: Recent = field(default_factory=lambda: Recent(0))
    #: For marginal effects, by the name of the treatment.
    scenarios: Mapping[Hashable, Scenarios] | None = None


def call_subset(rule: Rule, X: pd.DataFrame) -> pd.Series:
    """Apply the user's rule for which rows to use."""
    try:
        mask = rule(own_copy(X))
    except (KeyError, AttributeError):  # It may use names without their prefixes.
        plain = Header(X).plain
        try:
            mask = rule(plain.loc[:, ~plain.columns.duplicated()].copy())
        except (KeyError, AttributeError) as error:
            raise InputError(
                f"subset raised {error!r}. It sees only the columns "
                f"{listing(plain.columns, 20)}; give it to make_roles to see all."
            ) from error
    if np.shape(mask) != (len(X),):
        raise InputError(
            f"subset must return one True or False for each of the {len(X)} rows; "
            f"got shape {np.shape(mask)}."
        )
    if isinstance(mask, pd.Series) and not mask.index.equals(X.index):
        raise InputError("subset must return a mask with the index of X, in order.")
    return pd.Series(mask)


def check_complete(data: Dataset) -> None:
    """Refuse missing values."""
    columns = [data.subgroups, data.offset, *data.fixed_effects, *data.survey.columns]
    columns += [c for own in data.outcomes for c in (*own.controls, *own.durations)]
    used: list[Any] = [*data.outcomes, *data.treatments, *data.controls, *columns]
    if gaps := [column.name for column in used if column and column.missing.any()]:
        raise InputError(
            f"Missing values (NaN) in {listing(gaps)}. Impute them, or use "
            "missing='drop' to fit each outcome on its complete rows."
        )
