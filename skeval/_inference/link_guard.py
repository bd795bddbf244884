"""The guard's terms for a link that bends, or that is not canonical."""

from typing import NamedTuple

import numpy as np

from skeval._data.absorb import Absorber, Projection
from skeval._data.sampling import sum_by
from skeval._fitting.fit import Fit
from skeval._inference.adjusted_loads import Loads
from skeval._utils.linalg import dots, row_squares
from skeval._utils.typing import Array

# The guard divides by 1 - g t / 3, so 1 + k t is a skewness of -3 k. The same rows also
# put the observed information under the expected, which in simulation costs as much.
_LINK_SKEW = -6


class Turn(NamedTuple):
    """How the loads change with each estimate, as the link's slope does."""

    bends: Array  # The link's, for each whitened row.
    #: The loads' relative change in length, for each unit of the estimate.
    along: Array
    #: The square of their relative change in the model's other directions.
    across: Array


def turn(fit: Fit, Qt: Array, plain: Array, scale: Array, effects: list[Array]) -> Turn:
    """Return the turn of `plain`, the loads on the rows that `scale` whitens.

    `Qt` is the basis of the model on those rows, but for the absorbed `effects`.
    """
    own = fit.likelihood
    bends = own.family.bend(own.predictor(fit.coef)) / scale
    bends[~np.isfinite(bends)] = 0
    lengths = np.sqrt(row_squares(plain))
    units = plain / lengths[:, None]
    changes = units * units * bends / lengths[:, None]
    along = dots(changes, units)
    across = np.maximum(row_squares(changes @ Qt.T) - along**2, 0)
    if effects:
        projection = Projection(Absorber(effects), scale * scale)
        across += [projection.fitted(own / scale) @ (own * scale) for own in changes]
    return Turn(bends, along, across)


def degrees(turn: Turn, df: Array, variances: Array) -> Array:
    """Lower Satterthwaite's degrees of freedom for the events that a fit centres.

    With m rare events, the fit moves its centre to their mean treatment, and the
    sandwich is their spread about it. So t is Student's on about m degrees of freedom,
    however many rows there are. The turn across, times the variance, is 1 / m.
    """
    return 1 / (1 / df + turn.across * variances)


def bend(
    fit: Fit, turn: Turn, noise: Array, counts: Array | float, errors: Array
) -> Array:
    """Return the k for which t is 1 + k t times too large on the long side, or 0.

    `noise` has the Pearson residuals. Let c be the share by which the link's slope
    changes over one standard error. Then k = c / 2 - g / 3, and g is c times the ratio
    of the residuals' skewness to the link's. That ratio is 1 for a canonical family,
    where k = c / 6 takes Wald's t to the root of the likelihood ratio. Overdispersion
    raises it, and k falls to 0.
    """
    own, bends, drift = fit.likelihood, turn.bends, turn.along * errors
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
