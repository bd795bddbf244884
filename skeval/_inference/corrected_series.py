"""The likelihood ratio and its correction in a large model, as Taylor series.

Each null fit and each end of an interval would need a refit, and the information there,
which takes rows times columns squared. In a large sample, one pass over the rows gives
both as polynomials in s, the distance from the estimate in standard errors.

Along the profile, a row's predictor moves by u1 s + u2 s^2 + u3 s^3, and its
information by some E. With h its leverage on the untested columns for each unit of
information, their log determinant then changes by about

    sum(h E) - sum(h**2 E**2) / 2.

The second sum leaves out products of different rows, whose signs mostly cancel. They do
not where a treatment is in interactions, so a few random probes look for them. They are
summed if they show there, or if the model has few columns. Further out than its
`reach`, no series is used.
"""

from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval

from skeval._fitting.fit import Fit
from skeval._fitting.profile_series import LARGE_RADIUS, ProfileSeries, RowTerms, expand
from skeval._utils.linalg import blocks, dots, row_squares, triple_sums
from skeval._utils.typing import Array

_LEAST_WORK = 2**22  # With fewer rows times columns squared, the information is cheap.
_MANY_COLUMNS = 32
# The most that the first term left out of either series may move the corrected z.
_ERROR = 5e-5
_LARGEST_MOVE = 1.0  # of any row's predictor. The logistic's series diverges at pi.
# sum(h E**2 / information), over |s|. Even if no signs cancelled, the products of
# different rows would move z by a quarter of this.
_LARGEST_CHANGE = 0.04
# Products that add up to less than the second figure move a z of 4 by less than that.
_FEW_PRODUCTS = 1e-4
_PROBES, _PAIRED = 12, 8  # The first few meet all the others, in 60 different pairs.
_PAIRS = np.triu_indices(_PAIRED, 1, _PROBES)
_TINY = np.finfo(np.float32).tiny
_BLOCK_ROWS, _BLOCK_COLUMNS = 2**12, 24


def _leverages(fit: Fit) -> Array:
    """Return each row's leverage, over its information."""
    X, root = fit.likelihood.columns.in_single_precision, fit.root.astype(np.float32)
    leverages = np.zeros(len(X), np.float32)
    for columns in blocks(len(root), _BLOCK_COLUMNS):
        # The root is mostly triangular, and its zeros need no work.
        used = np.flatnonzero(root[:, columns].any(axis=1))[-1] + 1
        for rows in blocks(len(X), _BLOCK_ROWS):
            whitened = root[:used, columns].T @ X[rows, :used].T
            leverages[rows] += row_squares(whitened.T)
    return leverages


def _squared_change(fit: Fit, changes: Array, tested: Array) -> Array:
    """Return tr(M M), for M the relative change in the untested columns' information.

    `changes` are the rows', and `tested` has the tested directions, whitened.
    """
    Xt = fit.likelihood.columns.in_single_precision.T
    M = fit.root.T @ triple_sums(changes, Xt, len(Xt)) @ fit.root
    along = dots(M, tested[:, None])
    return np.sum(M**2, axis=(1, 2)) - 2 * row_squares(along) + dots(along, tested) ** 2


@cache
def _probes(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, size))


def _probed_change(
    fit: Fit, changes: Array, tested: Array, bends: Array, along: Array
) -> Array:
    """Estimate `_squared_change` as the mean of (v'M w)**2, for random signs v and w.

    The tested direction is taken out of both. M takes that to `along` times itself,
    less twice its bend, which is the profile's second term, whitened.
    """
    X, probes = fit.likelihood.columns.in_single_precision, _probes(len(fit.root))
    moves = (probes @ fit.root.T).astype(np.float32) @ X.T
    forms = triple_sums(changes, moves, _PAIRED)
    inside = tested @ probes.T
    images = 2 * bends @ probes.T - along[:, None] * inside / 2
    v, w = _PAIRS
    pairs = forms[:, v, w] + inside[:, v] * images[:, w] + inside[:, w] * images[:, v]
    return row_squares(pairs) / len(v)


class CorrectedSeries:
    """Polynomials in s, with a row for each power and a column for each coefficient."""

    def __init__(self, fit: Fit, series: ProfileSeries, by_row: RowTerms) -> None:
        u1, u2, (_, w, w1, w2, w3, w4), (f1, f2, f3, _) = by_row
        squares, mixed, leverages = u1 * u1, u1 * u2, _leverages(fit)
        cubes, h = squares * u1, leverages - squares
        # The gradient is zero along the profile, so s**5 has no term in u3.
        fifth = (mixed * u2) @ w1 + (cubes * u2) @ w2 / 3 + (cubes * squares) @ w3 / 60
        #: The likelihood ratio, over s**2.
        self.ratio = np.array([np.ones(len(h)), *series.ratio[:2], fifth])

        # Sums with u3 follow from its coefficients f3. Once whitened, their dot
        # products are those of the rows' moves, weighted by the information.
        slopes = (leverages * w1) @ fit.likelihood.columns.in_single_precision
        h_w1_u3 = series.terms[2] @ slopes + 2 * dots(f2, f3)
        first, second = h * u1, h * squares
        fourth = second * squares
        changes = u1 * w1
        if fit.likelihood.size < _MANY_COLUMNS:
            squared = _squared_change(fit, changes, f1)
        else:
            squared = row_squares(h * changes)
            products = _probed_change(fit, changes, f1, f2, cubes @ w1) - squared
            if (shown := products > _FEW_PRODUCTS).any():
                squared[shown] = _squared_change(fit, changes[shown], f1[shown])
        #: The change in the log determinant, over s.
        self.determinant = np.array(
            [
                first @ w1,
                (h * u2) @ w1 + second @ w2 / 2 - squared / 2,
                h_w1_u3 + (first * u2) @ w2 + (first * squares) @ w3 / 6,
                (second * u2) @ w3 / 2 + fourth @ w4 / 24,
            ]
        )

        # The size of each series' next term, with the information for its derivatives.
        next_ratio = (cubes * cubes / 360 + mixed * mixed / 2) @ w + row_squares(f3)
        next_determinant = (fourth * np.abs(u1)) @ w / 120
        # The products' next term is smaller than theirs by a typical row's move.
        next_products = squared * np.sqrt((fourth @ w) / (second @ w)) / 6
        limits = [
            (2 * _ERROR / next_ratio) ** (1 / 5),
            (2 * _ERROR / next_determinant) ** (1 / 4),
            (2 * _ERROR / np.abs(next_products)) ** (1 / 2),
            _LARGEST_MOVE / np.sqrt(squares.max(axis=1)),
            _LARGEST_CHANGE / (second @ (w1 / np.maximum(w, _TINY) * w1)),
        ]
        self.reach = np.min(limits, axis=0)

    def at(self, s: Array) -> tuple[Array, Array]:
        """Return the ratio and Skovgaard's log gamma; NaN beyond the reach."""
        s = np.where(np.abs(s) < self.reach, s, np.nan)
        ratio = polyval(s, self.ratio, tensor=False)
        change = s * polyval(s, self.determinant, tensor=False)
        return s**2 * ratio, (change + np.log(ratio)) / 2


def corrected_series(
    fit: Fit, rows: Array
) -> tuple[CorrectedSeries, Array] | tuple[None, None]:
    """Expand a large fit, if the profiles of some of these coefficients allow it.

    The first term also gives the rows' influences, in standard errors.
    """
    own, (n, d) = fit.likelihood, fit.likelihood.columns.shape
    if n * d**2 < _LEAST_WORK or not len(rows) or own.resolution < 1:
        return None, None
    series, by_row = expand(fit, rows)
    fit.known[rows.tobytes()] = series  # For the refits, if it does not reach.
    if by_row is None or not series.radius.max() > LARGE_RADIUS:
        return None, None
    return CorrectedSeries(fit, series, by_row), by_row.u1 * by_row.derivatives[0]
