"""Likelihoods of counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from skeval._families._base import TINY, Family, total
from skeval._utils.typing import Array

# Above this count, y log(mu / y) and y - mu cancel in digits that a test needs.
_LARGE_COUNT = 1e4
# Above this 1 / alpha, differences of gamma functions cancel; a series replaces them.
_LARGE_SIZE = 1e3
# The highest alpha that its search starts from, and the highest log alpha it tries.
_MAX_START, _MAX_LOG_ALPHA = 1e3, 20
# Once alpha times the largest count is under this, the model is Poisson.
_POISSON_LIMIT = 1e-7
_LOG_ALPHA_TOLERANCE = 1e-10
_FEW_ROWS = 256  # With more, it pays to take each distinct count's digamma once.
# The secant method from a nearby estimate: the first step's length, the most steps, and
# the length under which a step leaves an error within the tolerance.
_FIRST_SECANT, _MAX_SECANTS, _LAST_SECANT = 1e-3, 8, 1e-7


class Poisson(Family):
    """Poisson with the log link."""

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def evaluate(
        self, y: Array, eta: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        scores = y - np.exp(eta)
        if y.max(initial=0) > _LARGE_COUNT:
            gap = eta - np.log(np.maximum(y, TINY))
            terms = np.where(y > 0, y * (gap - np.expm1(gap)), scores)
        else:
            terms = y * (eta - np.log(y + (y == 0))) + scores
        return total(terms, weights), scores

    def information(self, eta: Array) -> Array:
        return np.exp(eta)


@dataclass(frozen=True)
class _Spread:
    """The negative binomial in float64, with variance ``mu + alpha * mu**2``."""

    alpha: float
    lower_bound: float = 0.0
    upper_bound: float = np.inf

    def unit_variance(self, mu: Array) -> Array:
        return mu * (1 + self.alpha * mu)

    def unit_variance_derivative(self, mu: Array) -> Array:
        return 1 + 2 * self.alpha * mu

    def unit_deviance(self, y: Array, mu: Array) -> Array:
        if not self.alpha:
            return 2 * (special.xlogy(y, y) - special.xlogy(y, mu) - y + mu)
        shift = np.log1p(self.alpha * (y - mu) / (1 + self.alpha * mu))
        own = special.xlogy(y, np.where(y > 0, y / mu, 1))
        return 2 * (own - (y + 1 / self.alpha) * shift)


def _by_secants(slope: Callable[[float], float], start: float) -> float | None:
    """Return the maximum near a start, if steps of under 1 settle on one."""
    point, value, step = start, slope(start), _FIRST_SECANT
    for _ in range(_MAX_SECANTS):
        point, before = point + step, value
        rate = ((value := slope(point)) - before) / step
        if not (rate < 0 and abs(step := -value / rate) < 1):
            break
        if abs(step) < _LAST_SECANT:
            return point + step
    return None


def _estimate_alpha(y: Array, mu: Array, weights: Array | None, near: float) -> float:
    """Maximise the likelihood over alpha; 0 is the Poisson limit, or no guess."""
    excess = float(total((y - mu) ** 2 - y, weights) / total(mu**2, weights))
    least = _POISSON_LIMIT / max(y.max(initial=0), 1)
    if not np.isfinite(excess):
        return 0.0
    counts, tally = y, weights
    if len(y) > _FEW_ROWS:
        counts, index = np.unique(y, return_inverse=True)
        tally = np.bincount(index, weights)

    def slope(log_alpha: float) -> float:
        """Return the derivative of the log-likelihood in log alpha."""
        size = math.exp(-log_alpha)
        rise = total(_digamma_difference(counts, size), tally)
        step = (y - mu) / (size + mu)
        return float(-size * (rise + total(np.log1p(step) - step, weights)))

    if excess > least and near:
        found = _by_secants(slope, math.log(near))
        if found is not None and math.log(least) < found < _MAX_LOG_ALPHA:
            return math.exp(found)
    # The moment estimate starts the search. Where it is negative a few large
    # means may still hide a maximum at a large alpha.
    low = high = math.log(min(excess, _MAX_START)) if excess > least else 0.0
    if slope(low) > 0:
        while high < _MAX_LOG_ALPHA and slope(high := high + 1) > 0:
            low = high
    else:
        while (low := low - 2) > np.log(least) and slope(low) <= 0:
            high = low
    if not slope(low) > 0 >= slope(high):
        return float(np.exp(high)) if high >= _MAX_LOG_ALPHA else 0.0
    return float(np.exp(optimize.brentq(slope, low, high, xtol=_LOG_ALPHA_TOLERANCE)))


def _digamma_difference(y: Array, size: float) -> Array:
    """Return digamma(y + size) - digamma(size) - log(1 + y / size)."""
    if size < _LARGE_SIZE:
        return special.psi(y + size) - special.psi(size) - np.log1p(y / size)
    # From the series digamma(x) = log(x) - 1 / (2 x) - 1 / (12 x**2) + ...
    step = y / (size * (y + size))
    return step / 2 + step * (1 / size + 1 / (y + size)) / 12


def _saturated(y: Array, alpha: float) -> Array:
    """Return the log-likelihood at mu = y, less its Poisson limit."""
    if not alpha:
        return np.zeros_like(y)
    size = 1 / alpha
    if size < _LARGE_SIZE:
        rise = special.gammaln(y + size) - special.gammaln(size)
        return rise - y * np.log(size) - (y + size) * np.log1p(y / size) + y
    return -np.log1p(y / size) / 2 - y / (12 * size * (y + size))  # Stirling


class NegativeBinomial(Family):
    """The negative binomial, with its dispersion estimated at every `eta`.

    Maximising this profile likelihood estimates the dispersion under each
    hypothesis. Its gradient is the score at the estimate.
    """

    additive: ClassVar[bool] = False

    @cached_property
    def _last(self) -> list[tuple[Any, Any, Any, Family]]:
        """The last estimate of alpha. A fit reuses it, and starts the next from it."""
        return []

    def given(self, y: Array, eta: Array, weights: Array | None) -> Family:
        near = 0.0
        now: tuple[Any, ...] = eta, y, weights
        for *arguments, family in self._last[:]:
            pairs = zip(now, arguments, strict=True)
            if all(one is other or np.array_equal(one, other) for one, other in pairs):
                return family
            near = family.distribution.alpha
        spread = _Spread(_estimate_alpha(y, self.mean(eta), weights, near))
        family = Family(self.name, self.link_name, spread, self.link, False)
        self._last[:] = [(eta.copy(), y, weights, family)]
        return family

    def evaluate(
        self, y: Array, eta: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        values, scores = np.empty(eta.shape[:-1]), np.empty(eta.shape)
        for at in np.ndindex(values.shape):
            fixed = self.given(y, eta[at], weights)
            values[at], scores[at] = fixed.evaluate(y, eta[at], weights)
            values[at] += total(_saturated(y, fixed.distribution.alpha), weights)
        return values, scores
