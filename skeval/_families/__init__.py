"""Families and links, with likelihoods that work on many fits at once."""

from skeval._families._base import Family
from skeval._families._resolve import resolve_family

__all__ = ["Family", "resolve_family"]
