"""The family of ordered categories."""

from dataclasses import dataclass

from skeval._families._base import Family


@dataclass(frozen=True, eq=False)
class Ordinal(Family):
    """A cumulative link model: at each cut, being above it is a `binary` outcome.

    Its likelihood has cut points beside the linear predictor, so it is with the
    other likelihoods, in ``skeval._fitting``.
    """

    binary: Family
