"""Build a task's design, and fit its outcomes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from skeval._data.dataset import Outcome
from skeval._data.design import Block, Design, build_design, factorise
from skeval._data.sample import Sample
from skeval._engine.plan import Plan, Task
from skeval._families import is_concave
from skeval._fitting.fit import Fit, least_squares, maximise
from skeval._fitting.likelihood import Likelihood, Ordinary
from skeval._fitting.starts import rough_fits
from skeval._inference.intervals import critical_statistic
from skeval._models import model_of
from skeval._utils.cache import Recent
from skeval._utils.codes import Status, Untestable
from skeval._utils.linalg import Basis, Columns, blocks
from skeval._utils.typing import Array
from skeval.backends import GlumBackend
from skeval.exceptions import FitError

# From so many outcomes on, calling glum for each would take a quarter of the time.
_MANY_OUTCOMES = 8
_KEPT_CRITICAL_VALUES = 10_000
_START_CELLS = 2**17  # A batch of outcomes that stays in the processor's cache.
_LEAST_BATCH = 4  # A larger design is read from memory, once for the whole batch.
# With a direction of less weight than this, the information has under 7 digits.
_LEAST_RESOLUTION = 1e-9
# Residuals under the first share of the outcome's spread, plus the second of its
# size, are the rounding error of least squares. The third is for iterative fits.
_SPREAD_ROUNDING, _SIZE_ROUNDING, _FIT_ROUNDING = 1e-10, 1e-15, 1e-7


class Failure(NamedTuple):
    """Why an outcome has no fit. The reason, if any, adds to its status."""

    status: Status
    reason: str = ""


class Solution(NamedTuple):
    """What is kept of a fit, so that it need not be found again. It has no rows.

    The coefficients are those of the terms' own columns, since the orthogonal ones
    can change sign from one computer to the next.
    """

    slopes: Array
    others: Array  # The coefficients that belong to no column, such as cut points.
    log_likelihood: float
    tested: Array  # The positions of the estimable hypotheses that have a statistic.

    @classmethod
    def of(cls, fit: Fit, design: Design, tested: Array) -> "Solution":
        """Keep a fit."""
        slopes = design.basis.to_coef @ fit.coef[: design.n_coefs]
        return cls(slopes, fit.coef[design.n_coefs :], fit.log_likelihood, tested)

    def on(self, design: Design) -> Array | None:
        """Return the coefficients of a design, unless it is plainly another."""
        if len(self.slopes) != len(design.basis.to_coef):
            return None
        return np.r_[np.linalg.pinv(design.basis.to_coef) @ self.slopes, self.others]


def _check_fit(fit: Fit, design: Design, outcome: Outcome) -> Fit:
    """Return a fit, unless it leaves no noise to test against."""
    own = fit.finite.likelihood
    if not own.family.free_dispersion:
        return fit
    if not np.isfinite(fit.dispersion):
        raise Untestable(Status.FIT_FAILED)
    if not own.family.is_linear:
        residuals = own.y - own.family.mean(own.predictor(fit.finite.coef))
        exact = np.linalg.norm(residuals) <= _FIT_ROUNDING * np.linalg.norm(own.y)
    else:
        if design.sample.absorber:
            y = design.sample.values(outcome)
            spread, size = y.std(), abs(y.mean())
        else:  # On orthogonal columns, the slopes and the intercept give the same.
            spread, size = np.linalg.norm(fit.coef[1:]), abs(fit.coef[0])
        exact = fit.dispersion**0.5 <= _SPREAD_ROUNDING * spread + _SIZE_ROUNDING * size
    if exact:
        raise Untestable(Status.PERFECT_FIT)
    return fit


def _calls_backend(plan: Plan) -> bool:
    """Say whether the backend confirms each start. glum is spared many outcomes."""
    few = len(plan.data.outcomes) < _MANY_OUTCOMES
    return few or type(plan.backend) is not GlumBackend


class Workspace:
    """Fits the tasks of one plan, each design from nothing."""

    def __init__(self) -> None:
        self._last_design: tuple[object, Design] | None = None
        self._critical_values = Recent(_KEPT_CRITICAL_VALUES)

    def sample(self, plan: Plan, task: Task, share: Outcome | None) -> Sample:
        """Return a task's rows."""
        return Sample(plan.data, plan.mask(task.rows), task.offset, share)

    def factorise(self, sample: Sample, blocks: list[Block]) -> tuple[Columns, Basis]:
        """Return orthogonal columns for some terms."""
        return factorise(sample, blocks)

    def find_starts(self, plan: Plan, models: Iterable[Likelihood]) -> None:
        """Find starts for the backend, in batches, for GLMs on one design."""
        by_family: dict[tuple[type, str, str], list[Ordinary]] = {}
        for model in models:
            family = model.family
            if (
                isinstance(model, Ordinary)
                and is_concave(family)
                and not family.is_linear
            ):
                kind = type(family), family.name, family.link_name
                by_family.setdefault(kind, []).append(model)
        for alike in by_family.values():
            size = max(_START_CELLS // len(alike[0].y), _LEAST_BATCH)
            for part in blocks(len(alike), size):
                glms = [model.glm for model in alike[part]]
                starts = rough_fits(glms, alike[0].columns, _calls_backend(plan))
                for model, start in zip(alike[part], starts, strict=True):
                    model.rough.append(start)

    def maximise(
        self, plan: Plan, design: Design, outcome: Outcome, own: Likelihood
    ) -> Fit:
        """Fit a model that least squares cannot."""
        if isinstance(own, Ordinary) and not _calls_backend(plan):
            return maximise(own, plan.backend, *own.rough)
        return maximise(own, plan.backend)

    def least_squares(
        self, design: Design, outcomes: list[Outcome], models: list[Likelihood]
    ) -> list[Fit]:
        """Fit linear models."""
        return least_squares(models, design.weighted_gram)

    def critical(
        self, key: object, log_e: Callable[[Array], Array], confidence: float
    ) -> float:
        """Return `critical_statistic`, which is the same for the same key, if any."""
        if key is None:
            return critical_statistic(log_e, confidence)
        return self._critical_values.get(
            (key, confidence), lambda: critical_statistic(log_e, confidence)
        )

    def design(self, plan: Plan, task: Task) -> Design:
        """Return a task's design, which the task before may have built."""
        data, first = plan.data, plan.data.outcomes[task.outcomes[0]]
        share = first if first.is_share and data.survey.frequencies else None

        key = plan.number, task.rows, task.controls, task.columns, share
        if self._last_design is None or self._last_design[0] != key:
            self._last_design = None  # Two at once would double the memory.
            sample = self.sample(plan, task, share)
            self._last_design = (
                key,
                build_design(
                    data,
                    sample,
                    task.controls,
                    task.columns.treatments,
                    plan.effects,
                    self.factorise,
                ),
            )
        return model_of(first.family.name).design(self._last_design[1], first)

    def _prepare(self, plan: Plan, task: Task, design: Design, at: int) -> Likelihood:
        outcome = plan.data.outcomes[at]
        if task.columns.failure:
            raise Untestable(*task.columns.failure)
        if not design.sample.n_rows:
            raise Untestable(
                Status.CONSTANT_OUTCOME if task.dropped.separated else Status.NO_ROWS
            )
        obstacle = plan.tests[at].obstacle(design, outcome.family)
        if obstacle is Status.TOO_FEW_ROWS:
            raise Untestable(obstacle)
        if not design.n_coefs:
            raise Untestable(Status.NOT_ESTIMABLE)
        likelihood = model_of(outcome.family.name).likelihood(design, outcome)
        if design.resolution < _LEAST_RESOLUTION:
            reason = "some rows that the model needs have next to no weight"
            raise Untestable(Status.FIT_FAILED, f"{reason}; trim the weights")
        if obstacle:  # A constant outcome is the plainer reason, and so comes first.
            raise Untestable(obstacle)
        return likelihood

    def fit(
        self, plan: Plan, task: Task, known: Mapping[int, Solution] | None = None
    ) -> tuple[Design, dict[int, Fit | Failure]]:
        """Return the design, and each outcome's fit. `known` ones are only checked."""
        design, outcomes = self.design(plan, task), plan.data.outcomes
        found: dict[int, Fit | Failure] = {}
        models: dict[int, Likelihood] = {}

        @contextmanager
        def attempting(at: int) -> Iterator[None]:
            try:
                yield
            except Untestable as error:
                found[at] = Failure(error.status, str(error))
            except FitError as error:
                found[at] = Failure(Status.FIT_FAILED, str(error))

        for at in task.outcomes if known is None else known:
            with attempting(at):
                models[at] = self._prepare(plan, task, design, at)
        linear = [at for at, model in models.items() if model.family.is_linear]
        solved = {}
        if linear:
            fits = self.least_squares(
                design, [outcomes[at] for at in linear], [models[at] for at in linear]
            )
            solved = dict(zip(linear, fits, strict=True))
        if not known and len(linear) < len(models):
            self.find_starts(plan, models.values())
        for at, model in models.items():
            with attempting(at):
                if at in solved:
                    fit = solved[at]
                elif known:
                    fit = maximise(model, plan.backend, known[at].on(design))
                else:
                    fit = self.maximise(plan, design, outcomes[at], model)
                found[at] = _check_fit(fit, design, outcomes[at])
        return design, found
