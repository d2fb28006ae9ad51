"""Cubic B-splines along a linear, a square-root or a log axis."""

import numpy as np

from heapbayes.validate.types import Floats

_DEGREE = 3
FEWEST_COEFFICIENTS = _DEGREE + 1
"""Those of a single cubic."""
MOST_COEFFICIENTS = 45
"""Those of a penalised spline over a long range. The penalty, not their number, keeps it smooth."""
AXES = {1.0: "linear", 0.5: "square-root", 0.0: "log"}
"""The name of each axis, by the power to which it raises the values."""
POWERS = {axis: power for power, axis in AXES.items()}
_LEAST_SHIFT = 1e-3
"""A share of the top value. Unshifted, a log axis would spend its knots on the first few units."""


def position_on(values: Floats, power: float) -> Floats:
    """The position of rising values on the axis with this power, from 0 to 1."""
    shifted = values + max(1, _LEAST_SHIFT * values[-1])
    position = np.log(shifted) if power == 0 else shifted**power
    length = position[-1] - position[0]
    if length == 0:
        return np.zeros(len(position))
    return (position - position[0]) / length


def spline_basis(position: Floats, size: int) -> Floats:
    """A row for each position from 0 to 1, and a column for each of `size` B-splines.

    The knots are evenly spaced, so that a random walk of the coefficients is a fair prior.
    """
    from scipy.interpolate import BSpline

    knots = np.arange(-_DEGREE, size + 1) / (size - _DEGREE)
    return BSpline.design_matrix(position, knots, _DEGREE).toarray()
