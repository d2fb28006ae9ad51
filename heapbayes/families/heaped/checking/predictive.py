"""The predictive check of a rounded whole number."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.checking.goodness import by_report, last_row
from heapbayes.parts.values import in_unit
from heapbayes.report import plots
from heapbayes.results.checks import PredictiveCheck, Request, compare_replicates, excess_at
from heapbayes.validate.types import Floats


def predictive_check(
    records: HeapedRecords,
    theta: Floats,
    kind: str,
    outcome: str,
    heaps: Sequence[int],
    level: float,
    rng: np.random.Generator,
    progress: bool,
) -> PredictiveCheck:
    structure = records.likelihood.structure
    observed = by_report(records.likelihood.life_table.totals.sum(axis=0))
    values = pd.Index(structure.values.shown, name="value")
    top, notes = last_row(records)
    exact, periods = (
        pd.RangeIndex(len(values) - bool(notes)),
        structure.values.period_of(np.array(heaps, dtype=int)),
    )
    excess = excess_at(exact, np.intersect1d(periods, exact).tolist())
    shown = in_unit(structure.typical[excess.columns], structure.values.resolution)
    excess = excess.reindex(range(len(values)), fill_value=0).set_axis(values)
    excess.columns = pd.Index(shown, name="heap")
    return compare_replicates(
        pd.Series(observed, values),
        lambda point: by_report(records.simulator.draw_totals(point, rng).sum(axis=0)),
        theta,
        excess,
        lambda table, ax: plots.replicated(table, outcome, top, ax=ax),
        Request(kind, level, progress, records.sample_design.cluster is not None),
        notes,
    )
