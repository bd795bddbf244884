"""Name the scale of each estimate, and notice estimates that cannot be compared."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skeval._evidence.columns import KEYS, choice_names, param_columns
from skeval._evidence.findings import label_codes
from skeval._text.phrases import measure, row_keys, series, texts
from skeval._utils.typing import Array

# The table does not record units, but standard errors show them. Between outcomes,
# little else changes a standard error. Between other options, collinear controls and
# rare treatments do too, so it takes a larger factor to suggest other units. Unstable
# models have large errors too, but leave the spreads of the variables as they were.
_OUTCOME_FACTOR = 2
_OPTION_FACTOR = 5


class Scale(NamedTuple):
    """What an estimate measures. A ratio is stored as its log."""

    name: str
    ratio: bool

    @property
    def stored(self) -> str:
        """The name of the numbers in the results table."""
        return f"log {self.name}" if self.ratio else self.name


def scales(table: pd.DataFrame, compare_subgroups: bool = True) -> list[Scale]:
    """Return each row's scale. A row that failed takes that of its outcome."""
    rows = row_keys(table, ["outcome", "family", "link", "effect"])
    kinds = dict.fromkeys(rows)
    usual = {y: (family, link) for y, family, link, _ in reversed(kinds) if link}
    found = {}
    for kind in kinds:
        outcome, family, link, effect = kind
        model = (family, link) if link else usual.get(outcome, (family, link))
        if effect == "heterogeneity" and not compare_subgroups:
            effect = "average"
        found[kind] = Scale(*measure(*model, effect))
    return [found[row] for row in rows]


def _factor(values: pd.Series, codes: Array) -> float:
    """Return the greatest median of the groups over the least."""
    values = values.astype(float)
    medians = values.where((values > 0) & (values < np.inf)).groupby(codes).median()
    return medians.max() / medians.min()


def mixed_units(table: pd.DataFrame) -> str:
    """Say why these rows' estimates seem to be in different units, if they do."""
    table = table.dropna(subset="estimate")
    kinds = dict.fromkeys(scales(table, compare_subgroups=False))
    if len(kinds) > 1:
        return f"they mix {series(f'{kind.stored}s' for kind in kinds)}"
    # Times the root of n, a standard error does not depend on the size of a subset.
    spread = table["std_error"].astype(float) * np.sqrt(table["n_obs"].astype(float))
    # The ratio of the outcome's spread to the treatment's, where that is known.
    units = table["estimate"] / table.get("standardized", np.nan)
    unitless = all(kind.ratio for kind in kinds)
    limits = dict.fromkeys((*param_columns(table), KEYS[1]), _OPTION_FACTOR)
    limits |= {} if unitless else {KEYS[0]: _OUTCOME_FACTOR}
    names, factors = choice_names(limits), {}
    for column, limit in limits.items():
        codes = label_codes(table[column])
        factor = _factor(spread, codes)
        if factor > limit and not _factor(units, codes) <= limit:
            factors[names[column]] = factor
    if not factors:
        return ""
    return (
        f"their standard errors differ up to {max(factors.values()):,.0f}-fold with "
        f"the choice of {series(map(repr, factors))}"
    )


def changed_levels(table: pd.DataFrame, groups: Array | int = 0) -> dict[int, str]:
    """Describe each group in which one column has several references or events."""
    rows = table.assign(at=groups).reset_index(drop=True)
    found: dict[int, list[str]] = {}
    for label, column in ("reference", "treatment"), ("event", "outcome"):
        known = rows.dropna(subset=["estimate", label])
        levels = pd.Series(texts(known[label]), known.index, dtype=object)
        pairs = [known["at"], label_codes(known[column])]
        changes = levels.groupby(pairs).transform("nunique") > 1
        for at, own in levels[changes].groupby(known["at"]):
            options = series(map(repr, dict.fromkeys(own)), "or")
            found.setdefault(at, []).append(f"the {label} is {options}")
    return {at: ", and ".join(parts) for at, parts in found.items()}
