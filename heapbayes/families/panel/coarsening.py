"""Finer against coarser brackets (Abrevaya and Muris, section 6).

Neither estimator is efficient, so the variance of their difference comes from both their scores.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.panel.brackets import listed, period_name, read_cuts
from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.problem import LogitMaximum, PanelProblem
from heapbayes.families.panel.records import spread_of_changes
from heapbayes.families.panel.student import effective_df
from heapbayes.mle.covariance import invert_information
from heapbayes.mle.hypothesis import HypothesisTest, chi_square, hotelling
from heapbayes.mle.optimise import Maximum, maximise
from heapbayes.validate.types import Floats


def _every_other(n_cuts: int) -> list[int]:
    """The places of every other cut, as evenly about the middle as their number allows."""
    first = 1 if n_cuts >= 5 and n_cuts % 2 == 1 else 0
    return list(range(first, n_cuts, 2))


def _kept_cuts(problem: PanelProblem, given: Any) -> list[list[int]]:
    """For each scheme of cuts, the places of those that stay."""
    brackets = problem.records.brackets
    sizes = [len(cuts) for cuts in brackets.cuts]
    if max(sizes) < 3:
        raise SpecificationError(
            "Three intervals cannot be made coarser and still identify the scale. "
            "Use test_overidentification()."
        )
    if given is None:
        return [_every_other(size) for size in sizes]

    coarser = read_cuts(given)
    period_of_row = problem.records.frame[problem.specification.time].map(period_name).to_numpy()
    kept = []
    for i, cuts in enumerate(brackets.cuts):
        periods = dict.fromkeys(period_of_row[brackets.scheme == i])
        by_period = [coarser if isinstance(coarser, list) else coarser.get(p) for p in periods]
        wanted = by_period[0]
        is_shared = all(other == wanted for other in by_period)
        if wanted is None or not is_shared or not set(wanted) <= set(cuts):
            raise SpecificationError(
                f"The coarser cuts must be some of the model's own, {list(cuts)}, and the same in "
                "periods that share those."
            )
        kept.append([cuts.index(cut) for cut in wanted])
    if [len(places) for places in kept] == sizes:
        raise SpecificationError("These are the model's own cuts. Leave at least one out.")
    return kept


def _coarse_maximum(coarse: CompositeLikelihood, names: tuple[str, ...]) -> Maximum:
    """The fit to the coarser brackets, which must still identify the model."""
    spread_of_changes(coarse.pairs, coarse.pairs.change, names)
    maximum = maximise(coarse, coarse.starts())
    if not maximum.converged:
        raise DataError("The fit did not converge.")
    return maximum


def _denominator_df(problem: PanelProblem, influence: Floats, weight: Floats, rank: int) -> float:
    """The degrees of freedom of the difference's variance; infinite if it is taken as known."""
    records = problem.records
    df = problem.design.df
    if problem.specification.cluster is not None:
        df = min(df, records.sample_design.occupied - 1)
    if problem.scaling.scale_names:
        # A few units with a small σ may carry the variance.
        by_cluster = records.by_cluster(records.likelihood.pairs.by_unit(influence))
        leverage = (by_cluster @ weight * by_cluster).sum(axis=1)
        df = min(df, effective_df(rank, leverage))
    return df


def compare_brackets(fit: LogitMaximum, cuts: Any) -> HypothesisTest:
    """The Wald test that the estimates stay the same when only some of the cuts are kept."""
    problem = fit.problem
    fine = problem.records.likelihood
    coarse = replace(fine, pairs=fine.pairs.coarsened(_kept_cuts(problem, cuts)))
    kept_in_words = "; ".join(map(listed, coarse.pairs.cuts))
    try:
        coarse_fit = _coarse_maximum(coarse, problem.covariates.names)
    except DataError as error:
        raise DataError(f"With cuts at {kept_in_words}: {error} Try other cuts=.") from None

    on_fine = fine.pair_scores(fit.theta) @ fit.covariance.model_based
    on_coarse = coarse.pair_scores(coarse_fit.theta) @ np.linalg.inv(-coarse_fit.hessian)
    influence = on_fine - on_coarse
    variance = problem.records.sample_design.variance_of_total([(slice(None), influence)])
    weight, _ = invert_information(variance, np.ones(len(fit.theta), dtype=bool))
    rank = round(np.trace(weight @ variance))
    difference = fit.theta - coarse_fit.theta
    test = chi_square(
        f"the estimates stay the same with cuts only at {kept_in_words}",
        "they differ, so the model is misspecified",
        float(difference @ weight @ difference),
        rank,
        f"Finer against coarser brackets, {problem.errors_in_words}",
    )
    df = _denominator_df(problem, influence, weight, rank)
    if np.isfinite(df):
        test = hotelling(test, rank, df, "hotelling")

    space = problem.space
    estimates = {
        "fine": space.series(space.natural(fit.theta)),
        "coarse": space.series(space.natural(coarse_fit.theta)),
    }
    return replace(test, details=pd.DataFrame(estimates).rename_axis("parameter"))
