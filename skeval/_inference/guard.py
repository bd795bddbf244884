"""The correction of a t statistic for skewness, which the manual calls the guard.

With a right-skewed outcome and a rare treatment, the treated rows often hold none of
the large values. The estimate is then too low just when its sandwich is too small. So
t has a heavy tail on the side opposite to the estimate's skewness g.
"""

from typing import NamedTuple

import numpy as np

from skeval._utils.typing import Array

# Past this t the divisor stops growing, or a huge effect could never be found.
_CAP = 4.0
_FLOOR_PER_SKEWNESS = 3.0


def skewness(values: Array, counts: Array | None = None) -> Array:
    """Return sum(v**3) / sum(v**2)**1.5 along the last axis; 0 for zeros."""
    squares = values * values
    weighted = squares if counts is None else squares * counts
    third = np.einsum("...n,...n->...", weighted, values)
    return np.nan_to_num(third / weighted.sum(axis=-1) ** 1.5)


def estimate_skewness(of_weights: Array, of_residuals: Array, n: Array | int) -> Array:
    """Return g, the skewness of c'e, from the `skewness` of c and of n residuals."""
    return of_weights * of_residuals * np.sqrt(n)


def pooled_error(weight_length: Array, residual_length: Array, n: Array | int) -> Array:
    """Return |c| |r| / sqrt(n), the standard error if all rows had one variance."""
    return weight_length * residual_length / np.sqrt(n)


class Guard(NamedTuple):
    """Divides t by ``max(1 + slope min(|t|, 4), floor) * inflation``.

    Where t and g have opposite signs, the slope is |g| / 3: the leading term of the
    Edgeworth expansion of t (Hall, 1992), in a form that has an inverse. Lognormal
    outcomes with 20 treated rows need it. The floor is ``min(3 |g|, 1) * pooled``,
    since treated rows that are all alike have a sandwich of nearly zero. A linear
    model of a rare event needs that. `link_guard` gives the last two fields.
    """

    skew: Array
    #: The pooled standard error over the sandwich one.
    pooled: Array
    inflation: Array | float = 1.0
    #: Added to the slope where t has its sign.
    link_slope: Array | float = 0.0

    def take(self, which: Array) -> "Guard":
        """Return the guard of some of the estimates."""
        return Guard(*(values[which] for values in np.broadcast_arrays(*self)))

    def _slope_and_floor(self, sign: Array | int) -> tuple[Array, Array]:
        opposed = np.maximum(-sign * self.skew, 0)
        floor = self.pooled * np.minimum(_FLOOR_PER_SKEWNESS * opposed, 1)
        return opposed / 3 + np.maximum(sign * self.link_slope, 0), floor

    def shrink(self, t: Array) -> Array:
        """Return the size of the corrected statistic."""
        size, (slope, floor) = np.abs(t), self._slope_and_floor(np.sign(t))
        divisor = np.maximum(1 + slope * np.minimum(size, _CAP), floor)
        return size / divisor / self.inflation

    def invert(self, critical: Array) -> Array:
        """Return the (K, 2) distances to the interval's ends, in standard errors."""
        critical, ends = critical * self.inflation, []
        for sign in (1, -1):  # At the lower end t is positive.
            slope, floor = self._slope_and_floor(sign)
            capped = critical * (1 + slope * _CAP)
            end = np.where(capped < _CAP, critical / (1 - slope * critical), capped)
            ends.append(np.fmax(end, critical * floor))
        return np.column_stack(ends)
