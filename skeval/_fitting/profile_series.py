"""The Taylor series of a profile likelihood, which gives constrained fits their start.

Fix one coefficient s standard errors from its estimate, and maximise over the others.
The coefficients change by f1 s + f2 s^2 + f3 s^3 + f4 s^4, and the likelihood ratio is
s^2 (1 + a s + b s^2 + c s^3). For a canonical link each term takes two products with
X. Most refits from there converge at their first evaluation.
"""

from typing import NamedTuple

import numpy as np

from skeval._fitting.fit import Fit
from skeval._fitting.likelihood import Ordinary
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array

# The series is used while its later terms are under this share of the first.
_LATER_TERMS = 0.3
#: With this radius, three terms meet a refit's tolerance within 4 standard errors.
LARGE_RADIUS = 30
# Its work arrays have a row for each coefficient. Larger ones cost more than they save.
_MAX_CELLS = 2**21


class ProfileSeries(NamedTuple):
    """The series for some coefficients, each a row on the fit's own."""

    errors: Array  # The standard errors, at unit dispersion.
    terms: Array  # f1 to f4, of shape (4, k, d).
    ratio: Array  # a, b and c, of shape (3, k).
    #: Past this many standard errors, the first term alone is the safer guess.
    radius: Array

    def take(self, which: Array) -> "ProfileSeries":
        """Return the series of some of the coefficients."""
        parts = self.terms[:, which], self.ratio[:, which], self.radius[which]
        return ProfileSeries(self.errors[which], *parts)

    def moves(self, s: Array) -> Array:
        """Return how all the coefficients change, for each one's move of `s`."""
        x = np.where(np.abs(s) < self.radius, s, 0)[:, None]
        f1, f2, f3, f4 = self.terms
        return s[:, None] * (f1 + x * (f2 + x * (f3 + x * f4)))

    def distances(self, roots: Array) -> Array:
        """Return the s at which the likelihood ratio has these signed roots."""
        (a, b, c), x = self.ratio, np.where(np.abs(roots) < self.radius, roots, 0)
        # The series of the root, reverted.
        third, fourth = 5 * a**2 / 8 - b / 2, 3 * a * b / 2 - a**3 - c / 2
        return roots * (1 + x * (-a / 2 + x * (third + x * fourth)))


class RowTerms(NamedTuple):
    """The predictors' change u1 s + u2 s^2, and the `row_derivatives`."""

    u1: Array
    u2: Array
    derivatives: Array
    whitened: Array  # f1 to f4, before they are multiplied by the fit's root.


def _radius(terms: Array, ratio: Array) -> Array:
    # On orthogonal columns, the coefficients' lengths are those of the predictors.
    lengths = np.sqrt(np.einsum("tkd,tkd->tk", terms, terms))
    rates = [
        lengths[1] / lengths[0],
        np.abs(ratio[0]) / 2,
        np.sqrt(lengths[2] / lengths[0]) / 2,
    ]
    return _LATER_TERMS / np.maximum.reduce(rates)


def expand(fit: Fit, rows: Array) -> tuple[ProfileSeries, RowTerms | None]:
    """Return the series, and its terms for each row unless it has only the first."""
    terms, whitened = np.zeros((2, 4, *rows.shape))
    ratio, tested = np.zeros((3, len(rows))), rows @ fit.root
    errors = np.sqrt(row_squares(tested))
    tested /= errors[:, None]
    whitened[0], terms[0] = tested, tested @ fit.root.T
    own, family = fit.likelihood, fit.likelihood.family
    affordable = len(rows) * len(own.y) <= _MAX_CELLS
    curved = family.is_canonical and not family.is_linear
    if not (isinstance(own, Ordinary) and curved and affordable):
        return ProfileSeries(errors, terms, ratio, np.zeros(len(rows))), None
    # The later terms are small, so float32 is enough.
    X = own.columns.in_single_precision
    derivatives = own.row_derivatives(fit.coef)
    w1, w2, w3 = derivatives[2:5]

    def extend(order: int, scores: Array) -> None:
        """Solve for a term, given the part of the rows' scores of that order."""
        gradient = (X.T @ scores.T).T @ fit.root
        along = (gradient * tested).sum(axis=1)
        whitened[order - 1] = along[:, None] * tested - gradient
        terms[order - 1] = whitened[order - 1] @ fit.root.T
        ratio[order - 2] = 2 * along / (order + 1)

    def predictors(order: int) -> Array:
        return terms[order - 1].astype(X.dtype) @ X.T

    # These are the powers of s in w1 e^2 / 2 + w2 e^3 / 6 + w3 e^4 / 24, for the
    # change e = u1 s + u2 s^2 + u3 s^3 in the predictor.
    u1 = predictors(1)
    squares = u1 * u1
    extend(2, squares * (w1 / 2))
    u2 = predictors(2)
    extend(3, (u2 * w1 + squares * (w2 / 6)) * u1)
    radius = _radius(terms, ratio)
    if radius.min() < LARGE_RADIUS:
        higher = (u2 * (w2 / 2) + squares * (w3 / 24)) * squares
        extend(4, (u1 * predictors(3) + u2 * u2 / 2) * w1 + higher)
    by_row = RowTerms(u1, u2, derivatives, whitened)
    return ProfileSeries(errors, terms, ratio, radius), by_row


def profile_series(fit: Fit, rows: Array) -> ProfileSeries:
    """Return the series, which a test and its intervals share."""
    if (key := rows.tobytes()) not in fit.known:
        fit.known[key] = expand(fit, rows)[0]
    return fit.known[key]
