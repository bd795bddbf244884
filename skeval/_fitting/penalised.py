"""Likelihoods with a penalty: a normal prior, and Firth's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skeval._fitting.likelihood import Likelihood
from skeval._fitting.newton import ascend
from skeval._fitting.refits import constrained_starts
from skeval._utils.linalg import gram, inverse_root, row_squares
from skeval._utils.typing import Array
from skeval.exceptions import FitError

_TOLERANCE = 1e-12
_PATIENCE = 10  # Its starts are far from the maximum, unlike those of other batches.
_RESTARTS = 3


@dataclass(frozen=True)
class WithPrior:
    """A likelihood times independent normal priors, without their constant."""

    likelihood: Likelihood
    centre: Array
    precision: float
    resolution: float = 1.0

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Return the values and gradients."""
        (values, gradients), gaps = self.likelihood.evaluate(coefs), coefs - self.centre
        penalties = self.precision * row_squares(gaps) / 2
        return values - penalties, gradients - self.precision * gaps

    def curvature(self, coef: Array) -> Array:
        """Return the posterior's precision."""
        return self.likelihood.curvature(coef) + self.precision * np.eye(len(coef))

    def unit(self, value: float) -> float:
        """Return 1, since the prior's scale is that of a fixed dispersion."""
        return 1.0


@dataclass(frozen=True)
class Firth:
    """A canonical GLM's likelihood times the root of its information's determinant.

    Its maximum is finite under separation (Firth, 1993; Heinze and Schemper, 2002).
    """

    likelihood: Likelihood

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Return the values and gradients."""
        own = self.likelihood
        values, gradients = own.evaluate(coefs)
        for at in np.flatnonzero(np.isfinite(values)):
            eta = own.predictor(coefs[at])
            terms = own.weighted(own.family.information(eta))
            information = gram(own.columns.X, terms)
            sign, log_determinant = np.linalg.slogdet(information)
            values[at] += log_determinant / 2 if sign > 0 else -np.inf
            leverages = terms * row_squares(own.columns.X @ inverse_root(information))
            slopes = own.family.distribution.unit_variance_derivative(
                own.family.mean(eta)
            )
            gradients[at] += own.columns.project(leverages * slopes) / 2
        return values, gradients

    def root(self, coef: Array) -> Array:
        """Return F with F F' the inverse of the information."""
        return inverse_root(self.likelihood.information(coef))

    def _climb(self, coef: Array, matrix: Array) -> tuple[Array, float]:
        """Maximise with ``matrix @ coef`` held where it is."""
        for _ in range(_RESTARTS):
            inverse = constrained_starts(self.root(coef), [matrix])[1]
            (coef,), (value,) = ascend(
                lambda c, _: self.evaluate(c),
                coef[None],
                inverse,
                _TOLERANCE,
                _PATIENCE,
            )
            if np.isfinite(value):
                return coef, value
        raise FitError("the penalised fit did not converge")

    @cached_property
    def maximum(self) -> tuple[Array, float]:
        """The maximiser and the maximum."""
        return self._climb(self.likelihood.start(), np.zeros((0, self.likelihood.size)))

    def statistic(self, matrix: Array, values: Array) -> float:
        """Return the penalised likelihood ratio for ``matrix @ coef = values``."""
        top, value = self.maximum
        (follow,), _ = constrained_starts(self.root(top), [matrix])
        starts = [
            c + follow @ (values - matrix @ c) for c in (top, self.likelihood.start())
        ]
        start = starts[self.evaluate(np.array(starts))[0].argmax()]
        return max(2 * (value - self._climb(start, matrix)[1]), 0)
