"""The joint test of a finding: the sum of its rows' signed statistics.

This is the Stouffer test of Simonsohn, Simmons and Nelson (2020), with influences in
place of their bootstrap. A row's statistic moves with its influence, scaled to length
1, so the sum of those influences has the length of the sum's standard deviation.

A test of q coefficients has no one sign. It adds a vector of q uncorrelated z's, in the
direction of its estimates and with the length that gives its own p-value. The sum of
such vectors gets a Wald test.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from skeval._data.design import MAX_CELLS
from skeval._data.units import CommonUnits, Units
from skeval._engine.influence import Influence, Influences
from skeval._inference.tails import chi_square_for
from skeval._utils.parallel import numerics
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.strategies import Average, Strategy

# A sum has vanished if it is this small beside the parts that went into it, as when
# two rows correlate at -0.999. What is left is then no longer near normal.
_VANISHED = 0.02
# Rows that correlate below this are taken for one test with its coding reversed. The
# sum alone would often miss that, since it holds the reversed row too.
_REVERSED = -0.4
# The chance that an unrelated row seems to run against another.
_FALSE_ALARM = 0.00025
_VECTORS = 5  # The arrays as long as the units that a finding holds, per coefficient.
_SINGULAR = 1e-12  # An eigenvalue this much less than the largest is rounding error.
_LEAST_LOG_P = -200  # Below this, SciPy's quantiles of t are not reliable.
# A row counts for no more degrees of freedom, so one cannot outweigh many with few.
_AMPLE_DF = 100
_SAME_DF = 1e-9  # Degrees of freedom that differ by a smaller share are equal.


def _covariance(one: Array, other: Array, units: Units) -> float:
    """Return the covariance of two influences, summed over their coefficients."""
    return float(np.vdot(one, units.signed(other)))


def _length(values: Array, units: Units) -> float:
    """Return the standard deviation that an influence gives."""
    return max(_covariance(values, values, units), 0.0) ** 0.5


def _whitener(values: Array, units: Units) -> Array:
    """Return the symmetric inverse root of a covariance.

    Of all that make coefficients uncorrelated, it turns them least, so that rows with
    like estimates point the same way.
    """
    if len(values) == 1:
        return np.full((1, 1), 1 / (_length(values, units) or 1.0))
    sizes, vectors = np.linalg.eigh(values @ units.signed(values).T)
    kept = sizes > _SINGULAR * sizes[-1]
    return vectors[:, kept] / np.sqrt(sizes[kept]) @ vectors[:, kept].T


def _clearly_opposed(one: Array, other: Array, units: Units) -> bool:
    """Say whether two influences of length 1 correlate negatively, beyond chance."""
    products = np.sum(one * units.signed(other), axis=0)
    correlation = products.sum()
    shares = np.sum(one**2 + other**2, axis=0)
    df = max(shares.sum() ** 2 / (shares @ shares) - 1, 1)
    error = np.linalg.norm(products) * np.sqrt(max(1 - correlation**2, 0))
    return bool(correlation < special.stdtrit(df, _FALSE_ALARM) * error)


class _Part:
    """Sums over the rows of a finding that have the same independent units."""

    def __init__(self, units: Units, first: Array) -> None:
        self.units = units
        self.first = first  # The first row's influence, with which others are compared.
        self.total = np.zeros_like(first)
        self.times_df = np.zeros_like(first)  # The total, with each row times its df.
        self.variances = np.zeros(units.sizes[0])  # What each unit adds to the rows'.
        self.copies: Array | float = 1.0
        self.sum_of_correlations = 0.0  # Of their sizes, with the first row.
        self.least_correlation = 1.0
        self.has_reversed = False

    def add(self, values: Array, df: float, units: Units) -> None:
        if units.copies is not None and not units.split:
            self.copies = np.maximum(self.copies, units.copies)
        correlation = _covariance(values, self.first, self.units)
        self.total += values
        self.times_df += values * min(df, _AMPLE_DF)
        for own in values[:, : len(self.variances)]:
            self.variances += own**2
        self.sum_of_correlations += abs(correlation)
        self.least_correlation = min(self.least_correlation, correlation)
        if correlation < _REVERSED:
            self.has_reversed |= _clearly_opposed(values, self.first, self.units)

    def effective_units(self) -> float:
        """Return (sum v)**2 / sum v**2. A row's v is shared by those it stands for."""
        own = self.variances
        return float(own.sum() ** 2 / (own @ (own / self.copies)))


@dataclass
class _Finding:
    """The running sums of one finding, and the positions of its rows."""

    parts: dict[Hashable, _Part] = field(default_factory=dict)
    strategies: dict[str, Strategy] = field(default_factory=dict)
    rows: list[int] = field(default_factory=list)
    n_units: int = np.iinfo(np.int64).max


class JointScore(NamedTuple):
    """A finding's test. The estimates of its `influence` are the sum of statistics."""

    influence: Influence
    statistic: float  # Wald's form of the sum; NaN if the sum vanished.
    df_denominator: float
    opposed: bool  # Whether some row runs against the others.
    #: 1 less the rows' mean correlation: the share of the variance that is estimated.
    diversity: float
    effective_units: float  # The effective number of units in the rows' variances.


def _mean_strategy(strategies: list[Strategy]) -> Strategy:
    if len(strategies) == 1:
        return strategies[0]
    return Average([(str(at), own) for at, own in enumerate(strategies)])


def _equivalent_t(t: Array, own_df: Array, log_p: Array, df: float) -> Array:
    """Return the sizes of t on `df` degrees of freedom that have these p-values.

    Where p underflows, its leading term is matched: (1 + t**2 / df) ** (-df / 2).
    """
    exponent = own_df * np.log1p(t**2 / own_df)
    far = exponent if np.isinf(df) else df * np.expm1(exponent / df)
    near = special.stdtrit(df, np.exp(np.maximum(log_p, _LEAST_LOG_P)) / 2)
    return np.where(log_p < _LEAST_LOG_P, np.sqrt(far), np.minimum(np.abs(near), t))


class _Sums:
    """Adds up the findings' rows as they stream past, and keeps no influence."""

    def __init__(self, finding_of: Array, table: pd.DataFrame) -> None:
        self.finding_of = finding_of
        self.statistics, self.df, self.df_denominator, self.log_p = (
            table[column].to_numpy(float)
            for column in ("statistic", "df", "df_denominator", "log_p_value")
        )
        #: The most coefficients that any row of each finding has.
        self.widths = np.ones(finding_of.max() + 1)
        np.fmax.at(self.widths, finding_of, self.df)
        #: Each row's direction, from `standardise`.
        self.directions = np.zeros((len(table), int(self.widths.max())))
        self.findings: dict[int, _Finding] = {}
        self.full_sums: dict[tuple[int, Hashable], Array] = {}
        self.cells = 0

    def is_narrow(self, influence: Influence) -> bool:
        """Say whether a row has fewer coefficients than others of its finding."""
        return len(influence.values) < self.widths[self.finding_of[influence.row]]

    def add_all(self, influences: Influences) -> None:
        """Add the rows that have all the coefficients, and then any others."""
        influences.visit(lambda own: None if self.is_narrow(own) else self.add(own))
        if (self.df < self.widths[self.finding_of]).any():
            for number, finding in self.findings.items():
                for key, part in finding.parts.items():
                    self.full_sums[number, key] = part.total.copy()
            influences.visit(lambda own: self.add(own) if self.is_narrow(own) else None)

    def standardise(self, influence: Influence) -> tuple[Array, Array]:
        """Return the direction of a row's estimates, and its influence of length 1.

        A row that lacks a level may have another reference level. So it is rotated to
        correlate as well as it can with the rows that have all the levels.
        """
        units, number = influence.units, self.finding_of[influence.row]
        turn = _whitener(influence.values, units) / len(influence.values) ** 0.5
        if self.is_narrow(influence):
            rotation = np.eye(int(self.widths[number]), len(turn))
            if (full := self.full_sums.get((number, units.key))) is not None:
                covariance = units.signed(full) @ (turn @ influence.values).T
                rotation = linalg.polar(covariance + _SINGULAR * rotation)[0]
            turn = rotation @ turn
        direction = turn @ influence.estimates
        direction /= (np.linalg.norm(direction) or 1.0) * len(influence.values) ** 0.5
        return direction, np.dot(turn, influence.values)

    def add(self, influence: Influence) -> None:
        row, units, strategy = influence.row, influence.units, influence.strategy
        finding = self.findings.setdefault(int(self.finding_of[row]), _Finding())
        direction, values = self.standardise(influence)
        self.directions[row, : len(direction)] = direction
        finding.rows.append(row)
        if units.key not in finding.parts:
            self.cells += _VECTORS * values.size
            if self.cells > MAX_CELLS:
                raise InputError(
                    f"There are too many findings for so many rows: the limit is "
                    f"{MAX_CELLS // _VECTORS:,} for their product. Use "
                    "method='e_value'."
                )
            finding.parts[units.key] = _Part(units, values)
        finding.parts[units.key].add(values, self.df_denominator[row], units)
        finding.n_units = min(finding.n_units, influence.n_units)
        # scikit-learn's own repr would take longer than a small fit.
        finding.strategies[f"{type(strategy)} {vars(strategy)}"] = strategy


class _Total:
    """A finding's summed influence, on the units that all its rows share."""

    def __init__(self, finding: _Finding) -> None:
        self.finding, self.parts = finding, list(finding.parts.values())
        self.common = CommonUnits([part.units for part in self.parts])
        self.values = self._sum([part.total for part in self.parts])
        self.length = _length(self.values, self.common.units)
        unsigned = sum(part.sum_of_correlations for part in self.parts)
        self.vanished = not self.length > _VANISHED * unsigned
        self.opposed = any(part.has_reversed for part in self.parts)

    def _sum(self, influences: list[Array]) -> Array:
        pairs = zip(influences, self.parts, strict=True)
        return np.sum([self.common.gather(own, p.units) for own, p in pairs], axis=0)

    def needs_check(self) -> bool:
        """Say whether some row could be at more than a right angle to the sum.

        Its angle to the sum is at most its angle to the first row, plus that row's.
        """
        if self.vanished or self.opposed:
            return False
        if len(self.parts) > 1:
            return True
        part = self.parts[0]
        with_sum = _covariance(part.first, self.values, part.units) / self.length
        cosines = np.r_[part.least_correlation, with_sum]
        return bool(np.arccos(np.clip(cosines, -1, 1)).sum() > np.pi / 2)

    def check(self, values: Array, units: Units) -> None:
        """See whether one row's influence runs against the sum."""
        own, common = self.common.gather(values, units), self.common.units
        own = own / (_length(own, common) or 1.0)
        self.opposed |= _clearly_opposed(own, self.values / self.length, common)

    def has_coarser_units(self) -> bool:
        """Say whether some rows had to be summed into other rows' wider clusters."""
        return any(part.units.sizes[0] > self.common.size for part in self.parts)

    def degrees_of_freedom(self, each: Array) -> float:
        """Return the rows' df, weighted by their shares of the sum's variance.

        Satterthwaite's (1946) harmonic mean would let a row with very few decide. That
        allows for the row's heavy tails, which `score` has taken out already. On wider
        clusters than some rows' own, the whole variance has only the least df.
        """
        if self.vanished or self.has_coarser_units() or each.min() == each.max():
            return float(each.min())
        weighted = self._sum([part.times_df for part in self.parts])
        mean = _covariance(weighted, self.values, self.common.units) / self.length**2
        return float(np.clip(mean, each.min(), each.max()))

    def score(self, number: int, sums: _Sums) -> JointScore:
        finding, units = self.finding, self.common.units
        rows = finding.rows
        each, log_p = sums.df_denominator[rows], sums.log_p[rows]
        if len(self.values) > 1:
            sizes = np.sqrt(chi_square_for(log_p, sums.df[rows]))
            df = each.min() if self.has_coarser_units() else np.inf
        else:
            sizes, df = np.sqrt(sums.statistics[rows]), self.degrees_of_freedom(each)
            # A t on fewer degrees of freedom has heavier tails than the sum is taken to
            # have. So it counts as the t that has its p-value on the sum's.
            heavy = each < df * (1 - _SAME_DF)
            sizes[heavy] = _equivalent_t(sizes[heavy], each[heavy], log_p[heavy], df)
        total = sizes @ sums.directions[rows, : len(self.values)]
        z = _whitener(self.values, units) @ total
        influence = Influence(
            row=number,
            estimates=total,
            values=self.values,
            units=units,
            n_units=int(min(finding.n_units, self.common.count)),
            strategy=_mean_strategy(list(finding.strategies.values())),
        )
        return JointScore(
            influence,
            np.nan if self.vanished else float(z @ z),
            df,
            self.opposed,
            diversity=max(1 - (self.length / len(rows)) ** 2, 0),
            effective_units=min(part.effective_units() for part in self.parts),
        )


def joint_scores(
    influences: Influences, finding_of: Array, table: pd.DataFrame
) -> list[JointScore]:
    """Test each finding that has a tested row in a table of results."""
    sums = _Sums(finding_of, table)
    with numerics():
        sums.add_all(influences)
        totals = {at: _Total(own) for at, own in sorted(sums.findings.items())}
        unsure = {at: own for at, own in totals.items() if own.needs_check()}

        def check(influence: Influence) -> None:
            if total := unsure.get(finding_of[influence.row]):
                total.check(sums.standardise(influence)[1], influence.units)

        if unsure:
            influences.visit(check)
        return [total.score(at, sums) for at, total in totals.items()]
