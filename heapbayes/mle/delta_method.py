"""The delta method's interval for a quantity, mended by profile likelihood on and near bounds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from heapbayes.results.interval import RANGES, Scale
from heapbayes.validate.types import Floats, Quantity

_MAX_SKEW = 1.5
"""How many times farther than a symmetric interval either side may reach.

Next to zero a log scale would otherwise blow an error up without limit.
"""


class Transform(NamedTuple):
    """The way to a scale on which a quantity is nearer to normal, and the way back."""

    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    back_slope: Callable[[Floats], Floats]
    """The derivative of `back`, as a function of the quantity on its own scale."""


TRANSFORMS = {
    "linear": Transform(np.asarray, np.asarray, np.ones_like),
    "log": Transform(np.log, np.exp, lambda value: value),
    "logit": Transform(logit, expit, lambda value: value * (1 - value)),
}


def delta_interval(
    quantity: Quantity,
    estimates: Floats,
    errors: Floats,
    critical: float,
    scale: Scale,
    *,
    irregular_ends: Sequence[Floats],
    near_bound_ends: Sequence[Floats],
) -> tuple[Floats, Floats]:
    """The lower and upper ends for a quantity with these estimates and standard errors.

    The interval starts symmetric on `scale`. It is then mended with the parameter vectors at the
    ends of two kinds of profile interval:

    - The delta method cannot see a parameter without a standard error, as on a bound. So the
      distances to the quantity at the `irregular_ends` are added in quadrature, side by side.
    - Near a bound it misjudges one side. So the interval is stretched to the hull of the quantity
      at the `near_bound_ends`, and at the `irregular_ends` too.
    """
    transform = TRANSFORMS[scale]
    centre = transform.forward(estimates)
    half_width = critical * errors
    transformed_half_width = np.where(
        np.isfinite(centre), half_width / transform.back_slope(estimates), 0
    )

    # Each of these has a row for the lower side and a row for the upper.
    transformed_squares = np.tile(transformed_half_width**2, (2, 1))
    added_squares = np.zeros_like(transformed_squares)
    hull = np.tile(estimates, (2, 1))
    for theta in irregular_ends:
        values = quantity(theta)
        gap = transform.forward(values) - centre
        is_on_side = np.array([gap < 0, gap > 0])
        transformed_squares += np.where(is_on_side & np.isfinite(gap), gap**2, 0)
        added_squares += np.where(is_on_side, (values - estimates) ** 2, 0)
        hull = _stretched(hull, values)
    for theta in near_bound_ends:
        hull = _stretched(hull, quantity(theta))

    lower = transform.back(centre - np.sqrt(transformed_squares[0]))
    upper = transform.back(centre + np.sqrt(transformed_squares[1]))

    most_below, most_above = _MAX_SKEW * np.sqrt(half_width**2 + added_squares)
    lower = np.fmax(lower, estimates - most_below)
    upper = np.fmin(upper, estimates + most_above)

    hull_lower, hull_upper = hull
    lower = np.fmin(lower, hull_lower)
    upper = np.fmax(upper, hull_upper)

    # The data say nothing of an undefined quantity, so its interval is its whole range.
    undefined = np.isnan(estimates)
    lowest, highest = RANGES[scale]
    return np.where(undefined, lowest, lower), np.where(undefined, highest, upper)


def _stretched(hull: Floats, values: Floats) -> Floats:
    """The least intervals that hold both the hull and those values that are defined."""
    lower, upper = hull
    return np.array([np.fmin(lower, values), np.fmax(upper, values)])
