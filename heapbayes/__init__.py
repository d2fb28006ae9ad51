"""Bayesian and maximum-likelihood models for survey answers that people rounded."""

import importlib
import typing

from heapbayes.bayes.comparisons import compare_loo, prior_sweep
from heapbayes.bayes.loo import Loo
from heapbayes.bayes.posterior import Posterior
from heapbayes.core.priors import Prior
from heapbayes.core.replicate_weights import ReplicateWeights
from heapbayes.correction.correct import correct
from heapbayes.correction.indices import indices
from heapbayes.correction.mortality import child_mortality
from heapbayes.correction.scan import Scan, scan
from heapbayes.data import datasets
from heapbayes.data.dhs import dhs_births
from heapbayes.errors import ConvergenceWarning, DataError, MisfitWarning, SpecificationError
from heapbayes.families.heaped.checking.goodness import GoodnessOfFit
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.model import HeapedHazard, HeapedOrdinal
from heapbayes.families.heaped.posterior import HeapedPosterior
from heapbayes.families.instrumented.model import InstrumentedDuration
from heapbayes.families.instrumented.results import RankFit, RankPosterior
from heapbayes.families.panel.model import IntervalPanel
from heapbayes.families.panel.results import GmmFit, PanelFit, PanelPosterior, ScoreFit
from heapbayes.families.shared.evidence import HeapingEvidence
from heapbayes.families.spells.model import HeapedSpells
from heapbayes.families.spells.results import SpellsFit, SpellsPosterior
from heapbayes.io.readers import read_table
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import HypothesisTest
from heapbayes.mle.vuong import vuong
from heapbayes.parts.alternative import Alternative
from heapbayes.parts.baseline import Smooth
from heapbayes.parts.grids import Grids
from heapbayes.parts.heaps import Heaps, stata_options
from heapbayes.parts.preference import Preference
from heapbayes.report.tables import Table
from heapbayes.results.base import Result
from heapbayes.results.checks import PredictiveCheck
from heapbayes.results.compare import compare
from heapbayes.results.pooling import pool
from heapbayes.spec import load, read_model

if typing.TYPE_CHECKING:
    from heapbayes.distributions.heaped import Heaped
    from heapbayes.distributions.survival import FrailtyHazard

__version__ = "0.1.0"
_IN_PYMC = {"Heaped": "heaped", "FrailtyHazard": "survival"}

__all__ = [
    "Alternative",
    "ConvergenceWarning",
    "DataError",
    "Fit",
    "FrailtyHazard",
    "GmmFit",
    "GoodnessOfFit",
    "Grids",
    "Heaped",
    "HeapedFit",
    "HeapedHazard",
    "HeapedOrdinal",
    "HeapedPosterior",
    "HeapedSpells",
    "HeapingEvidence",
    "Heaps",
    "HypothesisTest",
    "InstrumentedDuration",
    "IntervalPanel",
    "Loo",
    "MisfitWarning",
    "PanelFit",
    "PanelPosterior",
    "Posterior",
    "PredictiveCheck",
    "Preference",
    "Prior",
    "RankFit",
    "RankPosterior",
    "ReplicateWeights",
    "Result",
    "Scan",
    "ScoreFit",
    "Smooth",
    "SpecificationError",
    "SpellsFit",
    "SpellsPosterior",
    "Table",
    "child_mortality",
    "compare",
    "compare_loo",
    "correct",
    "datasets",
    "dhs_births",
    "indices",
    "load",
    "pool",
    "prior_sweep",
    "read_model",
    "read_table",
    "scan",
    "stata_options",
    "vuong",
]


def __getattr__(name: str) -> typing.Any:
    """PyMC takes seconds to import, so its distributions wait until they are asked for."""
    if name not in _IN_PYMC:
        raise AttributeError(f"module 'heapbayes' has no attribute {name!r}")
    return getattr(importlib.import_module(f"heapbayes.distributions.{_IN_PYMC[name]}"), name)


def __dir__() -> list[str]:
    """The subpackages are not public, so completion does not offer them."""
    return [*__all__, "__version__"]
