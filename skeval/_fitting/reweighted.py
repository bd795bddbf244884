"""Fit a model again under other weights, starting from its own fit."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skeval._data.absorb import Absorber, Projection
from skeval._families import is_concave
from skeval._fitting.fit import Fit
from skeval._fitting.likelihood import Ordinary
from skeval._fitting.newton import ascend, newton
from skeval._utils.linalg import blocks, gram, row_squares
from skeval._utils.typing import Array
from skeval.exceptions import FitError

# On the Newton decrement. The last step then leaves under 1e-5 of a standard error.
_TOLERANCE = 1e-9
# A direction that keeps less than this share of its information has none: all its rows
# have lost their weight, or those that are left are separated.
_LOST = 1e-7
_BATCH, _CACHE_CELLS = 16, 2**16
_KEPT_CELLS = 2**24  # of inverse Gram matrices, for the other outcomes of a design


class Refits(NamedTuple):
    """How the coefficients change under each set of weights; NaN where a fit failed."""

    changes: Array
    #: The directions that some sets do not identify, as orthonormal columns on the
    #: coefficients that `root` whitens.
    lost: dict[int, Array]
    root: Array

    def of(self, matrix: Array) -> Array:
        """Return the (q, R) changes of ``matrix @ coef``; NaN where not identified."""
        found, whitened = matrix @ self.changes.T, matrix @ self.root
        for at, directions in self.lost.items():
            along = row_squares(whitened @ directions) / row_squares(whitened)
            found[along > _LOST**0.5, at] = np.nan
        return found


def _invert(information: Array, root: Array) -> tuple[Array, Array]:
    """Return a generalised inverse, and the directions that it leaves out."""
    values, vectors = np.linalg.eigh(root.T @ information @ root)
    kept = np.abs(values) > _LOST
    directions = root @ vectors[:, kept]
    return directions / values[kept] @ directions.T, vectors[:, ~kept]


def refit_linear(
    fit: Fit,
    factors: Array,
    absorber: Absorber | None,
    once: Callable[[str, Callable[[], list[tuple[Array, Array]]]], Iterable],
) -> Refits:
    """Regress the fit's residuals under each row of `factors` times its weights.

    `once` keeps what the outcomes of a design share.
    """
    own, residuals = fit.likelihood, fit.residuals()

    def inverses() -> Iterator[tuple[Array, Array]]:
        for weights in map(own.weighted, factors):
            X = own.columns.X
            if absorber:
                X = Projection(absorber, weights).remove(X.copy(order="F"))
            yield _invert(gram(X, weights), fit.root)

    if absorber is None:
        scores = (factors * own.weighted(residuals)) @ own.columns.X
    else:  # The fixed effects are fitted again too.
        scores = np.empty((len(factors), own.size))
        for at, weights in enumerate(map(own.weighted, factors)):
            net = residuals - Projection(absorber, weights).fitted(residuals)
            scores[at] = own.columns.project(weights * net)
    small = len(factors) * own.size**2 <= _KEPT_CELLS
    solved = once("reweighted", lambda: list(inverses())) if small else inverses()
    lost = {}
    for at, (inverse, directions) in enumerate(solved):
        scores[at] = inverse @ scores[at]
        if directions.size:
            lost[at] = directions
    return Refits(scores, lost, fit.root)


def _gradients(own: Ordinary, factors: Array, coefs: Array) -> Array:
    """Return a GLM's gradient for each row of `coefs`, under that row of `factors`."""
    gradients = np.zeros(coefs.shape)
    for rows in blocks(len(own.y), _CACHE_CELLS // len(coefs)):
        part = own.glm.take(rows)
        scores = own.family.evaluate(part.y, part.predictor(coefs), None)[1]
        scores *= factors[:, rows]
        gradients += part.weighted(scores) @ part.X
    return gradients


def _as_batch(fit: Fit, own: Ordinary, factors: Array) -> Array:
    """Solve the score equations of concave GLMs together; NaN where that fails."""

    def evaluate(coefs: Array, which: Array) -> tuple[Array, Array]:
        some = factors if len(which) == len(factors) else factors[which]
        return np.zeros(len(coefs)), _gradients(own, some, coefs)

    starts = np.tile(fit.coef, (len(factors), 1))
    inverses = np.tile(fit.root @ fit.root.T, (len(factors), 1, 1))
    tolerance = _TOLERANCE * fit.dispersion * own.resolution
    coefs, maxima = ascend(evaluate, starts, inverses, tolerance, by_gradient=True)
    return np.where(np.isnan(maxima)[:, None], np.nan, coefs)


def refit(fit: Fit, factors: Array) -> Refits:
    """Maximise any likelihood under each row of `factors` times its weights."""
    own, lost = fit.likelihood, {}
    coefs = np.full((len(factors), own.size), np.nan)
    if isinstance(own, Ordinary) and is_concave(own.family):
        for part in blocks(len(factors), _BATCH):
            coefs[part] = _as_batch(fit, own, factors[part])
    for at, (coef, row) in enumerate(zip(coefs, factors, strict=True)):
        other = replace(own, weights=own.weighted(row))
        with suppress(FitError):
            if np.isnan(coef).any():
                coef[:] = newton(other, fit.coef).coef
            if row.min() <= 0:  # Positive weights cannot change what is identified.
                information = other.information(coef)
                if not np.isfinite(information).all():
                    coef[:] = np.nan
                elif (directions := _invert(information, fit.root)[1]).size:
                    lost[at] = directions
    return Refits(coefs - fit.coef, lost, fit.root)
