"""The tests of many linear models at once, all nested in one that has been fitted.

On the wide model's orthogonal columns, a nested model is a projection P of the
coefficients. Its fit is P times the wide one, and it tests m P for the wide model's m.
What the tests need of the rows comes from one pass, in blocks that stay in the cache.
The results are those of `ExactF` and `Leverage`, for independent, unweighted rows and
hypotheses with one degree of freedom.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skeval._data.design import Design
from skeval._data.hypotheses import Hypothesis
from skeval._fitting.fit import Fit
from skeval._inference.base import Flags, Result, Setting, Test
from skeval._inference.cautions import Carriers, Residuals, residual_cautions
from skeval._inference.exact_f import ExactF
from skeval._inference.guard import Guard
from skeval._inference.leverage import Components, Leverage, t_for
from skeval._inference.sandwich import CANCELLED
from skeval._inference.tails import chi_square_for, log_p_values
from skeval._utils.linalg import blocks, dots, row_squares
from skeval._utils.moments import FourthMoments
from skeval._utils.typing import Array

_BLOCK_CELLS, _LEAST_ROWS = 2**16, 64
_SUMS_COST = 16  # Summing a value's powers takes as long as so many steps of BLAS.
#: With a larger leverage than this in the wide model, 1 - h loses too many digits.
MAX_LEVERAGE = 0.9999
# Leverages change a result by about their own size. If all are under this, single
# precision in them, which takes half the time, leaves the result nine digits.
_SLIGHT_LEVERAGE = 0.005


class _Moments(NamedTuple):
    """Sums over rows of loads c and residuals r, by outcome, model and hypothesis."""

    c3: Array
    c4: Array
    r3: Array
    r4: Array
    c2r2: Array


class _Adjusted(NamedTuple):
    """The same for the adjusted loads a of `adjusted_loads`, with their df."""

    c3: Array
    r3: Array
    a2r2: Array
    df: Array


class Nested:
    """S models of O outcomes, with K hypotheses each. Arrays run over (O, S, K).

    Loads and residuals are scaled to length 1, so that no power overflows.
    """

    def __init__(
        self,
        design: Design,
        fits: Sequence[Fit],
        projections: Array,
        hypotheses: list[Hypothesis],
    ) -> None:
        self.design, self.fits, self.projections = design, fits, projections
        self.n = design.sampling.n_obs
        self.rows = np.vstack([own.matrix for own in hypotheses]) @ projections
        self.hypotheses = hypotheses * len(projections)
        wide = np.array([fit.coef for fit in fits])
        # The intercept stays out of the sums, into which it would leak rounding error.
        slopes = np.c_[np.zeros(len(wide)), wide[:, 1:]]
        own = (projections @ slopes.T).transpose(2, 0, 1)
        self.unfitted = slopes[:, None] - own
        self.coefs = wide[:, None] - self.unfitted
        self.estimates = dots(self.rows, own[:, :, None])
        squares = np.array([[-2 * fit.log_likelihood] for fit in fits])
        #: The lengths of the residuals, and of the loads, before they are scaled.
        self.lengths = np.sqrt(squares + self.n * dots(self.unfitted, self.unfitted))
        self.load_lengths = np.sqrt(dots(self.rows, self.rows) / self.n)
        self.df = self.n - np.einsum("sii->s", projections).round()[:, None]

    def flat(self, values: Array, outcome: int) -> Array:
        """Return one outcome's value for each hypothesis of each model."""
        return np.broadcast_to(values, self.estimates.shape)[outcome].ravel()

    @property
    def _loads(self) -> Array:
        """The combinations of the wide columns that give the scaled loads."""
        return self.rows / self.load_lengths[:, :, None] / self.n

    def _blocks(self) -> Iterator[tuple[Array, Array, Iterator[Array]]]:
        """Yield some rows' columns, their loads, and each outcome's residuals."""
        count, width, size = self.rows.shape
        loads = self._loads.reshape(-1, size)
        ones = np.ones((*self.lengths.shape, 1))
        mixes = np.concatenate([self.unfitted, ones], 2) / self.lengths[:, :, None]

        def residuals(Xt: Array, part: slice) -> Iterator[Array]:
            for fit, mix in zip(self.fits, mixes, strict=True):
                yield (mix @ np.vstack([Xt, fit.residuals()[part]]))[:, None]

        for part in blocks(self.n, max(_BLOCK_CELLS // len(loads), _LEAST_ROWS)):
            Xt = self.design.columns.X[part].T
            yield Xt, (loads @ Xt).reshape(count, width, -1), residuals(Xt, part)

    @cached_property
    def moments(self) -> _Moments:
        """What the cautions of the F test need, by the cheaper of two ways."""
        (outcomes, count, width), size = self.estimates.shape, self.rows.shape[2]
        pairs = (size + 1) * (size + 2) // 2
        direct = count * (width + outcomes) * (size + _SUMS_COST)
        if outcomes * pairs**2 / 2 < direct:
            return self._moments_by_pairs()
        return self._moments_by_rows()

    def _moments_by_pairs(self) -> _Moments:
        """Take every model's moments from those of the wide columns and residuals."""
        c = np.concatenate([self._loads, np.zeros((*self.rows.shape[:2], 1))], axis=2)
        found = []
        for fit, unfitted, lengths in zip(
            self.fits, self.unfitted, self.lengths, strict=True
        ):
            spread = np.sqrt(-2 * fit.log_likelihood / self.n)
            wide = FourthMoments(self.design.columns.X, fit.residuals() / spread)
            r = (np.c_[unfitted, np.full(len(c), spread)] / lengths[:, None])[:, None]
            own = wide.cubes(r), wide.square_products(r, r), wide.square_products(r, c)
            found.append(own)
        r3, r4, c2r2 = map(np.array, zip(*found, strict=True))
        return _Moments(wide.cubes(c), wide.square_products(c, c), r3, r4, c2r2)

    def _moments_by_rows(self) -> _Moments:
        c3, c4 = np.zeros((2, *self.load_lengths.shape))
        r3, r4 = np.zeros((2, *self.lengths.shape, 1))
        c2r2 = np.zeros(self.estimates.shape)
        for _, c, residuals in self._blocks():
            c2 = c * c
            c3 += dots(c2, c)
            c4 += dots(c2, c2)
            for at, r in enumerate(residuals):
                r2 = r * r
                r3[at] += dots(r2, r)
                r4[at] += dots(r2, r2)
                c2r2[at] += dots(c2, r2)
        return _Moments(c3, c4, r3, r4, c2r2)

    @cached_property
    def adjusted(self) -> _Adjusted:
        """What the leverage test needs. A leverage is linear in pairs of columns."""
        count, width, size = self.rows.shape
        first, second = np.triu_indices(size)
        on_pairs = self.projections[:, first, second] * (2 - (first == second)) / self.n
        c3, diagonal = np.zeros((2, count, width))
        r3, a2r2 = np.zeros((*self.lengths.shape, 1)), np.zeros(self.estimates.shape)
        by_pair = np.zeros((count * width, len(first)))
        if row_squares(self.design.columns.X).max() < _SLIGHT_LEVERAGE * self.n:
            on_pairs = on_pairs.astype(np.float32)
        for Xt, c, residuals in self._blocks():
            columns = Xt.astype(on_pairs.dtype)
            pairs = columns[first] * columns[second]
            c2 = c * c
            c3 += dots(c2, c)
            a2 = c2 / np.subtract(1, on_pairs @ pairs, dtype=float)[:, None]
            diagonal += 2 * dots(a2, c2) - dots(a2, a2)  # The sum of a**4 (1 - 2 h).
            flat = a2.reshape(len(by_pair), -1)
            by_pair += flat.astype(pairs.dtype, copy=False) @ pairs.T
            for at, r in enumerate(residuals):
                r2 = r * r
                r3[at] += dots(r2, r)
                a2r2[at] += dots(a2, r2)
        crossed = np.empty((count, width, size, size))
        by_pair = by_pair.reshape(count, width, -1) / self.n
        crossed[..., first, second] = crossed[..., second, first] = by_pair
        crossed = self.projections[:, None] @ crossed @ self.projections[:, None]
        return _Adjusted(c3, r3, a2r2, 1 / (diagonal + (crossed**2).sum(axis=(2, 3))))

    def influences(self, outcome: int, models: slice) -> Array:
        """Return each row's influence on some models' estimates, as (S, K, n)."""
        Xt, rows = self.design.columns.X.T, self.rows[models]
        residuals = self.unfitted[outcome, models] @ Xt
        residuals += self.fits[outcome].residuals()
        values = (rows.reshape(-1, len(Xt)) / self.n @ Xt).reshape(*rows.shape[:2], -1)
        values *= residuals[:, None]
        return values


class _NestedTest(Test):
    """One outcome's hypotheses in all the models, as if they were of one."""

    def __init__(self, models: Nested, outcome: int, setting: Setting) -> None:
        fit = models.fits[outcome]
        super().__init__(fit, models.design, models.hypotheses, setting)
        self.models, self.outcome = models, outcome

    def flat(self, values: Array) -> Array:
        return self.models.flat(values, self.outcome)

    def model_estimates(self) -> tuple[Array, Array]:
        models = self.models
        errors = models.load_lengths * models.lengths[:, :, None] / np.sqrt(models.df)
        return self.flat(models.estimates), self.flat(errors)


class _NestedF(_NestedTest, ExactF):
    @cached_property
    def result(self) -> Result:
        estimates, errors = self.model_estimates()
        statistics, df = (estimates / errors) ** 2, self.flat(self.models.df)
        tests = statistics, self.df, df, log_p_values(statistics, self.df, df)
        return Result(estimates, errors, *tests, self.statuses(statistics))

    def on_common_scale(self) -> tuple[Array, float]:
        return chi_square_for(self.result.log_p_values, self.df), np.inf

    def intervals(self, critical: float) -> Array:
        return self.wald_intervals(t_for(critical, self.result.df_denominator)[:, None])

    def cautions(self) -> Flags:
        c3, c4, r3, r4, c2r2 = map(self.flat, self.models.moments)
        n, df = self.models.n, self.result.df_denominator
        residuals = Residuals(
            variance=1.0,
            third=r3 * df**1.5 / n,
            fourth=r4 * df**2 / n,
            ratios=c2r2 * n,
            carriers=Carriers.of(c3**2, c4, 1, n),
        )
        return residual_cautions(self, residuals)


class _NestedLeverage(_NestedTest, Leverage):
    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        return np.vstack(self.models.rows), np.arange(len(self.df))

    @cached_property
    def _components(self) -> Components:
        models = self.models
        c3, r3, a2r2, df = map(self.flat, models.adjusted)
        relative = np.sqrt(a2r2 * models.n)  # The sandwich error, over the pooled one.
        relative[~(relative > CANCELLED)] = np.nan
        pooled = models.load_lengths * models.lengths[:, :, None] / np.sqrt(models.n)
        guard = Guard(c3 * r3 * np.sqrt(models.n), 1 / relative)
        errors = self.flat(pooled) * relative
        return Components(self.flat(models.estimates), errors, df, guard)


#: The tests that can serve nested models at once, and how they do.
NESTED_TESTS: dict[type[Test], type[_NestedTest]] = {
    ExactF: _NestedF,
    Leverage: _NestedLeverage,
}
