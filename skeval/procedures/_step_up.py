"""Step-up rules, and the conventions that every rule shares."""

import numpy as np
from numpy.typing import ArrayLike

from skeval._utils.checks import check_number, check_values
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SelectionWarning

# Thresholds are eased by this factor, so that rounding cannot fail a value on one.
SLACK = 1 - 1e-12


def fill_missing(values: Array, fill: float) -> Array:
    """Let missing values count in the family without any chance of rejection."""
    missing = np.isnan(values)
    if missing.any():
        warn(
            f"{missing.sum()} of {len(values)} values are missing. They count in "
            "the family and are never rejected.",
            SelectionWarning,
        )
    return np.where(missing, fill, values)


def read_e_values(values: ArrayLike, alpha: float) -> Array:
    """Check e-values."""
    check_number(alpha, "alpha", 0, 1)
    return fill_missing(check_values(values, "e-values"), 0.0)


def capped(e: Array, alpha: float) -> Array:
    """Cap e-values where no rule can tell the difference, so sums stay finite."""
    return np.minimum(e, 2 * len(e) / alpha)


def check_size(
    size: int, limit: int, rule: str, instead: str = "ClosedEBH with NormalCalibrator"
) -> None:
    """Refuse a family for which a quadratic rule would take too long."""
    if size > limit:
        raise InputError(
            f"{rule} takes at most {limit:,} tests; got {size:,}. Use {instead}, "
            "which handles millions."
        )


def largest(values: Array, count: int) -> Array:
    """Mark the `count` largest values. Of equal ones, the earlier go first."""
    if count == 0:
        return np.zeros(len(values), dtype=bool)
    cut = np.partition(values, -count)[-count]
    mask = values > cut
    mask[np.flatnonzero(values == cut)[: count - mask.sum()]] = True
    return mask


def prefix_sums(values: Array) -> Array:
    """Return the sums of the first 0, 1, ... values, with little rounding error."""
    return np.append(0, np.cumsum(values, dtype=np.longdouble)).astype(float)


def harmonic(size: int) -> float:
    """Return 1 + 1/2 + ... + 1/size, and 1 for an empty family."""
    return float(np.sum(1 / np.arange(1, max(size, 1) + 1)))


def reciprocal(values: Array) -> Array:
    """Return 1 / values, which is infinite at 0."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / np.abs(values)  # Or -0.0 would give minus infinity.


def bh_adjusted(p: Array) -> Array:
    """Return the least level at which BH rejects each value. Either may pass 1."""
    descending = np.argsort(p)[::-1]
    with np.errstate(over="ignore"):
        levels = p[descending] * (len(p) / np.arange(len(p), 0, -1))
    adjusted = np.empty(len(p))
    adjusted[descending] = np.minimum.accumulate(levels)
    return adjusted


def bh(p: Array, alpha: float) -> Array:
    """Select by Benjamini-Hochberg."""
    return bh_adjusted(p) * SLACK <= alpha


def by(p: Array, alpha: float) -> Array:
    """Select by Benjamini-Yekutieli."""
    return bh(p, alpha / harmonic(len(p)))


def ebh_adjusted(e: Array) -> Array:
    """Return the least level at which e-BH, which is BH on 1 / e, rejects each."""
    return bh_adjusted(reciprocal(e))


def refined_adjusted(e: Array) -> Array:
    """Return the least level at which refined e-BH rejects each e-value."""
    size = len(e)
    if size < 2:
        return ebh_adjusted(e)
    return np.maximum(ebh_adjusted(e) * (1 - 1 / size), reciprocal((e / size).sum()))


def _ebh_count(descending: Array, threshold: float) -> int:
    """Return the largest k with k e_[k] >= threshold, or else 0."""
    ranks = np.arange(1, len(descending) + 1)
    return int(ranks[ranks * descending >= threshold * SLACK].max(initial=0))


def refined_count(descending: Array, alpha: float) -> int:
    """Count the discoveries of refined e-BH."""
    size = len(descending)
    plain = _ebh_count(descending, size / alpha)
    if size < 2 or (not plain and descending.mean() < SLACK / alpha):
        return plain
    return _ebh_count(descending, (size - 1) / alpha)


def ebh(values: ArrayLike, alpha: float = 0.05) -> Array:
    """Select by e-BH: the k largest, for the largest k with k e_[k] >= K / alpha.

    Parameters
    ----------
    values : array-like of shape (K,)
        E-values. NaN counts in K and is never rejected.
    alpha : float, default=0.05
        The false discovery rate, controlled under any dependence.

    Returns
    -------
    ndarray of bool, of shape (K,)
        True for a discovery.

    Examples
    --------
    >>> from skeval.procedures import ebh
    >>> ebh([25, 16, 0], alpha=0.1)
    array([ True,  True, False])
    """
    e = read_e_values(values, alpha)
    return largest(e, _ebh_count(np.sort(capped(e, alpha))[::-1], len(e) / alpha))


def refined_ebh(values: ArrayLike, alpha: float = 0.05) -> Array:
    """Select by e-BH at alpha K / (K - 1), if the mean e-value reaches 1 / alpha.

    Parameters
    ----------
    values : array-like of shape (K,)
        E-values. NaN counts in K and is never rejected.
    alpha : float, default=0.05
        The false discovery rate, controlled under any dependence.

    Returns
    -------
    ndarray of bool, of shape (K,)
        True for a discovery. Those of `ebh` are always among them.

    Examples
    --------
    >>> from skeval.procedures import refined_ebh
    >>> refined_ebh([25, 11, 0], alpha=0.1)
    array([ True,  True, False])
    """
    e = read_e_values(values, alpha)
    return largest(e, refined_count(np.sort(capped(e, alpha))[::-1], alpha))
