"""Find the models that have the same shape, and stack their columns."""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

from skeval._data.columns import Column
from skeval._engine.model_batches import Group, Job
from skeval._families import Logit
from skeval._inference.batched import LINEAR_TESTS, BatchTest
from skeval._inference.screen import Screen
from skeval._inference.stacked import Stack, StackedLinear
from skeval._inference.stacked_logit import LOGIT_TESTS, StackedLogit
from skeval._utils.checks import two_values
from skeval._utils.linalg import blocks
from skeval._utils.typing import Array
from skeval.backends import GlumBackend

_LEAST_MODELS = 8  # Fewer do not repay the stacking.
_STACK_CELLS = 2**19  # of columns at a time, which then stay in the cache
# A stack takes Newton steps for each hypothesis, at rows times width squared. Beyond
# this much work for a model, the cheaper steps of a lone fit are faster.
_MAX_WORK = 2**19
# The most that a screen takes at a time, if its columns need no copy.
_SCREENED_OUTCOMES, _SCREENED_COLUMNS, _SCREENED_CELLS = 64, 2048, 2**24
_COPIED_ROWS = 256  # at a time, from a matrix that may be stored by rows
_COPIES = 4  # of each outcome that a screen holds, with its powers


def _columns(job: Job) -> tuple[Column, ...]:
    return *job.task.controls.shared, *job.task.columns.treatments


def _kinds(job: Job, work: int) -> tuple[Hashable, ...]:
    """Return the test that can serve each outcome in a stack, or None."""
    plan, kinds = job.plan, []
    small = work <= _MAX_WORK and type(plan.backend) is GlumBackend
    for at in job.task.outcomes:
        outcome, test = plan.data.outcomes[at], plan.tests[at]
        if outcome.family.is_linear:
            kinds.append(LINEAR_TESTS.get(test))
        else:
            binary = type(outcome.family) is Logit and outcome.event is not None
            kinds.append(LOGIT_TESTS.get(test) if small and binary else None)
    return tuple(kinds)


def _treatments(jobs: list[Job]) -> list[Array]:
    """Return each model's first treatment, on its rows."""
    return [job.task.columns.treatments[0].values[job.rows] for job in jobs]


def _as_matrix(jobs: list[Job]) -> Array | None:
    """Return treatments that lie side by side in one array, as a view of it."""
    if not all(isinstance(job.rows, slice) for job in jobs):
        return None
    columns = _treatments(jobs)
    first = columns[0]
    if first.base is None or first.ndim > 1:
        return None
    layout = id(first.base), first.shape, first.strides
    if any((id(own.base), own.shape, own.strides) != layout for own in columns):
        return None
    steps = set(np.diff([own.__array_interface__["data"][0] for own in columns]))
    if len(steps) != 1:
        return None
    shape, strides = (len(columns), len(first)), (steps.pop(), *first.strides)
    return as_strided(first, shape, strides, writeable=False)


def _stack(jobs: list[Job], width: int) -> Stack:
    n = np.array([job.n_rows for job in jobs])
    make = np.empty if n.min() == n.max() else np.zeros
    W = make((len(jobs), width, n.max()))
    if width == 2 and (matrix := _as_matrix(jobs)) is not None:
        for part in blocks(n[0], _COPIED_ROWS):
            W[:, 1, part] = matrix[:, part]
        return Stack(W, n, 1)
    for job, own, size in zip(jobs, W, n.tolist(), strict=True):
        at, rows = 1, job.rows
        for column in _columns(job):
            values = column.values[rows]
            if column.levels is not None:
                values = values[:, None] == np.arange(1, len(column.levels))
            own[at : at + column.width, :size] = values.T
            at += column.width
    return Stack(W, n, len(jobs[0].task.treatments))


def _steps(jobs: list[Job], stack: Stack | Screen) -> Array:
    """Return each treatment's standard deviation, or the step of a binary one."""
    steps = np.sqrt(stack.n / (stack.n - 1)) / stack.units
    for job, own in zip(jobs, steps, strict=True):
        for k, column in enumerate(job.task.columns.treatments):
            if ends := two_values(column.values[job.rows]):
                own[k] = ends[1] - ends[0]
    return steps


def _share_outcomes(jobs: list[Job]) -> bool:
    """Say whether all have the same outcomes on the same rows, as in a screen."""
    plan, first = jobs[0].plan, jobs[0].task
    return all(
        job.plan is plan
        and job.task.outcomes == first.outcomes
        and job.task.rows == first.rows
        for job in jobs
    )


def _screens(jobs: list[Job], kind: type[BatchTest]) -> Iterator[Group]:
    """Fit the same linear outcomes on each treatment alone."""
    first, places = jobs[0], range(len(jobs[0].task.outcomes))
    rows, setting = first.rows, first.plan.setting(first.task)
    needs_copy = _as_matrix(jobs[:2]) is None
    most = (_STACK_CELLS if needs_copy else _SCREENED_CELLS) // first.n_rows
    for outcomes in blocks(len(places), min(_SCREENED_OUTCOMES, most // _COPIES)):
        Y = np.array([y.values[rows] for y in first.outcomes(places[outcomes])])
        for part in blocks(len(jobs), min(_SCREENED_COLUMNS, most)):
            matrix = _as_matrix(own := jobs[part])
            batch = Screen(np.array(_treatments(own)) if matrix is None else matrix, Y)
            standardizer = _steps(own, batch) / batch.spreads
            yield Group(own, places[outcomes], kind(batch, setting), standardizer)


def _groups(
    jobs: list[Job], width: int, kinds: tuple[Hashable, ...]
) -> Iterator[Group]:
    stack, setting = _stack(jobs, width), jobs[0].plan.setting(jobs[0].task)

    def values(places: list[int]) -> list[list[Array]]:
        among = jobs[:1] if _share_outcomes(jobs) else jobs
        return [[y.values[job.rows] for y in job.outcomes(places)] for job in among]

    for kind in LINEAR_TESTS.values():
        if places := [at for at, own in enumerate(kinds) if own is kind]:
            batch = StackedLinear(stack, values(places), kind)
            standardizer = _steps(jobs, stack) / batch.spreads
            yield Group(jobs, places, kind(batch, setting), standardizer)
    for at, own in enumerate(kinds):
        for kind in LOGIT_TESTS.values():
            if own is kind:
                logit = StackedLogit(stack, values([at]))
                events = np.round(logit.means * stack.n)
                yield Group(jobs, [at], kind(logit, setting), n_events=events)


def find_stacks(jobs: Iterable[Job]) -> Iterator[Group]:
    """Fit the stacks among some tasks on plain rows."""
    alike: dict[tuple[int, tuple[Hashable, ...], Hashable], list[Job]] = {}
    for job in jobs:
        plan, task = job.plan, job.task
        treatments = task.columns.treatments
        if task.offset or not job.n_rows or any(c.width != 1 for c in treatments):
            continue
        width = 1 + sum(column.width for column in _columns(job))
        kinds = _kinds(job, len(treatments) * job.n_rows * width**2)
        # Rows differ by a factor of two at most, which bounds the padding.
        shape = len(treatments), job.n_rows.bit_length(), len(plan.data.outcomes)
        alike.setdefault((width, kinds, (shape, plan.wanted)), []).append(job)
    for (width, kinds, _), own in alike.items():
        if len(own) * sum(map(bool, kinds)) < _LEAST_MODELS:
            continue
        linear = [kind for kind in LINEAR_TESTS.values() if {kind} == set(kinds)]
        simple = width == 2 < own[0].n_rows and len(own) > len(kinds)
        if simple and linear and _share_outcomes(own):
            yield from _screens(own, *linear)
        else:
            size = _STACK_CELLS // (width * max(job.n_rows for job in own))
            for part in blocks(len(own), size):
                yield from _groups(own[part], width, kinds)
