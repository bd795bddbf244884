"""Judge fits: which hypotheses can be tested, and which tests deserve caution.

The thresholds come from ``benchmarks/cautions.py``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skeval._data.design import Design
from skeval._fitting.fit import Fit
from skeval._inference.model import FittedModel
from skeval._utils.linalg import tested_columns
from skeval._utils.typing import Array

# Only the selectors that spend nearly all of alpha warn about this one.
MODEST_SAMPLE = "modest_sample"
# These cast no doubt on a p-value.
HARMLESS = {"partly_estimable", "no_interval"}

_FEW_EVENTS = 10
_MODEST_EVENTS = 30
_RARE_EVENTS = 10
_EFFECTIVE_UNITS = 30
_MODEST_UNITS = 100
_FEW_CLUSTERS = 50
_TAIL_ERROR = 0.25
_VARIANCE_RATIO = 1.1
_FALSE_ALARMS = 0.05  # of a check on variances, over a family of 40 or more


def status_before_fit(design: Design, y: Array, robust: bool) -> str:
    """Say why a model cannot be fitted, or ``ok``."""
    n, d = design.X.shape
    if not n:
        return "no_rows"
    if n <= d:
        return "too_few_rows"
    low, high = y.min(), y.max()
    if high / 2 - low / 2 <= 2 * np.finfo(float).eps * max(-low, high):
        return "constant_outcome"
    return "too_few_clusters" if robust and design.n_units <= d else "ok"


def status_after_fit(fit: Fit) -> str:
    """Say why a fit cannot be tested, or ``ok``."""
    glm = fit.finite.glm
    if not glm.family.free_dispersion:
        return "ok"
    if not np.isfinite(fit.dispersion):
        return "fit_failed"
    if glm.family.is_linear:
        # The slopes give the spread, and the intercept the size of rounding error.
        spread, size = np.linalg.norm(fit.coef[1:]), abs(fit.coef[0])
        exact = np.sqrt(fit.dispersion) <= 1e-10 * spread + 1e-15 * size
    else:
        mu = glm.family.mean(glm.predictor(fit.finite.coef))
        exact = np.linalg.norm(glm.y - mu) <= 1e-7 * np.linalg.norm(glm.y)
    return "perfect_fit" if exact else "ok"


def hypothesis_statuses(model: FittedModel) -> Array:
    """Give the status of each hypothesis of a model that was fitted."""
    untested = np.isnan(model.statistics)
    statuses = np.full(len(untested), "ok", dtype=object)
    statuses[untested] = "too_few_clusters" if model._robust else "fit_failed"
    statuses[model._separated & (model._robust | ~untested)] = "separation"
    return statuses


def _judge_events(expected: Array) -> dict[str, Array]:
    """Judge the events expected in the rows that carry each test."""
    return {
        "rare_treatment": expected < _RARE_EVENTS,
        MODEST_SAMPLE: expected < _MODEST_EVENTS,
    }


@dataclass
class Reviewer:
    """Finds the cautions for models that share a design and its hypotheses."""

    design: Design
    matrices: list[Array]
    family_size: int

    @cached_property
    def _carriers(self) -> tuple[Array, Array, Array, Array]:
        """Describe each tested column, net of the others.

        Returns each row's share of its variance, the effective number of rows,
        and its squared skewness and excess kurtosis, both over n.
        """
        X = self.design.X
        n, shares, skews = len(X), [], []
        for matrix in self.matrices:
            columns = tested_columns(X, matrix)
            share = np.einsum("qn,qn->n", columns, columns) / columns.size
            shares.append(share)
            skews.append(((columns @ share) ** 2).mean() / n)
        stacked, df = np.array(shares), np.array([len(m) for m in self.matrices])
        rows = 1 / np.einsum("kn,kn->k", stacked, stacked)
        return stacked, rows, np.array(skews), 1 / rows - (1 + 2 / df) / n

    def _model_based(self, fit: Fit) -> dict[str, Array]:
        family, y = fit.glm.family, fit.glm.y
        shares, rows, skew, kurtosis = self._carriers
        if family.name == "binomial":
            rate = shares @ family.variance(family.mean(fit.glm.predictor(fit.coef)))
            typical = y.mean() * (1 - y.mean())
            return _judge_events(rows * np.maximum(rate, typical))
        residuals = fit.residuals() / np.sqrt(fit.dispersion)
        squares = residuals * residuals
        n, fourth = len(y), squares @ squares / len(y)
        noise = np.sqrt(max(fourth - 1, 2) * np.maximum(1 / rows - 1 / n, 0))
        mean = squares.sum() / fit.df_residual
        ratio = shares @ squares * n / fit.df_residual / mean
        # The cube root of a ratio of variances is nearly normal.
        z = -special.ndtri(_FALSE_ALARMS / max(self.family_size, 40))
        clear = np.cbrt(ratio) > 1 + z * noise / 3
        found = {"unequal_variance": clear & (ratio > _VARIANCE_RATIO)}
        if not family.free_dispersion:
            chance = np.sqrt((2 + np.mean(1 / np.maximum(y, y.mean()))) / n)
            wide = mean > max(_VARIANCE_RATIO, 1 + z * chance)
            found["overdispersion"] = np.array(wide and family.additive)
            return found | _judge_events(rows * y.mean())
        own = 0.0  # The skewness that the family expects is no fault.
        if not family.is_linear:
            mu = family.mean(fit.glm.predictor(fit.coef))
            slope = family.distribution.unit_variance_derivative(mu)
            own = np.median(slope * np.sqrt(fit.dispersion / family.variance(mu)))
        # Edgeworth: the relative error of a two-sided p-value at z = 3.3.
        error = 3.6 * (fourth - 3 - 1.5 * own**2) * kurtosis
        error += 3.7 * (squares @ residuals / n - own) ** 2 * skew
        return found | {"skewed": error > _TAIL_ERROR}

    def cautions(self, model: FittedModel, tested: Array) -> list[str]:
        """Name the cautions for each hypothesis; `tested` masks `matrices`."""
        family, y = model.glm.family, model.glm.y
        events = float(len(y))
        if not family.free_dispersion:
            events = min(y.sum(), len(y) - y.sum() * (family.name == "binomial"))
        per_coefficient = events / len(model.coef)
        exact = family.is_linear and not model._robust
        found = {"few_events": np.array(not exact and per_coefficient < _FEW_EVENTS)}
        modest = np.array(not exact and per_coefficient < _MODEST_EVENTS)
        if not model._robust:
            based = self._model_based(model._fit)
            found |= {k: v[tested] if v.ndim else v for k, v in based.items()}
            modest = modest | found.pop(MODEST_SAMPLE, False)
        else:
            units = model._units
            few, modest = units < _EFFECTIVE_UNITS, modest | (units < _MODEST_UNITS)
            if self.design.clusters is None:
                found["few_effective_rows"] = few
            else:
                found["few_clusters"] = few | (self.design.n_units < _FEW_CLUSTERS)
        found["partly_estimable"] = np.array([h.partial for h in model._hypotheses])
        names = [""] * len(model.df)
        for name, flags in found.items():
            if flags.any():
                for j in np.flatnonzero(np.broadcast_to(flags, len(names))):
                    names[j] = f"{names[j]} {name}".lstrip()
        if modest.any():
            for j in np.flatnonzero(np.broadcast_to(modest, len(names))):
                if HARMLESS.issuperset(names[j].split()):
                    names[j] = f"{names[j]} {MODEST_SAMPLE}".lstrip()
        return names
