"""Combine the evidence of several analyses."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.columns import COLUMNS, KEYS, choice_columns
from skeval._evidence.estimates import Calibration, conclude, warn_of_unused_rows
from skeval._evidence.evidence import Evidence
from skeval._evidence.frame import find_evidence
from skeval._evidence.names import hypothesis_names
from skeval._evidence.sources import read_sums
from skeval._evidence.sums import NOT_ATTEMPTED
from skeval._utils.checks import check_option, listing
from skeval._utils.codes import Caution, Status
from skeval._utils.notices import warn
from skeval.exceptions import ApproximationWarning, InputError, StatusWarning
from skeval.strategies import Strategy
from skeval.strategies._average import log_mean

# Sources whose log p-values agree to these decimals were fitted to the same data.
_SAME_DIGITS = 7


def _read(source: Any) -> Evidence:
    evidence = find_evidence(source)
    if evidence is None:
        raise InputError(
            "merge_evidence takes fitted testers, pipelines with one, or Evidence; got "
            f"{type(source).__name__}. A file goes through Evidence.load, and a table "
            "through Evidence.from_frame."
        )
    return evidence


def _agreed(values: pd.Series) -> Any:
    distinct = values.dropna().unique()
    return distinct[0] if len(distinct) == 1 else None


def _adjusters(sources: list[Evidence]) -> tuple[Hashable, ...] | None:
    """Return the controls and subgroups of all the sources, if all are known."""
    if any(source.adjusters is None for source in sources):
        return None
    return tuple(dict.fromkeys(n for source in sources for n in source.adjusters or ()))


def _details(sources: list[Evidence], how: str) -> dict[str, Any]:
    """Record the merge, and the little that still describes all of its sources."""
    details: dict[str, Any] = {"merged": {"how": how, "n_sources": len(sources)}}
    known = [source.details or {} for source in sources]
    if all(own.get("strategies") for own in known):
        names = (name for own in known for name in own["strategies"])
        details["strategies"] = list(dict.fromkeys(names))
    pools = [own.get("pool") for own in known]
    if pools[0] and all(pool == pools[0] for pool in pools):
        details["pool"] = pools[0]
    return details


def _fingerprint(table: pd.DataFrame) -> bytes:
    """Return a source's p-values, or if it is pooled its e-values, in any order."""
    logs = table["log_p_value"][table["log_p_value"] < 0]  # Many tests can give p = 1.
    if logs.empty and "n_pooled" in table:
        logs = table["log_e_value"][np.isfinite(table["log_e_value"])]
    return np.sort(logs.round(_SAME_DIGITS)).tobytes()


def _by_e_values(
    sources: list[Evidence], tables: list[pd.DataFrame], how: str
) -> Evidence:
    """Take the mean or the product of each hypothesis's e-values."""
    names = [name for table in tables for name in hypothesis_names(table)]
    rows = pd.factorize(pd.Series(names, dtype=object))[0]
    origin = np.arange(len(tables)).repeat([len(table) for table in tables])
    pooled = pd.concat([t.astype(object) for t in tables], ignore_index=True)

    logs = np.full((len(tables), rows.max(initial=-1) + 1), np.nan)
    logs[origin, rows] = pooled["log_e_value"].astype(float)
    gaps, neutral = np.isnan(logs), np.full(logs.shape, how == "product")
    neutral[origin, rows] &= pooled["status"].isin(NOT_ATTEMPTED)
    logs[gaps] = np.where(neutral, 0, -np.inf)[gaps]
    untested = gaps.all(axis=0)
    if partial := (gaps.any(axis=0) & ~untested).sum():
        warn(
            f"{partial} of {logs.shape[1]} hypotheses are absent or untested in some "
            "source. They are kept; check that the names match.",
            StatusWarning,
        )
    groups = pooled.groupby(rows)
    first = groups.head(1).reset_index(drop=True)
    table = first[choice_columns(first) + KEYS].reindex(
        columns=choice_columns(first) + COLUMNS
    )
    with np.errstate(all="ignore"):
        merged = log_mean(list(logs)) if how == "mean" else logs.sum(axis=0)
        table["log_e_value"] = np.where(untested, np.nan, merged)
        table["e_value"] = np.exp(table["log_e_value"])
    for name in ("family", "link", "event", "reference"):
        table[name] = groups[name].agg(_agreed)
    counts = pooled["n_obs"].astype(float).groupby(rows)
    table["n_obs"] = counts.max() if how == "mean" else counts.sum(min_count=1)
    table["status"] = np.where(untested, first["status"], "ok")
    table["test"] = ""
    table["caution"] = groups["caution"].agg(
        lambda cells: " ".join(dict.fromkeys(" ".join(cells).split()))
    )
    bounds = [source.largest_e_value for source in sources]
    return Evidence(
        table,
        adjusters=_adjusters(sources),
        largest_e_value=float(np.mean(bounds) if how == "mean" else np.prod(bounds)),
        details=_details(sources, how),
    )


def _by_estimate(sources: list[Evidence], strategy: Strategy | None) -> Evidence:
    """Test the average of each hypothesis's estimates."""
    if strategy is None and any(
        (s.details or {}).get("anytime_valid") for s in sources
    ):
        raise InputError(
            "A source is from AnytimeValid, so its size may depend on its results. "
            "Give strategy=AnytimeValid(planned_rows), for all the sources' rows."
        )
    sums = read_sums(sources)
    evidence = conclude(sums, Calibration.of(strategy))[0]
    if absent := sum(len(source) < len(evidence) for source in sources):
        warn(
            f"{absent} of {len(sources)} sources lack some hypotheses. Those rest on "
            "the other sources; check that the names match.",
            StatusWarning,
        )
    warn_of_unused_rows(sums)
    _warn_of_trouble(evidence.results)
    return evidence


def _warn_of_trouble(table: pd.DataFrame) -> None:
    if statuses := sorted(set(table["status"]) - {Status.OK.value}):
        warn(
            f"{table['e_value'].isna().sum()} of {len(table)} hypotheses have no "
            f"merged test, with the statuses {listing(statuses)}. An average needs an "
            "estimate from each source, and for several coefficients their covariance. "
            "Fit the sources with partial_fit, or use how='product'.",
            StatusWarning,
        )
    if biased := table["caution"].str.contains(Caution.SUMMED_BIAS.value).sum():
        warn(
            f"For {biased} of {len(table)} hypotheses, the sources have so few events "
            "that their small biases add up (see the caution column). Fit the sources "
            "with partial_fit, which corrects them, or use how='product'.",
            ApproximationWarning,
        )


def merge_evidence(
    testers: Iterable[Any], how: str = "mean", *, strategy: Strategy | None = None
) -> Evidence:
    """Merge the evidence of several analyses, matching hypotheses by name.

    Parameters
    ----------
    testers : iterable of fitted testers, pipelines or Evidence
        The analyses.
    how : {"mean", "product", "estimate"}, default="mean"
        The mean of the e-values is always valid. The others are for independent
        samples, which share no row or cluster. ``estimate`` tests the average of
        their estimates, weighted by their rows. Where the effect is alike in all, it
        finds far more than the product of their e-values.
    strategy : calibrator or AnytimeValid, optional
        With ``estimate``, how that test becomes an e-value and a 95% interval; by
        default `MixtureCalibrator`.

    Returns
    -------
    Evidence
        On every hypothesis of any source. A mean or product has no estimates or
        p-values. A source that lacks a test gives it 0. In a product it gives 1,
        if the hypothesis is absent or the design alone ruled the test out, and in an
        average of estimates it is then left out.

    Examples
    --------
    >>> from skeval import EValueTester, merge_evidence
    >>> from skeval.datasets import make_multiverse
    >>> cohorts = [make_multiverse(effects=[[0.2]], random_state=s) for s in (0, 1)]
    >>> testers = [EValueTester().fit(X, y) for X, y, _ in cohorts]
    >>> merge_evidence(testers, how="product")
    <Evidence on 1 hypotheses>
    >>> merge_evidence(testers, how="estimate").results["estimate"].round(1).tolist()
    [0.2]
    """
    check_option(how, "how", ("mean", "product", "estimate"))
    if strategy is not None and how != "estimate":
        raise InputError(f"strategy needs how='estimate'; got how={how!r}.")
    if not isinstance(testers, Iterable):
        raise InputError(f"testers must be a list; got {type(testers).__name__}.")
    sources = [_read(source) for source in testers]
    tables = [source.results for source in sources]
    if len({tuple(sorted(choice_columns(table))) for table in tables}) != 1:
        raise InputError(
            "merge_evidence needs at least one source, and all with the same "
            "param_ columns."
        )
    if how != "mean":
        prints = [own for own in map(_fingerprint, tables) if own]
        if len(set(prints)) < len(prints):
            raise InputError(
                "Two sources have the same results, so their data are not "
                "independent. Use how='mean'."
            )
    if how == "estimate":
        return _by_estimate(sources, strategy)
    return _by_e_values(sources, tables, how)
