"""The maximum of one likelihood."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skeval._fitting.boundary import barrier_maximum, has_boundary, is_inside
from skeval._fitting.likelihood import Likelihood, Ordinary
from skeval._fitting.newton import Maximum, newton
from skeval._fitting.peaks import highest_peak
from skeval._fitting.separation import separated_rows, separating_move
from skeval._fitting.starts import near_maximum
from skeval._utils.codes import Untestable
from skeval._utils.linalg import (
    Basis,
    Columns,
    blocks,
    gram,
    inverse_root,
    orthonormalise,
)
from skeval._utils.typing import Array
from skeval.backends import Backend
from skeval.exceptions import FitError

_BATCH_CELLS = 2**20  # of linear outcomes that are solved at once
# Setting rows aside cannot lower the maximum. A fall of this much is no rounding error.
_LOST = 1e-4
# The other rows' fit may work against a separating move, which then has to be longer.
_MOVES = 1, 2, 8


@dataclass(frozen=True, eq=False)
class Fit:
    """A maximised likelihood. ``root @ root.T`` inverts the information.

    Under separation, `coef` is a point near the supremum, and `inner` is the
    ordinary fit to the `rows` that are not separated, on the columns of `basis`.
    """

    likelihood: Likelihood
    coef: Array
    log_likelihood: float
    root: Array
    on_boundary: bool = False
    inner: "Fit | None" = None
    rows: Array | None = None
    basis: Basis | None = None
    linear_residuals: Array | None = None  # Least squares has them anyway.
    #: A cache of small results that derive from it.
    known: dict[bytes, Any] = field(default_factory=dict)
    #: Whether the likelihood has another peak that is nearly as high.
    has_second_peak: bool = False

    @property
    def finite(self) -> "Fit":
        """The part of the fit whose coefficients are finite."""
        return self.inner or self

    def on_finite(self, matrix: Array) -> Array:
        """Rewrite a constraint for `finite`; rows are lost to separation."""
        return matrix if self.basis is None else self.basis.estimable(matrix)

    def pick(self, values: Array) -> Array:
        """Keep the rows of `finite`, which run along the last axis."""
        return values if self.rows is None else values[..., self.rows]

    def spread(self, values: Array) -> Array:
        """Undo `pick`, with zeros for the separated rows."""
        if self.rows is None:
            return values
        whole = np.zeros((*values.shape[:-1], len(self.rows)))
        whole[..., self.rows] = values
        return whole

    def scores(self) -> Array:
        """Return each row's weighted score for its linear predictor."""
        if self.linear_residuals is not None:
            return self.likelihood.weighted(self.linear_residuals)
        return self.likelihood.row_scores(self.coef)

    def residuals(self) -> Array:
        """Return the Pearson residuals."""
        if self.linear_residuals is not None:
            return self.linear_residuals
        own, eta = self.likelihood, self.likelihood.predictor(self.coef)
        return own.family.given(own.y, eta, own.weights).residuals(own.y, eta)

    def influence(self, scores: Array, matrix: Array) -> Array:
        """Return how much each row moves ``matrix @ coef``, which must be finite.

        `scores` are those of `finite`. A separated row has no influence.
        """
        finite = self.finite
        vectors = self.on_finite(matrix) @ finite.root @ finite.root.T
        return self.spread(finite.likelihood.influence(finite.coef, scores, vectors))

    @property
    def df_residual(self) -> int:
        """Rows less coefficients, absorbed ones included."""
        return self.likelihood.n_obs - len(self.coef) - self.likelihood.n_absorbed

    @cached_property
    def dispersion(self) -> float:
        """The Pearson estimate where the family has a free dispersion, else 1."""
        if self.likelihood.family.is_linear:
            return -2 * self.log_likelihood / max(self.df_residual, 1)
        if not self.likelihood.family.free_dispersion:
            return 1.0
        squares = self.finite.likelihood.weighted(self.finite.residuals() ** 2)
        return float(squares.sum() / max(self.df_residual, 1))


def least_squares(models: Sequence[Likelihood], information: Array) -> list[Fit]:
    """Fit linear models that differ only in `y`, given their X'WX."""
    first, root = models[0], inverse_root(information)
    columns, fits = first.columns, []
    # Without an intercept, fixed effects or a constraint have taken the origin's place.
    has_intercept = first.size > 0 and columns.starts_with_ones
    for part in blocks(len(models), _BATCH_CELLS // len(first.y)):
        Y = np.array([model.y for model in models[part]])
        if first.offset is not None:
            Y -= first.offset
        origin: Array | float = 0.0
        if has_intercept:  # A large mean would leak rounding error into the slopes.
            origin = Y.mean(axis=1, keepdims=True)
            Y -= origin
        coefs = columns.project(first.weighted(Y)) @ root @ root.T
        Y -= columns.combine(coefs)
        coefs[:, :1] += origin
        fits += [
            Fit(model, coef, -(first.weighted(y) @ y) / 2, root, linear_residuals=y)
            for model, coef, y in zip(models[part], coefs, Y, strict=True)
        ]
    return fits


def _near_supremum(likelihood: Likelihood, backend: Backend) -> Maximum | None:
    """Fit around separated rows that Newton's method cannot reach, if there are any."""
    if not isinstance(likelihood, Ordinary):
        return None
    separated, move = separating_move(likelihood.glm)
    if not separated.any():
        return None
    base, value = np.zeros(len(move)), 0.0
    if not separated.all():
        rest = likelihood.take(~separated)
        X, basis = orthonormalise(rest.columns.X)
        rest = replace(rest, columns=Columns(X))
        inner = highest_peak(rest, find_maximum(rest, backend))[0]
        base, value = basis.to_coef @ inner.coef, inner.value
    for coef in (base + times * move for times in _MOVES):
        if separated_rows(likelihood.glm, coef)[separated].all():
            return Maximum(coef, value, likelihood.information(coef))
    return None


def find_maximum(
    likelihood: Likelihood, backend: Backend, start: Array | None = None
) -> Maximum:
    """Return a verified maximum, from a start if that works, else from the backend."""
    if not likelihood.size:
        return newton(likelihood, np.zeros(0))
    guesses = [lambda: likelihood.from_backend(backend), likelihood.start]
    if start is not None:
        guesses.insert(0, lambda: start)
    # Near a boundary a second guess would stall too, so the barrier method is next.
    for guess in guesses[:1] if has_boundary(likelihood) else guesses:
        try:
            found = newton(likelihood, guess(), likelihood.negligible_step)
        except Untestable:
            raise
        except FitError:
            if guess is guesses[-1]:
                if supremum := _near_supremum(likelihood, backend):
                    return supremum
                raise
        else:
            if is_inside(likelihood, found.coef):
                return found
    found = barrier_maximum(likelihood)
    if not found.on_boundary:
        with suppress(FitError):  # The barrier's own curvature is not the model's.
            polished = newton(likelihood, found.coef)
            found = polished if polished.value >= found.value else found
    return found


def _as_fit(likelihood: Likelihood, found: Maximum) -> Fit:
    information = found.curvature
    if len(found.coef) and not (likelihood.family.is_canonical or found.on_boundary):
        information = likelihood.information(found.coef)
    root = inverse_root(information)
    return Fit(likelihood, found.coef, found.value, root, found.on_boundary)


def maximise(
    likelihood: Likelihood, backend: Backend, start: Array | None = None
) -> Fit:
    """Fit a model, and set aside any rows that are separated."""
    if likelihood.family.is_linear:
        information = gram(likelihood.columns.X, likelihood.weights)
        return least_squares([likelihood], information)[0]
    found, has_second_peak = highest_peak(
        likelihood, find_maximum(likelihood, backend, start)
    )
    fit = replace(_as_fit(likelihood, found), has_second_peak=has_second_peak)
    reduced = likelihood.without_separation(fit.coef)
    if reduced is None:
        return fit
    rest, rows, basis = reduced
    inner_start = np.linalg.pinv(basis.to_coef) @ fit.coef
    inner = _as_fit(rest, find_maximum(rest, backend, inner_start))
    if inner.log_likelihood < found.value - _LOST * likelihood.unit(found.value):
        raise FitError("without the separated rows, columns are nearly redundant")
    parts = inner.log_likelihood, fit.root, inner.on_boundary, inner, rows, basis
    return Fit(likelihood, fit.coef, *parts, has_second_peak=has_second_peak)


def from_start(likelihood: Ordinary, start: Array) -> Fit | None:
    """Return the fit that Newton's method finds, unless separation is in it."""
    start = near_maximum(
        likelihood.glm, likelihood.columns, start, likelihood.resolution
    )
    fit = _as_fit(likelihood, newton(likelihood, start))
    return None if likelihood.without_separation(fit.coef) else fit
