"""The selection rules, as functions from an array to a mask of discoveries."""

from skeval.procedures._adaptive import adaptive_ebh
from skeval.procedures._closed_by import closed_by
from skeval.procedures._closed_ebh import closed_ebh
from skeval.procedures._conditional import conditional_ebh
from skeval.procedures._holm import e_holm
from skeval.procedures._step_up import ebh, refined_ebh

__all__ = [
    "adaptive_ebh",
    "closed_by",
    "closed_ebh",
    "conditional_ebh",
    "e_holm",
    "ebh",
    "refined_ebh",
]
