"""Bayesian and maximum-likelihood models for survey answers that people rounded."""

from heapbayes.bayes.loo import compare_loo
from heapbayes.bayes.sensitivity import prior_sweep
from heapbayes.core.priors import Prior
from heapbayes.data import datasets
from heapbayes.data.dhs import dhs_births
from heapbayes.data.readers import read_table
from heapbayes.errors import ConvergenceWarning, DataError, SpecificationError
from heapbayes.families.baseline import Smooth
from heapbayes.families.heaped.model import HeapedHazard, HeapedOrdinal
from heapbayes.families.instrumented.model import InstrumentedDuration
from heapbayes.families.panel.model import IntervalPanel
from heapbayes.families.spells.model import HeapedSpells
from heapbayes.heaping.grids import Grids
from heapbayes.heaping.heaps import Heaps, stata_options
from heapbayes.heaping.scan import scan
from heapbayes.mle.vuong import vuong
from heapbayes.results.compare import compare
from heapbayes.results.pooling import pool
from heapbayes.spec import load, read_model

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "Grids",
    "HeapedHazard",
    "HeapedOrdinal",
    "HeapedSpells",
    "Heaps",
    "InstrumentedDuration",
    "IntervalPanel",
    "Prior",
    "Smooth",
    "SpecificationError",
    "compare",
    "compare_loo",
    "datasets",
    "dhs_births",
    "load",
    "pool",
    "prior_sweep",
    "read_model",
    "read_table",
    "scan",
    "stata_options",
    "vuong",
]


def __dir__() -> list[str]:
    """The subpackages are not public, so completion does not offer them."""
    return [*__all__, "__version__"]
