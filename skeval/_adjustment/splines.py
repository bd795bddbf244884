"""Natural cubic splines between 0 and 1 (de Boor, 1978)."""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from skeval._utils.linalg import blocks
from skeval._utils.typing import Array

_CACHE_CELLS = 2**17
_POWERS = np.arange(4)


class Splines:
    """For each knot, the spline that is 1 there and 0 at the other knots.

    Unlike powers of a control, these stay far from collinear under any skew.
    """

    def __init__(self, inner: Iterable[float]) -> None:
        self.knots = np.array(sorted({0.0, *inner, 1.0}))
        self.widths = h = np.diff(self.knots)
        values = np.eye(len(self.knots))
        chords, second = np.diff(values) / h, np.zeros(values.shape)
        # Continuous slopes fix the second derivatives, which are zero at the ends.
        beside = np.diag(h[1:-1], 1)
        system = np.diag(2 * (h[:-1] + h[1:])) + beside + beside.T
        second[:, 1:-1] = np.linalg.solve(system, 6 * np.diff(chords).T).T
        left, right = second[:, :-1], second[:, 1:]
        slopes = chords - h * (2 * left + right) / 6
        #: By power of t, spline and piece, for t the distance from the piece's start.
        #: The last knot is a piece of its own, since sums would lose digits at the end
        #: of a long piece.
        self.terms = np.zeros((len(_POWERS), *values.shape))
        self.terms[0] = values
        self.terms[1:, :, :-1] = slopes, left / 2, (right - left) / h / 6

    def at(self, x: Array, inner: Array) -> Array:
        """Evaluate the splines of some inner knots, as their rises over the pieces."""
        terms = self.terms[1:, self.knots.searchsorted(inner), :-1]
        terms = terms.swapaxes(0, 1).reshape(len(inner), -1)
        values = np.empty((len(inner), len(x)))
        for rows in blocks(len(x), _CACHE_CELLS // terms.shape[1]):
            t, squares, cubes = powers = np.empty((3, len(self.widths), len(x[rows])))
            np.subtract(x[rows], self.knots[:-1, None], out=t)
            t.clip(0, self.widths[:, None], out=t)
            np.multiply(t, t, out=squares)
            np.multiply(t, squares, out=cubes)
            np.matmul(terms, powers.reshape(terms.shape[1], -1), out=values[:, rows])
        return values

    def sums(self, x: Array, values: Array) -> tuple[Array, Array]:
        """Sum each of (n, q) values times each spline, and times each two splines.

        Both follow from the sums of the powers of t in each piece.
        """
        pieces = (x >= self.knots[1:, None]).sum(axis=0, dtype=np.uint8)
        order = np.argsort(pieces, kind="stable")
        ends = pieces[order].searchsorted(
            np.arange(len(self.knots) + 1, dtype=np.uint8)
        )
        t = x[order] - self.knots.repeat(np.diff(ends))
        # Products need seven powers, but BLAS is faster with eight.
        powers = np.empty((2 * len(_POWERS), len(x)))
        powers[0] = 1
        for lower, higher in pairwise(powers):
            np.multiply(lower, t, out=higher)
        parts = [powers[:, a:b] @ values.take(order[a:b], 0) for a, b in pairwise(ends)]
        moments, terms = np.transpose(parts, (2, 0, 1)), self.terms.transpose(1, 2, 0)
        flat = terms.reshape(len(terms), -1)
        each = moments[..., : len(_POWERS)].reshape(len(moments), -1) @ flat.T
        halves = moments[..., _POWERS[:, None] + _POWERS] @ terms.transpose(1, 2, 0)
        return each, flat @ halves.reshape(len(moments), -1, len(flat))
