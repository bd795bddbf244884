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

from skeval._adjustment.basis import Rows, combination
from skeval._adjustment.regression import (
    NOTHING_LEFT,
    Regression,
    orthonormal,
    squares_by_row,
    whitener,
    whitener_from,
)
from skeval._data.absorb import is_nested
from skeval._data.columns import Column
from skeval._data.dataset import Dataset
from skeval._utils.linalg import blocks, row_squares, triple_sums
from skeval._utils.typing import Array

# The chance of adding any term where the treatments depend on none of them.
_FALSE_ALARMS = 0.05
# A quick test of all terms at once, which is conservative, passes on those under this.
_QUICK_LEVEL = 0.01
_WIDEST_FACTOR = 10  # The products of a control with more columns would cost too many.
_MOST_CONTROLS = 50  # Their pairs grow as the square, so later controls are not tried.
_TIED_DIGITS = 4  # Terms whose shares agree to these digits keep their order.
_BLOCK_ROWS = 2048  # at a time, so that no second copy of the controls is held
_TINY = np.finfo(float).tiny


class Term(NamedTuple):
    """A finer spline of one control, or the product of two, with its lower terms."""

    controls: tuple[Column, ...]
    columns: tuple[Column, ...]


def _determine(rows: Rows, controls: Sequence[Column], treatment: Column) -> bool:
    """Say whether rows that agree in some controls always have the same treatment."""
    cells = np.zeros(rows.mask.sum(), dtype=int)
    for column in controls:
        codes = np.unique(rows.values(column), return_inverse=True)[1]
        cells = np.unique(cells * len(codes) + codes, return_inverse=True)[1]
    parts = rows.values(treatment).reshape(len(cells), -1).T
    repeated = cells.max() < rows.n_rows / 2
    return bool(repeated and all(is_nested(cells, part) for part in parts))


def _passes(sizes: Array, variances: Array, df: Array) -> Array:
    """Mark the sums of squared scores that pass the quick test."""
    critical = special.chdtri(np.arange(df.max() + 1), _QUICK_LEVEL)
    return sizes * df > critical[df] * variances


class _Candidates:
    """Every finer spline, and every product of a control with another or its spline."""

    def __init__(
        self,
        model: Regression,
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
        self.widths = np.array([len(self._axes(own)) for own in self.partners])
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
            row[:] = squares_by_row(self._axes(nested))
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
        weights, widths = model.roots**2, self.widths
        # By row: the treatments' scores, their weighted spreads, and the weight.
        values = np.empty((len(weights), heights.sum() + len(treatments) + 1))
        scored, spreads = values.T[: heights.sum()], values.T[heights.sum() : -1]
        np.concatenate(treatments, out=scored)
        np.stack([model.spreads(own) for own in treatments], out=spreads)
        by_partner = spreads.astype(np.float32) @ self._leverages.T
        by_mean = spreads @ weights
        scored *= model.roots
        spreads *= weights
        values[:, -1] = weights
        for lower, (finer, curves) in self.finer.items():
            each, pairs = curves.sums(model.rows.shares(lower[0]), values)
            lengths = np.sqrt(np.maximum(pairs[-1].diagonal(), _TINY))
            turn = whitener_from(pairs[-1] / lengths / lengths[:, None]) / lengths
            sizes = row_squares(each[: len(scored)] @ turn.T)
            sizes = np.add.reduceat(sizes, heights.cumsum() - heights)
            known = [at for at, own in enumerate(self.partners) if own[0] is lower[0]]
            variances = np.tensordot(pairs[len(scored) : -1], turn.T @ turn)
            variances -= by_mean + by_partner[:, known].sum(axis=1)
            df = heights * max(len(turn) - 1 - widths[known].sum(), 1)
            passed = _passes(sizes, variances, df)
            yield from ((Term(lower[:1], (finer,)), size) for size in sizes[passed])

    def _products(self, treatments: list[Array]) -> Iterator[tuple[Term, float]]:
        """Score all products in one matrix product, with no need to form any."""
        if not self.pairs.any():
            return
        model, count, widths = self.model, len(self.lines), self.widths
        starts, heights = np.cumsum(widths) - widths, list(map(len, treatments))
        spreads = np.array([model.spreads(own / model.roots) for own in treatments])
        # A product of two columns has their weights' roots twice. These scores only
        # pick the terms to test, so float32 is enough.
        stacked = (np.vstack(treatments) / model.roots).astype(np.float32)
        axes, n_lines = list(map(self._axes, self.partners)), widths[:count].sum()
        scores = np.zeros((len(stacked), n_lines, widths.sum()))
        for part in blocks(len(model.roots), _BLOCK_ROWS):
            every = np.concatenate([own[:, part] for own in axes], dtype=np.float32)
            scores += triple_sums(stacked[:, part], every, n_lines)
        by_pair = np.add.reduceat(scores**2, starts[:count], axis=1)
        by_pair = np.add.reduceat(by_pair, starts, axis=2)
        for own, sizes, variances in zip(
            treatments,
            np.add.reduceat(by_pair, np.cumsum(heights) - heights),
            triple_sums(spreads.astype(np.float32), self._leverages, count),
            strict=True,
        ):
            df = len(own) * np.outer(widths[:count], widths)
            passed = _passes(sizes, variances, df) & self.pairs
            for at, other in zip(*np.nonzero(passed), strict=True):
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
    model: Regression,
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
    left = map(orthonormal, np.split(model.residuals(np.vstack(axes)), ends))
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
    model = Regression(data, rows)
    plain = [c for c in controls if c not in data.written and c.values.ndim == 1]
    if not (candidates := _Candidates(model, plain, curves)):
        return
    left = _unexplained(model, [*controls, data.subgroups], curves, treatments)
    level = _FALSE_ALARMS / len(candidates) / len(treatments)
    added: set[Column] = set()
    barred: set[tuple[Column, ...]] = set()
    terms = candidates.promising(list(left.values()))
    for term, residuals in zip(
        terms, model.each_residuals([term.columns for term in terms]), strict=True
    ):
        new = tuple(column for column in term.columns if column not in added)
        if not new or term.controls in barred:
            continue
        own = orthonormal(residuals)
        spreads = model.spreads(own)
        predicted = [t for t in left if model.p_value(left[t], own, spreads) < level]
        if not predicted:
            continue
        after = {t: r - r @ own.T @ own for t, r in left.items()}
        determined = [
            t
            for t in predicted
            if len(whitener(after[t])) < len(left[t])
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
    model = Regression(data, rows)
    left = _unexplained(model, [*controls, data.subgroups], curves, treatments)
    values = np.hstack([rows.values(column) for column in products]).T
    sizes = np.sqrt(values**2 @ model.roots**2)[:, None]
    sizes[sizes == 0] = 1  # The product of two levels that never meet.
    own = model.residuals(model.centred(values) / sizes)
    turn, covariances = whitener(own), own @ np.vstack(list(left.values())).T
    return combination(products, turn.T @ turn @ covariances / sizes)


def ranked(
    data: Dataset, rows: Rows, controls: Sequence[Column], treatments: Sequence[Column]
) -> list[Column]:
    """Sort controls by their mean squared correlation with the treatments.

    One that repeats another, as in other units, is left out. Its spline would differ
    from the other's by rounding errors, which a model would take for a real control.
    """
    model = Regression(data, rows)
    tested = np.vstack([model.axes(own) for own in treatments])
    squares = ((model.axes(column) @ tested.T) ** 2 for column in controls)
    strengths = np.round([own.sum() / max(own.size, 1) for own in squares], 9)

    def repeats(one: Column, other: Column) -> bool:
        if data.written & {one, other}:
            return False
        axes = model.axes(one)
        shared = np.sum((axes @ model.axes(other).T) ** 2)
        return bool(shared > (1 - NOTHING_LEFT) * len(axes))

    kept: dict[Column, float] = {}
    for at in np.argsort(-strengths, kind="stable"):
        ties = (c for c, own in kept.items() if own - strengths[at] < 2 * NOTHING_LEFT)
        if not any(repeats(controls[at], other) for other in ties):
            kept[controls[at]] = strengths[at]
    return list(kept)
