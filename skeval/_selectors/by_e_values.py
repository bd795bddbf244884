"""Selectors that read e-values, and hold under any dependence."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from skeval._selectors.base import BaseSelector, Decisions
from skeval._utils.notices import warn
from skeval._utils.typing import Array
from skeval.exceptions import InputError, SelectionWarning
from skeval.procedures._closed_ebh import closed_ebh, is_reportable
from skeval.procedures._holm import e_holm_adjusted
from skeval.procedures._step_up import ebh_adjusted, refined_adjusted


class EBH(BaseSelector):
    """e-BH: the k largest e-values, for the largest k with k e_[k] >= K / alpha.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skeval import EBH
    >>> EBH(alpha=0.1).fit([25, 16, 0]).rejected_
    array([ True,  True, False])
    """

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        return self._decide(ebh_adjusted(values))


class RefinedEBH(BaseSelector):
    """e-BH at alpha K / (K - 1), if the mean e-value reaches 1 / alpha.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skeval import RefinedEBH
    >>> RefinedEBH(alpha=0.1).fit([25, 11, 0]).rejected_
    array([ True,  True, False])
    """

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        return self._decide(refined_adjusted(values))


class EHolm(BaseSelector):
    """e-Holm: with a chance of at least 1 - alpha, every discovery is real.

    Use it to say which single rows hold. Any subset of its discoveries may be
    reported alone, which a false discovery rate does not allow.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Hartog and Lei (2025). Family-wise error rate control with e-values.
    arXiv:2501.09015.

    Examples
    --------
    >>> from skeval import EHolm
    >>> EHolm(alpha=0.1).fit([25, 16, 2]).rejected_
    array([ True, False, False])
    """

    _error_rate = "family-wise error rate"

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        return self._decide(e_holm_adjusted(values))


class ClosedEBH(BaseSelector):
    """Closed e-BH, which finds all that `RefinedEBH` does and often more.

    Parameters
    ----------
    {parameters}
    min_evalue : float, optional
        Take the largest valid set whose e-values all reach this. With more than
        1 / alpha discoveries, the rule can otherwise reject an e-value under 1.

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skeval import ClosedEBH
    >>> selector = ClosedEBH().fit([36, 25, 0])
    >>> selector.rejected_
    array([ True,  True, False])
    >>> selector.can_report([0])
    False
    """

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        tester: Any = None,
        keep_controls: bool = True,
        min_evalue: float | None = None,
    ) -> None:
        super().__init__(alpha, tester=tester, keep_controls=keep_controls)
        self.min_evalue = min_evalue

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        rejected = closed_ebh(values, self.alpha, min_evalue=self.min_evalue)
        if self.min_evalue is None and (weak := (values[rejected] < 1).sum()):
            warn(
                f"{weak} of the discoveries have an e-value under 1. That is within "
                "the guarantee, which is about the set; min_evalue=1 leaves them out.",
                SelectionWarning,
            )
        return {"rejected": rejected}

    def can_report(self, hypotheses: Any) -> bool:
        """Say whether a set of your own choosing may be reported at this FDR.

        The set may be chosen after seeing the results, and any number tried.

        Parameters
        ----------
        hypotheses : array-like or DataFrame
            A mask over ``results_``, labels of its index, or some of its rows.

        Returns
        -------
        bool
        """
        check_is_fitted(self, "rejected_")
        index = self.results_.index
        if isinstance(hypotheses, pd.DataFrame):
            hypotheses = hypotheses.index
        if isinstance(hypotheses, pd.Series) and not hypotheses.index.equals(index):
            hypotheses = (
                hypotheses[hypotheses].index if hypotheses.dtype == bool else hypotheses
            )
        labels = pd.Index(list(hypotheses))
        if labels.dtype == bool and len(labels) == len(index):
            chosen = labels.to_numpy()
        elif labels.dtype != bool and labels.isin(index).all():
            chosen = index.isin(labels)
        else:
            raise InputError(
                f"hypotheses must be a mask of length {len(index)}, or labels of the "
                f"index of results_; got {hypotheses!r}."
            )
        values = self._values(self.results_)
        return is_reportable(np.where(np.isnan(values), 0, values), chosen, self.alpha)
