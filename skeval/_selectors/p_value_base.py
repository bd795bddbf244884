"""What the selectors that read p-values share."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from skeval._evidence.evidence import Evidence, check_fixed_size
from skeval._evidence.frame import EvidenceFrame
from skeval._reporting.wording import better_p_values
from skeval._selectors.base import BaseSelector, Decisions
from skeval._utils.checks import check_count
from skeval._utils.codes import is_doubtful
from skeval._utils.notices import released, warn
from skeval._utils.typing import Array
from skeval.exceptions import ApproximationWarning, InputError
from skeval.procedures import ebh
from skeval.procedures._scores import MAX_TESTS, JointTests, make_tests
from skeval.procedures._step_up import check_size


class PValueSelector(BaseSelector):
    """A selector that needs p-values, and relies on their accuracy."""

    _reads = "p_value"
    #: Whether p-values that are a little too small put its error rate over alpha.
    _spends_alpha: ClassVar[bool] = False
    #: What to use in its place, if the p-values are doubtful or too many.
    _fallback: ClassVar[str] = "ClosedEBH with NormalCalibrator"

    def _check_evidence(self, evidence: Evidence) -> None:
        name = type(self).__name__
        check_fixed_size(evidence, name, "ClosedEBH, EBH or EHolm")
        if (np.isnan(evidence.p_values) & ~np.isnan(evidence.e_values)).any():
            raise InputError(
                f"{name} needs p-values, and this has only e-values, as merged "
                "evidence does. Use ClosedEBH, or in Pool method='score'."
            )
        if self._spends_alpha:
            self._warn_of_small_samples(evidence.results, evidence.details)

    def _warn_of_small_samples(self, table: pd.DataFrame, details: Any) -> None:
        cautions = table["caution"]
        count = sum(map(is_doubtful, cautions))
        if not count:
            return
        remedy = f"{self._fallback} leaves more room."
        if advice := better_p_values(table, details):
            remedy = f"in the tester, {advice}. Failing that, {remedy}"
        warn(
            f"{type(self).__name__} spends nearly all of alpha. For {count} of "
            f"{len(cautions)} hypotheses the sample may be too small for the "
            "chi-square or normal approximation (see the caution column). The "
            f"{self._error_rate} can exceed alpha: {remedy}",
            ApproximationWarning,
        )


class ScoreSelector(PValueSelector):
    """A selector that also needs the correlation of the tests."""

    _spends_alpha = True
    #: What to use in its place, if there are no rows to estimate that from.
    _without_rows: ClassVar[str]

    def _joint_tests(self, p: Array, source: Any) -> tuple[JointTests, float]:
        """Return the tests, and the number of units behind their correlation.

        The estimates give the tests their signs, and the p-values their sizes.
        """
        name = type(self).__name__
        if isinstance(source, EvidenceFrame) and source.empty:
            raise InputError(
                f"{name} needs the rows, which stay in Dask. Use "
                f"{self._without_rows}. In a pipeline from make_analysis, replace it "
                "by set_params(select=...). The tester's evidence_ needs no new fit."
            )
        if not isinstance(source, EvidenceFrame) or source.rows is None:
            raise InputError(
                f"{name} needs the rows, to estimate how the tests correlate. "
                "Put it directly after the tester in a pipeline, fit it to the frame "
                "from the tester's fit_transform, or pass tester=. Without the rows, "
                f"use {self._without_rows}."
            )
        check_size(len(p), MAX_TESTS, name, self._fallback)
        scores = source.rows.scores()
        with released():
            z = np.nan_to_num(scores.z)
            return make_tests(z, scores.correlation, scores.groups, p), scores.n_units


class CalibratingSelector(ScoreSelector):
    """Runs e-BH on e-values that a subclass builds in `_calibrate`."""

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        tester: Any = None,
        keep_controls: bool = True,
        verbose: int = 0,
    ) -> None:
        super().__init__(alpha, tester=tester, keep_controls=keep_controls)
        self.verbose = verbose

    @abstractmethod
    def _calibrate(self, p: Array, table: pd.DataFrame, source: Any) -> Array:
        """Return the e-values. The arguments are those of `_select`."""

    def _select(self, values: Array, table: pd.DataFrame, source: Any) -> Decisions:
        if not isinstance(self.verbose, bool):
            check_count(self.verbose, "verbose", least=0)
        e = self.e_values_ = self._calibrate(values, table, source)
        return {"conditional_e_value": e, "rejected": ebh(e, self.alpha)}


def is_tested(table: pd.DataFrame) -> Array:
    """Mark the rows that could be tested."""
    return table["p_value"].notna().to_numpy() & table["e_value"].notna().to_numpy()
