"""Find the products and finer splines of the controls that predict a treatment.

A term that is left out of a model biases a treatment's z by about the term's own z in
predicting that treatment, times its partial correlation with the outcome. So only terms
that clearly predict a treatment can do much harm, and only they are added. The outcomes
play no part, and a test that is conditional on X stays valid after this choice.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from skeval._adjustment.basis import Derived, Rows, combination
from skeval._data.absorb import Absorber, Projection, is_nested
from skeval._data.columns import Column, compact
from skeval._data.dataset import Dataset
from skeval._data.sampling import sum_by
from skeval._utils.linalg import dots, row_squares, triple_sums
from skeval._utils.typing import Array

# The chance of adding any term where the treatments depend on none of them.
_FALSE_ALARMS = 0.05
# A quick test of all terms at once, which is conservative, passes on those under this.
_QUICK_LEVEL = 0.01
_WIDEST_FACTOR = 10  # The products of a control with more columns would cost too many.
_MOST_CONTROLS = 50  # Their pairs grow as the square, so later controls are not tried.
# A direction that keeps less than this share of its variance is rounding error.
_NOTHING_LEFT = 1e-9
_TIED_DIGITS = 4  # Terms whose shares agree to these digits keep their order.
_TINY = np.finfo(float).tiny


class Term(NamedTuple):
    """A finer spline of one control, or the product of two, with its lower terms."""

    controls: tuple[Column, ...]
    columns: tuple[Column, ...]


def _squares(values: Array) -> Array:
    """Return each row's sum of squares over some columns."""
    return values[0] ** 2 if len(values) == 1 else row_squares(values.T)


def _inverse_root(products: Array) -> Array:
    sizes, vectors = np.linalg.eigh(products)
    kept = sizes > _NOTHING_LEFT
    return (vectors[:, kept] / np.sqrt(sizes[kept])).T


def _whitener(values: Array) -> Array:
    """Return what makes columns orthonormal, given that none is longer than 1."""
    return _inverse_root(values @ values.T)


def _orthonormal(values: Array) -> Array:
    if len(values) == 1 and (size := np.vdot(values, values)) > _NOTHING_LEFT:
        return values * size**-0.5
    return np.dot(_whitener(values), values)


class _Regression:
    """Weighted least squares on the rows of a model.

    Matrices are (columns, rows). Each row is multiplied by the root of its weight, so
    that weighted sums are plain dot products.
    """

    def __init__(self, data: Dataset, rows: Rows) -> None:
        self.rows = rows
        self.roots = rows.once("roots", lambda: self._roots(data), len(rows.mask))
        self.projection = None
        if data.fixed_effects:
            factors = [compact(c.codes[rows.mask]) for c in data.fixed_effects]
            self.projection = Projection(Absorber(factors), self.roots**2)
        #: The regressors, and what makes them orthonormal, in the order of entry.
        self.steps: list[tuple[Array, Array]] = []

    def _roots(self, data: Dataset) -> Array:
        """Return the roots of weights that add up to 1."""
        rows, given = self.rows, data.survey.weights
        weights = np.ones(rows.n_rows) if rows.counts is None else rows.counts
        if given:
            weights = weights * (rows.values(given) / rows.values(given).max())
        return np.sqrt(np.maximum(weights / weights.sum(), _TINY))

    def spreads(self, values: Array) -> Array:
        """Return each row's sum of squares, for one of the rows that it stands for."""
        squares = _squares(values)
        return squares if self.rows.counts is None else squares / self.rows.counts

    def centred(self, values: Array) -> Array:
        """Centre and weight some columns, in place."""
        values -= (values @ self.roots**2)[:, None]
        values *= self.roots
        return values

    def standardised(self, column: Column) -> Array:
        """Return a term's columns with mean 0 and variance 1, or else zero."""
        column = column if column.levels is None else self.rows.numbers(column)
        values = self.rows.values(column).T.reshape(column.width, len(self.roots))
        if not isinstance(column, Derived):  # Its squares might overflow.
            values = values / np.maximum(np.abs(values).max(axis=1), _TINY)[:, None]
        # A constant becomes exactly zero.
        values = self.centred(np.subtract(values, values[:, :1], order="C"))
        lengths = np.sqrt(dots(values, values))
        values *= 1 / np.where(lengths > 0, lengths, 1)[:, None]
        return values

    def axes(self, column: Column, *lower: Column) -> Array:
        """Return orthonormal columns for what a term adds to its `lower` terms."""

        def make() -> Array:
            values = self.standardised(column)
            for at, term in enumerate(lower):
                own = self.axes(term, *lower[:at])
                values -= np.dot(values @ own.T, own)
            return _orthonormal(values)

        cells = max(column.width, 1) * len(self.roots)
        return self.rows.once(("axes", column, *lower), make, cells)

    def residuals(self, values: Array) -> Array:
        """Return what the fixed effects and the regressors leave of centred columns."""
        if self.projection:
            values = self.projection.remove((values / self.roots).T).T * self.roots
        for regressors, whitener in self.steps:
            slopes = whitener.T @ (whitener @ (regressors @ values.T))
            values = values - slopes.T @ regressors
        return values

    def enter(self, residuals: Array) -> None:
        """Add regressors, of which those so far have been taken out."""
        self.steps.append((residuals, _whitener(residuals)))

    def p_value(self, treatment: Array, term: Array, spreads: Array) -> float:
        """Test that two sets of residuals are unrelated, by a robust score test.

        The squared scores are divided by their mean variance, which is taken over the
        rows and over each way of clustering. The largest p-value counts. `spreads` are
        the term's.
        """
        scores = treatment @ term.T
        df, size = scores.size, float(np.sum(scores**2))
        variance = spreads @ _squares(treatment)
        if not (size and variance):
            return 1.0
        p_values = [special.chdtrc(df, size * df / variance)]
        for way in self.rows.clusters:
            if (count := way.max() + 1) < 2:
                return 1.0
            sums = (sum_by(term * own, way) for own in treatment)
            variance = count * sum(own.var(axis=1, ddof=1).sum() for own in sums)
            p_values.append(special.fdtrc(df, count - 1, size / (variance or np.inf)))
        return max(p_values)


def _determine(rows: Rows, controls: Sequence[Column], treatment: Column) -> bool:
    """Say whether rows that agree in some controls always have the same treatment."""
    cells = np.zeros(rows.mask.sum(), dtype=int)
    for column in controls:
        codes = np.unique(rows.values(column), return_inverse=True)[1]
        cells = np.unique(cells * len(codes) + codes, return_inverse=True)[1]
    parts = rows.values(treatment).reshape(len(cells), -1).T
    repeated = cells.max() < rows.n_rows / 2
    return bool(repeated and all(is_nested(cells, part) for part in parts))


class _Candidates:
    """Every finer spline, and every product of a control with another or its spline."""

    def __init__(
        self,
        model: _Regression,
        plain: Sequence[Column],
        curves: Mapping[Column, Column],
    ) -> None:
        self.model, self.curves, rows = model, curves, model.rows
        self.lines = [c for c in plain if 0 < len(model.axes(c)) <= _WIDEST_FACTOR]
        del self.lines[_MOST_CONTROLS:]
        # A spline comes after its line, which it needs beside it in a product.
        self.partners: list[tuple[Column, ...]] = [(c,) for c in self.lines]
        self.partners += [(c, curves[c]) for c in self.lines if c in curves]
        self.partners = [own for own in self.partners if len(self._axes(own))]
        self.finer = {}
        for column in (c for c in self.lines if c.levels is None):
            lower = (column, curves[column]) if column in curves else (column,)
            if finer := rows.finer_curve(column, sum(c.width for c in lower[1:])):
                self.finer[lower] = finer
        self.pairs = np.array(
            [
                [own[0] is not line and (len(own) > 1 or at < other)
                 for other, own in enumerate(self.partners)]
                for at, line in enumerate(self.lines)
            ],
            dtype=bool,
        )  # fmt: skip

    def __len__(self) -> int:
        return len(self.finer) + int(self.pairs.sum())

    def _axes(self, nested: tuple[Column, ...]) -> Array:
        return self.model.axes(nested[-1], *nested[:-1])

    @cached_property
    def _leverages(self) -> Array:
        """The rows' leverages on each of the `partners`."""
        found = np.empty((len(self.partners), len(self.model.roots)), np.float32)
        for row, nested in zip(found, self.partners, strict=True):
            row[:] = _squares(self._axes(nested))
        return found

    def promising(self, treatments: list[Array]) -> list[Term]:
        """Return those that pass a quick test, the one that explains most first."""
        if not treatments:
            return []
        found: dict[Term, float] = {}
        for term, share in (*self._splines(treatments), *self._products(treatments)):
            found[term] = max(found.get(term, 0), float(f"{share:.{_TIED_DIGITS}g}"))
        return sorted(found, key=found.__getitem__, reverse=True)

    def _splines(self, treatments: list[Array]) -> Iterator[tuple[Term, float]]:
        """Score the splines on all the knots, from sums over their pieces.

        The treatments have no part along the lower terms, so their scores are those of
        what the finer spline adds. Its leverages are the whole's less the lower terms'.
        """
        model, heights = self.model, np.array(list(map(len, treatments)))
        spreads = np.array([model.spreads(own) for own in treatments])
        scored, weights = np.vstack(treatments) * model.roots, model.roots**2
        values = np.vstack([scored, spreads * weights, weights]).T.copy()
        for lower, (finer, curves) in self.finer.items():
            each, pairs = curves.sums(model.rows.shares(lower[0]), values)
            lengths = np.sqrt(np.maximum(pairs[-1].diagonal(), _TINY))
            turn = _inverse_root(pairs[-1] / lengths / lengths[:, None]) / lengths
            sizes = row_squares(each[: len(scored)] @ turn.T)
            sizes = np.add.reduceat(sizes, heights.cumsum() - heights)
            known = [at for at, own in enumerate(self.partners) if own[0] is lower[0]]
            variances = np.einsum("ka,tab,kb->t", turn, pairs[len(scored) : -1], turn)
            variances -= spreads @ (weights + self._leverages[known].sum(axis=0))
            n_known = 1 + sum(len(self._axes(self.partners[at])) for at in known)
            df = heights * max(len(turn) - n_known, 1)
            passed = sizes * df > special.chdtri(df, _QUICK_LEVEL) * variances
            yield from ((Term(lower[:1], (finer,)), size) for size in sizes[passed])

    def _products(self, treatments: list[Array]) -> Iterator[tuple[Term, float]]:
        """Score all products in one matrix product, with no need to form any."""
        if not self.pairs.any():
            return
        model, count = self.model, len(self.lines)
        axes = [self._axes(own) for own in self.partners]
        widths = np.array([len(own) for own in axes])
        starts, heights = np.cumsum(widths) - widths, list(map(len, treatments))
        spreads = np.array([model.spreads(own / model.roots) for own in treatments])
        # A product of two columns has their weights' roots twice. These scores only
        # pick the terms to test, so float32 is enough.
        stacked = (np.vstack(treatments) / model.roots).astype(np.float32)
        every = np.concatenate(axes, dtype=np.float32)
        scores = triple_sums(stacked, every, widths[:count].sum())
        by_pair = np.add.reduceat(scores**2, starts[:count], axis=1)
        by_pair = np.add.reduceat(by_pair, starts, axis=2)
        for own, sizes, variances in zip(
            treatments,
            np.add.reduceat(by_pair, np.cumsum(heights) - heights),
            triple_sums(spreads.astype(np.float32), self._leverages, count),
            strict=True,
        ):
            df = len(own) * np.outer(widths[:count], widths)
            passed = sizes * df > special.chdtri(df, _QUICK_LEVEL) * variances
            for at, other in zip(*np.nonzero(passed & self.pairs), strict=True):
                pair = sorted(
                    (self.lines[at], self.partners[other][0]), key=self.lines.index
                )
                columns = [model.rows.product(*pair)]
                columns += [
                    model.rows.product(self.lines[at], curve)
                    for curve in self.partners[other][1:]
                ]
                yield Term(tuple(pair), tuple(columns)), sizes[at, other]


def _unexplained(
    model: _Regression,
    controls: Sequence[Column | None],
    curves: Mapping[Column, Column],
    treatments: Sequence[Column],
) -> dict[Column, Array]:
    """Enter controls and curves. Return what is left of each treatment, if any is."""
    known = [model.axes(c) for c in controls if c]
    known += [model.axes(curve, column) for column, curve in curves.items()]
    model.enter(model.residuals(np.vstack(known)))
    axes = [model.axes(treatment) for treatment in treatments]
    ends = np.cumsum(list(map(len, axes)))[:-1]
    left = map(_orthonormal, np.split(model.residuals(np.vstack(axes)), ends))
    return {t: own for t, own in zip(treatments, left, strict=True) if len(own)}


def predictive_terms(
    data: Dataset,
    rows: Rows,
    controls: Sequence[Column],
    curves: Mapping[Column, Column],
    treatments: Sequence[Column],
    afford: Callable[[Term], bool],
) -> Iterator[Term]:
    """Yield, by forward selection, the terms that predict a treatment.

    The model has `controls`, the most important first, and their `curves` already.
    A treatment that one or two controls determine, as in a difference in differences,
    is estimable only because the model has no such term. So those controls get none.
    """
    model = _Regression(data, rows)
    plain = [c for c in controls if c not in data.written and c.values.ndim == 1]
    if not (candidates := _Candidates(model, plain, curves)):
        return
    left = _unexplained(model, [*controls, data.subgroups], curves, treatments)
    level = _FALSE_ALARMS / len(candidates) / len(treatments)
    added: set[Column] = set()
    barred: set[tuple[Column, ...]] = set()
    for term in candidates.promising(list(left.values())):
        new = tuple(column for column in term.columns if column not in added)
        if not new or term.controls in barred:
            continue
        own = model.residuals(np.vstack([model.standardised(c) for c in new]))
        own = _orthonormal(own)
        spreads = model.spreads(own)
        predicted = [t for t in left if model.p_value(left[t], own, spreads) < level]
        if not predicted:
            continue
        after = {t: r - r @ own.T @ own for t, r in left.items()}
        determined = [
            t
            for t in predicted
            if len(_whitener(after[t])) < len(left[t])
            or _determine(rows, term.controls, t)
        ]
        if determined:
            barred.add(term.controls)
            left = {t: r for t, r in left.items() if t not in determined}
        elif afford(term := Term(term.controls, new)):
            model.enter(own)
            added, left = added | set(new), after
            yield term


def fitted_treatments(
    data: Dataset,
    rows: Rows,
    controls: Sequence[Column],
    curves: Mapping[Column, Column],
    treatments: Sequence[Column],
    products: Sequence[Column],
) -> Column:
    """Return the part that `products` have in each treatment's least-squares fit.

    A treatment has the same residuals on these few columns as on all the products. So
    a linear model has the same estimates, by the theorem of Frisch and Waugh.
    """
    model = _Regression(data, rows)
    left = _unexplained(model, [*controls, data.subgroups], curves, treatments)
    values = np.hstack([rows.values(column) for column in products]).T
    sizes = np.sqrt(values**2 @ model.roots**2)[:, None]
    sizes[sizes == 0] = 1  # The product of two levels that never meet.
    own = model.residuals(model.centred(values) / sizes)
    whitener, covariances = _whitener(own), own @ np.vstack(list(left.values())).T
    return combination(products, whitener.T @ whitener @ covariances / sizes)


def ranked(
    data: Dataset, rows: Rows, controls: Sequence[Column], treatments: Sequence[Column]
) -> list[Column]:
    """Sort controls by their mean squared correlation with the treatments.

    One that repeats another, as in other units, is left out. Its spline would differ
    from the other's by rounding errors, which a model would take for a real control.
    """
    model = _Regression(data, rows)
    tested = np.vstack([model.axes(own) for own in treatments])
    squares = ((model.axes(column) @ tested.T) ** 2 for column in controls)
    strengths = np.round([own.sum() / max(own.size, 1) for own in squares], 9)

    def repeats(one: Column, other: Column) -> bool:
        if data.written & {one, other}:
            return False
        axes = model.axes(one)
        shared = np.sum((axes @ model.axes(other).T) ** 2)
        return bool(shared > (1 - _NOTHING_LEFT) * len(axes))

    kept: dict[Column, float] = {}
    for at in np.argsort(-strengths, kind="stable"):
        ties = (c for c, own in kept.items() if own - strengths[at] < 2 * _NOTHING_LEFT)
        if not any(repeats(controls[at], other) for other in ties):
            kept[controls[at]] = strengths[at]
    return list(kept)
