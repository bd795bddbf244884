"""Turn a plan into the results table and the table of contrasts."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skeval._analysis.plan import Plan, Task
from skeval._data.design import Design, Hypothesis
from skeval._fitting.fit import Fit
from skeval._inference.intervals import critical_statistic, interval_ends
from skeval._inference.judge import Reviewer, hypothesis_statuses
from skeval._inference.model import FittedModel, run_tests
from skeval._results.columns import COLUMNS, KEYS
from skeval._utils.parallel import run_tasks
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.strategies import MixtureCalibrator, Strategy

CONTRAST_COLUMNS = [
    *KEYS,
    *("level", "reference", "estimate", "std_error", "ci_low", "ci_high"),
    *("family", "link", "n_obs", "status"),
]
_NUMBERS = ("estimate", "std_error", "statistic", "df", "log_p_value")
_BY_STRATEGY = ("log_e_value", "ci_low", "ci_high", "fallback", "failed", "lost_end")


@dataclass(frozen=True)
class Request:
    """What to compute from the fits of a plan."""

    plan: Plan
    strategies: list[Strategy]
    confidence: float | None
    e_values: bool = True
    n_jobs: int | None = 1


@dataclass(frozen=True)
class Tables:
    """One strategy's results. `fallback` says its intervals are the mixture's."""

    results: pd.DataFrame
    contrasts: pd.DataFrame
    fallback: bool
    failures: list[str]


def _objects(items: Iterable[Any]) -> Array:
    return np.fromiter(items, dtype=object)


class _Sheet:
    """Columns with a row for each outcome of a task and each given hypothesis."""

    def __init__(
        self,
        request: Request,
        task: Task,
        design: Design,
        fits: list[Fit | str],
        hypotheses: list[Hypothesis],
    ) -> None:
        self.request, self.task, self.design = request, task, design
        self.hypotheses = hypotheses
        shape = len(fits), len(hypotheses)
        self.cells = {name: np.full(shape, np.nan) for name in _NUMBERS}
        for name in _BY_STRATEGY:
            self.cells[name] = np.full((*shape, len(request.strategies)), np.nan)
        self.cells["status"] = np.full(shape, "not_estimable", dtype=object)
        self.cells["caution"] = np.full(shape, "", dtype=object)
        self.units = np.array([hypothesis.unit for hypothesis in hypotheses])
        self.estimable = np.flatnonzero([len(h.matrix) for h in hypotheses])
        # Each model that has a test, with the cells that it fills.
        self.models: list[tuple[FittedModel, tuple[int, Array]]] = []
        for row, fit in enumerate(fits):
            if isinstance(fit, str):
                self.cells["status"][row] = fit.partition(":")[0]
            elif len(self.estimable):
                self._add_tests(row, fit)

    def _add_tests(self, row: int, fit: Fit) -> None:
        plan, cells = self.request.plan, self.cells
        name = plan.data.outcomes[self.task.outcomes[row]].name
        chosen = [self.hypotheses[j] for j in self.estimable]
        model = run_tests(name, fit, self.design, chosen, plan.backend, plan.robust)
        cells["status"][row, self.estimable] = hypothesis_statuses(model)
        tested = ~np.isnan(model.statistics)
        if not tested.any():
            return
        model, at = model._keep(tested), (row, self.estimable[tested])
        cells["estimate"][at] = model._estimates * self.units[at[1]]
        cells["std_error"][at] = model._errors * self.units[at[1]]
        cells["statistic"][at], cells["df"][at] = model.statistics, model.df
        cells["log_p_value"][at] = model.log_p_values
        self.models.append((model, at))

    def add_cautions(self) -> None:
        matrices = [self.hypotheses[j].matrix for j in self.estimable]
        size = len(self.request.plan.data.outcomes) * len(self.hypotheses)
        reviewer = Reviewer(self.design, matrices, size)
        for model, at in self.models:
            tested = np.searchsorted(self.estimable, at[1])
            self.cells["caution"][at] = reviewer.cautions(model, tested)

    def add_e_values(self) -> None:
        models = [model for model, _ in self.models]
        for s, strategy in enumerate(self.request.strategies if models else []):
            found = strategy.evaluate(models, self.request.n_jobs)
            for (model, at), values in zip(self.models, found, strict=True):
                if np.shape(values) != model.df.shape:
                    raise InputError(
                        f"{type(strategy).__name__} must give one log e-value for "
                        f"each of {len(model.df)} hypotheses; got {np.shape(values)}."
                    )
                self.cells["log_e_value"][(*at, s)] = values
                self.cells["failed"][(*at, s)] = np.isnan(values)

    def add_intervals(self, confidence: float) -> None:
        for model, at in self.models:
            units, solved = self.units[at[1]], {}
            for s, strategy in enumerate(self.request.strategies):
                own = strategy.profile(model)
                profile = own or MixtureCalibrator().profile(model)
                critical = critical_statistic(profile, confidence)
                if critical not in solved:
                    solved[critical] = interval_ends(model, critical) * units[:, None]
                ends, cell = solved[critical], (*at, s)
                self.cells["ci_low"][cell], self.cells["ci_high"][cell] = ends.T
                self.cells["fallback"][cell] = own is None
                self.cells["lost_end"][cell] = np.isnan(ends).any(1) & ~np.isnan(units)

    def columns(self) -> dict[str, Array]:
        """Flatten the cells, and label the rows."""
        data, count = self.request.plan.data, len(self.hypotheses)
        outcomes = [data.outcomes[at] for at in self.task.outcomes]
        positions = {data.treatments[at].name: at for at in self.task.treatments}
        down = {
            "outcome": _objects(o.name for o in outcomes),
            "family": _objects(o.family.name for o in outcomes),
            "link": _objects(o.family.link_name for o in outcomes),
            "event": _objects(o.event for o in outcomes),
            "n_obs": np.full(len(outcomes), len(self.design.X)),
            "outcome_at": np.array(self.task.outcomes),
        }
        across = {
            "treatment": _objects(h.key.treatment for h in self.hypotheses),
            "effect": _objects(h.key.effect for h in self.hypotheses),
            "subgroup": _objects(h.key.subgroup for h in self.hypotheses),
            "reference": _objects(h.reference for h in self.hypotheses),
            "level": _objects(h.level for h in self.hypotheses),
            "treatment_at": np.array(
                [positions[h.key.treatment] for h in self.hypotheses]
            ),
        }
        size = len(outcomes) * count
        return (
            {name: values.repeat(count) for name, values in down.items()}
            | {name: np.tile(values, len(outcomes)) for name, values in across.items()}
            | {name: v.reshape(size, *v.shape[2:]) for name, v in self.cells.items()}
        )


def _run(
    request: Request, task: Task
) -> tuple[dict[str, Array], dict[str, Array], list[str]]:
    _, design, fits = request.plan.fit(task)
    main = _Sheet(request, task, design, fits, design.hypotheses)
    contrasts = _Sheet(request, task, design, fits, design.contrasts)
    main.add_cautions()
    if request.e_values:
        main.add_e_values()
    if request.confidence is not None:
        main.add_intervals(request.confidence)
        contrasts.add_intervals(request.confidence)
    failures = [fit for fit in fits if isinstance(fit, str) and ":" in fit]
    return main.columns(), contrasts.columns(), failures


def _join(parts: Iterable[dict[str, Array]]) -> dict[str, Array]:
    """Put the tasks' rows together, in the order outcome, treatment."""
    sheets = list(parts)
    joined = {name: np.concatenate([s[name] for s in sheets]) for name in sheets[0]}
    order = np.lexsort((joined["treatment_at"], joined["outcome_at"]))
    return {name: values[order] for name, values in joined.items()}


def _frame(columns: dict[str, Array], s: int, names: list[str]) -> pd.DataFrame:
    own = columns | {name: columns[name][:, s] for name in _BY_STRATEGY}
    own["status"] = np.where(own["failed"] == 1, "fit_failed", own["status"])
    lost, own["caution"] = own["lost_end"] == 1, own["caution"].copy()
    own["caution"][lost] = [f"{c} no_interval".lstrip() for c in own["caution"][lost]]
    with np.errstate(over="ignore"):
        own["p_value"] = np.exp(own["log_p_value"])
        own["e_value"] = np.exp(own["log_e_value"])
    return pd.DataFrame({name: own[name] for name in names})


def tabulate(request: Request, n_jobs: int | None, verbose: int) -> list[Tables]:
    """Fit each model once, and return the tables for each strategy."""
    tasks = request.plan.tasks(n_jobs, verbose)
    if len(tasks) == 1:  # Then a strategy may share out its own work.
        request = replace(request, n_jobs=n_jobs)
    done = run_tasks(
        _run, request, tasks, n_jobs=n_jobs, verbose=verbose, label="Models"
    )
    results, contrasts = _join(d[0] for d in done), _join(d[1] for d in done)
    return [
        Tables(
            _frame(results, s, COLUMNS),
            _frame(contrasts, s, CONTRAST_COLUMNS),
            bool((results["fallback"][:, s] == 1).any()),
            [failure for d in done for failure in d[2]],
        )
        for s in range(len(request.strategies))
    ]
