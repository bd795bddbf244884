"""The leverage test: a t test on the weighted linear model that approximates the fit.

In that working model an estimate is c'e, for its weights c on the rows and errors e.
`Leverage._components` applies the corrections in turn, and each one's function gives
its formula and its reason. A hypothesis with several coefficients is tested one
component at a time, each level against the mean of all, with Bonferroni's bound.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from skeval._data.columns import compact
from skeval._data.design import Design
from skeval._data.sampling import sum_by
from skeval._data.units import UnitInfluence
from skeval._families import Family
from skeval._inference import link_guard
from skeval._inference.base import Flags, Result, Test
from skeval._inference.bell_mccaffrey import RowWeights, adjust, effect_leverages
from skeval._inference.exact_f import ExactF
from skeval._inference.guard import Guard, estimate_skewness, pooled_error, skewness
from skeval._inference.likelihood_ratio import LikelihoodRatio
from skeval._inference.sandwich import CANCELLED, WaldTest
from skeval._inference.tails import chi_square_for, log_p_values
from skeval._utils.codes import Caution, Status
from skeval._utils.linalg import gram, inverse_root, row_squares
from skeval._utils.typing import Array

Value = TypeVar("Value")
# If the residuals show less of a variance than this, most of it comes from units that
# the model fits exactly, and there is no test.
_LEAST_VISIBLE = 0.5
# With under 4 degrees of freedom, p = 0.001 needs a t of 8.6 or more.
_FEW_DEGREES = 4
_LARGEST_T = 1e100  # With next to no degrees of freedom, SciPy stops at about 1e153.
_ROUNDING = 1e-12  # A sum of squares under this share of its terms' is zero.
# The fewest strata that may serve as units, and the most clusters in each on average.
_MANY_STRATA, _SMALL_STRATA = 10, 4
_AGREEMENT = 0.25  # The share of a variance that may be missed before they do.


class _Grouping(NamedTuple):
    """The components that have the same independent units."""

    members: Array
    clusters: Array | None  # On all the rows, separated or not.
    weights: RowWeights
    cluster_skew: Array  # Of the weights, summed in clusters.


class _WorkingModel(NamedTuple):
    """All that the test needs and that does not depend on the residuals."""

    scale: Array | None  # The root of each row's information; None for 1.
    groupings: list[_Grouping]
    weight_skew: Array
    weight_lengths: Array
    leverages: Array | None  # Only if the link is not canonical.
    derivatives: link_guard.WeightDerivatives | None  # None under the identity link.


class Components(NamedTuple):
    """A t test for each component of each hypothesis; NaN where there is none."""

    estimates: Array
    errors: Array
    df: Array
    guard: Guard


def _larger(one: Array, other: Array) -> Array:
    return np.where(np.abs(other) > np.abs(one), other, one)


def standard_error(sandwich: Array, pooled: Array) -> Array:
    """Return the sandwich standard error, or NaN where it is only rounding error."""
    return np.where(sandwich > CANCELLED * pooled, sandwich, np.nan)


def t_for(chi_square: float, df: Array) -> Array:
    """Return the sizes of t that have the p-value of a chi-square with one df."""
    sizes = -special.stdtrit(df, special.chdtrc(1, chi_square) / 2)
    return np.where(sizes > _LARGEST_T, np.inf, sizes)


class Leverage(WaldTest):
    """t on Satterthwaite's degrees of freedom, for any family and sampling design."""

    name = "leverage"

    @classmethod
    def obstacle(cls, design: Design, family: Family) -> Status | None:
        """Ask for two units. There may be fewer than coefficients."""
        lacking = Status.TOO_FEW_CLUSTERS if design.sampling.n_units < 2 else None
        return super().obstacle(design, family) or lacking

    @cached_property
    def by_likelihood(self) -> Test:
        """The classical test, if the likelihood is a true one."""
        if self.setting.robust:
            return self
        kind = ExactF if self.fit.likelihood.family.is_linear else LikelihoodRatio
        return kind(self.fit, self.design, self.hypotheses, self.setting)

    def _shared(self, name: str, make: Callable[[], Value]) -> Value:
        """Linear models on one design differ in nothing but their residuals."""
        if self.fit.likelihood.family.is_linear:
            return self.design.once((name, id(self.hypotheses)), make)
        return make()

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """The components as rows on the finite fit, and each one's hypothesis."""

        def make() -> tuple[Array, Array]:
            parts = [
                self.hypotheses[j].components() @ self.inner[j] for j in self.testable
            ]
            return np.vstack(parts), self.testable.repeat([len(part) for part in parts])

        return self._shared("components", make)

    def _picked(self, values: Array | None) -> Array | None:
        return None if values is None else self.fit.pick(values)

    @cached_property
    def _frequencies(self) -> Array | None:
        return self._picked(self.design.sampling.frequencies)

    @property
    def _counts(self) -> Array | float:
        return 1.0 if self._frequencies is None else self._frequencies

    def _needs_strata_as_units(self, weights: Array) -> Array:
        """Mark where sum(c_stratum**2) is well over sum(c_cluster**2).

        What the clusters of many small strata share is noise, and a variance over
        clusters misses it by that difference. A treatment that is alike within 15
        strata of 2 clusters needs this, unless the strata are in the model.
        """
        sampling = self.design.sampling
        clusters, strata = map(self._picked, (sampling.clusters, sampling.strata))
        many = max(_MANY_STRATA, sampling.n_units / _SMALL_STRATA)
        count = 0 if strata is None else np.count_nonzero(np.bincount(strata))
        if clusters is None or strata is None or count < many:
            return np.zeros(len(weights), dtype=bool)
        within, whole = (row_squares(sum_by(weights, c)) for c in (clusters, strata))
        rows = row_squares(weights / np.sqrt(self._counts))
        return whole - within > _AGREEMENT * (within + rows)

    def _working_model(self) -> _WorkingModel:
        fit, sampling, counts = self.fit.finite, self.design.sampling, self._frequencies
        own, absorber = fit.likelihood, self.design.sample.absorber
        information = (
            own.weights if own.family.is_linear else own.row_information(fit.coef)
        )
        columns, root = own.working_columns(fit.coef), fit.root
        if not own.is_own_working_model:
            root = _range_root(gram(columns.X, information))
        Qt, u = columns.combine(root.T), self._rows[0] @ root
        scale = None if information is None else np.sqrt(information)
        if scale is not None:
            Qt *= scale
        row_scale = np.broadcast_to(1.0, len(own.y)) if scale is None else scale
        effects = [
            compact(self.fit.pick(c)) for c in (absorber.distinct if absorber else ())
        ]
        plain = u @ Qt
        # The weights on the Pearson residuals, which all have one variance.
        weights = plain if own.weights is None else plain * np.sqrt(own.weights)
        each = weights if counts is None else weights / counts
        squares = np.einsum("kn,kn->k", weights, each)

        coarse, groupings = self._needs_strata_as_units(weights), []
        for chosen, units in ((~coarse, sampling.clusters), (coarse, sampling.strata)):
            if len(at := np.flatnonzero(chosen)):
                codes, skew = self._picked(units), np.zeros(len(at))
                part = slice(None) if chosen.all() else at  # A slice copies nothing.
                if codes is not None:
                    sums = sum_by(weights[part], codes)
                    cancelled = row_squares(sums) <= _ROUNDING * squares[at]
                    skew = np.where(cancelled, 0, skewness(sums))
                adjusted = adjust(
                    Qt, u[at], plain[part], row_scale, codes, counts, effects
                )
                groupings.append(_Grouping(at, units, adjusted, skew))
        leverages = derivatives = None
        if own.is_own_working_model and not own.family.is_canonical:
            leverages = row_squares(Qt.T) + effect_leverages(effects, row_scale)
            leverages /= self._counts
        if own.family.link_name != "identity" and scale is not None:
            derivatives = link_guard.weight_derivatives(fit, Qt, plain, scale, effects)
        moments = skewness(each, counts), np.sqrt(squares)
        return _WorkingModel(scale, groupings, *moments, leverages, derivatives)

    def _other_influence(self, grouping: _Grouping, residuals: Array) -> Array | None:
        """Return the influence through cut points and through subgroups' shares."""
        fit, (rows, owners) = self.fit.finite, self._rows
        total = None
        if not fit.likelihood.is_own_working_model:
            whole = fit.influence(self.scores, rows[grouping.members])
            total = self.fit.spread(whole - grouping.weights.plain * residuals)
        if self.setting.robust and self.design.sample.subgroups is not None:
            shares = np.zeros((len(rows), self.design.sample.n_rows))
            for j in self.testable:
                if (own := self.share_influence(j)) is not None:
                    shares[owners == j] = self.hypotheses[j].components() @ own
            total = shares[grouping.members] + (0 if total is None else total)
        return total

    def _sandwich(self, grouping: _Grouping, residuals: Array) -> Array:
        """Return the sum over units of (a'r)**2, for the adjusted weights a."""
        adjusted = grouping.weights.adjusted
        other = self._other_influence(grouping, residuals)
        if other is None and grouping.clusters is None:
            squares = residuals * residuals / self._counts
            return np.einsum("kn,kn,n->k", adjusted, adjusted, squares)
        values = self.fit.spread(adjusted * residuals)
        values = values if other is None else values + other
        if grouping.clusters is None:
            return row_squares(self.design.sampling.sums(values))
        return row_squares(sum_by(values, grouping.clusters))

    def _skew_by_cluster(self, grouping: _Grouping, pearson: Array) -> Array:
        """Return g from the clusters' mean residuals, which the rows' can hide."""
        if (codes := self._picked(grouping.clusters)) is None:
            return grouping.cluster_skew
        sizes = np.bincount(codes, self._frequencies)
        means = np.bincount(codes, pearson * self._counts)[sizes > 0] / sizes[sizes > 0]
        own = skewness(means - means.mean())
        return estimate_skewness(grouping.cluster_skew, own, len(means))

    @cached_property
    def _components(self) -> Components:
        fit, model = self.fit.finite, self._shared("working", self._working_model)
        residuals, weights = self.scores, fit.likelihood.weights
        if model.scale is not None:
            residuals = np.nan_to_num(residuals / model.scale, posinf=0, neginf=0)
        pearson = residuals if weights is None else residuals / np.sqrt(weights)
        counts = self._frequencies
        n = len(pearson) if counts is None else counts.sum()
        pearson = pearson - np.average(pearson, weights=counts)
        length = np.sqrt(pearson @ (pearson if counts is None else pearson * counts))
        pooled = pooled_error(model.weight_lengths, length, n)
        skew = estimate_skewness(model.weight_skew, skewness(pearson, counts), n)

        errors, df, inflation = np.ones((3, len(skew)))
        for grouping in model.groupings:
            at, own = grouping.members, grouping.weights
            variances = self._sandwich(grouping, residuals) * own.unbiasing
            variances[~(own.visible >= _LEAST_VISIBLE)] = np.nan
            errors[at], df[at] = standard_error(np.sqrt(variances), pooled[at]), own.df
            skew[at] = _larger(skew[at], self._skew_by_cluster(grouping, pearson))
            if model.leverages is not None:
                codes = self._picked(grouping.clusters)
                more, inflation[at] = link_guard.non_canonical_terms(
                    fit, own, residuals, model.leverages, codes, self._counts
                )
                skew[at] = _larger(skew[at], skew[at] + more)
        slope = np.zeros(len(skew))
        if (change := model.derivatives) is not None:
            slope = link_guard.link_slope(fit, change, pearson, self._counts, errors)
            # A sandwich that is small by chance must not earn more degrees of freedom.
            df = link_guard.df_for_few_events(change, df, np.fmax(errors, pooled))
        guard = Guard(skew, pooled / errors, inflation, slope)
        return Components(self._rows[0] @ fit.coef, errors, df, guard)

    @cached_property
    def _tests(self) -> tuple[Result, Array]:
        """Return the tests, and the component that decides each."""
        errors, statistics, df, log_p = np.full((4, len(self.df)), np.nan)
        deciding = np.zeros(len(self.df), dtype=int)
        if len(at := self.testable):
            parts, owners = self._components, self._rows[1]
            squares = parts.guard.shrink(parts.estimates / parts.errors) ** 2
            own_log_p = log_p_values(squares, np.ones(len(squares)), parts.df)
            order = np.lexsort((own_log_p, owners))  # NaN comes last.
            deciding[at] = best = order[np.searchsorted(owners, at)]
            tested = np.bincount(owners, ~np.isnan(own_log_p))[at]
            log_p[at] = np.minimum(own_log_p[best] + np.log(tested), 0)
            errors[at], df[at] = parts.errors[best], parts.df[best]
            statistics[at] = np.where(tested, squares[best], np.nan)
        found = statistics, self.df, df, log_p, self.statuses(statistics)
        return Result(self.model_estimates()[0], errors, *found), deciding

    @property
    def result(self) -> Result:
        """The tests. Of several components, the one with the least p is shown."""
        return self._tests[0]

    def on_common_scale(self) -> tuple[Array, float]:
        """Return the chi-square statistics that have the same p-values."""
        return chi_square_for(self.result.log_p_values, self.df), np.inf

    def intervals(self, critical: float) -> Array:
        """Invert the corrected t."""
        result, deciding = self._tests
        guard = self._components.guard.take(deciding)
        return self.wald_intervals(guard.invert(t_for(critical, result.df_denominator)))

    def cautions(self) -> Flags:
        """Say where the test has almost no power, or leaves a level out."""
        parts, owners, size = self._components, self._rows[1], len(self.df)
        untested = np.isnan(parts.errors)
        powerful = np.bincount(owners, ~untested & (parts.df >= _FEW_DEGREES), size)
        return {
            Caution.LOW_POWER: powerful == 0,
            Caution.PARTLY_ESTIMABLE: np.bincount(owners, untested, size) > 0,
        }

    def unit_influence(self, j: int, values: Array) -> UnitInfluence:
        """Sum within the units of this test, which it does not centre in strata."""
        sample, strata = self.design.sample, self.design.sampling.strata
        if strata is not None and self.design.sampling.clusters is not None:
            coarse = self._shared("working", self._working_model).groupings[-1]
            if coarse.clusters is strata and j in self._rows[1][coarse.members]:
                return sample.place_by_stratum(values)
        return sample.place(values)


def _range_root(information: Array) -> Array:
    """Return `inverse_root` on the directions that the columns span."""
    values, vectors = np.linalg.eigh(information)
    spanned = vectors[:, values > _ROUNDING * values[-1]]
    return spanned @ inverse_root(spanned.T @ information @ spanned)
