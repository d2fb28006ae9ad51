"""Wald intervals and tests that allow for a sandwich variance which rests on few units."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc, fdtri, stdtrit

from heapbayes.core.space import Space
from heapbayes.core.types import Floats
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values


def effective_units(influence: Floats) -> Floats:
    """For each column, the number of equal units whose variance would be as well determined."""
    squares = (influence / (np.abs(influence).max(axis=0) + 1e-300)) ** 2
    return np.fmax(squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + 1e-300), 1.0)


@np.errstate(all="ignore")
def student_interval(
    space: Space, centre: Floats, errors: Floats, df: Floats, level: float
) -> Floats:
    """The lower and upper ends as rows; for σ they are symmetric on the log scale."""
    half = stdtrit(df, (1 + level) / 2) * errors * np.array([[-1], [1]])
    return np.where(space.limits[0] == 0, centre * np.exp(half / centre), centre + half)


def hotelling(test: HypothesisTest, size: int, leverage: Floats) -> HypothesisTest:
    """A chi-square(`size`) test, referred to T² instead. `leverage` is by unit and sums to `size`.

    For one restriction the degrees of freedom are those of `effective_units`.
    """
    df = max(size * (size + 1) / (2 * float(leverage @ leverage)), size)
    below = df - size + 1
    factor = df * size / below
    return replace(
        test,
        pvalue=float(fdtrc(size, below, test.statistic / factor)),
        critical_values=critical_values(factor * fdtri(size, below, 1 - LEVELS)),
        method="hotelling",
        description=test.description.replace(f"chi-square({size})", f"T²({size}, {df:.1f})"),
    )
