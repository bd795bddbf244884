"""Find the table that a display draws, and put its rows into words."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skeval._data.frames import as_frame, has_names
from skeval._results.columns import COLUMNS, param_columns
from skeval._results.evidence import Evidence
from skeval._results.frame import find_evidence
from skeval._results.phrases import measure, texts
from skeval._selectors.base import BaseSelector
from skeval._testers.base import BaseTester
from skeval._utils.checks import listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError


def _steps(estimator: Any) -> Iterator[Any]:
    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            yield from _steps(step)
    else:
        yield estimator


def find_results(estimator: Any) -> tuple[pd.DataFrame, str, BaseSelector | None]:
    """Return the last results table, what its intervals are, and its selector."""
    kinds = BaseSelector, BaseTester, Evidence
    found = [step for step in _steps(estimator) if isinstance(step, kinds)]
    if not found:
        raise InputError(
            "from_estimator takes a fitted selector, tester or Multiverse, a Pipeline "
            f"with one, or Evidence; got {type(estimator).__name__}. A results table "
            "goes to the display's constructor; of a search, pass best_estimator_."
        )
    last = found[-1]
    if isinstance(last, Evidence):
        return last.results, last.intervals, None
    check_is_fitted(last, "results_")
    intervals = getattr(find_evidence(last), "intervals", "")
    return last.results_, intervals, last if isinstance(last, BaseSelector) else None


def read_table(results: Any, needed: Sequence[str], remedy: str) -> pd.DataFrame:
    """Return a copy of a table that has rows, and the columns needed."""
    if not has_names(results):
        raise InputError(
            f"results must be a DataFrame; got {type(results).__name__}. {remedy}"
        )
    table = as_frame(results).copy()
    if absent := [name for name in needed if name not in table]:
        raise InputError(f"The table lacks {listing(absent)}. {remedy}")
    if not len(table):
        raise InputError(f"The table has no rows to draw. {remedy}")
    return table


def numbers(table: pd.DataFrame, column: str) -> Array:
    """Return a column as floats: all NaN, if the table lacks it."""
    if column not in table:
        return np.full(len(table), np.nan)
    try:
        return table[column].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"Column {column!r} must be numbers: {error}") from None


def discoveries(table: pd.DataFrame) -> Array:
    """Mark the discoveries. A tester's table has none."""
    return numbers(table, "rejected") == 1


def read_estimates(results: Any) -> pd.DataFrame:
    """Return a copy of a results table, with each row's ``measure`` and ``ratio``."""
    remedy = (
        "Pass the results_ of a tester or of its selector, or use from_estimator. For "
        "your own e-values or p-values, use EvidenceDisplay."
    )
    table = read_table(results, ["outcome", "treatment", "estimate"], remedy)
    table = table.assign(**{name: np.nan for name in COLUMNS if name not in table})
    tested = table[["e_value", "log_e_value"]].notna().any(axis=None)
    if tested and table[["estimate", "df"]].isna().all(axis=None):
        raise InputError(
            "These results have e-values and no estimates, as merged evidence does. "
            "Use EvidenceDisplay, or draw each source."
        )
    table = table.reset_index(drop=True)
    # A specification that failed has no link: it joins the others of its outcome.
    models = zip(texts(table["family"]), texts(table["link"]), strict=True)
    rows = list(zip(texts(table["outcome"]), models, strict=True))
    usual = {outcome: model for outcome, model in reversed(rows) if model[1]}
    scales = [measure(*(m if m[1] else usual.get(y, m))) for y, m in rows]
    table["measure"], table["ratio"] = zip(*scales, strict=True)
    return table


def choices_of(table: pd.DataFrame) -> list[str]:
    """Return the columns of a grid's choices, and of `compare_strategies`."""
    return param_columns(table) + ["strategy"] * ("strategy" in table)


def varying(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """Return those of the columns that differ between rows."""
    return [name for name in columns if len(set(texts(table[name]))) > 1]
