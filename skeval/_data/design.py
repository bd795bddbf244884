"""The design matrix on one set of rows, and its hypotheses as linear constraints."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skeval._data.columns import Column
from skeval._data.dataset import Dataset
from skeval._linalg import orthonormalise
from skeval._typing import Array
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


def check_size(data: Dataset, treatments: Sequence[Column]) -> None:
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

    A column that varies by no more than rounding error becomes zero.
    """
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    size = max(abs(low), abs(high))
    if high / 2 - low / 2 <= 2 * np.finfo(float).eps * size:
        out[:] = 0
        return 1.0
    np.subtract(values, low / 2 + high / 2, out=out)
    out /= high / 2 - low / 2
    out -= out.mean()
    spread = np.sqrt(out @ out / len(out))
    out /= spread
    return float(spread * (high / 2 - low / 2))


def _present(column: Column, rows: Array | slice) -> Array:
    return np.unique(column.values[rows]).astype(int)


def _combinations(key: Key, groups: list[Any], shares: Array) -> Array:
    """Return the combinations of the subgroups' slopes that are zero under the null."""
    identity = np.eye(len(shares))
    if key.effect == "average":
        return shares[None]
    if key.effect == "heterogeneity":
        return identity[1:] - identity[:1]
    return identity[[at for at, level in enumerate(groups) if level == key.subgroup]]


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
    planned, groups, shares = (data.subgroups and data.subgroups.levels), [], np.ones(1)
    members: list[Array | slice] = [slice(None)]
    if data.subgroups and planned and n:
        codes, strata = np.unique(data.subgroups.values[rows], return_inverse=True)
        groups = [planned[int(code)] for code in codes]
        members = [np.flatnonzero(strata == k) for k in range(len(codes))]
        shares = np.bincount(strata, weights) / n

    shared = [*data.controls, *filter(None, [data.subgroups])]
    columns = [*shared, *treatments]
    present = [None if c.levels is None else _present(c, rows) for c in columns]
    widths = [1 if p is None else max(len(p) - 1, 0) for p in present]
    d = sum(widths[: len(shared)]) + len(members) * sum(widths[len(shared) :])
    full = np.zeros((n, 1 + d), order="F")
    full[:, 0] = 1
    W, scale = full[:, 1:], np.ones(d)
    starts, at = [], 0
    for index, (column, levels) in enumerate(zip(columns, present, strict=True)):
        starts.append(at)
        values = column.values[rows]
        for member in members if index >= len(shared) else [slice(None)]:
            part = values[member]
            for term in [part] if levels is None else (part == v for v in levels[1:]):
                out = W[:, at] if isinstance(member, slice) else np.empty(len(part))
                scale[at] = _standardise(term.astype(float, copy=False), out)
                if not isinstance(member, slice):
                    W[member, at] = out * np.sqrt(n / len(part))
                    scale[at] *= np.sqrt(len(part) / n)
                at += 1
    basis = orthonormalise(W)

    def on_basis(matrix: Array) -> Array:
        return np.hstack([np.zeros((len(matrix), 1)), matrix])

    def state(
        key: Key, start: int, width: int, pick: Array, **names: Any
    ) -> Hypothesis:
        """Constrain the combinations `pick` of a treatment's columns."""
        span = slice(start, start + len(members) * width)
        least = scale[span].min() if width else 1.0
        by_group = np.zeros((len(members), len(pick), d))
        by_group[:, :, span] = np.kron(np.eye(len(members))[:, None], pick)
        by_group[:, :, span] *= least / scale[span]
        L = np.tensordot(_combinations(key, groups, shares), by_group, 1)
        L = L.reshape(len(L) * len(pick), d)
        matrix = basis.estimable(L)
        slopes = None
        if key.effect == "average" and len(members) > 1 and len(matrix):
            kept = np.linalg.lstsq((L @ basis.to_coef).T, matrix.T, rcond=None)[0].T
            slopes = np.stack([on_basis(kept @ g @ basis.to_coef) for g in by_group])
        # What is left of a partly estimable constraint has no natural unit.
        unit = 1 / least if len(L) == 1 else np.nan
        return Hypothesis(key, on_basis(matrix), unit, slopes, **names)

    hypotheses, contrasts = [], []
    for index, column in enumerate(treatments, len(shared)):
        start, width, levels = starts[index], widths[index], present[index]
        names = [] if levels is None else [(column.levels or ())[v] for v in levels]
        reference = names[0] if names else None
        for key in plan_keys(column.name, planned or (), effects):
            pick = np.eye(width)
            hypotheses.append(state(key, start, width, pick, reference=reference))
            if key.effect != "heterogeneity":
                contrasts += [
                    state(key, start, width, pick[[j]], reference=reference, level=name)
                    for j, name in enumerate(names[1:])
                ]
    X = full[:, : 1 + basis.X.shape[1]]
    return Design(X, hypotheses, contrasts, weights, offset, clusters, strata)
