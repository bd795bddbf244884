"""What every test offers: its result, its intervals, its cautions and its influence."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from skeval._data.design import Design
from skeval._data.hypotheses import Hypothesis
from skeval._data.units import UnitInfluence
from skeval._families import Family
from skeval._fitting.fit import Fit
from skeval._fitting.refits import refit_one
from skeval._inference.tails import log_p_values
from skeval._utils.codes import Caution, Status
from skeval._utils.linalg import inverse_root, row_squares
from skeval._utils.typing import Array
from skeval.backends import Backend
from skeval.exceptions import FitError

#: Each caution with a flag for every hypothesis, or one for them all.
Flags = Mapping[Caution, Array | bool]
# A correlation matrix with a smaller eigenvalue is singular, up to rounding.
_SINGULAR = 1e-13


@dataclass(frozen=True)
class Setting:
    """What a test needs to know of the whole analysis."""

    backend: Backend
    #: Whether the rows are not a simple random sample, or the model is not trusted.
    robust: bool
    #: The number of hypotheses, over which checks of the data must raise few alarms.
    family_size: int


class Result(NamedTuple):
    """A value for each hypothesis. A statistic is NaN where there is no test."""

    estimates: Array  # Of each constraint's first row, on the design's scale.
    errors: Array
    statistics: Array
    df: Array
    df_denominator: Array  # Infinite for chi-square.
    log_p_values: Array
    statuses: list[Status]


def wald_form(estimate: Array, covariance: Array) -> float:
    """Return the quadratic form, or NaN if the covariance cannot be inverted."""
    errors = np.sqrt(np.diag(covariance))
    if not (np.isfinite(errors).all() and errors.all()):
        return np.nan
    values, vectors = np.linalg.eigh(covariance / errors / errors[:, None])
    if values[0] < _SINGULAR:
        return np.nan
    return float(((estimate / errors @ vectors) ** 2 / values).sum())


class Test(ABC):
    """The tests of one fit's estimable hypotheses. Nothing is computed until asked.

    A new kind implements `result`, `intervals` and `cautions`, and gets its place
    in `choose_test`.
    """

    #: What the results table calls it.
    name: ClassVar[str]
    #: The status of a hypothesis whose statistic could not be computed.
    failure: ClassVar[Status] = Status.FIT_FAILED

    def __init__(
        self, fit: Fit, design: Design, hypotheses: list[Hypothesis], setting: Setting
    ) -> None:
        self.fit, self.design, self.setting = fit, design, setting
        self.hypotheses = hypotheses
        self.matrices = [fit.likelihood.widen(h.matrix) for h in hypotheses]
        self.inner = [fit.on_finite(matrix) for matrix in self.matrices]
        self.df = np.array([len(matrix) for matrix in self.matrices])
        self.separated = np.array([len(matrix) for matrix in self.inner]) < self.df

    @classmethod
    def obstacle(cls, design: Design, family: Family) -> Status | None:
        """Say why the design alone rules this test out, if it does."""
        absorber = design.sample.absorber
        used = design.n_coefs + (absorber.count() if absorber else 0)
        return Status.TOO_FEW_ROWS if design.sampling.n_obs <= used else None

    @property
    @abstractmethod
    def result(self) -> Result:
        """The tests themselves."""

    @abstractmethod
    def intervals(self, critical: float) -> Array:
        """Return the (K, 2) ends at which `on_common_scale` reaches a critical value.

        They are NaN where df > 1, where there is no test, and on failure.
        """

    @abstractmethod
    def cautions(self) -> Flags:
        """Find the reasons to doubt this kind of test on these data."""

    def all_cautions(self) -> Flags:
        """Add to `cautions` those that any kind of test may have."""
        own, partial = self.cautions(), np.array([h.partial for h in self.hypotheses])
        return {
            **own,
            Caution.PARTLY_ESTIMABLE: own.get(Caution.PARTLY_ESTIMABLE, False)
            | partial,
            Caution.SEVERAL_PEAKS: self.fit.has_second_peak,
        }

    def on_common_scale(self) -> tuple[Array, float]:
        """Return F or chi-square statistics, and their one denominator df."""
        return self.result.statistics, float(self.result.df_denominator[0])

    @property
    def by_likelihood(self) -> "Test":
        """The classical test of the same fit, for likelihood strategies."""
        return self

    def log_ratios(self, statistics: Array, df: Array | int) -> Array:
        """Turn statistics into logs of likelihood ratios; NaN if they are none."""
        return statistics * np.nan

    def model_estimates(self) -> tuple[Array, Array]:
        """Return the finite estimates, and their standard errors under the model."""
        finite, regular = self.fit.finite, np.flatnonzero(~self.separated)
        estimates, errors = np.full((2, len(self.df)), np.nan)
        if len(regular):
            firsts = np.array([self.inner[j][0] for j in regular])
            estimates[regular] = firsts @ finite.coef
            variances = row_squares(firsts @ finite.root) * self.fit.dispersion
            errors[regular] = np.sqrt(variances)
        return estimates, errors

    def estimates(self, j: int) -> Array:
        """Return all of a hypothesis's estimates."""
        return self.matrices[j] @ self.fit.coef

    def covariance(self, j: int) -> Array:
        """Return the covariance of a hypothesis's finite estimates."""
        root = self.inner[j] @ self.fit.finite.root
        return root @ root.T * self.fit.dispersion

    def conclude(
        self,
        estimates: Array,
        errors: Array,
        forms: Array,
        df_denominator: Array | float,
    ) -> Result:
        """Refer quadratic forms to F, or with an infinite denominator to chi-square."""
        statistics = forms / self.df if np.isfinite(df_denominator).all() else forms
        log_p = log_p_values(statistics, self.df, df_denominator)
        denominators = np.full(len(forms), df_denominator, dtype=float)
        parts = statistics, self.df, denominators, log_p, self.statuses(statistics)
        return Result(estimates, errors, *parts)

    def statuses(self, statistics: Array) -> list[Status]:
        """Give each hypothesis its status."""
        statuses = [Status.OK] * len(statistics)
        for j in np.flatnonzero(self.separated | np.isnan(statistics)):
            statuses[j] = self.failure if np.isnan(statistics[j]) else Status.SEPARATION
        return statuses

    def wald_intervals(self, reach: Array | float) -> Array:
        """Return the ends that lie `reach` standard errors from the estimates."""
        result = self.result
        ends = result.estimates[:, None] + reach * result.errors[:, None] * [-1, 1]
        return np.where((self.df == 1)[:, None], ends, np.nan)

    @cached_property
    def scores(self) -> Array:
        """The weighted scores of the rows that are not separated."""
        return self.fit.finite.scores()

    def share_influence(self, j: int) -> Array | None:
        """Return the rows' influence on an average through the subgroups' shares.

        Only robust tests count it, and so concern the population's shares.
        """
        hypothesis, sampling = self.hypotheses[j], self.design.sampling
        if hypothesis.slopes is None or not self.setting.robust:
            return None
        coef = self.fit.coef[: hypothesis.matrix.shape[1]]
        gaps = (hypothesis.slopes - hypothesis.matrix) @ coef / sampling.n_obs
        return self.fit.likelihood.weighted(gaps[self.design.sample.subgroups].T)

    def row_influence(self, j: int) -> tuple[Array, Array]:
        """Return a hypothesis's (df,) estimates, and each row's influence on them.

        Under separation, the one-step estimate from the null fit stands in.
        """
        fit, matrix = self.fit, self.matrices[j]
        if self.separated[j]:
            zeros, backend = np.zeros(len(matrix)), self.setting.backend
            coef = fit.likelihood.start()  # It has to do, if that fit fails.
            with suppress(FitError):
                coef = refit_one(fit, matrix, zeros, backend, coef)[0]
            root = inverse_root(fit.likelihood.information(coef))
            null = Fit(fit.likelihood, coef, np.nan, root)
            values = null.influence(null.scores(), matrix)
            return values.sum(axis=1), values
        values, shares = fit.influence(self.scores, matrix), self.share_influence(j)
        return matrix @ fit.coef, values if shares is None else values + shares

    def unit_influence(self, j: int, values: Array) -> UnitInfluence:
        """Turn the rows' influences on a hypothesis into the independent units'."""
        return self.design.sample.place_centred(values)

    def release(self) -> None:
        """Forget what is as long as the data, while other outcomes have their turn."""
        self.__dict__.pop("scores", None)
