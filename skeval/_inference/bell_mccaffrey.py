"""Bell and McCaffrey's (2002) variance and degrees of freedom, from small matrices.

In a linear model with the orthonormal basis Q, an estimate is c'e for errors e and
weights c = Q u on the rows. Residuals are smaller than errors, so the plain sandwich is
too small, and with 20 clusters or a few treated rows much too small. Each unit g has
its weights enlarged to a_g = (I - Q_g Q_g')^(-1/2) c_g = Q_g (I - Q_g'Q_g)^(-1/2) u.
The sum of (a_g' residuals_g)^2 is then unbiased for independent errors of one variance.
With D_g = |a_g|^2 and B_g = Q_g'a_g, its mean and half its variance are the trace and
the squared norm of diag(D) - BB', which give Satterthwaite's degrees of freedom.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skeval._data.absorb import Absorber, Projection, is_nested
from skeval._data.columns import pair_codes
from skeval._data.sampling import sum_by
from skeval._utils.linalg import blocks, dots, gram, orthonormalise, row_squares
from skeval._utils.typing import Array

# A leverage this near to 1 is a unit fitted exactly. It has no residual to enlarge.
_FITTED_EXACTLY = 1e-9
# Under this leverage, a power series is exact to the second figure in a few terms,
# and far faster than eigenvalues. At most d / 0.15 clusters are above it.
_SERIES_LIMIT, _SERIES_ERROR = 0.15, 1e-10
_BLOCK_CELLS = 2**16
_FEW_ROWS = 5  # Stacks of clusters up to this size are stored with the clusters last.
# Fixed effects that cross the clusters enter Q exactly if they are this few and small.
_EXACT_EFFECTS, _EXACT_CELLS = 100, 2**25


class RowWeights(NamedTuple):
    """For each of k estimates: its weights, plain and adjusted, as (k, n) arrays."""

    plain: Array
    adjusted: Array
    df: Array
    #: The share of the variance that residuals can show. Units that the model fits
    #: exactly account for the rest.
    visible: Array
    #: What the sum of squares must be multiplied by to be unbiased; mostly 1.
    unbiasing: Array


class _Moments(NamedTuple):
    """Sums over units, for each estimate."""

    trace: Array  # of D - |B|^2
    diagonal: Array  # of D (D - 2 |B|^2)
    crossed: Array  # of B B', a (k, d, d) array


def satterthwaite(trace: Array | float, diagonal: Array, crossed: Array) -> Array:
    """Return the degrees of freedom, from the sums over units of `_Moments`."""
    return trace**2 / (diagonal + (crossed**2).sum(axis=(-2, -1)))


def _enlargement(leverages: Array) -> Array:
    left = 1 - leverages
    factors = 1 / np.sqrt(left)
    if not left.min() > _FITTED_EXACTLY:
        factors[~(left > _FITTED_EXACTLY)] = 0
    return factors


def _by_row(Qt: Array, plain: Array, counts: Array | None) -> tuple[Array, _Moments]:
    """Adjust the weights where each row is a unit, or stands for `counts` of them."""
    leverages = np.einsum("dn,dn->n", Qt, Qt)
    if counts is not None:
        leverages /= counts
    adjusted = plain * _enlargement(leverages)
    squares = adjusted**2
    each = squares if counts is None else squares / counts
    hidden = squares * leverages
    trace = squares.sum(axis=1) - hidden.sum(axis=1)
    diagonal = dots(each, squares) - 2 * dots(each, hidden)
    crossed = np.array([gram(Qt.T, own) for own in each])
    return adjusted, _Moments(trace, diagonal, crossed)


def _times(left: Array, right: Array) -> Array:
    """Multiply stacks. If the clusters are stored last, one loop over them is best."""
    if left.strides[0] == left.itemsize:
        return np.einsum("gij,gjk->gik", left, right)
    return left @ right


def _enlarge(leverage: Array, vectors: Array) -> Array:
    """Return (I - leverage)^(-1/2) @ vectors, for stacks of matrices."""
    # No eigenvalue is larger than the Frobenius norm.
    sizes = np.sqrt(np.einsum("gij,gij->g", leverage, leverage))
    large = sizes > _SERIES_LIMIT
    found, term = vectors.copy("K"), vectors
    if not large.all():
        bound = max(sizes[~large].max(), _SERIES_ERROR)
        for order in range(1, int(np.log(_SERIES_ERROR) / np.log(bound)) + 1):
            term = _times(leverage, term)
            term *= 1 - 0.5 / order  # The binomial series.
            found += term
    if large.any():
        values, axes = np.linalg.eigh(leverage[large])
        rotated = axes.transpose(0, 2, 1) @ vectors[large]
        found[large] = axes @ (_enlargement(values)[:, :, None] * rotated)
    return found


def _stacks(clusters: Array, d: int, k: int) -> Iterator[Array]:
    """Yield the rows of clusters of about one size, padded with the row after last."""
    sizes = np.bincount(clusters)
    # NumPy sorts small integers by radix, which is several times as fast.
    order = np.argsort(clusters.astype(np.min_scalar_type(len(sizes))), kind="stable")
    starts, present = np.cumsum(sizes) - sizes, np.flatnonzero(sizes)
    kinds = np.ceil(2 * np.log2(sizes[present]))  # Padding adds two fifths at most.
    order = np.append(order, len(clusters))
    for kind in np.unique(kinds):
        members = present[kinds == kind]
        longest = sizes[members].max()
        for part in blocks(len(members), _BLOCK_CELLS // (max(d, k) * max(longest, k))):
            own, places = members[part, None], np.arange(longest)
            yield order[np.where(places < sizes[own], starts[own] + places, -1)]


def _gather(columns: Array, rows: Array) -> Array:
    """Return each cluster's rows of some (q, n) columns, as (clusters, rows, q)."""
    places = rows.T if rows.shape[1] <= _FEW_ROWS else rows
    taken = columns.take(places, axis=1, mode="clip")
    taken[:, places == columns.shape[1]] = 0
    return taken.transpose(1, 2, 0) if places is rows else taken.T


def _by_cluster(
    Qt: Array, u: Array, plain: Array, clusters: Array
) -> tuple[Array, _Moments]:
    """Adjust the weights cluster by cluster, on the smaller of the two matrices."""
    (d, n), k = Qt.shape, len(u)
    adjusted = np.empty((n + 1, k))
    total = _Moments(np.zeros(k), np.zeros(k), np.zeros((k, d, d)))
    for rows in _stacks(clusters, d, k):
        own = _gather(Qt, rows)
        transposed = own.transpose(0, 2, 1)
        if rows.shape[1] < d:
            a = _enlarge(_times(own, transposed), _gather(plain, rows))
        else:
            a = own @ _enlarge(transposed @ own, np.broadcast_to(u.T, (len(own), d, k)))
        adjusted[rows] = a
        B = _times(a.transpose(0, 2, 1), own).transpose(1, 0, 2)
        D, hidden = np.einsum("gsk,gsk->kg", a, a), np.einsum("kgd,kgd->kg", B, B)
        total.trace[:] += (D - hidden).sum(axis=1)
        total.diagonal[:] += (D * (D - 2 * hidden)).sum(axis=1)
        total.crossed[:] += B.transpose(0, 2, 1) @ B
    return np.ascontiguousarray(adjusted[:n].T), total


def _effects_basis(nested: list[Array], crossing: list[Array], scale: Array) -> Array:
    """Return orthonormal rows for the crossing effects, net of the nested ones."""
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in crossing])
    lengths = np.sqrt(np.maximum(scale**2 @ dummies, 1e-200) / len(scale))
    if nested:
        Projection(Absorber(nested), scale**2).remove(dummies)
    return orthonormalise(dummies * scale[:, None] / lengths)[0].T / np.sqrt(len(scale))


def _fit_in_basis(effects: list[Array], n_rows: int) -> bool:
    count = sum(codes.max() + 1 for codes in effects)
    return 0 < count <= min(_EXACT_EFFECTS, _EXACT_CELLS / n_rows)


def effect_leverages(effects: list[Array], scale: Array) -> Array | float:
    """Return the rows' leverages on the effects; of many, the sum of each factor's."""
    if len(effects) > 1 and _fit_in_basis(effects, len(scale)):
        return row_squares(_effects_basis([], effects, scale).T)
    return sum(scale**2 / np.bincount(codes, scale**2)[codes] for codes in effects)


def _absorbed_part(
    adjusted: Array,
    scale: Array,
    codes: Array,
    clusters: Array | None,
    counts: Array | None,
) -> Array:
    """Return how much of the sum of squares one factor's own leverage hides."""
    masses = np.maximum(np.bincount(codes, scale**2), 1e-200)
    values = adjusted * (scale / np.sqrt(masses)[codes])
    if clusters is not None:
        return row_squares(sum_by(values, pair_codes(clusters, codes)))
    return row_squares(values if counts is None else values / np.sqrt(counts))


def adjust(
    Qt: Array,
    u: Array,
    plain: Array,
    scale: Array,
    clusters: Array | None,
    counts: Array | None,
    effects: list[Array],
) -> RowWeights:
    """Adjust the weights ``plain = u @ Qt``, for a (d, n) basis times `scale`.

    `effects` are the codes of fixed effects that have been absorbed. Those that are
    nested in the clusters change nothing (Pustejovsky and Tipton, 2018). Too many
    others to put in Q are allowed for on average, which keeps the variance unbiased.
    """
    inside = [clusters is not None and is_nested(codes, clusters) for codes in effects]
    nested = [codes for codes, own in zip(effects, inside, strict=True) if own]
    crossing = [codes for codes, own in zip(effects, inside, strict=True) if not own]
    if _fit_in_basis(crossing, len(scale)):
        Qt, crossing = np.vstack([Qt, _effects_basis(nested, crossing, scale)]), []
        u = np.hstack([u, np.zeros((len(u), len(Qt) - u.shape[1]))])
    if clusters is None:
        adjusted, moments = _by_row(Qt, plain, counts)
    else:
        adjusted, moments = _by_cluster(Qt, u, plain, clusters)
    df = satterthwaite(*moments)
    visible, kept = moments.trace / row_squares(u), np.ones(len(u))
    for codes in crossing:  # Factors overlap, so each takes its share of what is left.
        hidden = _absorbed_part(adjusted, scale, codes, clusters, counts)
        kept *= 1 - hidden / moments.trace
    return RowWeights(plain, adjusted, df * kept, visible, 1 / (visible * kept))
