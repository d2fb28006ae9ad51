"""Draws of true values given the reports."""

import numpy as np
import pandas as pd

from heapbayes.core.replicates import generator
from heapbayes.core.types import Floats, Ints, Seed
from heapbayes.data.options import whole_number
from heapbayes.families.heaped.predictions import HeapedPredictions
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.records import HeapedRecords
from heapbayes.families.windowed.mass import draw_true
from heapbayes.results.inference import Inference


def _draw(records: HeapedRecords, z: Floats, rng: np.random.Generator) -> Ints:
    """One true value for each person, counted from start and held at `censor`."""
    structure = records.likelihood.structure
    pattern = records.units.pattern.repeat(records.units.counts)
    order = np.argsort(pattern, kind="stable")
    people, windows = records.likelihood.take(pattern[order]), structure.windows
    drawn = windows.first[people.cells] + people.draw_places(z, rng)
    # A censored record's last place stands for everything beyond it.
    beyond = (drawn == windows.last[people.cells]) & (drawn < structure.periods)
    for arm in range(structure.n_arms):
        own = beyond & (people.keys // len(windows.first) == arm)
        drawn[own] = draw_true(
            structure, z, arm, structure.index(z, people.x[:, own]), drawn[own], rng
        )
    return np.minimum(drawn, structure.periods)[np.argsort(order)]


def impute(inference: Inference[HeapedProblem], m: int, seed: Seed) -> pd.DataFrame:
    structure = inference.problem.structure
    rng, records = generator(seed), inference.problem.records
    draws = [
        _draw(records, z, rng) for z in inference.estimate.plausible(whole_number("m", m, 1), rng)
    ]
    HeapedPredictions(inference).warn_of_imputation()
    rows = np.arange(len(records.frame)).repeat(records.units.counts)
    frame = pd.DataFrame(
        np.column_stack(draws) + structure.start,
        index=records.frame.index[rows],
        columns=pd.RangeIndex(len(draws), name="imputation"),
    )
    outsiders = inference.problem.outsiders
    reports = outsiders.table[inference.problem.roles.outcome][outsiders.outside].astype(object)
    reports = pd.to_numeric(reports, errors="coerce").clip(upper=structure.censor)
    own = pd.DataFrame(dict.fromkeys(frame.columns, reports), columns=frame.columns)
    return outsiders.put_back(frame, rows, own, outsiders.people)
