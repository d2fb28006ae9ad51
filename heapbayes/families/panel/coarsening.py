"""Finer against coarser brackets (Abrevaya and Muris, section 6).

Neither estimator is efficient, so the variance of their difference comes from both their scores.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.panel.brackets import listed, period_name, read_cuts
from heapbayes.families.panel.problem import LogitMaximum, PanelProblem
from heapbayes.families.panel.records import spread_of_changes
from heapbayes.families.panel.student import effective_df
from heapbayes.mle.covariance import invert_information
from heapbayes.mle.hypothesis import HypothesisTest, chi_square, hotelling
from heapbayes.mle.optimise import maximise


def _kept(problem: PanelProblem, given: Any) -> list[list[int]]:
    """For each scheme of cuts, the places of those that stay."""
    brackets = problem.records.brackets
    if max(map(len, brackets.cuts)) < 3:
        raise SpecificationError(
            "Three intervals cannot be made coarser and still identify the scale. "
            "Use test_overidentification()."
        )
    if given is None:
        # Every other cut, placed as evenly about the middle as their number allows.
        return [list(range(len(c) >= 5 and len(c) % 2, len(c), 2)) for c in brackets.cuts]
    cuts, kept = read_cuts(given), []
    names = problem.records.frame[problem.specification.time].map(period_name).to_numpy()
    for i, own in enumerate(brackets.cuts):
        periods = dict.fromkeys(names[brackets.scheme == i])
        wanted = [cuts if isinstance(cuts, list) else cuts.get(name) for name in periods]
        if wanted[0] is None or wanted.count(wanted[0]) < len(wanted) or set(wanted[0]) - set(own):
            raise SpecificationError(
                f"The coarser cuts must be some of the model's own, {list(own)}, and the same in "
                "periods that share those."
            )
        kept.append([own.index(cut) for cut in wanted[0]])
    if list(map(len, kept)) == list(map(len, brackets.cuts)):
        raise SpecificationError("These are the model's own cuts. Leave at least one out.")
    return kept


def compare_brackets(fit: LogitMaximum, cuts: Any) -> HypothesisTest:
    problem, theta, inverse = fit.problem, fit.theta, fit.covariance.model_based
    records, space = problem.records, problem.space
    fine = records.likelihood
    coarse = replace(fine, pairs=fine.pairs.coarsened(_kept(problem, cuts)))
    kept = "; ".join(map(listed, coarse.pairs.cuts))
    try:
        spread_of_changes(coarse.pairs, fine.pairs.change, problem.covariates.names)
        if not (found := maximise(coarse, coarse.starts())).converged:
            raise DataError("The fit did not converge.")
    except DataError as error:
        raise DataError(f"With cuts at {kept}: {error} Try other cuts=.") from None
    ((_, in_fine),), ((_, in_coarse),) = fine.scores(theta), coarse.scores(found.theta)
    influence = in_fine @ inverse - in_coarse @ np.linalg.inv(-found.hessian)
    variance = records.sample_design.variance_of_total([(slice(None), influence)])
    weight, _ = invert_information(variance, np.ones(len(theta), dtype=bool))
    details = pd.DataFrame(
        {
            "fine": space.series(space.natural(theta)),
            "coarse": space.series(space.natural(found.theta)),
        }
    )
    size = round(np.trace(weight @ variance))
    test = chi_square(
        f"the estimates stay the same with cuts only at {kept}",
        "they differ, so the model is misspecified",
        float((theta - found.theta) @ weight @ (theta - found.theta)),
        size,
        f"Finer against coarser brackets, {problem.errors_in_words}",
    )
    df = problem.design.df
    if problem.specification.cluster is not None:
        df = min(df, records.sample_design.occupied - 1)
    if problem.scaling.scale_names:
        # A few units with a small σ may carry the variance.
        moves = records.by_cluster(fine.pairs.by_unit(influence))
        df = min(df, effective_df(size, (moves @ weight * moves).sum(axis=1)))
    test = test if df == np.inf else hotelling(test, size, df, "hotelling")
    return replace(test, details=details.rename_axis("parameter"))
