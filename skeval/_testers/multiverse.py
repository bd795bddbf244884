"""A grid of specifications, pooled into one family of hypotheses."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from skeval._analysis.correlation import Influence
from skeval._analysis.tabulate import CONTRAST_COLUMNS
from skeval._data.columns import read_column
from skeval._data.dataset import cross
from skeval._data.design import plan_keys
from skeval._data.frames import as_frame, read_tables
from skeval._data.roles import ROLES, split_prefixes
from skeval._results.columns import COLUMNS, KEYS
from skeval._results.evidence import Evidence, pooled_adjusters
from skeval._results.wording import warn_about
from skeval._testers.base import BaseTester
from skeval._testers.pipelines import feed_tester, final_tester
from skeval._testers.single import EValueTester
from skeval._utils.parallel import run_tasks
from skeval.exceptions import InputError

MAX_SPECIFICATIONS = 100_000

# A specification maps each parameter to its label and its value.
Specification = dict[str, tuple[Any, Any]]


def _label(value: Any) -> Any:
    if isinstance(value, str | int | float | np.generic):
        return value
    if value is None or isinstance(value, list | tuple):
        return ", ".join(str(_label(item)) for item in value or ()) or "(none)"
    return getattr(value, "__name__", None) or " ".join(repr(value).split())


def _options(name: str, values: Any) -> list[tuple[Any, Any]]:
    if not pd.api.types.is_list_like(values) or not len(values):
        raise InputError(
            f"param_grid[{name!r}] must be a list of values, or a dict of values by "
            f"label; got {values!r}."
        )
    if isinstance(values, Mapping):
        return list(values.items())
    labels = [_label(value) for value in values]
    if len(set(labels)) < len(labels):  # Two lambdas, say.
        labels = [f"{label} ({at + 1})" for at, label in enumerate(labels)]
    return list(zip(labels, values, strict=True))


def _expand(param_grid: Any) -> list[Specification]:
    grids = param_grid if isinstance(param_grid, list) else [param_grid]
    if not grids or not all(isinstance(grid, Mapping) for grid in grids):
        raise InputError(f"param_grid must be a dict or a list of them; got {grids!r}.")
    options = [{k: _options(k, v) for k, v in grid.items()} for grid in grids]
    size = sum(math.prod(map(len, grid.values())) for grid in options)
    if size > MAX_SPECIFICATIONS:
        raise InputError(
            f"The grid has {size:,} specifications; the limit is "
            f"{MAX_SPECIFICATIONS:,}. Remove choices, or list a sample of its points."
        )
    return [
        dict(zip(grid, point, strict=True))
        for grid in options
        for point in product(*grid.values())
    ]


def _configure(estimator: Any, specification: Specification) -> Any:
    values = {k: clone(v, safe=False) for k, (_, v) in specification.items()}
    return clone(estimator).set_params(**values)


class _GridError(InputError):
    """A fault of the grid, and not of one specification."""


def _check_none(specification: Specification, X: Any) -> None:
    """Refuse None for a role that has prefixes, where it would change nothing."""
    unset = {k.rpartition("__")[2] for k, (_, v) in specification.items() if v is None}
    for role, _ in split_prefixes(as_frame(X)) if unset else ():
        if role not in (None, "treatment", "subset") and ROLES[role or ""] in unset:
            raise _GridError(
                f"None for {ROLES[role or '']} in the grid would still use the "
                f"{role}__ columns of X. Write [] for no columns."
            )


def _run(shared: tuple[Any, ...], specification: Specification) -> Any:
    """Do a job on one specification's tester; hand back the error if it fails."""
    estimator, X, y, job, arguments = shared
    tester = final_tester(estimator := _configure(estimator, specification))
    try:
        X = feed_tester(estimator, X, y)
        _check_none(specification, X)
        return job(tester, X, y, *arguments)
    except (ValueError, ArithmeticError, LookupError) as error:
        if tester.on_error == "raise" or isinstance(error, _GridError):
            raise
        return error


def _fit(tester: EValueTester, X: Any, y: Any) -> Any:
    evidence, tables = tester._analyse(X, y, [tester.strategy])[0]
    if tester.on_error == "raise":
        warn_about(tables.results.assign(caution=""), "raise", tables.failures)
    return evidence, tables


def _planned(estimator: Any, X: Any, y: Any, similar: pd.DataFrame) -> pd.DataFrame:
    """Name a failed specification's hypotheses, as far as it can be read.

    What cannot be read is taken from the table of a similar specification.
    """
    tester = final_tester(estimator)
    treatments = list(dict.fromkeys(similar["treatment"]))
    effects = list(dict.fromkeys(similar["effect"]))
    levels = list(dict.fromkeys(similar["subgroup"].dropna()))
    if isinstance(tester.treatments, str | list):
        treatments = list(np.array(tester.treatments, dtype=object, ndmin=1))
    with suppress(ValueError, ArithmeticError, LookupError):
        frame = as_frame(feed_tester(estimator, X, y))
        roles = tester._roles(frame)[0]
        treatments = [c.name for c in roles if c.role == "treatment"]
        groups = [c for c in roles if c.role == "subgroup"]
        effects = tester._effects(bool(groups))
        read = [read_column(frame.iloc[:, c.position], c.name, c.role) for c in groups]
        levels = list(getattr(cross(read), "levels", ()))
    keys = [key for name in treatments for key in plan_keys(name, levels, effects)]
    rows = [(name, *key) for name in dict.fromkeys(similar["outcome"]) for key in keys]
    table = pd.DataFrame(rows, columns=KEYS, dtype=object).reindex(columns=COLUMNS)
    return table.assign(n_obs=0, status="specification_failed", caution="")


class Multiverse(BaseTester):
    """Fit a tester at every point of a grid, and pool the hypotheses as one family.

    It stands where a tester stands, so one selector corrects them all. A
    specification that fails keeps its rows, with the status
    ``specification_failed``, unless its tester has ``on_error="raise"``.

    Parameters
    ----------
    estimator : EValueTester, or a Pipeline that ends in one
        The analysis to vary.
    param_grid : dict, or list of dicts
        Parameter names, each with a list of values or a dict of values by label.
    n_jobs : int, optional
        The number of joblib workers, over specifications.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    results_ : DataFrame
        The testers' tables, one below another, with a ``specification`` number
        and a ``param_<name>`` column for each choice.
    e_values_, contrasts_, evidence_
        As for `EValueTester`.
    errors_ : dict
        The message of each specification that failed, by its number.

    Examples
    --------
    >>> from skeval import EValueTester, Multiverse
    >>> from skeval.datasets import load_nhanes
    >>> frame = load_nhanes().frame
    >>> grid = {"controls": {"none": [], "basic": ["age", "sex"]}}
    >>> multiverse = Multiverse(EValueTester(treatments="tobacco"), grid)
    >>> multiverse.fit(frame, frame["tired"]).results_["param_controls"].tolist()
    ['none', 'basic']
    """

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _map(
        self, job: Callable[..., Any], X: Any, y: Any, *arguments: Any
    ) -> list[Any]:
        read_tables(X, y)
        grid = _expand(self.param_grid)
        _configure(self.estimator, grid[0])  # A wrong name fails here, at once.
        shared = self.estimator, X, y, job, arguments
        return run_tasks(
            _run, shared, grid, n_jobs=self.n_jobs, verbose=self.verbose, label="Grid"
        )

    def _pool(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Stack one table for each specification, and label its rows."""
        grid = _expand(self.param_grid)
        numbers = np.arange(len(grid)).repeat([len(table) for table in tables])
        columns: dict[str, Any] = {"specification": numbers}
        for name in dict.fromkeys(name for point in grid for name in point):
            labels = [point.get(name, ("(default)",))[0] for point in grid]
            columns[f"param_{name}"] = pd.Series(labels).to_numpy()[numbers]
        filled = [table for table in tables if len(table)] or tables[:1]
        for name in tables[0]:
            columns[name] = np.concatenate([table[name].to_numpy() for table in filled])
        return pd.DataFrame(columns)

    def fit(self, X: Any, y: Any) -> "Multiverse":
        """Fit every specification.

        Parameters
        ----------
        X, y
            As for the estimator's `fit`.

        Returns
        -------
        self
        """
        done, grid = self._map(_fit, X, y), _expand(self.param_grid)
        fitted = {at: d for at, d in enumerate(done) if not isinstance(d, Exception)}
        if not fitted:
            raise done[0]
        self.errors_ = {at: str(d) for at, d in enumerate(done) if at not in fitted}
        results = {at: tables.results for at, (_, tables) in fitted.items()}
        contrasts = {at: tables.contrasts for at, (_, tables) in fitted.items()}
        labels = [{(k, v[0]) for k, v in point.items()} for point in grid]
        for at in self.errors_:
            nearest = max(fitted, key=lambda other: len(labels[other] & labels[at]))
            estimator = _configure(self.estimator, grid[at])
            results[at] = _planned(estimator, X, y, results[nearest])
            contrasts[at] = pd.DataFrame(columns=CONTRAST_COLUMNS)
        sources = [evidence for evidence, _ in fitted.values()]
        table = self._pool([results[at] for at in range(len(grid))])
        failures = [text for _, tables in fitted.values() for text in tables.failures]
        failures += [f"specification {at}: {text}" for at, text in self.errors_.items()]
        warn_about(table, "warn", failures)
        evidence = Evidence(
            table,
            adjusters=pooled_adjusters(sources),
            intervals="; ".join(
                dict.fromkeys(s.intervals for s in sources if s.intervals)
            ),
            largest_e_value=max(source.largest_e_value for source in sources),
        )
        self._record(
            X, evidence, self._pool([contrasts[at] for at in range(len(grid))])
        )
        return self

    def _fitted_rows(self, number: int) -> pd.DataFrame:
        table = self.evidence_.results
        return table.loc[table["specification"] == number, COLUMNS]

    def _influences(self, X: Any, y: Any) -> list[Influence]:
        untested = Influence.untested(len(as_frame(X)))
        found: list[Influence] = []
        for at, parts in enumerate(self._map(EValueTester._influences, X, y)):
            failed = at in self.errors_ or isinstance(parts, Exception)
            found += [untested] * len(self._fitted_rows(at)) if failed else parts
        return found

    def _intervals(self, X: Any, y: Any, confidence: float) -> pd.DataFrame:
        done = self._map(EValueTester._intervals, X, y, confidence)
        for at, table in enumerate(done):
            if at in self.errors_:
                done[at] = self._fitted_rows(at)
            elif isinstance(table, Exception):
                raise table
        return self._pool(done)
