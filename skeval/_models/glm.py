"""Generalised linear models, with any of glum's families and links."""

from dataclasses import fields, replace

import numpy as np

from skeval._data.columns import Column
from skeval._data.dataset import Dataset, Outcome
from skeval._data.design import Design
from skeval._families import FAMILIES, Family, Fractional, domain
from skeval._fitting.absorbed import Absorbed
from skeval._fitting.likelihood import Likelihood
from skeval._models.base import Model, RawOutcome, glm_likelihood
from skeval._models.class_numbers import Numbers, warn_of_class_numbers
from skeval._utils.checks import is_constant, quoting
from skeval._utils.codes import Status, Untestable
from skeval._utils.typing import Array
from skeval.exceptions import InputError

_BINARY_LINKS = ("logit", "probit", "cloglog")
# A share times its trials is a count if it is this near to one, relative to its size.
# Shares that were stored with seven digits, or as float32, pass.
_WHOLE = 1e-6


# With T rows for each effect, binary slopes are about 1 / T too large, and their
# statistics too (Neyman and Scott, 1948). At 20, p = 0.001 is really 0.0013.
_ROWS_PER_EFFECT = 20
#: The families whose outcome counts events, and what the log link makes a ratio of.
_COUNTED = {"binomial": "risk", "poisson": "rate", "negative_binomial": "rate"}
_RATIOS = {"logit": "odds ratio", "cloglog": "hazard ratio"}
_WORDS = {
    ("gaussian", "identity"): "linear regression",
    ("binomial", "logit"): "logistic regression",
    ("binomial", "probit"): "probit regression",
    ("poisson", "log"): "Poisson regression",
    ("negative_binomial", "log"): "negative binomial regression",
}


def _varies(values: Array) -> bool:
    """Say whether two values differ. The first and last usually settle it."""
    if values[0] < values[-1] or values[0] > values[-1]:
        return True
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def _has_fractions(column: Column) -> bool:
    """Say whether the values lie in [0, 1], and some strictly inside."""
    values = column.values
    if column.levels is not None or values[0] < 0 or values[0] > 1:
        return False
    if ((values < 0) | (values > 1)).any():
        return False
    return bool(((values > 0) & (values < 1)).any())


def _check_successes(column: Column, trials: Column) -> None:
    successes = column.values * trials.values
    if (np.abs(successes - successes.round()) > _WHOLE * (1 + successes)).any():
        raise InputError(
            f"Outcome {column.name!r} looks like a share of the frequencies "
            f"{trials.name!r}, but does not give whole numbers of events. Compute it "
            "as successes / trials, without rounding. If each row stands for rows "
            "with this very value, say family='gaussian'."
        )


def _check_range(column: Column, family: Family) -> None:
    values = column.values[~np.isnan(column.values)]
    if family.name == "binomial":
        if (count := len(np.unique(values))) > 2:
            raise InputError(
                f"Outcome {column.name!r} has {count} values, but the binomial family "
                "allows two. Recode it, or choose another family. For successes out "
                "of trials, give successes / trials, and the trials as frequencies."
            )
        return
    outside = values[~family.distribution.in_y_range(values)]
    if len(outside):
        sign = ">=" if family.distribution.include_lower_bound else ">"
        shown = f"the value {outside[0]:g}"
        raise quoting(
            f"Outcome {column.name!r} has {shown}, but the {family.name} family "
            f"allows only values {sign} {family.distribution.lower_bound:g}. Recode "
            "it, or choose another family.",
            shown,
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
    return not (inside and varies)


class GLMModel(Model):
    """Linear, logistic and count models, and their relatives."""

    families = FAMILIES
    is_glm = True

    def claims(self, raw: RawOutcome) -> bool:
        """Take any outcome."""
        return True

    def read(self, raw: RawOutcome) -> Outcome:
        """Under ``"auto"``, two values are binomial and other numbers Gaussian."""
        name, column, trials, family = raw.name, raw.column, raw.trials, raw.family
        binary = raw.as_binary()
        varies = _varies(column.values)
        # Without trials, any two values are the two sides of a binary outcome.
        could_be_share = trials is not None or not (binary or raw.asked == "auto")
        share = could_be_share and _has_fractions(column)
        if raw.asked == "auto":
            # An outcome that does not vary fits any link; it must not stop the rest.
            fits_link = not varies and raw.link in _BINARY_LINKS
            counted = binary or (share and trials) or fits_link
            family = "binomial" if counted else "gaussian"
        resolved, event = raw.resolve(family), None
        if share and resolved.name == "binomial":
            if trials:
                _check_successes(column, trials)
                return Outcome(name, column.values, resolved, is_share=True)
            if varies:
                fractional = Fractional.of(resolved)
                return Outcome(name, column.values, fractional, is_share=True)
        if binary and (resolved.name == "binomial" or column.levels):
            column, event = Column(name, binary[0]), binary[1]
        if resolved.name != "gaussian":
            _check_range(column, resolved)
        as_scale = raw.is_ordered and not binary and resolved.name == "gaussian"
        bare = raw.asked == "auto" and resolved.is_linear and not raw.is_ordered
        kind = Numbers if bare else Outcome
        return kind(name, column.values, resolved, event, was_ordered=as_scale)

    def check(self, outcome: Outcome, data: Dataset) -> None:
        """Refuse fixed effects under a link that cannot absorb them."""
        if isinstance(outcome, Numbers):
            warn_of_class_numbers(outcome, data)
        family = outcome.family
        if data.fixed_effects and (
            np.isfinite(domain(family)).any()
            or (family.distribution.lower_bound < 0 and not family.is_linear)
        ):
            raise InputError(
                f"Outcome {outcome.name!r}: the {family.name} family with the "
                f"{family.link_name} link cannot have fixed_effects. Use its default "
                "link, or for ratios family='poisson' with a robust test."
            )

    def likelihood(self, design: Design, outcome: Outcome) -> Likelihood:
        """Return the likelihood, with any fixed effects absorbed."""
        plain, family = glm_likelihood(design, outcome), outcome.family
        if _is_flat(outcome, plain.y, plain.offset):
            raise Untestable(Status.CONSTANT_OUTCOME)
        if (absorber := design.sample.absorber) is None:
            return plain
        if family.is_linear:  # Frisch, Waugh and Lovell: regress the residuals.
            return replace(plain, y=design.sample.net(plain.y), offset=None)
        # A dispersion that is estimated by maximum likelihood has the same bias.
        biased = family.name == "binomial" or not family.additive
        if biased and plain.n_obs < _ROWS_PER_EFFECT * plain.n_absorbed:
            raise Untestable(Status.SMALL_LEVELS)
        parts = (getattr(plain, field.name) for field in fields(Likelihood))
        return Absorbed(*parts, absorber=absorber)

    def count_events(self, design: Design, outcome: Outcome) -> float:
        """Return the events of a binary outcome, or the total of a count."""
        if outcome.family.name not in _COUNTED:
            return np.nan
        return float(design.sampling.count(design.sample.values(outcome)))

    def measure(self, family: str, link: str) -> tuple[str, bool]:
        """Name the scale of an effect."""
        if link == "log":
            return f"{_COUNTED.get(family, 'mean')} ratio", True
        return _RATIOS.get(link, "coefficient"), link in _RATIOS

    def words(self, family: str, link: str) -> str:
        """Name the model."""
        other = f"{family.replace('_', ' ')} regression with the {link} link"
        return _WORDS.get((family, link), other)
