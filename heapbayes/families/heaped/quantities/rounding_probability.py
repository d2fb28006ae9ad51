"""Who rounds: the chance of not reporting the truth, by the true value and by covariates."""

import numpy as np
import pandas as pd

from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.likelihood.mass import defined, true_mass
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.kernel import ValueKernel, shifted
from heapbayes.report.tables import number
from heapbayes.results.inference import Inference
from heapbayes.validate.limits import MAX_FACTOR_LEVELS
from heapbayes.validate.types import Floats
from heapbayes.validate.value_labels import words_for

_FEW_VALUES = 8
_QUANTILES = [0.1, 0.5, 0.9]


def _moving(structure: Structure, theta: Floats, arm: int, shifts: Floats) -> Floats:
    """P(the report is not the true value), as shifts of the rounding by true values."""
    kernel = structure.kernel
    assert isinstance(kernel, ValueKernel)
    chances = kernel.values(np, theta[structure.by_group[arm].kernel])
    at_least = shifted(chances, np.exp(shifts)[:, None, None])
    moves = kernel.destinations != np.arange(len(chances))[:, None, None]
    return (-np.diff(at_least, append=0, axis=-1) * moves.mean(axis=-1)).sum(axis=-1)


def by_value(inference: Inference[HeapedProblem]) -> pd.DataFrame:
    """At the mean covariates, for the values where most people are."""
    structure = inference.problem.structure
    values, arms = structure.values, range(structure.n_groups)
    shown = values.shown[: structure.periods]
    count = int((shown <= values.busy[1] * values.resolution).sum()) if values.busy else len(shown)

    def quantity(theta: Floats) -> Floats:
        return np.hstack([_moving(structure, theta, arm, np.zeros(1))[0, :count] for arm in arms])

    found = inference.derived(lambda theta: np.clip(quantity(theta), 0, 1), 0.95, "logit")
    return found.assign(value=np.tile(shown[:count], len(arms)), arm=np.repeat(arms, count))


def _levels(column: pd.Series, counts: Floats) -> list[object]:
    few = _FEW_VALUES if column.dtype.kind in "iuf" else MAX_FACTOR_LEVELS
    if column.nunique() <= few:
        return list(column.drop_duplicates().sort_values())
    own = np.quantile(column.to_numpy(), _QUANTILES, weights=counts, method="inverted_cdf")
    return list(np.unique(own))


def by_covariate(inference: Inference[HeapedProblem]) -> pd.DataFrame:
    """Each variable of `rounding=` takes some values in turn, and the rest stays at its mean."""
    problem = inference.problem
    structure, frame, weights = (
        problem.structure,
        problem.records.frame,
        problem.records.sample_design.row_weights,
    )
    rows = structure.outcome.rows + np.arange(len(structure.rounding.covariates))
    words, people = frame.attrs.get("value_labels", {}), {}
    for name in problem.specification.rounding_formula.variables:
        levels = _levels(frame[name], weights)
        shown = words_for(levels, words.get(name, {}))
        for level in levels:
            everyone = pd.Series(level, frame.index).astype(frame[name].dtype)
            x = problem.scaled(frame.assign(**{name: everyone}))[rows]
            label = f"{name} = {shown.get(str(level)) or number(level)}"
            people[label] = np.average(x, axis=1, weights=weights)
    x, slopes = np.array(list(people.values())), structure.where(structure.rounding)
    arms = problem.records.likelihood.life_table.totals.sum(axis=1)

    def quantity(theta: Floats) -> Floats:
        masses = (
            true_mass(structure, defined(theta), a, np.zeros(1))[:-1, 0] for a in range(len(arms))
        )
        shares = [
            _moving(structure, theta, a, x @ theta[slopes]) @ mass for a, mass in enumerate(masses)
        ]
        return np.average(shares, axis=0, weights=arms)

    return inference.derived(quantity, 0.95, "logit").assign(who=list(people))
