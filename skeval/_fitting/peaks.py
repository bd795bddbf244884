"""Look for a higher peak, where a likelihood can have several.

A log-likelihood that is not concave gives up on a row that it fits badly, and may do
better by fitting that row and giving up on others. So the search pulls the fit to each
of its most influential rows, and climbs again. No search can prove that it has found
the highest peak; ``scripts/check_edge_fits.py`` measures how often this one does.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields

import numpy as np

from skeval._families import domain, has_one_peak
from skeval._fitting.boundary import climb_within, has_edge, is_inside
from skeval._fitting.likelihood import Likelihood, Ordinary
from skeval._fitting.newton import Maximum, newton
from skeval._utils.linalg import gram, inverse_root, row_squares
from skeval._utils.typing import Array
from skeval.exceptions import FitError

_PULLED_ROWS = 8  # Each may cost a whole fit.
# A pull stops this share of the way to an edge.
_SHORT_OF_EDGE = 0.999
# A start is worth a climb if it is at most this far under the peak, at unit
# dispersion. In a large sample that the model suits, none is.
_DEEPEST = 30
# At unit dispersion, a gain under the first figure is the same peak found again. A gap
# over the second is more than the error of any climb, even to a steep edge.
_SAME_PEAK, _OTHER_PEAK = 1e-6, 2e-5
# A 95% e-interval reaches to a statistic of about 11, and so should hold any peak that
# is within half that of the highest.
_RIVAL = 5.5


@dataclass(frozen=True, eq=False)
class _Watched(Ordinary):
    """Notes the values that a climb sees, even if it then fails."""

    seen: list[float] = field(default_factory=list, init=False)

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        values, gradients = super().evaluate(coefs)
        self.seen.append(values.max())
        return values, gradients


def may_have_peaks(likelihood: Likelihood) -> bool:
    """Say whether `highest_peak` has anything to look for."""
    plain = isinstance(likelihood, Ordinary) and likelihood.size > 0
    return plain and not has_one_peak(likelihood.family)


def _pulls(likelihood: Likelihood, coef: Array) -> tuple[Array, Array]:
    """Return points that each fit one row, or come as near as the edges allow.

    With each comes a guess of what is lost once the other rows have adjusted: their
    cost if the likelihood were quadratic, less what the one row gains.
    """
    X, y, eta = likelihood.columns.X, likelihood.y, likelihood.predictor(coef)
    family = likelihood.family.given(y, eta, likelihood.weights)
    low, high = domain(family)
    targets = np.clip(family.link.link(y), low, high)
    root = inverse_root(gram(X, likelihood.weights))
    leverages = row_squares(X @ root)
    gains = likelihood.weighted(family.deviances(y, eta)) / 2
    stakes = gains * leverages
    stakes = np.where(np.isfinite(targets + stakes), stakes, 0)
    # Copies of a row have the same stake, and one of them will do.
    distinct, firsts = np.unique(stakes, return_index=True)
    rows = firsts[distinct > 0][::-1][:_PULLED_ROWS]
    # Least squares gives the move that shifts one row and disturbs the rest least.
    moves = X[rows] @ root @ root.T * ((targets - eta) / leverages)[rows, None]
    shifts = moves @ X.T
    room = np.abs(np.where(shifts < 0, low, high) - eta) / np.abs(shifts)
    starts = coef + moves * np.fmin(_SHORT_OF_EDGE * room.min(axis=1), 1)[:, None]
    variances = row_squares(X[rows] @ inverse_root(likelihood.information(coef)))
    return starts, (targets - eta)[rows] ** 2 / variances / 2 - gains[rows]


def _climb_from(likelihood: Likelihood, start: Array) -> Maximum | None:
    with suppress(FitError):
        found = newton(likelihood, start)
        if is_inside(likelihood, found.coef):
            return found
    with suppress(FitError):
        if has_edge(likelihood):
            return climb_within(likelihood, start)
    return None


def _other_peaks(watched: _Watched, found: Maximum) -> Iterator[Maximum]:
    """Climb from each pull that is worth it."""
    starts, losses = _pulls(watched, found.coef)
    if len(starts):
        losses = np.fmin(losses, found.value - watched.evaluate(starts)[0])
    for start in starts[losses < _DEEPEST * watched.unit(found.value)]:
        if other := _climb_from(watched, start):
            yield other


def highest_peak(likelihood: Likelihood, found: Maximum) -> tuple[Maximum, bool]:
    """Return the highest peak that is found, given one, and whether it has a rival."""
    if not may_have_peaks(likelihood):
        return found, False
    own = {f.name: getattr(likelihood, f.name) for f in fields(Likelihood)}
    watched, unit, peaks = _Watched(**own), likelihood.unit(found.value), [found]
    while True:  # A higher peak has other rows at stake, and so its own search.
        peaks += _other_peaks(watched, found)
        best = max(peaks, key=lambda peak: peak.value)
        if not best.value > found.value + _SAME_PEAK * unit:
            break
        found = best
    if max(watched.seen, default=-np.inf) > found.value + _OTHER_PEAK * unit:
        raise FitError("the likelihood has a higher peak, which could not be reached")
    drops = [found.value - peak.value for peak in peaks]
    return found, any(_OTHER_PEAK * unit < drop < _RIVAL * unit for drop in drops)
