"""Plan which models to fit, and fit those that share a design."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skeval._data.dataset import Dataset, Outcome
from skeval._data.design import Design, build_design, check_design_size, complete_rows
from skeval._fitting.fit import Fit, least_squares, maximise
from skeval._inference.judge import status_after_fit, status_before_fit
from skeval._utils.linalg import blocks
from skeval._utils.parallel import count_workers
from skeval._utils.typing import Array
from skeval.backends import GLM, Backend
from skeval.exceptions import FitError

_OUTCOME_CELLS = 2**24  # of outcomes that one task holds at once


@dataclass(frozen=True)
class Task:
    """Outcomes that share treatments and complete rows, and so a design."""

    treatments: list[int]
    outcomes: list[int]


@dataclass(frozen=True)
class Plan:
    """The data, and the choices that fix the models and their hypotheses."""

    data: Dataset
    effects: list[str]
    joint: bool
    robust: bool
    backend: Backend

    def _groups(self) -> Iterator[Task]:
        every = list(range(len(self.data.treatments)))
        for chosen in [every] if self.joint else [[at] for at in every]:
            columns = [self.data.treatments[at] for at in chosen]
            check_design_size(self.data, columns)
            usable = complete_rows(self.data, columns)
            by_rows: dict[bytes, list[int]] = {}
            for at, outcome in enumerate(self.data.outcomes):
                gaps = np.packbits(usable & np.isnan(outcome.values))
                by_rows.setdefault(gaps.tobytes(), []).append(at)
            yield from (Task(chosen, outcomes) for outcomes in by_rows.values())

    def tasks(self, n_jobs: int | None, verbose: int = 0) -> list[Task]:
        """Cut the work finely enough for the workers, and for a progress bar."""
        groups = list(self._groups())
        pieces = max(count_workers(n_jobs), 20 if verbose else 1)
        size = -(-sum(len(group.outcomes) for group in groups) // pieces)
        size = min(size, _OUTCOME_CELLS // len(self.data.outcomes[0].values))
        return [
            Task(group.treatments, group.outcomes[part])
            for group in groups
            for part in blocks(len(group.outcomes), size)
        ]

    def fit(self, task: Task) -> tuple[Array, Design, list[Fit | str]]:
        """Return the rows used, the design, and each outcome's fit or status.

        A failed fit's status is followed by a colon and the reason.
        """
        treatments = [self.data.treatments[at] for at in task.treatments]
        outcomes = [self.data.outcomes[at] for at in task.outcomes]
        rows = complete_rows(self.data, treatments) & ~np.isnan(outcomes[0].values)
        design = build_design(self.data, treatments, rows, self.effects)
        picked = slice(None) if rows.all() else rows
        found = [self._start(design, outcome, picked) for outcome in outcomes]
        linear = [at for at, item in enumerate(found) if isinstance(item, GLM)]
        if linear:
            fitted = least_squares([g for g in found if isinstance(g, GLM)])
            for at, fit in zip(linear, fitted, strict=True):
                found[at] = _judged(fit)
        return rows, design, [item for item in found if not isinstance(item, GLM)]

    def _start(
        self, design: Design, outcome: Outcome, rows: Array | slice
    ) -> Fit | str | GLM:
        """Fit one outcome, or hand back a linear model to be fitted with its like."""
        y = np.ascontiguousarray(outcome.values[rows])
        status = status_before_fit(design, y, self.robust)
        if status != "ok":
            return status
        glm = GLM(design.X, y, outcome.family, design.weights, design.offset)
        if outcome.family.is_linear:
            return glm
        try:
            return _judged(maximise(glm, self.backend))
        except FitError as error:
            return f"fit_failed: {error}"


def _judged(fit: Fit) -> Fit | str:
    status = status_after_fit(fit)
    return fit if status == "ok" else status
