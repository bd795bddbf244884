"""One hypothesis for each finding, over all its specifications."""

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted
from typing_extensions import Self

from skeval._analysis.correlation import Replay
from skeval._analysis.joint_score import JointScore, PooledReplay, joint_scores
from skeval._data.frames import check_columns
from skeval._inference.tails import log_p_values
from skeval._results.evidence import Evidence
from skeval._results.findings import Findings, columns_apart, join_cautions
from skeval._results.frame import EvidenceFrame, find_evidence
from skeval._results.outline import outline
from skeval._testers.base import EvidenceStep, hand_over
from skeval._utils.checks import check_option, listing
from skeval._utils.codes import Caution, Status
from skeval._utils.notices import exclusive, warn
from skeval._utils.typing import Array
from skeval.exceptions import ApproximationWarning, InputError, StatusWarning
from skeval.strategies import Average, Calibrator, Strategy
from skeval.strategies._average import log_mean

# With fewer clusters, the correlation between outcomes is too rough a guide.
_FEW_CLUSTERS = 50
_OTHER_METHOD = "Pool(method='e_value')"


def _check_at_least(at_least: Any, method: str) -> int | float:
    """Return a count as an int, and a share as a float."""
    number = isinstance(at_least, Real) and not isinstance(at_least, bool)
    is_count = isinstance(at_least, Integral)
    if not (number and (at_least >= 1 if is_count else 0 < at_least <= 1)):
        raise InputError(
            "at_least must be a count of 1 or more, as an int, or a share in (0, 1], "
            f"as a float; got {at_least!r}."
        )
    if method == "score" and not (is_count and at_least == 1):
        raise InputError(f"at_least={at_least!r} needs method='e_value'.")
    return int(at_least) if is_count else float(at_least)


def _partial_conjunction(log_e: Array, at_least: int | float) -> float:
    """Return the log mean of the S - r + 1 smallest of S e-values.

    If fewer than r are real, S - r + 1 are null, and their mean is no smaller.
    """
    needed = at_least
    if isinstance(at_least, float):  # Rounded, since 0.07 * 100 is more than 7.
        needed = max(math.ceil(round(at_least * len(log_e), 9)), 1)
    count = len(log_e) - int(needed) + 1
    if count < 1:
        return -np.inf
    return float(special.logsumexp(np.sort(log_e)[:count]) - np.log(count))


def _by_e_value(findings: Findings, at_least: int | float) -> pd.DataFrame:
    table, sizes = findings.table(), np.bincount(findings.homes)
    log_e = np.where(findings.tested, findings.rows["log_e_value"], -np.inf)
    in_order = log_e[np.argsort(findings.homes, kind="stable")]
    groups = np.split(in_order, np.cumsum(sizes)[:-1])
    pooled = [_partial_conjunction(own, at_least) for own in groups]
    table["log_e_value"] = np.where(table["n_pooled"], pooled, np.nan)
    return table.assign(n_pooled=sizes)


def _calibrate(strategy: Strategy, log_p: Array) -> Array:
    if isinstance(strategy, Average):
        members = dict(strategy.strategies).values()
        return log_mean([_calibrate(member, log_p) for member in members])
    if not isinstance(strategy, Calibrator):
        raise InputError(
            f"The joint score has only a p-value, which {type(strategy).__name__} "
            f"cannot use. Give the tester a calibrator, or use {_OTHER_METHOD}."
        )
    return strategy.log_calibrate(log_p)


def _names(table: pd.DataFrame) -> str:
    pairs = zip(table["outcome"], table["treatment"], strict=True)
    return listing(dict.fromkeys(f"{y} ~ {x}" for y, x in pairs), 3)


def _rows_for_score(source: Any, table: pd.DataFrame) -> Replay:
    if len(unsigned := table[table["df"] > 1]):
        raise InputError(
            f"The tests of {_names(unsigned)} have several degrees of freedom, and so "
            f"no sign to add up. Use {_OTHER_METHOD}."
        )
    if not (isinstance(source, EvidenceFrame) and isinstance(source.rows, Replay)):
        raise InputError(
            "Pool(method='score') needs the rows, to estimate how the tests "
            "correlate. Put it directly after the tester in a pipeline, or fit it to "
            f"the frame from the tester's fit_transform. Without the rows, use "
            f"{_OTHER_METHOD}."
        )
    return source.rows


def _by_score(findings: Findings, scores: list[JointScore]) -> pd.DataFrame:
    table, df = findings.table(), findings.extreme("df_denominator", np.fmin)
    statistics, log_p, log_e = np.full((3, len(table)), np.nan)
    vanished, opposed = np.zeros((2, len(table)), dtype=bool)
    for score in scores:
        at = score.influence.row
        vanished[at], opposed[at] = np.isnan(score.statistic), score.opposed
        if not vanished[at]:
            own = log_p_values(np.array([score.statistic]), np.ones(1), df[at])
            statistics[at], log_p[at] = score.statistic, own[0]
            log_e[at] = _calibrate(score.influence.strategy, own)[0]
    untested = np.isnan(statistics)
    table = table.assign(
        statistic=statistics,
        df=np.where(untested, np.nan, 1),
        df_denominator=np.where(untested, np.nan, df),
        log_p_value=log_p,
        log_e_value=log_e,
    )
    table.loc[vanished, "status"] = Status.NOT_ESTIMABLE.value
    _warn_of_signs(table[vanished], table[opposed & ~vanished])
    _caution_few_clusters(table, ~untested & (findings.distinct("outcome", len) > 1))
    return table


def _warn_of_signs(vanished: pd.DataFrame, opposed: pd.DataFrame) -> None:
    remedy = (
        "as when an outcome or a treatment is coded in reverse. Code them all in one "
        f"direction, keep them apart with by=, or use {_OTHER_METHOD}."
    )
    if len(vanished):
        warn(
            f"The tests of {_names(vanished)} cancel, and so are not_estimable, "
            f"{remedy}",
            StatusWarning,
        )
    if len(opposed):
        warn(
            f"Some tests of {_names(opposed)} correlate negatively with the rest, and "
            f"so weaken their sum, {remedy}",
            ApproximationWarning,
        )


def _caution_few_clusters(table: pd.DataFrame, several_outcomes: Array) -> None:
    few = several_outcomes & (table["n_clusters"] < _FEW_CLUSTERS)
    if few.any():
        table.loc[few, "caution"] = [
            join_cautions([cell, Caution.FEW_CLUSTERS.value])
            for cell in table.loc[few, "caution"]
        ]
        warn(
            f"The findings {_names(table[few])} pool outcomes on under {_FEW_CLUSTERS} "
            "clusters, too few to say how outcomes correlate. Their p-values may be "
            f"too small. Add 'outcome' to by=, or use {_OTHER_METHOD}.",
            ApproximationWarning,
        )


class Pool(EvidenceStep, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Turn the rows of each finding into one hypothesis.

    It stands between a tester or `Multiverse` and a selector, which then controls
    its error rate over findings, however often each one was specified.

    Parameters
    ----------
    by : str or list of str, optional
        The columns of the results to keep apart: ``outcome``, ``treatment``, or
        ``param_`` columns with or without that prefix. The default is the outcome
        and the treatment. ``effect`` and ``subgroup`` are always kept apart.
    method : {"score", "e_value"}, default="score"
        ``"score"`` adds up the signed statistics, and allows for their correlation.
        Its null is no effect in any specification, and it seeks a consistent sign.
        It needs the frame from a tester's `fit_transform`, and rows with one degree
        of freedom. ``"e_value"`` takes the mean e-value, in which an untested row
        counts as 0. It holds under any dependence, and gives no p-value.
    at_least : int or float, default=1
        With ``"e_value"``, a discovery claims an effect, of either sign, in at
        least this many of the finding's rows. A float is a share of them.

    Attributes
    ----------
    results_ : DataFrame
        A row for each finding, with no estimate. ``n_pooled`` counts the rows in
        its test, and ``n_positive`` and ``n_negative`` the signs of their estimates.
    e_values_, evidence_
        As for `EValueTester`.

    References
    ----------
    Simonsohn, Simmons and Nelson (2020). Specification curve analysis. Nature Human
    Behaviour 4, 1208-1214.

    Vovk and Wang (2021). E-values: calibration, combination and applications. Annals
    of Statistics 49, 1736-1754.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from skeval import EValueTester, Multiverse, Pool, subsets
    >>> from skeval.datasets import load_nhanes
    >>> frame = load_nhanes().frame
    >>> grid = {"controls": subsets(["age", "sex"])}
    >>> multiverse = Multiverse(EValueTester(treatments="tobacco"), grid)
    >>> pipe = make_pipeline(multiverse, Pool()).fit(frame, frame["tired"])
    >>> pipe[-1].results_[["treatment", "n_pooled", "n_positive"]]
      treatment  n_pooled  n_positive
    0   tobacco         4           4
    """

    def __init__(
        self,
        by: Any = None,
        *,
        method: Literal["score", "e_value"] = "score",
        at_least: int | float = 1,
    ) -> None:
        self.by = by
        self.method = method
        self.at_least = at_least

    def fit(self, X: Any, y: Any = None) -> Self:
        """Test each finding.

        Parameters
        ----------
        X : DataFrame or Evidence
            A tester's output. With ``method="e_value"``, its evidence will do.
        y : ignored

        Returns
        -------
        self
        """
        with exclusive():
            self._fit(X)
        return self

    def _fit(self, X: Any) -> None:
        check_option(self.method, "method", ("score", "e_value"))
        at_least = _check_at_least(self.at_least, self.method)
        source = _source(X)
        rows, replay = source.results, None
        apart = columns_apart(rows, self.by)
        findings = Findings(rows, apart)
        if self.method == "score":
            own = _rows_for_score(X, rows)
            scores = joint_scores(own, findings.homes, rows["statistic"].to_numpy())
            table = _by_score(findings, scores)
            replay = PooledReplay(scores, len(table), own.n_rows)
        else:
            table = _by_e_value(findings, at_least)
        with np.errstate(over="ignore"):
            for name in ("p_value", "e_value"):
                table[name] = np.exp(table[f"log_{name}"])
        table["test"] = np.where(table["e_value"].isna(), "", f"pooled_{self.method}")

        for stale in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        if isinstance(X, pd.DataFrame):
            check_columns(self, X, reset=True)
        pool = {"method": self.method, "at_least": at_least, "by": apart}
        details = {**(source.details or {}), "pool": pool | {"outline": outline(rows)}}
        self._keep(replace(source, _table=table, intervals="", details=details))
        hand_over(self, lambda: replay)

    def transform(self, X: Any) -> Any:
        """Return X with the pooled evidence attached; or for evidence, that alone.

        Parameters
        ----------
        X : DataFrame, array-like or Evidence
            With the columns that `fit` saw.

        Returns
        -------
        DataFrame or Evidence
        """
        check_is_fitted(self)
        return self.evidence_ if isinstance(X, Evidence) else super().transform(X)


def _source(X: Any) -> Evidence:
    evidence = find_evidence(X)
    if evidence is None:
        raise InputError(
            "Pool found no evidence in its input. Put an EValueTester or a Multiverse "
            "directly before it in the pipeline. A saved table goes through "
            "Evidence.load, and then needs method='e_value'."
        )
    if "pool" in (evidence.details or {}):
        raise InputError(
            "This evidence is pooled already. Pool the tester's own, once, and name "
            "in by= what is to be kept apart."
        )
    return evidence
