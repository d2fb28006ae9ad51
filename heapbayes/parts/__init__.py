"""What a new baseline or rounding scheme is made of. CONTRIBUTING.md has the recipe."""

from heapbayes.core.parameters import Group, Shrinkage
from heapbayes.core.parts import DefaultPrior
from heapbayes.parts.hazards import Baseline, Hazards, Periods
from heapbayes.parts.kernel import Heaping, ValueKernel
from heapbayes.parts.values import Range

__all__ = [
    "Baseline",
    "DefaultPrior",
    "Group",
    "Hazards",
    "Heaping",
    "Periods",
    "Range",
    "Shrinkage",
    "ValueKernel",
]
