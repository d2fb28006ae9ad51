"""Where in its period a grouped exit is put.

An even spread would give fast and slow people the same times within a period, and so pull every
coefficient towards zero. So the times are quantiles of a working model that is fitted to the
periods: the model's own clock, with the treatment taken as given, and Burr's distribution for U,
P(U > u) = (1 + v u^k)^(−1/v). That holds the Weibull, the log-logistic and gamma frailty. Only its
shape inside a period is used.
"""

from dataclasses import dataclass, replace

import numpy as np

from heapbayes.families.instrumented.paths import Paths
from heapbayes.validate.types import Floats, Mask

_PRIOR_SD = 2.0
"""Keeps the working model finite where the periods are too few to identify it."""
_ITERATIONS = 50
_HALVINGS = 12
_SMALL_GAIN = 1e-3
_MARGIN = 1e-9
"""An exit stays so far inside its period, and cannot tie with a knot or a censoring time."""


@dataclass(frozen=True)
class _WorkingModel:
    """Its parameters are the clock's, then log k and log v."""

    design: Floats
    before_period: Floats
    """The length of each segment up to the start of the exit's period."""
    through_period: Floats
    """The same up to its end."""
    ended: Mask

    def rate(self, point: Floats) -> Floats:
        return np.exp(np.tensordot(point[:-2], self.design, 1))

    def _cumulative_hazard(self, point: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard after these lengths of the segments, and its derivatives."""
        k, v = np.exp(point[-2:])
        log_v = point[-1]
        u_by_segment = self.rate(point) * lengths
        u = np.maximum(u_by_segment.sum(axis=0), 1e-300)
        log_power = k * np.log(u)
        value = np.logaddexp(0, log_power + log_v) / v
        in_log_power = -np.expm1(-v * value) / v
        in_clock = np.einsum("psi,si->pi", self.design, u_by_segment) * (k * in_log_power / u)
        in_log_k = in_log_power * log_power
        in_log_v = in_log_power - value
        return value, np.vstack([in_clock, in_log_k, in_log_v])

    def scores(self, point: Floats) -> tuple[Floats, Floats]:
        """Each person's log-likelihood, and its derivatives."""
        at_start, start_slopes = self._cumulative_hazard(point, self.before_period)
        at_end, end_slopes = self._cumulative_hazard(point, self.through_period)
        # A censored spell ends at some time after its start, which is an endless period.
        in_period = np.where(self.ended, np.maximum(at_end - at_start, 1e-300), np.inf)
        values = np.log(-np.expm1(-in_period)) - at_start
        return values, (end_slopes - start_slopes) / np.expm1(in_period) - start_slopes

    def quantile(self, point: Floats, shares: Floats) -> Floats:
        """The quantiles of U, given an exit within the period."""
        at_start, _ = self._cumulative_hazard(point, self.before_period)
        at_end, _ = self._cumulative_hazard(point, self.through_period)
        k, v = np.exp(point[-2:])
        cumulative_hazard = at_start - np.log1p(shares * np.expm1(at_start - at_end))
        return (np.expm1(v * cumulative_hazard) / v) ** (1 / k)


def _fit(model: _WorkingModel, weights: Floats, start: Floats) -> Floats:
    """The mode under a normal prior about `start`, by scoring with the gradients' outer product."""
    prior_precision = np.eye(len(start)) / _PRIOR_SD**2
    point = start
    values, scores = model.scores(start)
    best = weights @ values
    for _ in range(_ITERATIONS):
        gradient = scores @ weights - prior_precision @ (point - start)
        step = np.linalg.solve((scores * weights) @ scores.T + prior_precision, gradient)
        if gradient @ step < _SMALL_GAIN:
            break
        # No parameter moves by more than one in a step.
        lengths = 0.5 ** np.arange(_HALVINGS) / max(np.abs(step).max(), 1)
        for length in lengths:
            trial = point + length * step
            values, scores = model.scores(trial)
            value = weights @ values - (trial - start) @ prior_precision @ (trial - start) / 2
            if value > best and np.isfinite(scores).all():
                point = trial
                best = value
                break
        else:
            break
    return point


def _time_into_period(model: _WorkingModel, point: Floats, shares: Floats) -> Floats:
    """How long after its period's start each exit's clock reaches its quantile of U."""
    rate = model.rate(point)
    u_to_go = model.quantile(point, shares) - (rate * model.before_period).sum(axis=0)
    lengths = model.through_period - model.before_period
    u_by_segment = rate * lengths
    u_before_segment = np.cumsum(u_by_segment, axis=0) - u_by_segment
    time_by_segment = np.clip((u_to_go - u_before_segment) / rate, 0, lengths)
    return np.clip(time_by_segment.sum(axis=0), _MARGIN, 1 - _MARGIN)


@np.errstate(over="ignore", invalid="ignore")
def with_exits_placed(paths: Paths, weights: Floats) -> Paths:
    """The paths with each grouped exit at a time inside its period. Censoring times stay."""
    if paths.periods is None:
        return paths
    period_start, shares = paths.periods
    period_length = paths.ended.astype(float)  # a censored spell has no period
    as_treated = paths.in_effect_interval() & paths.treated
    intercept = np.ones((1, *paths.start.shape))
    model = _WorkingModel(
        design=np.concatenate([paths.design, as_treated, intercept]),
        before_period=paths.up_to(period_start),
        through_period=paths.up_to(period_start + period_length),
        ended=paths.ended,
    )
    crude_rate = weights @ paths.ended / (weights @ (period_start + period_length / 2))
    start = np.r_[np.zeros(len(model.design) - 1), np.log(crude_rate), 0, 0]
    point = _fit(model, weights, start)
    lived = paths.up_to(period_start + _time_into_period(model, point, shares) * period_length)
    return replace(paths, lived=lived, spread_out=lived)
