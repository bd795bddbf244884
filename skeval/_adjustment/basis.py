"""Splines and products of the controls, on the rows of one model."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from skeval._adjustment.splines import Splines
from skeval._data.absorb import is_nested
from skeval._data.columns import Column, compact, values_on
from skeval._data.dataset import Dataset
from skeval._utils.checks import is_constant
from skeval._utils.typing import Array

#: The inner knots of a spline with 4 degrees of freedom.
INNER_KNOTS = 3
# The quantiles of a finer spline's further knots, from each end. Most are in the tails,
# where a skewed control has the widest gaps between the quartiles and the ends.
_FURTHER_KNOTS = np.array([0.01, 0.04, 0.12, 0.375])
# At least this many rows lie beyond each of them. With fewer, a rare outcome has no
# event in several stretches, and its likelihood no maximum that can be found.
_TAIL_ROWS = 40
# Values that agree to these decimals, as shares of their range, are one value.
_DECIMALS = 12
# The range ends at most this many interquartile ranges beyond the distinct values'
# quartiles. A code such as 1e30 would otherwise make all the real values agree.
_LONGEST_TAIL = 1e7


class Derived(Column):
    """Columns that are computed from others each time that they are read.

    Every outcome with its own gaps has its own knots. To keep all their splines
    would take many times the memory of the data.
    """

    def __init__(self, name: str, width: int, make: Callable[[], Array]) -> None:
        self.__dict__.update(name=name, _width=width, _make=make)

    @property
    def values(self) -> Array:  # type: ignore[override]
        """The columns, on every row."""
        return self.__dict__["_make"]()

    @property
    def width(self) -> int:
        """Their number."""
        return self.__dict__["_width"]


def _unit_range(values: Array, low: float, high: float) -> Array:
    """Map `low` and `high` to 0 and 1. Rows of other models may lie outside."""
    shares = values.clip(low, high) * 0.5  # The range itself might overflow.
    shares -= low / 2
    shares /= high / 2 - low / 2
    return shares.round(_DECIMALS, out=shares)


def _line(column: Column, low: float, high: float, mean: float) -> Array:
    return _unit_range(column.values, low, high)[:, None] - mean


def _dummies(column: Column, codes: Array) -> Array:
    return 1.0 * (column.values[:, None] == codes)


def _spline(
    column: Column, low: float, high: float, curves: Splines, new: Array
) -> Array:
    return curves.at(_unit_range(column.values, low, high), new).T


def _product(one: Column, other: Column) -> Array:
    first, second = (c.values.T.reshape(c.width, -1) for c in (one, other))
    return (first[:, None] * second).reshape(-1, first.shape[1]).T


def _combine(columns: Sequence[Column], slopes: Array) -> Array:
    return np.hstack([column.values for column in columns]) @ slopes


def combination(columns: Sequence[Column], slopes: Array) -> Column:
    """Return linear combinations of derived columns, one for each column of slopes."""
    return Derived("combination", slopes.shape[1], partial(_combine, columns, slopes))


def _without_repeats(values: Array, ends: Array) -> tuple[Array, Array]:
    """Keep the last of each run of sorted values, with its cumulative count."""
    last = np.append(values[1:] > values[:-1], True)
    return (values, ends) if last.all() else (values[last], ends[last])


def _quantiles(values: Array, ends: Array, shares: Array) -> Array:
    """Return R's default quantiles, of sorted values with these cumulative counts."""
    ranks = shares * (ends[-1] - 1)
    low, high = values[ends.searchsorted([np.floor(ranks), np.ceil(ranks)], "right")]
    return (low + (high - low) * (ranks % 1)).round(_DECIMALS)


def _inner_knots(x: Array, ends: Array, number: int) -> Array:
    """Place knots at equally spaced quantiles, as R's ``ns`` does.

    Where ties would make knots coincide, the quantiles are those of the values
    between the ends, and failing that of the distinct values.
    """
    if number >= len(x) - 2:  # With a knot at each value, the spline is a factor.
        return x[1:-1]

    def choices() -> Iterator[tuple[Array, Array]]:
        yield x, ends
        yield x[1:-1], ends[1:-1] - ends[0]
        yield x, np.arange(len(x)) + 1

    for values, own in choices():
        knots = _quantiles(values, own, np.arange(1, number + 1) / (number + 1))
        if all(low < high for low, high in pairwise([x[0], *knots, x[-1]])):
            break
    return knots


def _further_shares(n_rows: int) -> Array:
    """Return the further knots' quantiles, moved in from tails that have few rows."""
    least = _TAIL_ROWS / n_rows
    moved = np.maximum(_FURTHER_KNOTS, least)
    lower = moved[np.diff(moved, append=0.5) >= least]
    return np.concatenate([lower, 1 - lower[::-1]])


class Rows:
    """The rows of one model, and the columns that are derived on them.

    Each column is made once, so that the specifications of a grid can share it.
    """

    def __init__(self, data: Dataset, mask: Array) -> None:
        self.mask, self.cache, self._is_whole = mask, data.cache, mask.all()
        # The cache never holds this object, or the two would outlive the fit together.
        self._key = Rows, data.survey, np.packbits(mask).tobytes()
        self._known: dict[Hashable, Any] = self.cache.get(self._key, dict, len(mask))
        self.counts = values_on(data.survey.frequencies, mask)
        self.n_rows = int(mask.sum() if self.counts is None else self.counts.sum())
        ways = data.survey.clusters
        self.clusters: list[Array] = self.once(
            "clusters", lambda: [compact(way.codes[mask]) for way in ways]
        )

    def once(self, key: Hashable, make: Callable[[], Any], cells: int = 0) -> Any:
        """Keep a value. One with many `cells` may be forgotten, and made again."""
        if cells:
            return self.cache.get((self._key, key), make, cells)
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def values(self, column: Column) -> Array:
        """Return a column on these rows. It may be the column's own array."""
        return column.values if self._is_whole else column.values.T[..., self.mask].T

    def _sort(self, column: Column) -> tuple[tuple[float, float], Array, Array]:
        if self.counts is None:
            x = np.sort(self.values(column))
            x, ends = _without_repeats(x, np.arange(1, len(x) + 1, dtype=np.int32))
        else:
            x, index = np.unique(self.values(column), return_inverse=True)
            ends = np.bincount(index, self.counts).cumsum()
        low, high = x[[len(x) // 4, (len(x) - 1) * 3 // 4]].tolist()
        reach = np.inf if is_constant(low, high) else _LONGEST_TAIL * (high - low)
        limits = max(x[0], low - reach), min(x[-1], high + reach)
        if is_constant(*limits):
            return limits, np.zeros(1), ends[-1:]
        return limits, *_without_repeats(_unit_range(x, *limits), ends)

    def _sorted(self, column: Column) -> tuple[tuple[float, float], Array, Array]:
        """Return a number's range, its distinct `shares`, and the rows up to each."""
        return self.once(
            ("sorted", column), partial(self._sort, column), len(self.mask)
        )

    def _range(self, column: Column) -> tuple[float, float]:
        return self.once(("range", column), lambda: self._sorted(column)[0])

    def shares(self, column: Column) -> Array:
        """Return a number on these rows, as shares of its range."""
        return _unit_range(self.values(column), *self._range(column))

    def n_values(self, column: Column) -> int:
        """Count the distinct values of a number, or the levels of a factor."""
        return self.once(("n_values", column), lambda: len(self._sorted(column)[1]))

    def constant_within(self, column: Column) -> frozenset[int]:
        """Return the ways of clustering in whose clusters a control does not vary."""

        def find() -> frozenset[int]:
            parts = self.values(column).reshape(self.mask.sum(), -1).T
            return frozenset(
                at
                for at, way in enumerate(self.clusters)
                if all(is_nested(way, part) for part in parts)
            )

        return self.once(("within", column), find) if self.clusters else frozenset()

    def dummies(self, column: Column, codes: tuple[int, ...]) -> Column:
        """Return the indicators of some levels of a factor."""
        make = partial(_dummies, column, np.array(codes))
        return self.once(
            ("dummies", column, codes),
            lambda: Derived(f"levels of {column.name}", len(codes), make),
        )

    def numbers(self, column: Column) -> Column:
        """Return a factor as dummies, and a number centred, as a product needs them."""

        def make() -> Column:
            if column.levels is not None:
                present = np.flatnonzero(np.bincount(column.codes[self.mask]))
                return self.dummies(column, tuple(present[1:]))
            if column.values.ndim == 2 or self.n_values(column) < 2:
                return column
            mean = np.average(self.shares(column), weights=self.counts)
            line = partial(_line, column, *self._range(column), mean)
            return Derived(f"centred {column.name}", 1, line)

        if isinstance(column, Derived):
            return column
        return self.once(("numbers", column), make)

    def product(self, one: Column, other: Column) -> Column:
        """Return the interaction of two columns."""
        parts = self.numbers(one), self.numbers(other)
        name, width = f"{one.name} by {other.name}", parts[0].width * parts[1].width
        return self.once(
            ("product", *parts), lambda: Derived(name, width, partial(_product, *parts))
        )

    def _knots(self, column: Column, number: int) -> Array:
        def find() -> Array:
            return _inner_knots(*self._sorted(column)[1:], number)

        return self.once(("knots", column, number), find)

    def _spline(self, column: Column, curves: Splines, new: Array) -> Column:
        make = partial(_spline, column, *self._range(column), curves, new)
        return Derived(f"spline of {column.name}", len(new), make)

    def curve(self, column: Column, width: int) -> Column:
        """Return the `width` columns that a natural cubic spline adds to a line."""

        def make() -> Column:
            knots = self._knots(column, width)
            return self._spline(column, Splines(knots), knots)

        return self.once(("curve", column, width), make)

    def finer_curve(self, column: Column, width: int) -> tuple[Column, Splines] | None:
        """Return what more knots add to `curve`, and the splines on all the knots.

        They are up to 8, or 3 if it had too few.
        """

        def make() -> tuple[Column, Splines] | None:
            _, x, ends = self._sorted(column)
            if len(x) - 2 <= width:
                return None
            if width < INNER_KNOTS:
                new = self._knots(column, INNER_KNOTS)
            elif len(x) - 2 <= width + 2 * len(_FURTHER_KNOTS):
                new = x[1:-1]
            else:  # The ends are left out, since many rows may share one of them.
                shares = _further_shares(self.n_rows)
                new = _quantiles(x[1:-1], ends[1:-1] - ends[0], shares)
            inner = self._knots(column, width)
            if not len(new := np.array(sorted(set(new).difference(inner)))):
                return None
            curves = Splines([*inner, *new])
            return self._spline(column, curves, new), curves

        return self.once(("finer", column, width), make)
