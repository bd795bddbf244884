"""The one path from specifications to results. A tester is a grid of one point.

Consecutive specifications form a *run*, which goes to one worker. They share the
columns that have been read, and whatever their models have in common.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skeval._data.frames import read_tables, shape_of
from skeval._engine.facts import facts_of
from skeval._engine.influence import Influence, Influences, Visitor
from skeval._engine.model_batches import Group, Job, can_batch, visit_group, write_group
from skeval._engine.nests import find_nests
from skeval._engine.options import make_plan
from skeval._engine.plan import PROGRESS_STEPS, Plan, Task
from skeval._engine.results import Results, as_rows, as_table, in_order
from skeval._engine.sharing import SharedWorkspace
from skeval._engine.solved import FittedPlan, different_data
from skeval._engine.stacks import find_stacks
from skeval._engine.tabulate import run_task
from skeval._engine.workspace import Solution, Workspace
from skeval._evidence.contrasts import contrast_details
from skeval._evidence.evidence import Evidence
from skeval._evidence.names import level_details
from skeval._testers.failed import FAILURES, failed_rows
from skeval._testers.grid import GridError, Specification
from skeval._testers.pipelines import Inputs, SpecificationInputs
from skeval._utils.checks import without_cells
from skeval._utils.codes import Status
from skeval._utils.linalg import blocks
from skeval._utils.notices import exclusive, listening, warn
from skeval._utils.parallel import count_workers, numerics, run_tasks, stream_tasks

LONGEST_RUN = 4096  # Each run starts afresh, so its caches stay small.
# Plans are made in batches. Each may hold a copy of X, so their cells are bounded too.
_LARGEST_BATCH, _PLAN_CELLS = 256, 2**27
_INFLUENCE_CELLS = 2**23  # that a worker sends back at once
_KEPT_INFLUENCE_CELLS = 2**22  # that a whole analysis may keep from its first pass
# With fewer rows, a stack is faster than a nest, which saves passes over the rows.
_NEST_ROWS = 1000
# A run has the first share of a worker's part of what is left, which allows for unequal
# costs, but at least the second share of its part of the whole.
_NEXT_SHARE, _LAST_SHARE = 1 / 2, 1 / 24
#: The specification that changes nothing.
AS_GIVEN = Specification((), ())

#: Specifications, by their number in the grid.
Run = dict[int, Specification]


def cut(specifications: Run, n_jobs: int | None, verbose: int = 0) -> list[Run]:
    """Cut specifications into runs, finely enough for workers and a progress bar.

    Workers get long runs first, which share most, and short ones last, so that they
    finish together.
    """
    workers, left = count_workers(n_jobs), list(specifications.items())
    longest = min(ceil(len(left) / (PROGRESS_STEPS if verbose else 1)), LONGEST_RUN)
    shortest = ceil(len(left) / workers * _LAST_SHARE)
    runs = []
    while left:
        share = ceil(len(left) / workers * (_NEXT_SHARE if workers > 1 else 1))
        size = min(max(share, shortest), longest)
        runs.append(dict(left[:size]))
        del left[:size]
    return runs


def _batches(planned: list[list[Job]], workspace: Workspace) -> Iterator[Group]:
    """Fit together the models that allow it. The caller marks each group's done."""
    jobs = [job for own in planned if can_batch(own[0].plan) for job in own]
    finders = [find_stacks]
    if jobs and isinstance(workspace, SharedWorkspace):
        place = 0 if jobs[0].n_rows >= _NEST_ROWS else 1
        finders.insert(place, partial(find_nests, workspace=workspace))
    for find in finders:
        yield from find([job for job in jobs if not job.done])


def _jobs(plan: Plan) -> list[Job]:
    return [Job(plan, task) for task in plan.groups]


def _left(jobs: list[Job]) -> list[Task]:
    return [job.rest for job in jobs if len(job.done) < len(job.task.outcomes)]


class _Runner:
    """Plans and fits the specifications of one run.

    A `lone` specification raises its own errors, and has the workers to itself.
    """

    def __init__(self, inputs: Inputs, lone: bool, keeps: str = "none") -> None:
        self.inputs, self.lone = inputs, lone
        self.keeps = keeps  # Which plans: "all", the "costly" ones, or "none".
        self.sources, self.found = SpecificationInputs(inputs), Results()
        self.workspace = Workspace() if lone else SharedWorkspace()
        self.batch_size = min(_plans_in_memory(inputs), _LARGEST_BATCH)

    @contextmanager
    def _attempting(self, number: int, specification: Specification) -> Iterator[None]:
        try:
            yield
        except FAILURES as error:
            if self.lone or isinstance(error, GridError):
                raise
            if self.sources.tester(specification).on_error == "raise":
                raise
            names = set(map(str, getattr(self.inputs.X, "columns", ())))
            message = without_cells(error, names)
            self.found.errors[number] = error.with_traceback(None), message

    def _fit_subclass(self, number: int, tester: Any, reader: Any) -> Plan | None:
        """Fit through a tester's public methods, which may change the data."""
        analysis = tester._call_fit(*reader.given, reader.metadata, quiet=True)
        table = tester.evidence_.results
        if (level := self.inputs.level) is not None:
            ends = tester.confidence_intervals(*reader.given, level, **reader.metadata)
            table = table.assign(ci_low=ends["ci_low"], ci_high=ends["ci_high"])
        own = Results([as_rows(table, number)], [as_rows(tester.contrasts_, number)])
        if analysis:
            if len(table) == len(analysis.rows):
                own.rows[0]["level"] = analysis.rows["level"]
            own.solutions = {number: analysis.found.solutions.get(0, {})}
            own.influences = [(number, kept) for _, kept in analysis.found.influences]
            own.failures, own.record = analysis.found.failures, analysis.found.record
            own.record.facts = {number: own.record.facts[0]}
        self._keep(tester, own)
        return analysis and replace(analysis.plans[0], number=number)

    def plan(
        self, number: int, specification: Specification
    ) -> tuple[Any, Plan | None]:
        """Return a tester and its plan. A user's subclass has to be fitted for that."""
        with exclusive():
            tester, reader = self.sources.feed(specification)
            if tester._is_subclassed() and not self.lone:
                return None, self._fit_subclass(number, tester, reader)
            wanted = (
                self.inputs.strategies,
                self.inputs.level,
                self.inputs.influence_cells,
            )
            return tester, make_plan(tester, reader, number, *wanted)

    def _keep(self, tester: Any, own: Results) -> None:
        if tester.on_error == "raise" and not (self.lone or self.inputs.level):
            rows = in_order(own.rows)
            if (rows["status"] != Status.OK.value).any():
                table = as_table(rows, specification=rows["specification"])
                own.record.facts = self.found.record.facts | own.record.facts
                own.record.warn_about(
                    table, "raise", list(own.failures), self.found.plans
                )
        self.found.merge(own)

    def _fit_tasks(self, tester: Any, plan: Plan, tasks: list[Task]) -> Results:
        own = Results()
        if self.lone:
            n_jobs, verbose = tester.n_jobs, tester.verbose
            tasks = plan.cut(tasks, n_jobs, verbose)
            job = partial(
                run_task,
                workspace=self.workspace if count_workers(n_jobs) == 1 else None,
                n_jobs=n_jobs if len(tasks) == 1 else 1,
            )
            parts = run_tasks(
                job, plan, tasks, n_jobs=n_jobs, verbose=verbose, label="Models"
            )
        else:
            parts = [run_task(plan, task, self.workspace) for task in plan.cut(tasks)]
        for part in parts:
            own.merge(part)
        return own

    def fit(self, batch: Run) -> None:
        """Plan some specifications, fit what can be batched, and then the rest."""
        testers, planned = [], []
        for number, specification in batch.items():
            with self._attempting(number, specification):
                tester, plan = self.plan(number, specification)
                if plan and (groups := plan.data.subgroups):
                    self.found.record.subgroups[number] = groups.name
                costly = plan and plan.adjustment.is_costly
                if plan and (self.keeps == "all" or (costly and self.keeps != "none")):
                    self.found.plans[number] = plan
                if plan and tester is not None:
                    planned.append(_jobs(plan))
                    testers.append(tester)
                    if self.lone:  # No other specification will choose its columns.
                        plan.data.cache.clear()
                    self.found.record.facts[number] = facts_of(plan, tester)
        for group in _batches(planned, self.workspace):
            write_group(group, self.found, self.workspace)
        for tester, jobs in zip(testers, planned, strict=True):
            plan = jobs[0].plan
            with self._attempting(plan.number, batch[plan.number]):
                if (tasks := _left(jobs)) or self.lone:
                    self._keep(tester, self._fit_tasks(tester, plan, tasks))
                self.found.record.add(plan)


def _plans_in_memory(inputs: Inputs) -> int:
    return max(_PLAN_CELLS // max(prod(shape_of(inputs.X)), 1), 1)


def _fit_run(
    inputs: Inputs,
    run: Run,
    lone: bool,
    keeps: str,
    sources: SpecificationInputs | None,
) -> Results:
    runner, items = _Runner(inputs, lone, keeps), list(run.items())
    runner.sources = sources or runner.sources
    with listening(quiet=not lone) as heard:
        for part in blocks(len(items), runner.batch_size):
            runner.fit(dict(items[part]))
    runner.found.notices = {} if lone else dict.fromkeys(heard)
    return runner.found


class FittedSpecification(NamedTuple):
    """A specification that was fitted, and its rows in the results."""

    specification: Specification
    solutions: Mapping[int, Solution]
    rows: range


def visit_run(
    inputs: Inputs,
    run: Sequence[tuple[int, FittedSpecification]],
    visitor: Visitor,
    plans: Mapping[int, Plan],
    lone: bool = False,
) -> None:
    """Visit the influences of some specifications, whose `plans` may be at hand."""
    runner = _Runner(inputs, lone)
    for part in blocks(len(run), runner.batch_size):
        fitted = {}
        for number, own in run[part]:
            with listening(quiet=True):
                plan = plans.get(number) or runner.plan(number, own.specification)[1]
            if plan is None or plan.size != len(own.rows):
                raise different_data()
            fitted[number] = FittedPlan(plan, own.solutions, own.rows.start)
        planned = [_jobs(one.plan) for one in fitted.values()]
        for group in _batches(planned, runner.workspace):
            visit_group(group, fitted, visitor)
        for one, jobs in zip(fitted.values(), planned, strict=True):
            for task in one.plan.cut(_left(jobs)):
                one.visit(task, runner.workspace, visitor)


def _collect(
    inputs: Inputs, run: Sequence[tuple[int, FittedSpecification]]
) -> list[Influence]:
    found: list[Influence] = []
    visit_run(inputs, run, found.append, {})
    return found


class Analysis(Influences):
    """Fits specifications, and holds their results with the way back to the data.

    `rows` and `contrasts` are in the order of the results table. Influences are
    computed when they are visited, a few specifications at a time.
    """

    def __init__(
        self,
        inputs: Inputs,
        specifications: Sequence[Specification] | None = None,
        n_jobs: int | None = 1,
        verbose: int = 0,
    ) -> None:
        self.inputs, self.n_jobs, self.lone = inputs, n_jobs, specifications is None
        self.specifications = specifications or [AS_GIVEN]
        self.found = found = Results()
        #: The plans, if they are few enough to keep for the visits.
        self.plans = found.plans
        if not self.lone:  # These faults belong to no one specification.
            read_tables(inputs.X, inputs.y)
        if inputs.level is None and not inputs.strategies:
            cells = _KEPT_INFLUENCE_CELLS / len(self.specifications)
            inputs = inputs._replace(influence_cells=cells)
        few = len(self.specifications) <= min(_plans_in_memory(inputs), LONGEST_RUN)
        keeps = "all" if count_workers(n_jobs) == 1 else "costly"
        # Runs that are cut only for a progress bar share what they read and learn.
        sources = (
            SpecificationInputs(inputs) if verbose and few and keeps == "all" else None
        )
        job = partial(
            _fit_run, lone=self.lone, keeps=keeps if few else "none", sources=sources
        )
        runs = cut(dict(enumerate(self.specifications)), n_jobs, verbose)
        options: dict[str, Any] = {
            "n_jobs": n_jobs,
            "verbose": verbose,
            "label": "Grid",
        }
        for part in run_tasks(job, inputs, runs, sizes=list(map(len, runs)), **options):
            found.merge(part)
        self.rows, self.contrasts = in_order(found.rows), in_order(found.contrasts)
        found.rows, found.contrasts = [], []
        if found.errors:
            self._add_failed_rows()
        own = self.rows[self.rows["strategy"] == 0] if inputs.strategies else self.rows
        super().__init__(own["df"], found.record.n_rows)

    def _add_failed_rows(self) -> None:
        errors = self.found.errors = dict(sorted(self.found.errors.items()))
        if len(errors) == len(self.specifications):
            raise errors[0][0]
        rows, self.contrasts = (  # Some tasks of a specification may have finished.
            own[~np.isin(own["specification"], list(errors))]
            for own in (self.rows, self.contrasts)
        )
        sources = SpecificationInputs(self.inputs)
        self.rows = in_order(
            [rows, *failed_rows(sources, self.specifications, errors, rows)]
        )

    def warn(self, table: pd.DataFrame, on_error: str = "warn") -> None:
        """Pass on what the workers noticed, and warn about the table of results."""
        for notice in self.found.notices:
            warn(*notice)
        self.found.record.warn_of_dropped_rows()
        errors = [
            f"specification {n}: {error} It chose {self.specifications[n].labels}."
            for n, (error, _) in self.found.errors.items()
        ]
        failures = [*self.found.failures, *errors]
        self.found.record.warn_about(table, on_error, failures, self.plans)

    def evidence(
        self, table: pd.DataFrame, strategy: int = 0, **details: Any
    ) -> Evidence:
        """Return the table of results as evidence, with more `details`."""
        self.found.record.n_specifications = len(self.specifications)
        if self.found.coefficients:
            details["coefficients"] = self.found.coefficients
        levels = self.contrasts[self.contrasts["strategy"] == strategy]
        details |= contrast_details(levels) if len(levels) else {}
        details |= level_details(self.rows)
        return self.found.record.evidence(table, strategy, **details)

    def visit(self, visitor: Visitor) -> None:
        """Go through the specifications once more."""
        sizes = np.bincount(self.rows["specification"][: len(self.df)])
        starts, errors = np.r_[0, sizes.cumsum()], self.found.errors
        for number, kept in self.found.influences:
            if number not in errors:
                visitor(kept._replace(row=int(starts[number]) + kept.row))
        solutions = self.found.solutions
        numbers = sorted(n for n, own in solutions.items() if own and n not in errors)

        def fitted(n: int) -> tuple[int, FittedSpecification]:
            rows = range(starts[n], starts[n + 1])
            return n, FittedSpecification(self.specifications[n], solutions[n], rows)

        def run(part: slice) -> list[tuple[int, FittedSpecification]]:
            return list(map(fitted, numbers[part]))

        # A worker has no plans, and would train a plan's learners again.
        if (workers := count_workers(self.n_jobs)) == 1 or self.plans:
            with numerics():
                for part in blocks(len(numbers), LONGEST_RUN):
                    visit_run(self.inputs, run(part), visitor, self.plans, self.lone)
            return
        cells = self.df.sum() * self.n_rows // max(len(numbers), 1)
        longest = min(_INFLUENCE_CELLS // max(cells, 1), ceil(len(numbers) / workers))
        runs = list(map(run, blocks(len(numbers), longest)))
        for found in stream_tasks(_collect, self.inputs, runs, self.n_jobs):
            for influence in found:
                visitor(influence)
