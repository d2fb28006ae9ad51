"""Where in its period a grouped exit is put.

An even spread would give fast and slow people the same times within a period, and so pull every
coefficient towards zero. So the times are quantiles of a working model that is fitted to the
periods: the model's own clock, with the treatment taken as given, and Burr's law for U,
P(U > u) = (1 + v u^k)^(−1/v). That law holds the Weibull, the log-logistic and gamma frailty. Only
its shape inside a period is used.
"""

from dataclasses import dataclass, replace

import numpy as np

from heapbayes.families.instrumented.paths import Paths
from heapbayes.validate.types import Floats, Mask

_PRIOR_SD = 2.0
"""Keeps the working model finite where the periods are too few to identify it."""
_ITERATIONS = 50
_SMALL_GAIN = 1e-3


@dataclass(frozen=True)
class _Working:
    """Its parameters are the clock's, then log k and log v."""

    design: Floats
    lengths: tuple[Floats, Floats]
    """Of each segment, up to the start of the exit's period and up to its end."""
    ended: Mask

    def rate(self, point: Floats) -> Floats:
        return np.exp(np.tensordot(point[:-2], self.design, 1))

    def _hazard(self, point: Floats, lengths: Floats) -> tuple[Floats, Floats]:
        """The cumulative hazard, and its derivatives."""
        (k, v), parts = np.exp(point[-2:]), self.rate(point) * lengths
        u = np.maximum(parts.sum(axis=0), 1e-300)
        log_power = k * np.log(u)
        hazard = np.logaddexp(0, log_power + point[-1]) / v
        slope = -np.expm1(-v * hazard) / v
        in_clock = np.einsum("psi,si->pi", self.design, parts) * (k * slope / u)
        return hazard, np.vstack([in_clock, slope * log_power, slope - hazard])

    def scores(self, point: Floats) -> tuple[Floats, Floats]:
        """Each person's log-likelihood, and its derivatives."""
        (low, in_low), (high, in_high) = (self._hazard(point, one) for one in self.lengths)
        gap = np.where(self.ended, np.maximum(high - low, 1e-300), np.inf)
        return np.log(-np.expm1(-gap)) - low, (in_high - in_low) / np.expm1(gap) - in_low

    def quantile(self, point: Floats, shares: Floats) -> Floats:
        """Of U within the period."""
        low, high = (self._hazard(point, one)[0] for one in self.lengths)
        k, v = np.exp(point[-2:])
        hazard = low - np.log1p(shares * np.expm1(low - high))
        return (np.expm1(v * hazard) / v) ** (1 / k)


def _fit(model: _Working, weights: Floats, start: Floats) -> Floats:
    """By scoring with the outer product of the gradients."""
    point, (values, scores) = start, model.scores(start)
    best, firmness = weights @ values, np.eye(len(start)) / _PRIOR_SD**2
    for _ in range(_ITERATIONS):
        gradient = scores @ weights - firmness @ (point - start)
        step = np.linalg.solve((scores * weights) @ scores.T + firmness, gradient)
        if gradient @ step < _SMALL_GAIN:
            break
        for length in 0.5 ** np.arange(12) / max(np.abs(step).max(), 1):
            trial = point + length * step
            values, scores = model.scores(trial)
            value = weights @ values - (trial - start) @ firmness @ (trial - start) / 2
            if value > best and np.isfinite(scores).all():
                point, best = trial, value
                break
        else:
            break
    return point


@np.errstate(over="ignore", invalid="ignore")
def with_exits_placed(paths: Paths, weights: Floats) -> Paths:
    """Censoring times are exact, and stay."""
    if paths.periods is None:
        return paths
    begin, shares = paths.periods
    effects = np.equal.outer(range(len(paths.design[paths.effects])), paths.interval)
    design: Floats = np.concatenate(
        [paths.design, effects & paths.treated, np.ones((1, *paths.start.shape))]
    )
    low, high = paths.up_to(begin), paths.up_to(begin + paths.ended)
    model, start = _Working(design, (low, high), paths.ended), np.zeros(len(design) + 2)
    start[-3] = np.log(weights @ paths.ended / (weights @ (begin + paths.ended / 2)))
    point = _fit(model, weights, start)
    rate = model.rate(point)
    left = model.quantile(point, shares) - (rate * low).sum(axis=0)
    inside = rate * (high - low)
    passed = np.clip((left - (np.cumsum(inside, axis=0) - inside)) / rate, 0, high - low)
    lived = paths.up_to(begin + np.clip(passed.sum(axis=0), 1e-9, 1 - 1e-9) * paths.ended)
    return replace(paths, lived=lived, spread_out=lived)
