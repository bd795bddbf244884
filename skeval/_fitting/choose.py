"""Pick the likelihood for an outcome on a design, and say when there is none."""

from dataclasses import replace

import numpy as np

from skeval._data.design import Design
from skeval._data.outcomes import Outcome
from skeval._families import Ordinal, domain
from skeval._fitting.absorbed import Absorbed
from skeval._fitting.cumulative import Cumulative
from skeval._fitting.fit import Fit
from skeval._fitting.likelihood import Likelihood, Ordinary
from skeval._utils.checks import is_constant
from skeval._utils.codes import Status, Untestable
from skeval._utils.typing import Array
from skeval.exceptions import InputError

# With a direction of less weight than this, the information has under 7 digits.
_LEAST_RESOLUTION = 1e-9
# With T rows for each effect, binary slopes are about 1 / T too large, and their
# statistics too (Neyman and Scott, 1948). At 20, p = 0.001 is really 0.0013.
_ROWS_PER_EFFECT = 20
# Residuals under the first share of the outcome's spread, plus the second of its
# size, are the rounding error of least squares. The third is for iterative fits.
_SPREAD_ROUNDING, _SIZE_ROUNDING, _FIT_ROUNDING = 1e-10, 1e-15, 1e-7


def check_absorbable(outcome: Outcome) -> None:
    """Refuse fixed effects in a model that cannot absorb them."""
    family = outcome.family
    if isinstance(family, Ordinal):
        raise InputError(
            f"Outcome {outcome.name!r} is ordinal, which cannot have fixed_effects. If "
            "each level has many rows, give the column as a categorical control. With "
            "few the estimate is biased: code it as numbers, for a linear model."
        )
    if np.isfinite(domain(family)).any() or (
        family.distribution.lower_bound < 0 and not family.is_linear
    ):
        raise InputError(
            f"Outcome {outcome.name!r}: the {family.name} family with the "
            f"{family.link_name} link cannot have fixed_effects. Use its default "
            "link, or for ratios family='poisson' with a robust test."
        )


def _is_flat(outcome: Outcome, y: Array, offset: Array | None) -> bool:
    """Say whether nothing varies. Equal counts over unequal exposures do."""
    # Two rows that differ settle it, without a pass over the rest.
    if y[0] != y[-1] and not is_constant(*sorted((y[0], y[-1]))):
        return False
    if not is_constant(y.min(), y.max()):
        return False
    bounds = outcome.family.distribution
    inside = bounds.lower_bound < y[0] < bounds.upper_bound
    varies = offset is not None and not is_constant(offset.min(), offset.max())
    return not (inside and varies) or isinstance(outcome.family, Ordinal)


def make_likelihood(design: Design, outcome: Outcome) -> Likelihood:
    """Return an outcome's likelihood on a design that has rows."""
    sample, sampling, family = design.sample, design.sampling, outcome.family
    y, absorber = sample.values(outcome), sample.absorber
    if _is_flat(outcome, y, sample.offset):
        raise Untestable(Status.CONSTANT_OUTCOME)
    if design.resolution < _LEAST_RESOLUTION:
        reason = "some rows that the model needs have next to no weight"
        raise Untestable(Status.FIT_FAILED, f"{reason}; trim the weights")
    absorbed = absorber.count() if absorber else 0
    parts = design.columns, y, family, sampling.total_weights, sample.offset
    plain = Ordinary(*parts, sampling.n_obs, absorbed, design.resolution)
    if isinstance(family, Ordinal):
        return Cumulative.of(plain)
    if absorber is None:
        return plain
    if family.is_linear:  # Frisch, Waugh and Lovell: least squares on the residuals.
        return replace(plain, y=sample.net_values(outcome), offset=None)
    # A dispersion that is estimated by maximum likelihood is biased in the same way.
    biased = family.name == "binomial" or not family.additive
    if biased and sampling.n_obs < _ROWS_PER_EFFECT * absorbed:
        raise Untestable(Status.SMALL_LEVELS)
    return Absorbed(
        *parts, sampling.n_obs, absorbed, design.resolution, absorber=absorber
    )


def check_fit(fit: Fit, design: Design, outcome: Outcome) -> Fit:
    """Return a fit, unless it leaves no noise to test against."""
    own = fit.finite.likelihood
    if not own.family.free_dispersion:
        return fit
    if not np.isfinite(fit.dispersion):
        raise Untestable(Status.FIT_FAILED)
    if not own.family.is_linear:
        residuals = own.y - own.family.mean(own.predictor(fit.finite.coef))
        exact = np.linalg.norm(residuals) <= _FIT_ROUNDING * np.linalg.norm(own.y)
    else:
        if design.sample.absorber:
            y = design.sample.values(outcome)
            spread, size = y.std(), abs(y.mean())
        else:  # On orthogonal columns, the slopes and the intercept give the same.
            spread, size = np.linalg.norm(fit.coef[1:]), abs(fit.coef[0])
        exact = fit.dispersion**0.5 <= _SPREAD_ROUNDING * spread + _SIZE_ROUNDING * size
    if exact:
        raise Untestable(Status.PERFECT_FIT)
    return fit
