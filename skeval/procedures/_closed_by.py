"""Closed BY (Xu, Solari, Fischer, de Heide, Ramdas and Goeman, 2025).

A set R of k hypotheses may be reported if, for every set A of size a, with h
the a-th harmonic number,

    sum over A of 1{h p <= alpha} / max(1, ceil(a h p / alpha)) >= |A & R| / k.

The worst A of each size takes the largest p-values inside R and outside it.
"""

import numpy as np
from numpy.typing import ArrayLike

from skeval._utils.typing import Array
from skeval.procedures._step_up import (
    SLACK,
    bh_count,
    check_size,
    harmonic,
    largest,
    read_p_values,
)

MAX_TESTS = 50_000


def _tail_sums(ascending: Array, size: int, level: float) -> Array:
    """Sum the terms of a set of this size from each position to the end."""
    useful = int(np.searchsorted(ascending, level / SLACK, side="right"))
    steps = np.ceil(ascending[:useful] * (size * SLACK / level))
    sums = np.zeros(len(ascending) + 1)
    sums[:useful] = np.cumsum(1 / np.clip(steps[::-1], 1, size))[::-1]
    return sums


def _margin(sums: Array, size: int, k: Array | int, r: Array | int) -> Array:
    """Compare with its bound the worst set that has r members among the first k."""
    return (
        sums.take(np.subtract(k, r)) - sums[k] + sums.take(r - size - 1) - SLACK * r / k
    )


def closed_by(values: ArrayLike, alpha: float = 0.05) -> Array:
    """Select by closed Benjamini-Yekutieli.

    Parameters
    ----------
    values : array-like of shape (K,)
        At most 50,000 p-values. NaN counts in K and is never rejected.
    alpha : float, default=0.05
        The false discovery rate, controlled under any dependence.

    Returns
    -------
    ndarray of bool, of shape (K,)
        True for a discovery. Those of BY are always among them.

    Examples
    --------
    >>> from skeval.procedures import closed_by
    >>> closed_by([0.001, 0.002, 0.04])
    array([ True,  True,  True])
    """
    p = read_p_values(values, alpha)
    total = len(p)
    check_size(total, MAX_TESTS, "Closed BY")
    ascending = np.sort(p)
    levels = alpha / np.cumsum(1 / np.arange(1, total + 1))
    known = int(bh_count(ascending, alpha / harmonic(total), total))
    candidates = np.arange((p * SLACK <= alpha).sum(), known, -1)
    # Go round the sizes until the largest candidate has passed them all.
    size, passed = total, 0
    while len(candidates) and passed < total:
        sums = _tail_sums(ascending, size, levels[size - 1])
        while len(candidates):
            k = int(candidates[0])
            r = np.arange(max(1, size - (total - k)), min(k, size) + 1)
            margin = _margin(sums, size, k, r)
            if margin.min() >= 0:
                break
            # The same split between inside and outside rules out others too.
            inside = np.minimum(r[margin.argmin()], candidates)
            candidates = candidates[_margin(sums, size, candidates, inside) >= 0]
            passed = 0
        size, passed = size - 1 or total, passed + 1
    return largest(-p, int(candidates[0]) if len(candidates) else known)
