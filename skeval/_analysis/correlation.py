"""The correlation of the tested coefficients, from their influence values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skeval._analysis.plan import Plan, Task
from skeval._data.design import MAX_CELLS
from skeval._inference.influence import (
    influence,
    null_influence,
    robust_influence,
    sum_in_clusters,
)
from skeval._inference.model import run_tests
from skeval._utils.parallel import run_tasks
from skeval._utils.typing import Array
from skeval.exceptions import InputError

MAX_COEFFICIENTS = 10_000


@dataclass(frozen=True)
class Influence:
    """One hypothesis's coefficients, and their influence over all rows of X."""

    statistic: float
    estimates: Array
    values: Array
    clusters: Array | None = None

    @classmethod
    def untested(cls, n_rows: int) -> "Influence":
        """Return one missing coefficient, with no influence."""
        return cls(np.nan, np.full(1, np.nan), np.zeros((1, n_rows)))


@dataclass(frozen=True)
class Scores:
    """Standardised coefficients, their correlation, and each one's hypothesis."""

    z: Array
    correlation: Array
    groups: Array
    n_units: float  # The independent rows or clusters behind the correlation.


def check_correlation_size(df: Array, n_rows: int) -> None:
    """Refuse a correlation that is too large, before anything is allocated."""
    count = int(np.nan_to_num(df, nan=1).sum())
    if count > MAX_COEFFICIENTS or count * n_rows > MAX_CELLS // 2:
        raise InputError(
            f"The correlation of {count:,} coefficients over {n_rows:,} rows is too "
            f"large: the limits are {MAX_COEFFICIENTS:,} coefficients, and "
            f"{MAX_CELLS // 2:,} for their product. Use BY, or ClosedEBH with "
            "NormalCalibrator, which need no correlation."
        )


def _run(plan: Plan, task: Task) -> list[tuple[tuple[int, int], Influence]]:
    data = plan.data
    rows, design, fits = plan.fit(task)
    n, positions = len(data.in_subset), np.flatnonzero(data.in_subset)[rows]
    untested = Influence.untested(n)
    order = {data.treatments[at].name: at for at in task.treatments}
    estimable = [j for j, h in enumerate(design.hypotheses) if len(h.matrix)]
    chosen = [design.hypotheses[j] for j in estimable]
    found: list[tuple[tuple[int, int], Influence]] = []
    for outcome, fit in zip(task.outcomes, fits, strict=True):
        own = [untested] * len(design.hypotheses)
        if chosen and not isinstance(fit, str):
            model = run_tests(outcome, fit, design, chosen, plan.backend, plan.robust)
            scores = fit.finite.scores()
            for j in np.flatnonzero(~np.isnan(model.statistics)):
                matrix = chosen[j].matrix
                estimates, values = matrix @ fit.coef, np.zeros((len(matrix), n))
                if model._separated[j]:
                    estimates, used = null_influence(fit, matrix, plan.backend)
                elif plan.robust:
                    used = robust_influence(fit, scores, chosen[j], design)
                else:
                    used = influence(fit, scores, matrix)
                values[:, positions] = used
                own[estimable[j]] = Influence(model.statistics[j], estimates, values)
        places = [(outcome, order[h.key.treatment]) for h in design.hypotheses]
        found += zip(places, own, strict=True)
    return found


def influences(plan: Plan, n_jobs: int | None) -> list[Influence]:
    """Return each hypothesis's influence, in the order of the results table."""
    done = run_tasks(_run, plan, plan.tasks(n_jobs), n_jobs=n_jobs)
    pairs = sorted((pair for part in done for pair in part), key=lambda pair: pair[0])
    clusters = None
    if plan.data.clusters:
        clusters = np.full(len(plan.data.in_subset), np.nan)
        clusters[plan.data.in_subset] = plan.data.clusters.values
    return [Influence(i.statistic, i.estimates, i.values, clusters) for _, i in pairs]


def _common_clusters(partitions: Sequence[Array]) -> Array | None:
    """Join the clusters of different specifications wherever they share a row."""
    if not partitions:
        return None
    n, sources, targets = len(partitions[0]), [], []
    for labels in partitions:
        rows = np.flatnonzero(~np.isnan(labels))
        _, first, index = np.unique(
            labels[rows], return_index=True, return_inverse=True
        )
        sources.append(rows)
        targets.append(rows[first[index]])
    edges = np.concatenate(sources), np.concatenate(targets)
    graph = sparse.coo_matrix((np.ones(len(edges[0])), edges), shape=(n, n))
    codes = sparse.csgraph.connected_components(graph, directed=False)[1]
    used = len(np.unique(codes[edges[0]]))
    if used < min(len(np.unique(t)) for t in targets):
        raise InputError(
            "The specifications have clusters that cross, so their tests have no "
            "common correlation. Use nested clusters, or ClosedBY or ClosedEBH."
        )
    return codes


def correlate(parts: Sequence[Influence], statistics: Array) -> Scores:
    """Correlate the influences, once they are known to be of the fitted data."""
    check_same_data(np.array([part.statistic for part in parts]), statistics)
    partitions = {id(p.clusters): p.clusters for p in parts if p.clusters is not None}
    clusters = _common_clusters(list(partitions.values()))
    values = np.vstack([sum_in_clusters(part.values, clusters) for part in parts])
    errors = np.sqrt(np.einsum("kn,kn->k", values, values))
    errors[errors == 0] = 1
    values /= errors[:, None]
    correlation = np.clip(values @ values.T, -1, 1)
    np.fill_diagonal(correlation, 1)
    groups = np.arange(len(parts)).repeat([len(part.estimates) for part in parts])
    return Scores(
        np.concatenate([p.estimates for p in parts]) / errors,
        correlation,
        groups,
        values.any(axis=0).sum(),
    )


def check_same_data(found: Array, fitted: Array) -> None:
    """Refuse rows that do not give the statistics of the fit."""
    if found.shape != fitted.shape or not np.allclose(
        found, fitted, rtol=1e-5, atol=1e-5, equal_nan=True
    ):
        raise InputError(
            "X and y do not give the fitted results. Pass the data that fit saw (in "
            "a pipeline, the output of the earlier steps), with the same parameters. "
            "In a grid, give any random step a random_state."
        )
