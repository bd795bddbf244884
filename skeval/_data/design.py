"""The design matrix on one set of rows, and its hypotheses as linear constraints."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from skeval._data.columns import Column
from skeval._data.dataset import Dataset
from skeval._utils.linalg import Basis, orthonormalise
from skeval._utils.typing import Array
from skeval.exceptions import InputError

EFFECTS = ("average", "subgroup", "heterogeneity")
MAX_COLUMNS = 5_000
MAX_CELLS = 2**30  # 8 GiB of float64


class Key(NamedTuple):
    """What a hypothesis about one outcome is called."""

    treatment: Hashable
    effect: str
    subgroup: Any = None


@dataclass(frozen=True)
class Hypothesis:
    """``matrix @ coef = 0``. The matrix has no rows if nothing is estimable.

    Estimates are ``unit * matrix @ coef``. For an average over subgroups,
    ``slopes[k] @ coef`` is subgroup k's own effect on the same scale.
    """

    key: Key
    matrix: Array
    unit: float = 1.0
    slopes: Array | None = None
    partial: bool = False  # Whether part of it is not estimable.
    reference: Any = None
    level: Any = None


@dataclass(frozen=True)
class Design:
    """Orthogonal columns of mean square 1, the first being the intercept."""

    X: Array
    hypotheses: list[Hypothesis]
    contrasts: list[Hypothesis]
    weights: Array | None
    offset: Array | None
    clusters: Array | None  # Codes from 0, none unused.
    strata: Array | None  # The same, for subgroups.

    @cached_property
    def n_units(self) -> int:
        """The number of independent clusters or rows."""
        if self.clusters is None:
            return len(self.X)
        return int(self.clusters.max(initial=-1)) + 1


def plan_keys(
    treatment: Hashable, levels: Sequence[Any], effects: Sequence[str]
) -> list[Key]:
    """List one treatment's hypotheses, in the order of the results table."""
    return [
        Key(treatment, effect, level)
        for effect in effects
        for level in (levels if effect == "subgroup" else [None])
    ]


def complete_rows(data: Dataset, treatments: Sequence[Column]) -> Array:
    """Mark the rows that have every column that a model needs, but its outcome."""
    usable = np.ones(len(data.outcomes[0].values), dtype=bool)
    extras = filter(None, (data.subgroups, data.clusters, data.offset))
    for column in (*treatments, *data.controls, *extras):
        usable &= ~np.isnan(column.values)
    return usable if data.weights is None else usable & (data.weights.values > 0)


def check_design_size(data: Dataset, treatments: Sequence[Column]) -> None:
    """Refuse a design that is too large, before anything is allocated."""

    def width(columns: Sequence[Column]) -> int:
        return sum(len(c.levels) - 1 if c.levels else 1 for c in columns)

    groups = width([data.subgroups]) + 1 if data.subgroups else 1
    n, d = int(data.in_subset.sum()), groups * (1 + width(treatments))
    d += width(data.controls)
    if d > MAX_COLUMNS or n * d > MAX_CELLS:
        raise InputError(
            f"The design would be too large: {n:,} rows by {d:,} columns. The limits "
            f"are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Merge levels, use "
            "joint=False, or fit shards and combine them with merge_evidence."
        )


def _standardise(values: Array, out: Array) -> float:
    """Write the values centred and scaled, and return the scale.

    A column that varies by no more than rounding error becomes zero, and its
    scale is infinite.
    """
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    size = max(abs(low), abs(high))
    if high / 2 - low / 2 <= 2 * np.finfo(float).eps * size:
        out[:] = 0
        return np.inf
    np.subtract(values, low / 2 + high / 2, out=out)
    out /= high / 2 - low / 2
    out -= out.mean()
    spread = np.sqrt(out @ out / len(out))
    out /= spread
    return float(spread * (high / 2 - low / 2))


@dataclass(frozen=True)
class _Term:
    """A column on the rows used: itself, or a dummy for each level but the first."""

    column: Column
    rows: Array | slice
    members: Sequence[Array | None]  # It has a copy within each; None is all rows.

    @cached_property
    def codes(self) -> Array:
        if self.column.levels is None:
            return np.zeros(0, dtype=int)
        return np.unique(self.column.values[self.rows]).astype(int)

    @property
    def levels(self) -> list[Any]:
        return [(self.column.levels or ())[code] for code in self.codes]

    @property
    def width(self) -> int:
        return 1 if self.column.levels is None else len(self.codes[1:])

    def write(self, W: Array) -> Array:
        """Fill W with standardised columns, and return their scales by member."""
        values, scales = self.column.values[self.rows], np.empty(W.shape[1])
        for at, (member, j) in enumerate(product(self.members, range(self.width))):
            part = values if member is None else values[member]
            if self.column.levels is not None:
                part = 1.0 * (part == self.codes[j + 1])
            out = W[:, at] if member is None else np.empty(len(part))
            scales[at] = _standardise(part, out)
            if member is not None:
                W[member, at] = out * np.sqrt(len(W) / len(part))
                scales[at] *= np.sqrt(len(part) / len(W))
        return scales.reshape(len(self.members), self.width)


def _combinations(key: Key, groups: list[Any], shares: Array) -> Array:
    """Return the combinations of the subgroups' slopes that are zero under the null."""
    identity = np.eye(len(shares))
    if key.effect == "average":
        return shares[None]
    if key.effect == "heterogeneity":
        return identity[1:] - identity[:1]
    return identity[[at for at, level in enumerate(groups) if level == key.subgroup]]


def _constrain(
    key: Key, mix: Array, pick: Array, scales: Array, start: int, basis: Basis
) -> Hypothesis:
    """State a hypothesis on the term whose columns begin at `start`.

    `mix` combines the subgroups, and `pick` chooses among the term's dummies.
    """
    # Relative to the least scale, units can neither overflow nor hide a column.
    least = scales[mix.any(axis=0)].min(initial=np.finfo(float).max)
    relative = np.where(np.isinf(scales), 1, np.minimum(least / scales, 1))
    by_group = np.zeros((len(scales), len(pick), len(basis.to_coef)))
    for k, own in enumerate(relative):
        by_group[k, :, start + k * len(own) :][:, : len(own)] = pick * own
    L = np.tensordot(mix, by_group, 1).reshape(len(mix) * len(pick), len(basis.to_coef))
    matrix, slopes = basis.estimable(L), None
    if key.effect == "average" and len(scales) > 1 and len(matrix):
        kept = np.linalg.lstsq((L @ basis.to_coef).T, matrix.T, rcond=None)[0].T
        slopes = np.insert(kept @ by_group @ basis.to_coef, 0, 0, axis=2)
    # What is left of a partly estimable constraint has no natural unit.
    unit = 1 / least if len(L) == 1 else np.nan
    return Hypothesis(
        key, np.insert(matrix, 0, 0, axis=1), unit, slopes, len(matrix) < len(L)
    )


def build_design(
    data: Dataset, treatments: Sequence[Column], mask: Array, effects: Sequence[str]
) -> Design:
    """Build the design for the rows in `mask`.

    Each subgroup has its own intercept and its own slope for each treatment.
    """
    n = int(mask.sum())
    rows = slice(None) if n == len(mask) else np.flatnonzero(mask)
    weights = offset = clusters = strata = None
    if data.weights and n:
        weights = data.weights.values[rows] / data.weights.values[rows].max()
        weights /= weights.mean()
    if data.offset:
        offset = data.offset.values[rows]
    if data.clusters:
        clusters = np.unique(data.clusters.values[rows], return_inverse=True)[1]
    terms = [_Term(column, rows, [None]) for column in data.controls]
    members: list[Array | None] = [None]
    groups, shares = [], np.ones(1)
    if data.subgroups and n:
        terms.append(_Term(data.subgroups, rows, [None]))
        strata = np.searchsorted(terms[-1].codes, data.subgroups.values[rows])
        groups, shares = terms[-1].levels, np.bincount(strata, weights) / n
        members = [np.flatnonzero(strata == k) for k in range(len(groups))]
    terms += [_Term(column, rows, members) for column in treatments]

    starts = np.cumsum([0, *(term.width * len(term.members) for term in terms)])
    X = np.zeros((n, 1 + starts[-1]), order="F")
    X[:, 0], W = 1, X[:, 1:]
    scales = [t.write(W[:, starts[j] : starts[j + 1]]) for j, t in enumerate(terms)]
    basis = orthonormalise(W)

    hypotheses, contrasts = [], []
    planned = (data.subgroups and data.subgroups.levels) or ()
    for j, term in list(enumerate(terms))[-len(treatments) :]:
        reference, *others = term.levels or [None]
        where, each = (scales[j], starts[j], basis), np.eye(term.width)
        for key in plan_keys(term.column.name, planned, effects):
            mix = _combinations(key, groups, shares)
            whole = _constrain(key, mix, each, *where)
            hypotheses.append(replace(whole, reference=reference))
            for at, level in enumerate(others if key.effect != "heterogeneity" else []):
                one = _constrain(key, mix, each[[at]], *where)
                contrasts.append(replace(one, reference=reference, level=level))
    X = X[:, : 1 + basis.X.shape[1]]
    return Design(X, hypotheses, contrasts, weights, offset, clusters, strata)
