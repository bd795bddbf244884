"""Turn the sums over independent samples into one estimate, test and e-value."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import special

from skeval._evidence.columns import COLUMNS, CONTRAST_COLUMNS, KEYS, NUMBERS
from skeval._evidence.contrasts import contrast_details
from skeval._evidence.evidence import Evidence
from skeval._evidence.sums import Sums, Total
from skeval._inference.base import wald_form
from skeval._inference.bias import Estimate
from skeval._inference.guard import Guard
from skeval._inference.intervals import critical_statistic
from skeval._inference.leverage import t_for
from skeval._inference.model import FittedModel
from skeval._inference.tails import chi_square_for, log_p_values
from skeval._text.phrases import texts
from skeval._utils.checks import listing
from skeval._utils.codes import Caution, Status
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, StatusWarning
from skeval.strategies import MixtureCalibrator, Strategy
from skeval.strategies._anytime import is_anytime_valid, needs_rows

# A bias of 0.25 standard errors makes p < 0.001 1.4 times too frequent, and one of 0.5
# 2.7 times. The first gets a caution. If the second is known, there is no test.
_DOUBTFUL_BIAS, _RUINOUS_BIAS = 0.25, 0.5
# These faults of a sample's variance or model remain, however many are averaged.
_LASTING = {
    Caution.UNEQUAL_VARIANCE,
    Caution.OVERDISPERSION,
    Caution.FEW_EFFECTIVE_ROWS,
    Caution.FEW_CLUSTERS,
    Caution.DEPENDENT_ROWS,
    Caution.LONE_CLUSTER,
    Caution.SEVERAL_PEAKS,
    Caution.NOT_COUNTS,
    Caution.ORDERED_OUTCOME,
}
# These say that a sample is small. With so many times the rows, the whole is not.
_FADING = {
    Caution.FEW_EVENTS,
    Caution.RARE_TREATMENT,
    Caution.SKEWED,
    Caution.MODEST_SAMPLE,
}
_MANY_SAMPLES = 10
_LEAST_USED = 0.9  # A test that uses less of its rows than this gets a warning.
_AVERAGED = "Estimates were averaged over "


class _Tests(NamedTuple):
    """All of a `FittedModel` that a strategy reads, unless it needs the rows."""

    log_p_values: Array
    statistics: Array
    df: Array
    n_obs: Array
    df_residual: float = np.inf


class Calibration(NamedTuple):
    """How a test that comes without its rows becomes an e-value and an interval."""

    strategy: Strategy
    confidence: float | None
    ordinary_intervals: bool

    @classmethod
    def of(
        cls, strategy: Any, confidence: float | None = 0.95, ordinary: bool = False
    ) -> "Calibration":
        """Fill in the default strategy, and refuse one that needs the rows."""
        strategy = MixtureCalibrator() if strategy is None else strategy
        if not isinstance(strategy, Strategy) or needs_rows(strategy):
            raise InputError(
                "Merged estimates have a test but no rows, so the strategy must be a "
                f"calibrator or AnytimeValid; got {strategy!r}."
            )
        return cls(strategy, confidence, ordinary)

    def log_e(self, log_p: Array, df: Array, n_obs: Array) -> Array:
        """Return the log e-values of some tests."""
        tests = _Tests(log_p, chi_square_for(log_p, df), df, n_obs)
        return self.strategy.log_e_values(cast(FittedModel, tests))

    def critical(self, n_obs: float) -> float:
        """Return the chi-square, with one df, at which intervals end."""
        if self.confidence is None:
            return np.nan
        if self.ordinary_intervals:
            return float(special.chdtri(1, 1 - self.confidence))
        one = np.ones(1)
        return critical_statistic(
            lambda x: self.log_e(log_p_values(x, one, np.inf), one, n_obs * one),
            self.confidence,
        )

    def words(self) -> str:
        """Say what the intervals are."""
        if self.confidence is None:
            return ""
        if self.ordinary_intervals:
            return f"{100 * self.confidence:g}% confidence, not adjusted for selection"
        name = type(self.strategy).__name__
        return f"{100 * self.confidence:g}% e-confidence, from {name}"


def _guard(found: Estimate) -> Guard:
    """Return the guard of the first estimate. It is idle unless the samples had one."""
    assert found.pooled is not None
    pooled = np.sqrt(found.pooled[:1, 0] / found.covariance[0, 0])
    return Guard(np.array(found.skews[:1]), pooled, 1.0, np.array(found.skews[1:]))


def _form(found: Estimate) -> float:
    """Return the Wald form. For several estimates, the lesser of the two variances'."""
    assert found.pooled is not None
    if len(found.values) == 1:
        t = found.values / np.sqrt(found.covariance[0, 0])
        return float(_guard(found).shrink(t)[0] ** 2)
    forms = [wald_form(found.values, own) for own in (found.covariance, found.pooled)]
    return float(np.fmin.reduce(forms))


def _cautions(total: Total, more: dict[Caution, bool]) -> str:
    """Keep the cautions of at least half of the samples, if they hold for the whole."""
    count = total.sums["samples"]
    kept = _LASTING | _FADING if count < _MANY_SAMPLES else _LASTING
    found = {own: 2 * total.cautions[own.value] >= count for own in kept} | more
    return " ".join(own.value for own in Caution if found.get(own))


def _can_be_biased(cells: Mapping[str, Any]) -> bool:
    """Least squares has no bias, and marginal effects have next to none."""
    identity = texts([cells["link"]])[0] in ("identity", "")
    linear = identity and cells["family"] == "gaussian"
    return not (linear or cells["effect"] == "marginal")


def _conclude(total: Total) -> tuple[dict[str, Any], Estimate | None]:
    """Return a hypothesis's row up to its test, and its estimates if it has all."""
    sums = total.sums
    row = {**total.cells, "status": total.status, "caution": "", "test": ""}
    row |= {name: sums.get(name, np.nan) for name in ("n_events", "n_clusters")}
    row["n_obs"] = round(sums.get("n_obs", sums["seen"]))
    if total.lost or not total.effects:
        return row, None
    found, whole = total.effects.solve()
    varied = sums["weight"] - sums.get("constant", 0)
    found, k = found.times(varied / sums["weight"]), len(found.values)
    biases = np.array([sums["known"], sums["suspected"]]) * _can_be_biased(row)
    biases /= np.sqrt(sums["squared_errors"])
    if biases[0] > _RUINOUS_BIAS:
        return row | {"status": Status.SMALL_BATCHES.value}, None
    if not np.isfinite(form := _form(found)):
        return row | {"status": Status.TOO_FEW_CLUSTERS.value}, None
    df = np.trace(total.effects.matrices[1]) ** 2 / sums["satterthwaite"]
    more = {
        Caution.SUMMED_BIAS: biases.sum() > _DOUBTFUL_BIAS,
        Caution.PARTLY_ESTIMABLE: not whole,
    }
    row |= {"status": Status.OK.value, "caution": _cautions(total, more)}
    row |= {"test": "merged", "df": k, "df_denominator": df}
    row["statistic"] = statistic = form / k if np.isfinite(df) else form
    row["log_p_value"] = log_p_values(np.array([statistic]), np.array([k]), df)[0]
    if row["is_factor"]:
        row["reference"] = total.effects.names.get(total.effects.levels[0])
    if not whole:
        return row, None
    if k == 1:
        row["estimate"] = found.values[0]
        row["std_error"] = np.sqrt(found.covariance[0, 0])
        row["standardized"] = found.values[0] * sums["standardizer"] / varied
    return row, found._replace(df=df, biases=(*biases.tolist(),))


def _ends(found: Estimate, critical: float) -> Array:
    """Return each estimate's interval."""
    errors = np.sqrt(np.diag(found.covariance))[:, None]
    reach = t_for(critical, np.array([found.df]))
    reach = _guard(found).invert(reach) if len(errors) == 1 else reach
    return found.values[:, None] + errors * reach * [-1, 1]


def _contrasts(
    total: Total, row: dict[str, Any], found: Estimate, ends: Array
) -> Iterator[dict[str, Any]]:
    """Yield a row for each level of a factor, against its reference."""
    assert total.effects is not None
    if total.effects.names and row["effect"] != "heterogeneity":
        reference, *levels = total.effects.labels()
        errors = np.sqrt(np.diag(found.covariance))
        # A multinomial model's come by class, and are shown by level.
        by_class = np.arange(len(levels)).reshape(-1, len(total.effects.levels) - 1)
        for at in by_class.T.ravel():
            numbers = zip(
                NUMBERS, (found.values[at], errors[at], *ends[at]), strict=False
            )
            yield row | dict(numbers, level=levels[at], reference=reference)


def _coefficients(total: Total, found: Estimate) -> dict[str, Any]:
    """Describe the estimates as plain data, from which they can be merged again."""
    assert total.effects is not None
    number = int(total.cells.get("specification", 0))
    return {
        "key": [number, *texts(total.cells[name] for name in KEYS)],
        "levels": list(total.effects.levels) if total.effects.names else [],
        "groups": list(total.effects.groups),
        "estimates": found.values.tolist(),
        "covariance": found.covariance.tolist(),
        "biases": list(found.biases),
    }


def _details(sums: Sums, strategy: Strategy) -> dict[str, Any]:
    """Replace the details that describe one sample by those of the merge."""
    stale = "anytime_valid", "contrasts"
    details = {name: own for name, own in sums.details.items() if name not in stale}
    details["strategies"] = [type(strategy).__name__]
    if is_anytime_valid(strategy):
        details["anytime_valid"] = True
    samples = "one sample" if sums.count == 1 else f"{sums.count:,} independent samples"
    sentence = f"{_AVERAGED}{samples}, in proportion to size"
    totals = (t for t in sums.totals.values() if t.effects and _can_be_biased(t.cells))
    if any(not own.sums["suspected"] for own in totals):
        sentence += ", and those of generalised linear models were corrected for bias"
    for where in ("notes", "methods"):
        others = [s for s in details.get(where, ()) if not s.startswith(_AVERAGED)]
        details[where] = [*others, f"{sentence}."]
    return details


def warn_of_unused_rows(sums: Sums) -> None:
    """Warn of tests that many rows were left out of, for lack of an estimate."""
    names = [
        f"{own.cells['outcome']} ~ {own.cells['treatment']}"
        for own in sums.totals.values()
        if own.effects and own.sums["n_obs"] < _LEAST_USED * own.sums["seen"]
    ]
    if names:
        warn(
            f"The tests of {listing(dict.fromkeys(names), 3)} leave out over "
            f"{1 - _LEAST_USED:.0%} of their rows (see n_obs), which are in batches or "
            "sources that give no estimate. Each needs several rows or clusters at "
            "each level of the treatment. Make them larger, and do not sort by it.",
            StatusWarning,
        )


def conclude(sums: Sums, calibration: Calibration) -> tuple[Evidence, pd.DataFrame]:
    """Return the evidence of all the samples together, and its factors' contrasts."""
    rows, coefficients, levels = [], [], list[dict[str, Any]]()
    critical: dict[int, float] = {}
    with np.errstate(all="ignore"):
        for total in sums.totals.values():
            row, found = _conclude(total)
            rows.append(row)
            if found is None:
                continue
            if (n := row["n_obs"]) not in critical:
                critical[n] = calibration.critical(n)
            ends = _ends(found, critical[n])
            if len(ends) == 1:
                row["ci_low"], row["ci_high"] = ends[0]
            levels += _contrasts(total, row, found, ends)
            coefficients.append(_coefficients(total, found))
        choices = [c for c in rows[0] if c not in COLUMNS and c != "is_factor"]
        table = _as_table(rows, [*choices, *COLUMNS])
        tested = table["log_p_value"].notna()
        tests = table.loc[tested, ["log_p_value", "df", "n_obs"]].to_numpy(float).T
        table.loc[tested, "log_e_value"] = calibration.log_e(*tests)
        for name in ("p_value", "e_value"):
            table[name] = np.exp(table[f"log_{name}"])
    details = _details(sums, calibration.strategy) | {"coefficients": coefficients}
    by_level = _as_table(levels, [*CONTRAST_COLUMNS, "specification"])
    details |= contrast_details(by_level)
    evidence = Evidence(
        table,
        adjusters=sums.adjusters,
        intervals=calibration.words(),
        largest_e_value=calibration.strategy.largest_e_value(),
        details=details,
    )
    return evidence, by_level[CONTRAST_COLUMNS]


def _as_table(rows: list[dict[str, Any]], names: list[str]) -> pd.DataFrame:
    """Make a frame whose labels stay as they are, be they tuples or integers."""
    numeric = {*NUMBERS, "df_denominator", "n_clusters", "n_events", "standardized"}
    columns = {}
    for name in names:
        kind, blank = (float, np.nan) if name in numeric else (object, None)
        if name in ("n_obs", "specification"):
            kind, blank = int, 0
        columns[name] = np.fromiter((row.get(name, blank) for row in rows), kind)
    return pd.DataFrame(columns)
