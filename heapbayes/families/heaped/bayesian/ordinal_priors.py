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
"""The standard deviation of the middle threshold, in the same unit."""
_STRETCH = 1.6
"""Slopes, level and shape add to the spread of a draw, so the thresholds lie this much further
apart than those of the reference."""
_ANCHOR_POINTS = 30
"""The periods that stand for all those below the middle threshold."""
_NORMAL_QUARTILE_RANGE = 1.349


def _link_spread(structure: Structure) -> float:
    """The distance between the link's quartiles, as a multiple of the normal's."""
    link = structure.link
    variance = 0.0 if link.variance is None else link.variance
    lower, upper = np.log(link.cumulative_hazard(np.log([0.75, 0.25]), variance))
    return float((upper - lower) / _NORMAL_QUARTILE_RANGE)


def _anchored(spline: Spline, walk: DefaultPrior, reference: Floats, sd: float) -> DefaultPrior:
    """The walk bends the curve about the middle of the data, where only the level moves it.

    `reference` is the baseline up to that middle, and `sd` is that of the level.
    """
    (level_variable, level_prior), step_variable = walk.variables
    size = len(walk.groups[0].labels)
    points = np.unique(np.linspace(0, len(reference) - 1, _ANCHOR_POINTS).round().astype(int))
    weights = np.add.reduceat(reference, points) / reference.sum()
    basis = spline.basis[points, :size]
    unbent = walk.to_internal(np, np.zeros(1), np.zeros(size - 1))

    def rise(xp: ModuleType, bent: Tensor) -> Tensor:
        """How far the bends raise the log threshold at the middle."""
        return xp.log((xp.exp(xp.dot(basis, bent - unbent)) * weights).sum())

    def coefficients(xp: ModuleType, level: Tensor, steps: Tensor) -> Tensor:
        bent = walk.to_internal(xp, np.zeros(1), steps)
        return level + bent - rise(xp, bent)

    def variables(theta: Floats) -> list[Floats]:
        level, steps = walk.from_internal(theta)
        return [level + rise(np, theta - level), steps]

    firm_level = level_variable, Prior("Normal", mu=level_prior.parameters["mu"], sigma=sd)
    return replace(
        walk,
        variables=(firm_level, step_variable),
        to_internal=coefficients,
        from_internal=variables,
    )


def _spline_defaults(
    structure: Structure, crude_hazard: float, part: Part, spline: Spline
) -> list[DefaultPrior]:
    """Priors about thresholds that are stretched away from the reference's median."""
    middle = min(int(np.log(2) / crude_hazard) + 1, structure.periods)
    summed = np.cumsum(structure.reference(crude_hazard))
    at_middle = summed[middle - 1]
    stretched = np.diff(at_middle * (summed / at_middle) ** _STRETCH, prepend=0)
    walk, *others = own_defaults(structure, stretched, part)
    level_sd = _LEVEL * _link_spread(structure)
    return [_anchored(spline, walk, stretched[:middle], level_sd), *others]


def ordinal_defaults(structure: Structure, crude_hazard: float, part: Part) -> list[DefaultPrior]:
    """The default priors of one part of an ordinal model."""
    if part is structure.outcome and structure.n_slopes:
        of_each_slope = _SLOPES * _link_spread(structure) / np.sqrt(structure.n_slopes)
        prior = Prior("StudentT", nu=3, mu=0, sigma=of_each_slope / structure.outcome.spread)
        return [DefaultPrior.of(part.groups[0], prior)]
    without_spikes = part.others if isinstance(part, Spiked) else part
    if isinstance(without_spikes, Spline):
        return _spline_defaults(structure, crude_hazard, part, without_spikes)
    reference = structure.reference(crude_hazard)
    if isinstance(without_spikes, Steps):
        # A sum of many log-normal steps is far above the sum of their medians.
        excess = WIDE**2 / 2 * (1 - without_spikes.size**-0.5)
        reference = reference * np.exp(-excess)
    return own_defaults(structure, reference, part)
