"""A methods paragraph: what every family's has in common."""

from collections.abc import Sequence
from importlib import metadata

from heapbayes.core.design import ROLES
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.report.words import joined
from heapbayes.results.inference import Inference

_DESIGN = {"weights": "weights", "strata": "strata", "cluster": "clusters"}


def _software() -> str:
    try:
        return f"heapbayes {metadata.version('heapbayes')}"
    except metadata.PackageNotFoundError:
        return "heapbayes"


def covariates_in_words(problem: Problem[Rows]) -> str:
    """With a leading comma, or empty."""
    terms, groups = problem.formula.terms, problem.formula.groups
    parts = [f"the covariate{'s' * (len(terms) > 1)} {joined(terms)}"] if terms else []
    parts += [f"normal intercepts by {joined(groups)}"] if groups else []
    return f", with {' and '.join(parts)}" * bool(parts)


def paragraph(inference: Inference[Problem[Rows]], model: Sequence[str], found: str) -> str:
    """`model` has the family's sentences on its model, and `found` any on the result."""
    estimate, options = inference.estimate, inference.problem.options
    design = [f"{_DESIGN[role]} ({options[role]})" for role in ROLES if options.get(role)]
    sentences = [*model, *estimate.in_words()]
    if inference.uncertainty is not estimate:
        sentences.append(f"{inference.uncertainty.method(0.95)}.")
    if design:
        sentences.append(f"Estimates and intervals allow for the survey's {joined(design)}.")
    return " ".join(filter(None, [*sentences, found, f"We used {_software()}."]))
