"""The rows of one model, with all that does not depend on its treatments."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from skeval._data.absorb import Absorber, Projection, uninformative
from skeval._data.columns import Column, compact, values_on
from skeval._data.dataset import Dataset, Outcome
from skeval._data.sampling import sum_by
from skeval._data.units import Strata, UnitInfluence, Units
from skeval._utils.typing import Array


def complete_rows(data: Dataset, treatments: Sequence[Column]) -> Array:
    """Mark the rows that have every column that a model needs, but its outcome."""
    usable = data.survey.usable
    extras = filter(None, (data.subgroups, data.offset, *data.fixed_effects))
    for column in (*treatments, *data.controls, *extras):
        if column.has_gaps:
            usable = usable & ~column.missing
    return usable


@dataclass(frozen=True)
class Dropped:
    """The rows that fixed effects took from a model, by reason."""

    singleton: int = 0
    separated: int = 0


def informative_rows(
    data: Dataset, mask: Array, outcome: Outcome | None
) -> tuple[Array, Dropped]:
    """Leave out singletons, and levels that separate the outcome, if one is given."""
    if not data.fixed_effects or not mask.any():
        return mask, Dropped()
    rows = slice(None) if mask.all() else mask
    counts = values_on(data.survey.frequencies, rows)
    signs = outcome.family.separation_signs(outcome.values[rows]) if outcome else None
    found = uninformative([c.codes[rows] for c in data.fixed_effects], counts, signs)
    kept = mask.copy()
    kept[rows] = ~(found[0] | found[1])
    sizes = (marks.sum() if counts is None else counts @ marks for marks in found)
    return kept, Dropped(*map(int, sizes))


class Sample:
    """Rows of a dataset, with their sampling, subgroups, offset and fixed effects.

    If `share` is an outcome of successes out of trials, each row becomes two: its
    events and its non-events, each with its own frequency.
    """

    def __init__(
        self, data: Dataset, mask: Array, offset: Column | None, share: Outcome | None
    ) -> None:
        self.survey, self.share = data.survey, share
        self.rows: Any = slice(None) if mask.all() else np.flatnonzero(mask)
        counts = values_on(data.survey.frequencies, self.rows)
        self.n_rows = int(mask.sum())
        if share and counts is not None:
            events = np.round(share.values[self.rows] * counts)
            counts = np.concatenate([events, counts - events])
            self.rows = np.tile(np.flatnonzero(mask), 2)[counts > 0]
            self._events = np.repeat([1.0, 0.0], self.n_rows)[counts > 0]
            self.n_rows, counts = len(self.rows), counts[counts > 0]
        self.sampling = data.survey.on_rows(self.rows, self.n_rows, counts)
        self.offset = values_on(offset, self.rows)
        self.absorber = None
        if data.fixed_effects and self.n_rows:
            factors = [compact(c.codes[self.rows]) for c in data.fixed_effects]
            self.absorber = Absorber(factors)

        #: Each row's subgroup, their levels, and their shares of the weight.
        self.subgroups: Array | None = None
        self.levels: list[Any] = []
        self.shares = np.ones(1)
        if data.subgroups and self.n_rows:
            codes = data.subgroups.codes[self.rows]
            present, self.subgroups = np.unique(codes, return_inverse=True)
            self.levels = [(data.subgroups.levels or ())[code] for code in present]
            masses = np.bincount(self.subgroups, self.sampling.total_weights)
            self.shares = masses / self.sampling.n_obs
        #: A cache that all the designs on these rows share.
        self.known: dict[Hashable, Any] = {}

    def values(self, outcome: Outcome) -> Array:
        """Return an outcome on these rows."""
        if outcome is self.share:
            return self._events
        return np.ascontiguousarray(outcome.values[self.rows])

    def net(self, y: Array) -> Array:
        """Return an outcome's values less the offset and the fixed effects."""
        y = y - (0 if self.offset is None else self.offset)
        y -= y.mean()  # A large mean would leak rounding error into the rest.
        return y - self.projection.fitted(y) if self.projection else y

    @cached_property
    def members(self) -> list[Array | None]:
        """The rows of each subgroup; one None for all the rows, if there are none."""
        if self.subgroups is None:
            return [None]
        return [np.flatnonzero(self.subgroups == k) for k in range(len(self.levels))]

    @cached_property
    def projection(self) -> Projection | None:
        """What absorbs the fixed effects from a linear model."""
        if self.absorber is None:
            return None
        return Projection(self.absorber, self.sampling.total_weights)

    @cached_property
    def positions(self) -> Array:
        """Where each of these rows is in X."""
        return np.flatnonzero(self.survey.in_subset)[self.rows]

    @cached_property
    def _units(self) -> Units:
        """The units of X, on which `place` puts influences."""
        if self.share and not self.survey.units.labels:
            return replace(self.survey.units, split=(self.share.name,))
        return self.survey.units

    @cached_property
    def _places(self) -> Array:
        """Where each of the sampling's units is among those of X."""
        units = self._units
        if units.split:
            return self.positions + units.n_rows * self._events.astype(int)
        starts = np.cumsum([0, *units.sizes])
        ways = [
            np.unique(way[self.positions]) + at
            for way, at in zip(units.ways, starts, strict=False)
        ]
        return np.concatenate(ways) if ways else self.positions

    def place(self, values: Array) -> UnitInfluence:
        """Sum the rows' influences within the units of X, with zeros for the unused.

        Models on different rows then have influences of one length, in one order, from
        which their covariance follows.
        """
        placed = sums = self.sampling.influences(values)
        if len(self._places) < self._units.size or self.share:
            placed = np.zeros((len(sums), self._units.size))
            placed[:, self._places] = sums
        return UnitInfluence(placed, self._units, self.sampling.n_units)

    @cached_property
    def _stratified(self) -> tuple[Array, Units, Units]:
        """Each row's stratum; the units, centred in strata; and the strata as units."""
        strata = cast(Strata, self.survey.all_strata)
        whole = Units(self._units.n_rows, (strata.codes,))
        return strata.codes[self.positions], replace(self._units, strata=strata), whole

    def place_centred(self, values: Array) -> UnitInfluence:
        """Return `place` for the design's own variance, which centres within strata."""
        plain = self.place(values)
        if self.survey.all_strata is None:
            return plain
        codes, units, _ = self._stratified
        totals = sum_by(values, codes, units.sizes[-1])
        return UnitInfluence(np.hstack([plain.values, totals]), units, plain.n_units)

    def place_by_stratum(self, values: Array) -> UnitInfluence:
        """Sum the rows' influences within strata, as if those were the clusters."""
        codes, _, units = self._stratified
        return UnitInfluence(
            sum_by(values, codes, units.size), units, len(np.unique(codes))
        )
