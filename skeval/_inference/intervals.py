"""Intervals: the values of a coefficient whose test statistic is under a bound."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize

from skeval._fitting.fit import Fit, batches, constrained_starts, refit, refit_one
from skeval._inference.model import FittedModel
from skeval._utils.typing import Array
from skeval.backends import Backend
from skeval.exceptions import FitError

_MAX_ROUNDS = 8
_MAX_DOUBLINGS = 30
_MAX_FAILURES = 3


def critical_statistic(log_e: Callable[[Array], Array], confidence: float) -> float:
    """Solve for the statistic whose e-value is 1 / (1 - confidence)."""

    def excess(statistic: float) -> float:
        return max(log_e(np.array([statistic]))[0], -1e6) + np.log1p(-confidence)

    low, high = 0.0, 16.0
    if not excess(low) < 0:
        return np.nan
    while not excess(high) > 0:
        low, high = high, high * 16
        if high > 1e200:
            return np.inf
    return float(optimize.brentq(excess, low, high, xtol=1e-11))


def _batched_ends(fit: Fit, matrices: list[Array], signs: Array, drop: float) -> Array:
    """Run Newton's method on the root of the profile's drop; NaN if unsettled."""
    moves, inverses = constrained_starts(fit, matrices)
    follows = np.array(moves)[:, :, 0]
    rows = np.concatenate(matrices)
    errors = np.linalg.norm(rows @ fit.root, axis=1)
    target = np.sqrt(2 * drop)
    coefs = fit.coef + follows * (signs * errors * target)[:, None]
    ends, active = np.full(len(rows), np.nan), np.arange(len(rows))
    for _ in range(_MAX_ROUNDS):
        coefs, maxima, gradients = refit(fit, coefs, inverses[active])
        roots = np.sqrt(2 * (fit.log_likelihood - maxima))
        slopes = -(gradients * follows[active]).sum(axis=1) / roots
        shifts = (target - roots) / slopes
        distances = ((coefs - fit.coef) * rows[active]).sum(axis=1)
        sound = slopes * signs[active] > 0
        done = sound & (
            np.abs(shifts) < 1e-4 * np.minimum(abs(distances), 100 / abs(slopes))
        )
        ends[active[done]] = (rows[active] @ fit.coef + distances + shifts)[done]
        going = sound & ~done
        stretch = np.clip(shifts / distances, -0.5, 2)[:, None]
        active, coefs = active[going], (coefs + (coefs - fit.coef) * stretch)[going]
        if not len(active):
            break
    return ends


def _search_end(
    fit: Fit, matrix: Array, start: float, step: float, drop: float, backend: Backend
) -> float:
    """Bracket one end by doubling steps, then solve. `step` points outwards."""
    solved = {matrix[0] @ fit.coef: fit.coef}

    def excess(value: float) -> float:
        nearest = solved[min(solved, key=lambda known: abs(known - value))]
        solved[value], maximum = refit_one(
            fit, matrix, np.array([value]), backend, nearest
        )
        return fit.log_likelihood - maximum - drop

    with suppress(FitError):
        last = excess(start)
        step = step if last < 0 else -step
        failures = 0
        for _ in range(_MAX_DOUBLINGS):
            try:
                value = excess(start + step)
            except FitError:  # Beyond what the link allows, or floats can hold.
                step, failures = step / 3, failures + 1
                if failures > _MAX_FAILURES:
                    break
                continue
            if (value < 0) != (last < 0):
                return optimize.brentq(
                    excess, start, start + step, xtol=1e-8 * abs(step), disp=False
                )
            levelled = -0.999 * drop < last < 0 and abs(value - last) < 1e-10 * drop
            if levelled and value < -1e-6 * drop:
                return np.copysign(np.inf, step)
            start, step, last = start + step, 2 * step, value
    return np.nan


def interval_ends(model: FittedModel, critical: float) -> Array:
    """Return (K, 2) ends on the constraints' scale; NaN where df > 1 or on failure."""
    single = model.df == 1
    reach = np.sqrt(critical) * model._errors[:, None] * [-1, 1]
    ends = np.where(single[:, None], model._estimates[:, None] + reach, np.nan)
    if model._robust or model.glm.family.is_linear or not np.isfinite(critical):
        return ends
    fit, finite, matrices = model._fit, model._fit.finite, model.constraints
    drop = critical * fit.dispersion / 2
    regular = np.flatnonzero(single & ~model._separated).repeat(2)
    sides = np.arange(len(regular)) % 2
    inner = [fit.on_finite(matrices[j]) for j in regular]
    for part in batches(finite, len(regular)):
        found = _batched_ends(finite, inner[part], 2 * sides[part] - 1, drop)
        ends[regular[part], sides[part]] = found
    for j, side, matrix in zip(regular, sides, inner, strict=True):
        if np.isnan(ends[j, side]):
            start, step = model._estimates[j], reach[j, side] / 2
            ends[j, side] = _search_end(
                finite, matrix, start, step, drop, model.backend
            )
    for j in np.flatnonzero(single & model._separated):
        ends[j] = -np.inf, np.inf
        if np.isinf(model._estimates[j]):
            upper = int(model._estimates[j] < 0)  # Which end is finite.
            step = (2 * upper - 1) * np.linalg.norm(matrices[j]) / 2
            ends[j, upper] = _search_end(fit, matrices[j], 0, step, drop, model.backend)
    return ends
