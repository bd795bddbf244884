"""Backends: the software that fits one generalised linear model."""

from skeval._families import Family
from skeval.backends._base import GLM, Backend
from skeval.backends._glum import GlumBackend

__all__ = ["GLM", "Backend", "Family", "GlumBackend"]
