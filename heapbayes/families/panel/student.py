"""Wald intervals and tests that allow for a sandwich variance which rests on few units."""

import numpy as np
from scipy.special import stdtrit

from heapbayes.core.parameters import ParameterSpace
from heapbayes.validate.types import Floats

_TINY = 1e-300
"""Turns 0 / 0 into 0."""


def effective_units(influence: Floats) -> Floats:
    """For each column, the number of equal units whose variance would be as well determined."""
    # Dividing by the largest keeps the fourth powers in range.
    squares = (influence / (np.abs(influence).max(axis=0) + _TINY)) ** 2
    units = squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + _TINY)
    return np.fmax(units, 1.0)


@np.errstate(all="ignore")
def student_interval(
    space: ParameterSpace, centre: Floats, errors: Floats, df: Floats, level: float
) -> Floats:
    """The lower and upper ends as rows; for σ they are symmetric on the log scale."""
    half_width = stdtrit(df, (1 + level) / 2) * errors
    offsets = np.array([-half_width, half_width])
    is_sigma = space.limits[0] == 0
    return np.where(is_sigma, centre * np.exp(offsets / centre), centre + offsets)


def effective_df(size: int, leverage: Floats) -> float:
    """The degrees of freedom of the estimated variance of `size` restrictions.

    `leverage` is by unit, and sums to `size`. For one restriction this is `effective_units`.
    """
    return max(size * (size + 1) / (2 * float(leverage @ leverage)), size)
