"""The statistics of a scan: a smooth reference, and which values are heaps against it.

Throughout, `counts` are those of consecutive values, with none skipped.
"""

import numpy as np
from scipy.special import bdtrc, kl_div

from heapbayes.validate.types import Floats, Ints

_CUBIC = 3
_LOG_AXIS_DF = 6
"""On the log of the value, a stiff spline already follows a steep start and a long tail."""
_EVEN_AXIS_DFS = (6, 9, 12)
"""On the value itself it may need more, for a narrow mode or for two."""
_VALUES_PER_DF = 4
"""With fewer values to a coefficient, the spline could follow the heaps themselves."""
_BEND_PENALTY = 0.01
"""Too light to matter where there are reports. It keeps the fit finite over empty stretches."""
_LONGEST_STEP = 10.0
"""In the log of a count, so that a trial step of the optimiser cannot overflow."""
_LEAST_DEVIANCE = 1e-9
"""This keeps the log finite when a spline fits exactly."""
_LEAST_EXPECTED = 1e-300
"""This keeps ratios of the reference defined where it would underflow to zero."""

_HALF_COUNT = 0.5
"""The usual addition to a count, so that zero has a log."""
_FEWEST_TESTED = 3
"""Reports at a value and its neighbours. Fewer could never be significant, so the value is not
counted among the tests."""
_DRAIN_REACH = 3
"""A heap drains up to two values on each side, as one at a multiple of five does. So it can affect
the test of a value three away."""


def smooth_reference(counts: Floats) -> Floats:
    """Fit a spline in the log of the value, as suits durations, or in the value if that is better.

    They are compared by Schwarz's criterion with the overdispersion left free, so that heaps do not
    buy more knots.
    """
    n_values = len(counts)
    log_axis = np.log1p(np.arange(n_values)) / np.log(n_values)
    even_axis = np.linspace(0, 1, n_values)
    candidates = [(log_axis, _LOG_AXIS_DF)]
    candidates += [(even_axis, df) for df in _EVEN_AXIS_DFS if _VALUES_PER_DF * df <= n_values]

    fits = []
    criteria = []
    for axis, df in candidates:
        expected = _poisson_spline(counts, axis, df)
        half_deviance = kl_div(counts, expected).sum()
        fits.append(expected)
        criteria.append(n_values * np.log(half_deviance + _LEAST_DEVIANCE) + df * np.log(n_values))
    return fits[int(np.argmin(criteria))]


def _poisson_spline(counts: Floats, axis: Floats, df: int) -> Floats:
    """Fit counts by Poisson regression on a spline in `axis`, which runs from 0 to 1."""
    from scipy.interpolate import BSpline
    from scipy.optimize import minimize

    knots = np.arange(-_CUBIC, df + 1) / (df - _CUBIC)
    basis = BSpline.design_matrix(np.minimum(axis, 1), knots, _CUBIC).toarray()
    second_differences = np.diff(np.eye(df), 2, axis=0)
    penalty = _BEND_PENALTY * second_differences.T @ second_differences

    def loss_and_gradient(coefficients: Floats) -> tuple[float, Floats]:
        log_expected = basis @ coefficients
        expected = np.exp(log_expected)
        penalty_gradient = penalty @ coefficients
        loss = expected.sum() - counts @ log_expected + coefficients @ penalty_gradient / 2
        gradient = (expected - counts) @ basis + penalty_gradient
        return loss, gradient

    def hessian(coefficients: Floats) -> Floats:
        expected = np.exp(basis @ coefficients)
        return (basis.T * expected) @ basis + penalty

    optimum = minimize(
        loss_and_gradient,
        np.full(df, np.log(counts.mean())),
        jac=True,
        hess=hessian,
        method="trust-exact",
        options={"max_trust_radius": _LONGEST_STEP},
    )
    return np.maximum(np.exp(basis @ optimum.x), _LEAST_EXPECTED)


def _interpolated_counts(counts: Ints) -> Floats:
    """Predict each count but the two ends from those around it, on the log scale.

    The curve is the cubic through two values on each side. Next to an end it is the line through
    the two neighbours.
    """
    logs = np.log(counts + _HALF_COUNT)
    interpolated = (logs[:-2] + logs[2:]) / 2
    interpolated[1:-1] = (4 * (logs[1:-3] + logs[3:-1]) - logs[:-4] - logs[4:]) / 6
    return np.exp(interpolated)


def local_shares(counts: Ints, reference: Floats) -> Floats:
    """Give each value's share among itself and its neighbours if it is no heap; not the two ends'.

    Conditioning on that local total leaves only the reference's curvature to matter. Where the
    counts two steps away imply a sharper peak than the reference has, that peak is allowed.
    """
    reference_odds = reference[1:-1] / (reference[:-2] + reference[2:])
    neighbours = counts[:-2] + counts[2:] + 2 * _HALF_COUNT
    local_odds = _interpolated_counts(counts) / neighbours
    odds = np.maximum(reference_odds, local_odds)
    return odds / (1 + odds)


def _pvalues(counts: Ints, reference: Floats) -> Floats:
    """Test each count against its local share, by the binomial. The two ends have no test."""
    local_totals = counts[:-2] + counts[1:-1] + counts[2:]
    pvalues = np.ones(len(counts))
    pvalues[1:-1] = bdtrc(counts[1:-1] - 1, local_totals, local_shares(counts, reference))
    return pvalues


def _qvalues(pvalues: Floats, counts: Ints) -> Floats:
    """Adjust by Benjamini and Hochberg's rule, among the values with enough reports around."""
    from scipy.stats import false_discovery_control

    is_tested = np.convolve(counts, np.ones(3), "same") >= _FEWEST_TESTED
    qvalues = np.ones(len(counts))
    if is_tested.any():
        qvalues[is_tested] = false_discovery_control(pvalues[is_tested])
    return qvalues


def heap_qvalues(counts: Ints, reference: Floats, fdr: float) -> Floats:
    """Give the false discovery rate at which each value would count as a heap.

    A stronger heap drains the values beside it, which makes the next one stand out too. So a heap
    with stronger ones on just one side must also stand above its neighbour on the other.
    """
    pvalues = _pvalues(counts, reference)
    heaps = np.flatnonzero(_qvalues(pvalues, counts) <= fdr)
    retested = pvalues.copy()
    for heap in heaps:
        is_near = np.abs(heaps - heap) <= _DRAIN_REACH
        stronger = heaps[is_near & (pvalues[heaps] < pvalues[heap])]
        sides = set(np.sign(stronger - heap))
        if len(sides) != 1:
            continue
        undrained = heap - sides.pop()
        share = reference[heap] / (reference[heap] + reference[undrained])
        pvalue = bdtrc(counts[heap] - 1, counts[heap] + counts[undrained], share)
        retested[heap] = max(pvalues[heap], pvalue)
    return _qvalues(retested, counts)
