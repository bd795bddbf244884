"""Closed BY (Xu, Solari, Fischer, de Heide, Ramdas and Goeman, 2025).

A set R of k hypotheses may be reported if, for every set A of size a, with h
the a-th harmonic number,

    sum over A of 1{h p <= alpha} / max(1, ceil(a h p / alpha)) >= |A & R| / k.

The worst A of each size takes the largest p-values inside R and outside it.
"""

import numpy as np
from numpy.typing import ArrayLike

from skeval._utils.checks import check_number, check_values
from skeval._utils.typing import Array
from skeval.procedures._step_up import SLACK, by, check_size, fill_missing, largest

# Each of the K sizes of A takes a pass over the p-values, so time grows as K^2.
MAX_TESTS = 50_000


def _tail_sums(ascending: Array, size: int, level: float) -> Array:
    """Sum the terms of a set of this size from each position to the end.

    `level` is alpha / h. The last entry is the empty sum.
    """
    n_nonzero = int(np.searchsorted(ascending, level / SLACK, side="right"))
    steps = np.ceil(ascending[:n_nonzero] * (size * SLACK / level))
    terms = 1 / np.clip(steps, 1, size)
    sums = np.zeros(len(ascending) + 1)
    sums[:n_nonzero] = np.cumsum(terms[::-1])[::-1]
    return sums


def _margin(sums: Array, size: int, k: Array | int, n_inside: Array | int) -> Array:
    """Return the worst set's sum less its bound, when R is the k smallest p-values.

    The set has at least `size` members, of which `n_inside` are in R.
    """
    n_outside = np.maximum(size - n_inside, 0)
    largest_inside = sums.take(np.subtract(k, n_inside)) - sums[k]
    largest_outside = sums.take(-1 - n_outside)
    return largest_inside + largest_outside - SLACK * n_inside / k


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

    References
    ----------
    Xu, Solari, Fischer, de Heide, Ramdas and Goeman (2025). Bringing closure to
    false discovery rate control: a general principle for multiple testing.
    arXiv:2509.02517.

    Examples
    --------
    >>> from skeval.procedures import closed_by
    >>> closed_by([0.001, 0.002, 0.04])
    array([ True,  True,  True])
    """
    check_number(alpha, "alpha", 0, 1)
    p = fill_missing(check_values(values, "p-values", high=1), 1.0)
    total = len(p)
    check_size(total, MAX_TESTS, "Closed BY")
    ascending = np.sort(p)
    levels = alpha / np.cumsum(1 / np.arange(1, total + 1))
    by_count = int(by(ascending, alpha).sum())
    # BY's count is known to be valid, and no p-value above alpha can be rejected.
    candidates = np.arange((p * SLACK <= alpha).sum(), by_count, -1)
    # Validity is not monotone in k. So go round the sizes of A, until the largest
    # candidate that is left has passed them all in a row. Terms fall as A grows, so
    # those of one size bound the margins of a span of smaller sizes.
    size, span, n_passed = total, 1, 0
    while len(candidates) and n_passed < total:
        sums = _tail_sums(ascending, size, levels[size - 1])
        while len(candidates):
            k, least = int(candidates[0]), max(size - span + 1, 1)
            n_inside = np.arange(max(1, least - (total - k)), min(k, size) + 1)
            margin = _margin(sums, least, k, n_inside)
            if margin.min() >= 0:
                break
            if span > 1:
                span //= 2
                continue
            # The same split between inside and outside rules out others too.
            worst = np.minimum(n_inside[margin.argmin()], candidates)
            candidates = candidates[_margin(sums, size, candidates, worst) >= 0]
            n_passed = 0
        n_passed += size - least + 1
        size, span = least - 1 or total, span + 1
    return largest(-p, int(candidates[0]) if len(candidates) else by_count)
