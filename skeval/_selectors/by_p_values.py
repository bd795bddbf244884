"""Selectors that read p-values, whatever the strategy."""

from typing import Any

import numpy as np
import pandas as pd

from skeval._selectors.base import Decisions
from skeval._selectors.p_value_base import (
    CalibratingSelector,
    PValueSelector,
    ScoreSelector,
    is_tested,
)
from skeval._utils.notices import released
from skeval._utils.typing import Array
from skeval.procedures import closed_by
from skeval.procedures._conditional import conditional_e_values
from skeval.procedures._max_t import max_t_adjusted
from skeval.procedures._scores import shrunk
from skeval.procedures._step_up import bh_adjusted, harmonic


class BH(PValueSelector):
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

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        return self._decide(bh_adjusted(values))


class BY(PValueSelector):
    """Benjamini-Yekutieli: BH at alpha over the harmonic sum, for any dependence.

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

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        return self._decide(bh_adjusted(values) * harmonic(len(values)))


class ClosedBY(PValueSelector):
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

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        return {"rejected": closed_by(values, self.alpha)}


class ConditionalEBH(CalibratingSelector):
    """e-BH on e-values calibrated to the correlation of the tests.

    It finds all that `BY` does, and nearly all that `BH` does. The guarantee
    holds for any correlation, but only in large samples. It needs the frame from
    a tester's `fit_transform`, or `tester`, and takes up to 10,000 coefficients.

    Parameters
    ----------
    {parameters}
    verbose : int, default=0
        If positive, show a progress bar over the hypotheses being calibrated.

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

    _without_rows = "ClosedBY or skeval.procedures.conditional_ebh"

    def _calibrate(self, p: Array, table: pd.DataFrame, source: Any) -> Array:
        tests, _ = self._joint_tests(p, source)
        with released():
            return conditional_e_values(tests, self.alpha, self.verbose)


class MaxT(ScoreSelector):
    """Step-down max-T: with a chance of at least 1 - alpha, every discovery is real.

    It finds all that Holm's rule does, and more the more the tests correlate. Any
    subset of its discoveries may be reported alone. The guarantee holds for any
    correlation, but only in large samples. It needs the frame from a tester's
    `fit_transform`, or `tester`, and takes up to 10,000 coefficients. The same
    input always has the same result.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}

    See Also
    --------
    EHolm : The same error rate, from e-values alone.

    References
    ----------
    Westfall and Young (1993). Resampling-Based Multiple Testing. Wiley.

    Hothorn, Bretz and Westfall (2008). Simultaneous inference in general parametric
    models. Biometrical Journal 50(3).

    Examples
    --------
    >>> from skeval import EValueTester, MaxT
    >>> from skeval.datasets import make_multiverse
    >>> X, y, _ = make_multiverse(500, effects=[[0.5, 0.0]], random_state=0)
    >>> MaxT(tester=EValueTester()).fit(X, y).rejected_
    array([ True, False])
    """

    _error_rate = "family-wise error rate"
    _without_rows = _fallback = "EHolm with NormalCalibrator"

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        tests, n_units = self._joint_tests(values, source)
        tested, adjusted = is_tested(table), np.ones(len(values))
        with released():
            adjusted[tested] = max_t_adjusted(shrunk(tests.subset(tested), n_units))
        return self._decide(adjusted)
