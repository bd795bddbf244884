"""The likelihood-ratio test (Wilks, 1938), with profile intervals."""

from functools import cached_property

import numpy as np

from skeval._data.design import Design
from skeval._families import Family
from skeval._fitting.refits import null_fits
from skeval._inference.base import Flags, Result, Test
from skeval._inference.cautions import model_cautions
from skeval._inference.intervals import Profile
from skeval._utils.codes import Caution, Status
from skeval._utils.typing import Array

# Under separation, a likelihood ratio this small means a flat profile.
_FLAT = 1e-7
# A null that fits better than this shows that the full fit is only a local maximum.
_LOCAL_MAXIMUM = -1e-4


class LikelihoodRatio(Test):
    """Chi-square, or F on the Pearson dispersion where the family has a free one."""

    name = "likelihood_ratio"

    @classmethod
    def obstacle(cls, design: Design, family: Family) -> Status | None:
        """Counts with a known variance need no residual degrees of freedom."""
        counts = family.name in ("poisson", "negative_binomial") and family.additive
        if counts and design.n_coefs == design.sampling.n_obs > 1:
            return None
        return super().obstacle(design, family)

    def ratios(self, maxima: Array) -> Array:
        """Return twice the log ratios against these nulls, over the dispersion."""
        forms = 2 * (self.fit.log_likelihood - maxima) / self.fit.dispersion
        return np.where(forms < _LOCAL_MAXIMUM, np.nan, np.maximum(forms, 0))

    @cached_property
    def result(self) -> Result:
        """The tests."""
        fit, (estimates, errors) = self.fit, self.model_estimates()
        forms = self.ratios(null_fits(fit, self.matrices, self.setting.backend)[1])
        for j in np.flatnonzero(self.separated & (forms > _FLAT)):
            estimates[j] = np.copysign(np.inf, self.matrices[j][0] @ fit.coef)
        if fit.on_boundary:  # The likelihood has no peak whose width could give one.
            errors[:] = np.nan
        free = fit.likelihood.family.free_dispersion
        return self.conclude(
            estimates, errors, forms, fit.df_residual if free else np.inf
        )

    def _regular_intervals(self, places: Array, critical: float) -> Array:
        profile = Profile(self.fit.finite, self.fit.dispersion, self.setting.backend)
        return profile.ends([self.inner[j] for j in places], critical)

    def _separated_interval(self, j: int, critical: float) -> Array:
        """Find the one finite end, if the estimate has a sign."""
        ends, estimate = np.array([-np.inf, np.inf]), self.result.estimates[j]
        if np.isinf(estimate):
            upper = int(estimate < 0)
            step = (2 * upper - 1) * np.linalg.norm(self.matrices[j]) / 2
            whole = Profile(self.fit, self.fit.dispersion, self.setting.backend)
            ends[upper] = whole.search(self.matrices[j], 0, float(step), critical)
        return ends

    def intervals(self, critical: float) -> Array:
        """Return the profile intervals."""
        if not np.isfinite(critical):
            return self.wald_intervals(np.sqrt(critical))
        ends = np.full((len(self.df), 2), np.nan)
        single = (self.df == 1) & ~np.isnan(self.result.statistics)
        regular = np.flatnonzero(single & ~self.separated)
        ends[regular] = self._regular_intervals(regular, critical)
        for j in np.flatnonzero(single & self.separated):
            ends[j] = self._separated_interval(int(j), critical)
        return ends

    def cautions(self) -> Flags:
        """Check the size of the sample, and the family's variance."""
        return {**model_cautions(self), Caution.ON_BOUNDARY: self.fit.on_boundary}

    def log_ratios(self, statistics: Array, df: Array | int) -> Array:
        """Return the log ratios, at the full model's dispersion."""
        is_f = self.fit.likelihood.family.free_dispersion
        return statistics * (df if is_f else 1) / 2
