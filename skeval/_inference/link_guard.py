"""The leverage test's three corrections for a link other than the identity."""

from typing import NamedTuple

import numpy as np

from skeval._data.absorb import Absorber, Projection
from skeval._data.sampling import sum_by
from skeval._fitting.fit import Fit
from skeval._inference.bell_mccaffrey import RowWeights
from skeval._utils.linalg import dots, row_squares
from skeval._utils.typing import Array

# The guard divides by 1 - g t / 3, so 1 + k t is a skewness of -3 k. The same rows also
# put the observed information under the expected, which in simulation costs as much.
_LINK_SKEW = -6


class WeightDerivatives(NamedTuple):
    """How an estimate's weights on the rows change with the estimate itself."""

    link_curvature: Array  # Of each row, over the root of its information.
    #: The relative change in the weights' length, for each unit of the estimate.
    length: Array
    #: The square of their relative change along the model's other columns.
    direction: Array


def weight_derivatives(
    fit: Fit, Qt: Array, weights: Array, scale: Array, effects: list[Array]
) -> WeightDerivatives:
    """Differentiate `weights`, given the working model's basis and fixed effects."""
    own = fit.likelihood
    curvature = own.family.link_curvature(own.predictor(fit.coef)) / scale
    curvature[~np.isfinite(curvature)] = 0
    lengths = np.sqrt(row_squares(weights))
    changes = (weights / lengths[:, None]) ** 2
    changes *= curvature
    changes /= lengths[:, None]
    length = dots(changes, weights) / lengths
    direction = np.maximum(row_squares(changes @ Qt.T) - length**2, 0)
    if effects:
        projection = Projection(Absorber(effects), scale * scale)
        direction += [projection.fitted(one / scale) @ (one * scale) for one in changes]
    return WeightDerivatives(curvature, length, direction)


def df_for_few_events(change: WeightDerivatives, df: Array, errors: Array) -> Array:
    """Return 1 / (1 / df + direction * error**2), in which the last term is 1 / m.

    With m rare events, the fit centres the treatment on their mean, and the sandwich
    is their spread about it. So t has about m degrees of freedom, however many rows
    there are. A robust GLM with 20 events and a continuous treatment needs this.
    """
    return 1 / (1 / df + change.direction * errors**2)


def link_slope(
    fit: Fit,
    change: WeightDerivatives,
    pearson: Array,
    counts: Array | float,
    errors: Array,
) -> Array:
    """Return k = c (1/2 - rho/3), within [0, c/2], for t that is 1 + k t times too big.

    Wald's t takes the link's slope at the estimate, and the slope changes by the share
    c over one standard error. rho is the residuals' skewness over the one that would
    make the link canonical. At rho = 1, k takes t to the root of the likelihood ratio.
    Rare counts with a rare treatment need this; with overdispersion k falls to 0.
    """
    weights, canonical = fit.likelihood.weights, change.link_curvature
    if weights is not None:
        canonical = canonical * np.sqrt(weights)
    counts = np.broadcast_to(counts, len(pearson))
    dispersion = pearson * pearson @ counts / counts.sum()
    seen = pearson * pearson * pearson * np.sign(canonical) @ counts
    expected = dispersion**2 * (np.abs(canonical) @ counts)
    rho = seen / expected if expected > 0 else 0.0
    return change.length * errors * np.clip(1 / 2 - rho / 3, 0, 1 / 2)


def non_canonical_terms(
    fit: Fit,
    weights: RowWeights,
    residuals: Array,
    leverages: Array,
    clusters: Array | None,
    counts: Array | float,
) -> tuple[Array, Array]:
    """Return the added skewness and the inflation under a link that is not canonical.

    A row's observed information o then grows with its residual, past the expected e,
    so large residuals shrink their own sandwich. The inflation is what the standard
    error gains if each is multiplied by 1 + h max(o/e - 1, 0): 60 exponential rows
    under the gamma family need it. The skewness is -6 k, where the standard error at
    the null is 1 + k t times that at the fit: lognormal outcomes need it.
    """
    own, eta = fit.likelihood, fit.likelihood.predictor(fit.coef)
    family = own.family.given(own.y, eta, own.weights)
    excess = family.curvature(own.y, eta) / family.information(eta) - 1
    excess[~np.isfinite(excess)] = 0
    growth = np.nan_to_num(excess / residuals, posinf=0, neginf=0)
    a, changes = weights.adjusted, weights.plain**2 * growth
    # The part along the weights themselves is already in the residuals' skewness.
    changes -= (dots(changes, a) / row_squares(a))[:, None] * a
    changes /= row_squares(weights.plain)[:, None]
    restored = a * (1 + np.maximum(excess, 0) * leverages)
    parts = np.vstack([a, changes, restored]) * residuals
    sums = parts / np.sqrt(counts) if clusters is None else sum_by(parts, clusters)
    values, changes, restored = np.split(sums, 3)
    errors = np.sqrt(row_squares(values))
    k = np.nan_to_num(dots(values, changes) / errors)
    return _LINK_SKEW * k, np.fmax(np.sqrt(row_squares(restored)) / errors, 1)
