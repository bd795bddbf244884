"""Sums of powers of many combinations of a few columns, from one pass over the rows."""

import numpy as np

from skeval._utils.linalg import blocks, dots
from skeval._utils.typing import Array

_BLOCK_ROWS = 512  # Their products stay in the processor's cache.


class FourthMoments:
    """The moments of Z = [X, last], whose first column must be all ones.

    The square of ``Z @ v`` is linear in the products of pairs of columns, so the Gram
    matrix of those products has every moment up to the fourth. Each method sums over
    the rows, for vectors that run along the last axis.
    """

    def __init__(self, X: Array, last: Array) -> None:
        self._first, self._second = np.triu_indices(X.shape[1] + 1)
        self._gram = np.zeros((len(self._first),) * 2)
        for rows in blocks(len(X), _BLOCK_ROWS):
            Zt = np.vstack([X[rows].T, last[rows]])
            pairs = Zt[self._first]
            pairs *= Zt[self._second]
            self._gram += pairs @ pairs.T

    def _square(self, v: Array) -> Array:
        twice = self._first != self._second
        return v[..., self._first] * v[..., self._second] * (1 + twice)

    def cubes(self, v: Array) -> Array:
        """Sum ``(Z @ v)**3``. The first pairs are the columns times the ones."""
        return dots(self._square(v) @ self._gram[:, : v.shape[-1]], v)

    def square_products(self, v: Array, u: Array) -> Array:
        """Sum ``(Z @ v)**2 * (Z @ u)**2``."""
        return dots(self._square(v) @ self._gram, self._square(u))
