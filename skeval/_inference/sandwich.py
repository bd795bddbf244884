"""Wald tests on the sandwich variance, as R's survey::svyglm makes them.

The variance is the linearisation of Binder (1983).
"""

from functools import cached_property

import numpy as np

from skeval._data.design import Design
from skeval._families import Family
from skeval._inference.base import Flags, Result, Test, wald_form
from skeval._inference.cautions import robust_cautions
from skeval._utils.codes import Status
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array

# The effective number of units when one cluster or row gives nine tenths of a variance.
_ONE_UNIT = 1.25
#: Scores cancel within clusters that have coefficients of their own. A standard error
#: under this share of the model's is what rounding leaves of them.
CANCELLED = 1e-6


class WaldTest(Test):
    """A test that needs a finite estimate, away from any boundary."""

    failure = Status.TOO_FEW_CLUSTERS

    @property
    def testable(self) -> Array:
        """The positions of the hypotheses that have such an estimate."""
        return np.flatnonzero(~(self.separated | self.fit.on_boundary))

    def covariance(self, j: int) -> Array:
        """Return the sampling design's sandwich."""
        design, values = self.design, self.row_influence(j)[1]
        factor = design.sampling.rule(design.n_coefs, design.sample.absorber)[0]
        totals = design.sampling.totals(values)
        return factor * design.sampling.covariance(values, totals)

    def statuses(self, statistics: Array) -> list[Status]:
        """Name separation and the boundary as the reasons that they are."""
        edge = Status.BOUNDARY if self.fit.on_boundary else None
        pairs = zip(self.separated, super().statuses(statistics), strict=True)
        return [Status.SEPARATION if gone else edge or own for gone, own in pairs]


class Sandwich(WaldTest):
    """F on the sampling design's own variance and degrees of freedom."""

    name = "sandwich"

    @classmethod
    def obstacle(cls, design: Design, family: Family) -> Status | None:
        """Ask for a degree of freedom too."""
        df = design.sampling.rule(design.n_coefs, design.sample.absorber)[1]
        lacking = Status.TOO_FEW_CLUSTERS if df < 1 else None
        return super().obstacle(design, family) or lacking

    def _count_units(self) -> Array:
        """Return each test's effective number of units, if residuals were as expected.

        Real residuals cannot show a unit that decides a test alone: its own is zero.
        """
        fit, sampling = self.fit.finite, self.design.sampling
        spread = fit.likelihood.row_information(fit.coef)
        if sampling.weights is not None:
            spread = spread * self.fit.pick(sampling.weights)
        counts = np.full(len(self.df), np.nan)
        columns = fit.likelihood.working_columns(fit.coef)
        for j in self.testable:
            by_row = columns.combine(self.inner[j] @ fit.root @ fit.root.T)
            counts[j] = sampling.expected_units(self.fit.spread(by_row * spread**0.5))
        return counts

    def expected_units(self) -> Array:
        """Return `_count_units`, which all the linear models of a design share."""
        if not self.fit.likelihood.family.is_linear:
            return self._count_units()
        key = "effective units", id(self.hypotheses)
        return self.design.once(key, self._count_units).copy()

    @cached_property
    def _tests(self) -> tuple[Result, Array]:
        """Return the tests, and for each its effective number of units."""
        fit, design, sampling = self.fit, self.design, self.design.sampling
        units = self.expected_units()
        forms, errors = np.full((2, len(self.df)), np.nan)
        factor, df = sampling.rule(design.n_coefs, design.sample.absorber)
        scale = fit.likelihood.unit(fit.log_likelihood)
        for j in np.flatnonzero(units > _ONE_UNIT):
            estimate, values = self.row_influence(int(j))
            totals = sampling.totals(values)
            covariance = factor * sampling.covariance(values, totals)
            modelled = row_squares(self.inner[j] @ fit.finite.root) * scale
            if (np.diag(covariance) > CANCELLED**2 * modelled).all():
                forms[j] = wald_form(estimate, covariance)
                errors[j] = covariance[0, 0] ** 0.5
            if not np.isnan(forms[j]):
                units[j] = min(units[j], sampling.observed_units(totals))
        return self.conclude(self.model_estimates()[0], errors, forms, df), units

    @property
    def result(self) -> Result:
        """The tests."""
        return self._tests[0]

    def intervals(self, critical: float) -> Array:
        """Return the Wald intervals."""
        return self.wald_intervals(np.sqrt(critical))

    def cautions(self) -> Flags:
        """Check that each variance rests on enough clusters or rows."""
        return robust_cautions(self, self._tests[1])
