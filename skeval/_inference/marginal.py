"""Average marginal effects, on the outcome's own scale.

The effect is a smooth function f of the coefficients b, with gradient g at the fit.
By the delta method it is linear nearby: f(b) = g'(b - a), for a suitable origin a. So
the fit is moved to that origin, where any test of a linear constraint serves.
"""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from skeval._data.dataset import Scenarios
from skeval._data.design import Design
from skeval._data.hypotheses import Hypothesis
from skeval._data.units import UnitInfluence
from skeval._fitting.fit import Fit
from skeval._inference.base import Flags, Result, Setting, Test
from skeval._inference.tails import chi_square_for
from skeval._utils.codes import Status
from skeval._utils.typing import Array

# A gradient is estimable if no more of it than this share lies in aliased directions.
_ESTIMABLE = 1e-5


def _effect(
    fit: Fit,
    design: Design,
    shares: Array,
    scenarios: list[Mapping[Hashable, Array]],
) -> tuple[float, Array]:
    """Return the difference of the means in two scenarios, and its gradient.

    Rows count by their `shares`. The gradient is NaN if the effect is not estimable.
    """
    own, basis, coef = fit.likelihood, design.basis, fit.coef
    cuts, offsets = own.thresholds()
    fitted, link = own.predictor(coef), own.family.link
    value, gradient, raw = 0.0, np.zeros(own.size), np.zeros(len(basis.to_coef))
    starts = np.cumsum([1, *(block.width for block in design.blocks)])
    slopes = basis.to_coef @ coef[: design.n_coefs]
    for sign, columns in zip((-1, 1), scenarios, strict=True):
        changes = [
            (
                slice(start, start + block.width),
                block.change(block.column.values, columns[block.column.name]),
            )
            for block, start in zip(design.blocks, starts, strict=False)
            if block.column.name in columns
        ]
        eta = fitted + sum(change @ slopes[at] for at, change in changes)
        for cut, offset in zip(cuts, offsets, strict=True):
            above = eta - cut @ coef - offset
            value += sign * shares @ link.inverse(above)
            rates = sign * shares * link.inverse_derivative(above)
            gradient += own.columns.project(rates) - rates.sum() * cut
            for at, change in changes:
                raw[at] += rates @ change
    gradient[: design.n_coefs] += raw @ basis.to_coef
    lost = np.linalg.norm(raw @ basis.aliased) > _ESTIMABLE * np.linalg.norm(raw)
    return value, gradient * np.nan if lost or not raw.any() else gradient


def _linearise(
    fit: Fit, design: Design, hypothesis: Hypothesis, scenarios: Scenarios
) -> tuple[Array, Array]:
    """Return a hypothesis's marginal effects and their gradients, on its own scale."""
    sample, key = design.sample, hypothesis.key
    weights = sample.sampling.total_weights
    shares = np.ones(sample.n_rows) if weights is None else weights.copy()
    if key.subgroup is not None:
        shares *= sample.subgroups == sample.levels.index(key.subgroup)
    step = scenarios.step
    shares /= shares.sum() * (
        step[sample.rows] if isinstance(step, np.ndarray) else step
    )
    base, *others = hypothesis.levels or ("low", "high")
    if hypothesis.level is not None:
        base, others = hypothesis.reference, [hypothesis.level]
    pairs = ([scenarios.columns[base], scenarios.columns[level]] for level in others)
    values, gradients = zip(
        *(_effect(fit, design, shares, pair) for pair in pairs), strict=True
    )
    matrix = np.array(gradients) / hypothesis.scale
    if fit.basis is not None:  # Separated rows add next to nothing, but not nothing.
        stray = matrix @ fit.basis.aliased @ fit.basis.aliased.T
        if np.linalg.norm(stray) < _ESTIMABLE * np.linalg.norm(matrix):
            matrix -= stray
    return np.array(values) / hypothesis.scale, matrix


def _moved(fit: Fit, origin: Array) -> Fit:
    """Return the same fit, with its coefficients measured from another origin."""
    inner = fit.inner
    if inner and fit.basis:
        inner = _moved(inner, np.linalg.pinv(fit.basis.to_coef) @ origin)
    likelihood = fit.likelihood.restrict(origin, np.eye(len(origin)))
    return replace(
        fit, likelihood=likelihood, coef=fit.coef - origin, inner=inner, known={}
    )


class MarginalTest(Test):
    """Tests of any `kind`, of which those of marginal effects are by the delta method.

    Where a treatment is in one term and has one slope, its effect is zero just when
    its coefficient is. The p-value is then the coefficient's own.
    """

    def __init__(
        self,
        kind: type[Test],
        scenarios: Mapping[Hashable, Scenarios],
        fit: Fit,
        design: Design,
        hypotheses: list[Hypothesis],
        setting: Setting,
    ) -> None:
        super().__init__(fit, design, hypotheses, setting)
        self.plain = kind(fit, design, hypotheses, setting)
        self.name = kind.name  # type: ignore[misc]
        self.marginal = np.array([h.key.effect == "marginal" for h in hypotheses])
        self.by_coefficient = ~self.marginal
        self.effects: dict[int, Array] = {}
        linearised = []
        for j in np.flatnonzero(self.marginal).tolist():
            hypothesis = hypotheses[j]
            own = scenarios[hypothesis.key.treatment]
            terms = next(iter(own.columns.values()))
            held = sum(block.column.name in terms for block in design.blocks) > 1
            linear = fit.likelihood.family.is_linear
            self.by_coefficient[j] = not held and (linear or hypothesis.slopes is None)
            values, matrix = _linearise(fit, design, hypothesis, own)
            if np.isfinite(matrix).all() and len(matrix) == self.df[j]:
                self.effects[j] = values
                slopes = hypothesis.slopes if linear and not held else None
                if slopes is not None:  # The step of a binary treatment may not be 1.
                    slopes = (
                        slopes
                        * np.linalg.norm(matrix)
                        / np.linalg.norm(hypothesis.matrix)
                    )
                linearised.append(hypothesis._replace(matrix=matrix, slopes=slopes))
        self.places = np.array(list(self.effects), dtype=int)
        self.delta: Test | None = None
        if linearised:
            if not fit.likelihood.family.is_linear:
                G = np.vstack([own.matrix for own in linearised])
                gaps = G @ fit.coef - np.concatenate(list(self.effects.values()))
                fit = _moved(fit, np.linalg.lstsq(G, gaps, rcond=_ESTIMABLE**2)[0])
            # The design knows what it has worked out for a list by that list's id.
            design.once(("kept", id(linearised)), lambda: linearised)
            self.delta = kind(fit, design, linearised, setting)

    def _source(self, j: int) -> tuple[Test, int]:
        """Return the test that has a hypothesis's estimate, and its place there."""
        if self.delta and j in self.effects:
            at = int(self.places.searchsorted(j))
            if not (self.separated[j] and self.by_coefficient[j]):
                return self.delta, at
        return self.plain, j

    @cached_property
    def result(self) -> Result:
        """The estimates and errors of the effects, with the tests that suit each."""
        plain = self.plain.result
        estimates, errors, *tests = (np.array(own, dtype=float) for own in plain[:-1])
        statuses = list(plain.statuses)
        estimates[self.marginal] = errors[self.marginal] = np.nan
        for j in np.flatnonzero(~self.by_coefficient).tolist():
            tests[0][j], statuses[j] = np.nan, Status.NOT_ESTIMABLE
        for at, (j, values) in enumerate(self.effects.items()):
            assert self.delta is not None
            own, estimates[j] = self.delta.result, values[0]
            finite = not (self.delta.separated[at] or self.separated[j])
            errors[j] = own.errors[at] if finite else np.nan
            if not self.by_coefficient[j]:
                statuses[j] = own.statuses[at]
                for column, source in zip(tests, own[2:-1], strict=True):
                    column[j] = source[at]
        statistics, _, df_denominator, log_p = tests
        return Result(
            estimates, errors, statistics, self.df, df_denominator, log_p, statuses
        )

    def on_common_scale(self) -> tuple[Array, float]:
        """Return statistics on the scale that both tests share."""
        if np.isinf(denominator := self.plain.on_common_scale()[1]):
            return chi_square_for(self.result.log_p_values, self.df), denominator
        return self.result.statistics, denominator

    def intervals(self, critical: float) -> Array:
        """Return the intervals of the effects, and of any coefficients."""
        ends = np.full((len(self.df), 2), np.nan)
        if not self.marginal.all():
            ends[~self.marginal] = self.plain.intervals(critical)[~self.marginal]
        if self.delta:
            ends[self.places] = self.delta.intervals(critical)
            ends[self.marginal & np.isnan(self.result.errors)] = np.nan
        return ends

    def cautions(self) -> Flags:
        """Return those of the coefficients' own tests."""
        return self.plain.cautions()

    def estimates(self, j: int) -> Array:
        """Return all of a hypothesis's estimates."""
        return self.effects[j] if j in self.effects else super().estimates(j)

    def covariance(self, j: int) -> Array:
        """Return their covariance."""
        test, at = self._source(j)
        return test.covariance(at)

    def row_influence(self, j: int) -> tuple[Array, Array]:
        """Return the estimates, and each row's influence on them."""
        test, at = self._source(j)
        return test.row_influence(at)

    def unit_influence(self, j: int, values: Array) -> UnitInfluence:
        """Sum the rows' influences as the underlying test does."""
        test, at = self._source(j)
        return test.unit_influence(at, values)

    def release(self) -> None:
        """Release both tests."""
        for test in filter(None, (self.plain, self.delta)):
            test.release()


def make_test(
    kind: type[Test], scenarios: Mapping[Hashable, Scenarios] | None, *arguments: Any
) -> Test:
    """Return a test of some kind, which serves marginal effects if there are any."""
    return MarginalTest(kind, scenarios, *arguments) if scenarios else kind(*arguments)
