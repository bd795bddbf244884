"""Families and links, with likelihoods that work on many fits at once."""

from skeval._families._base import Family, domain, has_one_peak, is_concave
from skeval._families._binomial import Fractional
from skeval._families._ordinal import Ordinal
from skeval._families._resolve import resolve_family

__all__ = [
    "Family",
    "Fractional",
    "Ordinal",
    "domain",
    "has_one_peak",
    "is_concave",
    "resolve_family",
]
