"""Find the linear models that differ only in their controls.

A *nest* is some tasks, of different specifications, whose models all lie in the one
that has every control of theirs. That one is fitted, and the rest follow from it.
"""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np

from skeval._data.design import Controls, block_of
from skeval._engine.model_batches import Group, Job
from skeval._engine.plan import Plan, Task
from skeval._engine.sharing import SharedWorkspace
from skeval._engine.standardize import standardizers
from skeval._fitting.fit import Fit
from skeval._inference.batched import LINEAR_TESTS, MAX_LEVERAGE
from skeval._inference.nested import Nested
from skeval._utils.linalg import row_squares
from skeval._utils.typing import Array

_LEAST_MODELS = 4  # Fewer do not repay the wide fit.
# The work for each model grows with the square of the wide model's width.
_MAX_WIDTH = 32


def _kind(plan: Plan, task: Task) -> Hashable | None:
    """Return all that makes a task's models but the controls, if they can nest."""
    data = plan.data
    outcomes = tuple(data.outcomes[at] for at in task.outcomes)
    tests = tuple(plan.tests[at] for at in task.outcomes)
    linear = all(outcome.family.is_linear for outcome in outcomes)
    if not (linear and len(set(tests)) == 1 and tests[0] in LINEAR_TESTS):
        return None
    layout = (
        tuple(task.outcomes),
        task.treatments,
        len(data.treatments),
        len(data.outcomes),
    )
    return data.survey, task.columns, task.rows, outcomes, tests, layout, plan.wanted


def _projections(to_coef: Array, columns: list[list[int]]) -> Array:
    """Project onto the coefficients for which all but each one's columns are zero."""
    size = len(to_coef)
    dropped = np.ones((len(columns), size))
    for row, own in zip(dropped, columns, strict=True):
        row[own] = 0
    constraints = dropped[:, :, None] * to_coef
    turned = constraints.transpose(0, 2, 1)
    # A column that is kept has a row of zeros, and a 1 keeps the matrix invertible.
    products = constraints @ turned + np.eye(size) * (1 - dropped)[:, None]
    return np.eye(size) - turned @ np.linalg.solve(products, constraints)


def _nest(members: list[Job], workspace: SharedWorkspace) -> Group | None:
    """Fit the wide model of some tasks, unless it is large or in any way irregular."""
    plan, task = members[0].plan, members[0].task
    controls = list(
        dict.fromkeys(c for own in members for c in own.task.controls.shared)
    )
    sample = workspace.sample(plan, task, None)
    terms = [block_of(sample, column) for column in controls]
    terms += [block_of(sample, column, True) for column in task.columns.treatments]
    ends = np.cumsum([1, *(block.width for block in terms)]).tolist()
    if ends[-1] > _MAX_WIDTH or not workspace.from_store(sample, terms):
        return None
    design, found = workspace.fit(
        plan, task._replace(controls=Controls(tuple(controls)))
    )
    fits = [fit for at in task.outcomes if isinstance(fit := found[at], Fit)]
    if len(fits) < len(found) or any(len(h.matrix) != 1 for h in design.hypotheses):
        return None
    if row_squares(design.columns.X).max() > MAX_LEVERAGE * sample.n_rows:
        return None
    spans = dict(zip(controls, map(range, ends, ends[1:]), strict=False))
    tested = range(ends[len(controls)], ends[-1])
    columns = [
        [
            0,
            *(at for column in own.task.controls.shared for at in spans[column]),
            *tested,
        ]
        for own in members
    ]
    batch = Nested(design, fits, _projections(design.basis.to_coef, columns), columns)
    treatments = [plan.treatments[at] for at in task.treatments]
    standardizer = [
        [standardizers(sample, plan.data.outcomes[at], treatments, design.hypotheses)]
        for at in task.outcomes
    ]
    test = LINEAR_TESTS[plan.tests[task.outcomes[0]]](batch, plan.setting(task))
    return Group(members, range(len(fits)), test, np.array(standardizer))


def _divide(members: list[Job], workspace: SharedWorkspace) -> Iterator[Group]:
    """Nest some tasks, or else each half of them."""
    if len(members) < _LEAST_MODELS:
        return
    if nest := _nest(members, workspace):
        yield nest
    else:
        yield from _divide(members[: len(members) // 2], workspace)
        yield from _divide(members[len(members) // 2 :], workspace)


def find_nests(jobs: Iterable[Job], workspace: SharedWorkspace) -> Iterator[Group]:
    """Fit the nests among some tasks on plain rows."""
    alike: dict[Hashable, list[Job]] = {}
    for job in jobs:
        if (kind := _kind(job.plan, job.task)) is not None:
            alike.setdefault(kind, []).append(job)
    for members in alike.values():
        yield from _divide(members, workspace)
