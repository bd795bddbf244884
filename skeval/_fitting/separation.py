"""Find the rows that infinite coefficients fit exactly.

A fitted value near its bound is not proof: an outlying x gives one too. A row is
separated if some direction improves it and harms no other row (Albert and Anderson,
1984), which a linear program decides.
"""

import numpy as np
from scipy import optimize, sparse

from skeval._utils.linalg import find_basis
from skeval._utils.notices import exclusive
from skeval._utils.typing import Array
from skeval.backends import GLM
from skeval.exceptions import FitError

#: At the supremum a separated row's residual is far smaller than this.
SUSPECT = 1e-5
# On columns of mean square 1, a smaller movement of a row is rounding error.
_STILL = 1e-6
# The program's directions are bounded, so it sees margins of 1 / this or more.
_LONGEST_DIRECTION = 1e6
_DIGITS = 9  # Rows that agree to these are one constraint.


def _reachable(margins: Array) -> Array:
    """Mark the rows that a direction u with ``margins @ u >= 0`` makes positive."""
    distinct, index = np.unique(margins.round(_DIGITS), axis=0, return_inverse=True)
    m, d = distinct.shape
    # Maximise the sum of t, with 0 <= t <= 1 and t <= margins @ u. Since u can be
    # stretched, each t ends at 0 or at 1.
    with exclusive():
        solution = optimize.linprog(
            np.r_[np.zeros(d), -np.ones(m)],
            A_ub=sparse.hstack([sparse.csr_matrix(-distinct), sparse.identity(m)]),
            b_ub=np.zeros(m),
            bounds=[(-_LONGEST_DIRECTION, _LONGEST_DIRECTION)] * d + [(0, 1)] * m,
        )
    if not solution.success:
        raise FitError("separation could not be decided")
    return solution.x[d:][index.ravel()] > 0.5


def confirm(X: Array, sign: Array, suspect: Array, coef: Array) -> Array:
    """Keep the suspects whose ``sign * X @ coef`` can grow freely and alone."""
    if not suspect.any():
        return suspect
    free = find_basis(X[~suspect]).aliased
    margins = (X[suspect] @ free) * sign[suspect, None]
    lengths = np.linalg.norm(margins, axis=1)
    movable = lengths > _STILL
    margins = margins[movable] / lengths[movable, None]
    found = suspect.copy()
    found[suspect] = movable
    if not (margins @ (coef @ free) > _STILL).all():  # Else the fit itself shows one.
        found[found] = _reachable(margins)
    return found


def separated_rows(glm: GLM, coef: Array) -> Array:
    """Mark the separated rows, given coefficients near the supremum."""
    sign = glm.family.escape(glm.y)
    if not sign.any():
        return sign != 0
    # Amounts come in any unit, whereas counts and risks have their own.
    unit = (glm.y.mean() or 1.0) if glm.family.free_dispersion else 1.0
    eta, bounds = glm.predictor(coef), glm.family.distribution
    # Links are monotone, so two rows show whether any mean is near a bound.
    means = glm.family.mean(np.array([eta.min(), eta.max()]))
    room = np.minimum(means - bounds.lower_bound, bounds.upper_bound - means)
    if (room >= SUSPECT * unit).all():
        return np.zeros(len(eta), dtype=bool)
    gap = np.abs(glm.y - glm.family.mean(eta))
    return confirm(glm.X, sign, (sign != 0) & (gap < SUSPECT * unit), coef)


def vanishing_rows(glm: GLM, coef: Array) -> Array:
    """Mark the means that run off to zero, where the link allows none below it.

    An outcome that may be negative draws them there without being fitted exactly.
    """
    eta = glm.predictor(coef)
    vanished = np.abs(glm.family.mean(eta)) < SUSPECT * np.abs(glm.y).mean()
    away = np.sign(glm.family.link.link(np.zeros(1))[0])
    return confirm(glm.X, np.full(len(eta), away), vanished & (away != 0), coef)
