"""Likelihoods of 0/1 outcomes, from the linear predictor so that tails are exact."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skeval._families._base import Family, total
from skeval._families._links import LOG_ROOT_TWO_PI
from skeval._utils.typing import Array

# exp overflows just past 709. Beyond this, log(1 + exp(x)) is x.
_MAX_LOG_ODDS = 700
# The cloglog link clips eta to this range. At the top, a row with y = 0 already has a
# log-likelihood of -1e13. Below the bottom, log(1 - exp(-exp(eta))) is eta to the last
# digit.
_CLOGLOG_RANGE = -35, 30
# Logs are slow. From _MANY values on, take one log of each product of _FACTORS.
_MANY, _FACTORS = 4096, 16


def log_product(factors: Array) -> Array:
    """Return the sum of the logs along the last axis."""
    whole = factors.shape[-1] // _FACTORS * _FACTORS
    groups = factors[..., :whole].reshape(*factors.shape[:-1], _FACTORS, -1)
    left_over = factors[..., whole:].prod(axis=-1)
    return np.log(groups.prod(axis=-2)).sum(axis=-1) + np.log(left_over)


class _Binary(Family):
    """A link that reaches 0 and 1 only at infinity."""

    def separation_signs(self, y: Array) -> Array:
        return 2 * y - 1


class Logit(_Binary):
    """The commonest model, so it is tuned: one exp and one log per row, in place."""

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-eta))

    def evaluate(
        self, y: Array, eta: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        against = 1 - 2 * y
        odds = eta * against  # The log odds of the outcome that did not happen.
        largest = odds.max(initial=0)
        beyond: Array | float = 0.0
        if largest > _MAX_LOG_ODDS:
            beyond = total(np.maximum(odds - _MAX_LOG_ODDS, 0), weights)
            np.minimum(odds, _MAX_LOG_ODDS, out=odds)
        np.exp(odds, out=odds)
        inverses = odds + 1  # Of the probabilities of what did happen.
        products_fit = largest * _FACTORS < _MAX_LOG_ODDS
        if weights is None and odds.size >= _MANY and products_fit:
            log_likelihood = -log_product(inverses)
        else:
            log_likelihood = -total(np.log1p(odds), weights) - beyond
        odds /= inverses
        odds *= np.negative(against, out=against)
        return log_likelihood, odds

    def information(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def residuals(self, y: Array, eta: Array) -> Array:
        sign = 2 * y - 1
        return sign * np.exp(-sign * eta / 2)


class Probit(_Binary):
    """The normal distribution function."""

    def _logs(self, eta: Array) -> tuple[Array, Array, Array]:
        """Return the logs of P(y = 1), P(y = 0) and the density."""
        density = -(eta**2) / 2 - LOG_ROOT_TWO_PI
        return special.log_ndtr(eta), special.log_ndtr(-eta), density

    def _log_density_slope(self, eta: Array) -> Array:
        return -eta

    def mean(self, eta: Array) -> Array:
        return np.exp(self._logs(eta)[0])

    def evaluate(
        self, y: Array, eta: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        one, zero, density = self._logs(eta)
        seen = np.where(y > 0, one, zero)
        return total(seen, weights), (2 * y - 1) * np.exp(density - seen)

    def information(self, eta: Array) -> Array:
        one, zero, density = self._logs(eta)
        return np.exp(2 * density - one - zero)

    def curvature(self, y: Array, eta: Array) -> Array:
        scores = self.evaluate(y, eta, None)[1]
        return scores * (scores - self._log_density_slope(eta))

    def residuals(self, y: Array, eta: Array) -> Array:
        one, zero, _ = self._logs(eta)
        sign = 2 * y - 1
        return sign * np.exp(sign * (zero - one) / 2)


class Cloglog(Probit):
    """The same formulas, on the distribution function 1 - exp(-exp(eta))."""

    def _logs(self, eta: Array) -> tuple[Array, Array, Array]:
        eta = np.minimum(eta, _CLOGLOG_RANGE[1])
        rate = np.exp(eta)
        event = np.where(eta < _CLOGLOG_RANGE[0], eta, np.log(-np.expm1(-rate)))
        return event, -rate, eta - rate

    def _log_density_slope(self, eta: Array) -> Array:
        return 1 - np.exp(np.minimum(eta, _CLOGLOG_RANGE[1]))


@dataclass(frozen=True, eq=False)
class Fractional(Family):
    """A share y counts as an event with weight y, and a non-event with the rest.

    This is the quasi-likelihood of Papke and Wooldridge (1996).
    """

    binary: Family

    @classmethod
    def of(cls, binary: Family) -> "Fractional":
        """Extend a binomial family to shares."""
        parts = binary.name, binary.link_name, binary.distribution, binary.link
        return cls(*parts, False, binary)

    def mean(self, eta: Array) -> Array:
        return self.binary.mean(eta)

    def information(self, eta: Array) -> Array:
        return self.binary.information(eta)

    def evaluate(
        self, y: Array, eta: Array, weights: Array | None
    ) -> tuple[Array, Array]:
        if not isinstance(self.binary, _Binary):  # glum's deviance takes shares.
            return self.binary.evaluate(y, eta, weights)
        weights = np.ones(len(y)) if weights is None else weights
        events = self.binary.evaluate(np.ones(len(y)), eta, weights * y)
        others = self.binary.evaluate(np.zeros(len(y)), eta, weights * (1 - y))
        return events[0] + others[0], y * events[1] + (1 - y) * others[1]

    def curvature(self, y: Array, eta: Array) -> Array:
        if not isinstance(self.binary, _Binary):
            return self.binary.curvature(y, eta)
        events = self.binary.curvature(np.ones(len(y)), eta)
        others = self.binary.curvature(np.zeros(len(y)), eta)
        return y * events + (1 - y) * others
