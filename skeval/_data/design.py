"""The design matrix on one set of rows, with its hypotheses."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from skeval._data.absorb import PROJECTION_ERROR
from skeval._data.columns import Column
from skeval._data.dataset import Dataset
from skeval._data.hypotheses import (
    Hypothesis,
    Statement,
    against_mean,
    plan_keys,
    state,
)
from skeval._data.sample import Sample
from skeval._data.sampling import Sampling
from skeval._utils.checks import is_constant
from skeval._utils.linalg import (
    Basis,
    Columns,
    Rounding,
    design_arrays,
    gram,
    orthonormalise_design,
)
from skeval._utils.typing import Array
from skeval.exceptions import InputError

MAX_COLUMNS = 5_000
MAX_CELLS = 2**30  # 8 GiB of float64
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Design:
    """Orthogonal columns of mean square 1, and hypotheses on their coefficients.

    The first is the intercept, unless fixed effects have absorbed it. `basis` leads
    back to the terms' own standardised columns.
    """

    sample: Sample
    columns: Columns
    basis: Basis
    hypotheses: list[Hypothesis]
    contrasts: list[Hypothesis]
    blocks: list["Block"]  # In the order of their columns, after the ones.
    _known: dict[Hashable, Any] = field(default_factory=dict)

    @property
    def sampling(self) -> Sampling:
        """How the rows were sampled."""
        return self.sample.sampling

    @cached_property
    def n_coefs(self) -> int:
        """The number of columns."""
        return self.columns.shape[1]

    @cached_property
    def weighted_gram(self) -> Array:
        """X'WX, for the weights and frequencies."""
        if self.sampling.weights is None and self.columns.rotation is not None:
            return self.sampling.n_obs * np.eye(self.n_coefs)
        return gram(self.columns.X, self.sampling.total_weights)

    @cached_property
    def resolution(self) -> float:
        """The least eigenvalue of X'WX / n, capped at 1.

        It is small if some coefficient rests on rows with tiny weights. Tolerances for
        convergence are multiplied by it, so that such a coefficient converges too.
        """
        if self.sampling.weights is None or not self.n_coefs:
            return 1.0
        return min(np.linalg.eigvalsh(self.weighted_gram)[0] / self.sampling.n_obs, 1)

    def estimable(self, among: list[Hypothesis]) -> tuple[Array, list[Hypothesis]]:
        """Return the positions of the estimable hypotheses, and those hypotheses."""

        def find() -> tuple[Array, list[Hypothesis]]:
            places = [at for at, own in enumerate(among) if len(own.matrix)]
            return np.array(places, dtype=int), [among[at] for at in places]

        return self.once(("estimable", id(among)), find)

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Compute a value for the first outcome, and cache it for the others."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]


class Controls(NamedTuple):
    """The columns that one model adjusts for."""

    shared: tuple[Column, ...] = ()
    by_subgroup: tuple[Column, ...] = ()  # These have a slope in each subgroup.
    #: For the methods paragraph: pairs of a form, such as a spline, and a control.
    forms: tuple[tuple[str, Hashable], ...] = ()


def check_design_size(data: Dataset, treatments: Sequence[Column]) -> None:
    """Refuse a design that is too large, before anything is allocated."""
    groups = data.subgroups.width + 1 if data.subgroups else 1
    n = len(data.survey.usable)
    d = groups * (1 + sum(column.width for column in treatments))
    d += sum(column.width for column in data.controls)
    if d > MAX_COLUMNS or n * d > MAX_CELLS:
        raise InputError(
            f"The design would be too large: {n:,} rows by {d:,} columns. The limits "
            f"are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Merge levels, give "
            "factors as fixed_effects, use joint=False, or give the rows in batches "
            "to partial_fit."
        )


def _standardise(values: Array, out: Array) -> float:
    """Write the values centred and scaled, and return the scale.

    A column that varies by no more than rounding error becomes zero, and its
    scale is infinite.
    """
    out[:] = values  # They may lie far apart, and so are read only once.
    low, high = (out.min(), out.max()) if len(out) else (0, 0)
    if is_constant(low, high):
        out[:] = 0
        return np.inf
    out -= low / 2 + high / 2
    out /= high / 2 - low / 2
    out -= out.mean()
    spread = np.sqrt(out @ out / len(out))
    out /= spread
    return float(spread * (high / 2 - low / 2))


class Block:
    """A term's columns on a sample: its numbers, or a dummy for each later level.

    A treatment has a copy of them within each subgroup.
    """

    def __init__(self, sample: Sample, column: Column, by_subgroup: bool) -> None:
        self.rows, self.column, self.is_tested = sample.rows, column, False
        self.members = sample.members if by_subgroup else [None]
        self.levels: list[Any] = []
        self.each = column.width
        if column.levels is not None:
            masses = np.bincount(column.codes[self.rows], sample.sampling.total_weights)
            self.codes = np.flatnonzero(masses)
            self.levels = [column.levels[code] for code in self.codes]
            self.shares = masses[self.codes] / sample.sampling.n_obs
            self.each = len(self.codes[1:])
        self.width = self.each * len(self.members)
        self.scales = np.empty((len(self.members), self.each))
        self._statements: dict[tuple[str, ...], Any] = {}

    def write(self, sample: Sample, W: Array) -> None:
        """Fill W with the standardised columns, net of any fixed effects."""
        residuals = self.column.residuals
        values = (self.column.values if residuals is None else residuals)[self.rows]
        for at, (member, j) in enumerate(product(self.members, range(self.each))):
            part = values if member is None else values[member]
            if self.column.levels is not None:
                code = self.codes[j + 1]
                part = 1.0 * (part == code) if residuals is None else part[:, code]
            elif part.ndim == 2:
                part = part[:, j]
            out = W[:, at] if member is None else np.empty(len(part))
            self.scales.flat[at] = _standardise(part, out)
            if member is not None:
                W[:, at] = 0
                W[member, at] = out * np.sqrt(len(W) / len(part))
                self.scales.flat[at] *= np.sqrt(len(part) / len(W))
        if sample.projection:
            sample.projection.remove(W)

    def change(self, before: Array, after: Array) -> Array:
        """Return how the standardised columns change, between two sets of values."""
        before, after = before[self.rows], after[self.rows]
        if self.column.levels is not None:
            before, after = (
                1.0 * (v[:, None] == self.codes[1:]) for v in (before, after)
            )
        change = (after - before).reshape(len(after), -1)
        W = np.zeros((len(after), self.width))
        for k, member in enumerate(self.members):
            rows = slice(None) if member is None else member
            # A constant column has no scale. Any will do to show that it is aliased.
            own = change[rows] / np.where(np.isinf(self.scales[k]), 1, self.scales[k])
            W[rows, k * self.each : (k + 1) * self.each] = own
        return W

    def sizes(self) -> Array:
        """Return the written columns' largest values before they were centred."""
        if self.column.levels is not None:
            return np.ones(self.width)
        return (np.abs(self.column.values[self.rows]).max(axis=0) / self.scales).ravel()

    def statements(
        self, sample: Sample, planned: Sequence[Any], effects: tuple[str, ...]
    ) -> tuple[list[Statement], list[Statement]]:
        """Return the term's hypotheses, and each level's contrast with the first."""
        if effects not in self._statements:
            reference, *others = self.levels or [None]
            each, hypotheses, contrasts = np.eye(self.each), [], []
            against = each if self.each == 1 else None
            against = against_mean(self.shares) if self.levels else against
            for key in plan_keys(self.column.name, planned, effects):
                where = key, sample.levels, sample.shares, self.scales
                labels = {"reference": reference, "levels": tuple(self.levels)}
                hypotheses.append(state(*where, each, against, **labels))
                contrasts += [
                    state(*where, each[[at]], reference=reference, level=level)
                    for at, level in enumerate(others)
                    if key.effect != "heterogeneity"
                ]
            self._statements[effects] = hypotheses, contrasts
        return self._statements[effects]


#: Returns the columns of some blocks after a column of ones, and their basis.
Factoriser = Callable[[Sample, list[Block]], tuple[Columns, Basis]]


def complete_basis(sample: Sample, basis: Basis) -> Basis:
    """Put a row for the column of ones in front, and its column unless absorbed."""
    own = int(sample.absorber is None)
    count, rank = basis.to_coef.shape
    to_coef = np.zeros((1 + count, own + rank))
    aliased = np.zeros((1 + count, count - rank))
    to_coef[0, :own], to_coef[1:, own:], aliased[1:] = 1, basis.to_coef, basis.aliased
    return Basis(to_coef, aliased, basis.is_doubtful)


def _for_frequencies(
    sampling: Sampling, X: Array, basis: Basis
) -> tuple[Columns, Basis]:
    """Make the columns orthogonal over the rows that the table stands for."""
    scaled = X * np.sqrt(sampling.frequencies / sampling.n_obs)[:, None]  # type: ignore[operator]
    upper = np.linalg.qr(scaled, mode="r")
    turn = linalg.inv(upper * np.sign(np.diag(upper))[:, None])
    if X.size and (X[:, 0] == 1).all():
        turn[0, 0] = 1  # Keep the intercept exactly a column of ones.
    return Columns((turn.T @ X.T).T), replace(basis, to_coef=basis.to_coef @ turn)


def _rounding(sample: Sample, blocks: list[Block]) -> Rounding:
    return Rounding(
        sum(block.width for block in blocks if not block.is_tested),
        np.concatenate([block.sizes() for block in blocks]),
        np.repeat([b.column.precision for b in blocks], [b.width for b in blocks]),
        PROJECTION_ERROR if sample.absorber else 0.0,
    )


def factorise(sample: Sample, blocks: list[Block]) -> tuple[Columns, Basis]:
    """Build and orthonormalise the columns, in one array."""
    X, spare = design_arrays(sample.n_rows, 1 + sum(b.width for b in blocks))
    X[:, 0], start = 1, 1
    for block in blocks:
        block.write(sample, X[:, start : start + block.width])
        start += block.width
    own = orthonormalise_design(X[:, 1:], lambda: _rounding(sample, blocks))
    rank = own.to_coef.shape[1]
    X = X[:, int(sample.absorber is not None) : 1 + rank]
    basis = complete_basis(sample, own)
    if sample.sampling.frequencies is not None and X.size:
        return _for_frequencies(sample.sampling, X, basis)
    return Columns(X, spare=None if spare is None else spare[:, : X.shape[1]]), basis


def block_of(sample: Sample, column: Column, by_subgroup: bool = False) -> Block:
    """Return a term's block, which all the designs on a sample share."""
    if (column, by_subgroup) not in sample.known:
        sample.known[column, by_subgroup] = Block(sample, column, by_subgroup)
    return sample.known[column, by_subgroup]


def build_design(
    data: Dataset,
    sample: Sample,
    controls: Controls,
    treatments: Sequence[Column],
    effects: tuple[str, ...],
    factoriser: Factoriser = factorise,
) -> Design:
    """Build a design. Each subgroup has its own intercept and its own slopes."""
    blocks = [block_of(sample, column) for column in controls.shared]
    blocks += [block_of(sample, column, True) for column in controls.by_subgroup]
    if data.subgroups and sample.n_rows:
        blocks.append(block_of(sample, data.subgroups))
    tested = [block_of(sample, column, by_subgroup=True) for column in treatments]
    for own in tested:
        own.is_tested = True
    columns, basis = factoriser(sample, blocks + tested)

    hypotheses, contrasts = [], []
    planned = (data.subgroups and data.subgroups.levels) or ()
    start = 1 + sum(own.width for own in blocks)
    for own in tested:
        whole, by_level = own.statements(sample, planned, effects)
        held = bool(data.scenarios and data.scenarios[own.column.name].in_other_terms)
        hypotheses += [statement.within(basis, start, held) for statement in whole]
        contrasts += [statement.within(basis, start, held) for statement in by_level]
        start += own.width
    return Design(sample, columns, basis, hypotheses, contrasts, blocks + tested)
