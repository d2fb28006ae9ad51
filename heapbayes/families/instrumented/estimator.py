"""From the statistic to estimates: one route for the data and for every resample."""

from dataclasses import replace

from heapbayes.families.instrumented.efficient import one_step
from heapbayes.families.instrumented.solver import Root, solve
from heapbayes.families.instrumented.starts import starting_points
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats


def find_roots(statistic: RankStatistic) -> tuple[Root, list[Root]]:
    return solve(statistic, starting_points(statistic))


def replicate(statistic: RankStatistic, efficient: bool, weights: Floats) -> Floats | None:
    """Afresh: a search from the data's own root stops early where the equations are flat."""
    if not weights @ statistic.paths.ended:
        return None
    statistic = statistic.reweighted(weights)
    if not statistic.unscaled_exits.all() or not (first := find_roots(statistic)[0]).converged:
        return None
    return one_step(statistic, first)[1].theta if efficient else first.theta


def as_sampled(
    root: Root, statistic: RankStatistic, at: Floats, sample_design: SampleDesign
) -> Root:
    """With the variance that survey weights and clusters give the statistic."""
    if sample_design.is_simple:
        return root
    return replace(
        root, variance=sample_design.variance_of_total([(slice(None), statistic.residuals(at))])
    )
