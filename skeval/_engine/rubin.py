"""Rubin's (1987) rules: one table of results from those of m imputations.

The estimate is the imputations' mean. Its variance is T = U + (1 + 1/m) B, for U the
mean of their variances and B the variance of their estimates.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skeval._data.units import CommonUnits, Units
from skeval._engine.influence import Influence
from skeval._evidence.columns import NUMBERS
from skeval._evidence.contrasts import contrast_details
from skeval._evidence.estimates import Calibration
from skeval._evidence.evidence import Evidence
from skeval._evidence.names import by_key, row_keys, second_levels
from skeval._inference.base import wald_form
from skeval._inference.choose import is_corrected
from skeval._inference.tails import chi_square_for, log_p_values
from skeval._utils import references as works
from skeval._utils.codes import Caution, Status
from skeval._utils.references import cite
from skeval._utils.typing import Array
from skeval.exceptions import InputError

_LEAST_SHARE = 1e-4  # of the variance that is between imputations, as in mice
_SAME = 1e-9  # Statistics that agree this well come from the same rows.
_AVERAGED = "estimate", "standardized", "n_obs", "n_events", "n_clusters"
_MEANING = "family", "link", "event", "reference"


def barnard_rubin(m: int, increase: Array, complete: Array | float) -> Array:
    """Return Barnard and Rubin's (1999) df, given (1 + 1/m) B / U and the data's df."""
    share = np.maximum(increase / (1 + increase), _LEAST_SHARE)
    observed = (1 - 2 / (complete + 3)) * complete * (1 - share)
    return 1 / (share**2 / (m - 1) + 1 / observed)


def pool_one(estimates: Array, variances: Array, complete: Array) -> tuple[Array, ...]:
    """Pool (m, K) estimates. Return T, the relative increase in variance, and df."""
    m, within = len(estimates), variances.mean(axis=0)
    increase = (1 + 1 / m) * estimates.var(axis=0, ddof=1) / within
    return within * (1 + increase), increase, barnard_rubin(m, increase, complete)


def _d1_degrees(m: int, k: int, increase: float, complete: float) -> float:
    """Return the df of Li et al. (1991), or for finite data those of Reiter (2007)."""
    t, increase = k * (m - 1), max(increase, _LEAST_SHARE)
    if t <= 4:
        large = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    else:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    if np.isinf(complete):
        return large
    star, a = complete * (complete + 1) / (complete + 3), increase * t / max(t - 2, 1)
    one, two = star - 2 * (1 + a), star - 4 * (1 + a)
    if t <= 4 or two <= 0:  # His expansion fails: combine them as for one coefficient.
        return 1 / (1 / large + (1 + increase) / star)
    rest = one / (1 + a) ** 2 + (8 * one / two + 4) / (1 + a) + 4 / one
    rest += 16 * one / two**2 + 8 / two
    return 4 + two / (1 + a**2 * rest / (t - 4))


def pool_several(
    estimates: Array, covariances: Array, complete: float
) -> tuple[Array, float, float]:
    """Pool (m, k) estimates for the D1 test. Return what `pool_one` does."""
    (m, k), within = estimates.shape, covariances.mean(axis=0)
    errors = np.sqrt(np.diag(within))
    between = np.cov(estimates / errors, rowvar=False)
    ratio = np.linalg.lstsq(within / errors / errors[:, None], between, rcond=None)[0]
    increase = (1 + 1 / m) * np.trace(ratio) / k
    return within * (1 + increase), increase, _d1_degrees(m, k, increase, complete)


def _correction(wald: Array, corrected: Array, df: int) -> Array:
    """Return the factor on a variance that turns a Wald form into a corrected one.

    Near zero their ratio is arbitrary, so neither counts for less than its null mean.
    """
    return np.maximum(wald, df) / np.maximum(corrected, df)


def _usual_cautions(cells: Sequence[str]) -> str:
    """Return the cautions of at least half of the imputations."""
    counts = Counter(" ".join(cells).split())
    del counts[Caution.NO_INTERVAL.value]
    return " ".join(c.value for c in Caution if 2 * counts[c.value] >= len(cells))


class Imputed:
    """The evidence of each imputation, and the pooled `table` and `coefficients`."""

    def __init__(
        self,
        each: Sequence[Evidence],
        contrasts: Sequence[pd.DataFrame],
        calibrations: Sequence[Calibration],
    ) -> None:
        self.contrast_tables = contrasts
        self.count, self.each = len(each), each if len(each) > 1 else [*each, *each]
        self.tables = [evidence.results for evidence in self.each]
        self.table, self.keys = self.tables[0].copy(), row_keys(self.tables[0])
        for table in self.tables[1:]:
            if odd := set(row_keys(table)).symmetric_difference(self.keys):
                raise InputError(
                    "The imputations do not all have the same hypotheses: some lack "
                    f"{min(odd)[1:]}. Merge rare subgroups."
                )
        self.calibrations, self.coefficients = calibrations, list[dict[str, Any]]()
        self.numbers = np.array([key[0] for key in self.keys])
        self.corrected = self.table["test"].map(is_corrected).to_numpy(bool)
        self.complete = self._stack("df_denominator").mean(axis=0)
        # A grid's specifications seldom differ in this. A calibrator needs no n.
        kinds = [(id(own.strategy), *own[1:]) for own in calibrations]
        distinct = dict(zip(kinds, calibrations, strict=True))
        critical = {kind: own.critical(np.nan) for kind, own in distinct.items()}
        self.critical = np.array([critical[kind] for kind in kinds])
        self._pool()

    def _stack(self, column: str, kind: type = float) -> Array:
        return np.array([table[column].to_numpy(kind) for table in self.tables])

    def _several(self, rows: Array) -> Iterable[tuple[int, float, float, float]]:
        """Yield rows with several coefficients, and their F, increase and df."""
        found = [by_key(own.details, "coefficients") for own in self.each]
        log_p = self._stack("log_p_value")
        for row in rows:
            parts = [own.get(self.keys[row], {}) for own in found]
            if not all(own and own["levels"] == parts[0]["levels"] for own in parts):
                continue
            estimates, covariances = (
                np.array([own[name] for own in parts])
                for name in ("estimates", "covariance")
            )
            k, complete = estimates.shape[1], self.complete[row]
            if self.corrected[row]:  # The p-values allow for the data's df already.
                walds = np.array(list(map(wald_form, estimates, covariances)))
                own = chi_square_for(log_p[:, row], np.full(len(parts), k))
                covariances *= _correction(walds, own, k)[:, None, None]
                complete = np.inf
            if np.isfinite(covariances).all():
                total, increase, df = pool_several(estimates, covariances, complete)
                mean = estimates.mean(axis=0)
                pooled = {"estimates": mean.tolist(), "covariance": total.tolist()}
                self.coefficients.append(parts[0] | pooled)
                yield row, wald_form(mean, total) / k, increase, df

    def _agree(self) -> Array:
        """Mark the rows whose estimates mean the same in every imputation."""
        levels = [second_levels(own.details, self.keys) for own in self.each]
        agree = np.array([len(set(own)) == 1 for own in zip(*levels, strict=True)])
        for column in _MEANING:
            labels = self._stack(column, object).astype(str)
            agree &= (labels == labels[0]).all(axis=0)
        return agree

    def _pool(self) -> None:
        table, first = self.table, self.tables[0]
        estimates, variances = self._stack("estimate"), self._stack("std_error") ** 2
        statistics, df = self._stack("statistic"), self._stack("df")
        factors = _correction(estimates**2 / variances, statistics, 1)
        variances *= np.where(self.corrected, factors, 1)
        total, increase, degrees = pool_one(estimates, variances, self.complete)
        statistic = estimates.mean(axis=0) ** 2 / total
        # A model that holds no imputed value keeps its own test.
        same = np.isclose(statistics, statistics[0], _SAME, 0, equal_nan=True).all(0)
        same &= np.isclose(estimates, estimates[0], _SAME, 0, equal_nan=True).all(0)
        agree = self._agree()
        same &= agree | np.isnan(estimates[0])
        for row, *found in self._several(np.flatnonzero((df > 1).all(0) & ~same)):
            statistic[row], increase[row], degrees[row] = found
        statuses = self._stack("status", object)
        tested = (statuses == Status.OK.value).all(0) & np.isfinite(statistic) & ~same
        tested &= agree

        for column in _AVERAGED:
            table[column] = self._stack(column).mean(axis=0)
        table["n_obs"] = n_obs = table["n_obs"].to_numpy().round().astype(int)
        log_p = log_p_values(statistic, df[0], degrees)
        log_e = np.full(len(table), np.nan)
        for number in np.unique(self.numbers[tested]):
            rows = tested & (self.numbers == number)
            own = self.calibrations[number]
            log_e[rows] = own.log_e(log_p[rows], df[0, rows], n_obs[rows])
        table[["statistic", "df_denominator"]] = np.c_[statistic, degrees]
        table[["log_p_value", "log_e_value"]] = np.c_[log_p, log_e]
        table[["p_value", "e_value"]] = np.exp(np.c_[log_p, log_e])
        _add_errors(table, total, degrees, self.critical[self.numbers])
        table["test"] = np.where(self.corrected, "rubin_corrected", "rubin")
        table["caution"] = list(map(_usual_cautions, self._stack("caution", object).T))
        table["status"] = Status.OK.value

        lost = np.flatnonzero(~tested & ~same)
        table.loc[lost, [*NUMBERS, "df_denominator", "standardized"]] = np.nan
        table.loc[lost, ["test", "caution"]] = ""
        table.loc[lost, "status"] = list(map(_reason, statuses.T[lost]))
        table.loc[same] = first.loc[same]
        missing = np.where(tested, (increase + 2 / (degrees + 3)) / (1 + increase), 0)
        table["missing_information"] = np.where(
            table["p_value"].isna(), np.nan, missing
        )
        kept = {self.keys[row] for row in np.flatnonzero(same)}
        listed = by_key(self.each[0].details, "coefficients")
        self.coefficients += [own for key, own in listed.items() if key in kept]
        self.same = same

    def evidence(self, sentences: list[str], contrasts: pd.DataFrame) -> Evidence:
        """Return the pooled evidence. `sentences` describe the imputations."""
        details, notes = dict(self.each[0].details or {}), sentences
        if self.count > 1:
            details["imputed"] = True
            d1 = f", and the D1 test of several coefficients {cite(works.LI)}"
            d1 = d1 if self.table["df"][~self.same].max() > 1 else ""
            sentences = [
                *sentences,
                f"Results were pooled by Rubin's rules {cite(works.RUBIN)}, with "
                f"small-sample degrees of freedom {cite(works.BARNARD_RUBIN)}{d1}.",
            ]
            notes = [f"Pooled over {self.count} imputations by Rubin's rules."]
            if (most := self.table["missing_information"].max()) >= 0:
                notes[0] += f" Up to {most:.0%} of the information is missing."
        details["methods"] = [*details.get("methods", ()), *sentences]
        details["notes"] = [*details.get("notes", ()), *notes]
        details["coefficients"] = self.coefficients
        details |= contrast_details(contrasts)
        return replace(self.each[0], _table=self.table, details=details)

    def contrasts(self) -> pd.DataFrame:
        """Pool the contrasts of factors' levels. NaN if an imputation lacks one."""
        tables = self.contrast_tables
        table, labels = tables[0].copy(), ("level", "reference")
        if table.empty or self.count == 1:
            return table
        keys, parts = row_keys(table, *labels), []
        for own in tables:
            at = {key: row for row, key in enumerate(row_keys(own, *labels))}
            numbers = own[["estimate", "std_error", "ci_low", "ci_high"]].to_numpy(
                float
            )
            parts.append(
                np.vstack([numbers, [np.nan] * 4])[[at.get(k, -1) for k in keys]]
            )
        estimates, errors, low, high = np.transpose(parts, (2, 0, 1))
        places = {key: row for row, key in enumerate(self.keys)}
        rows = np.array([places[key[:-2]] for key in keys])
        critical, corrected = self.critical[self.numbers[rows]], self.corrected[rows]
        # A corrected test's interval shows the variance that allows for all its df.
        implied = np.fmax((high - low) ** 2 / 4 / critical, errors**2)
        variances = np.where(corrected & ~np.isnan(errors), implied, errors**2)
        complete = np.nan_to_num(self.complete[rows], nan=np.inf, posinf=np.inf)
        total, _, df = pool_one(
            estimates, variances, np.where(corrected, np.inf, complete)
        )
        table["estimate"] = np.where(np.isnan(total), np.nan, estimates.mean(axis=0))
        _add_errors(table, total, df, critical)
        table["n_obs"] = self.table["n_obs"].to_numpy()[rows]
        lost = np.isnan(total) & (table["status"] == Status.OK.value)
        table.loc[lost, "status"] = Status.NOT_ESTIMABLE.value
        table.loc[self.same[rows]] = tables[0].loc[self.same[rows]]
        return table


def _reason(statuses: Array) -> str:
    """Say why a hypothesis has no pooled test."""
    others = (status for status in statuses if status != Status.OK.value)
    return next(others, Status.NOT_ESTIMABLE.value)


def _add_errors(table: pd.DataFrame, total: Array, df: Array, critical: Array) -> None:
    table["std_error"] = errors = np.sqrt(total)
    reach = -special.stdtrit(df, special.chdtrc(1, critical) / 2) * errors
    table["ci_low"] = table["estimate"] - reach
    table["ci_high"] = table["estimate"] + reach


class InfluenceSum:
    """Pools one hypothesis's influences, as its imputations stream past.

    The result is their mean, stretched to the variance U, and after it the imputations'
    scaled deviations, whose squares add up to (1 + 1/m) B.
    """

    def __init__(self, first: Influence) -> None:
        self.first = first._replace(values=first.values[:0])
        self.n_units = first.n_units
        self.sums: dict[Hashable, tuple[Units, Array]] = {}
        self.estimates: list[Array] = []
        self.variances = np.zeros(len(first.estimates))

    def add(self, influence: Influence) -> None:
        """Add an imputation."""
        scale, units = influence.scale / self.first.scale, influence.units
        values = influence.values * scale
        self.estimates.append(influence.estimates * scale)
        self.variances += np.einsum("kn,kn->k", values, units.signed(values))
        self.n_units = min(self.n_units, influence.n_units)
        if units.key in self.sums:
            values += self.sums[units.key][1]
        self.sums[units.key] = units, values

    def pooled(self) -> Influence:
        """Return the influence on the pooled estimate."""
        common = CommonUnits([units for units, _ in self.sums.values()])
        parts = [common.gather(values, units) for units, values in self.sums.values()]
        values, estimates = np.sum(parts, 0), np.transpose(self.estimates)
        m = len(self.estimates)
        squares = np.einsum("kn,kn->k", values, common.units.signed(values))
        values *= np.sqrt(np.abs(self.variances / m / squares))[:, None]
        mean = estimates.mean(axis=1)
        deviations = (estimates - mean[:, None]) * np.sqrt((1 + 1 / m) / max(m - 1, 1))
        return self.first._replace(
            estimates=mean,
            values=np.hstack([np.nan_to_num(values), deviations]),
            units=replace(common.units, imputations=m),
            n_units=int(min(self.n_units, common.count)),
        )
