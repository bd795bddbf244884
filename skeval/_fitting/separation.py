"""Find the rows that infinite coefficients fit exactly."""

import numpy as np
from scipy import optimize, sparse

from skeval._utils.linalg import orthonormalise
from skeval._utils.typing import Array
from skeval.backends import GLM
from skeval.exceptions import FitError

# At the supremum a separated row's residual is far smaller than this.
_SUSPECT = 1e-5


def _reachable(margins: Array) -> Array:
    """Mark the rows that a direction u with ``margins @ u >= 0`` makes positive."""
    distinct, index = np.unique(margins.round(9), axis=0, return_inverse=True)
    m, d = distinct.shape
    solution = optimize.linprog(
        np.r_[np.zeros(d), -np.ones(m)],
        A_ub=sparse.hstack([sparse.csr_matrix(-distinct), sparse.identity(m)]),
        b_ub=np.zeros(m),
        bounds=[(-1e6, 1e6)] * d + [(0, 1)] * m,
    )
    if not solution.success:
        raise FitError("separation could not be decided")
    return solution.x[d:][index.ravel()] > 0.5


def separated_rows(glm: GLM, coef: Array) -> Array:
    """Mark the separated rows, given coefficients near the supremum.

    A fitted value near its bound is not proof: an outlying x gives one too. A
    row is separated if some direction improves it and harms no other row.
    """
    sign = glm.family.escape(glm.y)
    if not sign.any():
        return sign != 0
    gap = np.abs(glm.y - glm.family.mean(glm.predictor(coef)))
    unit = glm.y.mean() or 1.0 if glm.family.free_dispersion else 1.0
    suspect = (sign != 0) & (gap < _SUSPECT * unit)
    if not suspect.any():
        return suspect
    free = orthonormalise(np.asfortranarray(glm.X[~suspect])).aliased
    margins = (glm.X[suspect] @ free) * sign[suspect, None]
    lengths = np.linalg.norm(margins, axis=1)
    movable = lengths > 1e-6
    margins = margins[movable] / lengths[movable, None]
    suspect[suspect] = movable
    if not (margins @ (coef @ free) > 1e-6).all():  # Else the fit itself shows one.
        suspect[suspect] = _reachable(margins)
    return suspect
