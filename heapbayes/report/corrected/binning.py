"""The range and the bins in which a figure shows an outcome of many values.

Values are in counts of the outcome's finest unit.
"""

from typing import NamedTuple

import numpy as np

from heapbayes.report.panels import are_narrow
from heapbayes.validate.types import Floats

MOST_POINTS = 100
"""With more values across a figure, their error bars merge into a band."""
_LOWER_TAIL = 0.005
_UPPER_TAIL = 0.01
"""At most these shares are out of view. The upper tail is the one that runs far."""
_MARGIN = 0.08
"""The view runs on past each tail's start by this share of its span, so that curves level out."""
_FEWEST_BINS = 50
_MOST_BINS = 360
"""Thinner bars cannot be told apart in print. A narrow panel has room for half as many."""
_HEAPING_SHOWN = 0.5
"""Bins should leave this share of the distance between the reported and corrected shares."""
_SLIGHT_NOISE = 0.1
"""Sampling errors of a tenth of the bars' heights leave the shape clear."""
_ROUND_WIDTHS = np.outer(10.0 ** np.arange(16), [1, 2, 5]).ravel()


class Shares(NamedTuple):
    """A distribution. Each row runs from its first value up to the next row's."""

    first_values: Floats
    reported: Floats
    corrected: Floats


class Bins(NamedTuple):
    """Even bins around round numbers, on which heaps lie. The first and last have no outer end."""

    width: float
    middles: Floats

    @property
    def cuts(self) -> Floats:
        """The first value of each bin, and the end of the last."""
        return np.r_[-np.inf, np.ceil(self.middles[1:] - self.width / 2), np.inf]


def view(shares: Shares) -> tuple[float, float]:
    """The lowest and highest values that are worth drawing."""
    values = shares.first_values
    mass = np.nan_to_num(shares.reported + shares.corrected)
    # The two ends often hold a pile, beside which all the rest would count as a thin tail.
    inner = mass[1:-1]
    if not inner.any():
        return values[0], values[-1]
    cumulative = np.cumsum(inner) / inner.sum()
    first, last = 1 + np.searchsorted(cumulative, [_LOWER_TAIL, 1 - _UPPER_TAIL])
    low = values[first]
    high = values[last + 1]
    if mass[0] > _UPPER_TAIL * mass.sum():
        low = values[0]
    margin = _MARGIN * (high - low)
    return max(low - margin, values[0]), min(high + margin, values[-1])


def in_bins(first_values: Floats, shares: Floats, bins: Bins) -> Floats:
    """The share in each bin, where a row's share is spread evenly over its values."""
    edges = np.r_[first_values, first_values[-1] + 1]
    return np.diff(np.interp(bins.cuts, edges, np.r_[0, np.cumsum(shares)]))


def _even_bins(shares: Shares, width: float) -> Bins:
    """They run well past the view, so that a bin which holds a whole tail is never in it."""
    low, high = view(shares)
    margin = 3 * _MARGIN * (high - low) + 2 * width
    first = max(low - margin, shares.first_values[0])
    last = min(high + margin, shares.first_values[-1])
    numbers = np.arange(np.floor(first / width + 0.5), np.floor(last / width + 0.5) + 1)
    return Bins(width, numbers * width)


def _sampling_noise(shares: Floats, people: float) -> float:
    """The expected sum of the absolute errors of these shares, in a sample of so many people."""
    return float(np.sqrt(2 / np.pi * np.maximum(shares, 0) / people).sum())


def bins_for(shares: Shares, n_panels: int = 1, people: float = np.inf) -> Bins:
    """The widest bins that still show the heaps, or else the narrowest that can be read.

    A bin as wide as a step of rounding holds a heap with those who left for it, and so looks flat.
    Narrow bins of few `people` show only noise.
    """
    low, high = view(shares)
    most_bins = _MOST_BINS / 2 if are_narrow(n_panels) else _MOST_BINS
    narrowest = np.searchsorted(_ROUND_WIDTHS, (high - low) / most_bins)
    widest = np.searchsorted(_ROUND_WIDTHS, (high - low) / _FEWEST_BINS, "right") - 1
    widths = _ROUND_WIDTHS[narrowest : max(widest, narrowest) + 1]
    excess = np.nan_to_num(shares.reported - shares.corrected)

    chosen = _even_bins(shares, widths[-1])
    for width in widths[::-1]:
        bins = _even_bins(shares, width)
        heaping = np.abs(in_bins(shares.first_values, excess, bins)).sum()
        noise = _sampling_noise(in_bins(shares.first_values, shares.corrected, bins), people)
        if noise > max(heaping, _SLIGHT_NOISE):
            continue
        chosen = bins
        if heaping >= _HEAPING_SHOWN * np.abs(excess).sum():
            break
    return chosen
