"""Absorb fixed effects: regress on their dummies without building them.

One factor needs only its levels' means. With more, the largest is eliminated in
that way, and conjugate gradients solve for the rest, on a sparse table of how the
levels cross (Abowd, Creecy and Kramarz, 2002).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from skeval._utils.typing import Array
from skeval.exceptions import FitError

# The error that may be left in a column, relative to its size.
# A poorly connected panel magnifies it by the square root of its condition number.
_TOLERANCE = 1e-13
# In exact arithmetic there is one step for each level at most. Rounding needs more.
_STEPS_PER_LEVEL, _SPARE_STEPS = 10, 100
# The rank of three or more factors takes a dense matrix of the later ones' levels.
# With more than _MAX_DENSE_ROWS rows, a few degrees of freedom are not worth that.
_MAX_DENSE_LEVELS, _MAX_DENSE_ROWS = 2000, 100_000
# A level with a smaller share of its rows left unexplained by the others is redundant.
_REDUNDANT_SHARE = 1e-9
_ROWS_PER_LEVEL = 30  # So many of the first rows mostly connect all the levels.
_FIRST_ROWS = 10_000  # These mostly show that two factors cross.
#: After absorbing, a combination of columns with a smaller norm may be only error.
PROJECTION_ERROR = 1e-9


def is_nested(inner: Array, outer: Array) -> bool:
    """Say whether the rows of each level of `inner` share a level of `outer`."""
    if np.array_equal(inner, outer):  # As when a fixed effect's levels are clusters.
        return True
    outer_of = np.empty(inner.max(initial=-1) + 1, dtype=outer.dtype)
    first = [slice(_FIRST_ROWS)] if len(inner) > _FIRST_ROWS else []
    for rows in (*first, slice(None)):
        outer_of[inner[rows]] = outer[rows]
        if not (outer_of[inner[rows]] == outer[rows]).all():
            return False
    return True


class Projection:
    """Weighted least squares on the dummies of some factors, the largest first."""

    def __init__(self, absorber: "Absorber", weights: Array | None) -> None:
        self.first, *self.rest = absorber.distinct
        self.weights = weights
        self.totals = self._totals(self.first)
        if self.rest:
            self.rest_totals = np.concatenate([self._totals(c) for c in self.rest])
            self.starts = np.cumsum([0, *(codes.max() + 1 for codes in self.rest)])
            self.crossings = self._table(self.first)
            self.transposed = self.crossings.T  # SciPy takes long to make this view.
            self.among = None
            if len(self.rest) > 1:
                self.among = sparse.vstack([self._table(c) for c in self.rest]).tocsr()

    def _totals(self, codes: Array) -> Array:
        """Sum the weights by level. Those that have all but vanished stay positive."""
        return np.maximum(np.bincount(codes, self.weights), 1e-200)

    def _table(self, codes: Array) -> sparse.csr_matrix:
        """Sum the weights over each level of `codes` and each of the other factors."""
        weights = np.ones(len(codes)) if self.weights is None else self.weights
        shifted = [own + at for own, at in zip(self.rest, self.starts, strict=False)]
        both = [codes] * len(shifted), shifted  # SciPy would copy them to int32.
        cells = tuple(np.concatenate(own, dtype=np.int32) for own in both)
        return sparse.csr_matrix((np.tile(weights, len(shifted)), cells))

    def _reduced(self, effects: Array) -> Array:
        """Multiply by the normal equations of the rest, net of the first factor."""
        own = self.rest_totals * effects if self.among is None else self.among @ effects
        return own - self.transposed @ (self.crossings @ effects / self.totals)

    def rank_of_rest(self) -> int:
        """Return what two or more later factors add to the rank of the first."""
        explained = self.transposed @ sparse.diags(1 / self.totals) @ self.crossings
        roots = np.sqrt(self.rest_totals)
        shares = (self.among - explained).toarray() / roots / roots[:, None]
        return int(linalg.lapack.dpstrf(shares, tol=_REDUNDANT_SHARE)[2])

    def _solve(self, target: Array, enough: float) -> Array:
        """Run conjugate gradients, preconditioned by the levels' total weights."""
        effects, left = np.zeros(len(target)), target.copy()
        direction = left / self.rest_totals
        size = left @ direction
        for _ in range(_STEPS_PER_LEVEL * len(target) + _SPARE_STEPS):
            if not size > enough:
                return effects
            image = self._reduced(direction)
            if not (curvature := direction @ image) > 0:
                return effects  # Only rounding error is left.
            effects += size / curvature * direction
            left -= size / curvature * image
            scaled = left / self.rest_totals
            size, before = left @ scaled, size
            direction = scaled + size / before * direction
        raise FitError("the fixed effects could not be absorbed")

    def fitted(self, values: Array) -> Array:
        """Return the fitted values of one column."""
        weighted = values if self.weights is None else values * self.weights
        means = np.bincount(self.first, weighted) / self.totals
        if not self.rest:
            return means[self.first]
        target = np.concatenate([np.bincount(codes, weighted) for codes in self.rest])
        enough = _TOLERANCE**2 * (weighted @ values)
        effects = self._solve(target - self.transposed @ means, enough)
        found = (means - self.crossings @ effects / self.totals)[self.first]
        for codes, start in zip(self.rest, self.starts, strict=False):
            found += effects[start:][codes]
        return found

    def remove(self, W: Array) -> Array:
        """Overwrite each column of W with its residuals, and return it."""
        for column in W.T:
            column -= self.fitted(column)
        return W


class Absorber:
    """The fixed effects of one set of rows: codes from 0, none unused."""

    def __init__(self, factors: Sequence[Array]) -> None:
        self.factors = sorted(factors, key=lambda codes: -codes.max(initial=-1))
        self._counts: dict[tuple[int, ...], int] = {}

    @cached_property
    def distinct(self) -> list[Array]:
        """The factors, less any that a finer one already absorbs."""
        kept: list[Array] = []
        for codes in self.factors:
            if not any(is_nested(finer, codes) for finer in kept):
                kept.append(codes)
        return kept

    @cached_property
    def rank(self) -> int:
        """The rank of the dummies, or an upper bound for three large factors.

        Two factors lose one effect for each connected component (Abowd, Creecy and
        Kramarz, 2002). Applying that to pairs can only overcount, which is safe.
        """
        factors = self.distinct
        first, *rest = (int(codes.max(initial=0)) + 1 for codes in factors)
        small = sum(rest) <= _MAX_DENSE_LEVELS and len(factors[0]) <= _MAX_DENSE_ROWS
        if len(rest) > 1 and small:
            return first + Projection(self, None).rank_of_rest()
        lost = sum(
            max(_n_components(earlier, factors[at]) for earlier in factors[:at])
            for at in range(1, len(factors))
        )
        return first + sum(rest) - lost

    def count(self, *clusters: Array) -> int:
        """Count the effects that can be told apart, less those nested in `clusters`.

        Nested effects cost a clustered variance no degrees of freedom, but for the
        intercept (Cameron and Miller, 2015).
        """
        key = tuple(map(id, clusters))  # The arrays outlive this cache.
        if key not in self._counts:
            nested = [c for c in self.factors if any(is_nested(c, w) for w in clusters)]
            free = Absorber(nested).rank - 1 if nested else 0
            self._counts[key] = self.rank - free
        return self._counts[key]


def _n_components(first: Array, second: Array) -> int:
    """Count the groups of levels of two factors that no row connects."""
    # Each level of the first is stood for by one level of the second that it meets.
    partners, size = np.empty(first.max() + 1, dtype=second.dtype), second.max() + 1
    partners[first] = second
    for rows in (slice(_ROWS_PER_LEVEL * size), slice(None)):
        ends = partners[first[rows]], second[rows]
        graph = sparse.csr_matrix((np.ones(len(ends[1]), bool), ends), (size, size))
        if (count := csgraph.connected_components(graph, directed=False)[0]) == 1:
            break
    return int(count)


def uninformative(
    factors: Sequence[Array], counts: Array | None, signs: Array | None
) -> tuple[Array, Array]:
    """Mark the singletons, and the rows of levels that separate the outcome.

    Each is fitted exactly by its own effect, and tells nothing about the rest
    (Correia, 2015). `signs` has the sign of the infinite effect that would fit a
    row, or 0. Dropping some rows can expose others, so this repeats.
    """
    n = len(factors[0])
    counts = np.ones(n) if counts is None else counts.copy()
    single, separated = np.zeros((2, n), dtype=bool)
    changed = True
    while changed:
        changed = False
        for codes in factors:
            sizes = np.bincount(codes, counts)
            levels = [(single, sizes == 1)]
            if signs is not None:
                one_way = np.abs(np.bincount(codes, counts * signs)) == sizes
                levels.append((separated, one_way & (sizes > 1)))
            for marks, found in levels:
                if found.any():
                    rows = found[codes] & (counts > 0)
                    marks[rows], counts[rows], changed = True, 0, True
    return single, separated
