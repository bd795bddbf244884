"""What every selector shares: finding the evidence, and keeping columns."""

import warnings
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from skeval._data.frames import as_frame, check_columns, has_names
from skeval._data.roles import plain_names
from skeval._results.evidence import Evidence
from skeval._results.frame import find_evidence
from skeval._results.summary import Summary, summarise
from skeval._utils.checks import check_number, check_option, check_values, listing
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SelectionWarning
from skeval.procedures._step_up import fill_missing

_PARAMETERS = """alpha : float, default=0.05
        The false discovery rate, over the rows of ``results_``.
    tester : estimator, optional
        A tester, or a Pipeline that ends in one, to fit to plain X and y.
    keep_controls : bool, default=True
        Whether `transform` keeps the controls and subgroups."""
_ATTRIBUTES = """rejected_ : ndarray of bool
        True for each hypothesis that is a discovery.
    results_ : DataFrame
        The tester's table, with a ``rejected`` column.
    discoveries_ : DataFrame
        Its rejected rows, strongest first.
    fcr_confidence_ : float
        1 - alpha R / K, for R discoveries (at least 1): the level at which
        their intervals control the false coverage rate.
    evidence_ : Evidence or None
        What was selected from; None for the user's own values.
    tester_ : estimator
        The fitted clone of `tester`, if one was given."""


class BaseSelector(SelectorMixin, BaseEstimator):
    """Applies a rule to a family. A subclass implements `_select`."""

    #: The column that the rule reads.
    _reads: ClassVar[str] = "e_value"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__:  # Python 3.13 and later strip a docstring's indentation.
            indent = "\n    " if "\n    {parameters}" in cls.__doc__ else "\n"
            for name, text in {
                "parameters": _PARAMETERS,
                "attributes": _ATTRIBUTES,
            }.items():
                text = text.replace("\n    ", indent)
                cls.__doc__ = cls.__doc__.replace(f"{{{name}}}", text)

    def __init__(
        self, alpha: float = 0.05, *, tester: Any = None, keep_controls: bool = True
    ) -> None:
        self.alpha = alpha
        self.tester = tester
        self.keep_controls = keep_controls

    @abstractmethod
    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Array:
        """Return the mask of discoveries. `values` has no gaps."""

    def fit(self, X: Any, y: Any = None) -> Any:
        """Select the discoveries.

        Parameters
        ----------
        X : DataFrame, Evidence or 1-D array-like
            A tester's output or evidence, or the user's own values. With
            `tester`, the data to fit it to.
        y : DataFrame, Series or array-like, optional
            The outcomes, which only `tester` reads.

        Returns
        -------
        self
        """
        alpha = check_number(self.alpha, "alpha", 0, 1)
        check_option(self.keep_controls, "keep_controls", (True, False))
        for stale in ("tester_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        source = X
        if self.tester is not None:
            self.tester_ = clone(self.tester)
            source = self.tester_.fit_transform(X, y)
        evidence = find_evidence(source)
        table = self._own_table(source) if evidence is None else evidence.results
        values, blank = self._values(table), float(self._reads == "p_value")
        if evidence is None:
            values = fill_missing(values, blank)
        else:  # The tester has warned about what it could not test.
            self._check_evidence(evidence)
            values = np.where(np.isnan(values + evidence.e_values), blank, values)

        self.rejected_ = self._select(values, table, source)
        self.evidence_ = evidence
        self.results_ = table.assign(rejected=self.rejected_)
        found = self.results_[self.rejected_]
        strength = f"log_{self._reads}" if evidence is not None else self._reads
        self.discoveries_ = found.sort_values(
            strength, ascending=bool(blank), kind="stable"
        )
        self.fcr_confidence_ = 1 - alpha * max(len(found), 1) / max(len(table), 1)
        self._columns = None
        if evidence is None:
            self.n_features_in_ = len(table)
        elif self.tester is not None or isinstance(X, pd.DataFrame):
            check_columns(self, X, reset=True)
            self._columns = _names(as_frame(X))
        return self

    def _values(self, table: pd.DataFrame) -> Array:
        return table[self._reads].to_numpy(float)

    def _own_table(self, values: Any) -> pd.DataFrame:
        if getattr(values, "ndim", 1) != 1 or not np.iterable(values):
            raise InputError(
                f"{type(self).__name__} found no evidence in its input. Put an "
                "EValueTester directly before it in the pipeline (any step between "
                "them drops the evidence), or pass tester=EValueTester(). A saved "
                "table goes through Evidence.from_frame, and your own values must "
                "be 1-D."
            )
        name = self._reads.replace("_", "-") + "s"
        index = values.index if isinstance(values, pd.Series) else None
        return pd.DataFrame({self._reads: check_values(values, name)}, index=index)

    def _check_evidence(self, evidence: Evidence) -> None:
        """Warn if the e-values are bounded below what a lone discovery needs."""
        needed = len(evidence) / self.alpha
        if evidence.largest_e_value < needed * (1 - 1e-12):
            warnings.warn(
                f"These e-values cannot exceed {evidence.largest_e_value:,.0f}, but a "
                f"lone discovery needs K / alpha = {needed:,.0f}. Raise "
                "n_permutations to at least that.",
                SelectionWarning,
                stacklevel=3,
            )

    def _keep(self, columns: list[tuple[Any, Any]] | None) -> Array:
        if self.evidence_ is None:
            return self.rejected_
        found = set(self.discoveries_["treatment"])
        treatments, adjusters = self.results_["treatment"], self.evidence_.adjusters
        if columns is None:
            columns = [(n, n) for n in dict.fromkeys([*treatments, *(adjusters or ())])]
        if absent := found.difference(*columns):
            raise InputError(
                f"The discovered treatments {listing(absent)} are not columns of X. "
                "Put the steps that make them before the tester and the selector."
            )
        if self.keep_controls and adjusters is None:  # A saved table does not say.
            tested = set(treatments)
            adjusters = tuple(names[0] for names in columns if tested.isdisjoint(names))
        found.update(adjusters or () if self.keep_controls else ())
        return np.array([not found.isdisjoint(names) for names in columns], dtype=bool)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self, "rejected_")
        return self._keep(self._columns)

    def transform(self, X: Any) -> Any:
        """Keep the treatments with a discovery, and the controls if asked to.

        The guarantee is over hypotheses. With several for each treatment, it is
        not over the columns kept here.

        Parameters
        ----------
        X : DataFrame or array-like
            With the columns that `fit` saw.

        Returns
        -------
        DataFrame or ndarray
            A pandas frame for a frame, with its dtypes; else an array.
        """
        check_is_fitted(self, "rejected_")
        frame = as_frame(X)
        if self._columns or self.evidence_ is None:  # Else columns go by name.
            check_columns(self, X if self._columns else frame.to_numpy(), reset=False)
        kept = frame.loc[:, self._keep(self._columns or _names(frame))]
        return kept if has_names(X) else kept.to_numpy()

    def summary(self) -> Summary:
        """Return the discoveries as text, with ratios where the link gives them."""
        check_is_fitted(self, "rejected_")
        count = len(self.discoveries_)
        title = (
            f"{type(self).__name__}: {count} discover{'y' if count == 1 else 'ies'} "
            f"among {len(self.results_)} hypotheses, at a false discovery rate of "
            f"{self.alpha:g}"
        )
        if untested := np.isnan(self._values(self.results_)).sum():
            title += f" ({untested} could not be tested)"
        return summarise(
            self.discoveries_, title, getattr(self.evidence_, "intervals", "")
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = self.tester is not None
        return tags


def _names(frame: pd.DataFrame) -> list[tuple[Any, Any]]:
    """Return each column's label, and its name without a role prefix."""
    return list(zip(frame.columns, plain_names(frame), strict=True))
