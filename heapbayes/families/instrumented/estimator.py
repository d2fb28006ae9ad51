"""From the statistic to estimates: one route for the data and for every resample."""

from dataclasses import replace

from heapbayes.families.instrumented.efficient import one_step
from heapbayes.families.instrumented.solver import Root, solve
from heapbayes.families.instrumented.starts import starting_points
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats


def find_roots(statistic: RankStatistic) -> tuple[Root, list[Root]]:
    """The first stage, and any other roots that lie well apart from it."""
    return solve(statistic, starting_points(statistic))


def replicate(statistic: RankStatistic, efficient: bool, weights: Floats) -> Floats | None:
    """The estimate under a resample's weights; None if it has none.

    The search starts afresh: from the data's own root it stops early where the equations are flat.
    """
    if weights @ statistic.paths.ended == 0:
        return None
    statistic = statistic.reweighted(weights)
    if not statistic.exits_at_zero.all():
        return None
    first, _ = find_roots(statistic)
    if not first.converged:
        return None
    if not efficient:
        return first.theta
    _, stepped = one_step(statistic, first)
    return stepped.theta


def as_sampled(
    root: Root, statistic: RankStatistic, at: Floats, sample_design: SampleDesign
) -> Root:
    """The root, with the variance that survey weights and clusters give the statistic `at`."""
    if sample_design.is_simple:
        return root
    variance = sample_design.variance_of_total([(slice(None), statistic.residuals(at))])
    return replace(root, variance=variance)
