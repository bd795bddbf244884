"""Log tail probabilities that stay finite where the probability underflows.

A finite `df_residual` means the F distribution, and infinity chi-square.
"""

import numpy as np
from scipy import special

from skeval._utils.typing import Array

# Below this p, SciPy's values near underflow, and quadrature takes over.
_FAR_TAIL = 1e-280
_NODES, _WEIGHTS = special.roots_laguerre(40)
_LARGEST_STATISTIC = 1e300  # An infinite one would give NaN, and not a huge -log p.
# Far out, log p falls by nearly a half for each unit of chi-square. Steps on that
# slope shrink the error by a factor of about statistic / df each.
_INVERSION_STEPS = 6


def _far_chi2(statistic: Array, df: Array) -> Array:
    """Integrate the density beyond the statistic, relative to its decay there."""
    a, x = df / 2, statistic / 2
    rate = 1 - (a - 1) / x
    t = _NODES[:, None] / rate
    rest = _WEIGHTS @ np.exp((a - 1) * (np.log1p(t / x) - t / x))
    return (a - 1) * np.log(x) - x - special.gammaln(a) + np.log(rest / rate)


def _far_f(statistic: Array, df: Array, df_residual: Array) -> Array:
    """Do the same for F, as an incomplete beta function on a log scale."""
    a, b, ratio = df_residual / 2, df / 2, df * statistic / df_residual
    growth = np.log1p(-np.expm1(-_NODES[:, None] / a) / ratio)
    rest = _WEIGHTS @ np.exp((b - 1) * growth)
    edge = -a * np.log1p(ratio) - (b - 1) * np.log1p(1 / ratio)
    return edge - special.betaln(a, b) + np.log(rest / a)


def log_p_values(statistic: Array, df: Array, df_residual: Array | float) -> Array:
    """Return log P(T >= statistic), by Gauss-Laguerre quadrature in the far tail."""
    is_f = isinstance(df_residual, np.ndarray) or df_residual < np.inf
    if is_f:
        p = special.fdtrc(df, df_residual, statistic)
    else:
        p = special.chdtrc(df, statistic)
    far = p < _FAR_TAIL
    if not far.any():
        return np.log(p)
    log_p = np.log(np.where(far, 1, p))
    tail = np.minimum(statistic[far], _LARGEST_STATISTIC), df[far]
    denominators = np.broadcast_to(df_residual, far.shape)[far]
    log_p[far] = _far_f(*tail, denominators) if is_f else _far_chi2(*tail)
    return log_p


def chi_square_for(log_p: Array, df: Array) -> Array:
    """Return the chi-square statistics that have these log p-values."""
    if np.all(df == 1):  # The normal's quantiles are far quicker.
        return special.ndtri_exp(log_p - np.log(2)) ** 2
    statistic = special.chdtri(df, np.exp(log_p))
    if (far := log_p < np.log(_FAR_TAIL)).any():
        statistic[far] = -2 * log_p[far]
        for _ in range(_INVERSION_STEPS):
            statistic[far] += 2 * (_far_chi2(statistic[far], df[far]) - log_p[far])
    return statistic
