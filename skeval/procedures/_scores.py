"""Jointly normal scores, as the rules that use a correlation read them."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from skeval._utils.checks import check_values
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.procedures._step_up import check_size, fill_missing

# The correlation matrix of this many scores takes 800 MB.
MAX_TESTS = 10_000
# Far past the score of about 38 at which a p-value underflows, and safe to square.
_LARGEST_SCORE = 1e3
# Stands for a p-value of 0, whose score would be infinite.
_SMALLEST_P = 1e-300
# Stands for an eigenvalue of 0, in a hypothesis whose coefficients are collinear.
_SMALLEST_VARIANCE = 1e-12
# How far rounding may push a correlation past 1, and an eigenvalue below 0.
_ROUNDED_CORRELATION = 1e-8
_ROUNDED_EIGENVALUE = 1e-6


@dataclass(frozen=True)
class JointTests:
    """K hypotheses, each with coefficients that are independent N(0, 1) if it is null.

    The first three fields run over coefficients, and the others over hypotheses.
    """

    direction: Array  #: Each hypothesis's coefficients, scaled to length 1.
    correlation: Array
    groups: Array  #: The hypothesis that a coefficient belongs to.
    radius: Array  #: The length of the coefficients: |z|, if there is only one.
    df: Array
    p: Array

    def __len__(self) -> int:
        return len(self.df)

    def subset(self, kept: Array) -> "JointTests":
        """Keep the hypotheses in a mask."""
        if kept.all():
            return self
        rows = kept[self.groups]
        return replace(
            self,
            direction=self.direction[rows],
            correlation=self.correlation[np.ix_(rows, rows)],
            groups=(np.cumsum(kept) - 1)[self.groups[rows]],
            radius=self.radius[kept],
            df=self.df[kept],
            p=self.p[kept],
        )


def _whiten(z: Array, correlation: Array, groups: Array) -> tuple[Array, Array]:
    """Make the coefficients within each hypothesis uncorrelated."""
    tied = np.flatnonzero(np.bincount(groups) > 1)
    if len(tied):
        z, correlation = z.copy(), correlation.copy()
    for group in tied:
        block = np.flatnonzero(groups == group)
        values, vectors = np.linalg.eigh(correlation[np.ix_(block, block)])
        root = (vectors / np.sqrt(np.maximum(values, _SMALLEST_VARIANCE))) @ vectors.T
        z[block] = root @ z[block]
        correlation[block] = root @ correlation[block]
        correlation[:, block] = correlation[:, block] @ root
    return z, correlation


def make_tests(
    z: Array, correlation: Array, groups: Array, p: Array | None = None
) -> JointTests:
    """Tie coefficients into the hypotheses 0, ..., K - 1 that `groups` names.

    Given `p`, each hypothesis keeps its direction and is scaled to match its p-value.
    """
    df = np.bincount(groups)
    z, correlation = _whiten(z, correlation, groups)
    radius = np.sqrt(np.bincount(groups, z**2))
    direction = np.where(radius[groups] > 0, z, 1.0)
    direction /= np.sqrt(np.bincount(groups, direction**2))[groups]
    if p is None:
        normal = special.erfc(np.sqrt(radius**2 / 2))
        p = np.where(df == 1, normal, special.chdtrc(df, radius**2))
    else:
        radius = radius_at(np.maximum(p, _SMALLEST_P), df)
    return JointTests(direction, correlation, groups, radius, df, p)


def shrunk(tests: JointTests, n_units: float) -> JointTests:
    """Replace each correlation c between two hypotheses by c (1 - w (1 - c^2)).

    Noise makes tests look more correlated than they are. Max-T then counts too few
    separate chances of an error. Adaptive e-BH sees too few nulls once a score is drawn
    again, and its budgets grow.

    From G units, c has a variance of about (1 - c^2)^2 / (G - 1). The weight w is
    the sum of these over the sum of c^2, as in Schafer and Strimmer (2005). Their
    c (1 - w) would pull near-duplicates apart, though their correlation is known
    well, and so make the very error that shrinking is meant to undo.
    """
    matrix, groups = tests.correlation.copy(), tests.groups
    noise = signal = 0.0
    for row, group in zip(matrix, groups, strict=True):  # Rows, to spare memory.
        squares = row[groups != group] ** 2
        noise += ((1 - squares) ** 2).sum()
        signal += (n_units - 1) * squares.sum()
    weight = noise / signal if signal > noise else 1.0
    for row in matrix:  # Within a hypothesis c is 0 or 1, and stays so.
        row *= 1 - weight * (1 - row**2)
    return replace(tests, correlation=matrix)


def radius_at(p: Array | float, df: Array | int) -> Array:
    """Return the radius whose chi-square test has this p-value."""
    if np.all(df == 1):  # The same, and many times faster.
        return np.abs(special.ndtri(p / 2))
    return np.sqrt(special.chdtri(df, p))


def _read_correlation(correlation: ArrayLike, known: Array) -> Array:
    """Check a correlation matrix, ignoring the rows of missing scores."""
    size, bound = len(known), 1 + _ROUNDED_CORRELATION
    matrix = check_values(correlation, "correlation", -bound, bound, ndim=2)
    if matrix.shape != (size, size):
        raise InputError(f"correlation must be {size} x {size}; got {matrix.shape}.")
    if not known.all():
        matrix = np.where(np.outer(known, known), matrix, np.eye(size))
    symmetric = np.array_equal(matrix, matrix.T) or np.allclose(matrix, matrix.T)
    if not (symmetric and np.allclose(np.diag(matrix), 1)):
        raise InputError("correlation must be symmetric, with ones on its diagonal.")
    padded = matrix.copy()
    padded[np.diag_indices(size)] += _ROUNDED_EIGENVALUE
    try:
        linalg.cholesky(padded.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise InputError("correlation must be positive semi-definite.") from None
    return matrix


def read_tests(
    z: ArrayLike, correlation: ArrayLike, groups: ArrayLike | None, rule: str
) -> tuple[JointTests, Array]:
    """Check a user's scores. Also mark the hypotheses that lack none of theirs."""
    scores = check_values(z, "z", -np.inf)
    check_size(len(scores), MAX_TESTS, rule)
    labels = np.arange(len(scores)) if groups is None else np.asarray(groups)
    if labels.shape != scores.shape:
        raise InputError(f"groups must have shape {scores.shape}; got {labels.shape}.")
    codes = np.unique(labels, return_inverse=True)[1]
    tested = np.bincount(codes, np.isnan(scores)) == 0
    if not len(scores):
        return JointTests(scores, np.eye(0), codes, scores, codes, scores), tested
    matrix = _read_correlation(correlation, tested[codes])
    scores = fill_missing(np.where(tested[codes], scores, np.nan), 0.0)
    scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
    return make_tests(scores, matrix, codes), tested
