"""What a tester and a grid of testers share: they attach evidence to their input."""

import copy
from abc import ABC, abstractmethod
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skeval._analysis.correlation import (
    Influence,
    Scores,
    check_correlation_size,
    check_same_data,
    correlate,
)
from skeval._data.frames import as_frame, check_columns
from skeval._results.columns import KEYS, choice_columns
from skeval._results.evidence import Evidence
from skeval._results.frame import EvidenceFrame
from skeval._results.summary import Summary, summarise
from skeval._utils.checks import check_number, check_option


class BaseTester(
    OneToOneFeatureMixin,
    TransformerMixin,
    BaseEstimator,
    ABC,
    auto_wrap_output_keys=None,  # type: ignore[call-arg]
):
    """Fits a family of hypotheses, and passes X on with the evidence attached."""

    @abstractmethod
    def fit(self, X: Any, y: Any) -> Any:
        """Test every hypothesis."""

    @abstractmethod
    def _influences(self, X: Any, y: Any) -> list[Influence]:
        """Refit, and return each hypothesis's influence values."""

    @abstractmethod
    def _intervals(self, X: Any, y: Any, confidence: float) -> pd.DataFrame:
        """Refit, and return the results table with intervals and no e-values."""

    def _record(self, X: Any, evidence: Evidence, contrasts: pd.DataFrame) -> None:
        check_columns(self, X, reset=True)
        self.evidence_ = evidence
        self.results_ = evidence.results
        self.e_values_ = evidence.e_values
        self.contrasts_ = contrasts

    def transform(self, X: Any) -> pd.DataFrame:
        """Return every row and column of X, with the fitted evidence attached.

        Parameters
        ----------
        X : DataFrame or array-like
            With the columns that `fit` saw.

        Returns
        -------
        DataFrame
            With one more attribute, ``evidence``, which a selector reads. Any
            operation on the frame gives a plain DataFrame.
        """
        check_is_fitted(self)
        frame = EvidenceFrame(source := as_frame(X).copy(deep=False))
        check_columns(self, X, reset=False)
        frame.attrs, frame.evidence = source.attrs, self.evidence_
        return frame

    def fit_transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        """Fit and transform. This frame can also give `ConditionalEBH` the rows.

        Parameters
        ----------
        X, y
            As for `fit`.

        Returns
        -------
        DataFrame
            As from `transform`.
        """
        return self.fit(X, y)._with_rows(X, y)

    def _with_rows(self, X: Any, y: Any) -> pd.DataFrame:
        frame = self.transform(X)
        frame.rows = SimpleNamespace(
            scores=partial(BaseTester._scores, copy.copy(self), X, y)
        )
        return frame

    def set_output(self, *, transform: str | None = None) -> Any:
        """Accept any container, and stay with pandas, which carries the evidence."""
        check_option(
            transform or "default", "transform", ("default", "pandas", "polars")
        )
        return self

    def _scores(self, X: Any, y: Any) -> Scores:
        check_is_fitted(self)
        table = self.evidence_.results
        check_correlation_size(table["df"].to_numpy(), len(as_frame(X)))
        return correlate(self._influences(X, y), table["statistic"].to_numpy())

    def correlation(self, X: Any, y: Any) -> pd.DataFrame:
        """Estimate the correlation of the tested coefficients.

        Parameters
        ----------
        X, y
            The data that `fit` saw.

        Returns
        -------
        DataFrame
            Square, and labelled by the row of ``results_``. A hypothesis has as
            many rows as degrees of freedom. An untested one has one, of NaN.
        """
        scores = self._scores(X, y)
        untested, matrix = np.isnan(scores.z), scores.correlation
        matrix[untested], matrix[:, untested] = np.nan, np.nan
        labels = pd.Index(scores.groups, name="hypothesis")
        return pd.DataFrame(matrix, index=labels, columns=labels, copy=False)

    def confidence_intervals(
        self, X: Any, y: Any, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Compute e-confidence intervals at another level.

        Parameters
        ----------
        X, y
            The data that `fit` saw.
        confidence : float, default=0.95
            The level; for discoveries, a selector's ``fcr_confidence_``.

        Returns
        -------
        DataFrame
            The rows of ``results_``, with their labels, ``estimate``, ``ci_low``
            and ``ci_high``.
        """
        check_is_fitted(self)
        table = self._intervals(X, y, check_number(confidence, "confidence", 0, 1))
        fitted = self.evidence_.results["statistic"]
        check_same_data(table["statistic"].to_numpy(), fitted.to_numpy())
        return table[[*choice_columns(table), *KEYS, "estimate", "ci_low", "ci_high"]]

    def summary(self) -> Summary:
        """Return the results as text, with ratios where the link gives them."""
        check_is_fitted(self)
        title = f"{len(self.evidence_)} hypotheses, not yet corrected for multiplicity"
        return summarise(self.evidence_.results, title, self.evidence_.intervals)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = []
        return tags
