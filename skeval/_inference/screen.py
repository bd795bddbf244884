"""The same outcomes on each of many columns alone, as in a screen of features.

The residuals are y - b c, for a column c and an outcome y that are centred and have
length 1, and b = sum(c y). So each sum that a test needs is a polynomial in b, whose
coefficients are products of a power of the columns with a power of the outcomes.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from skeval._inference.batched import AdjustedMoments, LinearBatch, Moments
from skeval._inference.bell_mccaffrey import satterthwaite
from skeval._inference.stacked import is_regular
from skeval._utils.linalg import blocks, dots
from skeval._utils.typing import Array

_BLOCK_CELLS, _LEAST_ROWS = 2**15, 16  # of the columns at a time, to stay in the cache
# A polynomial loses digits where its terms cancel: if less than this share of an
# outcome is unexplained, or if one row has most of a column's variance.
_LEAST_UNEXPLAINED, _LARGEST_FOURTH_MOMENT = 1e-2, 0.25


class Screen(LinearBatch):
    """Least squares for (O, n) outcomes, on each of (S, n) columns in any layout."""

    def __init__(self, columns: Array, Y: Array) -> None:
        self.columns, n = columns, Y.shape[1]
        self.n, self.df_residual = n, np.array(n - 2)
        self._means, self._origins = columns @ np.full(n, 1 / n), Y.mean(axis=1)
        Y = Y - self._origins[:, None]
        totals = np.sqrt(dots(Y, Y))
        self._y, self._totals = Y / totals[:, None], totals[:, None, None]
        self._sum_powers()
        self._b = b = self._sum(1, 1)
        self._unexplained = 1 - b**2
        self.estimates, self.units = b * self._totals / n**0.5, n**0.5 / self._lengths
        self.weight_lengths = np.array(n**-0.5)
        self.residual_lengths = self._totals * np.sqrt(self._unexplained)
        self.log_likelihoods = -(self.residual_lengths[..., 0] ** 2) / 2
        #: The outcomes' standard deviations.
        self.spreads = self._totals / np.sqrt(n - 1)
        regular = self._unexplained > _LEAST_UNEXPLAINED
        regular &= self._c4 < _LARGEST_FOURTH_MOMENT
        regular &= is_regular(self._means[:, None], self._lengths, n)
        self.regular = regular[..., 0] & is_regular(self._origins, totals, n)[:, None]

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield some rows of the centred columns, and the powers 0 to 3 of y there."""
        y = self._y
        powers = np.vstack([np.ones(self.n), y, y * y, y * y * y])
        size = max(_BLOCK_CELLS // len(self.columns), _LEAST_ROWS, len(powers))
        for rows in blocks(y.shape[1], size):
            yield self.columns[:, rows].T - self._means, powers[:, rows]

    def _sum_powers(self) -> None:
        count = len(self._y)
        sums = np.zeros((3, 1 + 3 * count, len(self.columns)))
        fourth = np.zeros(len(self.columns))
        for x, powers in self._blocks():
            squares = x * x
            sums[0] += powers @ x
            sums[1] += powers @ squares
            x *= squares
            sums[2] += powers @ x
            fourth += np.einsum("ns,ns->s", squares, squares)
        self._lengths = np.sqrt(sums[1, 0])[:, None]
        scales = np.array([self._lengths**power for power in (1, 2, 3)])
        self._sums = sums[..., None] / scales[:, None]
        self._c3, self._c4 = self._sums[2, 0], fourth[:, None] / self._lengths**4

    def _sum(self, of_c: int, of_y: int) -> Array:
        """Return the sums of a power of c times a power of y."""
        count = len(self._y)
        if not of_c:
            return np.sum(self._y**of_y, axis=1)[:, None, None]
        return self._sums[of_c - 1, 1 + (of_y - 1) * count : 1 + of_y * count]

    @cached_property
    def _r3(self) -> Array:
        b, S = self._b, self._sum
        r3 = S(0, 3) - 3 * b * S(1, 2) + 3 * b**2 * S(2, 1) - b**3 * self._c3
        return r3 / self._unexplained**1.5

    @property
    def moments(self) -> Moments:
        """What the cautions of the F test need."""
        b, S, c4, left = self._b, self._sum, self._c4, self._unexplained
        r4 = S(0, 4) - 4 * b * S(1, 3) + 6 * b**2 * S(2, 2) - 4 * b**3 * S(3, 1)
        c2r2 = S(2, 2) - 2 * b * S(3, 1) + b**2 * c4
        return Moments(self._c3, c4, self._r3, (r4 + b**4 * c4) / left**2, c2r2 / left)

    @property
    def adjusted(self) -> AdjustedMoments:
        """What the leverage test needs. A row's leverage is 1 / n + c**2."""
        n, count, b = self.n, len(self._y), self._b
        by_a2, by_a2c = np.zeros((2, 1 + 3 * count, len(self.columns)))
        a2c2, a4 = np.zeros((2, len(self.columns)))
        scales = 1 / self._lengths.T
        for c, powers in self._blocks():
            c *= scales
            c2 = c * c
            a2 = c2 / (1 - 1 / n - c2)
            c *= a2
            by_a2 += powers @ a2
            by_a2c += powers @ c
            a2c2 += np.einsum("ns,ns->s", a2, c2)
            a4 += np.einsum("ns,ns->s", a2, a2)
        a2y2, a2cy = by_a2[1 + count : 1 + 2 * count], by_a2c[1 : 1 + count]
        a2r2 = a2y2[..., None] - 2 * b * a2cy[..., None] + b**2 * a2c2[:, None]
        mixed = by_a2c[0] / n**0.5
        crossed = np.transpose([[by_a2[0] / n, mixed], [mixed, a2c2]])
        df = satterthwaite(1.0, 2 * a2c2 - a4, crossed)[:, None]
        return AdjustedMoments(self._c3, self._r3, a2r2 / self._unexplained, df)

    def slopes(self, outcome: int, model: int) -> Array:
        """Return a model's coefficients on its own standardised column."""
        return np.array([self._origins[outcome], self.estimates[outcome, model, 0]])

    def influences(self, outcome: int, models: slice) -> Array:
        """Return each row's influence on some models' estimates."""
        c = (self.columns[models] - self._means[models, None]) / self._lengths[models]
        residuals = self._y[outcome] - self._b[outcome, models] * c
        return (c * residuals * (self._totals[outcome] / self.n**0.5))[:, None]
