"""Multiverse analysis with e-values, in the manner of scikit-learn."""

from skeval import (
    backends,
    datasets,
    exceptions,
    plotting,
    procedures,
    simulation,
    strategies,
)
from skeval._compare import compare_strategies
from skeval._evidence import Evidence
from skeval._make_roles import make_roles
from skeval._merge import merge_evidence
from skeval._multiverse import Multiverse
from skeval._selectors import (
    BH,
    BY,
    EBH,
    ClosedBY,
    ClosedEBH,
    ConditionalEBH,
    RefinedEBH,
)
from skeval._tester import EValueTester
from skeval.strategies import (
    Average,
    InverseRootCalibrator,
    MixtureCalibrator,
    NormalCalibrator,
    PowerCalibrator,
    SoftRank,
    UniversalMixture,
    UniversalSplit,
)

__version__ = "0.1.0"

__all__ = [
    "BH",
    "BY",
    "EBH",
    "Average",
    "ClosedBY",
    "ClosedEBH",
    "ConditionalEBH",
    "EValueTester",
    "Evidence",
    "InverseRootCalibrator",
    "MixtureCalibrator",
    "Multiverse",
    "NormalCalibrator",
    "PowerCalibrator",
    "RefinedEBH",
    "SoftRank",
    "UniversalMixture",
    "UniversalSplit",
    "backends",
    "compare_strategies",
    "datasets",
    "exceptions",
    "make_roles",
    "merge_evidence",
    "plotting",
    "procedures",
    "simulation",
    "strategies",
]
