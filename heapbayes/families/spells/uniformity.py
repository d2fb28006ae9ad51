"""Do the reported begins agree with true begins that are uniform over the window?"""

import numpy as np
from scipy.special import chdtrc

from heapbayes.parts.dates import Calendar, Spells
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats

_LEVEL = 0.005
"""For each of two tests, so that one sample in a hundred warns without cause."""
_TREND_DEGREE = 3


def uniformity_warning(
    calendar: Calendar, spells: Spells, sample_design: SampleDesign
) -> list[str]:
    """Pearson's statistic of the begins, and the part of it that a cubic trend would remove.

    Reported begins do not depend on the hazard, and their expected counts are linear in the
    chances of rounding, so weighted least squares fits them without the full likelihood.
    """
    months, moves, weights = (
        calendar.months,
        calendar.moves[0],
        sample_design.row_weights / sample_design.kish,
    )
    basis = Calendar(months, calendar.heaps, min(_TREND_DEGREE, months - 1)).basis
    leaving = np.bincount(spells.last_seen, weights, months)
    by_month = np.triu(np.ones((months, months))) * leaving / np.arange(1, months + 1)
    true = by_month.sum(axis=1)
    tilts = true[:, None] * basis - by_month @ (
        np.cumsum(basis, axis=0) / np.arange(1, months + 1)[:, None]
    )

    def rounded(counts: Floats) -> Floats:
        """Reports by choice: back, forward or stay."""
        return np.array([np.bincount(moves[:, way], counts, months) for way in range(3)]).T

    observed, ways = np.bincount(spells.begin, weights, months), rounded(true)
    used = ways.any(axis=1)
    flows = (ways[:, :2] - ways[:, 2:])[used]
    gap, expected = (observed - ways[:, 2])[used], ways[used].mean(axis=1)

    def regress(design: Floats) -> tuple[Floats, float, int]:
        root = np.sqrt(expected)[:, None]
        found, _, rank, _ = np.linalg.lstsq(design / root, gap / root[:, 0], rcond=1e-9)
        return found, float(((gap - design @ found) ** 2 / expected).sum()), int(rank)

    for _ in range(8):
        chances, pearson, rank = regress(flows)
        expected = np.maximum(ways[used, 2] + flows @ chances, 0.05 * ways[used].mean(axis=1))
    trends = np.array([rounded(tilt)[used] @ np.r_[chances, 1 - chances.sum()] for tilt in tilts.T])
    _, left, wider = regress(np.column_stack([flows, trends.T]))
    if wider > rank and (pvalue := chdtrc(wider - rank, pearson - left)) < _LEVEL:
        return [
            f"The begins are not uniform over the window (trend test, p = {pvalue:.1g}), which "
            "biases the rounding probabilities. Try begin_trend=2; if people left the panel "
            "early, give last_seen=."
        ]
    df = int(used.sum()) - 1 - rank
    if df > 0 and np.median(expected) >= 5 and (pvalue := chdtrc(df, pearson)) < _LEVEL:
        return [
            f"The begins are not uniform over the window (Pearson's test, p = {pvalue:.1g}), and "
            "no smooth trend explains it. Look in plot() for seasons or for a missing heap."
        ]
    return []
