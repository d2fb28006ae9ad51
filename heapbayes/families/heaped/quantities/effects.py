"""What treatment and the covariates do to the true value."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities.predictions import HeapedPredictions
from heapbayes.formula.changes import Change, changes
from heapbayes.likelihood.averaging import Sample, Subsample, sampling_errors
from heapbayes.likelihood.mass import average_mass
from heapbayes.likelihood.structure import Structure
from heapbayes.mle.maximum import MaximumLikelihood
from heapbayes.report.estimates import source_of, with_draws
from heapbayes.report.tables import Table, titled
from heapbayes.results.inference import Inference, stacked
from heapbayes.validate.types import Floats


def _with_intervals(title: str, level: float) -> str:
    return f"{title}, with {level * 100:g}% intervals"


def baseline_keys(structure: Structure) -> list[str]:
    """The names of the periods, or of the flat stretches, in which two arms are compared."""
    if not structure.baseline.is_stepped:
        return structure.values.labels[:-1]
    keys: list[str] = []
    for parameters in structure.baseline.groups:
        keys += [parameters.name] if parameters.keys is None else parameters.keys
    return keys


def log_ratios(structure: Structure, theta: Floats) -> Floats:
    """The log of treated over untreated baseline, for each of `baseline_keys`."""
    baseline = structure.baseline
    logs = []
    for arm in structure.by_group:
        values = theta[arm.baseline]
        if not baseline.is_stepped:
            values = baseline.values(np, values)[: structure.periods]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs.append(np.log(values))
    untreated, treated = logs
    with np.errstate(invalid="ignore"):
        return treated - untreated


def shift_labels(structure: Structure) -> list[str]:
    """The rows of `shifts`: those of the baseline, and then those of the rounding."""
    of_baseline = [f"gamma[{key}]" for key in baseline_keys(structure)]
    of_rounding = [structure.space.labels[i] for i in structure.by_group[0].kernel]
    return of_baseline + of_rounding


def _shift_values(structure: Structure, theta: Floats) -> Floats:
    untreated, treated = structure.by_group
    values = structure.space.natural(theta)
    of_rounding = values[treated.kernel] - values[untreated.kernel]
    return np.concatenate([log_ratios(structure, theta), of_rounding])


class _Contrast(NamedTuple):
    """A row of `shifts` that sets one entry of theta against another."""

    row: int
    treated: int
    untreated: int
    is_log_ratio: bool


def _contrasts(structure: Structure) -> Iterator[_Contrast]:
    untreated, treated = structure.by_group
    if structure.baseline.is_stepped:
        for i in range(len(treated.baseline)):
            yield _Contrast(i, int(treated.baseline[i]), int(untreated.baseline[i]), True)
    if structure.kernel.parameters_are_chances:
        first_row = len(baseline_keys(structure))
        for i in range(len(treated.kernel)):
            yield _Contrast(first_row + i, int(treated.kernel[i]), int(untreated.kernel[i]), False)


def _estimate_shifts(inference: Inference[HeapedProblem], level: float) -> pd.DataFrame:
    structure = inference.problem.structure
    frame = inference.derived(partial(_shift_values, structure), level)
    uncertainty = inference.uncertainty
    if isinstance(uncertainty, MaximumLikelihood):
        # Baselines and probabilities are often near a bound, where the delta method fails.
        for contrast in _contrasts(structure):
            frame.loc[contrast.row, ["lower", "upper"]] = uncertainty.contrast_interval(
                contrast.treated, contrast.untreated, level, contrast.is_log_ratio
            )
    return frame


def shifts(inference: Inference[HeapedProblem], level: float) -> Table:
    """What treatment changed in each baseline and each parameter of the rounding."""
    problem = inference.problem
    problem.require_treatment("shifts()")
    structure = problem.structure
    frame = inference.remember(f"shifts {level}", partial(_estimate_shifts, inference, level))
    frame.index = pd.Index(shift_labels(structure), name="shift")
    if structure.kernel.parameters_are_chances:
        of_rounding = frame.index[len(baseline_keys(structure)) :]
        ends = frame.loc[of_rounding, ["lower", "upper"]]
        frame.loc[of_rounding, ["lower", "upper"]] = ends.clip(-1, 1)

    facts = [
        "gamma is the log of the baselines' ratio; the rest are differences.",
        *conventions.in_words(problem.specification),
    ]
    notes = []
    not_finite = ", ".join(frame.index[~np.isfinite(frame["estimate"])])
    if not_finite:
        notes.append(f"Infinite or undefined, as an arm's value is at a limit: {not_finite}.")
    title = _with_intervals("Treated against untreated", level)
    return with_draws(titled(frame, title, facts, notes), source_of(frame))


def incidence_effect(inference: Inference[HeapedProblem], level: float) -> Table:
    """The change in P(true value ≤ value), as everyone goes from untreated to treated."""
    problem = inference.problem
    problem.require_treatment("incidence_effect()")
    curves = HeapedPredictions(inference)

    def incidences(theta: Floats, sample: Sample) -> Floats:
        untreated = 1 - curves.curve_of("survival", theta, sample, everyone_in=0)[1:]
        treated = 1 - curves.curve_of("survival", theta, sample, everyone_in=1)[1:]
        return np.concatenate([untreated, treated, treated - untreated])

    compute = partial(curves.averaged, incidences, level)
    estimates = inference.remember(f"incidence {level}", compute)
    untreated, treated, _ = estimates["estimate"].to_numpy().reshape(3, -1)
    differences = slice(len(untreated) + len(treated), None)
    frame = estimates.iloc[differences].clip(-1, 1).reset_index(drop=True)
    frame = frame.assign(value=problem.values.shown[:-1], untreated=untreated, treated=treated)
    table = titled(
        frame[["value", "untreated", "treated", *estimates.columns]],
        _with_intervals("Effect of treatment on cumulative incidence", level),
        [
            "The share with a true value up to and including each value: treated less untreated.",
            *conventions.in_words(problem.specification),
        ],
    )
    all_draws = source_of(estimates)
    if all_draws is None:
        return with_draws(table, None)
    return with_draws(table, lambda: all_draws()[:, differences])


def cutpoints(inference: Inference[HeapedProblem], level: float) -> Table:
    """Each group's thresholds log H, at covariates zero."""
    problem = inference.problem
    structure = problem.structure
    groups = range(structure.n_groups)

    def thresholds(theta: Floats) -> Floats:
        summed = np.array([structure.latent.summed_baseline(theta, group) for group in groups])
        return np.log(summed[:, 1 : structure.periods + 1]).ravel() - problem.space.offset(theta)

    frame = inference.remember(f"cutpoints {level}", partial(inference.derived, thresholds, level))
    between = [f"{below}/{above}" for below, above in pairwise(structure.values.labels)]
    labels = [structure.groups.qualified(label, group) for group in groups for label in between]
    frame.index = pd.Index(labels, name="cutpoint")
    facts = conventions.in_words(problem.specification)
    return with_draws(titled(frame, _with_intervals("Cut points", level), facts), source_of(frame))


def _average_effect(
    inference: Inference[HeapedProblem], change: Change, level: float
) -> pd.DataFrame:
    """The effect of one change in everyone's covariates on the probability of each true value."""
    problem = inference.problem
    structure = problem.structure
    records = problem.records
    outcome = structure.outcome
    before = outcome.with_groups(outcome.scaled(change.before), records.frame)
    after = outcome.with_groups(outcome.scaled(change.after), records.frame)

    # Everyone counts twice: negatively before the change, and positively after it.
    people = []
    for members in records.by_row.by_group:
        x = np.hstack([before[:, members.profiles], after[:, members.profiles]])
        shares = np.r_[-members.weights, members.weights] * change.per / problem.nobs
        people.append((x, shares))

    def effect_in(theta: Floats, sample: Sample) -> Floats:
        mass = np.zeros(())
        for group, subsample in enumerate(sample):
            mass = mass + average_mass(structure, theta, group, subsample.index, subsample.shares)
        below_top = mass[: structure.periods, 0]
        return np.append(below_top, -below_top.sum())

    def effect(theta: Floats) -> Floats:
        return effect_in(theta, [Subsample.of(structure, theta, x, shares) for x, shares in people])

    centre = inference.estimate.centre
    terms = [
        (structure.index(centre, before), -change.per),
        (structure.index(centre, after), change.per),
    ]
    at_centre = partial(effect_in, centre)
    sampling = sampling_errors(records.sample_design, records.by_row.group, terms, at_centre)
    estimates = inference.derived(effect, level, sampling=sampling)
    estimates.index = pd.Index(structure.values.shown)
    return estimates


def marginal_effects(inference: Inference[HeapedProblem], level: float) -> Table:
    """The average effect of each variable of the formula on the probability of each true value."""
    problem = inference.problem
    structure = problem.structure
    if not structure.n_slopes:
        raise SpecificationError("Marginal effects need a covariate, and this model has none.")
    records = problem.records
    by_variable = {}
    facts = []
    for change in changes(problem.covariates, records.frame, records.sample_design.counts):
        by_variable[change.name] = _average_effect(inference, change, level)
        if change.is_unit_step:
            facts.append(f"The formula jumps in {change.name}, so its effect is of one more.")
    if structure.groups.column in problem.formula.variables:
        facts.append(
            f"The rows of {structure.groups.column} are not its whole effect, but only that "
            "through its terms in the formula: everyone keeps the baseline of their own group."
        )
    if not structure.values.is_bounded:
        facts.append(f"The last value stands for {structure.values.labels[-1]} or more.")
    facts += conventions.in_words(problem.specification)

    frame = pd.concat(by_variable, names=["variable", "value"]).reset_index()
    title = _with_intervals("Average marginal effects on the true value", level)
    return with_draws(titled(frame, title, facts), stacked(list(by_variable.values())))
