"""Cross several columns of subgroups into one factor."""

from collections.abc import Sequence

import numpy as np

from skeval._data.columns import MAX_LEVELS, Column, spell
from skeval._utils.checks import listing
from skeval.exceptions import InputError


def cross(columns: Sequence[Column]) -> Column | None:
    """Make one factor of the subgroups' combinations that occur."""
    if not columns:
        return None
    names = tuple(column.name for column in columns)
    codes = np.column_stack([column.values for column in columns])
    complete = ~np.isnan(codes).any(axis=1)
    if not complete.any():
        raise InputError(f"The subgroups {listing(names)} are missing in every row.")
    if len(columns) == 1:
        return columns[0]
    cells, index = np.unique(codes[complete].astype(int), axis=0, return_inverse=True)
    if len(cells) > MAX_LEVELS:
        raise InputError(
            f"Crossing the subgroups {listing(names)} gives too many levels: "
            f"{len(cells)}, over the limit of {MAX_LEVELS}. Merge some."
        )
    values = np.full(len(codes), np.nan)
    values[complete] = index.ravel()
    levels = tuple(
        ", ".join(
            f"{column.name}={spell((column.levels or ())[code])}"
            for column, code in zip(columns, cell, strict=True)
        )
        for cell in cells
    )
    return Column(names, values, levels)
