"""What every selector shares: finding the evidence, and reporting on it."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter
from sklearn.utils.validation import check_is_fitted
from typing_extensions import Self

from skeval._evidence.evidence import Evidence
from skeval._evidence.frame import find_evidence
from skeval._reporting.methods import describe
from skeval._reporting.summary import Summary, summarise
from skeval._selectors.columns import KeepsColumns
from skeval._selectors.metadata import router, tester_arguments
from skeval._text.phrases import counted
from skeval._utils.bases import BaseEstimator
from skeval._utils.checks import check_number, check_option, check_values
from skeval._utils.notices import exclusive, warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SelectionWarning
from skeval.procedures._step_up import SLACK, fill_missing

#: The columns that a rule adds to the results: always ``rejected``, and ``adjusted``
#: if a row that it rejects is also rejected at every larger alpha.
Decisions = dict[str, Array]

# The parameters, besides alpha, that change what a rule selects.
_OPTIONS = ("groups", "min_evalue")
_PARAMETERS = """alpha : float, default=0.05
        The {error_rate}, over the rows of ``results_``.
    tester : estimator, optional
        A tester, or a Pipeline that ends in one, to fit to plain X and y.
    keep_controls : bool, default=True
        Whether `transform` keeps the controls and subgroups."""
_ATTRIBUTES = """rejected_ : ndarray of bool
        True for each hypothesis that is a discovery.
    results_ : DataFrame
        The tester's table, with a ``rejected`` column. Where the rule has one,
        ``adjusted`` is the least alpha that rejects the row, up to 1.
    discoveries_ : DataFrame
        Its rejected rows, strongest first.
    fcr_confidence_ : float
        1 - alpha R / K, for R discoveries (at least 1): the level at which
        their intervals control the false coverage rate.
    evidence_ : Evidence or None
        What was selected from; None for the user's own values.
    tester_ : estimator
        The fitted clone of `tester`, if one was given."""


class BaseSelector(KeepsColumns, BaseEstimator):
    """Applies a rule to a family. A subclass implements `_select`."""

    #: The column that the rule reads.
    _reads: ClassVar[str] = "e_value"
    #: What alpha bounds.
    _error_rate: ClassVar[str] = "false discovery rate"
    # Under metadata routing, it is the tester that asks for these.
    __metadata_request__fit: ClassVar = {"sample_weight": UNUSED, "groups": UNUSED}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.__doc__:  # Python 3.13 and later strip a docstring's indentation.
            indent = "\n    " if "\n    {parameters}" in cls.__doc__ else "\n"
            sections = {"parameters": _PARAMETERS, "attributes": _ATTRIBUTES}
            for name, text in sections.items():
                text = text.replace("\n    ", indent).format(error_rate=cls._error_rate)
                cls.__doc__ = cls.__doc__.replace(f"{{{name}}}", text)

    def __init__(
        self, alpha: float = 0.05, *, tester: Any = None, keep_controls: bool = True
    ) -> None:
        self.alpha = alpha
        self.tester = tester
        self.keep_controls = keep_controls

    @abstractmethod
    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        """Apply the rule to `values`, a column of `table` with its gaps filled.

        `source` is the tester's output, or whatever else the table came from.
        """

    def _decide(self, adjusted: Array) -> Decisions:
        """Apply a rule that gives the least alpha at which it rejects each row."""
        # A value on the threshold is rejected, whichever way it was rounded.
        rejected = adjusted * SLACK <= self.alpha
        highest = np.where(rejected, float(self.alpha), 1)
        return {"rejected": rejected, "adjusted": np.minimum(adjusted, highest)}

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Self:
        """Select the discoveries.

        Parameters
        ----------
        X : DataFrame, Evidence or 1-D array-like
            A tester's output or evidence, or the user's own values. With
            `tester`, the data to fit it to.
        y : DataFrame, Series or array-like, optional
            The outcomes, which only `tester` reads.
        sample_weight, groups : array-like of shape (n_rows,), optional
            The rows' sampling weights and cluster labels, for `tester`. Under
            metadata routing, it must ask for them with its `set_fit_request`.
        **params
            Anything else for the `fit` of `tester`.

        Returns
        -------
        self
        """
        params = tester_arguments(
            self, sample_weight=sample_weight, groups=groups, **params
        )
        with exclusive():
            self._fit(X, y, params)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return what scikit-learn's metadata routing is to send to `tester`."""
        return router(self)

    def _fit(self, X: Any, y: Any, params: dict[str, Any]) -> None:
        alpha = check_number(self.alpha, "alpha", 0, 1)
        check_option(self.keep_controls, "keep_controls", (True, False))
        for stale in ("tester_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        source = X
        if self.tester is not None:
            self.tester_ = clone(self.tester)
            source = self.tester_.fit_transform(X, y, **params)
        evidence = find_evidence(source)
        table = self._own_table(source) if evidence is None else evidence.results
        values, reads_p = self._values(table), self._reads == "p_value"
        blank = 1.0 if reads_p else 0.0  # What an untested row counts as.
        untested = np.isnan(values)
        if evidence is None:
            values = fill_missing(values, blank)
        else:  # The tester has warned about what it could not test.
            self._check_evidence(evidence)
            untested |= np.isnan(evidence.e_values)
            values = np.where(untested, blank, values)

        decisions = self._select(values, table, source)
        if "adjusted" in decisions:
            decisions["adjusted"][untested] = np.nan
        self.evidence_, self.rejected_ = evidence, decisions["rejected"]
        self.results_ = table.assign(**decisions)
        found = self.results_[self.rejected_]
        strength = f"log_{self._reads}" if evidence is not None else self._reads
        self.discoveries_ = found.sort_values(
            strength, ascending=reads_p, kind="stable"
        )
        self.fcr_confidence_ = 1 - alpha * max(len(found), 1) / max(len(table), 1)
        self._columns = None
        if evidence is None:
            self.n_features_in_ = len(table)
        elif self.tester is not None or isinstance(X, pd.DataFrame):
            self._record_columns(X)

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
        own = check_values(values, name, high=1 if name == "p-values" else np.inf)
        index = values.index if isinstance(values, pd.Series) else None
        return pd.DataFrame({self._reads: own}, index=index)

    def _check_evidence(self, evidence: Evidence) -> None:
        """Warn if the e-values are bounded below what a lone discovery needs."""
        needed = len(evidence) / self.alpha
        if evidence.largest_e_value < needed * SLACK:
            warn(
                f"These e-values cannot exceed {evidence.largest_e_value:,.0f}, but a "
                f"lone discovery needs K / alpha = {needed:,.0f}. Raise "
                "n_permutations to at least that.",
                SelectionWarning,
            )

    def summary(self) -> Summary:
        """Return the discoveries as text, with ratios where the link gives them."""
        check_is_fitted(self, "rejected_")
        found = counted(len(self.discoveries_), "discovery", "discoveries")
        family = counted(len(self.results_), "hypothesis", "hypotheses")
        title = (
            f"{type(self).__name__}: {found} among {family}, at a {self._error_rate} "
            f"of {self.alpha:g}"
        )
        if untested := np.isnan(self._values(self.results_)).sum():
            title += f" ({untested} could not be tested)"
        return summarise(
            self.discoveries_,
            title,
            getattr(self.evidence_, "intervals", ""),
            details=getattr(self.evidence_, "details", None),
            family=self.results_,
        )

    def methods(self) -> str:
        """Return a paragraph that says what was done, with references."""
        check_is_fitted(self, "rejected_")
        own = (k for k in type(self).__mro__ if k.__module__.startswith("skeval."))
        parameters = self.get_params(deep=False)
        return describe(
            evidence=self.evidence_,
            results=self.results_,
            rule=next(own).__name__,
            alpha=self.alpha,
            error_rate=self._error_rate,
            options={n: parameters[n] for n in _OPTIONS if n in parameters},
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        if self.tester is not None:
            tags.target_tags.required = True
            tags.input_tags.sparse = get_tags(self.tester).input_tags.sparse
        return tags
