"""Describe each finding's estimates over the specifications of a grid."""

from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.columns import KEYS, POOLED, choice_columns, param_columns
from skeval._evidence.findings import SIGNIFICANCE, Findings, columns_apart
from skeval._evidence.names import row_keys
from skeval._evidence.scales import changed_levels, mixed_units, scales
from skeval._evidence.table import Table
from skeval._text.phrases import clauses, series, texts
from skeval._utils.notices import warn
from skeval.exceptions import InputError, SkevalWarning

_QUANTILES = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}
# This stands in for an infinite estimate, between which and another pandas finds NaN.
_HUGE = 1e300
_MAX_NAMED = 3


class GridFindings(Findings):
    """The findings of a table that is not pooled yet, with their labels."""

    def __init__(self, rows: pd.DataFrame, by: Any) -> None:
        if "n_pooled" in rows:
            raise InputError(
                "This evidence is pooled, and has no estimates. Use the Multiverse, or "
                "its own evidence_."
            )
        super().__init__(rows, columns_apart(rows, by))
        self.overview = self.table()
        self.labels = self.overview[[*choice_columns(self.overview), *KEYS]]

    def names(self) -> list[str]:
        """Name each finding, as in "tired ~ tobacco (Female)"."""
        table = self.spelt_out()
        columns = [texts(table[column]) for column in (*KEYS, *choice_columns(table))]
        names = []
        for outcome, treatment, effect, *rest in zip(*columns, strict=True):
            kind = "" if effect in ("average", "subgroup") else effect
            more = ", ".join(filter(None, [kind, *rest]))
            names.append(f"{outcome} ~ {treatment}" + f" ({more})" * bool(more))
        return names

    def spelt_out(self) -> pd.DataFrame:
        """Return the labels, with the names of a few that were pooled."""
        table = self.labels.copy()
        for column in set(KEYS[:2]) - set(self.apart):
            names = self.distinct(column, list)
            table[column] = [
                series(own, "or") if 0 < len(own) <= _MAX_NAMED else POOLED
                for own in names
            ]
        return table

    def mixed_units(self) -> list[str]:
        """Say for each finding why its units seem to be mixed, if they do."""
        return [mixed_units(self.rows.iloc[own]) for own in self.positions]

    def changed_levels(self) -> list[str]:
        """Say for each finding how its reference or its event changes, if it does."""
        changes = changed_levels(self.rows, self.finding_of)
        return [changes.get(at, "") for at in range(len(self))]

    def _warn(self, fault: str, reasons: list[str], remedy: str) -> list[str]:
        """Warn of the findings that have a reason, and return the note, if any do."""
        pairs = zip(self.names(), reasons, strict=True)
        if not (found := clauses(f"for {name}, {why}" for name, why in pairs if why)):
            return []
        warn(f"{fault}: {found}. {remedy}", SkevalWarning)
        return [f"{fault}: {found}."]

    def as_table(self, frame: pd.DataFrame, title: str, notes: list[str]) -> Table:
        """Add a title, and notes that start with the scale. Warn if that is mixed."""
        stored = np.array([scale.stored for scale in scales(self.rows)], dtype=object)
        stored[self.rows["estimate"].isna()] = ""
        kinds = clauses(filter(None, stored))
        first = [f"Scale of the estimates: {kinds}."] if kinds else []
        first += self._warn(
            "Some estimates seem to be on different scales",
            self.mixed_units(),
            "Their signs and p-values can be compared, but not their sizes. Name in "
            "by= the choices that change the scale.",
        )
        first += self._warn(
            "Some estimates compare different levels",
            self.changed_levels(),
            "Neither their signs nor their sizes can be compared. Name in by= the "
            "choices that change the levels, such as the subset.",
        )
        table = Table(frame)
        table.attrs = {"title": title, "notes": first + notes}
        # A plot names its axis from this, also when it is given only some rows.
        table.attrs["scales"] = {
            key: " or ".join(filter(None, dict.fromkeys(stored[own])))
            for key, own in zip(finding_keys(self.labels), self.positions, strict=True)
        }
        return table


def finding_keys(table: pd.DataFrame) -> list[str]:
    """Identify each row's finding by the text of its labels."""
    return list(map(repr, row_keys(table, *param_columns(table))))


def distribution(findings: GridFindings) -> pd.DataFrame:
    """Return the numbers of `describe`. Only the tested rows count in them."""
    finding_of, overview = findings.finding_of, findings.overview
    values = findings.rows["estimate"].astype(float)
    estimates = pd.Series(np.where(findings.tested, values, np.nan))
    columns: dict[str, Any] = {
        "n_specifications": np.bincount(finding_of),
        "n_tested": overview["n_pooled"],
    }
    ordered = estimates.clip(-_HUGE, _HUGE).groupby(finding_of)
    for name, level in _QUANTILES.items():
        values = ordered.quantile(level)
        columns[name] = values.mask(values.abs() > _HUGE**0.5, values * np.inf)
    positive = (estimates > 0).astype(float).where(estimates.notna())
    columns["share_positive"] = positive.groupby(finding_of).mean()
    shared = overview[["share_significant", "n_min", "n_max"]]
    return findings.labels.assign(**columns, **shared)


def describe(rows: pd.DataFrame, by: Any) -> Table:
    """Return a row for each finding, with the distribution of its estimates."""
    findings = GridFindings(rows, by)
    note = (
        f"The shares are of the tested specifications. Significant means p < "
        f"{SIGNIFICANCE}, with no correction for multiplicity."
    )
    title = "The estimates of each finding, over its specifications"
    return findings.as_table(distribution(findings), title, [note])
