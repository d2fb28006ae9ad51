"""The statistics of a scan: which values are heaps, and how strongly digits are preferred."""

import numpy as np
from scipy.special import bdtrc, kl_div

from heapbayes.validate.types import Floats, Ints

_WHIPPLE_AGES = (23, 62)
_MYERS_AGES = (10, 89)


def smooth_reference(counts: Floats) -> Floats:
    """A spline in the log of the value, as suits durations, or in the value if that fits better."""
    even = np.linspace(0, 1, len(counts))
    shapes = [(np.log1p(np.arange(len(counts))) / np.log(len(counts)), 6)]
    shapes += [(even, df) for df in (6, 9, 12) if 4 * df <= len(counts)]
    fits = [_poisson_spline(counts, *shape) for shape in shapes]
    # Schwarz's criterion with the dispersion left free, so that heaps do not buy more knots.
    scores = [
        len(counts) * np.log(kl_div(counts, fit).sum() + 1e-9) + df * np.log(len(counts))
        for fit, (_, df) in zip(fits, shapes, strict=True)
    ]
    return fits[int(np.argmin(scores))]


def _poisson_spline(counts: Floats, position: Floats, df: int) -> Floats:
    """A light penalty on bends keeps the fit finite over empty stretches."""
    from scipy.interpolate import BSpline
    from scipy.optimize import minimize

    knots = np.arange(-3, df + 1) / (df - 3)
    basis = BSpline.design_matrix(np.minimum(position, 1), knots, 3).toarray()
    bends = np.diff(np.eye(df), 2, axis=0)
    penalty = 0.01 * bends.T @ bends

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        index, pull = basis @ coefficients, penalty @ coefficients
        value = np.exp(index).sum() - counts @ index + coefficients @ pull / 2
        return value, (np.exp(index) - counts) @ basis + pull

    found = minimize(
        loss,
        np.full(df, np.log(counts.mean())),
        jac=True,
        hess=lambda c: (basis.T * np.exp(basis @ c)) @ basis + penalty,
        method="trust-exact",
        options={"max_trust_radius": 10.0},
    )
    return np.maximum(np.exp(basis @ found.x), 1e-300)


def local_shares(counts: Ints, reference: Floats) -> Floats:
    """For each value but the two ends, its share among itself and its neighbours if it is no heap.

    Conditioning on that local total leaves only the reference's curvature to matter. Where the
    counts two steps away imply a sharper peak than the reference has, that peak is allowed.
    """
    before, own, after = counts[:-2], counts[1:-1], counts[2:]
    odds = reference[1:-1] / (reference[:-2] + reference[2:])
    logs = np.log(counts + 0.5)
    peak = np.exp((4 * (logs[1:-3] + logs[3:-1]) - logs[:-4] - logs[4:]) / 6)
    ends = np.exp((logs[[0, -3]] + logs[[2, -1]]) / 2)
    local = np.r_[ends[0], peak, ends[1]] if len(own) > 1 else ends[:1]
    odds = np.maximum(odds, local / (before + after + 1))
    return odds / (1 + odds)


def _pvalues(counts: Ints, reference: Floats) -> Floats:
    totals = counts[:-2] + counts[1:-1] + counts[2:]
    return np.r_[1.0, bdtrc(counts[1:-1] - 1, totals, local_shares(counts, reference)), 1.0]


def heap_qvalues(counts: Ints, reference: Floats, fdr: float) -> Floats:
    """The false discovery rate at which each value would count as a heap."""
    from scipy.stats import false_discovery_control

    # A value with few reports around it could never be significant, so it costs the rest nothing.
    tested = np.convolve(counts, np.ones(3), "same") >= 3

    def adjusted(pvalues: Floats) -> Floats:
        qvalues = np.ones(len(counts))
        qvalues[tested] = false_discovery_control(pvalues[tested]) if tested.any() else 1
        return qvalues

    first = _pvalues(counts, reference)
    found, second = np.flatnonzero(adjusted(first) <= fdr), first.copy()
    for i in found:
        # A stronger heap drains the values beside it, which makes the next one stand out too.
        stronger = found[(first[found] < first[i]) & (np.abs(found - i) <= 3)]
        if len(sides := set(np.sign(stronger - i))) == 1:
            away = i - sides.pop()
            share = reference[i] / (reference[i] + reference[away])
            second[i] = max(first[i], bdtrc(counts[i] - 1, counts[i] + counts[away], share))
    return adjusted(second)


def whipple(values: Ints, counts: Ints) -> tuple[float, tuple[int, int]]:
    """500 times the share of values that end in 0 or 5, and the range that it covers.

    The range is 23 to 62 where the values span it, and otherwise whole fives from 3, 8, 13, ...
    """
    low, high = _WHIPPLE_AGES
    if values[0] > low or values[-1] < high:
        low = values[0] + (3 - values[0]) % 5
        high = values[-1] - (values[-1] - 2) % 5
    inside = counts * ((values >= low) & (values <= high))
    index = 500 * inside[values % 5 == 0].sum() / inside.sum() if inside.any() else np.nan
    return float(index), (int(low), int(high))


def myers(values: Ints, counts: Ints) -> tuple[float, tuple[int, int]]:
    """Myers' blended index: half the summed distances of the last digits' shares from 10%.

    Ten counts that start one value apart are blended, so that a falling trend favours no digit.
    """
    low = _MYERS_AGES[0] if values[0] <= _MYERS_AGES[0] and values[-1] >= 29 else int(values[0])
    decades = min((values[-1] + 1 - low) // 10, (_MYERS_AGES[1] + 1 - _MYERS_AGES[0]) // 10)
    high = int(low + 10 * decades - 1)
    blended = counts * np.clip(np.minimum(values - low + 1, high - values), 0, 10)
    if decades < 2 or not blended.any():
        return np.nan, (low, high)
    shares = 100 * np.bincount(values % 10, blended, 10) / blended.sum()
    return float(np.abs(shares - 10).sum() / 2), (low, high)
