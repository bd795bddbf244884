"""Maximise likelihoods: one by Newton's method, or many nearby ones at once."""

from collections.abc import Callable

import numpy as np

from skeval._utils.linalg import inverse_root
from skeval._utils.typing import Array
from skeval.backends import GLM
from skeval.exceptions import FitError

# Tolerances are on the Newton decrement, twice the log-likelihood left to gain.
_TOLERANCE = 1e-11
_ROUNDING = 1e-12  # of a log-likelihood, relative to its size
_MAX_STEPS = 150
_MAX_REJECTIONS = 50
_MAX_BATCH_STEPS = 30


def _curvature(glm: GLM, coef: Array) -> Array:
    """Return the observed information, or the expected where that is indefinite."""
    observed = glm.information(coef, observed=True)
    if np.isfinite(observed).all():
        if glm.family.is_canonical:
            return observed
        values = np.linalg.eigvalsh(observed)
        if values[0] > -1e-14 * values[-1]:
            return observed
    expected = glm.information(coef)
    if not np.isfinite(expected).all():
        raise FitError("the information matrix is not finite")
    return expected


def newton(
    glm: GLM, start: Array, prior: tuple[Array, float] | None = None
) -> tuple[Array, float, Array]:
    """Return the maximiser, the maximum, and the curvature there.

    `prior` is the mean and precision of a normal penalty. Under separation the
    result is a finite point whose log-likelihood is all but the supremum.
    """
    centre, precision = prior or (np.zeros(len(start)), 0.0)

    def objective(coef: Array) -> tuple[float, Array]:
        (value,), (gradient,) = glm.evaluate(coef[None])
        gap = coef - centre
        return value - precision * (gap @ gap) / 2, gradient - precision * gap

    coef, (value, gradient) = start, objective(start)
    if not np.isfinite(value):
        raise FitError("no coefficients were found that the link and family allow")
    if not len(coef):
        return coef, value, np.zeros((0, 0))
    radius, rejections = 10 * (1 + np.linalg.norm(coef)), 0
    for _ in range(_MAX_STEPS):
        curvature = _curvature(glm, coef) + precision * np.eye(len(coef))
        root = inverse_root(curvature)
        step = root @ (gradient @ root)
        decrement, length = gradient @ step, np.linalg.norm(step)
        unit = 1.0
        if glm.family.free_dispersion:  # An exact fit has no deviance to scale by.
            exact = length <= 1e-14 * np.linalg.norm(coef)
            unit = np.inf if exact else -2 * value / len(glm.y)
        if decrement < _TOLERANCE * unit:
            # Along a separating direction the last step is long, and no gain.
            short = length < 1e-3 * (1 + np.linalg.norm(coef))
            return coef + step * short, value, curvature
        noise = _ROUNDING * abs(value) + 1e-9 * unit * (decrement < 1e-6 * unit)
        while rejections < _MAX_REJECTIONS:
            trial = step * min(1, radius / length)
            new_value, new_gradient = objective(coef + trial)
            if new_value >= value + 1e-4 * (gradient @ trial) - noise:
                break
            radius, rejections = min(radius, length) / 4, rejections + 1
        else:
            break
        coef, value, gradient = coef + trial, new_value, new_gradient
        radius *= 2 if length > radius else 1
    raise FitError("the fit did not converge")


def ascend(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    coefs: Array,
    inverses: Array,
    tolerance: float,
) -> tuple[Array, Array, Array]:
    """Maximise a batch by BFGS, from good starts and inverse curvatures.

    ``evaluate(coefs, which)`` gives the values and gradients of some members.
    Steps stay in the range of `inverses`, which is how constraints are kept.
    Returns the maximisers, the maxima (NaN if not converged) and the gradients.
    """
    coefs, inverses = coefs.copy(), inverses.copy()
    active = np.arange(len(coefs))
    values, gradients = evaluate(coefs, active)
    maxima, lengths = np.full(len(coefs), np.nan), np.ones(len(coefs))
    active = active[np.isfinite(values)]
    for _ in range(_MAX_BATCH_STEPS):
        steps = np.einsum("mij,mj->mi", inverses[active], gradients[active])
        decrements = (steps * gradients[active]).sum(axis=1)
        done = np.abs(decrements) < tolerance
        maxima[active[done]] = values[active[done]] + decrements[done] / 2
        going = ~done & (decrements > 0)
        active, steps = active[going], steps[going] * lengths[active[going], None]
        if not len(active):
            break
        new_values, new_gradients = evaluate(coefs[active] + steps, active)
        better = new_values >= values[active] - _ROUNDING * np.abs(values[active])
        lengths[active] = np.where(better, 1, lengths[active] / 4)
        moved, s = active[better], steps[better]
        change = gradients[moved] - new_gradients[better]
        coefs[moved] += s
        values[moved], gradients[moved] = new_values[better], new_gradients[better]
        bend = (s * change).sum(axis=1, keepdims=True)
        rho = np.where(bend > 0, 1 / bend, 0)
        pushed = np.einsum("mij,mj->mi", inverses[moved], change)
        stretch = 1 + rho * (pushed * change).sum(axis=1, keepdims=True)
        half = (rho * s)[:, :, None] * (stretch * s / 2 - pushed)[:, None, :]
        inverses[moved] += half + half.transpose(0, 2, 1)
    return coefs, maxima, gradients
