"""Default priors under which an ordinal model draws data that look like data.

On a link's scale a few units span the whole distribution. The wide priors that suit log hazards
would therefore send most people to the first value or to the last.
"""

from dataclasses import replace
from types import ModuleType

import numpy as np

from heapbayes.core.parts import WIDE, DefaultPrior, Part
from heapbayes.core.priors import Prior
from heapbayes.likelihood.priors import own_defaults
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.baseline import Spiked, Spline, Steps
from heapbayes.validate.types import Floats, Tensor

_SLOPES = 0.5
"""The scale of all slopes together, in standard deviations of the link. Heavy tails let any one
be as large as the data say."""
_LEVEL = 0.5
_STRETCH = 1.6
"""Slopes, level and shape add to the spread of a draw, so the thresholds lie this much further
apart than those of the reference."""
_ANCHOR_POINTS = 30


def _link_spread(structure: Structure) -> float:
    """Between its quartiles, as a multiple of the normal's."""
    quartiles = structure.link.cumulative_hazard(
        np.log([0.75, 0.25]), structure.link.variance or 0.0
    )
    return float(np.diff(np.log(quartiles))[0] / 1.349)


def _anchored(spline: Spline, default: DefaultPrior, reference: Floats, sd: float) -> DefaultPrior:
    """The walk bends the curve about the middle of the data, where only the level moves it."""
    (level, prior), steps = default.variables
    size = len(default.groups[0].labels)
    points = np.unique(np.linspace(0, len(reference) - 1, _ANCHOR_POINTS).round().astype(int))
    weights = np.add.reduceat(reference, points) / reference.sum()
    basis, flat = (
        spline.basis[points, :size],
        default.to_internal(np, np.zeros(1), np.zeros(size - 1)),
    )

    def rise(xp: ModuleType, bent: Tensor) -> Tensor:
        """Of the log threshold there."""
        return xp.log((xp.exp(xp.dot(basis, bent - flat)) * weights).sum())

    def coefficients(xp: ModuleType, level: Tensor, steps: Tensor) -> Tensor:
        bent = default.to_internal(xp, np.zeros(1), steps)
        return level + bent - rise(xp, bent)

    def variables(theta: Floats) -> list[Floats]:
        level, steps = default.from_internal(theta)
        return [level + rise(np, theta - level), steps]

    firm = level, Prior("Normal", mu=prior.parameters["mu"], sigma=sd)
    return replace(
        default, variables=(firm, steps), to_internal=coefficients, from_internal=variables
    )


def ordinal_defaults(structure: Structure, crude_hazard: float, part: Part) -> list[DefaultPrior]:
    unit, reference = _link_spread(structure), structure.reference(crude_hazard)
    if part is structure.outcome and structure.n_slopes:
        scale = _SLOPES * unit / np.sqrt(structure.n_slopes) / structure.outcome.spread
        return [DefaultPrior.of(part.groups[0], Prior("StudentT", nu=3, mu=0, sigma=scale))]
    spline = part.others if isinstance(part, Spiked) else part
    if isinstance(spline, Steps):
        # A sum of many log-normal steps is far above the sum of their medians.
        excess = WIDE**2 / 2 * (1 - spline.size**-0.5)
        return own_defaults(structure, reference * np.exp(-excess), part)
    if not isinstance(spline, Spline):
        return own_defaults(structure, reference, part)
    middle = min(int(np.log(2) / crude_hazard) + 1, structure.periods)
    total = np.cumsum(reference)
    stretched = np.diff(total[middle - 1] * (total / total[middle - 1]) ** _STRETCH, prepend=0)
    walk, *others = own_defaults(structure, stretched, part)
    return [_anchored(spline, walk, stretched[:middle], _LEVEL * unit), *others]
