"""Intervals: the values of a coefficient whose test statistic is under a bound."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from skeval._fitting.fit import Fit
from skeval._fitting.newton import updated_inverses
from skeval._fitting.profile_series import ProfileSeries, profile_series
from skeval._fitting.refits import are_inside, batches, refit_one
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array
from skeval.backends import Backend
from skeval.exceptions import FitError

# An end is settled when its last shift is under this share of its distance from the
# estimate, and the decrement of the other coefficients is under the second figure.
# Newton's step then leaves an error of about the square of the first.
_SETTLED_SHIFT, _SETTLED_DECREMENT = 3e-4, 1e-6
_MAX_ROUNDS = 25
_MOST_INWARDS, _MOST_OUTWARDS = -0.5, 2  # One shift, as a share of that distance.
# A correction is so smooth that a secant step is accurate this far, in standard errors.
_SETTLED_CORRECTION, _MAX_CORRECTIONS = 1e-3, 8
# In a large sample it is nearly linear, and one step is enough if it leaves this error.
_SETTLED_AT_ONCE = 2e-6
# In simulations, that error falls in proportion once a series' radius is over this.
_SMALL_RADIUS = 10
_MAX_DOUBLINGS = 30
_MAX_FAILURES = 6
# A profile that changes by less than this share of the bound over a doubled step has
# levelled off, and the end is infinite.
_LEVEL = 1e-10
# The critical value is bracketed by factors of the first, up to the second.
_GROWTH, _LARGEST_STATISTIC = 16.0, 1e200
_LEAST_STATISTIC = 1e-11  # It is found to within this, and never rounded to 0.
_LEAST_LOG_E = -1e6  # Keeps a root finder away from log 0.


def _root(function: Callable[[float], float], *ends: float, **options: Any) -> float:
    """Run Brent's method. Its function stays in a reference cycle, so holds no rows."""
    return optimize.brentq(lambda x, own: own(x), *ends, args=(function,), **options)


def critical_statistic(log_e: Callable[[Array], Array], confidence: float) -> float:
    """Solve for the statistic whose e-value is 1 / (1 - confidence)."""

    def excess(statistic: float) -> float:
        found = log_e(np.array([statistic]))[0]
        return max(found, _LEAST_LOG_E) + np.log1p(-confidence)

    low, high = 0.0, _GROWTH
    if not excess(low) < 0:
        return np.nan
    while not excess(high) > 0:
        low, high = high, high * _GROWTH
        if high > _LARGEST_STATISTIC:
            return np.inf
    return max(_root(excess, low, high, xtol=_LEAST_STATISTIC), _LEAST_STATISTIC)


def search_end(
    statistic: Callable[[float], float], start: float, step: float, critical: float
) -> float:
    """Bracket one end by doubling steps, then solve. `step` points outwards."""

    def excess(value: float) -> float:
        found = statistic(value) / critical - 1
        if np.isnan(found):
            raise FitError("the statistic is not defined here")
        return found

    with suppress(FitError):
        last, failures = excess(start), 0
        step = step if last < 0 else -step
        for _ in range(_MAX_DOUBLINGS):
            try:
                value = excess(start + step)
            except FitError:  # Beyond what the link allows, or floats can hold.
                step, failures = step / 3, failures + 1
                if failures > _MAX_FAILURES:
                    break
                continue
            if (value < 0) != (last < 0):
                return _root(
                    excess, start, start + step, xtol=1e-8 * abs(step), disp=False
                )
            # A statistic that is still near zero has not begun to rise.
            if -0.999 < last < -1e-6 and abs(value - last) < _LEVEL:
                return np.copysign(np.inf, step)
            start, step, last = start + step, 2 * step, value
    return np.nan


class _EndSolver:
    """Venzon and Moolgavkar's (1988) iteration, for many ends of intervals at once.

    Each step moves a coefficient towards its end, and the others towards their
    constrained maximum. Curvatures come from BFGS.
    """

    def __init__(
        self,
        fit: Fit,
        dispersion: float,
        rows: Array,
        signs: Array,
        series: ProfileSeries,
    ) -> None:
        self.fit, self.rows, self.series = fit, rows, series
        self.dispersion, self.signs = dispersion, signs * dispersion**0.5
        # The whole curvature is kept, since it also gives the profile's direction.
        self.inverses = np.tile(fit.root @ fit.root.T, (len(rows), 1, 1))
        self.coefs = np.zeros(rows.shape)
        self.misses = np.zeros(rows.shape)  # By how much the series was last off.

    def move(self, targets: Array, active: Array) -> Array:
        """Go to where the statistic has these roots. Return those that arrived."""
        fit, rows, inverses = self.fit, self.rows[active], self.inverses[active]
        guesses = fit.coef + self.series.moves(
            self.series.distances(self.signs * targets)
        )
        goal, coefs = targets[active] * self.dispersion**0.5, guesses[active]
        steps, gradients = self.misses[active], None
        arrived = np.zeros(len(self.rows), dtype=bool)
        enough = _SETTLED_DECREMENT * self.dispersion * fit.likelihood.resolution
        for _ in range(_MAX_ROUNDS):
            coefs, before = coefs + steps, gradients
            values, gradients = fit.likelihood.evaluate(coefs)
            if before is not None:
                inverses = updated_inverses(inverses, steps, before - gradients)
            both = inverses @ np.stack([rows, gradients], axis=2)
            tangents = both[:, :, 0] / (both[:, :, 0] * rows).sum(axis=1, keepdims=True)
            slopes = (gradients * tangents).sum(axis=1)
            newton = both[:, :, 1]
            free_steps = newton - tangents * (newton * rows).sum(axis=1, keepdims=True)
            decrements = (free_steps * gradients).sum(axis=1)
            roots = np.sqrt(2 * (fit.log_likelihood - values) - decrements)
            distances = ((coefs - fit.coef) * rows).sum(axis=1)
            shares = (roots - goal) * roots / (slopes * distances)
            valid = (slopes * distances < 0) & np.isfinite(shares)
            done = valid & (np.abs(shares) < _SETTLED_SHIFT)
            done &= np.abs(decrements) < enough
            shifts = np.clip(shares, _MOST_INWARDS, _MOST_OUTWARDS) * distances
            steps = free_steps + tangents * shifts[:, None]
            if not (going := valid & ~done).all():
                at = active[done]
                self.coefs[at] = (coefs + steps)[done]
                self.inverses[at] = inverses[done]
                self.misses[at] = self.coefs[at] - guesses[at]
                arrived[at] = are_inside(fit, self.coefs[at])
                if not going.any():
                    break
                state = active, rows, goal, coefs, steps, gradients, inverses
                active, rows, goal, coefs, steps, gradients, inverses = (
                    p[going] for p in state
                )
        return np.flatnonzero(arrived)

    def values(self) -> Array:
        """Return each point's own coefficient."""
        return (self.coefs * self.rows).sum(axis=1)


def _first_error(misses: Array, slopes: Array, radius: Array) -> Array:
    """Estimate what is left of a miss after one step along the first secant.

    The correction's slope changes between the ends by about its own size at most, and
    by less the further the likelihood stays nearly quadratic.
    """
    change = _SMALL_RADIUS / np.maximum(radius, _SMALL_RADIUS)
    return np.abs(misses) * (np.abs(slopes - 1) * change + misses**2)


@dataclass(frozen=True)
class Profile:
    """The likelihood-ratio statistic of a coefficient, as a function of its value.

    ``correct(coefs, statistics)`` may turn it into another, given the null fits.
    """

    fit: Fit
    dispersion: float
    backend: Backend
    correct: Callable[[Array, Array], Array] | None = None

    def search(
        self, matrix: Array, start: float, step: float, critical: float
    ) -> float:
        """Find one end by separate refits, which is slower but more reliable."""
        fit = self.fit
        solved = {float(matrix[0] @ fit.coef): fit.coef}

        def statistic(value: float) -> float:
            if value in solved and solved[value] is fit.coef:
                return 0.0
            nearest = solved[min(solved, key=lambda known: abs(known - value))]
            coef, maximum = refit_one(
                fit, matrix, np.array([value]), self.backend, nearest
            )
            solved[value] = coef
            plain = np.array([2 * (fit.log_likelihood - maximum) / self.dispersion])
            found = self.correct(coef[None], plain) if self.correct else plain
            return float(found[0])

        return search_end(statistic, start, step, critical)

    def _batched_ends(
        self, rows: Array, signs: Array, series: ProfileSeries, critical: float
    ) -> Array:
        """Find pairs of ends as a batch; NaN where that does not settle."""
        solver = _EndSolver(self.fit, self.dispersion, rows, signs, series)
        ends, goal = np.full(len(rows), np.nan), np.sqrt(critical)
        targets = np.full(len(rows), goal)
        active = solver.move(targets, np.arange(len(rows)))
        if self.correct is None:
            ends[active] = solver.values()[active]
            return ends
        # Find the plain root whose corrected one is the goal, by secants.
        last_targets, last_reached = np.full((2, len(rows)), np.nan)
        for attempt in range(_MAX_CORRECTIONS):
            if not len(active):
                break
            reached = np.full(len(rows), np.nan)
            points = solver.coefs[active], targets[active] ** 2
            reached[active] = np.sqrt(self.correct(*points))
            misses = goal - reached
            if attempt:
                slopes = (reached - last_reached) / (targets - last_targets)
                done = np.abs(misses) < _SETTLED_CORRECTION
            else:  # The first secant joins a coefficient's two ends.
                slopes = reached.reshape(-1, 2).mean(axis=1).repeat(2) / goal
                errors = _first_error(misses, slopes, series.radius)
                done = errors < _SETTLED_AT_ONCE
                slopes[~(slopes > 0)] = 1
            last_targets, last_reached = targets, reached
            targets = targets + misses / slopes
            valid = np.flatnonzero((slopes > 0) & (targets > 0) & np.isfinite(targets))
            active = solver.move(targets, valid) if len(valid) else valid
            finished = active[done[active]]
            ends[finished] = solver.values()[finished]
            active = active[~done[active]]
        return ends

    def ends(self, matrices: list[Array], critical: float) -> Array:
        """Return the (K, 2) ends for constraints of one row each."""
        fit, ends = self.fit, np.full(2 * len(matrices), np.nan)
        if not matrices:
            return ends.reshape(0, 2)
        rows = np.concatenate(matrices).repeat(2, axis=0)
        signs = np.tile([-1, 1], len(matrices))
        for part in batches(fit, 0 if fit.on_boundary else len(matrices)):
            both = np.arange(2 * part.start, 2 * part.stop)
            series = profile_series(fit, rows[::2]).take(both // 2)
            ends[both] = self._batched_ends(rows[both], signs[both], series, critical)
        for at in np.flatnonzero(np.isnan(ends)):
            row = rows[at : at + 1]
            if fit.on_boundary:  # The information is no guide there.
                size = np.abs(fit.likelihood.predictor(fit.coef)).mean()
                variance = row_squares(row)[0] * size**2 / fit.likelihood.n_obs
            else:
                variance = row_squares(row @ fit.root)[0] * self.dispersion
            step = signs[at] * np.sqrt(critical * variance) / 2
            ends[at] = self.search(row, float(row[0] @ fit.coef), step, critical)
        return ends.reshape(-1, 2)
