"""Where a constrained maximum lies, to third order, before any refit.

Move one coefficient s standard errors from its estimate, and let the others follow
to their best values. The coefficients trace the *ridge* f1 s + f2 s^2 + f3 s^3, and
the likelihood ratio is s^2 (1 + a s + b s^2). For a canonical link these terms take
four products with X, and they save each refit about two of its three evaluations.
"""

from typing import NamedTuple

import numpy as np

from skeval._fitting.fit import Fit
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array

# The series is believed while its later terms are under this share of the first.
_TRUSTED = 0.3
# Its work arrays have a row for each coefficient. Larger ones cost more than they save.
_MAX_CELLS = 2**21


class Ridges(NamedTuple):
    """The series for some coefficients, each a row on the fit's own."""

    errors: Array  # The standard errors, at unit dispersion.
    terms: Array  # f1, f2 and f3, of shape (3, k, d).
    ratio: Array  # a and b, of shape (2, k).
    #: Past this many standard errors, the first term alone is the safer guess.
    reach: Array

    def take(self, which: Array) -> "Ridges":
        """Return the series of some of the coefficients."""
        parts = self.terms[:, which], self.ratio[:, which], self.reach[which]
        return Ridges(self.errors[which], *parts)

    def moves(self, s: Array) -> Array:
        """Return how all the coefficients change, for each one's move of `s`."""
        bent = np.where(np.abs(s) < self.reach, s, 0)[:, None]
        return s[:, None] * (
            self.terms[0] + bent * (self.terms[1] + bent * self.terms[2])
        )

    def distances(self, roots: Array) -> Array:
        """Return the s at which the likelihood ratio has these signed roots."""
        (a, b), bent = self.ratio, np.where(np.abs(roots) < self.reach, roots, 0)
        return roots * (1 - a / 2 * bent + (5 * a**2 / 8 - b / 2) * bent**2)


def _expand(fit: Fit, rows: Array) -> Ridges:
    whitened = rows @ fit.root
    errors = np.sqrt(row_squares(whitened))
    whitened /= errors[:, None]
    terms, ratio = np.zeros((3, *rows.shape)), np.zeros((2, len(rows)))
    terms[0] = first = whitened @ fit.root.T
    affordable = len(rows) * len(fit.likelihood.y) <= _MAX_CELLS
    bends = fit.likelihood.information_slopes(fit.coef) if affordable else None
    if bends is None:
        return Ridges(errors, terms, ratio, np.zeros(len(rows)))

    def answer(pull: Array) -> tuple[Array, Array]:
        """Return how the free coefficients answer a pull, and its part on the fixed."""
        turned = pull @ fit.root
        along = (turned * whitened).sum(axis=1)
        return (along[:, None] * whitened - turned) @ fit.root.T, along

    # The later terms only improve a start, so single precision will do.
    X = fit.likelihood.columns.in_single_precision
    slope, bend = (values.astype(X.dtype) for values in bends)
    u = first.astype(X.dtype) @ X.T
    squares = u * u
    terms[1], along = answer((squares * slope) @ X / 2)
    ratio[0] = 2 * along / 3
    third = terms[1].astype(X.dtype) @ X.T
    third *= slope
    squares *= bend / 6
    third += squares
    third *= u
    terms[2], along = answer(third @ X)
    ratio[1] = along / 2
    # On orthogonal columns, the coefficients' lengths are those of the predictors.
    lengths = np.sqrt(np.einsum("tkd,tkd->tk", terms, terms))
    rates = [
        lengths[1] / lengths[0],
        np.abs(ratio[0]) / 2,
        np.sqrt(lengths[2] / lengths[0]) / 2,
    ]
    return Ridges(errors, terms, ratio, _TRUSTED / np.maximum.reduce(rates))


def ridges(fit: Fit, rows: Array) -> Ridges:
    """Return the series, which a test and its intervals share."""
    if (key := rows.tobytes()) not in fit.known:
        fit.known[key] = _expand(fit, rows)
    return fit.known[key]
