"""The likelihood ratio and its correction in a large model, as Taylor series.

Each null fit and each end of an interval would need a refit, and the information there,
which takes rows times columns squared. In a large sample, one pass over the rows gives
both as polynomials in s, the distance from the estimate in standard errors.

Along the profile, a row's predictor moves by u1 s + u2 s^2 + u3 s^3, and its
information by some E. With h its leverage on the untested columns for each unit of
information, their log determinant then changes by about

    sum(h E) - sum(h**2 E**2) / 2.

This leaves out products of different rows, whose signs all but cancel. Further out than
its `reach`, a series is not used.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from skeval._fitting.fit import Fit
from skeval._fitting.likelihood import Ordinary
from skeval._fitting.profile_series import LARGE_RADIUS, ProfileSeries, profile_series
from skeval._utils.linalg import blocks, dots, row_squares
from skeval._utils.typing import Array

_LEAST_COLUMNS, _LEAST_WORK = 32, 2**24  # A smaller model's information is cheap.
# The most that the first term left out of either series may move the corrected z.
_ERROR = 5e-5
_LARGEST_MOVE = 1.0  # of any row's predictor. The logistic's series diverges at pi.
# sum(h E**2 / information), over |s|. Even if no signs cancelled, the products that are
# left out would move z by a quarter of this.
_LARGEST_CHANGE = 0.04
_BLOCK_ROWS = 2**12


def _leverages(fit: Fit) -> Array:
    """Return each row's leverage, over its information."""
    X, root = fit.likelihood.columns.in_single_precision, fit.root.astype(np.float32)
    parts = (root.T @ X[rows].T for rows in blocks(len(X), _BLOCK_ROWS))
    return np.concatenate([row_squares(part.T) for part in parts])


class CorrectedSeries(NamedTuple):
    """Polynomials in s for K coefficients. Each has a row of terms for each power."""

    ratio: Array  # The likelihood ratio, over s**2.
    determinant: Array  # The change in the log determinant.
    reach: Array

    @classmethod
    def of(cls, fit: Fit, rows: Array) -> "CorrectedSeries | None":
        """Expand a large fit, if some of its coefficients' profiles allow it."""
        own, (n, d) = fit.likelihood, fit.likelihood.columns.shape
        if type(own) is not Ordinary or not len(rows) or own.resolution < 1:
            return None
        if d < _LEAST_COLUMNS or n * d**2 < _LEAST_WORK:
            return None
        series = profile_series(fit, rows)
        return cls._expand(fit, series) if series.radius.max() > LARGE_RADIUS else None

    @classmethod
    def _expand(cls, fit: Fit, series: ProfileSeries) -> "CorrectedSeries":
        X = fit.likelihood.columns.in_single_precision
        w, w1, w2, w3, w4 = fit.likelihood.information_derivatives(fit.coef)
        moves = np.concatenate(series.terms[:3]).astype(np.float32) @ X.T
        u1, u2, u3 = np.split(moves, 3)
        squares, mixed = u1 * u1, u1 * u2
        cubes, h = squares * u1, _leverages(fit) - squares
        # The gradient is zero along the profile, so s**5 has no term in u3.
        fifth = (mixed * u2) @ w1 + (cubes * u2) @ w2 / 3 + (cubes * squares) @ w3 / 60
        first, second = h * u1, h * squares
        fourth = second * squares
        shares = first * w1
        determinant = [
            np.zeros(len(h)),
            first @ w1,
            (h * u2) @ w1 + second @ w2 / 2 - dots(shares, shares) / 2,
            (h * u3) @ w1 + (first * u2) @ w2 + (first * squares) @ w3 / 6,
            (second * u2) @ w3 / 2 + fourth @ w4 / 24,
        ]
        # No derivative of the information is larger than the information itself.
        sixth = (cubes * cubes) @ w / 360 + (mixed * mixed) @ w / 2 + (u3 * u3) @ w
        reaches = [
            (2 * _ERROR / sixth) ** (1 / 5),
            (2 * _ERROR / ((fourth * np.abs(u1)) @ w / 120)) ** (1 / 4),
            _LARGEST_MOVE / np.sqrt(squares.max(axis=1)),
            _LARGEST_CHANGE / (second @ np.nan_to_num(w1 / w * w1)),
        ]
        ratio = [np.ones(len(h)), *series.ratio[:2], fifth]
        return cls(np.array(ratio), np.array(determinant), np.min(reaches, axis=0))

    def at(self, s: Array) -> tuple[Array, Array]:
        """Return the ratio and Skovgaard's log gamma; NaN beyond the reach."""
        s = np.where(np.abs(s) < self.reach, s, np.nan)
        ratio, determinant = (polyval(s, own, tensor=False) for own in self[:2])
        return s**2 * ratio, (determinant + np.log(ratio)) / 2
