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
        return [self.frequencies] + ([self.excess] if len(self.excess) else [])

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
    kind: str
    """The word "Prior" or "Posterior", for the title."""
    level: float
    progress: bool
    clustered: bool


def excess_at(values: pd.Index, heaps: Sequence[int]) -> pd.DataFrame:
    """Values by heaps: the weights of a heap's count less the mean of its neighbours'."""
    gap = np.abs(values.to_numpy()[:, None] - np.array(heaps, dtype=int))
    weights = (gap == 0) - (gap == 1) / np.maximum((gap == 1).sum(axis=0), 1)
    return pd.DataFrame(weights, values, pd.Index(heaps, name="heap", dtype=int))


def _against(observed: pd.Series, replicates: Floats, level: float) -> pd.DataFrame:
    tails, seen = [(1 - level) / 2, (1 + level) / 2], observed.to_numpy()
    lower, upper = np.quantile(replicates, tails, axis=0, method="inverted_cdf")
    return observed.to_frame("observed").assign(
        expected=replicates.mean(axis=0),
        lower=lower,
        upper=upper,
        pvalue=((replicates > seen) + 0.5 * (replicates == seen)).mean(axis=0),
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
    """`replicate` draws counts like `observed` at one row of z; `excess` has a column a heap."""
    level, replicates = fraction("level", request.level), np.empty((len(theta), len(observed)))
    with progress_bar("Replicating", len(theta), request.progress) as show, one_blas_thread():
        for i, point in enumerate(theta):
            replicates[i] = replicate(point)
            show(i)
    narrow = "Replicates are independent records, so with clusters the bands are too narrow."
    return PredictiveCheck(
        titled(
            _against(observed, replicates, level),
            f"{request.kind} predictive check: the number of reports",
            [f"{len(theta):,} replicated data sets, with {level * 100:g}% intervals"],
            notes + [narrow] * request.clustered,
        ),
        titled(
            _against(observed @ excess, replicates @ excess.to_numpy(), level),
            "Excess at each heap over the mean of its neighbours",
            notes=["A p-value near 0 or 1 marks a heap that the model does not reproduce."],
        ),
        pd.DataFrame(replicates, columns=observed.index),
        draw,
    )
