"""What a new baseline or rounding scheme is made of. CONTRIBUTING.md has the recipe."""

from heapbayes.core.parts import DefaultPrior
from heapbayes.core.space import Group, Shrinkage
from heapbayes.families.hazards import Baseline, Hazards, Periods
from heapbayes.heaping.kernel import Heaping, ValueKernel
from heapbayes.heaping.values import Range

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
