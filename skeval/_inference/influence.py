"""How much each row moves each tested coefficient: the root of the sandwich."""

import numpy as np

from skeval._data.design import Design, Hypothesis
from skeval._fitting.fit import Fit, refit_one
from skeval._utils.linalg import inverse_root
from skeval._utils.typing import Array
from skeval.backends import Backend


def sum_in_clusters(values: Array, clusters: Array | None) -> Array:
    """Sum along the last axis within clusters, if there are any."""
    if clusters is None:
        return values
    return np.array([np.bincount(clusters, row) for row in values])


def influence(fit: Fit, scores: Array, matrix: Array) -> Array:
    """Return the (df, n) influence on ``matrix @ coef``, which must be finite.

    `scores` are those of ``fit.finite``. A separated row has no influence.
    """
    finite = fit.finite
    values = fit.on_finite(matrix) @ finite.root @ finite.root.T @ finite.glm.X.T
    values *= scores
    if fit.rows is None:
        return values
    spread = np.zeros((len(matrix), len(fit.rows)))
    spread[:, fit.rows] = values
    return spread


def robust_influence(
    fit: Fit, scores: Array, hypothesis: Hypothesis, design: Design
) -> Array:
    """Add, for an average over subgroups, the influence on the shares."""
    values = influence(fit, scores, hypothesis.matrix)
    if hypothesis.slopes is not None:
        gaps = (hypothesis.slopes - hypothesis.matrix) @ fit.coef
        values += fit.glm.weighted(gaps[design.strata].T) / len(design.X)
    return values


def effective_units(values: Array, clusters: Array | None = None) -> float:
    """Count the clusters or rows that carry the variance of (df, n) values.

    It is (sum u**2)**2 / sum u**4 for one df, and for several, about that count
    in the direction where it is least.
    """
    white = np.linalg.qr(values.T)[0].T
    shares = (white**2).sum(axis=0)
    if clusters is not None:
        shares = np.bincount(clusters, shares)[clusters]
    return 1 / np.linalg.eigvalsh((white * shares) @ white.T)[-1]


def expected_units(fit: Fit, matrices: list[Array], design: Design) -> Array:
    """Return `effective_units` for the residuals that the model expects.

    Real residuals cannot show a unit that carries a test alone: its own is zero.
    """
    glm = fit.finite.glm
    eta = glm.predictor(fit.finite.coef)
    information = glm.family.given(glm.y, eta, glm.weights).information(eta)
    spread = glm.weighted(np.sqrt(information))
    return np.array(
        [effective_units(influence(fit, spread, a), design.clusters) for a in matrices]
    )


def null_influence(fit: Fit, matrix: Array, backend: Backend) -> tuple[Array, Array]:
    """Return the one-step estimate from the null fit, and its influence.

    These stand in for an estimate that separation has made infinite.
    """
    coef, _ = refit_one(fit, matrix, np.zeros(len(matrix)), backend)
    null = Fit(fit.glm, coef, np.nan, inverse_root(fit.glm.information(coef)))
    values = influence(null, null.scores(), matrix)
    return values.sum(axis=1), values
