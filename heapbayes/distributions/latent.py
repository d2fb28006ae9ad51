"""The probabilities of any PyMC distribution, with gradients that are never NaN.

PyTensor differentiates both branches of a switch, and 0 · NaN is NaN. So a point of probability
zero is replaced by a harmless one before it is evaluated, and its result is masked afterwards.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.gradient import disconnected_grad

from heapbayes.validate.types import Tensor

_LOST_DIGITS = -38.0, -25.0
"""Logs of upper tails that have few digits if they come from a cdf. Below, that gives zero."""
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def in_front(values: np.ndarray, like: Tensor) -> Tensor:
    """On a new first axis, before all of those of `like`."""
    return pt.constant(values.reshape(-1, *[1] * like.ndim))


def pick(table: Tensor, index: Tensor) -> Tensor:
    """Along the table's last axis, with its other axes broadcast against the index."""
    if table.ndim == 1:
        return table[index]
    starts = pt.arange(0, table.size, table.shape[-1]).reshape(
        table.shape[:-1], ndim=table.ndim - 1
    )
    single = [axis for axis, flag in enumerate(table.type.broadcastable[:-1]) if flag]
    return table.ravel()[pt.specify_broadcastable(starts, *single) + index]


def is_finite(logs: Tensor) -> Tensor:
    return ~(pt.isinf(logs) | pt.isnan(logs))


def log_mixture(weights: Tensor, logs: Tensor) -> Tensor:
    """log Σ weights · exp(logs) over the first axis. Any weight may be zero, and any log −inf."""
    largest = disconnected_grad(pt.switch(weights > 0, logs, -np.inf).max(axis=0))
    scale = pt.switch(is_finite(largest), largest, 0.0)
    gaps = pt.minimum(pt.switch(is_finite(logs), logs - scale, 0.0), 300.0)
    total = (weights * pt.exp(gaps) * is_finite(logs)).sum(axis=0)
    return pt.switch(total > 0, scale + pt.log(pt.switch(total > 0, total, 1.0)), -np.inf)


class Latent:
    """A continuous law gives a whole number the mass that lies nearest to it."""

    def __init__(self, dist: Tensor) -> None:
        self._dist, self.is_discrete = dist, dist.dtype.startswith(("int", "uint", "bool"))
        self.typical = disconnected_grad(support_point(dist))

    def _masked(self, log: Callable[..., Tensor], points: Tensor, ends: bool = False) -> Tensor:
        """With `ends`, a probability of one is taken as exact too."""
        plain = disconnected_grad(log(self._dist, points, warn_rvs=False))
        is_inside = is_finite(plain) & (plain < 0) if ends else is_finite(plain)
        inside = log(self._dist, pt.switch(is_inside, points, self.typical), warn_rvs=False)
        return pt.switch(is_inside, inside, pt.switch(is_finite(plain), plain, -np.inf))

    def _cdf(self, points: Tensor) -> Tensor:
        return self._masked(pm.logcdf, points, ends=True)

    def _ccdf(self, points: Tensor) -> Tensor:
        return self._masked(pm.logccdf, points, ends=True)

    def _edge(self, whole: Tensor) -> Tensor:
        return whole if self.is_discrete else whole + 0.5

    def log_mass(self, whole: Tensor) -> Tensor:
        if self.is_discrete:
            return self._masked(pm.logp, whole)
        return self.log_between(whole - 0.5, whole + 0.5)

    def log_up_to(self, point: Tensor, is_whole: bool = False) -> Tensor:
        return self._cdf(self._edge(point) if is_whole else point)

    def log_above(self, point: Tensor, is_whole: bool = False) -> Tensor:
        return self._ccdf(self._edge(point) if is_whole else point)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        """Above `low` and up to `high`, as a difference in the nearer tail."""
        below, above = self._cdf(low), self._ccdf(low)
        is_upper = below > np.log(0.5)
        larger = pt.switch(is_upper, above, self._cdf(high))
        smaller = pt.switch(is_upper, self._ccdf(high), below)
        is_sound = (larger > smaller) & ~(
            is_upper & (above > _LOST_DIGITS[0]) & (above < _LOST_DIGITS[1])
        )
        gap = pt.switch(is_sound & is_finite(smaller), smaller - larger, -700.0)
        return pt.switch(is_sound, larger + pt.log1mexp(gap), self._far_tail(low, high, is_upper))

    def _far_tail(self, low: Tensor, high: Tensor, is_upper: Tensor) -> Tensor:
        """Gauss's rule on the density, in the variable that would flatten an exponential tail."""
        width, near = high - low, pt.switch(is_upper, low, high)
        side = pt.switch(is_upper, 1.0, -1.0)

        def log_density(distance: Tensor) -> Tensor:
            points = near + side * distance
            return self._masked(
                pm.logp, pt.ceil(points).astype("int64") if self.is_discrete else points
            )

        step = 1.0 if self.is_discrete else 1e-6 * width
        fall = (log_density(step) - log_density(2 * step)) / step
        rate = disconnected_grad(pt.maximum(pt.switch(is_finite(fall), fall, 0.0), 1e-6 / width))
        total = -pt.expm1(-rate * width)
        distance = -pt.log1p(-total * in_front((_NODES + 1) / 2, total)) / rate
        weights = in_front(_WEIGHTS / 2, total) * total / rate * pt.exp(rate * distance)
        return log_mixture(weights, log_density(distance))
