"""The guard's terms for a link that bends, or that is not canonical."""

import numpy as np

from skeval._data.sampling import sum_by
from skeval._fitting.fit import Fit
from skeval._inference.adjusted_loads import Loads
from skeval._utils.linalg import dots, row_squares
from skeval._utils.typing import Array

# The guard divides by 1 - g t / 3, so 1 + k t is a skewness of -3 k. The same rows also
# put the observed information under the expected, which in simulation costs as much.
_LINK_SKEW = -6


def bend(
    fit: Fit,
    plain: Array,
    scale: Array,
    noise: Array,
    counts: Array | float,
    errors: Array,
) -> Array:
    """Return the k for which t is 1 + k t times too large on the long side, or 0.

    `plain` has the loads on the rows that `scale` whitens, and `noise` the Pearson
    residuals. Let c be the share by which the link's slope changes over one standard
    error. Then k = c / 2 - g / 3, and g is c times the ratio of the residuals' skewness
    to the link's. That ratio is 1 for a canonical family, where k = c / 6 takes Wald's
    t to the root of the likelihood ratio. Overdispersion raises it, and k falls to 0.
    """
    own = fit.likelihood
    bends = own.family.bend(own.predictor(fit.coef)) / scale
    bends[~np.isfinite(bends)] = 0
    squares = plain * plain
    drift = (squares * plain) @ bends / squares.sum(axis=1) ** 2 * errors
    # The skewness of each row, if this link were its family's canonical one.
    implied = bends if own.weights is None else bends * np.sqrt(own.weights)
    counts = np.broadcast_to(counts, len(noise))
    dispersion = noise * noise @ counts / counts.sum()
    seen = noise * noise * noise * np.sign(implied) @ counts
    expected = dispersion**2 * (np.abs(implied) @ counts)
    ratio = seen / expected if expected > 0 else 0.0
    return drift * np.clip(1 / 2 - ratio / 3, 0, 1 / 2)


def skew_and_stretch(
    fit: Fit,
    loads: Loads,
    residuals: Array,
    leverages: Array,
    clusters: Array | None,
    counts: Array | float,
) -> tuple[Array, Array]:
    """Return the skewness and the stretch of t under a link that is not canonical.

    Under such a link a row's curvature grows with its residual, which shrinks the
    sandwich in two ways. A row pulls the fit more than its leverage says, and so
    hides more of its residual: the stretch puts that back. And when the fit
    follows a few large residuals, the standard error at the null would be 1 + k t
    times as large. The part of k that a rare treatment always has is left out,
    since the residuals' skewness covers it.
    """
    own, eta = fit.likelihood, fit.likelihood.predictor(fit.coef)
    family = own.family.given(own.y, eta, own.weights)
    excess = family.curvature(own.y, eta) / family.information(eta) - 1
    excess[~np.isfinite(excess)] = 0
    growth = np.nan_to_num(excess / residuals, posinf=0, neginf=0)
    a, changes = loads.adjusted, loads.plain**2 * growth
    changes -= (dots(changes, a) / row_squares(a))[:, None] * a
    changes /= row_squares(loads.plain)[:, None]
    restored = a * (1 + np.maximum(excess, 0) * leverages)
    parts = np.vstack([a, changes, restored]) * residuals
    sums = parts / np.sqrt(counts) if clusters is None else sum_by(parts, clusters)
    values, changes, restored = np.split(sums, 3)
    errors = np.sqrt(row_squares(values))
    k = np.nan_to_num(dots(values, changes) / errors)
    return _LINK_SKEW * k, np.fmax(np.sqrt(row_squares(restored)) / errors, 1)
