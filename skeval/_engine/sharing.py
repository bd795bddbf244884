"""The tuned path for grids: specifications that share data share the work.

Nothing here changes a result beyond rounding. Wherever sharing could cost accuracy,
or make a result depend on what was fitted before, the plain `Workspace` takes over.
"""

import mmap
from collections import deque
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from skeval._data.dataset import Outcome
from skeval._data.design import Block, Design, complete_basis
from skeval._data.sample import Sample
from skeval._engine.plan import Plan, Task
from skeval._engine.workspace import Workspace
from skeval._families import is_concave
from skeval._fitting.fit import Fit, from_start, maximise
from skeval._fitting.likelihood import Likelihood, Ordinary
from skeval._utils.cache import Recent
from skeval._utils.linalg import Basis, Columns, basis_from_gram, inverse_root
from skeval._utils.typing import Array
from skeval.exceptions import FitError

# Every pass over a shared design reads all of its columns, used or not.
_MAX_WIDTH = 64
_KEPT_CELLS = 2**26  # of shared columns, over all sets of rows
_LEAST_MAPPED_CELLS = 2**13  # A process may have only so many mappings.
_KEPT_PREDICTORS = 2**24  # cells of earlier fits, over all outcomes
_PULL = 0.25  # The share of their mean that is added to counts, for a start.
_NEIGHBOURS = 8  # The earlier fits of one outcome that a new one may start from.


def _reserve(cells: int) -> Array:
    """Return memory that costs nothing until it is written, and goes back when freed.

    The heap would keep it, and joblib restarts a worker that has grown by 300 MB.
    """
    if cells < _LEAST_MAPPED_CELLS:
        return np.empty(cells)
    size = cells * np.dtype(float).itemsize
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY))


class _Store:
    """The standardised columns used so far on one sample, and their products."""

    def __init__(self, n_rows: int) -> None:
        self.source = _reserve(n_rows * _MAX_WIDTH).reshape(_MAX_WIDTH, n_rows).T
        self.source[:, 0], self.width = 1, 1
        self.products = np.zeros((_MAX_WIDTH, _MAX_WIDTH))
        self.places: dict[Block, range] = {}
        self.outcomes = Recent(_MAX_WIDTH)

    def has_room(self, blocks: list[Block]) -> bool:
        new = sum(block.width for block in blocks if block not in self.places)
        return self.width + new <= _MAX_WIDTH

    def find(self, sample: Sample, blocks: list[Block]) -> list[int]:
        """Return where the blocks' columns are, adding those that are new."""
        start = self.width
        for block in blocks:
            if block not in self.places:
                own = self.places[block] = range(self.width, self.width + block.width)
                block.write(sample, self.source[:, own.start : own.stop])
                self.width = own.stop
        if (stop := self.width) > start:
            products = (
                self.source[:, :stop].T @ self.source[:, start:stop] / sample.n_rows
            )
            self.products[:stop, start:stop] = products
            self.products[start:stop, :stop] = products.T
        return [at for block in blocks for at in self.places[block]]

    def against(
        self, outcome: Outcome, model: Likelihood
    ) -> tuple[float, Array, Array]:
        """Return a linear outcome's mean, the rest, and that times each column."""

        def centre() -> list[Any]:
            y = model.y if model.offset is None else model.y - model.offset
            origin = 0.0 if model.n_absorbed else y.mean()
            return [origin, y - origin, np.zeros(0)]

        origin, centred, products = entry = self.outcomes.get(outcome, centre)
        if len(products) < self.width:
            later = model.weighted(centred) @ self.source[:, len(products) : self.width]
            entry[2] = products = np.concatenate([products, later])
        return origin, centred, products


def _count_start(model: Ordinary) -> Array:
    """Regress the link of the counts, each with a little added, if rows count alike."""
    y, flat = model.y, model.start()
    eta = model.family.link.link(y + _PULL * y.mean())
    eta = eta if model.offset is None else eta - model.offset
    guess = model.columns.project(eta) / len(y)
    return guess if model.weights is None and np.isfinite(guess).all() else flat


class _Earlier(NamedTuple):
    """A fit's linear predictor, less its offset, on every row of X."""

    terms: frozenset[Hashable]
    predictor: Array


class SharedWorkspace(Workspace):
    """Fits the plans of many specifications, which read their data through one reader.

    Each set of rows has one store of columns and one Gram matrix. A design is then a
    small rotation of the store, and a linear model needs no matrix of its own. A GLM
    starts from the most similar of the last few fits of its outcome.
    """

    def __init__(self) -> None:
        super().__init__()
        self._samples = Recent(_KEPT_CELLS)
        self._earlier = Recent(_KEPT_PREDICTORS)

    def sample(self, plan: Plan, task: Task, share: Outcome | None) -> Sample:
        """Return the rows that an earlier specification used, if they are the same."""
        data, make = plan.data, super().sample
        key = (
            task.rows,
            data.survey,
            data.subgroups,
            task.offset,
            data.fixed_effects,
            share,
        )
        cost = len(data.survey.usable) * _MAX_WIDTH
        return self._samples.get(key, lambda: make(plan, task, share), cost)

    def factorise(self, sample: Sample, blocks: list[Block]) -> tuple[Columns, Basis]:
        """Take a design from the sample's Gram matrix, if that is accurate."""
        return self.from_store(sample, blocks) or super().factorise(sample, blocks)

    def from_store(
        self, sample: Sample, blocks: list[Block]
    ) -> tuple[Columns, Basis] | None:
        """Return the design of some blocks, if it is small and well conditioned."""
        width = sum(block.width for block in blocks)
        cells = sample.n_rows * _MAX_WIDTH
        fits_store = 0 < width < _MAX_WIDTH and 0 < cells <= 2 * _KEPT_CELLS
        if not fits_store or sample.sampling.frequencies is not None:
            return None
        store = sample.known.get(_Store)
        if store is None or not store.has_room(blocks):
            store = sample.known[_Store] = _Store(sample.n_rows)
        places = store.find(sample, blocks)
        if (own := basis_from_gram(store.products[places][:, places])) is None:
            return None
        basis = complete_basis(sample, own)
        rotation = np.zeros((max(places) + 1, basis.to_coef.shape[1]))
        rotation[[0, *places]] = basis.to_coef
        return Columns(store.source[:, : len(rotation)], rotation), basis

    def find_starts(self, plan: Plan, models: Iterable[Likelihood]) -> None:
        """Do nothing, since neighbours give better starts."""

    def least_squares(
        self, design: Design, outcomes: list[Outcome], models: list[Likelihood]
    ) -> list[Fit]:
        """Solve from the outcomes' products with the store, which are taken once."""
        columns, sample = design.columns, design.sample
        if columns.rotation is None or len(models) > _MAX_WIDTH:
            return super().least_squares(design, outcomes, models)
        root, fits = inverse_root(design.weighted_gram), []
        for outcome, model in zip(outcomes, models, strict=True):
            origin, centred, products = sample.known[_Store].against(outcome, model)
            coef = products[: len(columns.rotation)] @ columns.rotation @ root @ root.T
            # The residuals are needed anyway, and their own squares cannot cancel.
            residuals = columns.combine(coef)
            np.subtract(centred, residuals, out=residuals)
            coef[0] += origin
            value = -(model.weighted(residuals) @ residuals) / 2
            fits.append(Fit(model, coef, value, root, linear_residuals=residuals))
        return fits

    def maximise(
        self, plan: Plan, design: Design, outcome: Outcome, own: Likelihood
    ) -> Fit:
        """Start from a neighbour, where the maximum is unique and finite."""
        if not own.family.additive and isinstance(own, Ordinary):
            # The backend would hold the dispersion fixed, and so be of no help.
            return maximise(own, plan.backend, _count_start(own))
        if not (isinstance(own, Ordinary) and is_concave(own.family)):
            return super().maximise(plan, design, outcome, own)
        data, sample = plan.data, design.sample
        n = len(data.survey.in_subset)
        key = outcome.name, own.family.name, own.family.link_name, n, type(plan.backend)
        earlier: deque[_Earlier] = self._earlier.get(
            key, lambda: deque(maxlen=_NEIGHBOURS), n * _NEIGHBOURS
        )
        terms = frozenset(
            [
                sample,
                *(h.key.treatment for h in design.hypotheses),
                *(c.name for c in (*data.controls, *outcome.controls)),
            ]
        )
        fit = None
        if earlier:
            nearest = min(earlier, key=lambda other: len(other.terms ^ terms))
            eta = nearest.predictor[sample.positions]
            if (counts := sample.sampling.frequencies) is not None:
                eta = eta * counts
            with suppress(FitError):
                fit = from_start(own, design.columns.project(eta) / own.n_obs)
        fit = fit or super().maximise(plan, design, outcome, own)
        if fit.inner is None:
            predictor = np.full(n, fit.coef[0])
            predictor[sample.positions] = design.columns.combine(fit.coef)
            earlier.appendleft(_Earlier(terms, predictor))
        return fit
