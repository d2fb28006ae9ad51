"""New brackets for the units of a panel."""

from dataclasses import replace

import numpy as np

from heapbayes.families.panel.brackets import Brackets
from heapbayes.validate.types import Floats, Ints


def draw_bands(
    brackets: Brackets, unit: Ints, index: Floats, sigma: Floats, rng: np.random.Generator
) -> Brackets:
    low, high = brackets.ends()
    # An open bracket stands two scales beyond its cut.
    middle = np.where(np.isinf(low), high - 2 * sigma, low + 2 * sigma)
    closed = np.isfinite(low) & np.isfinite(high)
    middle[closed] = (low[closed] + high[closed]) / 2
    effect = np.bincount(unit, middle - index) / np.bincount(unit)
    latent = effect[unit] + index - sigma * rng.logistic(size=len(unit))
    band = np.zeros_like(brackets.band)
    for i, cuts in enumerate(brackets.cuts):
        own = brackets.scheme == i
        band[own] = np.searchsorted(cuts, latent[own], "right")
    return replace(brackets, band=band)
