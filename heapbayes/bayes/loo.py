"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heapbayes.bayes.importance import reliable_below, smooth
from heapbayes.core.progress import progress_bar
from heapbayes.core.protocol import Records
from heapbayes.core.types import Floats, Ints
from heapbayes.data.columns import plural
from heapbayes.errors import warn
from heapbayes.report.tables import Printed, Table, titled

_VALUES_AT_ONCE = 16_000_000
DECIMALS = dict.fromkeys(["elpd", "se", "p", "elpd_diff", "dse"], 1)


def total_and_error(values: Floats, counts: Ints) -> tuple[float, float]:
    total, people = float(counts @ values), counts.sum()
    return total, float(np.sqrt(counts @ (values - total / people) ** 2 * people / (people - 1)))


@dataclass(frozen=True, repr=False, eq=False)
class Loo(Printed):
    """Expected log predictive density (`elpd`), its error, and the effective parameters `p`.

    `elpd_i` and `pareto_k` have one entry a row, which holds for each of the row's people.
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


def _log_mean_exp(values: Floats) -> float:
    top = values.max()
    return float(top + np.log(np.exp(values - top).mean()))


def leave_one_out(records: Records, z: Floats, efficiency: float, progress: bool) -> Loo:
    """Works through the distinct rows a few at a time, so it never holds draws × N values."""
    likelihood, units = records.likelihood, records.units
    left_out, fitted, k = np.empty((3, len(likelihood.weights)))
    with progress_bar("Cross-validating", len(k), progress) as show:
        for run, part in likelihood.split(max(_VALUES_AT_ONCE // len(z), 1)):
            values = np.empty((len(part.weights), len(z)))
            for column, point in enumerate(z):
                values[:, column] = part.pointwise(point)
            for i, row in enumerate(values, run.start):
                weights, k[i] = smooth(-row, efficiency)
                left_out[i] = _log_mean_exp(row + weights) + np.log(len(z))
                fitted[i] = _log_mean_exp(row)
                show(i)
    elpd, error = total_and_error(left_out[units.pattern], units.counts)
    notes = []
    if doubtful := int(units.pattern_weights @ (k > reliable_below(len(z)))):
        notes.append(
            f"Pareto k is above {reliable_below(len(z)):.2f} for {plural(doubtful, 'record')}, so "
            "elpd may be too high. They are usually the only reports of their value; a baseline "
            "with fewer parameters helps."
        )
        warn(notes[0])
    return Loo(
        elpd,
        error,
        float(units.pattern_weights @ (fitted - left_out)),
        pd.Series(left_out[units.pattern], records.frame.index, name="elpd_i"),
        pd.Series(k[units.pattern], records.frame.index, name="pareto_k"),
        units.nobs,
        tuple(notes),
    )
