"""Where a constrained maximum lies, to fourth order, before any refit.

Move one coefficient s standard errors from its estimate, and let the others follow
to their best values. The coefficients trace the *ridge* f1 s + f2 s^2 + ..., and the
likelihood ratio is s^2 (1 + a s + b s^2 + c s^3). For a canonical link each term takes
two products with X, and together they leave most refits one evaluation, to confirm.
"""

from typing import NamedTuple

import numpy as np

from skeval._fitting.fit import Fit
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array

# The series is believed while its later terms are under this share of the first.
_TRUSTED = 0.3
# With this reach, three terms meet a refit's tolerance within 4 standard errors.
_AMPLE_REACH = 30
# Its work arrays have a row for each coefficient. Larger ones cost more than they save.
_MAX_CELLS = 2**21


class Ridges(NamedTuple):
    """The series for some coefficients, each a row on the fit's own."""

    errors: Array  # The standard errors, at unit dispersion.
    terms: Array  # f1 to f4, of shape (4, k, d).
    ratio: Array  # a, b and c, of shape (3, k).
    #: Past this many standard errors, the first term alone is the safer guess.
    reach: Array

    def take(self, which: Array) -> "Ridges":
        """Return the series of some of the coefficients."""
        parts = self.terms[:, which], self.ratio[:, which], self.reach[which]
        return Ridges(self.errors[which], *parts)

    def moves(self, s: Array) -> Array:
        """Return how all the coefficients change, for each one's move of `s`."""
        bent = np.where(np.abs(s) < self.reach, s, 0)[:, None]
        f1, f2, f3, f4 = self.terms
        return s[:, None] * (f1 + bent * (f2 + bent * (f3 + bent * f4)))

    def distances(self, roots: Array) -> Array:
        """Return the s at which the likelihood ratio has these signed roots."""
        (a, b, c), bent = self.ratio, np.where(np.abs(roots) < self.reach, roots, 0)
        # The series of the root, reverted.
        third, fourth = 5 * a**2 / 8 - b / 2, 3 * a * b / 2 - a**3 - c / 2
        return roots * (1 + bent * (-a / 2 + bent * (third + bent * fourth)))


def _reach(terms: Array, ratio: Array) -> Array:
    # On orthogonal columns, the coefficients' lengths are those of the predictors.
    lengths = np.sqrt(np.einsum("tkd,tkd->tk", terms, terms))
    rates = [
        lengths[1] / lengths[0],
        np.abs(ratio[0]) / 2,
        np.sqrt(lengths[2] / lengths[0]) / 2,
    ]
    return _TRUSTED / np.maximum.reduce(rates)


def _expand(fit: Fit, rows: Array) -> Ridges:
    whitened = rows @ fit.root
    errors = np.sqrt(row_squares(whitened))
    whitened /= errors[:, None]
    terms, ratio = np.zeros((4, *rows.shape)), np.zeros((3, len(rows)))
    terms[0] = whitened @ fit.root.T
    affordable = len(rows) * len(fit.likelihood.y) <= _MAX_CELLS
    slopes = fit.likelihood.information_slopes(fit.coef) if affordable else None
    if slopes is None:
        return Ridges(errors, terms, ratio, np.zeros(len(rows)))

    # The later terms only improve a start, so single precision will do.
    X = fit.likelihood.columns.in_single_precision
    w1, w2, w3 = (values.astype(X.dtype) for values in slopes)

    def extend(order: int, pull: Array) -> None:
        """Find a term: how the free coefficients answer the rows' pull of its order."""
        turned = pull @ X @ fit.root
        along = (turned * whitened).sum(axis=1)
        terms[order - 1] = (along[:, None] * whitened - turned) @ fit.root.T
        ratio[order - 2] = 2 * along / (order + 1)

    def predictors(order: int) -> Array:
        return terms[order - 1].astype(X.dtype) @ X.T

    # The pulls are the powers of s in w1 e^2 / 2 + w2 e^3 / 6 + w3 e^4 / 24, for the
    # change e = u1 s + u2 s^2 + u3 s^3 in the predictor.
    u1 = predictors(1)
    squares = u1 * u1
    extend(2, squares * (w1 / 2))
    u2 = predictors(2)
    extend(3, (u2 * w1 + squares * (w2 / 6)) * u1)
    reach = _reach(terms, ratio)
    if reach.min() < _AMPLE_REACH:
        bent = (u2 * (w2 / 2) + squares * (w3 / 24)) * squares
        extend(4, (u1 * predictors(3) + u2 * u2 / 2) * w1 + bent)
    return Ridges(errors, terms, ratio, reach)


def ridges(fit: Fit, rows: Array) -> Ridges:
    """Return the series, which a test and its intervals share."""
    if (key := rows.tobytes()) not in fit.known:
        fit.known[key] = _expand(fit, rows)
    return fit.known[key]
