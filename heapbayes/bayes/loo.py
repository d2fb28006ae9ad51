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
"""Draws times patterns, in each thread."""
DECIMALS = dict.fromkeys(["elpd", "se", "p", "elpd_diff", "dse"], 1)


def total_and_error(values: Floats, counts: Ints) -> tuple[float, float]:
    """The sum over people of a value for each row, and that sum's standard error."""
    total = float(counts @ values)
    n_people = counts.sum()
    sum_of_squares = counts @ (values - total / n_people) ** 2
    return total, float(np.sqrt(sum_of_squares * n_people / (n_people - 1)))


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
    """Cross-validate on draws whose effective number is `efficiency` times their number."""
    design = records.sample_design
    left_out, fitted, pareto_k = _by_pattern(records.likelihood, inputs, efficiency, progress)
    elpd, standard_error = total_and_error(left_out[design.pattern], design.counts)
    notes = []
    largest_k = reliable_below(len(inputs))
    n_doubtful = int(design.pattern_weights[pareto_k > largest_k].sum())
    if n_doubtful:
        message = (
            f"Pareto k is above {largest_k:.2f} for {plural(n_doubtful, 'record')}, so "
            "elpd may be too high. They are usually the only reports of their value; a baseline "
            "with fewer parameters helps."
        )
        warn(message)
        notes.append(message)
    return Loo(
        elpd=elpd,
        se=standard_error,
        p=float(design.pattern_weights @ (fitted - left_out)),
        elpd_i=pd.Series(left_out[design.pattern], records.frame.index, name="elpd_i"),
        pareto_k=pd.Series(pareto_k[design.pattern], records.frame.index, name="pareto_k"),
        n_data_points=design.nobs,
        notes=tuple(notes),
    )


def _by_pattern(
    likelihood: FullLikelihood, inputs: Floats, efficiency: float, progress: bool
) -> Floats:
    """`leave_each_out` for a few patterns at a time, so that draws × N values are never held."""

    def work(task: tuple[slice, FullLikelihood]) -> tuple[slice, Floats]:
        patterns, part = task
        return patterns, leave_each_out(part.pointwise_at(inputs), efficiency)

    n_patterns = len(likelihood.weights)
    results = np.empty((3, n_patterns))
    tasks = likelihood.split(max(_VALUES_AT_ONCE // len(inputs), 1))
    with progress_bar("Cross-validating", n_patterns, progress) as show:
        for patterns, of_part in in_threads(work, tasks):
            results[:, patterns] = of_part
            show(patterns.stop)
    return results
