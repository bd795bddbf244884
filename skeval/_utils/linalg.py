"""Orthonormal bases, rank, and the part of a linear constraint that data can test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skeval._utils.typing import Array
from skeval.exceptions import FitError

# As in R's lm: a direction this much shorter than a column is rounding error.
RANK_TOLERANCE = 1e-7
_SINGLE, _DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(float).eps)
_SINGLE_RANGE = 1e-37, 1e38
_SINGLE_DIGITS = 9  # The most that a float32 is written with.
_SAMPLED_ROWS = 1000  # Enough to see how many digits a column has.
# A combination of standardised controls with this norm still has four correct digits.
# One with a smaller norm is dropped.
_SHORTEST_CONTROL = 1e-12
# Splines of a column and of its copy in other units differ by less than this.
_EXACT_COPY = 1e-13
# A column may have been rounded several times, in the steps that computed it.
_ERROR_MARGIN = 4
# A combination with a larger norm is kept, however few digits the data have.
_LONGEST_ERROR = 1e-2
# A constraint is not estimable if its cosine with an aliased direction is larger.
_ESTIMABLE_TOLERANCE = 1e-6
# A Gram matrix squares the condition number. Above this ratio of its eigenvalues it
# still has 12 digits, and there is no need for a QR factorisation.
_WELL_CONDITIONED = 1e-4
# Eigenvalues under this share of the largest are rounding error.
_EIGENVALUE_FLOOR = 1e-14
# Rows at a time, so that the temporary copy stays in the processor's cache.
_BLOCK_ROWS = 4096
_ONE_BLOCK_CELLS = 2**21  # glibc always returns a block of over 32 MB to the system.
_TILE = 4  # BLAS is faster on a multiple of this many columns than on one fewer.
_CACHE_CELLS, _LEAST_ROWS = 2**17, 256


def blocks(total: int, size: int) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of at most `size`."""
    size = max(size, 1)
    return (slice(at, min(at + size, total)) for at in range(0, total, size))


def gram(X: Array, weights: Array | None) -> Array:
    """Return X' diag(weights) X, without a weighted copy of X."""
    if weights is None:
        return X.T @ X
    n, d = X.shape
    total = np.zeros((d, d))
    if not weights.min(initial=0) >= 0:
        for rows in blocks(n, _BLOCK_ROWS):
            total += (X[rows].T * weights[rows]) @ X[rows]
        return total
    # A matrix times its own transpose takes BLAS half the work.
    roots = np.sqrt(weights)
    work = np.empty((d + -d % _TILE, min(n, _BLOCK_ROWS)), np.result_type(X, roots))
    work[d:] = 0
    for rows in blocks(n, _BLOCK_ROWS):
        scaled = work[:, : rows.stop - rows.start]
        np.multiply(X[rows].T, roots[rows], out=scaled[:d])
        total += (scaled @ scaled.T)[:d, :d]
    return total


def triple_sums(first: Array, others: Array, count: int) -> Array:
    """Sum the products of three rows: of `first`, `others[:count]` and `others`."""
    total = np.zeros((len(first) * count, len(others)))
    for part in blocks(first.shape[1], max(_CACHE_CELLS // len(total), _LEAST_ROWS)):
        pairs = first[:, None, part] * others[:count, part]
        total += pairs.reshape(len(total), -1) @ others[:, part].T
    return total.reshape(len(first), count, -1)


def dots(one: Array, other: Array) -> Array:
    """Return the dot products along the last axis, by BLAS."""
    return (one[..., None, :] @ other[..., :, None])[..., 0, 0]


def row_squares(matrix: Array) -> Array:
    """Return the sum of squares of each row."""
    return np.einsum("ij,ij->i", matrix, matrix)


def inverse_root(matrix: Array) -> Array:
    """Return F with F F' the inverse of a symmetric matrix.

    Eigenvalues lost in rounding are raised to a floor, so F is always finite.
    """
    if len(matrix):
        lower, failed = linalg.lapack.dpotrf(matrix, lower=True)
        if not failed:  # Cholesky is ten times as fast, where it is safe.
            root = linalg.lapack.dtrtri(lower, lower=True)[0].T
            if np.vdot(root, root) * matrix.trace() < _EIGENVALUE_FLOOR**-0.75:
                return root
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        raise FitError("the information matrix is not finite") from None
    floor = np.maximum(_EIGENVALUE_FLOOR * values[-1:], 1e-150)
    return vectors / np.sqrt(np.maximum(values, floor))


def null_space(A: Array) -> Array:
    """Span the solutions of A x = 0. A column that A ignores stays in front."""
    used = A.any(axis=0)
    identity = np.eye(A.shape[1])
    free = identity[:, used] @ np.linalg.svd(A[:, used])[2][len(A) :].T
    return np.hstack([identity[:, ~used], free])


def orthonormal_rows(matrix: Array) -> Array:
    """Return orthonormal rows with the same span, by Gram and Schmidt's order."""
    if len(matrix) == 1:
        return matrix / np.sqrt(np.vdot(matrix, matrix))
    return np.linalg.qr(matrix.T)[0].T


def tested_columns(X: Array, matrix: Array) -> Array:
    """Return the (df, n) residuals of the tested columns on all the others."""
    return orthonormal_rows(matrix) @ X.T


def design_arrays(n: int, d: int) -> tuple[Array, Array | None]:
    """Return room for a design by columns, and if it is modest for a float32 copy.

    They are one block, because glibc keeps freed memory up to twice its largest block.
    A whole fit then stays within that, and the next one need not fault its pages in.
    """
    if n * d > _ONE_BLOCK_CELLS:
        return np.empty((n, d), order="F"), None
    block = np.empty(3 * n * d, np.float32)
    double, single = block[: 2 * n * d].view(float), block[2 * n * d :]
    return double.reshape(d, n).T, single.reshape(d, n).T


@dataclass(frozen=True)
class Columns:
    """The matrix ``source @ rotation``, which is formed only if it is needed."""

    source: Array
    rotation: Array | None = None
    spare: Array | None = None  # Room for the float32 copy, from `design_arrays`.

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        last = self.source if self.rotation is None else self.rotation
        return len(self.source), last.shape[1]

    @cached_property
    def X(self) -> Array:
        """The matrix itself, stored by columns."""
        if self.rotation is None:
            return self.source
        return (self.rotation.T @ self.source.T).T

    @cached_property
    def in_single_precision(self) -> Array:
        """A float32 copy, for starting values and search directions."""
        if self.spare is None:
            return self.X.astype(np.float32)
        self.spare[:] = self.X
        return self.spare

    @cached_property
    def starts_with_ones(self) -> bool:
        """Whether the first column is all ones."""
        if self.rotation is None:
            return bool((self.source[:, 0] == 1).all())
        return bool(self.rotation[0, 0] == 1)  # Its source starts with them.

    def combine(self, coefs: Array) -> Array:
        """Return ``coefs @ X.T``."""
        if self.rotation is not None:
            coefs = coefs @ self.rotation.T
        return coefs @ self.source.T

    def project(self, values: Array) -> Array:
        """Return ``values @ X``."""
        products = values @ self.source
        return products if self.rotation is None else products @ self.rotation


@dataclass(frozen=True)
class Basis:
    """How orthogonal columns X, of mean square 1, span those of a matrix W."""

    to_coef: Array  # X = W @ to_coef
    aliased: Array  # W @ aliased = 0. Orthonormal, at least in the tested columns.
    #: Whether some of `aliased` may be a real but tiny difference between controls.
    is_doubtful: bool = False

    def estimable(self, L: Array) -> Array:
        """Write the testable part of ``L @ coef = 0`` on the coefficients of X.

        Rows are lost only where W cannot tell the coefficients apart.
        """
        if self.aliased.size and len(L):
            span = np.linalg.qr(L.T)[0].T
            left, overlap, _ = np.linalg.svd(span @ self.aliased)
            lost = int((overlap > _ESTIMABLE_TOLERANCE).sum())
            if lost:
                L = left[:, lost:].T @ span
        return L @ self.to_coef


def basis_from_gram(mean_products: Array) -> Basis | None:
    """Return the basis of W from W'W / n, unless that would lose accuracy."""
    squares, vectors = np.linalg.eigh(mean_products)
    if len(squares) and not squares[0] > _WELL_CONDITIONED * max(squares[-1], 1):
        return None
    return Basis(vectors / np.sqrt(squares), vectors[:, :0])


def _triangle(W: Array) -> Array:
    """Return R of W / sqrt(n) = QR, a block of rows at a time."""
    n, d = W.shape
    R = np.zeros((0, d))
    for rows in blocks(n, max(_BLOCK_ROWS, 4 * d)):
        R = linalg.qr(np.vstack([R, W[rows]]), mode="raw", check_finite=False)[1]
    return R / np.sqrt(n)


def _directions(R: Array) -> tuple[Array, Array]:
    """Return the right singular vectors as columns, and the length of each image."""
    _, lengths, right = np.linalg.svd(R)
    return right.T, np.r_[lengths, np.zeros(len(right) - len(lengths))]


def rotate(W: Array, rotation: Array) -> Array:
    """Overwrite the first columns of W with ``W @ rotation``, and return them."""
    width = rotation.shape[1]
    for rows in blocks(len(W), _BLOCK_ROWS):
        W[rows, :width] = (rotation.T @ W[rows].T).T
    return W[:, :width]


def find_basis(W: Array) -> Basis:
    """Return the basis of W, whose columns have a mean square near 1 or below."""
    n, d = W.shape
    if not W.size:
        return Basis(np.zeros((d, 0)), np.eye(d))
    if basis := basis_from_gram(W.T @ W / n):
        return basis
    vectors, lengths = _directions(_triangle(W))
    kept = lengths > RANK_TOLERANCE
    return Basis(vectors[:, kept] / lengths[kept], vectors[:, ~kept])


def relative_precision(values: Array) -> float:
    """Return the rounding error of some numbers, judged by their digits.

    Their type does not tell: a float32 may have been widened, or written as text.
    """
    some = np.abs(values[:: max(len(values) // _SAMPLED_ROWS, 1)]).ravel()
    some = some[(some > _SINGLE_RANGE[0]) & (some < _SINGLE_RANGE[1])]
    if ((some % 1 == 0) & (some < 2 / _SINGLE)).all():  # Small integers are exact.
        return _DOUBLE
    digits = some / 10 ** (np.floor(np.log10(some)) + 1 - _SINGLE_DIGITS)
    as_text = (some % 1).any() and np.allclose(digits, digits.round(), 8 * _DOUBLE, 0)
    return _SINGLE if as_text or (some.astype(np.float32) == some).all() else _DOUBLE


class Rounding(NamedTuple):
    """What is known of the rounding error in a design's standardised columns."""

    n_controls: int  # They come first, and the tested columns after them.
    sizes: Array  # The largest values before centring, in standard deviations.
    precisions: Array  # The data's relative errors.
    floor: float = 0.0  # Any error that later steps have added.


def _ill_conditioned_basis(W: Array, rounding: Rounding) -> Basis:
    """Return the basis of standardised controls, followed by tested columns.

    Leaving out a control that is only nearly redundant, such as a year's cube, biases
    the test. So it is dropped only if float64 cannot tell it from the others, or if
    what it adds is under `rounding.floor`. A tested column is dropped sooner, if what
    it adds is within the data's own rounding: its estimate would be noise.
    """
    R, (k, sizes, precisions, floor) = _triangle(W), rounding
    vectors, lengths = _directions(R[:, :k])
    errors = _ERROR_MARGIN * _DOUBLE * np.linalg.norm(sizes[:k, None] * vectors, axis=0)
    kept = lengths > np.clip(errors, max(floor, _SHORTEST_CONTROL), _LONGEST_ERROR)
    # An exact copy leaves only rounding error. But so may the next of a series of ever
    # smaller differences, as among raw powers.
    in_series = (lengths[kept] < RANK_TOLERANCE).any()
    noise = max(_EXACT_COPY, _ERROR_MARGIN * _DOUBLE * np.sqrt(len(W)))  # That of QR.
    doubtful = ~kept & (in_series | (lengths > np.maximum(errors, noise)))
    controls = vectors[:, kept] / lengths[kept]
    spanned = R[:, :k] @ controls
    slopes = controls @ np.linalg.lstsq(spanned, R[:, k:], rcond=None)[0]

    tested, spreads = _directions(R[:, k:] - R[:, :k] @ slopes)
    combinations = np.vstack([-slopes @ tested, tested])
    errors = np.linalg.norm((sizes * precisions)[:, None] * combinations, axis=0)
    real = spreads > np.clip(_ERROR_MARGIN * errors, RANK_TOLERANCE, _LONGEST_ERROR)
    lost = combinations[:, ~real]
    # Tiny entries are rounding error, and would make other columns look aliased.
    lost[np.abs(lost) < np.minimum(_ERROR_MARGIN * spreads[~real], _LONGEST_ERROR)] = 0

    def padded(matrix: Array) -> Array:
        return np.pad(matrix, ((0, len(tested)), (0, 0)))

    to_coef = np.hstack([padded(controls), combinations[:, real] / spreads[real]])
    aliased = np.hstack([padded(vectors[:, ~kept]), lost])
    return Basis(to_coef, aliased, bool(doubtful.any() and not floor))


def orthonormalise(W: Array) -> tuple[Array, Basis]:
    """Return orthogonal columns that span W's, and how they do. W is overwritten."""
    basis = find_basis(W)
    return rotate(W, basis.to_coef), basis


def orthonormalise_design(W: Array, rounding: Callable[[], Rounding]) -> Basis:
    """Overwrite the first columns of W with an orthogonal basis, and return how."""
    if not W.size:
        return find_basis(W)
    if basis := basis_from_gram(W.T @ W / len(W)):
        rotate(W, basis.to_coef)
        return basis
    basis = _ill_conditioned_basis(W, rounding())
    # Rounding leaves nearly redundant columns not quite orthogonal, so repeat once.
    X = rotate(W, basis.to_coef)
    again = np.linalg.inv(np.linalg.cholesky(X.T @ X / len(X))).T
    rotate(X, again)
    return replace(basis, to_coef=basis.to_coef @ again)
