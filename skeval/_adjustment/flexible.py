"""``adjustment="flexible"``: splines of the controls, and slopes for each subgroup.

A control that acts in a curve, but enters as a line, leaves confounding behind. So
does one whose slope differs by subgroup, since the difference leaks into the
treatment's slopes; and so do two that act together. More columns cure each of these,
as far as the sample has rows to estimate them.
"""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from skeval._adjustment.base import Adjustment
from skeval._adjustment.basis import INNER_KNOTS, Rows
from skeval._adjustment.screening import (
    Term,
    fitted_treatments,
    predictive_terms,
    ranked,
)
from skeval._data.columns import Column
from skeval._data.dataset import Dataset
from skeval._data.design import MAX_CELLS, Controls
from skeval._utils.typing import Array

# Each added column needs this many independent units, or it costs too much power.
_UNITS_PER_COLUMN = 20
# However many units there are, more columns or cells would make the fits too slow.
_MOST_COLUMNS, _MOST_CELLS = 500, MAX_CELLS // 8
# Products of factors can have more columns than a rare outcome has events. Beyond this
# many, they enter through what they predict of each treatment.
_MOST_PRODUCTS = 20


class _Budget:
    """Counts added columns against the independent units that can estimate them.

    Those are the rows, less one for each fixed effect. If a column's controls are
    constant within clusters, it counts against the clusters too. A subgroup's own
    slope also counts against that subgroup's units, or it could use them all up.
    """

    def __init__(self, data: Dataset, rows: Rows) -> None:
        self.data, self.rows = data, rows
        self.spent: Counter[tuple[int | None, int | None]] = Counter()

    def units(self, way: int | None, group: int | None) -> float:
        """Count the clusters of one way, or else the rows; in a subgroup, or in all."""
        data, rows = self.data, self.rows

        def count() -> float:
            own = np.ones(rows.mask.sum(), dtype=bool)
            if group is not None and data.subgroups:
                own = data.subgroups.codes[rows.mask] == group
            if way is not None:
                return len(np.unique(rows.clusters[way][own]))
            levels = [
                len(np.unique(c.codes[rows.mask][own])) for c in data.fixed_effects
            ]
            return (own.sum() if rows.counts is None else rows.counts @ own) - sum(
                levels
            )

        return rows.once(
            ("units", way, group, data.subgroups, data.fixed_effects), count
        )

    def spend(
        self, controls: Sequence[Column], width: int, group: int | None = None
    ) -> bool:
        """Count `width` columns that are made of some controls, if there is room."""
        ways = frozenset.intersection(*map(self.rows.constant_within, controls))
        keys = [(way, own) for way in (None, *ways) for own in {None, group}]
        most = min(_MOST_COLUMNS, _MOST_CELLS // len(self.rows.mask))
        if any(
            self.spent[key] + width > min(self.units(*key) / _UNITS_PER_COLUMN, most)
            for key in keys
        ):
            return False
        self.spent.update(dict.fromkeys(keys, width))
        return True


class _Model:
    """Decides which columns stand for the controls in one model."""

    def __init__(self, data: Dataset, rows: Rows) -> None:
        self.data, self.rows, self.budget = data, rows, _Budget(data, rows)
        #: The subgroups but the largest, whose slopes the others share by default.
        self.groups: tuple[int, ...] = ()
        if data.subgroups:
            sizes = np.bincount(data.subgroups.codes[rows.mask], rows.counts)
            order = np.argsort(-sizes, kind="stable")
            self.groups = tuple(order[1 : np.count_nonzero(sizes)].tolist())
        #: Each column, with the subgroups that have their own slopes for it.
        self.slopes: dict[Column, tuple[int, ...]] = {}

    def add(self, column: Column, controls: Sequence[Column]) -> None:
        """Add a column made of some controls, and the slopes that there is room for."""
        rows, width = self.rows, column.width
        if column.levels is not None:
            width = rows.n_values(column) - 1
        groups = (
            group
            for group in self.groups
            if all(group in self.slopes.get(c, self.groups) for c in controls)
        )
        own = (g for g in groups if width and self.budget.spend(controls, width, g))
        self.slopes[column] = tuple(own)

    def curves(self, numeric: Sequence[Column]) -> dict[Column, Column]:
        """Give every control one knot before any gets two, and so on."""
        widths = dict.fromkeys(numeric, 0)
        for width in range(1, INNER_KNOTS + 1):
            for column in numeric:
                fits = widths[column] == width - 1 < self.rows.n_values(column) - 2
                if fits and self.budget.spend([column], 1):
                    widths[column] = width
        return {c: self.rows.curve(c, width) for c, width in widths.items() if width}

    def controls(
        self, given: Sequence[Column], treatments: Sequence[Column]
    ) -> Controls:
        """Add the subgroups' slopes, then splines, and then terms that are needed."""
        data, rows = self.data, self.rows
        # Where there is not room for all, those that could confound most come first.
        controls = ranked(data, rows, given, treatments)
        for column in controls:
            self.add(column, [column])
        numeric = [
            c
            for c in controls
            if c.levels is None and c.values.ndim == 1 and c not in data.written
        ]
        curves = self.curves(numeric)
        # These are known to be needed, so they do not wait for what the others leave.
        reserve = _Budget(data, rows)

        def afford(term: Term) -> bool:
            return reserve.spend(term.controls, sum(c.width for c in term.columns))

        terms = list(predictive_terms(data, rows, controls, curves, treatments, afford))
        for column, curve in curves.items():
            self.add(curve, [column])
        forms = list(self._forms(given, numeric, curves, terms))
        if fewer := self._condensed(terms, controls, curves, treatments):
            terms = fewer
            forms = [("predicted" if f == "product" else f, name) for f, name in forms]
        for term in terms:
            for column in term.columns:
                if len(term.controls) > 1:
                    self.add(column, term.controls)
                else:  # A subgroup has too few rows between the knots of its tails.
                    self.slopes[column] = ()
        by_subgroup = [("by_subgroup", c.name) for c in given if self.slopes.get(c)]
        return Controls(*self._columns(given), (*forms, *by_subgroup))

    def _condensed(
        self,
        terms: list[Term],
        controls: list[Column],
        curves: dict[Column, Column],
        treatments: Sequence[Column],
    ) -> list[Term] | None:
        """Return the terms with their products as one, if those have many columns."""
        finer = [term for term in terms if len(term.controls) == 1]
        pairs = [term for term in terms if len(term.controls) > 1]
        products = [column for term in pairs for column in term.columns]
        most = _MOST_PRODUCTS / (1 + len(self.groups))  # Each subgroup has its own.
        most = max(most, sum(column.width for column in treatments))
        if sum(column.width for column in products) <= most:
            return None
        known = [*controls, *(term.columns[0] for term in finer)]
        fitted = fitted_treatments(
            self.data, self.rows, known, curves, treatments, products
        )
        parts = dict.fromkeys(column for term in pairs for column in term.controls)
        return [*finer, Term(tuple(parts), (fitted,))]

    def _columns(
        self, given: Sequence[Column]
    ) -> tuple[tuple[Column, ...], tuple[Column, ...]]:
        """Return the columns that all rows share, and those that each subgroup has."""
        shared, by_subgroup, subgroups = [], [], self.data.subgroups
        for column in dict.fromkeys([*given, *self.slopes]):
            groups = self.slopes.get(column)
            if groups and groups == self.groups:
                by_subgroup.append(column)
                continue
            shared.append(column)
            # A marginal effect could not follow its treatment into a copy of a term.
            if groups and subgroups and column not in self.data.written:
                dummies = self.rows.dummies(subgroups, groups)
                shared.append(self.rows.product(column, dummies))
        return tuple(shared), tuple(by_subgroup)

    def _forms(
        self,
        given: Sequence[Column],
        numeric: list[Column],
        curves: dict[Column, Column],
        terms: list[Term],
    ) -> Iterator[tuple[str, Hashable]]:
        """Say for the methods paragraph what became of each control."""
        finer = [term.controls[0] for term in terms if len(term.controls) == 1]
        for column in sorted(numeric, key=given.index):
            width = curves[column].width if column in curves else 0
            if column in finer:
                yield "finer_spline", column.name
            elif width:
                whole = width == self.rows.n_values(column) - 2
                yield "factor" if whole else "spline", column.name
            elif self.rows.n_values(column) > 2:
                yield "line", column.name
        for term in terms:
            if len(term.controls) > 1:
                pair = sorted(term.controls, key=given.index)
                yield "product", " by ".join(str(column.name) for column in pair)


class Flexible(Adjustment):
    """Natural cubic splines, slopes for each subgroup, and the products that matter."""

    def columns(
        self,
        data: Dataset,
        controls: tuple[Column, ...],
        treatments: Sequence[Column],
        rows: Array,
    ) -> Controls:
        """Choose from the controls and the treatments, never from an outcome."""
        if not (controls and rows.any()):
            return super().columns(data, controls, treatments, rows)
        return _Model(data, Rows(data, rows)).controls(controls, treatments)
