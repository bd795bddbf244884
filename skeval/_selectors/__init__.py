"""Selectors: the third step of the pipeline, which picks the discoveries."""

from skeval._selectors.by_e_values import EBH, ClosedEBH, RefinedEBH
from skeval._selectors.by_p_values import BH, BY, ClosedBY, ConditionalEBH

__all__ = ["BH", "BY", "EBH", "ClosedBY", "ClosedEBH", "ConditionalEBH", "RefinedEBH"]
