"""Draws of true values given the reports."""

import numpy as np
import pandas as pd

from heapbayes.core.replicates import generator
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities.predictions import HeapedPredictions
from heapbayes.likelihood.mass import draw_true
from heapbayes.parts.values import in_unit
from heapbayes.results.inference import Inference
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Ints, Seed


def _draw(records: HeapedRecords, theta: Floats, rng: np.random.Generator) -> Ints:
    """One true value for each person, counted from start and held at `censor`."""
    structure = records.likelihood.structure
    pattern = records.sample_design.pattern.repeat(records.sample_design.counts)
    order = np.argsort(pattern, kind="stable")
    people, windows = records.likelihood.take(pattern[order]), structure.windows
    observed = people.observations
    drawn = windows.first[observed.cell] + people.draw_places(theta, rng)
    # A censored record's last place stands for everything beyond it.
    beyond = (drawn == windows.last[observed.cell]) & (drawn < structure.periods)
    for arm in range(structure.n_groups):
        own = beyond & (observed.group == arm)
        drawn[own] = draw_true(
            structure, theta, arm, structure.index(theta, people.x[:, own]), drawn[own], rng
        )
    return np.minimum(drawn, structure.periods)[np.argsort(order)]


def _within_classes(records: HeapedRecords, periods: Ints, rng: np.random.Generator) -> Ints:
    """A report that was not moved keeps its value; the others spread evenly over their class."""
    structure = records.likelihood.structure
    values, bounds = structure.values, structure.values.bounds(structure.periods)
    if not values.edges:
        return bounds[periods]
    own = np.minimum(records.reports.value, values.censor).repeat(records.sample_design.counts)
    on_heap = np.isin(periods, values.period_of(np.array(structure.kernel.heaps)))
    stays = records.reports.ended.repeat(records.sample_design.counts) & (
        values.period_of(own) == periods
    )
    spread = rng.integers(bounds[periods], np.r_[bounds[1:], bounds[-1] + 1][periods])
    return np.where(stays & ~on_heap, own, spread)


def impute(inference: Inference[HeapedProblem], m: int, seed: Seed) -> pd.DataFrame:
    structure = inference.problem.structure
    rng, records = generator(seed), inference.problem.records
    points, values = (
        inference.estimate.parameter_draws(whole_number("m", m, 1), rng),
        structure.values,
    )
    draws = [_within_classes(records, _draw(records, theta, rng), rng) for theta in points]
    HeapedPredictions(inference).warn_of_imputation()
    rows = np.arange(len(records.frame)).repeat(records.sample_design.counts)
    frame = pd.DataFrame(
        in_unit(np.column_stack(draws), values.resolution),
        index=records.frame.index[rows],
        columns=pd.RangeIndex(len(draws), name="imputation"),
    )
    out_of_domain = inference.problem.out_of_domain
    reports = out_of_domain.table[inference.problem.outcome][out_of_domain.outside].astype(object)
    reports = pd.to_numeric(reports, errors="coerce").clip(upper=values.shown[-1])
    own = pd.DataFrame(dict.fromkeys(frame.columns, reports), columns=frame.columns)
    return out_of_domain.put_back(frame, rows, own, out_of_domain.people)


def imputed_column(inference: Inference[HeapedProblem], seed: Seed) -> pd.Series:
    problem, values = inference.problem, inference.problem.values
    if problem.specification.counts is not None:
        raise SpecificationError(
            "With counts= a row is many people, so there is no one value for it. Use impute(1), "
            "which has a row for each person."
        )
    drawn = impute(inference, 1, seed)[0].to_numpy()[~problem.out_of_domain.outside]
    own = problem.records.reports.value
    drawn = np.where(
        (own > values.censor) & (drawn == values.shown[-1]), in_unit(own, values.resolution), drawn
    )
    if (source := problem.source) is None:  # a loaded result knows only the rows that it used
        return pd.Series(drawn, problem.records.frame.index, name=problem.outcome)
    column = pd.Series(drawn, source.rows, name=problem.outcome)
    return column.reindex(range(len(source.index))).set_axis(source.index)
