"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heapbayes.bayes.importance import reliable_below
from heapbayes.bayes.pareto import leave_each_out
from heapbayes.compiled.progress import progress_bar
from heapbayes.core.protocol import FullLikelihood, Records
from heapbayes.core.replicates import in_threads
from heapbayes.errors import warn
from heapbayes.report.tables import Printed, Table, titled
from heapbayes.validate.columns import plural
from heapbayes.validate.types import Floats, Ints

_VALUES_AT_ONCE = 2_000_000
DECIMALS = dict.fromkeys(["elpd", "se", "p", "elpd_diff", "dse"], 1)


def total_and_error(values: Floats, counts: Ints) -> tuple[float, float]:
    total, people = float(counts @ values), counts.sum()
    return total, float(np.sqrt(counts @ (values - total / people) ** 2 * people / (people - 1)))


@dataclass(frozen=True, repr=False, eq=False)
class Loo(Printed):
    """The result of leave-one-out cross-validation.

    Attributes
    ----------
    elpd, se : float
        The expected log predictive density, and its standard error.
    p : float
        The effective number of parameters.
    elpd_i, pareto_k : pandas.Series
        One entry a row, which holds for each of the row's people.
    n_data_points : int
        The number of people.
    notes : tuple of str
        Any warning.
    """

    elpd: float
    se: float
    p: float
    elpd_i: pd.Series
    pareto_k: pd.Series
    n_data_points: int
    notes: tuple[str, ...]

    def _tables(self) -> list[Table]:
        frame = pd.DataFrame(
            {"elpd": [self.elpd], "se": self.se, "p": self.p, "max_pareto_k": self.pareto_k.max()}
        )
        facts = [f"One person is left out at a time; N = {self.n_data_points:,}"]
        return [
            titled(frame, "Leave-one-out cross-validation", facts, self.notes, decimals=DECIMALS)
        ]


def leave_one_out(records: Records, inputs: Floats, efficiency: float, progress: bool) -> Loo:
    """Works through the distinct rows a few at a time, so it never holds draws × N values."""
    likelihood, sample_design, draws = records.likelihood, records.sample_design, len(inputs)
    left_out, fitted, k = found = np.empty((3, len(likelihood.weights)))

    def work(task: tuple[slice, FullLikelihood]) -> tuple[slice, Floats]:
        return task[0], leave_each_out(task[1].pointwise_at(inputs), efficiency)

    with progress_bar("Cross-validating", len(k), progress) as show:
        for run, part in in_threads(work, likelihood.split(max(_VALUES_AT_ONCE // draws, 1))):
            found[:, run] = part
            show(run.stop)
    elpd, error = total_and_error(left_out[sample_design.pattern], sample_design.counts)
    notes = []
    if doubtful := int(sample_design.pattern_weights @ (k > reliable_below(draws))):
        notes.append(
            f"Pareto k is above {reliable_below(draws):.2f} for {plural(doubtful, 'record')}, so "
            "elpd may be too high. They are usually the only reports of their value; a baseline "
            "with fewer parameters helps."
        )
        warn(notes[0])
    return Loo(
        elpd,
        error,
        float(sample_design.pattern_weights @ (fitted - left_out)),
        pd.Series(left_out[sample_design.pattern], records.frame.index, name="elpd_i"),
        pd.Series(k[sample_design.pattern], records.frame.index, name="pareto_k"),
        sample_design.nobs,
        tuple(notes),
    )
