"""The regression of treatments on controls, by which a model's terms are chosen."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from skeval._adjustment.basis import Derived, Rows
from skeval._data.absorb import Absorber, Projection
from skeval._data.columns import Column, compact
from skeval._data.dataset import Dataset
from skeval._data.sampling import sum_by
from skeval._utils.linalg import blocks, dots, row_squares
from skeval._utils.typing import Array

#: A direction that keeps less than this share of its variance is rounding error.
NOTHING_LEFT = 1e-9
_FEW_COLUMNS = 4  # BLAS is faster with their dot products than with a matrix product.
_BATCH_CELLS = 2**18
_TINY = np.finfo(float).tiny


def squares_by_row(values: Array) -> Array:
    """Return each row's sum of squares over some columns."""
    return values[0] ** 2 if len(values) == 1 else row_squares(values.T)


def whitener_from(products: Array) -> Array:
    """Return `whitener`, given the columns' dot products."""
    sizes, vectors = np.linalg.eigh(products)
    kept = sizes > NOTHING_LEFT
    return (vectors[:, kept] / np.sqrt(sizes[kept])).T


def whitener(values: Array) -> Array:
    """Return what makes columns orthonormal, given that none is longer than 1."""
    few = len(values) <= _FEW_COLUMNS
    return whitener_from(dots(values[:, None], values) if few else values @ values.T)


def orthonormal(values: Array) -> Array:
    """Return orthonormal columns that span some, of which none is longer than 1."""
    if len(values) == 1 and (size := np.vdot(values, values)) > NOTHING_LEFT:
        return values * size**-0.5
    return np.dot(whitener(values), values)


class Regression:
    """Weighted least squares on the rows of a model.

    Matrices are (columns, rows). Each row is multiplied by the root of its weight, so
    that weighted sums are plain dot products.
    """

    def __init__(self, data: Dataset, rows: Rows) -> None:
        self.rows = rows
        self.roots = rows.once("roots", lambda: self._roots(data), len(rows.mask))
        self.projection = None
        if data.fixed_effects:
            factors = [compact(c.codes[rows.mask]) for c in data.fixed_effects]
            self.projection = Projection(Absorber(factors), self.roots**2)
        #: The regressors, and what makes them orthonormal, in the order of entry.
        self.steps: list[tuple[Array, Array]] = []

    def _roots(self, data: Dataset) -> Array:
        """Return the roots of weights that add up to 1."""
        rows, given = self.rows, data.survey.weights
        weights = np.ones(rows.n_rows) if rows.counts is None else rows.counts
        if given:
            weights = weights * (rows.values(given) / rows.values(given).max())
        return np.sqrt(np.maximum(weights / weights.sum(), _TINY))

    def spreads(self, values: Array) -> Array:
        """Return each row's sum of squares, for one of the rows that it stands for."""
        squares = squares_by_row(values)
        return squares if self.rows.counts is None else squares / self.rows.counts

    def centred(self, values: Array) -> Array:
        """Centre and weight some columns, in place."""
        values -= (values @ self.roots**2)[:, None]
        values *= self.roots
        return values

    def standardised(self, column: Column) -> Array:
        """Return a term's columns with mean 0 and variance 1, or else zero."""
        column = column if column.levels is None else self.rows.numbers(column)
        values = self.rows.values(column).T.reshape(column.width, len(self.roots))
        if not isinstance(column, Derived):  # Its squares might overflow.
            values = values / np.maximum(np.abs(values).max(axis=1), _TINY)[:, None]
        # A constant becomes exactly zero.
        values = self.centred(np.subtract(values, values[:, :1], order="C"))
        lengths = np.sqrt(dots(values, values))
        values *= 1 / np.where(lengths > 0, lengths, 1)[:, None]
        return values

    def axes(self, column: Column, *lower: Column) -> Array:
        """Return orthonormal columns for what a term adds to its `lower` terms."""

        def make() -> Array:
            values = self.standardised(column)
            for at, term in enumerate(lower):
                own = self.axes(term, *lower[:at])
                values -= np.dot(values @ own.T, own)
            return orthonormal(values)

        cells = max(column.width, 1) * len(self.roots)
        return self.rows.once(("axes", column, *lower), make, cells)

    def residuals(self, values: Array) -> Array:
        """Return what the fixed effects and the regressors leave of centred columns."""
        if self.projection:
            values = self.projection.remove((values / self.roots).T).T * self.roots
        return self._net_of(self.steps, values)

    @staticmethod
    def _net_of(steps: list[tuple[Array, Array]], values: Array) -> Array:
        for regressors, turn in steps:
            slopes = turn.T @ (turn @ (regressors @ values.T))
            fitted = slopes.T @ regressors
            values = np.subtract(values, fitted, out=fitted)
        return values

    def each_residuals(self, terms: Sequence[Sequence[Column]]) -> Iterator[Array]:
        """Yield each term's residuals on all that has entered by then.

        A pass over the regressors costs about as much for one term as for several.
        """
        widths = [sum(column.width for column in term) for term in terms]
        cells = max(widths, default=1) * len(self.roots)
        for part in blocks(len(terms), _BATCH_CELLS // cells):
            columns = [column for term in terms[part] for column in term]
            found = self.residuals(np.vstack(list(map(self.standardised, columns))))
            done = len(self.steps)
            for own in np.split(found, np.cumsum(widths[part])[:-1]):
                yield self._net_of(self.steps[done:], own)

    def enter(self, residuals: Array) -> None:
        """Add regressors, of which those so far have been taken out."""
        self.steps.append((residuals, whitener(residuals)))

    def p_value(self, treatment: Array, term: Array, spreads: Array) -> float:
        """Test that two sets of residuals are unrelated, by a robust score test.

        The squared scores are divided by their mean variance, which is taken over the
        rows and over each way of clustering. The largest p-value counts. `spreads` are
        the term's.
        """
        scores = treatment @ term.T
        df, size = scores.size, float(np.sum(scores**2))
        variance = spreads @ squares_by_row(treatment)
        if not (size and variance):
            return 1.0
        p_values = [special.chdtrc(df, size * df / variance)]
        for way in self.rows.clusters:
            if (count := way.max() + 1) < 2:
                return 1.0
            sums = (sum_by(term * own, way) for own in treatment)
            variance = count * sum(own.var(axis=1, ddof=1).sum() for own in sums)
            p_values.append(special.fdtrc(df, count - 1, size / (variance or np.inf)))
        return max(p_values)
