"""Test a fit's hypotheses, by the likelihood ratio or on the sandwich variance."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from skeval._data.design import Design, Hypothesis
from skeval._fitting.fit import Fit, null_maxima
from skeval._inference.influence import (
    effective_units,
    expected_units,
    robust_influence,
    sum_in_clusters,
)
from skeval._inference.tails import log_p_values
from skeval._utils.typing import Array
from skeval.backends import GLM, Backend

# Under separation, a likelihood ratio this small means a flat profile.
_FLAT = 1e-7
# The effective count when one cluster or row carries nine tenths of a variance.
_ONE_UNIT = 1.25


@dataclass(frozen=True)
class FittedModel:
    """One outcome's model and its K tested hypotheses, as a strategy sees them.

    Attributes
    ----------
    outcome : hashable
        The outcome's name.
    glm : skeval.backends.GLM
        The data. ``glm.X`` spans the design with orthogonal columns of mean
        square 1, the first being the intercept.
    coef : ndarray of shape (d,)
        The fitted coefficients of ``glm.X``.
    constraints : list of K ndarrays of shape (df, d)
        Hypothesis j says that ``constraints[j] @ coef`` is zero.
    statistics, df, log_p_values : ndarray of shape (K,)
        The underlying tests.
    df_residual : float
        The denominator's degrees of freedom for F; infinite for chi-square.
    log_likelihood_ratios : ndarray of shape (K,)
        The full model's maximum less each null's, the Gaussian variance being
        maximised too. NaN for robust tests.
    strata : ndarray of shape (n,), or None
        Each row's subgroup, as a code.
    backend : skeval.backends.Backend

    Examples
    --------
    >>> from skeval.strategies import Strategy
    >>> class Threshold(Strategy):
    ...     def log_e_values(self, model):
    ...         return np.where(model.log_p_values < np.log(0.001), np.log(1000), -np.inf)
    """  # noqa: E501

    outcome: Hashable
    backend: Backend
    _fit: Fit
    _design: Design
    _hypotheses: list[Hypothesis]
    _robust: bool
    _estimates: Array  # Of the first row of each constraint.
    _errors: Array
    _separated: Array
    _units: Array  # The clusters or rows that, in effect, carry a robust variance.
    statistics: Array
    df: Array
    df_residual: float

    @property
    def glm(self) -> GLM:
        """The data."""
        return self._fit.glm

    @property
    def coef(self) -> Array:
        """The fitted coefficients."""
        return self._fit.coef

    @property
    def constraints(self) -> list[Array]:
        """The hypotheses, as matrices."""
        return [hypothesis.matrix for hypothesis in self._hypotheses]

    @property
    def strata(self) -> Array | None:
        """Each row's subgroup."""
        return self._design.strata

    @cached_property
    def log_p_values(self) -> Array:
        """The logs of the p-values."""
        return log_p_values(self.statistics, self.df, self.df_residual)

    @property
    def log_likelihood_ratios(self) -> Array:
        """The full model's maximum less each null's."""
        return self._log_ratio(self.statistics, self.df)

    def _log_ratio(self, statistics: Array, df: Array | int) -> Array:
        if self._robust:
            return statistics * np.nan
        if self.glm.family.is_linear:
            return (
                len(self.glm.y) / 2 * special.log1p(statistics * df / self.df_residual)
            )
        return statistics * (df if self.glm.family.free_dispersion else 1) / 2

    def _keep(self, mask: Array) -> "FittedModel":
        if mask.all():
            return self
        names = ("_estimates", "_errors", "_separated", "_units", "statistics", "df")
        arrays: dict[str, Any] = {name: getattr(self, name)[mask] for name in names}
        kept = [h for h, keep in zip(self._hypotheses, mask, strict=True) if keep]
        return replace(self, _hypotheses=kept, **arrays)


def _wald(estimate: Array, factor: Array) -> float:
    """Return the quadratic form for the covariance ``factor @ factor.T``."""
    lengths = np.linalg.norm(factor, axis=1)
    if not lengths.all() or not np.isfinite(lengths).all():
        return np.nan
    scaled = factor / lengths[:, None]
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    if values[0] < 1e-13:
        return np.nan
    return float(((estimate / lengths @ vectors) ** 2 / values).sum())


def _sandwich_tests(
    fit: Fit, design: Design, hypotheses: list[Hypothesis], separated: Array
) -> tuple[Array, Array, Array]:
    """Return Wald statistics and standard errors, as R's survey::svyglm does.

    With them come the effective numbers of units: the lesser of expected and seen.
    """
    forms, errors, carriers = np.full((3, len(hypotheses)), np.nan)
    scores, units = fit.finite.scores(), design.n_units
    finite = np.flatnonzero(~separated)
    matrices = [hypotheses[j].matrix for j in finite]
    carriers[finite] = expected_units(fit, matrices, design)
    for j in np.flatnonzero(carriers > _ONE_UNIT):
        matrix = hypotheses[j].matrix
        values = robust_influence(fit, scores, hypotheses[j], design)
        factor = sum_in_clusters(values, design.clusters) * np.sqrt(units / (units - 1))
        # Scores cancel within clusters that have coefficients of their own.
        modelled = np.linalg.norm(fit.on_finite(matrix) @ fit.finite.root, axis=1)
        if (
            np.linalg.norm(factor, axis=1) > 1e-6 * modelled * fit.dispersion**0.5
        ).all():
            forms[j] = _wald(matrix @ fit.coef, factor)
            errors[j] = np.linalg.norm(factor[0])
        if not np.isnan(forms[j]):
            carriers[j] = min(carriers[j], effective_units(factor))
    return forms, errors, carriers


def run_tests(
    outcome: Hashable,
    fit: Fit,
    design: Design,
    hypotheses: list[Hypothesis],
    backend: Backend,
    robust: bool,
) -> FittedModel:
    """Test estimable hypotheses. A statistic is NaN where there is no test."""
    family, finite = fit.glm.family, fit.finite
    matrices = [hypothesis.matrix for hypothesis in hypotheses]
    inner = [fit.on_finite(matrix) for matrix in matrices]
    df = np.array([len(matrix) for matrix in matrices])
    separated = np.array([len(matrix) for matrix in inner]) < df
    estimates, errors, units = np.full((3, len(df)), np.nan)
    if not separated.all():
        firsts = np.array([inner[j][0] for j in np.flatnonzero(~separated)])
        estimates[~separated] = firsts @ finite.coef
        errors[~separated] = np.linalg.norm(firsts @ finite.root, axis=1)
        errors *= np.sqrt(fit.dispersion)

    df_residual = float(fit.df_residual) if family.free_dispersion else np.inf
    if robust:
        df_residual = design.n_units - len(fit.coef)
        forms, errors, units = _sandwich_tests(fit, design, hypotheses, separated)
    elif family.is_linear:  # The likelihood is quadratic, so no refit is needed.
        forms = (estimates / errors) ** 2
        for j in np.flatnonzero(df > 1):
            forms[j] = _wald(inner[j] @ fit.coef, inner[j] @ fit.root) / fit.dispersion
    else:
        gains = fit.log_likelihood - null_maxima(fit, matrices, backend)
        forms = 2 * gains / fit.dispersion
        # A null that fits better shows that the full fit is only a local maximum.
        forms = np.where(forms < -1e-4, np.nan, np.maximum(forms, 0))
    for j in np.flatnonzero(separated & (forms > _FLAT)):
        estimates[j] = np.copysign(np.inf, matrices[j][0] @ fit.coef)
    statistics = forms / df if np.isfinite(df_residual) else forms
    return FittedModel(
        outcome=outcome,
        backend=backend,
        _fit=fit,
        _design=design,
        _hypotheses=hypotheses,
        _robust=robust,
        _estimates=estimates,
        _errors=errors,
        _separated=separated,
        _units=units,
        statistics=statistics,
        df=df,
        df_residual=df_residual,
    )
