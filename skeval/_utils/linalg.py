"""Orthonormal bases, and the part of a linear constraint that data can test."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from skeval._utils.typing import Array

# As in R's lm: a direction this much shorter than a column is rounding error.
RANK_TOLERANCE = 1e-7
_ESTIMABLE_TOLERANCE = 1e-6


def blocks(total: int, size: int) -> Iterator[slice]:
    """Cut ``range(total)`` into slices of at most `size`."""
    size = max(size, 1)
    return (slice(at, min(at + size, total)) for at in range(0, total, size))


def gram(X: Array, weights: Array) -> Array:
    """Return X' diag(weights) X, without a weighted copy of X."""
    total = np.zeros((X.shape[1], X.shape[1]))
    for rows in blocks(len(X), 2048):
        total += (X[rows].T * weights[rows]) @ X[rows]
    return total


def inverse_root(matrix: Array) -> Array:
    """Return F with F F' the inverse of a matrix, or of each in a stack.

    Eigenvalues lost in rounding are raised to a floor, so F is always finite.
    """
    values, vectors = np.linalg.eigh(matrix)
    floor = np.maximum(1e-14 * values[..., -1:], 1e-150)
    return vectors / np.sqrt(np.maximum(values, floor))[..., None, :]


def null_space(A: Array) -> Array:
    """Span the solutions of A x = 0. A column that A ignores stays in front."""
    used = A.any(axis=0)
    identity = np.eye(A.shape[1])
    free = identity[:, used] @ np.linalg.svd(A[:, used])[2][len(A) :].T
    return np.hstack([identity[:, ~used], free])


def tested_columns(X: Array, matrix: Array) -> Array:
    """Return the (df, n) residuals of the tested columns on all the others."""
    return np.linalg.qr(matrix.T)[0].T @ X.T


@dataclass(frozen=True)
class Basis:
    """Orthogonal columns of mean square 1 that span those of a matrix W."""

    X: Array
    to_coef: Array  # X = W @ to_coef
    aliased: Array  # W @ aliased = 0, with orthonormal columns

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


def orthonormalise(W: Array) -> Basis:
    """Overwrite W, whose columns have a mean square near 1, with a basis."""
    n, d = W.shape
    if not W.size:
        return Basis(W[:, :0], np.zeros((d, 0)), np.eye(d))
    squares, vectors = np.linalg.eigh(W.T @ W / n)
    if squares[0] > 1e-3 * max(squares[-1], 1):  # Well conditioned: no need for QR.
        lengths, rank = np.sqrt(squares), d
    else:
        R = np.zeros((0, d))
        for rows in blocks(n, max(4096, 4 * d)):
            R = linalg.qr(np.vstack([R, W[rows]]), mode="raw", check_finite=False)[1]
        _, lengths, right = np.linalg.svd(R / np.sqrt(n))
        vectors, rank = right.T, int((lengths > RANK_TOLERANCE).sum())
    to_coef = vectors[:, :rank] / lengths[:rank]
    for rows in blocks(n, 4096):
        W[rows, :rank] = (to_coef.T @ W[rows].T).T
    return Basis(W[:, :rank], to_coef, vectors[:, rank:])
