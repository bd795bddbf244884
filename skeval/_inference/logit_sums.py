"""The sums over rows that a stack of logistic likelihoods needs."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from skeval._families import log_product
from skeval._inference.stacked import Stack
from skeval._utils.linalg import blocks, dots
from skeval._utils.typing import Array

_CACHE_CELLS = 2**15  # of linear predictors at a time
_POWER_CELLS = 10_000  # of columns at a time, whose ten powers then stay in the cache
# A polynomial through 16 Chebyshev points gives a row's terms to 1e-11, if the log odds
# stay within 1.2 of their mean (Trefethen, 2013), since the nearest poles are at pi i.
_POINTS = np.cos(np.pi * (np.arange(16) + 0.5) / 16)
_LARGEST_SWING = 1.2
_LEAST_ROWS = 200  # With fewer, the points save little.


def _pairs(Qt: Array) -> Array:
    """Return the products of each two columns, in the order of the upper triangle."""
    first, second = np.triu_indices(Qt.shape[1])
    products = np.empty((len(Qt), len(first), Qt.shape[2]), Qt.dtype)
    for at, (one, other) in enumerate(zip(first, second, strict=True)):
        np.multiply(Qt[:, one], Qt[:, other], out=products[:, at])
    return products


def _power_sums(x: Array, count: int) -> Array:
    """Sum the powers from 0 of each row, as products of two lower ones."""
    sums, size = np.empty((len(x), count)), max(_POWER_CELLS // x.shape[1], 1)
    work = np.ones((count // 2 + 1, size, x.shape[1]))
    for part in blocks(len(x), size):
        powers = work[:, : len(own := x[part])]
        for lower, higher in pairwise(powers):
            np.multiply(lower, own, out=higher)
        sums[part, ::2] = dots(powers[:-1], powers[:-1]).T
        sums[part, 1::2] = dots(powers[:-1], powers[1:]).T
    return sums


class RowSums:
    """Sums over each model's rows."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.n_pairs = stack.width * (stack.width + 1) // 2

    @property
    def extreme_rows(self) -> Array:
        """Rows of the design, among which the log odds are greatest and least."""
        return self.stack.Qt

    @cached_property
    def _in_float64(self) -> tuple[Array, Array]:
        return self.stack.Qt, _pairs(self.stack.Qt)

    @cached_property
    def _in_float32(self) -> tuple[Array, ...]:
        return tuple(own.astype(np.float32) for own in self._in_float64)

    def __call__(self, coefs: Array, models: Array, rough: bool) -> tuple[Array, Array]:
        """Sum -log(q), and each pair of columns times q and times q squared.

        q is a row's probability of no event, at some models' (S, M, d) points.
        `rough` allows float32, for a step that is not the last.
        """
        Qt, all_pairs = self._in_float32 if rough else self._in_float64
        logs = np.empty(coefs.shape[:2])
        by_pair = np.empty((2, *logs.shape, self.n_pairs))
        size = _CACHE_CELLS // (coefs.shape[1] * Qt.shape[2])
        for part in blocks(len(models), size):
            at = models[part]
            own = slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at
            work = coefs[part].astype(Qt.dtype) @ Qt[own]
            np.exp(work, out=work)
            work += 1
            logs[part] = np.log(work).sum(axis=2) if rough else log_product(work)
            np.reciprocal(work, out=work)
            pairs = all_pairs[own].transpose(0, 2, 1)
            by_pair[0, part] = work @ pairs
            work *= work
            by_pair[1, part] = work @ pairs
        padding = Qt.shape[2] - self.stack.n[models]
        return logs - padding * np.log(2), by_pair


class MomentSums(RowSums):
    """The same for models of one column, from its moments where the slope is small.

    Each term is then a polynomial in the column, to within rounding. So the rows can be
    replaced by a few points, with counts that give them the same moments.
    """

    def __init__(self, stack: Stack) -> None:
        super().__init__(stack)
        x = stack.Qt[:, 1]
        self._ends = np.stack([x.min(axis=1), x.max(axis=1)], axis=1)
        self._reach = np.abs(self._ends).max(axis=1, keepdims=True)
        self._reach[~stack.regular] = 1
        moments = _power_sums(x, len(_POINTS) + 2)
        moments[:, :1] = stack.n  # Padding does not count.
        scaled = moments / self._reach ** np.arange(moments.shape[1])
        # A pair of columns is a power of x, times a constant. Each has its own counts.
        shifted = sliding_window_view(scaled, len(_POINTS), axis=1)
        powers = np.vander(_POINTS, increasing=True).T
        counts = np.linalg.solve(powers, shifted.reshape(-1, len(_POINTS)).T)
        counts = counts.T.reshape(shifted.shape)
        self._counts = counts[:, :1]
        sizes = _pairs(self._with_intercept(self._reach))
        self._counted_pairs = (counts * sizes).transpose(0, 2, 1)
        self._points = self._with_intercept(self._reach * _POINTS)

    def _with_intercept(self, x: Array) -> Array:
        return np.stack(np.broadcast_arrays(self.stack.n**-0.5, x), axis=1)

    @property
    def extreme_rows(self) -> Array:
        """The rows with the least and the greatest value."""
        return self._with_intercept(self._ends)

    def __call__(self, coefs: Array, models: Array, rough: bool) -> tuple[Array, Array]:
        """Sum over the points, or for a steep model over its rows."""
        inverses = 1 + np.exp(coefs @ self._points[models])
        logs = dots(np.log(inverses), self._counts[models])
        by_pair = np.array([1 / inverses, inverses**-2]) @ self._counted_pairs[models]
        swings = np.abs(coefs[..., 1] * self._reach[models]).max(axis=1)
        if (steep := swings > _LARGEST_SWING).any():
            sums = super().__call__(coefs[steep], models[steep], rough)
            logs[steep], by_pair[:, steep] = sums
        return logs, by_pair


def sums_for(stack: Stack) -> RowSums:
    """Return the quickest way to sum over a stack's rows."""
    simple = stack.width == 2 and stack.n.min() >= _LEAST_ROWS
    return MomentSums(stack) if simple else RowSums(stack)
