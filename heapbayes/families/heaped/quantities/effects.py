"""What treatment and the covariates do to the true value."""

from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities.predictions import HeapedPredictions
from heapbayes.formula.changes import changes
from heapbayes.likelihood.averaging import Sample, Subsample, sampling_errors
from heapbayes.likelihood.mass import average_mass
from heapbayes.likelihood.structure import Structure
from heapbayes.mle.maximum import MaximumLikelihood
from heapbayes.report.estimates import source_of, with_draws
from heapbayes.report.tables import Table, titled
from heapbayes.results.inference import Inference, stacked
from heapbayes.validate.types import Floats


def baseline_keys(structure: Structure) -> list[str]:
    baseline = structure.baseline
    if baseline.is_stepped:
        return [key for group in baseline.groups for key in group.keys or [group.name]]
    return structure.values.labels[:-1]


def log_ratios(structure: Structure, theta: Floats) -> Floats:
    """The log of treated over untreated baseline, for each of `_baseline_keys`."""
    before, after = (theta[arm.baseline] for arm in structure.by_group)
    if not structure.baseline.is_stepped:
        before, after = (
            structure.baseline.values(np, own)[: structure.periods] for own in (before, after)
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(after) - np.log(before)


def shift_labels(structure: Structure) -> list[str]:
    rounding = [structure.space.labels[i] for i in structure.by_group[0].kernel]
    return [f"gamma[{key}]" for key in baseline_keys(structure)] + rounding


def _changes(structure: Structure, theta: Floats) -> Floats:
    before, after = structure.by_group
    values = structure.space.natural(theta)
    return np.concatenate(
        [log_ratios(structure, theta), values[after.kernel] - values[before.kernel]]
    )


def _shifts(inference: Inference[HeapedProblem], level: float) -> pd.DataFrame:
    """Baselines and probabilities are often near a bound, where the delta method fails."""
    structure, profiles = inference.problem.structure, inference.uncertainty
    frame = inference.derived(partial(_changes, structure), level)
    if not isinstance(profiles, MaximumLikelihood):
        return frame
    (before, after), pairs = structure.by_group, []
    if structure.baseline.is_stepped:
        pairs += [
            (i, *pair, True)
            for i, pair in enumerate(zip(after.baseline, before.baseline, strict=True))
        ]
    if structure.kernel.parameters_are_chances:
        rounding = enumerate(
            zip(after.kernel, before.kernel, strict=True), len(baseline_keys(structure))
        )
        pairs += [(i, *pair, False) for i, pair in rounding]
    for row, a, b, log in pairs:
        frame.loc[row, ["lower", "upper"]] = profiles.contrast_interval(int(a), int(b), level, log)
    return frame


def shifts(inference: Inference[HeapedProblem], level: float) -> Table:
    inference.problem.require_treatment("shifts()")
    structure = inference.problem.structure
    frame = inference.remember(f"shifts {level}", lambda: _shifts(inference, level))
    frame.index = pd.Index(shift_labels(structure), name="shift")
    if structure.kernel.parameters_are_chances:
        rounding = frame.index[len(baseline_keys(structure)) :]
        ends = frame.loc[rounding, ["lower", "upper"]]
        frame.loc[rounding, ["lower", "upper"]] = ends.clip(-1, 1)
    notes = []
    if odd := list(frame.index[~np.isfinite(frame["estimate"])]):
        notes.append(f"Infinite or undefined, as an arm's value is at a limit: {', '.join(odd)}.")
    facts = ["gamma is the log of the baselines' ratio; the rest are differences."]
    facts += conventions.in_words(inference.problem.specification)
    title = f"Treated against untreated, with {level * 100:g}% intervals"
    return with_draws(titled(frame, title, facts, notes), source_of(frame))


def incidence_effect(inference: Inference[HeapedProblem], level: float) -> Table:
    inference.problem.require_treatment("incidence_effect()")
    structure, curves = inference.problem.structure, HeapedPredictions(inference)

    def incidences(theta: Floats, sample: Sample) -> Floats:
        before, after = (1 - curves.curve_of("survival", theta, sample, arm)[1:] for arm in (0, 1))
        return np.concatenate([before, after, after - before])

    found = inference.remember(f"incidence {level}", lambda: curves.averaged(incidences, level))
    before, after, _ = found["estimate"].to_numpy().reshape(3, -1)
    frame = found.iloc[2 * len(before) :].clip(-1, 1).reset_index(drop=True)
    frame = frame.assign(value=structure.values.shown[:-1], untreated=before, treated=after)
    table = titled(
        frame[["value", "untreated", "treated", *found.columns]],
        f"Effect of treatment on cumulative incidence, with {level * 100:g}% intervals",
        [
            "The share with a true value up to and including each value: treated less untreated.",
            *conventions.in_words(inference.problem.specification),
        ],
    )
    source = source_of(found)
    return with_draws(table, source and (lambda: source()[:, 2 * len(before) :]))


def cutpoints(inference: Inference[HeapedProblem], level: float) -> Table:
    structure, space = inference.problem.structure, inference.problem.space

    def thresholds(theta: Floats) -> Floats:
        totals = [structure.latent.summed_baseline(theta, arm) for arm in range(structure.n_groups)]
        return np.log(np.array(totals)[:, 1 : structure.periods + 1]).ravel() - space.offset(theta)

    frame = inference.remember(f"cutpoints {level}", lambda: inference.derived(thresholds, level))
    frame.index = pd.Index(
        [
            f"{below}/{above}{end.replace('_', ' ')}"
            for end in structure.suffixes
            for below, above in pairwise(structure.values.labels)
        ],
        name="cutpoint",
    )
    facts = conventions.in_words(inference.problem.specification)
    table = titled(frame, f"Cut points, with {level * 100:g}% intervals", facts)
    return with_draws(table, source_of(frame))


def _average_change(
    inference: Inference[HeapedProblem], low: Floats, high: Floats, per: float, level: float
) -> pd.DataFrame:
    """In the probability of each true value, as each row's covariates go from low to high."""
    structure, records = inference.problem.structure, inference.problem.records
    people, centre = records.by_row, inference.estimate.centre
    sides = [
        (
            np.hstack([low[:, rows], high[:, rows]]),
            np.r_[-weights, weights] * per / inference.problem.nobs,
        )
        for rows, _, weights in people.by_arm
    ]

    def change(theta: Floats, sample: Sample) -> Floats:
        mass = sum(
            average_mass(structure, theta, a, c.index, c.shares) for a, c in enumerate(sample)
        )
        by_value = np.asarray(mass)[: structure.periods, 0]
        return np.append(by_value, -by_value.sum())

    def effect(theta: Floats) -> Floats:
        return change(theta, [Subsample.of(structure, theta, x, shares) for x, shares in sides])

    terms = [(structure.index(centre, low), -per), (structure.index(centre, high), per)]
    errors = sampling_errors(records.sample_design, people.arm, terms, partial(change, centre))
    return inference.derived(effect, level, sampling=errors)


def marginal_effects(inference: Inference[HeapedProblem], level: float) -> Table:
    structure, problem = inference.problem.structure, inference.problem
    if not structure.n_slopes:
        raise SpecificationError("Marginal effects need a covariate, and this model has none.")
    records, parts, facts = problem.records, {}, []
    for change in changes(problem.covariates, records.frame, records.sample_design.counts):
        low, high = (
            structure.outcome.with_groups(structure.outcome.scaled(own), records.frame)
            for own in (change.before, change.after)
        )
        found = _average_change(inference, low, high, change.per, level)
        found.index = pd.Index(structure.values.shown)
        parts[change.name] = found
        if change.is_unit_step:
            facts.append(f"The formula jumps in {change.name}, so its effect is of one more.")
    frame = pd.concat(parts, names=["variable", "value"]).reset_index()
    title = f"Average marginal effects on the true value, with {level * 100:g}% intervals"
    if not structure.values.is_bounded:
        facts.append(f"The last value stands for {structure.values.labels[-1]} or more.")
    facts += conventions.in_words(problem.specification)
    return with_draws(titled(frame, title, facts), stacked(list(parts.values())))
