"""Maxima on or near the edge of the means that a family and link allow.

A risk cannot pass 1 under the log link, nor a rate 0 under the identity. Newton's
method can stall against such an edge, and seem to have converged. There a barrier
method takes over (Boyd and Vandenberghe, 2004, chapter 11).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from skeval._families import domain
from skeval._fitting.likelihood import Likelihood
from skeval._fitting.newton import Maximum, newton
from skeval._utils.linalg import gram
from skeval._utils.notices import exclusive
from skeval._utils.typing import Array
from skeval.exceptions import FitError

# A point is plainly inside if no row is nearer to an edge than this share of the mean.
_INSIDE = 1e-4
# The barrier's weight starts at the first value, and falls by the second each stage.
_FIRST_WEIGHT, _FALL = 0.01, 30
# The last stage misses the maximum by its weight for each row on the edge: by this
# much in all. Its weight has a floor, since a row's slack is about as small.
_GAP, _LEAST_WEIGHT = 1e-7, 1e-11
# The slack of a row on the edge falls with the weight or with its root, so by a
# factor of 5 or more each stage. That of any other row settles.
_PRESSED = 0.5
# Where the likelihood is infinitely steep at the edge, as for Tweedie zeros under the
# identity link, slacks fall with the weight's square. At this share of their mean they
# are about to be lost in rounding, and a weight under the second figure has to do.
_LEAST_SLACK, _ROUGH_WEIGHT = 1e-11, 2e-5


def has_edge(likelihood: Likelihood) -> bool:
    """Say whether some values of the linear predictor are forbidden."""
    return bool(np.isfinite(domain(likelihood.family)).any())


def _edges(likelihood: Likelihood) -> tuple[Array, Array]:
    """Return each finite edge and the sign that points inwards, as columns."""
    edges = np.array(domain(likelihood.family))
    finite = np.isfinite(edges)
    return edges[finite, None], np.array([1.0, -1.0])[finite, None]


def _slacks(likelihood: Likelihood, coef: Array) -> Array:
    edges, inwards = _edges(likelihood)
    return (likelihood.predictor(coef) - edges) * inwards


def is_inside(likelihood: Likelihood, coef: Array) -> bool:
    """Say whether a point is far enough from the edges for Newton's word to hold."""
    if not has_edge(likelihood):
        return True
    slacks = _slacks(likelihood, coef)
    return bool(slacks.min() > _INSIDE * slacks.mean() > 0)


@dataclass(frozen=True)
class _Barrier:
    """The likelihood plus ``weight * log(s / (s + reach))`` for each slack s.

    Unlike log s, that is bounded above, and so pushes no row off to infinity.
    """

    likelihood: Likelihood
    weight: float
    reach: float
    dispersion: float

    @property
    def resolution(self) -> float:
        return min(self.likelihood.resolution, 1)

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        values, gradients = self.likelihood.evaluate(coefs)
        slacks, inwards = _slacks(self.likelihood, coefs[0]), _edges(self.likelihood)[1]
        if not slacks.min() > 0:
            return values - np.inf, gradients
        push = (inwards * self.reach / (slacks * (slacks + self.reach))).sum(axis=0)
        values = values - self.weight * np.log1p(self.reach / slacks).sum()
        return values, gradients + self.weight * self.likelihood.columns.project(push)

    def curvature(self, coef: Array) -> Array:
        slacks = _slacks(self.likelihood, coef)
        bend = self.weight * (slacks**-2 - (slacks + self.reach) ** -2).sum(axis=0)
        own = gram(self.likelihood.columns.X, bend)
        own += self.likelihood.information(coef, observed=True)
        if not np.isfinite(own).all():
            raise FitError("the information matrix is not finite")
        # A likelihood that bends the wrong way may still have a maximum on the edge.
        values, vectors = np.linalg.eigh(own)
        return (vectors * np.abs(values)) @ vectors.T

    def unit(self, value: float) -> float:
        return self.dispersion


def _feasible(likelihood: Likelihood) -> Array:
    """Return coefficients well inside the edges, by a linear program if need be."""
    start = likelihood.start()
    if is_inside(likelihood, start):
        return start
    slacks, X = _slacks(likelihood, start), likelihood.columns.X
    size = np.abs(slacks).mean() or 1.0
    # Maximise the least slack, in units of the typical one, up to one of them.
    moves = np.vstack([sign * X for sign in _edges(likelihood)[1]])
    with exclusive():
        solution = optimize.linprog(
            np.r_[np.zeros(len(start)), -1],
            A_ub=np.c_[-moves, np.ones(len(moves))],
            b_ub=slacks.ravel() / size,
            bounds=[(None, None)] * len(start) + [(None, 1)],
        )
    if not solution.success:
        raise FitError("no coefficients were found that the link and family allow")
    return start + size * solution.x[:-1]


def climb_within(likelihood: Likelihood, start: Array | None = None) -> Maximum:
    """Return the maximum over the allowed means, edges included."""
    coef = _feasible(likelihood) if start is None else start
    slacks = _slacks(likelihood, coef)
    reach, weight = slacks.mean(), _FIRST_WEIGHT
    last = max(_GAP / len(likelihood.y), _LEAST_WEIGHT)
    while True:
        unit = likelihood.unit(likelihood.evaluate(coef[None])[0][0])
        found = newton(_Barrier(likelihood, weight * unit, reach, unit), coef)
        coef, before, slacks = found.coef, slacks, _slacks(likelihood, found.coef)
        at_rounding = weight < _ROUGH_WEIGHT and slacks.min() < _LEAST_SLACK * reach
        if weight <= last or at_rounding:
            break
        weight /= _FALL
    value = likelihood.evaluate(coef[None])[0][0]
    if not np.isfinite(value):
        raise FitError("the fit did not converge")
    on_boundary = bool((slacks < _PRESSED * before).any())
    return Maximum(coef, value, found.curvature, on_boundary)
