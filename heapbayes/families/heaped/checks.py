"""Predictive checks: data sets drawn from the model, beside the one observed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heapbayes.core.progress import progress_bar
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats
from heapbayes.data.options import fraction
from heapbayes.families.heaped.goodness import by_report
from heapbayes.families.heaped.records import HeapedRecords
from heapbayes.report import plots
from heapbayes.report.tables import Printed, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Printed):
    """`frequencies` by value and `excess` by heap; `replicates` has one data set a row.

    `pvalue` is the share of replicates above the observed number, with ties halved. One near 0
    or 1 marks a feature that the model does not reproduce.
    """

    frequencies: Table
    excess: Table
    replicates: pd.DataFrame
    outcome: str

    def _tables(self) -> list[Table]:
        return [self.frequencies] + ([self.excess] if len(self.excess) else [])

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        return plots.replicated(self.frequencies.iloc[:-1], self.outcome, ax=ax)


def _against(observed: Floats, replicates: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    lower, upper = np.quantile(
        replicates, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf"
    )
    return pd.DataFrame(
        {
            "observed": observed,
            "expected": replicates.mean(axis=0),
            "lower": lower,
            "upper": upper,
            "pvalue": ((replicates > observed) + 0.5 * (replicates == observed)).mean(axis=0),
        },
        index=index,
    )


def predictive_check(
    records: HeapedRecords,
    z: Floats,
    kind: str,
    outcome: str,
    heaps: tuple[int, ...],
    level: float,
    rng: np.random.Generator,
    progress: bool,
) -> PredictiveCheck:
    fraction("level", level)
    structure = records.likelihood.structure
    observed = by_report(records.likelihood.support.totals.sum(axis=0))
    replicates = np.empty((len(z), len(observed)))
    with progress_bar("Replicating", len(z), progress) as show, one_blas_thread():
        for i, point in enumerate(z):
            replicates[i] = by_report(records.simulator.draw_totals(point, rng).sum(axis=0))
            show(i)

    values = pd.RangeIndex(structure.start, structure.censor + 1, name="value")
    gap = np.abs(values.to_numpy()[:, None] - np.array(heaps, dtype=int))
    beside = (gap == 1) & (values < structure.censor)[:, None]
    contrast = (gap == 0) - beside / np.maximum(beside.sum(axis=0), 1)
    notes = ["The last value holds all censored records."]
    if records.units.cluster is not None:
        notes.append(
            "Replicates are independent records, so with clusters the bands are too narrow."
        )
    return PredictiveCheck(
        Table.of(
            _against(observed, replicates, values, level),
            f"{kind} predictive check: reports of each value",
            [f"{len(z):,} replicated data sets, with {level * 100:g}% intervals"],
            notes,
        ),
        Table.of(
            _against(
                observed @ contrast, replicates @ contrast, pd.Index(heaps, name="heap"), level
            ),
            "Excess at each heap over the mean of its neighbours",
            notes=["A p-value near 0 or 1 marks a heap that the model does not reproduce."],
        ),
        pd.DataFrame(replicates, columns=values),
        outcome,
    )
