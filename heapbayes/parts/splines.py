"""Cubic B-splines along a linear, a square-root or a log axis."""

import numpy as np

from heapbayes.validate.types import Floats

MOST_COEFFICIENTS = 45
AXES = {1.0: "linear", 0.5: "square-root", 0.0: "log"}
POWERS = {axis: power for power, axis in AXES.items()}
_FINEST = 1e-3
"""As a share of the range. A log axis would otherwise spend its knots on the first few units."""


def position_on(values: Floats, power: float) -> Floats:
    """From 0 to 1, for rising values."""
    shifted = values + max(1, _FINEST * values[-1])
    position = shifted**power if power else np.log(shifted)
    return (position - position[0]) / (position[-1] - position[0] or 1)


def spline_basis(position: Floats, size: int) -> Floats:
    """On evenly spaced knots, so that a random walk of the coefficients is a fair prior."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(position, np.arange(-3, size + 1) / (size - 3), 3).toarray()
