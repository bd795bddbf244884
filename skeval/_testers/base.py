"""What a tester and a grid of testers share: they attach evidence to their input."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted
from typing_extensions import Self

from skeval._data.frames import as_frame, check_columns, own_copy
from skeval._data.new_rows import with_fitted_columns
from skeval._engine.influence import Influences, Scores, check_correlation_size
from skeval._engine.solved import check_same_data
from skeval._evidence.columns import KEYS, choice_columns
from skeval._evidence.evidence import Evidence
from skeval._evidence.frame import EvidenceFrame
from skeval._reporting.summary import Summary, summarise
from skeval._text.phrases import counted
from skeval._utils.bases import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from skeval._utils.checks import check_number, check_option
from skeval._utils.notices import exclusive, listening
from skeval.exceptions import InputError


def given(**metadata: Any) -> dict[str, Any]:
    """Keep the arguments of `fit` that were given. A subclass may lack the others."""
    return {name: value for name, value in metadata.items() if value is not None}


class EvidenceStep(
    OneToOneFeatureMixin,
    TransformerMixin,
    BaseEstimator,
    ABC,
    auto_wrap_output_keys=None,  # type: ignore[call-arg]
):
    """Makes evidence on a family of hypotheses, and passes X on with it attached."""

    @abstractmethod
    def fit(self, X: Any, y: Any) -> Self:
        """Test every hypothesis."""

    @abstractmethod
    def _fit(self, X: Any, y: Any, metadata: Mapping[str, Any]) -> Any:
        """Do the work of `fit`, and return the `Influences`, if there are any."""

    def _is_subclassed(self) -> bool:
        return not type(self).__module__.startswith("skeval.")

    def _call_fit(
        self, X: Any, y: Any, metadata: Mapping[str, Any], **options: Any
    ) -> Any:
        """Fit, and return what `_fit` does, which the fitted object does not keep."""
        if not self._is_subclassed():
            with exclusive():
                return self._fit(X, y, metadata, **options)
        # A user's `fit` may change the data before it calls ours, and returns only
        # self. So this one object's `_fit` is wrapped, for the length of the call.
        returned, own = [None], self._fit
        self.__dict__["_fit"] = lambda *data: returned.append(own(*data, **options))
        try:
            self.fit(X, y, **metadata)
        finally:
            del self.__dict__["_fit"]
        return returned[-1]

    def _keep(self, evidence: Evidence) -> None:
        self.evidence_ = evidence
        self.results_ = evidence.results
        self.e_values_ = evidence.e_values

    def transform(self, X: Any) -> pd.DataFrame:
        """Return every row and column of X, with the fitted evidence attached.

        Parameters
        ----------
        X : DataFrame or array-like
            With the columns that `fit` saw. Any that is not a treatment, control or
            subgroup may be absent, and is put out as missing.

        Returns
        -------
        DataFrame
            With one more attribute, ``evidence``, which a selector reads. Any
            operation on the frame gives a plain DataFrame.
        """
        check_is_fitted(self)
        with exclusive():
            X = with_fitted_columns(X, self, self.evidence_.details)
            frame = EvidenceFrame(source := own_copy(as_frame(X)))
            check_columns(self, X, reset=False)
        frame.attrs, frame.evidence = source.attrs, self.evidence_
        return frame

    def fit_transform(self, X: Any, y: Any = None, **metadata: Any) -> pd.DataFrame:
        """Fit and transform. This frame can also give a later step the rows.

        Parameters
        ----------
        X, y, **metadata
            As for `fit`.

        Returns
        -------
        DataFrame
            As from `transform`.
        """
        with listening() as notices:
            influences = self._call_fit(X, y, given(**metadata))
        frame = self.transform(X)
        if isinstance(frame, EvidenceFrame):  # Pool can pass on evidence alone.
            frame.rows, frame.notices = influences, tuple(notices)
        return frame

    def set_output(self, *, transform: str | None = None) -> Any:
        """Accept any container, and stay with pandas, which carries the evidence."""
        check_option(
            transform or "default", "transform", ("default", "pandas", "polars")
        )
        return self

    def summary(self) -> Summary:
        """Return the results as text, with ratios where the link gives them."""
        check_is_fitted(self)
        size = counted(len(self.evidence_), "hypothesis", "hypotheses")
        title = f"{size}, not yet corrected for multiplicity"
        return summarise(
            self.evidence_.results,
            title,
            self.evidence_.intervals,
            self.evidence_.details,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = []
        return tags


class BaseTester(EvidenceStep, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """A step that fits models to X and y, and can go back to them."""

    # Metadata routing sends these only on request, as it did before `fit` took them.
    __metadata_request__fit: ClassVar = {"sample_weight": False, "groups": False}

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Self:
        """Fit the models and test every hypothesis.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            Treatments, controls, and the columns with other roles. `EValueTester`
            also takes X and y in Dask, and merges their partitions as `partial_fit`
            does.
        y : DataFrame, Series or array-like
            One outcome or many.
        sample_weight, groups : array-like of shape (n_rows,), optional
            Sampling weights and cluster labels, in place of the columns
            ``weights`` and ``clusters``.

        Returns
        -------
        self
        """
        with exclusive():
            self._fit(X, y, given(sample_weight=sample_weight, groups=groups))
        return self

    @abstractmethod
    def _intervals(
        self, X: Any, y: Any, metadata: Mapping[str, Any], level: float
    ) -> pd.DataFrame:
        """Refit, and return the results table with e-intervals and no e-values."""

    def _record(self, X: Any, evidence: Evidence, contrasts: pd.DataFrame) -> None:
        check_columns(self, X, reset=True)
        self._keep(evidence)
        self.contrasts_ = contrasts

    def _quick_copy(self) -> Self:
        """Return a copy whose `fit` gives the same tests, perhaps with less beside."""
        return copy.copy(self)

    def _influences(self, X: Any, y: Any, **metadata: Any) -> Influences:
        """Fit a copy to the data that `fit` saw, for its influences."""
        check_is_fitted(self)
        table, again = self.evidence_.results, self._quick_copy()
        with listening(quiet=True):
            influences = again._call_fit(X, y, given(**metadata))
        check_same_data(again.results_["statistic"], table["statistic"])
        if influences is None:
            raise InputError("Influences need a fit that calls EValueTester's own.")
        return influences

    def _scores(self, X: Any, y: Any, **metadata: Any) -> Scores:
        """Return the tests' scores. The first release's pickles name this method."""
        check_is_fitted(self)
        check_correlation_size(self.results_["df"].to_numpy(), len(as_frame(X)))
        return self._influences(X, y, **metadata).scores()

    def correlation(self, X: Any, y: Any, **metadata: Any) -> pd.DataFrame:
        """Estimate the correlation of the tested coefficients.

        Parameters
        ----------
        X, y, **metadata
            The data that `fit` saw.

        Returns
        -------
        DataFrame
            Square, and labelled by the row of ``results_``. A hypothesis has as
            many rows as degrees of freedom. An untested one has one, of NaN.
        """
        scores = self._scores(X, y, **metadata)
        untested, matrix = np.isnan(scores.z), scores.correlation
        matrix[untested], matrix[:, untested] = np.nan, np.nan
        labels = pd.Index(scores.groups, name="hypothesis")
        return pd.DataFrame(matrix, index=labels, columns=labels, copy=False)

    def confidence_intervals(
        self, X: Any, y: Any, confidence: float = 0.95, **metadata: Any
    ) -> pd.DataFrame:
        """Compute e-confidence intervals at another level.

        Parameters
        ----------
        X, y, **metadata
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
        with exclusive(), listening(quiet=True):
            level = check_number(confidence, "confidence", 0, 1)
            table = self._intervals(X, y, given(**metadata), level)
        fitted = self.evidence_.results["statistic"]
        check_same_data(table["statistic"].to_numpy(), fitted.to_numpy())
        return table[[*choice_columns(table), *KEYS, "estimate", "ci_low", "ci_high"]]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


class SingleTester(BaseTester, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """The tester of one specification, which a grid varies: see `EValueTester`."""

    treatments: Any
    outcomes: Any
    subset: Any
    effects: Any
    on_error: str
