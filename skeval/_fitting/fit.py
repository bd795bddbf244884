"""The maximum of one likelihood, with or without a linear constraint."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skeval._fitting.newton import ascend, newton
from skeval._fitting.separation import separated_rows
from skeval._utils.linalg import (
    Basis,
    blocks,
    gram,
    inverse_root,
    null_space,
    orthonormalise,
)
from skeval._utils.typing import Array
from skeval.backends import GLM, Backend
from skeval.exceptions import FitError

_REFIT_TOLERANCE = 1e-9
_REFIT_CELLS = 2**22


@dataclass(frozen=True)
class Fit:
    """A maximised likelihood. ``root @ root.T`` inverts the expected information.

    Under separation, `coef` is a point near the supremum, and `inner` is the
    ordinary fit to the `rows` that are not separated, on the columns of `basis`.
    """

    glm: GLM
    coef: Array
    log_likelihood: float
    root: Array
    inner: "Fit | None" = None
    rows: Array | None = None
    basis: Basis | None = None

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

    def scores(self) -> Array:
        """Return each row's weighted score for its linear predictor."""
        glm = self.glm
        eta = glm.predictor(self.coef)
        return glm.weighted(glm.family.evaluate(glm.y, eta, glm.weights)[1])

    def residuals(self) -> Array:
        """Return the Pearson residuals."""
        glm = self.glm
        eta = glm.predictor(self.coef)
        if glm.family.is_linear:
            return glm.y - eta
        return glm.family.given(glm.y, eta, glm.weights).residuals(glm.y, eta)

    @cached_property
    def df_residual(self) -> int:
        """Rows less coefficients."""
        return self.glm.X.shape[0] - self.glm.X.shape[1]

    @cached_property
    def dispersion(self) -> float:
        """The Pearson estimate where the family has a free dispersion, else 1."""
        if self.glm.family.is_linear:
            return -2 * self.log_likelihood / max(self.df_residual, 1)
        if not self.glm.family.free_dispersion:
            return 1.0
        squares = self.finite.glm.weighted(self.finite.residuals() ** 2)
        return float(squares.sum() / max(self.df_residual, 1))


def least_squares(glms: list[GLM]) -> list[Fit]:
    """Fit linear models that differ only in `y`, with one factorisation."""
    first = glms[0]
    X, weights = first.X, first.weights
    root = inverse_root(X.T @ X if weights is None else gram(X, weights))
    has_intercept = bool((X[:, :1] == 1).all()) and X.shape[1] > 0
    fits = []
    for part in blocks(len(glms), 2**20 // len(X)):
        Y = np.array([glm.y for glm in glms[part]])
        if first.offset is not None:
            Y -= first.offset
        # A large mean would otherwise leak rounding error into the slopes.
        origin = Y.mean(axis=1, keepdims=True) * has_intercept
        Y -= origin
        coefs = first.weighted(Y) @ X @ root @ root.T
        Y -= coefs @ X.T
        coefs[:, :1] += origin
        squares = np.einsum("mn,mn->m", first.weighted(Y), Y)
        fits += [
            Fit(glm, coef, -rss / 2, root)
            for glm, coef, rss in zip(glms[part], coefs, squares, strict=True)
        ]
    return fits


def _rough_fit(glm: GLM) -> Array:
    """Find a start. On orthogonal columns, cheap steps with no Hessian get close."""
    start = glm.start()
    eta = glm.predictor(start)
    inverse = np.eye(len(start)) / glm.weighted(glm.family.information(eta)).sum()
    unit = 1.0
    if glm.family.free_dispersion:
        unit = np.median(glm.family.residuals(glm.y, eta) ** 2)
    found = ascend(
        lambda c, _: glm.evaluate(c), start[None], inverse[None], 1e-4 * unit
    )
    return found[0][0]


def _from_backend(glm: GLM, backend: Backend) -> tuple[Array, float, Array]:
    start = _rough_fit(glm)
    try:
        coef = np.asarray(backend.fit(glm, start), dtype=float).reshape(len(start))
    except (ValueError, ArithmeticError, RuntimeError) as error:
        raise FitError(f"{type(backend).__name__} raised {error!r}") from error
    try:
        return newton(glm, coef)
    except FitError:
        return newton(glm, glm.start())


def climb(
    glm: GLM, backend: Backend, start: Array | None = None
) -> tuple[Array, float, Array]:
    """Run `newton` from a start if there is a usable one, else from the backend."""
    if not glm.X.shape[1]:
        return newton(glm, np.zeros(0))
    if start is not None:
        try:
            return newton(glm, start)
        except FitError:
            pass
    return _from_backend(glm, backend)


def _as_fit(glm: GLM, coef: Array, value: float, curvature: Array) -> Fit:
    if len(coef) and not glm.family.is_canonical:
        curvature = glm.information(coef)
    return Fit(glm, coef, value, inverse_root(curvature))


def maximise(glm: GLM, backend: Backend, start: Array | None = None) -> Fit:
    """Fit a model, and set aside any rows that are separated."""
    if glm.family.is_linear:
        return least_squares([glm])[0]
    fit = _as_fit(glm, *climb(glm, backend, start))
    rows = ~separated_rows(glm, fit.coef)
    if rows.all():
        return fit
    rest = glm.take(rows)
    eta = rest.X @ fit.coef
    basis = orthonormalise(np.asfortranarray(rest.X))
    rest = replace(rest, X=basis.X)
    inner = _as_fit(rest, *climb(rest, backend, eta @ rest.X / max(len(eta), 1)))
    return Fit(glm, fit.coef, inner.log_likelihood, fit.root, inner, rows, basis)


def constrain(glm: GLM, matrix: Array) -> tuple[GLM, Array]:
    """Return the model under ``matrix @ coef = 0``, and its free directions."""
    directions = null_space(matrix)
    return replace(glm, X=(directions.T @ glm.X.T).T), directions


def refit_one(
    fit: Fit, matrix: Array, values: Array, backend: Backend, near: Array | None = None
) -> tuple[Array, float]:
    """Maximise under ``matrix @ coef = values``, from `near` or from the backend."""
    glm, directions = constrain(fit.glm, matrix)
    anchor, start = np.linalg.pinv(matrix) @ values, None
    if values.any():
        glm = replace(glm, offset=fit.glm.predictor(anchor))
    if near is not None:
        # Coefficients that ran far along a separating direction are a poor start.
        starts = np.array([near @ directions, glm.start()])
        start = starts[glm.evaluate(starts)[0].argmax()]
    coef, maximum, _ = climb(glm, backend, start)
    return anchor + directions @ coef, maximum


def constrained_starts(fit: Fit, matrices: list[Array]) -> tuple[list[Array], Array]:
    """Return how coefficients follow each constraint's value, and inverse curvatures.

    Both come from the quadratic approximation at the fit.
    """
    follows, inverses = [], []
    for matrix in matrices:
        whitened = matrix @ fit.root
        inverse = np.linalg.pinv(whitened)
        free = fit.root - fit.root @ inverse @ whitened
        follows.append(fit.root @ inverse)
        inverses.append(free @ free.T)
    return follows, np.array(inverses)


def refit(fit: Fit, starts: Array, inverses: Array) -> tuple[Array, Array, Array]:
    """Run `ascend` on the model of a fit."""
    tolerance = _REFIT_TOLERANCE * fit.dispersion
    return ascend(lambda c, _: fit.glm.evaluate(c), starts, inverses, tolerance)


def batches(fit: Fit, count: int) -> list[slice]:
    """Cut a number of refits into batches of bounded memory."""
    n, d = fit.glm.X.shape
    cells = d**2 + (512 if fit.glm.family.additive else n)
    return list(blocks(count, min(_REFIT_CELLS // cells, 64)))


def null_maxima(fit: Fit, matrices: list[Array], backend: Backend) -> Array:
    """Return the supremum under each ``matrix @ coef = 0``, or NaN on failure."""
    maxima = np.full(len(matrices), np.nan)
    finite = fit.finite
    inner = [fit.on_finite(matrix) for matrix in matrices]
    regular = np.flatnonzero(
        [0 < len(a) == len(b) for a, b in zip(inner, matrices, strict=True)]
    )
    for part in batches(finite, len(regular)):
        chosen = [inner[j] for j in regular[part]]
        follows, inverses = constrained_starts(finite, chosen)
        moves = [f @ (a @ finite.coef) for f, a in zip(follows, chosen, strict=True)]
        maxima[regular[part]] = refit(finite, finite.coef - moves, inverses)[1]
    for j in np.flatnonzero(np.isnan(maxima)):
        where, matrix = (finite, inner[j]) if j in regular else (fit, matrices[j])
        try:
            maxima[j] = refit_one(where, matrix, np.zeros(len(matrix)), backend)[1]
        except FitError:
            continue
    return maxima
