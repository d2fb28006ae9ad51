"""A methods paragraph: what every family's has in common."""

import re
from collections.abc import Sequence
from importlib import metadata

import numpy as np

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.errors import SpecificationError
from heapbayes.report.tables import Table
from heapbayes.report.words import figure, joined
from heapbayes.results.inference import Inference

_TITLE = re.compile(
    r"The (?P<what>.*), reported and corrected, with (?P<level>\S+) intervals", re.S
)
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


def answer_in_words(table: Table) -> str:
    """Of a table that `share`, `mean` or `quantile` gave."""
    found = isinstance(table, Table) and _TITLE.fullmatch(table.title)
    if not found or "value" in table:
        raise SpecificationError(
            "answer= takes a table as share(), mean() or quantile() gives it, such as "
            "answer=fit.share(at_least=20)."
        )
    factor, unit = (100, "%") if "least" in table else (1, "")
    parts = []
    for group, row in table[["estimate", "lower", "upper", "reported"]].iterrows():
        estimate, lower, upper, reported = (
            figure(factor * one) + unit if np.isfinite(one) else "an open end" for one in row
        )
        where = f" where {table.index.name} is {group}" * (group != "all")
        parts.append(
            f"{estimate}{where} ({found['level']} interval {lower} to {upper}), against {reported} "
            "as reported"
        )
    return f"After correction the {found['what']} was {'; and '.join(parts)}."


def paragraph(inference: Inference[Problem[Rows]], model: Sequence[str], found: str) -> str:
    """`model` has the family's sentences on its model, and `found` any on the result."""
    estimate = inference.estimate
    stated = inference.problem.specification.design_columns.stated
    design = [f"{_DESIGN[argument]} ({name})" for argument, name in stated.items()]
    sentences = [*model, *estimate.in_words()]
    if inference.uncertainty is not estimate:
        sentences.append(f"{inference.uncertainty.method(0.95)}.")
    if design:
        sentences.append(f"Estimates and intervals allow for the survey's {joined(design)}.")
    return " ".join(filter(None, [*sentences, found, f"We used {_software()}."]))
