"""Find the rows that infinite coefficients fit exactly.

A fitted value near its bound is not proof: an outlying x gives one too. A row is
separated if some direction improves it and harms no other row (Albert and Anderson,
1984), which a linear program decides.
"""

from typing import Any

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
_WELL_WITHIN = 10  # How many times nearer than that `separating_move` takes a row.
_DIGITS = 9  # Rows that agree to these are one constraint.


def _minimise(costs: Array, A: Any, limits: Array, bounds: Any) -> Array:
    """Solve the linear program with the constraints ``A @ x <= limits``."""
    with exclusive():
        solution = optimize.linprog(costs, A_ub=A, b_ub=limits, bounds=bounds)
    if not solution.success:
        raise FitError("separation could not be decided")
    return solution.x


def _reachable(margins: Array) -> Array:
    """Mark the rows that a direction u with ``margins @ u >= 0`` makes positive."""
    distinct, index = np.unique(margins.round(_DIGITS), axis=0, return_inverse=True)
    m, d = distinct.shape
    # Maximise the sum of t, with 0 <= t <= 1 and t <= margins @ u. Since u can be
    # stretched, each t ends at 0 or at 1.
    solution = _minimise(
        np.r_[np.zeros(d), -np.ones(m)],
        sparse.hstack([sparse.csr_matrix(-distinct), sparse.identity(m)]),
        np.zeros(m),
        [(-_LONGEST_DIRECTION, _LONGEST_DIRECTION)] * d + [(0, 1)] * m,
    )
    return solution[d:][index.ravel()] > 0.5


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
    sign = glm.family.separation_signs(glm.y)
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


def separating_move(glm: GLM) -> tuple[Array, Array]:
    """Find the separated rows without a fit, and coefficients that move only those.

    Under a link with heavy tails, such as the Cauchit, the information is singular
    long before a separated row is near its bound, and Newton's method fails. So it does
    where a spline separates a stretch of rows, since it hardly moves those near a knot.
    The move takes each such row's mean well within `SUSPECT` of its outcome.
    """
    if not (sign := glm.family.separation_signs(glm.y)).any():
        return sign != 0, np.zeros(glm.X.shape[1])
    free = find_basis(glm.X[sign == 0]).aliased
    margins, separated = (glm.X @ free) * sign[:, None], np.zeros(len(sign), dtype=bool)
    # One direction may leave out rows that another moves, so repeat on the rest.
    while free.size and len(rest := margins[~separated]):
        direction = _minimise(-rest.sum(axis=0), -rest, np.zeros(len(rest)), (-1, 1))
        if not (moved := rest @ direction > _STILL).any():
            break
        separated[~separated] = moved
    # Rows that hardly move are judged as they will be after the fit.
    free = find_basis(glm.X[~separated]).aliased
    separated &= np.linalg.norm(glm.X @ free, axis=1) > _STILL
    free, y = find_basis(glm.X[~separated]).aliased, glm.y[separated]
    if not (free.size and len(y)):
        return np.zeros_like(separated), np.zeros(glm.X.shape[1])
    # The least such move leaves the other rows' predictors their digits.
    margins = (glm.X[separated] @ free) * sign[separated, None]
    least = _minimise(margins.sum(axis=0), -margins, -np.ones(len(y)), (None, None))
    near = glm.family.link.link(y + np.where(y > 0, -1, 1) * SUSPECT / _WELL_WITHIN)
    return separated, free @ least * np.abs(near).max()


def vanishing_rows(glm: GLM, coef: Array) -> Array:
    """Mark the means that run off to zero, where the link allows none below it.

    An outcome that may be negative draws them there without being fitted exactly.
    """
    eta = glm.predictor(coef)
    vanished = np.abs(glm.family.mean(eta)) < SUSPECT * np.abs(glm.y).mean()
    away = np.sign(glm.family.link.link(np.zeros(1))[0])
    return confirm(glm.X, np.full(len(eta), away), vanished & (away != 0), coef)
