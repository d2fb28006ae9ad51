"""Wald intervals and tests that allow for a sandwich variance which rests on few units."""

import numpy as np
from scipy.special import stdtrit

from heapbayes.core.parameters import ParameterSpace
from heapbayes.validate.types import Floats


def effective_units(influence: Floats) -> Floats:
    """For each column, the number of equal units whose variance would be as well determined."""
    squares = (influence / (np.abs(influence).max(axis=0) + 1e-300)) ** 2
    return np.fmax(squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + 1e-300), 1.0)


@np.errstate(all="ignore")
def student_interval(
    space: ParameterSpace, centre: Floats, errors: Floats, df: Floats, level: float
) -> Floats:
    """The lower and upper ends as rows; for σ they are symmetric on the log scale."""
    half = stdtrit(df, (1 + level) / 2) * errors * np.array([[-1], [1]])
    return np.where(space.limits[0] == 0, centre * np.exp(half / centre), centre + half)


def effective_df(size: int, leverage: Floats) -> float:
    """Of the variance of `size` restrictions. `leverage` is by unit, and sums to `size`.

    For one restriction it is that of `effective_units`.
    """
    return max(size * (size + 1) / (2 * float(leverage @ leverage)), size)
