"""The likelihood ratio with Skovgaard's (2001) correction, for canonical links.

For one coefficient it is the square of Barndorff-Nielsen's (1986) r*. With w the
ratio on q degrees of freedom, S and J0 the score and information at the null fit
t0, and J the information at the full fit t,

    gamma = (S' J0^-1 S)^(q/2) |J0|^(1/2) / (w^(q/2 - 1) (t - t0)'S |J|^(1/2)),
    w* = w (1 - log(gamma) / w)^2.

Under separation it does not exist, and Firth's penalised ratio takes its place.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from skeval._fitting.penalised import Firth, firth_of
from skeval._fitting.refits import null_fits
from skeval._inference.base import Flags, Result, Test
from skeval._inference.cautions import count_cautions
from skeval._inference.corrected_series import CorrectedSeries, corrected_series
from skeval._inference.intervals import Profile, search_end
from skeval._inference.likelihood_ratio import LikelihoodRatio
from skeval._utils.typing import Array
from skeval.exceptions import FitError

# The correction depends on where the null's maximum is, not just on its height.
_NULL_TOLERANCE = 1e-11
# Below this w, gamma is a ratio of rounding errors, and p is within 1e-4 of 1.
_NO_CORRECTION = 1e-8
# If most rows are separated and more coefficients than this are infinite, the penalty
# decides them all. Its profiles then have many peaks, and each end takes seconds.
_MOST_INFINITE = 10
# The corrected root's slope is within a few percent of 1, so these steps find an end to
# the second figure.
_SERIES_STEPS, _SERIES_MISS = 6, 1e-5


def corrected(w: Array, log_gamma: Array) -> Array:
    """Return w*, blended into w where that is under 1.

    The blend r (2 - r), for r the root of w, is smooth, and keeps w* increasing in w
    whatever the size of the correction. A correction that overshoots gives 0.
    """
    root = np.sqrt(np.minimum(w, 1))
    factor = np.maximum(1 - root * (2 - root) * log_gamma / w, 0)
    return np.where(w > _NO_CORRECTION, w * factor**2, w)


def skovgaard(
    w: Array,
    df: Array | int,
    scores: Array,
    information: Array,
    moves: Array,
    root: Array,
) -> Array:
    """Return w*, from the null fits' scores and information, along leading axes.

    `moves` lead from the null fits to the full one, whose inverse information is
    ``root @ root.T``.
    """
    # In units of the full fit's information, whose determinant is then 1.
    relative = root.swapaxes(-1, -2) @ information @ root
    turned = scores[..., None, :] @ root
    sign, log_determinant = np.linalg.slogdet(relative)
    relative[~(sign > 0)] = np.eye(root.shape[-1])  # Solvable, and NaN in the end.
    form = (turned @ np.linalg.solve(relative, turned.swapaxes(-1, -2)))[..., 0, 0]
    log_gamma = (
        df / 2 * np.log(form)
        + np.where(sign > 0, log_determinant, np.nan) / 2
        - (df / 2 - 1) * np.log(w)
        - np.log((moves * scores).sum(axis=-1))
    )
    return corrected(w, log_gamma)


class CorrectedRatio(LikelihoodRatio):
    """Chi-square, with an error of order n^(-3/2) for one coefficient."""

    name = "corrected_ratio"
    #: The rows' influences on the `_single` hypotheses, from their series.
    _influences: Array | None = None

    @cached_property
    def _firth(self) -> Firth:
        return firth_of(self.fit)

    @cached_property
    def by_likelihood(self) -> Test:
        """The plain ratio."""
        return LikelihoodRatio(self.fit, self.design, self.hypotheses, self.setting)

    @cached_property
    def _single(self) -> Array:
        return np.flatnonzero((self.df == 1) & ~self.separated)

    @cached_property
    def _series(self) -> CorrectedSeries | None:
        rows = np.array([self.inner[j][0] for j in self._single])
        series, self._influences = corrected_series(self.fit.finite, rows)
        return series

    def _correct(self, coefs: Array, w: Array, df: Array | int = 1) -> Array:
        """Return w*, from the null fits."""
        fit = self.fit.finite
        scores, information = fit.likelihood.local_quadratics(coefs)
        return skovgaard(w, df, scores, information, fit.coef - coefs, fit.root)

    @cached_property
    def result(self) -> Result:
        """The tests. A separated hypothesis gets Firth's estimate too."""
        estimates, errors = self.model_estimates()
        forms = np.full(len(self.df), np.nan)
        if self._series:
            distances = (-estimates / errors)[self._single]
            forms[self._single] = corrected(*self._series.at(distances))
        if len(left := np.flatnonzero(np.isnan(forms) & ~self.separated)):
            matrices = [self.matrices[j] for j in left]
            coefs, maxima = null_fits(
                self.fit, matrices, self.setting.backend, _NULL_TOLERANCE
            )
            found = ~np.isnan(maxima)
            plain, left = self.ratios(maxima[found]), left[found]
            forms[left] = self._correct(coefs[found], plain, self.df[left])
        for j in np.flatnonzero(self.separated):
            with suppress(FitError):
                matrix, top = self.matrices[j], self._firth.maximum[0]
                estimates[j] = matrix[0] @ top
                errors[j] = np.linalg.norm(matrix[0] @ self._firth.root(top))
                forms[j] = self._firth.statistic(matrix, np.zeros(len(matrix)))
        return self.conclude(estimates, errors, forms, np.inf)

    def _series_intervals(self, critical: float) -> Array:
        """Return the ends that a large model's series reach, and NaN for the rest."""
        ends, at = np.full((len(self.df), 2), np.nan), self._single
        if self._series:
            signs = np.array([[-1], [1]])
            distances = signs * np.full(len(at), critical**0.5)
            for _ in range(_SERIES_STEPS):
                misses = critical**0.5 - corrected(*self._series.at(distances)) ** 0.5
                distances += signs * misses
                if not (np.abs(misses) >= _SERIES_MISS).any():
                    break
            distances[~(np.abs(misses) < _SERIES_MISS)] = np.nan
            ends[at] = (
                self.result.estimates[at] + distances * self.result.errors[at]
            ).T
        return ends

    def _regular_intervals(self, places: Array, critical: float) -> Array:
        ends = self._series_intervals(critical)[places]
        left = np.isnan(ends).any(axis=1)
        profile = Profile(self.fit.finite, 1.0, self.setting.backend, self._correct)
        ends[left] = profile.ends([self.inner[j] for j in places[left]], critical)
        return ends

    def _separated_interval(self, j: int, critical: float) -> Array:
        def statistic(value: float) -> float:
            return self._firth.statistic(self.matrices[j], np.array([value]))

        rows = self.fit.rows
        if (
            self.separated.sum() > _MOST_INFINITE
            and rows is not None
            and rows.mean() < 0.5
        ):
            return np.full(2, np.nan)
        centre, step = self.result.estimates[j], self.result.errors[j]
        return np.array(
            [search_end(statistic, centre, s * step, critical) for s in (-1, 1)]
        )

    def row_influence(self, j: int) -> tuple[Array, Array]:
        """Take it from the series, if the tests have just made that."""
        if self._influences is None or j not in self._single:
            return super().row_influence(j)
        own = self._influences[self._single.searchsorted(j)]
        values = np.multiply(own, self.result.errors[j], dtype=float)
        return self.estimates(j), self.fit.spread(values[None])

    def release(self) -> None:
        """Forget the series' influences too."""
        super().release()
        self._influences = None

    def cautions(self) -> Flags:
        """Check what no correction can mend: that counts have Poisson's variance."""
        is_count = self.fit.likelihood.family.name == "poisson"
        return count_cautions(self) if is_count else {}

    def log_ratios(self, statistics: Array, df: Array | int) -> Array:
        """Return NaN: a corrected statistic is no ratio."""
        return statistics * np.nan
