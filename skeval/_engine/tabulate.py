"""Test the fits of one task, and write their rows of the results."""

from collections.abc import Hashable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from skeval._data.design import Design
from skeval._data.hypotheses import Hypothesis
from skeval._engine.plan import Plan, Task
from skeval._engine.results import Results, blank_rows
from skeval._engine.standardize import standardizers
from skeval._engine.workspace import Failure, Solution, Workspace
from skeval._fitting.fit import Fit
from skeval._inference.base import Test
from skeval._inference.bias import sandwich_shortfall
from skeval._inference.cautions import find_cautions
from skeval._inference.dependence import dependent_rows
from skeval._inference.model import FittedModel, interval_ends, likelihood_cautions
from skeval._models import model_of
from skeval._text.phrases import texts
from skeval._utils.codes import Caution, Status
from skeval._utils.typing import Array
from skeval.exceptions import InputError
from skeval.strategies import Calibrator, MixtureCalibrator, Strategy
from skeval.strategies._anytime import needs_rows

_FALLBACK = MixtureCalibrator()


class _Ordinary(Calibrator):
    """1 / p is no e-value, but its intervals are the test's own."""

    def log_calibrate(self, log_p: Array) -> Array:
        return -log_p


_ORDINARY = _Ordinary()


@cache
def spell_cautions(cautions: frozenset[Caution]) -> str:
    """Write a cell of the column ``caution``."""
    return " ".join(caution.value for caution in Caution if caution in cautions)


def caution_cells(plan: Plan, at: int, test: Test) -> tuple[list[str], list[str]]:
    """Return the cautions of an outcome's tests, and remedies for dependent rows."""
    tested = np.flatnonzero(~np.isnan(test.result.statistics))
    if not len(tested):
        return [""] * len(test.df), []
    ordered = {Caution.ORDERED_OUTCOME} if plan.data.outcomes[at].was_ordered else set()
    found = [own | ordered for own in find_cautions(test)]
    dependent = dependent_rows(test, tested, plan.data.fixed_effects)
    for j in dependent:
        found[j] |= {Caution.DEPENDENT_ROWS}
    return list(map(spell_cautions, found)), list(dependent.values())


def _coefficients(plan: Plan, outcome: Hashable, test: Test, j: int) -> dict[str, Any]:
    """Describe a hypothesis with several coefficients, in the user's own units."""
    hypothesis = test.hypotheses[j]
    key, scale = hypothesis.key, hypothesis.scale
    return {
        "key": [plan.number, *texts([outcome, *key])],
        "levels": [str(level) for level in hypothesis.levels],
        "estimates": (scale * test.estimates(j)).tolist(),
        "covariance": (scale * test.covariance(j) * scale).tolist(),
        "shortfall": sandwich_shortfall(test, j),
    }


class _Entry(NamedTuple):
    """A model that has a test, and the cells that it fills."""

    model: FittedModel
    row: int
    places: Array
    test: Test


class RowWriter:
    """Fills rows of the results, which are labelled already, from their tests.

    Rows of `contrasts` are descriptions, and get no cautions and no e-values.
    """

    def __init__(
        self, plan: Plan, cells: Array, units: Array, contrasts: bool = False
    ) -> None:
        self.plan, self.cells, self.units, self.contrasts = (
            plan,
            cells,
            units,
            contrasts,
        )
        self.entries: list[_Entry] = []

    def write(
        self, row: int, test: Test, tested: Array, places: Array, name: Hashable
    ) -> None:
        """Write a test's `tested` hypotheses into some `places` of a row of cells."""
        cells, result = self.cells[row], test.result
        cells["estimate"][places] = result.estimates[tested] * self.units[places]
        cells["std_error"][places] = result.errors[tested] * self.units[places]
        cells["statistic"][places] = result.statistics[tested]
        cells["df"][places] = result.df[tested]
        cells["df_denominator"][places] = result.df_denominator[tested]
        cells["log_p_value"][places] = result.log_p_values[tested]
        cells["test"][places] = test.name
        self.entries.append(_Entry(FittedModel(name, test, tested), row, places, test))

    def add_e_values(
        self, cells: Array, strategy: Strategy, n_jobs: int | None
    ) -> None:
        """Fill in the e-values."""
        models = [entry.model for entry in self.entries]
        found = strategy.evaluate(models, n_jobs) if models else []
        for (_, row, places, _), values in zip(self.entries, found, strict=True):
            if np.shape(values) != places.shape:
                raise InputError(
                    f"{type(strategy).__name__} must give one log e-value for "
                    f"each of {len(places)} hypotheses; got {np.shape(values)}."
                )
            cells["log_e_value"][row, places] = values
            cells["status"][row, places[np.isnan(values)]] = Status.FIT_FAILED.value
        if needs_rows(strategy):
            self._add_likelihood_cautions(cells)

    def _add_likelihood_cautions(self, cells: Array) -> None:
        """Doubt e-values that trust the likelihood, though the test did not."""
        for model, row, places, _ in self.entries:
            for j, found in zip(places, likelihood_cautions(model), strict=True):
                own = map(Caution, cells["caution"][row, j].split())
                cells["caution"][row, j] = spell_cautions(frozenset([*own, *found]))

    def add_intervals(
        self, cells: Array, strategy: Strategy, confidence: float, workspace: Workspace
    ) -> str:
        """Fill in the intervals, and say in words what they are."""
        name = own_name = type(strategy).__name__
        for model, row, places, _ in self.entries:
            source = _ORDINARY if self.plan.ordinary_intervals else strategy
            if (profile := source.profile(model)) is None:
                source, profile = _FALLBACK, _FALLBACK.profile(model)
                name = f"MixtureCalibrator, since {own_name} gives none of its own"
            # A calibrator's own profile depends on the model through one number.
            simple = type(source).profile is Calibrator.profile
            key = (
                (source, model.df_residual)
                if simple and isinstance(source, Hashable)
                else None
            )
            critical = workspace.critical(key, profile, confidence)
            units = self.units[places]
            ends = interval_ends(model, profile, critical) * units[:, None]
            cells["ci_low"][row, places], cells["ci_high"][row, places] = ends.T
            for j in places[np.isnan(ends).any(axis=1) & ~np.isnan(units)]:
                cells["caution"][row, j] = (
                    f"{cells['caution'][row, j]} {Caution.NO_INTERVAL.value}".lstrip()
                )
        if self.plan.ordinary_intervals:
            return f"{100 * confidence:g}% confidence, not adjusted for selection"
        return f"{100 * confidence:g}% e-confidence, from {name}"

    def finish(
        self, found: Results, workspace: Workspace, n_jobs: int | None = 1
    ) -> list[Array]:
        """Return the rows of each strategy, with its e-values and intervals."""
        plan, tables = self.plan, []
        for at, strategy in enumerate(plan.strategies):
            cells = self.cells.copy() if len(plan.strategies) > 1 else self.cells
            cells["strategy"] = at
            if plan.e_values and not self.contrasts:
                self.add_e_values(cells, strategy, n_jobs)
            if plan.confidence is not None and self.entries:
                words = self.add_intervals(cells, strategy, plan.confidence, workspace)
                found.record.intervals[at, words] = None
            tables.append(cells)
        return tables


class ResultsBuilder(RowWriter):
    """Rows for each outcome of a task, and each of a design's hypotheses."""

    def __init__(
        self,
        plan: Plan,
        task: Task,
        design: Design,
        hypotheses: list[Hypothesis],
        contrasts: bool = False,
    ) -> None:
        cells = blank_rows((len(task.outcomes), len(hypotheses)))
        units = np.array([hypothesis.unit for hypothesis in hypotheses])
        super().__init__(plan, cells, units, contrasts)
        self.task, self.design, self.hypotheses = task, design, hypotheses
        self.estimable, self.tested = design.estimable(hypotheses)
        self.coefficients: list[dict[str, Any]] = []
        self.dependent: dict[str, None] = {}
        cells["specification"] = plan.number
        cells["n_obs"] = design.sampling.n_obs
        cells["n_clusters"] = design.sampling.n_clusters
        statuses = dict(task.columns.statuses)
        for j, hypothesis in enumerate(hypotheses):
            if status := statuses.get(hypothesis.key.treatment):
                cells["status"][:, j] = status.value  # Unless it gets a test.
            level = hypothesis.level  # Of two levels, the second stands for the test.
            if not contrasts and hypothesis.levels[:-1] == (hypothesis.reference,):
                level = hypothesis.levels[-1]
            labels = *hypothesis.key, hypothesis.reference, level
            for name, label in zip(
                ("treatment", "effect", "subgroup", "reference", "level"),
                labels,
                strict=True,
            ):
                cells[name][:, j].fill(label)
        for row, at in enumerate(task.outcomes):
            outcome, own = plan.data.outcomes[at], cells[row]
            own["outcome"].fill(outcome.name)
            own["event"].fill(outcome.event)
            own["family"], own["link"] = outcome.family.name, outcome.family.link_name
            own["n_events"] = model_of(outcome.family.name).count_events(
                design, outcome
            )
            own["first"] = plan.first_row(task, at)

    def add(self, row: int, fit: Fit | Failure) -> Array | None:
        """Test an outcome's fit. Return the estimable hypotheses that got a test."""
        if isinstance(fit, Failure):
            self.cells[row]["status"] = fit.status.value
        if isinstance(fit, Failure) or not self.tested:
            return None
        plan, at = self.plan, self.task.outcomes[row]
        test = plan.test(self.task, at, fit, self.design, self.tested, self.contrasts)
        outcome = plan.data.outcomes[at]
        cells, result = self.cells[row], test.result
        cells["status"][self.estimable] = [status.value for status in result.statuses]
        if not len(tested := np.flatnonzero(~np.isnan(result.statistics))):
            return None
        places = self.estimable[tested]
        self.write(row, test, tested, places, outcome.name)
        if not self.contrasts:
            treatments = [self.plan.treatments[at] for at in self.task.treatments]
            factors = standardizers(
                self.design.sample, outcome, treatments, self.hypotheses
            )
            cells["standardized"] = cells["estimate"] * factors
            cautions, remedies = caution_cells(plan, at, test)
            cells["caution"][places] = [cautions[j] for j in tested]
            self.dependent |= dict.fromkeys(remedies)
            for j in tested[result.df[tested] > 1]:
                if not (test.separated[j] or test.hypotheses[j].partial):
                    described = _coefficients(self.plan, outcome.name, test, j)
                    self.coefficients.append(described)
        return tested


def run_task(
    plan: Plan, task: Task, workspace: Workspace | None = None, n_jobs: int | None = 1
) -> Results:
    """Fit and test the outcomes of one task. `n_jobs` is for the strategy."""
    workspace, found, solutions = workspace or Workspace(), Results(), {}
    design, fits = workspace.fit(plan, task)
    main = ResultsBuilder(plan, task, design, design.hypotheses)
    levels = None
    if design.contrasts:
        levels = ResultsBuilder(plan, task, design, design.contrasts, contrasts=True)
    for row, at in enumerate(task.outcomes):
        fit = fits[at]
        tested = main.add(row, fit)
        if levels and levels.add(row, fit) is not None:
            levels.entries[-1].test.release()
        if isinstance(fit, Failure):
            if fit.reason:
                found.failures[f"{fit.status.value}: {fit.reason}"] = None
        elif tested is not None:
            test, first = main.entries[-1].test, plan.first_row(task, at)
            # Under separation an influence takes a refit, so it waits to be asked for.
            if plan.keeps_influences and not test.separated.any():
                found.influences += (
                    (plan.number, plan.influence(first + main.estimable[j], test, j))
                    for j in tested
                )
            else:
                solutions[first] = Solution.of(fit, design, tested)
            test.release()
    found.solutions[plan.number], found.coefficients = solutions, main.coefficients
    found.record.dependent = main.dependent
    found.record.lost_control = design.basis.is_doubtful
    found.rows = [own.ravel() for own in main.finish(found, workspace, n_jobs)]
    if levels:
        found.contrasts = [own.ravel() for own in levels.finish(found, workspace)]
    return found
