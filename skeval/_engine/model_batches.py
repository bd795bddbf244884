"""Write the results, and visit the influences, of models that were fitted together.

`nests` and `stacks` find such models. Nothing here changes a result beyond rounding,
and a model that is in any way irregular is left to be fitted alone.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from skeval._data.dataset import Outcome
from skeval._engine.influence import Influence, Visitor
from skeval._engine.plan import Plan, Task
from skeval._engine.results import Results, blank_rows
from skeval._engine.solved import FittedPlan, different_data, same_solution
from skeval._engine.tabulate import RowWriter, spell_cautions
from skeval._engine.workspace import Solution, Workspace
from skeval._inference.batched import BatchTest
from skeval._inference.cautions import find_cautions
from skeval._utils.codes import Caution, Status
from skeval._utils.linalg import blocks
from skeval._utils.typing import Array
from skeval.strategies import Calibrator, Strategy

_INFLUENCE_CELLS = 2**19  # that are computed at once


class Job:
    """A task with its plan, and the outcomes that no batch has taken yet."""

    def __init__(self, plan: Plan, task: Task) -> None:
        self.plan, self.task = plan, task
        self.done: set[int] = set()
        self.n_rows = int.from_bytes(task.rows, "big").bit_count()

    def outcomes(self, places: Iterable[int]) -> list[Outcome]:
        """Return some of the task's outcomes."""
        outcomes, own = self.plan.data.outcomes, self.task.outcomes
        return [outcomes[own[at]] for at in places]

    @property
    def rows(self) -> Array | slice:
        """Its rows, among those of the subset."""
        whole = self.n_rows == len(self.plan.data.survey.usable)
        return slice(None) if whole else self._some_rows

    @cached_property
    def _some_rows(self) -> Array:
        return np.flatnonzero(self.plan.mask(self.task.rows))

    @cached_property
    def positions(self) -> Array:
        """Where its rows are in X."""
        return np.flatnonzero(self.plan.data.survey.in_subset)[self.rows]

    @property
    def rest(self) -> Task:
        """The task, for the outcomes that are left."""
        if not self.done:
            return self.task
        left = [own for at, own in enumerate(self.task.outcomes) if at not in self.done]
        return self.task._replace(outcomes=left)


class Group(NamedTuple):
    """The outcomes at some `places` of each of some tasks, and their tests."""

    jobs: Sequence[Job]
    places: Sequence[int]
    test: BatchTest
    #: What multiplies the estimates into the column ``standardized``.
    standardizer: Array | float = np.nan
    n_events: Array | float = np.nan


def _reads_p_alone(strategy: Strategy) -> bool:
    """Say whether a strategy never looks at the model, of which it would get many."""
    own = ("evaluate", "log_e_values", "profile")
    return all(getattr(type(strategy), n) is getattr(Calibrator, n) for n in own)


def can_batch(plan: Plan) -> bool:
    """Say whether a plan has plain rows, plain hypotheses and a plain strategy."""
    data = plan.data
    design = data.survey.columns or data.subgroups or data.fixed_effects
    learned = data.treatments is not plan.treatments or plan.adjustment.is_costly
    plain = not (design or data.scenarios or learned) and len(plan.strategies) == 1
    return plain and _reads_p_alone(plan.strategies[0])


def _objects(values: Iterable[Any], *shape: int) -> Array:
    """Make an array of labels, each of which may be a tuple."""
    return np.fromiter(values, dtype=object).reshape(shape)


def _labelled(group: Group) -> Array:
    """Return the group's rows, as (O, S, K), with all but their tests."""
    jobs, batch = group.jobs, group.test.batch
    cells = blank_rows(batch.estimates.shape)
    outcomes = [
        y
        for own in zip(*(job.outcomes(group.places) for job in jobs), strict=True)
        for y in own
    ]
    treatments = [column for job in jobs for column in job.task.columns.treatments]
    by_outcome, by_treatment = (len(cells), len(jobs), 1), (len(jobs), -1)
    cells["outcome"] = _objects((y.name for y in outcomes), *by_outcome)
    cells["event"] = _objects((y.event for y in outcomes), *by_outcome)
    cells["treatment"] = _objects((x.name for x in treatments), *by_treatment)
    references = (x.levels and x.levels[0] for x in treatments)
    cells["reference"] = _objects(references, *by_treatment)
    cells["level"] = _objects(
        (x.levels and x.levels[-1] for x in treatments), *by_treatment
    )
    family = outcomes[0].family
    cells["family"], cells["link"] = family.name, family.link_name
    cells["effect"], cells["status"] = "average", Status.OK.value
    cells["n_obs"], cells["n_events"] = batch.n, group.n_events
    cells["specification"] = [[job.plan.number] for job in jobs]
    cells["first"] = _first_rows(group)[:, :, None]
    found = find_cautions(group.test)
    if any(ordered := [y.was_ordered for y in outcomes]):
        flags = np.repeat(ordered, cells.shape[2])
        found = [
            own | {Caution.ORDERED_OUTCOME} if flag else own
            for own, flag in zip(found, flags, strict=True)
        ]
    cells["caution"] = _objects(map(spell_cautions, found), *cells.shape)
    return cells


def _first_rows(group: Group) -> Array:
    """Return where each model's hypotheses begin in its plan, as (O, S)."""
    return np.array(
        [
            job.plan.first_row(job.task, job.task.outcomes[at])
            for at in group.places
            for job in group.jobs
        ]
    ).reshape(len(group.places), -1)


def _solution(group: Group, outcome: int, model: int, tested: Array) -> Solution:
    batch = group.test.batch
    slopes = batch.slopes(outcome, model)
    return Solution(slopes, slopes[:0], batch.log_likelihoods[outcome, model], tested)


def _influences(
    group: Group, wanted: Array
) -> Iterator[tuple[int, int, list[Influence]]]:
    """Yield the outcome, the model and the influences of each that is `wanted`."""
    batch, firsts = group.test.batch, _first_rows(group).tolist()
    units = np.broadcast_to(batch.units, batch.estimates.shape[1:]).tolist()
    size = _INFLUENCE_CELLS // (len(units[0]) * int(np.max(batch.n)))
    for outcome, part in product(range(len(wanted)), blocks(len(group.jobs), size)):
        if not wanted[outcome, part].any():
            continue
        for model, values in enumerate(batch.influences(outcome, part), part.start):
            if wanted[outcome, model]:
                job, estimates = group.jobs[model], batch.estimates[outcome, model]
                survey, strategy = job.plan.data.survey, job.plan.strategies[0]
                if job.n_rows < survey.units.n_rows:  # Unused rows have no influence.
                    own, values = values, np.zeros((len(values), survey.units.n_rows))
                    values[:, job.positions] = own[:, : job.n_rows]
                rest = survey.units, job.n_rows, strategy
                yield (
                    outcome,
                    model,
                    [
                        Influence(
                            firsts[outcome][model] + j,
                            estimates[j : j + 1],
                            values[j : j + 1, : survey.units.n_rows],
                            *rest,
                            unit,
                        )
                        for j, unit in enumerate(units[model])
                    ],
                )


def write_group(group: Group, found: Results, workspace: Workspace) -> None:
    """Add the rows of the group's regular models, and mark those as done."""
    test, batch, plan = group.test, group.test.batch, group.jobs[0].plan
    cells, every = _labelled(group), np.arange(batch.estimates.size)
    writer = RowWriter(plan, cells.reshape(1, -1), batch.flat(batch.units))
    writer.write(0, test, every, every, None)
    writer.finish(found, workspace)
    cells["standardized"] = cells["estimate"] * group.standardizer
    needed = ["statistic"] + ["ci_low", "ci_high"] * (plan.confidence is not None)
    gaps = np.any([np.isnan(cells[name]) for name in needed], axis=(0, 3))
    regular = batch.regular & ~gaps
    rows = cells.ravel() if regular.all() else cells[regular].ravel()
    found.rows.append(rows)
    if any(x.levels for job in group.jobs for x in job.task.columns.treatments):
        found.contrasts.append(rows[[level is not None for level in rows["level"]]])
    firsts, tested = _first_rows(group).tolist(), every[: cells.shape[2]]
    for outcome, model in np.argwhere(regular).tolist():
        job = group.jobs[model]
        job.done.add(group.places[outcome])
        if not plan.keeps_influences:
            solutions = found.solutions.setdefault(job.plan.number, {})
            solutions[firsts[outcome][model]] = _solution(group, outcome, model, tested)
    for _, model, own in _influences(group, regular) if plan.keeps_influences else ():
        found.influences += ((group.jobs[model].plan.number, one) for one in own)


def visit_group(
    group: Group, fitted: Mapping[int, FittedPlan], visitor: Visitor
) -> None:
    """Visit the influences of the group's regular models, and mark those as done."""
    for outcome, model, influences in _influences(group, group.test.batch.regular):
        job = group.jobs[model]
        job.done.add(group.places[outcome])
        own = fitted[job.plan.number]
        if (known := own.solutions.get(influences[0].row)) is not None:
            again = _solution(group, outcome, model, known.tested)
            linear = job.outcomes([group.places[outcome]])[0].family.is_linear
            dispersion = -2 * again.log_likelihood / job.n_rows if linear else 1.0
            if not same_solution(again, known, dispersion):
                raise different_data()
            for j in known.tested:
                visitor(influences[j]._replace(row=own.start + influences[j].row))
