"""The selector for adaptive e-BH."""

from typing import Any

import numpy as np
import pandas as pd

from skeval._evidence.columns import KEYS, choice_columns
from skeval._evidence.findings import label_codes
from skeval._selectors.p_value_base import CalibratingSelector, is_tested
from skeval._utils.checks import listing
from skeval._utils.notices import released
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.procedures._adaptive import adaptive_e_values
from skeval.procedures._scores import shrunk


class AdaptiveEBH(CalibratingSelector):
    """Conditional e-BH that gives more of alpha to groups with many real effects.

    It finds about as much as `BH`, and more where real effects gather in a few
    groups. The guarantee holds for any correlation, but only in large samples. It
    can reject a larger p-value and keep a smaller one. It needs the frame from a
    tester's `fit_transform`, or `tester`, and takes up to 10,000 coefficients.

    Parameters
    ----------
    {parameters}
    groups : str or None, default="treatment"
        A label column of the results, or a ``param_`` column with or without that
        prefix. Rows with the same value share their alpha. With None, or if no two
        have the same value, all share one. Choose it before you see the data.
    verbose : int, default=0
        If positive, show a progress bar over the hypotheses being calibrated.

    Attributes
    ----------
    {attributes}
    e_values_ : ndarray
        What it ran e-BH on, also the column ``conditional_e_value``. Only their
        sum over the nulls is bounded, so do not merge them or use another rule.

    See Also
    --------
    skeval.procedures.adaptive_ebh : The rule for known scores, with its sources.

    Examples
    --------
    >>> from skeval import AdaptiveEBH, EValueTester
    >>> from skeval.datasets import make_multiverse
    >>> X, y, _ = make_multiverse(500, effects=[[0.5, 0.0]], random_state=0)
    >>> AdaptiveEBH(tester=EValueTester()).fit(X, y).rejected_
    array([ True, False])
    """

    _without_rows = "ClosedBY or skeval.procedures.adaptive_ebh"

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        groups: str | None = "treatment",
        tester: Any = None,
        keep_controls: bool = True,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            alpha, tester=tester, keep_controls=keep_controls, verbose=verbose
        )
        self.groups = groups

    def _classes(self, table: pd.DataFrame) -> Array:
        """Give each row the number of its group."""
        if self.groups is None:
            return np.zeros(len(table), dtype=int)
        # Any other column depends on the data, which would void the guarantee.
        allowed = [c for c in (*KEYS, *choice_columns(table)) if c in table]
        names = [self.groups, f"param_{self.groups}"]
        if not isinstance(self.groups, str) or set(names).isdisjoint(allowed):
            raise InputError(
                "groups must be None, or one of the columns that label the results: "
                f"{listing(allowed, 20)}; got {self.groups!r}. After a Pool, only the "
                "choices in its by= are left."
            )
        return label_codes(table[next(name for name in names if name in allowed)])

    def _calibrate(self, p: Array, table: pd.DataFrame, source: Any) -> Array:
        tests, n_units = self._joint_tests(p, source)
        classes, tested = self._classes(table), is_tested(table)
        with released():
            tests = shrunk(tests.subset(tested), n_units)
            return adaptive_e_values(tests, tested, classes, self.alpha, self.verbose)
