"""A tester or a grid, fitted to each of several imputations and pooled."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from typing_extensions import Self

from skeval._data.frames import shape_of
from skeval._engine.influence import Influence, Influences, Visitor
from skeval._engine.rubin import Imputed, InfluenceSum
from skeval._evidence.estimates import Calibration
from skeval._reporting.wording import warn_again
from skeval._testers.base import BaseTester, SingleTester
from skeval._testers.completed import (
    Completed,
    in_long_form,
    with_plausible_values,
)
from skeval._testers.gaps import Gaps, seed_parameters
from skeval._testers.grid import Grid, Specification
from skeval._testers.multiverse import Multiverse
from skeval._testers.pipelines import Inputs, SpecificationInputs, fit_steps
from skeval._testers.runs import AS_GIVEN
from skeval._testers.used_columns import UsedColumns
from skeval._text.phrases import counted, named
from skeval._utils import references as works
from skeval._utils.checks import check_count, draw_seed
from skeval._utils.linalg import blocks
from skeval._utils.notices import Notice, exclusive, listening
from skeval._utils.parallel import numerics, run_tasks, stream_tasks
from skeval._utils.references import cite
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.strategies import Calibrator, MixtureCalibrator, Strategy
from skeval.strategies._average import leaves

_INFLUENCE_CELLS = 2**26  # that are summed in one pass over the imputations
_DEFAULT_STRATEGY = MixtureCalibrator()  # One object, so that a grid inverts it once.


class _Fitted(NamedTuple):
    """One imputation's tester or grid, with any steps before it, and its warnings."""

    steps: Pipeline | None
    tester: Any
    notices: list[Notice]

    def data(self, completed: Completed, k: int) -> tuple[Any, Any, dict[str, Any]]:
        X, y, metadata = completed.data(k)
        return fit_steps(clone(self.steps), X, y) if self.steps else X, y, metadata


def _split(estimator: Any) -> _Fitted:
    steps: list[Any] = []
    last = estimator
    while isinstance(last, Pipeline):
        *earlier, (_, last) = last.steps
        steps += [(f"step{len(steps) + at}", s) for at, (_, s) in enumerate(earlier)]
    if not (isinstance(last, SingleTester) or isinstance(estimator, Multiverse)):
        raise InputError(
            "MultipleImputation takes an EValueTester, a Pipeline that ends in one, or "
            f"a Multiverse of either; got {type(last).__name__}. Pool and the selector "
            "go after it. With make_analysis, wrap the first step: "
            "pipe.set_params(test=MultipleImputation(pipe['test']))."
        )
    return _Fitted(Pipeline(steps) if steps else None, last, [])


def _calibration(tester: Any, level: float | None) -> Calibration:
    strategy = _DEFAULT_STRATEGY if tester.strategy is None else tester.strategy
    for own in leaves(strategy) if isinstance(strategy, Strategy) else ():
        if not isinstance(own, Calibrator):
            raise InputError(
                f"Rubin's rules give only a p-value, which {type(own).__name__} cannot "
                "use, and a mean of e-values over imputations is not valid. Give the "
                "tester a calibrator, such as MixtureCalibrator."
            )
    ordinary = tester.interval == "ordinary" and level is None
    return Calibration(strategy, level or tester.confidence, ordinary)


def _fit_one(shared: tuple[_Fitted, Completed], k: int) -> _Fitted:
    parts, completed = shared
    with exclusive(), listening(quiet=True) as heard:
        X, y, metadata = parts.data(completed, k)
        tester = clone(parts.tester).fit(X, y, **metadata)
    return parts._replace(tester=tester, notices=heard)


def _draw(shared: tuple[Gaps, Any], seed: int) -> list[Array]:
    return shared[0].draw(shared[1], seed)


def _influences_of(
    shared: tuple[Completed, set[int]], task: tuple[int, _Fitted]
) -> list[Influence]:
    (completed, rows), (k, fitted), found = shared, task, list[Influence]()
    with exclusive(), listening(quiet=True):
        X, y, metadata = fitted.data(completed, k)
        influences = fitted.tester._influences(X, y, **metadata)
    influences.visit(lambda own: found.append(own) if own.row in rows else None)
    return found


class _PooledInfluences(Influences):
    """Goes through the imputations again, for as many rows at once as memory allows."""

    def __init__(
        self,
        imputed: Imputed,
        completed: Completed,
        fitted: list[_Fitted],
        n_jobs: int | None,
    ) -> None:
        table = imputed.table
        super().__init__(table["df"].to_numpy(), shape_of(completed.data(0)[0])[0])
        # By row. A tester's own refit uses the default strategy, to save time.
        self.strategies = [imputed.calibrations[at].strategy for at in imputed.numbers]
        self.completed, self.fitted, self.n_jobs = completed, fitted, n_jobs
        self.tested = np.flatnonzero(table["p_value"].notna()).tolist()
        self.kept: list[Influence] | None = None

    def _pool(self, rows: list[int]) -> list[Influence]:
        sums: dict[int, InfluenceSum] = {}
        shared, tasks = (self.completed, set(rows)), list(enumerate(self.fitted))
        for found in stream_tasks(_influences_of, shared, tasks, self.n_jobs):
            for influence in found:
                if influence.row not in sums:
                    sums[influence.row] = InfluenceSum(influence)
                sums[influence.row].add(influence)
        with numerics():
            pooled = [sums.pop(row).pooled() for row in rows]
        return [own._replace(strategy=self.strategies[own.row]) for own in pooled]

    def visit(self, visitor: Visitor) -> None:
        size = int(_INFLUENCE_CELLS / self.n_rows / self.df.mean())
        for part in blocks(len(self.tested), size):
            found = self.kept or self._pool(self.tested[part])
            self.kept = found if len(found) == len(self.tested) else None
            for influence in found:
                visitor(influence)


def _describe(gaps: Gaps, count: int, imputer: Any) -> Iterator[str]:
    if not gaps.targets:
        yield "No treatment, control or subgroup had a gap to impute."
        return
    columns = (gaps.columns[at] for at in gaps.targets)
    parts = [f"{own.name} ({counted(own.missing.sum(), 'row')})" for own in columns]
    how = f"chained equations with predictive mean matching {cite(works.VAN_BUUREN)}"
    yield (
        f"Missing values of {named(parts, 'column')} were imputed {count} times, by "
        f"{how if imputer is None else type(imputer).__name__}, from the outcomes and "
        "the other variables of the analysis. Imputed outcomes were not analysed "
        f"{cite(works.VON_HIPPEL)}."
    )


def _pass_on_warnings(fitted: list[_Fitted], table: pd.DataFrame) -> None:
    """Warn once of what the fits noticed, but of the pooled table, not of theirs."""
    tester, notices = fitted[0].tester, [n for own in fitted for n in own.notices]
    on_error = getattr(tester, "on_error", "warn")
    warn_again(notices, table, on_error, tester.evidence_.details)


class MultipleImputation(BaseTester):
    """Fit a tester or a grid to several completed data sets, and pool by Rubin's rules.

    It stands where a tester stands. By default it fills the gaps in treatments,
    controls and subgroups itself, once for a whole grid, by chained equations with
    predictive mean matching. That model sees the outcomes, the design, and every
    column that a specification uses. Rows that lack an outcome stay out of its model.

    Parameters
    ----------
    estimator : EValueTester, a Pipeline that ends in one, or a Multiverse
        The analysis. Its strategy must be a calibrator.
    imputer : scikit-learn transformer, optional
        In place of the default. It gets a numeric array, with factors as dummies, and
        must draw at random, as ``IterativeImputer(sample_posterior=True)`` does.
    n_imputations : int, default=20
        How many to make. `by` and `plausible_values` bring their own number.
    by : column, optional
        Numbers imputations that were made elsewhere, and stacked in X and y. Rows
        numbered 0 or missing are the original data, and are left out.
    plausible_values : dict, optional
        The name of an outcome, with its columns of y. Columns of X can be named in the
        same way, for a treatment or a control. Nothing else is then imputed.
    random_state : int, Generator or RandomState, optional
        Makes the imputations repeatable.
    n_jobs : int, optional
        The number of joblib workers, over imputations.
    verbose : int, default=0
        If positive, show progress bars.

    Attributes
    ----------
    results_ : DataFrame
        The estimator's table, pooled, with the fraction of ``missing_information``.
    e_values_, contrasts_, evidence_
        As for `EValueTester`.
    errors_ : dict
        As for `Multiverse`: the specifications that failed in any imputation.
    seed_ : int
        The `random_state` that gives these imputations again.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    van Buuren and Groothuis-Oudshoorn (2011). mice: multivariate imputation by chained
    equations in R. Journal of Statistical Software 45(3), 1-67.

    Examples
    --------
    >>> from skeval import EValueTester, MultipleImputation
    >>> from skeval.datasets import load_nhanes
    >>> frame = load_nhanes().frame
    >>> tester = EValueTester(treatments="tobacco", controls=["age", "bmi"])
    >>> imputed = MultipleImputation(tester, n_imputations=5, random_state=0)
    >>> rows = [own.fit(frame, frame["tired"]).results_["n_obs"] for own in (tester, imputed)]
    >>> rows[1] > rows[0]
    0    True
    Name: n_obs, dtype: bool
    """  # noqa: E501

    def __init__(
        self,
        estimator: Any,
        imputer: Any = None,
        *,
        n_imputations: int = 20,
        by: Any = None,
        plausible_values: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.imputer = imputer
        self.n_imputations = n_imputations
        self.by = by
        self.plausible_values = plausible_values
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _run(self, job: Any, shared: Any, tasks: Any, label: str) -> list[Any]:
        return run_tasks(
            job, shared, tasks, n_jobs=self.n_jobs, verbose=self.verbose, label=label
        )

    def _check_imputer(self, draws: Sequence[list[Array]] = ()) -> None:
        imputer = self.imputer
        if not all(hasattr(imputer, name) for name in ("fit_transform", "get_params")):
            raise InputError(f"imputer must be a transformer; got {imputer!r}.")
        alike = bool(draws) and all(map(np.allclose, draws[0], draws[1]))
        if alike or not seed_parameters(imputer):
            raise InputError(
                f"{type(imputer).__name__} fills the gaps alike every time, which "
                "would treat its guesses as data. Leave imputer out, or give one that "
                "draws at random, such as IterativeImputer(sample_posterior=True)."
            )

    def _specifications(self) -> tuple[Any, Sequence[Specification]]:
        """Return what a grid varies, and its points."""
        if isinstance(own := self.estimator, Multiverse):
            return own.estimator, Grid(own.param_grid).specifications
        return own, [AS_GIVEN]

    def _impute(self, given: Completed) -> tuple[Completed, Gaps]:
        count = check_count(self.n_imputations, "n_imputations", least=2)
        if self.imputer is not None:
            self._check_imputer()
        varied, points = self._specifications()
        with listening(quiet=True), numerics():
            inputs = Inputs(varied, given.X, given.y, given.metadata)
            gaps = Gaps(given, UsedColumns(inputs, points))
        if not gaps.targets:
            return given, gaps
        seeds = np.random.default_rng(self.seed_).choice(2**31, count, replace=False)
        draws = self._run(_draw, (gaps, self.imputer), seeds.tolist(), "Imputing")
        if self.imputer is not None:
            self._check_imputer(draws)
        return replace(given, count=count, fills=gaps.fills(draws)), gaps

    def _complete(self, given: Completed) -> tuple[Completed, list[str]]:
        """Return the completed data sets, and sentences that describe them."""
        if self.by is None and self.plausible_values is None:
            completed, gaps = self._impute(given)
            return completed, list(_describe(gaps, completed.count, self.imputer))
        if self.imputer is not None:
            raise InputError(
                "by and plausible_values bring their imputations. Leave imputer out."
            )
        sentences = []
        if self.by is not None:
            given = in_long_form(given, self.by)
            sentences += [f"The data came as {given.count} imputations."]
        if self.plausible_values is not None:
            given = with_plausible_values(given, self.plausible_values)
            names = named(self.plausible_values)
            sentences += [f"There were {given.count} plausible values of {names}."]
        return given, sentences

    def _analyse(
        self, given: Completed, level: float | None = None
    ) -> tuple[Completed, list[_Fitted], Imputed, list[str]]:
        parts = _split(self.estimator)
        varied, points = self._specifications()
        testers = SpecificationInputs(Inputs(varied, given.X, given.y))
        calibrations = [_calibration(testers.tester(own), level) for own in points]
        completed, sentences = self._complete(given)
        tasks = range(completed.count)
        fitted = self._run(_fit_one, (parts, completed), tasks, "Imputations")
        each = [own.tester.evidence_ for own in fitted]
        contrasts = [own.tester.contrasts_ for own in fitted]
        with numerics():
            imputed = Imputed(each, contrasts, calibrations)
        return completed, fitted, imputed, sentences

    def _fit(self, X: Any, y: Any, metadata: Mapping[str, Any]) -> Influences:
        self.seed_ = draw_seed(self.random_state)
        completed, fitted, imputed, notes = self._analyse(Completed(X, y, metadata))
        with numerics():
            contrasts = imputed.contrasts()
        _pass_on_warnings(fitted, imputed.table)
        errors = (getattr(own.tester, "errors_", {}) for own in fitted)
        self.errors_ = {at: text for own in errors for at, text in own.items()}
        self._record(X, imputed.evidence(notes, contrasts), contrasts)
        return _PooledInfluences(imputed, completed, fitted, self.n_jobs)

    def _quick_copy(self) -> Self:
        own = copy.copy(self)
        own.random_state, own.verbose = self.seed_, 0
        return own

    def _intervals(
        self, X: Any, y: Any, metadata: Mapping[str, Any], level: float
    ) -> pd.DataFrame:
        completed, fitted, imputed, _ = self._analyse(Completed(X, y, metadata), level)
        if imputed.same.any():
            X, y, metadata = fitted[0].data(completed, 0)
            own = fitted[0].tester.confidence_intervals(X, y, level, **metadata)
            ends = ["ci_low", "ci_high"]
            imputed.table.loc[imputed.same, ends] = own.loc[imputed.same, ends]
        return imputed.table

    # These read nothing but the pooled evidence and influences.
    describe, sensitivity = Multiverse.describe, Multiverse.sensitivity
