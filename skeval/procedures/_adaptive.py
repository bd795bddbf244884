"""Adaptive e-BH: conditional calibration, with the budget flowing to the nulls.

Hypothesis i has the budget B = E[b_i(z(t))], where the shares b(z) add up to
0.98 alpha for every z. It earns the e-value K / (alpha R(z)) if

    E[ 1{T(z(t)) <= T(z)} / R(z(t)) ] <= B.

T ranks the data sets on the path: first those in which BY rejects i, then the
others, and each kind by the p-value of i. R guesses the number of discoveries.
docs/selection.md has the proof.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from skeval._utils.checks import check_number
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.procedures._integral import Cells, far_tail, is_within_budget, with_progress
from skeval.procedures._paths import Path, bh_bars, select_between
from skeval.procedures._scores import Family, radius_at, read_family
from skeval.procedures._step_up import SLACK, bh, ebh, harmonic

# The weight of a plain calibrator's e-value, which keeps overwhelming evidence
# whatever the others earn. The budgets share the rest of alpha.
_RESERVE = 0.02
# That calibrator is the likelihood ratio of a score with mean 3 or -3.
_SHIFT = 3.0
# Its score is capped, far past any threshold, so that the e-value stays finite.
_LARGEST_SCORE = 100.0
# A p-value above this marks a likely null, as in Storey (2002).
_LIKELY_NULL = 0.5
# R is this share of BH's discoveries at this share of alpha. It errs low, since
# e-BH drops the e-values that counted on more discoveries than there are.
_GUESS_SHARE = 0.85
_GUESS_LEVEL = 0.5
# A call closer than this share of the budget is not a discovery.
_TOLERANCE = 1e-3
# Where the first cells end, as shares of the largest p-value that the integral holds.
_FIRST_KNOTS = np.array([1 / 256, 1 / 16, 1 / 4, 1 / 2, 1])
# The null law has no mass, in floating point, beyond the t with this p-value.
_NEGLIGIBLE_P = 1e-17


def expected_share(members: Path, own: int, median_squares: Array) -> float:
    """Return the mean over t of one member's share of its class's budget.

    The likely nulls share it equally; if there are none, all do. Each member is a
    likely null on one interval of t, so the mean is a finite sum.
    """
    df = members.df[own]
    end = float(radius_at(_NEGLIGIBLE_P, df))
    begin = -end if df == 1 else 0.0
    half_width = np.sqrt(np.maximum(median_squares - members.rest, 0))
    # A member that does not move is given an interval far wider than t's range.
    speed = np.maximum(np.abs(members.slope), 1e-100)
    centre = -members.origin * np.copysign(1, members.slope)
    enters = np.clip((centre - half_width) / speed, begin, end)
    leaves = np.clip((centre + half_width) / speed, begin, end)

    def mass(low: Array, high: Array) -> Array:
        if df == 1:
            return special.ndtr(high) - special.ndtr(low)
        return special.chdtr(df, high**2) - special.chdtr(df, low**2)

    first, last = enters[own], leaves[own]
    enters.sort()
    leaves.sort()
    # While it is a likely null itself, it has one part in as many as there are.
    changes = np.concatenate([enters, leaves])
    inside = changes[(first < changes) & (changes < last)]
    edges = np.concatenate([[first], np.sort(inside), [last]])
    count = enters.searchsorted(edges[:-1], "right")
    count -= leaves.searchsorted(edges[:-1], "right")
    among_nulls = mass(edges[:-1], edges[1:]) @ (1 / np.maximum(count, 1))
    # There are none from the k-th exit to the next entry, if that comes later.
    low, high = np.append(begin, leaves), np.append(enters, end)
    gaps = low < high
    return float(among_nulls + mass(low[gaps], high[gaps]).sum() / len(members))


def _guess(by_size: Array, bh_size: Array) -> Array:
    """Return R for a hypothesis outside BY's set. Both sizes count it in."""
    return np.maximum(by_size, np.ceil(_GUESS_SHARE * bh_size * SLACK))


@dataclass(frozen=True)
class _Calibration:
    """What the integrals of one family share."""

    family: Family
    by_level: float
    by_bars: Array
    bh_bars: Array

    def passes(self, path: Path, own: int, in_by: bool, budget: float) -> bool:
        """Say whether the integral is within the budget."""
        p, df = self.family.p[own], self.family.df[own]

        def bounds(cells: Cells) -> Array:
            low, high = cells.limits(df)
            by = select_between(path, own, low, high, self.by_bars)
            found = by.has_own / by.size[::-1]  # The lower bound has the larger R.
            if not in_by:
                at = (cells.stop <= p) & ~by.has_own[0]
                bh = select_between(path, own, low[at], high[at], self.bh_bars)
                outside = 1 / _guess(by.size[:, at], bh.size)[::-1]
                found[:, at] = np.maximum(found[:, at], outside)
            return found

        # BY rejects no p-value above its level.
        last = p if in_by else max(p, self.by_level / SLACK)
        knots = np.append(last * _FIRST_KNOTS, p)
        tail = min(far_tail(budget, _TOLERANCE), knots.min())
        knots = np.unique(np.append(knots, tail))
        return is_within_budget(bounds, knots, df, budget, _TOLERANCE)


def _by_theorem_bound(p: Array, by_level: float) -> Array:
    """Bound the integrals of BY's discoveries, under any dependence.

    BY rejects a p-value in the k-th of its K steps only among k or more. So the
    step adds at most its width over k (Benjamini and Yekutieli, 2001).
    """
    width = by_level / (len(p) * SLACK)
    step = np.clip(np.ceil(p / width), 1, len(p)).astype(int)
    return np.minimum(p, width * np.cumsum(1 / np.arange(1, len(p) + 1))[step - 1])


def _fixed_part(size: int) -> float:
    """Return the part of the even budget that a hypothesis keeps, whatever the data.

    It is just enough that the least budget pays for a lone discovery of BY. From
    four hypotheses up, that takes none.
    """
    needed = 1 / (harmonic(size) * (1 - _RESERVE) * SLACK**2)
    return float(np.clip((needed - (1 - _LIKELY_NULL)) / _LIKELY_NULL, 0, 1))


def _earned_e_values(
    family: Family, classes: Array, alpha: float, verbose: int
) -> Array:
    """Return K / (alpha R) where the integral is within the budget, and else 0."""
    size, p = len(family), family.p
    by_level, bh_level = alpha / harmonic(size), alpha * _GUESS_LEVEL
    calibration = _Calibration(
        family, by_level, bh_bars(by_level, size), bh_bars(bh_level, size)
    )
    in_by, in_bh = bh(p, by_level), bh(p, bh_level)
    at_most = np.where(in_by, _by_theorem_bound(p, by_level), np.inf)
    even_budget, fixed = (1 - _RESERVE) * alpha / size, _fixed_part(size)
    median_squares = radius_at(np.full(size, _LIKELY_NULL), family.df) ** 2
    # Whenever it is a likely null, a hypothesis has at least the even budget.
    earned = at_most <= even_budget * (1 - _LIKELY_NULL)
    for i in with_progress(np.flatnonzero(~earned & (p <= alpha)), verbose):
        path, members = Path.through(family, i), np.flatnonzero(classes == classes[i])
        place = int(members.searchsorted(i))
        share = expected_share(path[members], place, median_squares[members])
        budget = even_budget * (fixed + (1 - fixed) * len(members) * share)
        earned[i] = at_most[i] <= budget or calibration.passes(
            path, i, in_by[i], budget
        )
    by_size = in_by.sum() + ~in_by
    guess = np.where(in_by, by_size, _guess(by_size, in_bh.sum() + ~in_bh))
    return earned * size / (alpha * guess)


def adaptive_e_values(
    family: Family, tested: Array, classes: Array, alpha: float, verbose: int = 0
) -> Array:
    """Build e-values whose means over the nulls add up to at most K.

    `family` holds only the hypotheses in the mask `tested`. The others get 0, and
    leave their budget to these. `classes` has an integer for each of the K.
    """
    e = np.zeros(len(tested))
    if not tested.any():
        return e
    classes = classes[tested]
    if np.bincount(classes).max() == 1:  # No budget could flow.
        classes = np.zeros_like(classes)
    score = np.minimum(radius_at(family.p, 1), _LARGEST_SCORE)
    reserve = _RESERVE * np.exp(-(_SHIFT**2) / 2) * np.cosh(_SHIFT * score)
    e[tested] = _earned_e_values(family, classes, alpha, verbose) + reserve
    return e / tested.mean()


def _read_classes(classes: ArrayLike | None, size: int) -> Array:
    """Give each distinct label, a missing one included, an integer."""
    if classes is None:
        return np.zeros(size, dtype=int)
    labels = np.asarray(classes, dtype=object)
    if labels.shape != (size,):
        raise InputError(
            f"classes must have shape {(size,)}: give one label for each hypothesis, "
            f"not for each coefficient; got {labels.shape}."
        )
    return pd.factorize(labels, use_na_sentinel=False)[0]


def adaptive_ebh(
    z: ArrayLike,
    correlation: ArrayLike,
    alpha: float = 0.05,
    *,
    groups: ArrayLike | None = None,
    classes: ArrayLike | None = None,
) -> Array:
    """Select by conditional calibration, passing real effects' budget on.

    Parameters
    ----------
    z : array-like of shape (n_coefficients,)
        At most 10,000 jointly normal scores, standard normal under the null.
        NaN takes no budget and is never rejected.
    correlation : array-like of shape (n_coefficients, n_coefficients)
        Their correlation matrix, which may be singular. It is taken as known;
        `skeval.AdaptiveEBH` allows for the error in an estimated one.
    alpha : float, default=0.05
        The false discovery rate, controlled under any correlation.
    groups : array-like of shape (n_coefficients,), optional
        Labels that tie coefficients into one chi-square hypothesis.
    classes : array-like of shape (K,), optional
        A label for each hypothesis, fixed before the data are seen. Those with
        the same label share a budget. By default, or if no two do, all share one.

    Returns
    -------
    ndarray of bool, of shape (K,)
        True for a discovery: one entry for each score, or for each group in
        sorted order of the labels.

    References
    ----------
    Fithian and Lei (2022). Conditional calibration for false discovery rate
    control under dependence. arXiv:2007.10438.

    Storey (2002). A direct approach to false discovery rates. Journal of the
    Royal Statistical Society B 64(3).

    Examples
    --------
    The third score has p = 0.036, where BH would ask for 0.025.

    >>> import numpy as np
    >>> from skeval.procedures import adaptive_ebh
    >>> z = [4.0, -3.5, 2.1, 0.3, 0.1, -0.5]
    >>> adaptive_ebh(z, np.eye(6), classes=list("aaabbb"))
    array([ True,  True,  True, False, False, False])
    """
    check_number(alpha, "alpha", 0, 1)
    family, tested = read_family(z, correlation, groups, "Adaptive e-BH")
    codes = _read_classes(classes, len(family))
    return ebh(adaptive_e_values(family.subset(tested), tested, codes, alpha), alpha)
