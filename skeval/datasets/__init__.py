"""A real survey, and simulated data with a known truth."""

from skeval.datasets._nhanes import load_nhanes
from skeval.datasets._simulated import make_multiverse

__all__ = ["load_nhanes", "make_multiverse"]
