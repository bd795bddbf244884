"""A guard for t statistics against skewness.

When a skewed outcome meets a rare treatment, the treated rows often miss the long
tail. The estimate is then far out on the short side just when its sandwich is small.
On that side t is divided by 1 + |g| min(|t|, 4) / 3, for g the estimate's skewness.
This is the leading term of the Edgeworth expansion of t (Hall, 1992), in a form that
is monotone and has an inverse.

A link that bends, such as the log, adds a term to that expansion. With rare events it
outweighs the first, and t is too large on the long side: see `link_guard.bend`.
"""

from typing import NamedTuple

import numpy as np

from skeval._utils.typing import Array

# Past this t the divisor stops growing, or a huge effect could never be found.
_CAP = 4.0
# If the treated rows are all alike, as with no event in a linear model, the sandwich
# can be any number of times too small. So on the short side it has a floor: this
# many times |g| of the standard error that pooled residuals give, and at most all.
_FLOOR_PER_SKEWNESS = 3.0


def skewness(values: Array, counts: Array | None = None) -> Array:
    """Return sum(v**3) / sum(v**2)**1.5 along the last axis; 0 for zeros."""
    squares = values * values
    weighted = squares if counts is None else squares * counts
    third = np.einsum("...n,...n->...", weighted, values)
    return np.nan_to_num(third / weighted.sum(axis=-1) ** 1.5)


class Guard(NamedTuple):
    """Each estimate's skewness, and its pooled standard error over its sandwich one."""

    skew: Array
    pooled: Array
    #: A further divisor, for both sides.
    stretch: Array | float = 1.0
    #: From `link_guard.bend`. It acts on the side that has its sign.
    bend: Array | float = 0.0

    def take(self, which: Array) -> "Guard":
        """Return the guard of some of the estimates."""
        return Guard(*(values[which] for values in np.broadcast_arrays(*self)))

    def _side(self, sign: Array | int) -> tuple[Array, Array]:
        """Return the divisor's slope in |t| and its floor, where t has this sign."""
        short = np.maximum(-sign * self.skew, 0)
        floor = self.pooled * np.minimum(_FLOOR_PER_SKEWNESS * short, 1)
        return short / 3 + np.maximum(sign * self.bend, 0), floor

    def shrink(self, t: Array) -> Array:
        """Return the size of the guarded statistic."""
        size, (slope, floor) = np.abs(t), self._side(np.sign(t))
        divisor = np.maximum(1 + slope * np.minimum(size, _CAP), floor)
        return size / divisor / self.stretch

    def reach(self, critical: Array) -> Array:
        """Return how many standard errors the (K, 2) ends lie from the estimates."""
        critical, ends = critical * self.stretch, []
        for sign in (1, -1):  # At the lower end t is positive.
            slope, floor = self._side(sign)
            capped = critical * (1 + slope * _CAP)
            end = np.where(capped < _CAP, critical / (1 - slope * critical), capped)
            ends.append(np.maximum(end, critical * floor))
        return np.column_stack(ends)
