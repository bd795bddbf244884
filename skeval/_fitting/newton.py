"""Maximise likelihoods: one by Newton's method, or many nearby ones at once.

Both stop on the Newton decrement, which is twice the log-likelihood left to gain
(Boyd and Vandenberghe, 2004, section 9.5), and so has the units of a test statistic.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from skeval._utils.linalg import dots, inverse_root
from skeval._utils.typing import Array
from skeval.exceptions import FitError

_TOLERANCE = 1e-11
# A last step changes standard errors in digits that are reported if its decrement is
# over the first figure, and its length over the second share of the coefficients'. The
# curvature is then taken again after it.
_SETTLED, _SETTLED_LENGTH = 1e-14, 1e-8
#: With this decrement, one more BFGS step is within `_SETTLED`, and within glum's
#: tolerance, so that either has only to confirm the point.
NEAR_ENOUGH = 1e-12
_ROUNDING = 1e-12  # of a log-likelihood, relative to its size
# Near the top, a sum over rows cannot show gains of the second size. From the first
# decrement on, a step that seems to lose that little is taken on the gradient's word.
_NEAR_TOP, _UNSEEN_GAIN = 1e-6, 1e-9
_ARMIJO = 1e-4  # The share of its promised gain that a step must deliver.
_EXACT = 1e-14  # A step this short, relative to the coefficients, is rounding error.
# Along a separating direction steps stay longer than this share, and gain nothing.
_SHORT = 1e-3
_FIRST_RADIUS = 10  # times the size of the start
_SHRINK, _GROW = 4, 2
# Separation takes one step for each factor of e in the odds: about 30 in all.
_MAX_STEPS = 150
_MAX_REJECTIONS = 50
_MAX_BATCH_STEPS = 30


class Objective(Protocol):
    """A log-likelihood, perhaps penalised. `Likelihood` says what each part means."""

    @property
    def resolution(self) -> float:
        """The factor on tolerances."""

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Return the values and gradients."""

    def curvature(self, coef: Array) -> Array:
        """Return a positive stand-in for minus the Hessian."""

    def unit(self, value: float) -> float:
        """Return the scale of the log-likelihood."""


class Maximum(NamedTuple):
    """Where an objective is greatest, its value there, and its curvature."""

    coef: Array
    value: float
    curvature: Array
    on_boundary: bool = False


def newton(objective: Objective, start: Array, negligible: float = 0) -> Maximum:
    """Climb by Newton steps within a trust radius.

    A step of this `negligible` share of the coefficients leaves the curvature as it is.
    Under separation the result is a finite point whose value is all but the supremum.
    """
    coef, ((value,), (gradient,)) = start, objective.evaluate(start[None])
    if not np.isfinite(value):
        raise FitError("no coefficients were found that the link and family allow")
    if not len(coef):
        return Maximum(coef, value, np.zeros((0, 0)))
    radius, rejections = _FIRST_RADIUS * (1 + np.linalg.norm(coef)), 0
    for _ in range(_MAX_STEPS):
        curvature = objective.curvature(coef)
        root = inverse_root(curvature)
        step = root @ (gradient @ root)
        decrement, length = gradient @ step, np.linalg.norm(step)
        size, unit = np.linalg.norm(coef), objective.unit(value)
        enough = unit * objective.resolution
        # An exact fit has no deviance to scale by.
        if length <= _EXACT * size:
            return Maximum(coef + step, value, curvature)
        if length <= negligible * size and decrement < _NEAR_TOP * enough:
            return Maximum(coef + step, value + decrement / 2, curvature)
        if decrement < _TOLERANCE * enough:
            if length < _SHORT * (1 + size):
                coef = coef + step
                if (
                    decrement > _SETTLED * enough > 0
                    and length > _SETTLED_LENGTH * size
                ):
                    curvature = objective.curvature(coef)
            return Maximum(coef, value, curvature)
        noise = _ROUNDING * abs(value)
        if decrement < _NEAR_TOP * unit:
            noise += _UNSEEN_GAIN * unit
        while rejections < _MAX_REJECTIONS:
            trial = step * min(1, radius / length)
            (new_value,), (new_gradient,) = objective.evaluate((coef + trial)[None])
            if new_value >= value + _ARMIJO * (gradient @ trial) - noise:
                break
            radius, rejections = min(radius, length) / _SHRINK, rejections + 1
        else:
            break
        coef, value, gradient = coef + trial, new_value, new_gradient
        if length > radius:
            radius *= _GROW
    raise FitError("the fit did not converge")


def updated_inverses(inverses: Array, steps: Array, changes: Array) -> Array:
    """Apply the BFGS update (Nocedal and Wright, 2006, equation 6.17) to a stack.

    `changes` are the falls in the gradients. One that shows no curvature is ignored.
    """
    bend = (steps * changes).sum(axis=1, keepdims=True)
    rho = np.where(bend > 0, 1 / bend, 0)
    pushed = (inverses @ changes[:, :, None])[:, :, 0]
    stretch = 1 + rho * (pushed * changes).sum(axis=1, keepdims=True)
    half = (rho * steps)[:, :, None] * (stretch * steps / 2 - pushed)[:, None, :]
    return inverses + half + half.transpose(0, 2, 1)


def ascend(
    evaluate: Callable[[Array, Array], tuple[Array, Array]],
    coefs: Array,
    inverses: Array,
    tolerance: float,
    patience: int = 1,
    by_gradient: bool = False,
) -> tuple[Array, Array]:
    """Maximise a batch by BFGS, from good starts and inverse curvatures.

    ``evaluate(coefs, which)`` gives the values and gradients of some members.
    Steps stay in the range of `inverses`, which is how constraints are kept.
    `patience` multiplies the steps allowed. `by_gradient` ignores the values, and takes
    each step's gain from the trapezoid rule. Returns the maximisers, and the maxima,
    which are NaN where there was no convergence.
    """
    found, maxima = coefs.copy(), np.full(len(coefs), np.nan)
    active: Array = np.arange(len(coefs))
    lengths: Array = np.ones((len(coefs), 1))
    values, gradients = evaluate(coefs, active)
    for _ in range(_MAX_BATCH_STEPS * patience):
        steps = (inverses @ gradients[:, :, None])[:, :, 0]
        decrements = np.where(values > -np.inf, (steps * gradients).sum(axis=1), np.nan)
        going = decrements >= tolerance
        if not going.all():
            done = np.abs(decrements) < tolerance
            found[active] = coefs
            found[active[done]] += steps[done]
            maxima[active[done]] = (values + decrements / 2)[done]
            if not going.any():
                return found, maxima
            state = active, coefs, values, gradients, inverses, steps, lengths
            active, coefs, values, gradients, inverses, steps, lengths = (
                part[going] for part in state
            )
        steps *= lengths
        new_values, new_gradients = evaluate(coefs + steps, active)
        if by_gradient:
            new_values = values + dots(steps, gradients + new_gradients) / 2
        worse = ~(new_values >= values - _ROUNDING * np.abs(values))
        if worse.any():  # These stay where they are, and try a shorter step.
            steps[worse], new_values[worse] = 0, values[worse]
            new_gradients[worse] = gradients[worse]
        lengths = np.where(worse[:, None], lengths / _SHRINK, 1)
        inverses = updated_inverses(inverses, steps, gradients - new_gradients)
        coefs, values, gradients = coefs + steps, new_values, new_gradients
    found[active] = coefs
    return found, maxima
