"""Cheap steps towards a GLM's maximum. Newton's method then checks the result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skeval._fitting.newton import NEAR_ENOUGH, ascend
from skeval._utils.linalg import Columns, gram, inverse_root, row_squares
from skeval._utils.typing import Array
from skeval.backends import GLM

# Each Newton step squares the decrement, so a step from this one ends at rounding.
_LAST_DECREMENT = 1e-7
_MAX_STEPS = 8
#: A smaller design gains nothing by float32. A copy of a larger one costs too much.
FLOAT32_CELLS = range(2**16, 2**22)
# Rounding to float32 leaves a decrement of about 1e-11. A step from this one gets near.
_FLOAT32_DECREMENT = 3e-8
_FLOAT32_WORK = 2**24  # rows times columns squared
#: About the share of the coefficients that is lost in sums of float32.
FLOAT32_STEP = 2e-7


def is_wide(X: Array) -> bool:
    """Say whether a design's information is worth summing in float32."""
    return X.size * X.shape[1] > _FLOAT32_WORK


def _gradients(glm: GLM, X: Array, Y: Array, coefs: Array) -> tuple[Array, Array]:
    """Return the gradients and the means under a canonical link, in X's precision."""
    eta = coefs.astype(X.dtype, copy=False) @ X.T
    if glm.offset is not None:
        eta += glm.offset
    means = glm.family.mean(eta)
    residuals = np.subtract(Y, means, out=eta)
    if glm.weights is not None:
        residuals *= glm.weights
    return (X.T @ residuals.T).T.astype(float), means


def rough_fits(
    glms: Sequence[GLM], columns: Columns, for_backend: bool = True
) -> Array:
    """Fit models that differ only in `y` as a batch, by steps with no Hessian.

    Unless a backend is to confirm them, wide models stop at the precision of float32.
    """
    first, starts = glms[0], np.array([glm.start() for glm in glms])
    family, Y = first.family, np.array([glm.y for glm in glms])
    sizes, dispersions = np.ones((2, len(glms)))
    for at, eta in enumerate(map(first.predictor, starts)):
        # On orthogonal columns and with a constant mean, the information is diagonal.
        sizes[at] = first.weighted(family.information(eta)).sum()
        if family.free_dispersion:
            dispersions[at] = np.median(family.residuals(Y[at], eta) ** 2)
    inverses = np.eye(starts.shape[1]) / sizes[:, None, None]
    tolerance = NEAR_ENOUGH * dispersions.min()

    canonical = family.is_canonical and not family.free_dispersion
    if canonical and first.X.size in FLOAT32_CELLS:
        X, outcomes = columns.in_single_precision, Y.astype(np.float32)
        switch, enough = _FLOAT32_DECREMENT, tolerance
        if is_wide(X) and not for_backend:  # One more step then gets within rounding.
            lengths = 2 * FLOAT32_STEP * np.maximum(np.linalg.norm(starts, axis=1), 1)
            switch, enough = 0, (lengths**2 * sizes).min()

        def slopes(coefs: Array, which: Array) -> tuple[Array, Array]:
            nonlocal X, outcomes
            gradients = _gradients(first, X, outcomes[which], coefs)[0]
            if not (row_squares(gradients) / sizes[which]).max() > switch:
                X, outcomes = first.X, Y
            return np.zeros(len(coefs)), gradients

        coefs, gains = ascend(slopes, starts, inverses, enough, by_gradient=True)
        if not np.isnan(gains).any():
            return coefs

    def evaluate(coefs: Array, which: Array) -> tuple[Array, Array]:
        own = Y[0] if len(Y) == 1 else Y if len(which) == len(Y) else Y[which]
        return replace(first, y=own).evaluate(coefs)

    return ascend(evaluate, starts, inverses, tolerance)[0]


def near_maximum(glm: GLM, columns: Columns, start: Array, resolution: float) -> Array:
    """Go from a similar model's fit to near a concave maximum, if that comes easily."""
    family, coef = glm.family, start
    if not family.is_canonical:
        if not np.isfinite(curvature := glm.information(start, observed=True)).all():
            return start
        root = inverse_root(curvature)
        batch = start[None], (root @ root.T)[None]
        return ascend(lambda coefs, _: glm.evaluate(coefs), *batch, NEAR_ENOUGH)[0][0]
    for _ in range(_MAX_STEPS):
        gradient, means = _gradients(glm, glm.X, glm.y, coef)
        # Only the gradient decides where the steps end, so float32 is enough here.
        weights = glm.weighted(family.variance(means)).astype(np.float32)
        curvature = gram(columns.in_single_precision, weights)
        if not np.isfinite(curvature).all():
            break
        root = inverse_root(curvature)
        step = root @ (gradient @ root)
        coef = coef + step
        if gradient @ step < _LAST_DECREMENT * resolution:
            return coef
    return start
