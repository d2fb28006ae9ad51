"""New brackets for the units of a panel."""

from dataclasses import replace

import numpy as np

from heapbayes.families.panel.brackets import Brackets, bands_of
from heapbayes.validate.types import Floats, Ints


def draw_bands(
    brackets: Brackets, unit: Ints, index: Floats, sigma: Floats, rng: np.random.Generator
) -> Brackets:
    """Brackets drawn from the model, with each fixed effect read off its unit's midpoints."""
    low, high = brackets.ends()
    # An open bracket stands two scales beyond its cut.
    midpoint = np.where(np.isinf(low), high - 2 * sigma, low + 2 * sigma)
    is_closed = np.isfinite(low) & np.isfinite(high)
    midpoint[is_closed] = (low[is_closed] + high[is_closed]) / 2
    fixed_effect = np.bincount(unit, midpoint - index) / np.bincount(unit)
    latent = fixed_effect[unit] + index - sigma * rng.logistic(size=len(unit))
    return replace(brackets, band=bands_of(latent, brackets.scheme, brackets.cuts))
