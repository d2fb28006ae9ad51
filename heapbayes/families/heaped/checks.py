"""The predictive check of a rounded whole number."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.core.types import Floats
from heapbayes.families.heaped.goodness import by_report, last_row
from heapbayes.families.heaped.records import HeapedRecords
from heapbayes.report import plots
from heapbayes.results.checks import PredictiveCheck, Request, compare_replicates, excess_at


def predictive_check(
    records: HeapedRecords,
    z: Floats,
    kind: str,
    outcome: str,
    heaps: Sequence[int],
    level: float,
    rng: np.random.Generator,
    progress: bool,
) -> PredictiveCheck:
    structure = records.likelihood.structure
    observed = by_report(records.likelihood.support.totals.sum(axis=0))
    values = pd.RangeIndex(structure.start, structure.censor + 1, name="value")
    top, notes = last_row(records)
    exact = values[:-1] if notes else values
    excess = excess_at(exact, [h for h in heaps if h in exact]).reindex(values, fill_value=0)
    return compare_replicates(
        pd.Series(observed, values),
        lambda point: by_report(records.simulator.draw_totals(point, rng).sum(axis=0)),
        z,
        excess,
        lambda table, ax: plots.replicated(table, outcome, top, ax=ax),
        Request(kind, level, progress, records.units.cluster is not None),
        notes,
    )
