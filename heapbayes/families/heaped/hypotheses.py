"""The hypotheses of Arulampalam, Corradi and Gutknecht (2017), as restrictions on a fit."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from heapbayes.core.protocol import Restriction
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.estimates import HeapedEstimate
from heapbayes.families.heaped.quantities.effects import baseline_keys, log_ratios, shift_labels
from heapbayes.likelihood.structure import Structure
from heapbayes.mle.hypothesis import HypothesisTest
from heapbayes.mle.intersection_union import intersection_union
from heapbayes.mle.likelihood_ratio import RatioTest
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats, Ints

_SUBSAMPLING = ("moon", "moon-paper")
_METHODS_FOR_GROUPS = ("parametric", "chi2", *_SUBSAMPLING)


def _who_rounds(structure: Structure) -> list[int]:
    """The positions in theta of the parameters of `rounding=`."""
    positions = structure.where(structure.rounding).tolist()
    for part in structure.rounding.intercepts:
        positions += structure.where(part).tolist()
    return list(positions)


def _name_of_heaping(estimate: HeapedEstimate) -> str:
    return type(estimate.problem.specification.heaping).__name__


def no_heaping(estimate: HeapedEstimate, method: str) -> RatioTest:
    """That nobody rounds, in any group."""
    estimate.problem.require_heaping("test_heaping()")
    structure = estimate.problem.structure
    who_rounds = _who_rounds(structure)
    is_regular = structure.kernel.parameters_are_chances and not who_rounds
    if method == "chibar" and not is_regular:
        what = "rounding=" if who_rounds else _name_of_heaping(estimate)
        raise SpecificationError(
            f'method="chibar" does not apply to {what}: without heaping, some of its '
            'parameters are not identified. Use method="parametric".'
        )
    fixed = dict.fromkeys(who_rounds, 0.0)
    for group in structure.by_group:
        for position, value in zip(group.kernel, structure.kernel.no_heaping, strict=True):
            fixed[int(position)] = float(value)
    return estimate.ratio_test(
        Restriction(fixed, regular=is_regular),
        "there is no heaping; every report is true",
        "some reports are rounded",
        ("parametric", "chibar", *_SUBSAMPLING),
    )


def _equal_across(by_group: Sequence[Ints], theta: Floats) -> Restriction:
    """Tie each parameter to its counterparts in the other groups.

    The leader is the first that has an estimate. A tie to one that the data leave undefined would
    not count as a degree of freedom.
    """
    tied = {}
    for counterparts in np.transpose(by_group):
        leader = int(counterparts[np.argmax(~np.isnan(theta[counterparts]))])
        for position in counterparts.tolist():
            if position != leader:
                tied[position] = leader
    return Restriction(tied=tied)


def same_rounding(estimate: HeapedEstimate) -> RatioTest:
    """That all groups round alike."""
    problem = estimate.problem
    problem.require_groups("test_heaping_change()")
    problem.require_heaping("test_heaping_change()")
    groups = problem.structure.groups
    if groups.are_arms:
        null = "treatment left the rounding unchanged"
        alternative = "it changed at least one rounding parameter"
    else:
        null = f"all {len(groups)} groups of {groups.column} share one rounding"
        alternative = "they differ in at least one rounding parameter"
    positions = [group.kernel for group in problem.structure.by_group]
    restriction = _equal_across(positions, estimate.theta)
    return estimate.ratio_test(restriction, null, alternative, _METHODS_FOR_GROUPS)


def same_baseline(estimate: HeapedEstimate) -> RatioTest:
    """That all groups have one baseline."""
    problem = estimate.problem
    problem.require_groups("test_baseline_change()")
    groups = problem.structure.groups
    if groups.are_arms:
        null = "treatment left the baseline unchanged"
        alternative = "it changed it in at least one period"
    else:
        null = f"all {len(groups)} groups of {groups.column} share one baseline"
        alternative = "their baselines differ in at least one period"
    positions = [group.baseline for group in problem.structure.by_group]
    restriction = _equal_across(positions, estimate.theta)
    return estimate.ratio_test(restriction, null, alternative, _METHODS_FOR_GROUPS)


def everyone_rounds_alike(estimate: HeapedEstimate) -> RatioTest:
    """That the terms of `rounding=` do not matter."""
    who_rounds = _who_rounds(estimate.problem.structure)
    if not who_rounds:
        raise SpecificationError(
            "test_rounding() is about who rounds, and this model has no covariates for that. "
            'Build it with rounding="~ age + educ".'
        )
    return estimate.ratio_test(
        Restriction(dict.fromkeys(who_rounds, 0.0)),
        "rounding does not depend on its covariates",
        "it depends on at least one",
        ("parametric", "chi2"),
    )


def no_frailty(estimate: HeapedEstimate) -> RatioTest:
    """That the frailty variance is zero."""
    position = estimate.problem.structure.frailty
    if position is None:
        raise SpecificationError(
            "test_frailty() needs a frailty variance, and this model has none. Build a "
            'HeapedHazard with a covariate and frailty="gamma".'
        )
    return estimate.ratio_test(
        Restriction({position: 0.0}),
        "the frailty variance is zero",
        "it is positive",
        ("chibar", "parametric"),
    )


def interior_test(estimate: HeapedEstimate, errors: Floats, method: str) -> HypothesisTest:
    """Test that every probability of rounding is positive, given the `errors` of all of theta."""
    problem = estimate.problem
    problem.require_heaping("test_interior()")
    if not problem.structure.kernel.parameters_are_chances:
        raise SpecificationError(
            f"test_interior() is about p and q, and {_name_of_heaping(estimate)} has neither. "
            "Use test_heaping()."
        )
    tested = np.concatenate([group.kernel for group in problem.structure.by_group])
    estimates = estimate.theta[tested]
    nulls = [Restriction({position: 0.0}) for position in tested.tolist()]
    statistics, notes = estimate.one_sided(method, estimates, errors[tested], nulls)
    return intersection_union(
        "at least one rounding probability is zero",
        "all are positive",
        method,
        [problem.space.labels[position] for position in tested],
        estimates,
        statistics,
        1,
        notes,
        problem.design.df,
    )


def uniform_decline_test(estimate: HeapedEstimate, method: str) -> HypothesisTest:
    """Test that treatment lowered the baseline in every period."""
    problem = estimate.problem
    problem.require_treatment("test_uniform_decline()")
    structure = problem.structure
    estimates = log_ratios(structure, estimate.theta)
    errors = estimate.delta_errors(partial(log_ratios, structure))
    errors[errors == 0] = np.nan
    if structure.baseline.is_stepped:
        untreated, treated = structure.by_group
        pairs = zip(treated.baseline.tolist(), untreated.baseline.tolist(), strict=True)
        nulls = [Restriction(tied={follower: leader}) for follower, leader in pairs]
        statistics, notes = estimate.one_sided(method, estimates, errors, nulls)
    elif choice("method", method, ["wald", "lr"]) == "lr":
        raise SpecificationError('A spline cannot be tied in one period. Use method="wald".')
    else:
        statistics = np.nan_to_num(estimates / errors)
        notes = []
    return intersection_union(
        "in at least one period, treatment did not lower the baseline",
        "it lowered the baseline in every period",
        method,
        shift_labels(structure)[: len(baseline_keys(structure))],
        estimates,
        statistics,
        -1,
        notes,
        problem.design.df,
    )
