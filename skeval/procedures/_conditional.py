"""Conditional e-BH: the dependence-adjusted BY rule of Fithian and Lei (2022).

Hypothesis i, with BH-adjusted p-value q, earns the e-value K / (alpha R) if

    E[ 1{i in BH_q(z(t))} / R(t) ] <= alpha / K,   R(t) = |BY_alpha(z(t)) + {i}|,

where z(t) moves z_i to t, drawn from its null law, and moves the other scores
by their correlation with it. The integrand is a step function. It is bounded
above and below on cells of t, which are halved until the bounds decide.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from skeval._utils.checks import check_number, check_values
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.procedures._step_up import (
    SLACK,
    bh_count,
    by,
    check_size,
    ebh,
    fill_missing,
    harmonic,
)

MAX_TESTS = 10_000
_MAX_ROUNDS = 40
_MAX_CELLS = 64  # halved in one round
_TOLERANCE = 1e-5  # of the integral; a closer call than this is not a discovery
_LARGEST_SCORE = 1e3


def _chi2_sf(squares: Array, df: Array) -> Array:
    """Return chi-square p-values, with the last axis running along `df`."""
    p = special.erfc(np.sqrt(squares / 2))
    several = df > 1
    if several.any():
        p[..., several] = special.chdtrc(df[several], squares[..., several])
    return p


@dataclass(frozen=True)
class _Path:
    """Squared radii ``a + 2 b t + c t**2`` of all hypotheses as t moves."""

    own: int
    a: Array
    b: Array
    c: Array
    df: Array

    def integrand_bounds(self, t: Array, q: float, by_level: float) -> Array:
        """Bound the integrand below and above on cells, given as rows (from, to)."""

        def squares(at: Array) -> Array:
            return np.maximum(self.a + at * (2 * self.b + at * self.c), 0)

        low, high = t.min(axis=1, keepdims=True), t.max(axis=1, keepdims=True)
        vertex = -self.b / np.maximum(self.c, 1e-300)
        weakest = squares(np.clip(vertex, low, high))
        strongest = np.maximum(squares(low), squares(high))
        # A hypothesis whose p-value stays above q is in neither selection.
        matters = _chi2_sf(strongest.max(axis=0), self.df) * SLACK <= q
        matters[self.own] = True
        p = _chi2_sf(np.stack([weakest, strongest])[..., matters], self.df[matters])
        size = len(self.df)
        own = p[..., matters[: self.own].sum()] * size * SLACK
        p.sort()
        selected = own <= q * bh_count(p, q, size)
        n_by = bh_count(p, by_level, size)
        return selected / (n_by + (own > by_level * n_by))[::-1]


def _is_calibrated(path: _Path, p: float, q: float, alpha: float) -> bool:
    """Say whether the integral is at most alpha / K, in the scale of p(t)."""
    size, df = len(path.df), path.df[path.own]
    budget, by_level = alpha / size, alpha / harmonic(size)
    floor = budget * _TOLERANCE / 10
    knots = np.unique([floor, *np.geomspace(budget / 8, q, 9), max(p, floor)])
    signs = [1.0, -1.0] if df == 1 else [1.0]
    # A cell is a row: its two p-values, the sign of t, and its two bounds.
    fresh = np.vstack(
        [np.c_[knots[:-1], knots[1:], [s] * len(knots[1:])] for s in signs]
    )
    cells = np.empty((0, 5))
    for _ in range(_MAX_ROUNDS):
        t = np.sqrt(special.chdtri(df, fresh[:, :2])) * fresh[:, 2:]
        mass = (fresh[:, 1] - fresh[:, 0]) / len(signs)
        bounds = path.integrand_bounds(t, q, by_level) * mass
        cells = np.vstack([cells, np.c_[fresh, bounds.T]])
        lower, upper = cells[:, 3].sum(), cells[:, 4].sum() + floor
        if upper <= budget:
            return True
        if lower > budget or upper - lower < budget * _TOLERANCE:
            break
        gap = cells[:, 4] - cells[:, 3]
        widest = np.argsort(-gap, kind="stable")[:_MAX_CELLS]
        widest = widest[gap[widest] >= gap.max() / 4]
        start, stop, sign = cells[widest, :3].T
        middle = np.sqrt(start * stop)
        fresh = np.vstack([np.c_[start, middle, sign], np.c_[middle, stop, sign]])
        cells = np.delete(cells, widest, axis=0)
    return False


def _whiten(z: Array, correlation: Array, groups: Array) -> tuple[Array, Array]:
    """Make the coefficients within each hypothesis uncorrelated."""
    tied = np.flatnonzero(np.bincount(groups) > 1)
    if len(tied):
        z, correlation = z.copy(), correlation.copy()
    for group in tied:
        block = np.flatnonzero(groups == group)
        values, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
        root = (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.T
        z[block] = root @ z[block]
        correlation[block] = root @ correlation[block]
        correlation[:, block] = correlation[:, block] @ root
    return z, correlation


def conditional_e_values(
    z: Array, correlation: Array, groups: Array, alpha: float, p: Array | None = None
) -> Array:
    """Build one e-value for each of the groups 0, ..., K - 1.

    Given `p`, each group keeps its direction and is scaled to match its p-value.
    """
    df = np.bincount(groups)
    size = len(df)
    z, correlation = _whiten(z, correlation, groups)
    radius = np.sqrt(np.bincount(groups, z**2))
    direction = np.where(radius[groups] > 0, z, 1.0)
    direction /= np.sqrt(np.bincount(groups, direction**2))[groups]
    if p is None:
        p = _chi2_sf(radius**2, df)
    else:
        radius = np.sqrt(special.chdtri(df, np.maximum(p, 1e-300)))
    z = direction * radius[groups]

    q = stats.false_discovery_control(p)
    in_by = by(p, alpha)
    earned = in_by.copy()  # The BY theorem bounds the integral for these.
    for i in np.flatnonzero(~in_by & (q <= 2 * alpha) & (p < 1)):
        slope = direction[groups == i] @ correlation[groups == i]
        origin = z - slope * radius[i]
        terms = (np.bincount(groups, v) for v in (origin**2, origin * slope, slope**2))
        a, b, c = terms
        earned[i] = _is_calibrated(_Path(int(i), a, b, c, df), p[i], q[i], alpha)
    return earned * size / (alpha * (in_by.sum() + ~in_by))


def _read_correlation(correlation: ArrayLike, known: Array) -> Array:
    """Check a correlation matrix, ignoring the rows of missing scores."""
    size = len(known)
    matrix = check_values(correlation, "correlation", -1 - 1e-8, 1 + 1e-8, ndim=2)
    if matrix.shape != (size, size):
        raise InputError(f"correlation must be {size} x {size}; got {matrix.shape}.")
    identity = np.eye(size)
    matrix = np.where(np.outer(known, known), matrix, identity)
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise InputError("correlation must be symmetric, with ones on its diagonal.")
    try:
        np.linalg.cholesky(matrix + 1e-6 * identity)
    except np.linalg.LinAlgError:
        raise InputError("correlation must be positive semi-definite.") from None
    return matrix


def conditional_ebh(
    z: ArrayLike,
    correlation: ArrayLike,
    alpha: float = 0.05,
    *,
    groups: ArrayLike | None = None,
) -> Array:
    """Select by conditional calibration of two-sided normal tests.

    Parameters
    ----------
    z : array-like of shape (n_coefficients,)
        At most 10,000 jointly normal scores, standard normal under the null.
        NaN counts in the family and is never rejected.
    correlation : array-like of shape (n_coefficients, n_coefficients)
        Their correlation matrix, which may be singular.
    alpha : float, default=0.05
        The false discovery rate, controlled under any correlation.
    groups : array-like of shape (n_coefficients,), optional
        Labels that tie coefficients into one chi-square hypothesis.

    Returns
    -------
    ndarray of bool, of shape (K,)
        True for a discovery: one entry for each score, or for each group in
        sorted order of the labels. Those of BY are always among them.

    Examples
    --------
    >>> import numpy as np
    >>> from skeval.procedures import conditional_ebh
    >>> conditional_ebh([4.0, -2.4, 0.3], np.eye(3))
    array([ True,  True, False])
    """
    check_number(alpha, "alpha", 0, 1)
    scores = check_values(z, "z", -np.inf)
    check_size(len(scores), MAX_TESTS, "Conditional e-BH")
    labels = np.arange(len(scores)) if groups is None else np.asarray(groups)
    if labels.shape != scores.shape:
        raise InputError(f"groups must have shape {scores.shape}; got {labels.shape}.")
    if not len(scores):
        return np.zeros(0, dtype=bool)
    codes = np.unique(labels, return_inverse=True)[1]
    known = np.bincount(codes, np.isnan(scores))[codes] == 0
    matrix = _read_correlation(correlation, known)
    scores = fill_missing(np.where(known, scores, np.nan), 0.0)
    scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    return ebh(conditional_e_values(scores, matrix, codes, alpha), alpha)
