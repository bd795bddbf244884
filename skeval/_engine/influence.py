"""Estimates with their influences: all that is needed to compare or combine tests.

A unit's *influence* is how much it moves an estimate. The variance of any sum of
estimates is the sum of squares of the same sum of their influences.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skeval._data.design import MAX_CELLS
from skeval._data.units import CommonUnits, Units
from skeval._utils.linalg import blocks
from skeval._utils.parallel import numerics
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.strategies import Strategy

MAX_COEFFICIENTS = 10_000
# More influences than this are stored in float32. Their rounding errors average out
# over the units, and their products are taken in float64, a block at a time.
_SINGLE_PRECISION_CELLS, _BLOCK_CELLS = 2**25, 2**21
_WITHOUT_CORRELATION = (
    "Use BY, or ClosedEBH with NormalCalibrator, which need no correlation; or Pool a "
    "grid first."
)


class Influence(NamedTuple):
    """One tested hypothesis's (df,) estimates, and the units' influence on them."""

    row: int  # In the results table.
    estimates: Array
    values: Array  # Of shape (df, units.size).
    units: Units
    n_units: int  # How many of them the model used.
    strategy: Strategy
    scale: float = 1.0  # Takes `estimates` and `values` to the user's own units.


Visitor = Callable[[Influence], None]


@dataclass(frozen=True)
class Scores:
    """Standardised coefficients, their correlation, and each one's hypothesis."""

    z: Array
    correlation: Array
    groups: Array
    n_units: float  # The independent rows or clusters behind the correlation.


def check_correlation_size(df: Array, n_rows: int) -> None:
    """Refuse a correlation that is too large, before anything is allocated."""
    count = int(np.nan_to_num(df, nan=1).sum())
    if count > MAX_COEFFICIENTS or count * n_rows > MAX_CELLS // 2:
        raise InputError(
            f"The correlation of {count:,} coefficients over {n_rows:,} rows is too "
            f"large: the limits are {MAX_COEFFICIENTS:,} coefficients, and "
            f"{MAX_CELLS // 2:,} for their product. {_WITHOUT_CORRELATION}"
        )


def _without_negative_variances(correlation: Array) -> Array:
    """Zero negative eigenvalues, as Cameron, Gelbach and Miller (2011) do."""
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(np.maximum(values, 0))
    # An untested row is all zeros, and stays so.
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1)
    return root @ root.T


class _Collector:
    """Gathers influences in one matrix, as they come, and correlates them."""

    def __init__(self, df: Array) -> None:
        self.df, self.starts = df, np.cumsum(df) - df
        self.estimates = np.full(df.sum(), np.nan)
        #: Each influence without its values, which have their rows in `values`.
        self.parts: list[Influence] = []
        self.values = np.zeros((df.sum(), 0))

    def _rows(self, part: Influence) -> slice:
        return slice(self.starts[part.row], self.starts[part.row] + self.df[part.row])

    def _widen(self, size: int) -> None:
        if size > (old := self.values).shape[1]:
            large = len(old) * size > _SINGLE_PRECISION_CELLS
            self.values = np.zeros((len(old), size), np.float32 if large else float)
            self.values[:, : old.shape[1]] = old

    def add(self, part: Influence) -> None:
        self._widen(part.values.shape[1])
        rows = self._rows(part)
        sizes = np.maximum(part.values.max(axis=1), -part.values.min(axis=1))
        sizes[sizes == 0] = 1  # At this scale no square overflows.
        self.estimates[rows] = part.estimates / sizes
        own = self.values[rows, : part.values.shape[1]]
        np.divide(part.values, sizes[:, None], out=own)
        self.parts.append(part._replace(values=sizes))

    def scores(self) -> Scores:
        """Return the correlation. An untested row has one missing score."""
        common = CommonUnits([part.units for part in self.parts])
        n_units = min([common.count, *(part.n_units for part in self.parts)])
        self._widen(common.size)
        for part in self.parts if common.codes is not None else ():
            own = self.values[self._rows(part)]
            own[:, : common.size] = common.gather(own[:, : part.units.size], part.units)
        covariance = np.zeros((len(self.values),) * 2)
        signs = common.units.signed(np.ones(common.size))
        plain = (signs == 1).all()  # BLAS then needs half the work.
        for units in blocks(
            common.size, max(_BLOCK_CELLS // len(self.values), len(self.values))
        ):
            own = self.values[:, units].astype(float, copy=False)
            covariance += own @ (own if plain else own * signs[units]).T
        errors = np.sqrt(covariance.diagonal())
        errors[errors == 0] = 1
        covariance /= errors
        covariance /= errors[:, None]
        if len(common.units.labels) > 1:
            covariance = _without_negative_variances(covariance)
        np.clip(covariance, -1, 1, out=covariance)
        np.fill_diagonal(covariance, 1)
        groups = np.arange(len(self.df)).repeat(self.df)
        return Scores(self.estimates / errors, covariance, groups, n_units)


class Influences(ABC):
    """The `Influence` of each tested row of a results table.

    `fit_transform` passes one on, as the attribute ``rows`` of its frame. `df` has
    the degrees of freedom of every row, and `n_rows` counts the rows of X.
    """

    def __init__(self, df: Sequence[float] | Array, n_rows: int) -> None:
        self.df, self.n_rows = np.nan_to_num(df, nan=1).astype(int), n_rows

    @abstractmethod
    def visit(self, visitor: Visitor) -> None:
        """Call the visitor with each, in any order. It must not write to them."""

    def scores(self) -> Scores:
        """Return the standardised coefficients, and their correlation."""
        check_correlation_size(self.df, self.n_rows)
        collector = _Collector(self.df)
        try:
            with numerics():
                self.visit(collector.add)
                return collector.scores()
        except MemoryError:
            raise InputError(
                f"There is too little memory for the correlation of {self.df.sum():,} "
                f"coefficients over {self.n_rows:,} rows. {_WITHOUT_CORRELATION}"
            ) from None


class StoredInfluences(Influences):
    """Influences that are all in memory."""

    def __init__(
        self, tested: list[Influence], df: Sequence[float] | Array, n_rows: int
    ) -> None:
        super().__init__(df, n_rows)
        self.tested = tested

    def visit(self, visitor: Visitor) -> None:
        """Call the visitor with each."""
        for influence in self.tested:
            visitor(influence)
