"""Selectors that read p-values, whatever the strategy."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeval._results.evidence import Evidence
from skeval._results.frame import EvidenceFrame
from skeval._selectors.base import BaseSelector
from skeval._utils.codes import is_doubtful
from skeval._utils.typing import Array
from skeval.exceptions import ApproximationWarning, InputError
from skeval.procedures import closed_by, ebh
from skeval.procedures._conditional import MAX_TESTS, conditional_e_values
from skeval.procedures._step_up import bh, by, check_size


class _PValueSelector(BaseSelector):
    _reads = "p_value"
    #: Whether the rule leaves no slack for p-values that are a little too small.
    _spends_alpha: ClassVar[bool] = False

    def _check_evidence(self, evidence: Evidence) -> None:
        name = type(self).__name__
        if (np.isnan(evidence.p_values) & ~np.isnan(evidence.e_values)).any():
            raise InputError(
                f"{name} needs p-values, and this has only e-values, as merged "
                "evidence does. Use ClosedEBH."
            )
        cautions = evidence.results["caution"] if self._spends_alpha else []
        if count := sum(map(is_doubtful, cautions)):
            warnings.warn(
                f"{name} spends nearly all of alpha. For {count} of {len(evidence)} "
                "hypotheses the sample may be too small for the chi-square or normal "
                "approximation (see the caution column). The false discovery rate "
                "can exceed alpha: ClosedEBH with NormalCalibrator leaves more room.",
                ApproximationWarning,
                stacklevel=3,
            )


class BH(_PValueSelector):
    """Benjamini-Hochberg: a baseline, with no guarantee under general dependence.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skeval import BH
    >>> BH().fit([0.001, 0.03, 0.5]).rejected_
    array([ True,  True, False])
    """

    _spends_alpha = True

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Array:
        return bh(values, self.alpha)


class BY(_PValueSelector):
    """Benjamini-Yekutieli: BH at alpha / (1 + ... + 1/K), for any dependence.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skeval import BY
    >>> BY().fit([0.001, 0.03, 0.5]).rejected_
    array([ True, False, False])
    """

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Array:
        return by(values, self.alpha)


class ClosedBY(_PValueSelector):
    """Closed BY, which finds all that `BY` does, for up to 50,000 hypotheses.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from skeval import ClosedBY
    >>> ClosedBY().fit([0.001, 0.002, 0.04]).rejected_
    array([ True,  True,  True])
    """

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Array:
        return closed_by(values, self.alpha)


class ConditionalEBH(_PValueSelector):
    """e-BH on e-values calibrated to the correlation of the tests.

    It finds all that `BY` does, and nearly all that `BH` does. The guarantee
    holds for any correlation, but only in large samples. It needs the frame from
    a tester's `fit_transform`, or `tester`, and takes up to 10,000 coefficients.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    e_values_ : ndarray
        The e-values that it built, also the column ``conditional_e_value``. They
        are made for this family and alpha, and are no measure of strength.

    Examples
    --------
    >>> from skeval import ConditionalEBH, EValueTester
    >>> from skeval.datasets import make_multiverse
    >>> X, y, _ = make_multiverse(500, effects=[[0.5, 0.0]], random_state=0)
    >>> ConditionalEBH(tester=EValueTester()).fit(X, y).rejected_
    array([ True, False])
    """

    _spends_alpha = True

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Array:
        if not isinstance(source, EvidenceFrame) or source.rows is None:
            raise InputError(
                "ConditionalEBH needs the rows, to estimate how the tests correlate. "
                "Put it directly after the tester in a pipeline, fit it to the frame "
                "from the tester's fit_transform, or pass tester=. Without the rows, "
                "use ClosedBY or skeval.procedures.conditional_ebh."
            )
        check_size(len(values), MAX_TESTS, "ConditionalEBH")
        scores = source.rows.scores()
        self.e_values_ = conditional_e_values(
            np.nan_to_num(scores.z),
            scores.correlation,
            scores.groups,
            self.alpha,
            values,
        )
        table["conditional_e_value"] = self.e_values_
        return ebh(self.e_values_, self.alpha)
