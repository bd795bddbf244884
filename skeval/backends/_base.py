"""One model to fit, and the interface of whatever fits it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from skeval._families import Family
from skeval._utils.linalg import blocks, gram
from skeval._utils.typing import Array

# Rows are taken in blocks that stay in the processor's cache, but not too short.
_CACHE_CELLS, _LEAST_ROWS = 2**16, 512


@dataclass(frozen=True)
class GLM:
    """A generalised linear model and its data, as float64 arrays.

    Attributes
    ----------
    X : ndarray of shape (n, d)
        The whole design, of full rank and well scaled. Add no intercept to it.
    y : ndarray of shape (n,)
        The outcome; 0 or 1 for the binomial family.
    family : Family
    weights, offset : ndarray of shape (n,), or None

    Examples
    --------
    >>> import glum, numpy as np
    >>> from skeval.backends import GLM, Family
    >>> counts = Family("poisson", "log", glum.PoissonDistribution(), glum.LogLink(), False)
    >>> GLM(np.ones((2, 1)), np.array([1.0, 3.0]), counts).start().round(3)
    array([0.693])
    """  # noqa: E501

    X: Array
    y: Array
    family: Family
    weights: Array | None = None
    offset: Array | None = None

    def predictor(self, coef: Array) -> Array:
        """Return the linear predictor of one set of coefficients, or of a stack."""
        eta = coef @ self.X.T
        if self.offset is not None:
            eta += self.offset
        return eta

    def weighted(self, values: Array) -> Array:
        """Multiply values that run along the rows by the weights."""
        return values if self.weights is None else values * self.weights

    def take(self, rows: Array | slice) -> "GLM":
        """Return the model on some of the rows."""
        weights = None if self.weights is None else self.weights[rows]
        offset = None if self.offset is None else self.offset[rows]
        return replace(
            self, X=self.X[rows], y=self.y[rows], weights=weights, offset=offset
        )

    def start(self) -> Array:
        """Return coefficients that predict about the outcome's mean in every row."""
        mean = np.average(self.y, weights=self.weights)
        bounds = self.family.distribution
        if not bounds.lower_bound < mean < bounds.upper_bound:
            mean = 0.5  # Every family allows this one.
        eta = np.full(len(self.y), self.family.link.link(np.array([mean]))[0])
        if self.offset is not None:
            eta -= self.offset
        return np.nan_to_num(eta @ self.X / len(eta))

    def evaluate(self, coefs: Array, extra: Array | None = None) -> tuple[Array, Array]:
        """Return the log-likelihood and gradient for each row of `coefs`.

        `extra`, of shape (len(coefs), q, n), gives each its own q last columns.
        Where the family forbids the fitted means the log-likelihood is -inf.
        """
        n, d = self.X.shape
        values, gradients = np.zeros(len(coefs)), np.zeros(coefs.shape)
        cached = max(_CACHE_CELLS // len(coefs), _LEAST_ROWS)
        size = cached if self.family.additive else n
        for rows in blocks(n, size):
            eta = coefs[:, :d] @ self.X[rows].T
            if self.offset is not None:
                eta += self.offset[rows]
            if extra is not None:
                eta += np.einsum("mq,mqn->mn", coefs[:, d:], extra[..., rows])
            weights = None if self.weights is None else self.weights[rows]
            value, scores = self.family.evaluate(self.y[..., rows], eta, weights)
            if weights is not None:
                scores *= weights
            values += value
            gradients[:, :d] += scores @ self.X[rows]
            if extra is not None:
                gradients[:, d:] += np.einsum("mn,mqn->mq", scores, extra[..., rows])
        valid = np.isfinite(values + gradients.sum(axis=1))
        return np.where(valid, values, -np.inf), gradients

    def information(self, coef: Array, observed: bool = False) -> Array:
        """Return the expected or the observed information, at unit dispersion."""
        eta = self.predictor(coef)
        family = self.family.given(self.y, eta, self.weights)
        terms = family.curvature(self.y, eta) if observed else family.information(eta)
        return gram(self.X, self.weighted(terms))


class Backend(BaseEstimator, ABC):
    """Fits one GLM by maximum likelihood. A subclass implements `fit`.

    skeval checks each answer and finishes it with Newton steps where needed,
    so a loose tolerance costs time and not accuracy. Nearby refits are batched
    from that answer, and come back here only if they do not converge.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from skeval.backends import Backend
    >>> class ScipyBackend(Backend):
    ...     def fit(self, glm, start):
    ...         def loss(coef):
    ...             value, gradient = glm.evaluate(coef[None])
    ...             return -value[0], -gradient[0]
    ...         return minimize(loss, start, jac=True).x
    """

    @abstractmethod
    def fit(self, glm: GLM, start: Array) -> Array:
        """Return the coefficients of ``glm.X``, given a guess. Keep nothing.

        A ValueError, ArithmeticError or RuntimeError raised here gives the
        model's hypotheses the status ``fit_failed``.
        """

    def check(self) -> None:
        """Refuse bad parameters, once before any fit."""
