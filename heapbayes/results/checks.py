"""Predictive checks: data sets drawn from the model, beside the one observed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heapbayes.compiled.progress import progress_bar
from heapbayes.core.replicates import one_blas_thread
from heapbayes.report.tables import Printed, Table, titled
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats, Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Drawing = Callable[[pd.DataFrame, "Axes | None"], "Figure"]


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Printed):
    """The reports beside data sets that the model draws.

    `pvalue` is the share of replicates above the observed number, with ties halved. One near 0
    or 1 marks a feature that the model does not reproduce.

    Attributes
    ----------
    frequencies : Table
        Observed against replicated numbers, by value.
    excess : Table
        The same for each heap's excess over its neighbours.
    replicates : pandas.DataFrame
        One simulated data set a row.
    """

    frequencies: Table
    excess: Table
    replicates: pd.DataFrame
    _draw: Drawing

    def _tables(self) -> list[Table]:
        if len(self.excess):
            return [self.frequencies, self.excess]
        return [self.frequencies]

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the observed reports against the expected ones, on `ax` if one is given.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return self._draw(self.frequencies, ax)


@dataclass(frozen=True)
class Request:
    """How a predictive check is to be made and described."""

    kind: str
    """The word "Prior" or "Posterior", for the title."""
    level: float
    progress: bool
    clustered: bool


def excess_at(values: pd.Index, heaps: Sequence[int]) -> pd.DataFrame:
    """The weights that give a heap's count less the mean of its neighbours' counts.

    There is a row for each value and a column for each heap.
    """
    distance = np.abs(values.to_numpy()[:, None] - np.array(heaps, dtype=int))
    is_heap = distance == 0
    is_neighbour = distance == 1
    neighbours = np.maximum(is_neighbour.sum(axis=0), 1)
    weights = np.select([is_heap, is_neighbour], [1.0, -1 / neighbours], 0.0)
    return pd.DataFrame(weights, values, pd.Index(heaps, name="heap", dtype=int))


def _against(observed: pd.Series, replicates: Floats, level: float) -> pd.DataFrame:
    """The observed numbers beside their replicates' mean, interval and mid-p-value."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    lower, upper = np.quantile(replicates, tails, axis=0, method="inverted_cdf")
    above = (replicates > observed.to_numpy()).sum(axis=0)
    tied = (replicates == observed.to_numpy()).sum(axis=0)
    return observed.to_frame("observed").assign(
        expected=replicates.mean(axis=0),
        lower=lower,
        upper=upper,
        pvalue=(above + tied / 2) / len(replicates),
    )


def compare_replicates(
    observed: pd.Series,
    replicate: Quantity,
    theta: Floats,
    excess: pd.DataFrame,
    draw: Drawing,
    request: Request,
    notes: list[str],
) -> PredictiveCheck:
    """Check the `observed` counts against those that `replicate` draws at each row of `theta`.

    `excess` has the weights of `excess_at`, and `draw` makes the check's figure.
    """
    level = fraction("level", request.level)
    replicates = np.empty((len(theta), len(observed)))
    with progress_bar("Replicating", len(theta), request.progress) as show, one_blas_thread():
        for i, point in enumerate(theta):
            replicates[i] = replicate(point)
            show(i)

    notes = list(notes)
    if request.clustered:
        notes.append(
            "Replicates are independent records, so with clusters the bands are too narrow."
        )
    frequency_table = titled(
        _against(observed, replicates, level),
        f"{request.kind} predictive check: the number of reports",
        [f"{len(theta):,} replicated data sets, with {level * 100:g}% intervals"],
        notes,
    )
    excess_table = titled(
        _against(observed @ excess, replicates @ excess.to_numpy(), level),
        "Excess at each heap over the mean of its neighbours",
        notes=["A p-value near 0 or 1 marks a heap that the model does not reproduce."],
    )
    replicate_table = pd.DataFrame(replicates, columns=observed.index)
    return PredictiveCheck(frequency_table, excess_table, replicate_table, draw)
