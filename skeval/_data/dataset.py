"""Read X and y, by role, into arrays that the models share."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skeval._data.columns import MAX_LEVELS, Column, as_binary, read_column
from skeval._data.roles import Assignment, plain_names, unknown_name
from skeval._families import Family, resolve_family
from skeval._utils.checks import listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError


@dataclass(frozen=True)
class Outcome:
    """An outcome as its family needs it. `event` is the value coded 1."""

    name: Hashable
    values: Array
    family: Family
    event: Any = None


@dataclass(frozen=True)
class Dataset:
    """The columns with a role, on the rows of the subset."""

    outcomes: list[Outcome]
    treatments: list[Column]
    controls: list[Column]
    subgroups: Column | None
    weights: Column | None
    clusters: Column | None
    offset: Column | None
    in_subset: Array  # A mask over the rows of X.


def call_subset(rule: Callable[..., Any], X: pd.DataFrame) -> pd.Series:
    """Apply the user's rule for which rows to use."""
    try:
        mask = rule(X.copy())
    except (KeyError, AttributeError):  # It may use names without their prefixes.
        try:
            mask = rule(X.set_axis(plain_names(X), axis=1).copy())
        except (KeyError, AttributeError) as error:
            raise InputError(
                f"subset raised {error!r}. It sees only the columns "
                f"{listing(plain_names(X), 20)}; give it to make_roles to see all."
            ) from error
    if np.shape(mask) != (len(X),):
        raise InputError(
            f"subset must return one True or False for each of the {len(X)} rows; "
            f"got shape {np.shape(mask)}."
        )
    if isinstance(mask, pd.Series) and not mask.index.equals(X.index):
        raise InputError("subset must return a mask with the index of X, in order.")
    return pd.Series(mask)


def _read_subset(series: pd.Series, name: Hashable) -> Array:
    values = read_column(series, name, "subset").values
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise InputError(f"The subset {name!r} must hold True and False only.")
    return values == 1


def cross(columns: list[Column]) -> Column | None:
    """Make one factor of the combinations that occur."""
    if len(columns) < 2:
        return columns[0] if columns else None
    codes = np.column_stack([column.values for column in columns])
    complete = ~np.isnan(codes).any(axis=1)
    cells, index = np.unique(codes[complete].astype(int), axis=0, return_inverse=True)
    if len(cells) > MAX_LEVELS:
        raise InputError(
            f"Crossing the subgroups {listing(c.name for c in columns)} gives too "
            f"many levels: {len(cells)}, over the limit of {MAX_LEVELS}. Merge some."
        )
    values = np.full(len(codes), np.nan)
    values[complete] = index.ravel()
    levels = tuple(
        ", ".join(
            f"{column.name}={(column.levels or ())[code]}"
            for column, code in zip(columns, cell, strict=True)
        )
        for cell in cells
    )
    return Column(tuple(column.name for column in columns), values, levels)


def _by_outcome(choice: Any, names: list[Hashable], argument: str) -> list[Any]:
    if not isinstance(choice, Mapping):
        return [choice] * len(names)
    for name in choice:
        if name not in names:
            raise unknown_name(name, names, argument, "an outcome")
    return [choice.get(name, "auto") for name in names]


def _check_range(column: Column, family: Family) -> None:
    values = column.values[~np.isnan(column.values)]
    if family.name == "binomial":
        if len(np.unique(values)) > 2:
            raise InputError(
                f"Outcome {column.name!r} has {len(np.unique(values))} values, but "
                "the binomial family allows two. Recode it, or choose another family."
            )
        return
    outside = values[~family.distribution.in_y_range(values)]
    if len(outside):
        sign = ">=" if family.distribution.include_lower_bound else ">"
        raise InputError(
            f"Outcome {column.name!r} has the value {outside[0]:g}, but the "
            f"{family.name} family allows only values {sign} "
            f"{family.distribution.lower_bound:g}. Recode it, or choose another family."
        )


def _read_outcome(series: pd.Series, name: Hashable, family: Any, link: Any) -> Outcome:
    column = read_column(series, name, "outcome")
    binary = as_binary(column)
    if isinstance(family, str) and family == "auto":
        # An outcome that does not vary fits any link; it must not stop the rest.
        flat = not np.fmin.reduce(column.values) < np.fmax.reduce(column.values)
        binary_link = link in ("logit", "probit", "cloglog")
        family = "binomial" if binary or (flat and binary_link) else "gaussian"
    try:
        resolved = resolve_family(family, link)
    except InputError as error:
        raise InputError(f"Outcome {name!r}: {error}") from None
    event = None
    if binary and (resolved.name == "binomial" or column.levels):
        column, event = binary
        event = bool(event) if series.dtype.kind == "b" else event
    if resolved.name != "gaussian":
        _check_range(column, resolved)
    return Outcome(name, column.values, resolved, event)


def _check_apart(X: pd.DataFrame, y: pd.DataFrame, roles: list[Assignment]) -> None:
    for column in roles:
        if column.role == "subset" or column.name not in y.columns:
            continue
        # Default labels can coincide without being the same column.
        own = X.iloc[:, column.position].set_axis(y.index)
        chosen = isinstance(column.name, str) and not re.fullmatch(r"y\d*", column.name)
        if chosen or own.equals(y[column.name]):
            raise InputError(
                f"Column {column.name!r} is an outcome and also a {column.role}. "
                "Name the treatments and controls without it."
            )


def read_dataset(
    X: pd.DataFrame,
    y: pd.DataFrame,
    roles: list[Assignment],
    *,
    rule: Callable[..., Any] | None,
    family: Any,
    link: Any,
    allow_missing: bool,
) -> Dataset:
    """Read the columns. Rows outside the subset are never looked at."""
    _check_apart(X, y, roles)
    keep = np.ones(len(X), dtype=bool)
    if rule is not None:
        keep &= _read_subset(call_subset(rule, X), "subset")
    for c in roles:
        if c.role == "subset":
            keep &= _read_subset(X.iloc[:, c.position], c.name)
    if not keep.any():
        raise InputError("subset selects no rows. It must be True for rows to use.")
    if not keep.all():
        X, y = X[keep], y[keep]

    def read(role: str) -> list[Column]:
        chosen = (c for c in roles if c.role == role)
        return [read_column(X.iloc[:, c.position], c.name, role) for c in chosen]

    names = list(y.columns)
    families = _by_outcome(family, names, "family")
    links = _by_outcome(link, names, "link")
    outcomes = [
        _read_outcome(series, name, *choice)
        for (name, series), *choice in zip(y.items(), families, links, strict=True)
    ]
    treatments, controls, subgroups = map(read, ("treatment", "control", "subgroup"))
    single = [next(iter(read(role)), None) for role in ("weight", "cluster", "offset")]
    weights, clusters, offset = single
    if weights and (weights.values < 0).any():
        raise InputError(
            f"The weights {weights.name!r} have the value "
            f"{np.nanmin(weights.values):g}. Weights must be zero or more: set "
            "missing-value codes to NaN."
        )
    if not allow_missing:
        used = [*outcomes, *treatments, *controls, *subgroups, *filter(None, single)]
        gaps = [c.name for c in used if np.isnan(c.values).any()]  # type: ignore[attr-defined]
        if gaps:
            raise InputError(
                f"Missing values (NaN) in {listing(gaps)}. Impute them, or use "
                "missing='drop' to fit each outcome on its complete rows."
            )
    crossed = cross(subgroups)
    if crossed and not crossed.levels:
        raise InputError(f"The subgroups {crossed.name!r} are missing in every row.")
    return Dataset(
        outcomes, treatments, controls, crossed, weights, clusters, offset, keep
    )
