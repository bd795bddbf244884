"""What every likelihood offers to fits and tests, and the likelihood of a GLM."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import linalg
from typing_extensions import Self

from skeval._families import Family
from skeval._fitting.separation import separated_rows, vanishing_rows
from skeval._fitting.starts import FLOAT32_CELLS, FLOAT32_STEP, is_wide, rough_fits
from skeval._utils.codes import Status, Untestable
from skeval._utils.linalg import (
    Basis,
    Columns,
    blocks,
    gram,
    orthonormalise,
    row_squares,
)
from skeval._utils.typing import Array
from skeval.backends import GLM, Backend
from skeval.exceptions import FitError, InputError

# An eigenvalue this far below zero, relative to the largest, is no rounding error.
_INDEFINITE = -1e-14
# A smaller pivot, relative to the largest, leaves Jeffreys's penalty under 7 digits.
_LEAST_PIVOT = 1e-9
# A wide model's information is summed in float32, under a canonical link. The sum
# keeps seven digits, if no eigenvalue is this many times smaller than their mean.
_FLOAT32_SPREAD = 20
_MEAN_CELLS = 2**17  # of fitted means that are held at once


class Reduced(NamedTuple):
    """The ordinary model that is left when separation is set aside."""

    likelihood: "Likelihood"
    rows: Array  # A mask of the rows that it keeps.
    basis: Basis  # From the coefficients of the whole model to its own.


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """One outcome's log-likelihood, at unit dispersion, as a function of coefficients.

    `weights` include frequencies, and `n_obs` counts the rows that they stand for.
    """

    columns: Columns
    y: Array
    family: Family
    weights: Array | None
    offset: Array | None
    n_obs: int
    n_absorbed: int = 0
    #: The least mean weight of any direction. Tolerances shrink with it.
    resolution: float = 1.0

    #: Whether `working_columns` and `row_information` give the whole information.
    is_own_working_model: ClassVar[bool] = True

    @cached_property
    def glm(self) -> GLM:
        """The data, as backends and strategies see them."""
        return GLM(self.columns.X, self.y, self.family, self.weights, self.offset)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.columns.shape[1]

    @property
    def event_share(self) -> float | None:
        """The share of rows that count as events, if not as in a GLM of `family`."""
        return None

    @property
    def negligible_step(self) -> float:
        """The step, relative to the coefficients, that needs no new information."""
        return 0.0

    def narrow(self, matrix: Array) -> Array:
        """Return the directions among the `columns` that a hypothesis concerns."""
        return matrix

    def weighted(self, values: Array) -> Array:
        """Multiply values that run along the rows by the weights."""
        return values if self.weights is None else values * self.weights

    def widen(self, matrix: Array) -> Array:
        """Extend a constraint on the design's coefficients to all of these."""
        return matrix

    def predictor(self, coef: Array) -> Array:
        """Return the linear predictor."""
        eta = self.columns.combine(coef)
        return eta if self.offset is None else eta + self.offset

    @abstractmethod
    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Return the value and gradient for each row of `coefs`; -inf if forbidden."""

    @abstractmethod
    def information(self, coef: Array, observed: bool = False) -> Array:
        """Return the information that standard errors use, or the observed one."""

    @abstractmethod
    def start(self) -> Array:
        """Return coefficients that predict about the outcome's mean in every row."""

    @abstractmethod
    def from_backend(self, backend: Backend) -> Array:
        """Return coefficients near the maximum, with the backend's help."""

    @abstractmethod
    def without_separation(self, coef: Array) -> Reduced | None:
        """Given a point near the supremum, set aside what only infinity fits."""

    def row_scores(self, coef: Array) -> Array:
        """Return each row's weighted score for its linear predictor."""
        scores = self.family.evaluate(self.y, self.predictor(coef), self.weights)[1]
        return self.weighted(scores)

    def row_information(self, coef: Array) -> Array:
        """Return each row's weighted, expected information about its predictor."""
        eta = self.predictor(coef)
        return self.weighted(
            self.family.given(self.y, eta, self.weights).information(eta)
        )

    def working_columns(self, coef: Array) -> Columns:
        """Return the columns of the linear model that approximates this at `coef`."""
        return self.columns

    def influence(self, coef: Array, scores: Array, vectors: Array) -> Array:
        """Multiply (q, size) vectors into each row's gradient, given `row_scores`."""
        values = self.working_columns(coef).combine(vectors)
        values *= scores
        return values

    def curvature(self, coef: Array) -> Array:
        """Return the observed information, or the expected where that is indefinite."""
        observed = self.information(coef, observed=True)
        if np.isfinite(observed).all():
            if self.family.is_canonical:
                return observed
            values = np.linalg.eigvalsh(observed)
            if values[0] > _INDEFINITE * values[-1]:
                return observed
        expected = self.information(coef)
        if not np.isfinite(expected).all():
            raise FitError("the information matrix is not finite")
        return expected

    def thresholds(self) -> tuple[Array, Array]:
        """Return A and a, for which the outcome's mean sums g(eta - A @ coef - a).

        g is the inverse link. A GLM has one term, and ranks one for each cut point.
        """
        raise InputError(
            f"The {self.family.name} family has no mean to take marginal effects on. "
            "Leave effects as it is for such an outcome."
        )

    def jeffreys_penalty(self, coef: Array) -> tuple[float, Array]:
        """Return half the information's log determinant, and its gradient.

        It is for canonical links, and is -inf where it cannot be computed.
        """
        eta, family = self.predictor(coef), self.family
        # Separated rows have almost no information, which X'WX would round away
        # from log odds of about 20. Its QR factor keeps twice the range.
        whitened = self.columns.X * self.row_information(coef)[:, None] ** 0.5
        Q, R = linalg.qr(whitened, mode="economic", check_finite=False)
        pivots = np.abs(R.diagonal())
        if not pivots.min() > _LEAST_PIVOT * pivots.max():
            return -np.inf, np.zeros(self.size)
        slopes = family.distribution.unit_variance_derivative(family.mean(eta))
        return np.log(pivots).sum(), self.columns.project(row_squares(Q) * slopes) / 2

    def local_quadratics(self, coefs: Array) -> tuple[Array, Array]:
        """Return the gradient and the information at each row of `coefs`."""
        matrices = [self.information(coef) for coef in coefs]
        return self.evaluate(coefs)[1], np.reshape(matrices, (-1, self.size, self.size))

    def unit(self, value: float) -> float:
        """Return the dispersion, roughly, at a point with this log-likelihood."""
        if self.family.free_dispersion:
            return -2 * value / self.n_obs
        # A Poisson likelihood shrinks with its outcome, which may be in tiny units.
        total = self.y.sum() if self.family.name == "poisson" else 1.0
        return total if 0 < total < 1 else 1.0

    def restrict(self, anchor: Array, directions: Array) -> Self:
        """Return the likelihood of u, at ``anchor + directions @ u``."""
        offset = self.offset
        if anchor.any():
            offset = self.columns.combine(anchor) + (0 if offset is None else offset)
        columns = Columns(self.columns.combine(directions.T).T)
        return replace(self, columns=columns, offset=offset)

    def take(self, rows: Array) -> Self:
        """Return the likelihood of some of the rows, on a copy of their columns."""
        glm = self.glm.take(rows)
        columns = Columns(np.asfortranarray(glm.X))
        return replace(
            self, columns=columns, y=glm.y, weights=glm.weights, offset=glm.offset
        )


def call_backend(backend: Backend, glm: GLM, start: Array | None = None) -> Array:
    """Fit a GLM by a backend, from a rough fit."""
    start = rough_fits([glm], Columns(glm.X))[0] if start is None else start
    try:
        return np.asarray(backend.fit(glm, start), dtype=float).reshape(len(start))
    except (ValueError, ArithmeticError, RuntimeError) as error:
        reason = f"{type(backend).__name__} raised {error!r}"
        raise Untestable(Status.FIT_FAILED, reason) from error


@dataclass(frozen=True, eq=False)
class Ordinary(Likelihood):
    """The likelihood of a generalised linear model."""

    #: Where the backend is to start, if that is known already. Copies do not keep it.
    rough: list[Array] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, glm: GLM) -> "Ordinary":
        """Wrap a model whose rows each count once."""
        return cls(
            Columns(glm.X), glm.y, glm.family, glm.weights, glm.offset, len(glm.y)
        )

    @property
    def _uses_float32(self) -> bool:
        return self.family.is_canonical and self.columns.X.size in FLOAT32_CELLS

    @property
    def negligible_step(self) -> float:
        """In a wide model, a step that is lost in rounding its columns to float32."""
        rounded = self._uses_float32 and is_wide(self.columns.X)
        return FLOAT32_STEP if rounded and self.resolution == 1 else 0.0

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Return the values and gradients."""
        return self.glm.evaluate(coefs)

    def information(self, coef: Array, observed: bool = False) -> Array:
        """Return the expected or the observed information."""
        if self._uses_float32:
            return self._sum_information(self.row_information(coef))
        return self.glm.information(coef, observed)

    def _sum_information(self, by_row: Array) -> Array:
        X = self.columns.X
        if is_wide(X) and self.resolution == 1:
            found = gram(self.columns.in_single_precision, by_row.astype(np.float32))
            mean = found.trace() / self.size  # If it is tiny, terms have underflowed.
            # Cholesky's factorisation fails if this leaves a negative eigenvalue.
            rest = found - np.eye(self.size) * mean / _FLOAT32_SPREAD
            if 1 < mean < np.inf and not linalg.lapack.dpotrf(rest)[1]:
                return found
        return gram(X, by_row)

    def start(self) -> Array:
        """Return coefficients that predict about the mean."""
        return self.glm.start()

    def from_backend(self, backend: Backend) -> Array:
        """Return the backend's fit."""
        return call_backend(backend, self.glm, *self.rough)

    def thresholds(self) -> tuple[Array, Array]:
        """Return one threshold, of zero."""
        return np.zeros((1, self.size)), np.zeros(1)

    def row_derivatives(self, coef: Array) -> Array:
        """Return the rows' scores, their information, and four derivatives of that.

        They are in float32, and for a canonical link.
        """
        mu = self.family.mean(self.predictor(coef))
        v = self.family.variance(mu)
        found = np.empty((6, len(mu)), np.float32)
        found[0], found[1:] = self.weighted(self.y - mu), self.weighted(v)
        if self.family.name == "binomial":  # A Poisson mean is its own derivative.
            v, skew = v.astype(np.float32), (1 - 2 * mu).astype(np.float32)
            found[2:] *= skew, 1 - 6 * v, skew * (1 - 12 * v), 1 - 30 * v + 120 * v * v
        return found

    def local_quadratics(self, coefs: Array) -> tuple[Array, Array]:
        """Under a canonical link, both follow from the means."""
        if not self.family.is_canonical:
            return super().local_quadratics(coefs)
        gradients, X = np.empty(coefs.shape), self.columns.X
        matrices = np.empty((len(coefs), self.size, self.size))
        for part in blocks(len(coefs), _MEAN_CELLS // len(X)):
            means = self.family.mean(self.predictor(coefs[part]))
            gradients[part] = self.weighted(self.y - means) @ X
            variances = self.weighted(self.family.variance(means))
            matrices[part] = list(map(self._sum_information, variances))
        return gradients, matrices

    def without_separation(self, coef: Array) -> Reduced | None:
        """Drop the separated rows, and the directions that only they identify."""
        if self.family.distribution.lower_bound < 0:
            if vanishing_rows(self.glm, coef).any():
                raise Untestable(Status.BOUNDARY)
            return None
        rows = ~separated_rows(self.glm, coef)
        if rows.all():
            return None
        rest = self.take(rows)
        X, basis = orthonormalise(rest.columns.X)
        return Reduced(replace(rest, columns=Columns(X)), rows, basis)
