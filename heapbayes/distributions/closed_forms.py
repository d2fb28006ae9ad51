"""The common distributions of a true value, by formulas that hold in any tail.

PyMC's own `logcdf` loses the upper tail of most of these, and would have to be evaluated twice to
keep its gradient finite.
"""

from abc import abstractmethod

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from heapbayes.distributions.latent import Latent, Probability
from heapbayes.distributions.tensors import as_double, log_or_minus_infinity
from heapbayes.likelihood.links import log_normal_cdf
from heapbayes.validate.types import Tensor

_LOG_OF_ZERO = -1e30
"""It acts as −inf does, but a gradient of zero times it is zero."""
_LOG_HAZARD_LINEAR = -40.0
"""Below this log of a cumulative hazard H, 1 − exp(−H) is H to the last digit."""
_LOG_HAZARD_MOST = 600.0
"""A cumulative hazard stops here, so that neither it nor its gradient overflows."""
_ERFC_FLAT = -6.0
"""Below this, erfc is 2 to the last digit, and erfcx would go on to overflow."""
_ERFCX_CHEAP = 1e8
"""An empty window is moved here, where erfcx is one division."""
_FAR_TAIL = 1e-280
"""An incomplete gamma or beta function is about to underflow here, 36 standard deviations out.

So far out, three terms of its continued fraction give about eight digits.
"""
_HARMLESS_DISTANCE = 1e6
"""It keeps a continued fraction positive where its value is not used."""
_SMALLEST = 1e-300
_BELOW_ONE = 1 - 2.0**-53


def _log_of_positive(point: Tensor) -> Tensor:
    """Take the log of a point, which may lie at or below the start of a positive support."""
    is_positive = point > 0
    return pt.switch(is_positive, pt.log(pt.switch(is_positive, point, 1.0)), _LOG_OF_ZERO)


class PointMass(Latent):
    """A certain value, such as the zero of a hurdle."""

    def __init__(self, value: Tensor) -> None:
        self._value = value
        self.is_discrete = not value.dtype.startswith("float")

    def between(self, low: Tensor, high: Tensor) -> Probability:
        is_inside = as_double((low < self._value) & (self._value <= high))
        return Probability(is_inside, pt.zeros_like(is_inside))

    def log_up_to(self, point: Tensor) -> Tensor:
        return log_or_minus_infinity(as_double(self._value <= point))

    def log_above(self, point: Tensor) -> Tensor:
        return log_or_minus_infinity(as_double(self._value > point))


class Exponential(Latent):
    """P(X > x) = exp(−x / scale)."""

    is_discrete = False

    def __init__(self, scale: Tensor) -> None:
        self._rate = 1 / as_double(scale)
        self.conditions = (scale > 0,)

    def between(self, low: Tensor, high: Tensor) -> Probability:
        width = pt.maximum(high, 0) - pt.maximum(low, 0)
        return Probability(-pt.expm1(-self._rate * width), self.log_above(low))

    def log_up_to(self, point: Tensor) -> Tensor:
        return log_or_minus_infinity(-pt.expm1(self.log_above(point)))

    def log_above(self, point: Tensor) -> Tensor:
        return -self._rate * pt.maximum(point, 0)


class Weibull(Latent):
    """P(X > x) = exp(−H), with the cumulative hazard H = (x / scale)^shape."""

    is_discrete = False

    def __init__(self, shape: Tensor, scale: Tensor) -> None:
        self._shape = as_double(shape)
        self._log_scale = pt.log(as_double(scale))
        self.conditions = (shape > 0, scale > 0)

    def _log_hazard(self, point: Tensor) -> Tensor:
        log_hazard = self._shape * (_log_of_positive(point) - self._log_scale)
        return pt.minimum(log_hazard, _LOG_HAZARD_MOST)

    def between(self, low: Tensor, high: Tensor) -> Probability:
        log_at_high = self._log_hazard(high)
        # A tiny probability is proportional to H, so both ends may be lifted clear of underflow.
        lift = pt.maximum(_LOG_HAZARD_LINEAR - log_at_high, 0.0)
        at_low = pt.exp(self._log_hazard(low) + lift)
        at_high = pt.exp(log_at_high + lift)
        is_open = high > pt.maximum(low, 0)
        gap = pt.switch(is_open, at_low - at_high, 0.0)
        return Probability(-pt.expm1(gap), -at_low - lift)

    def log_up_to(self, point: Tensor) -> Tensor:
        return self.between(pt.zeros_like(point), point).log()

    def log_above(self, point: Tensor) -> Tensor:
        return -pt.exp(self._log_hazard(point))


class Normal(Latent):
    """P(X > x) = erfcx(d) · exp(−d²) / 2, at the depth d = (x − mu) / (sigma √2)."""

    is_discrete = False

    def __init__(self, mu: Tensor, sigma: Tensor) -> None:
        self._mu = as_double(mu)
        self._sigma = as_double(sigma)
        self.conditions = (sigma > 0,)

    def _on_normal_scale(self, point: Tensor) -> Tensor:
        return point

    def _score(self, point: Tensor) -> Tensor:
        return (self._on_normal_scale(point) - self._mu) / self._sigma

    def between(self, low: Tensor, high: Tensor) -> Probability:
        # A window that lies mostly below the mean is mirrored, so the difference keeps its digits.
        start = self._score(low) / np.sqrt(2)
        stop = self._score(high) / np.sqrt(2)
        is_upper = start + stop > 0
        near = pt.maximum(pt.switch(is_upper, start, -stop), _ERFC_FLAT)
        far = pt.switch(is_upper, stop, -start)

        is_open = self._on_normal_scale(high) > self._on_normal_scale(low)
        near = pt.switch(is_open, near, _ERFCX_CHEAP)
        far = pt.switch(is_open, far, _ERFCX_CHEAP)
        difference = pt.erfcx(near) - pt.erfcx(far) * pt.exp((near - far) * (near + far))
        return Probability(pt.switch(is_open, difference / 2, 0.0), -near * near)

    def log_up_to(self, point: Tensor) -> Tensor:
        return log_normal_cdf(pt, self._score(point))

    def log_above(self, point: Tensor) -> Tensor:
        return log_normal_cdf(pt, -self._score(point))


class LogNormal(Normal):
    """The log of X is normal."""

    def _on_normal_scale(self, point: Tensor) -> Tensor:
        return _log_of_positive(point)

    def log_up_to(self, point: Tensor) -> Tensor:
        return pt.switch(point > 0, super().log_up_to(point), -np.inf)


def _log_unless_far(value: Tensor, log_far: Tensor) -> Tensor:
    is_far = value < _FAR_TAIL
    return pt.switch(is_far, log_far, pt.log(pt.switch(is_far, 1.0, value)))


def _log_incomplete_gamma(a: Tensor, x: Tensor, is_upper: Tensor) -> Tensor:
    """Give the log of the regularised upper incomplete gamma function Q(a, x), or of 1 − Q."""
    value = pt.switch(is_upper, pt.gammaincc(a, x), pt.gammainc(a, x))
    distance = pt.switch(value < _FAR_TAIL, abs(x - a), _HARMLESS_DISTANCE)
    upper = distance + 1 + (a - 1) / (distance + 3 + 2 * (a - 2) / (distance + 5))
    lower = distance + x / (distance + 1 + 2 * x / (distance + 2))
    log_far = a * pt.log(x) - x - pt.gammaln(a) - pt.log(pt.switch(is_upper, upper, lower))
    return _log_unless_far(value, log_far)


def _log_incomplete_beta(a: Tensor, b: Tensor, log_x: Tensor, log_rest: Tensor) -> Tensor:
    """Give the log of the regularised incomplete beta function, from the logs of x and 1 − x."""
    x = pt.clip(pt.exp(log_x), _SMALLEST, _BELOW_ONE)
    value = pt.betainc(a, b, x)
    distance = pt.switch(value < _FAR_TAIL, a - (a + b) * x, _HARMLESS_DISTANCE)

    def numerator(m: int) -> Tensor:
        return (a + m - 1) * (a + b + m - 1) * m * (b - m) * (x / (a + 2 * m - 1)) ** 2

    def denominator(m: int) -> Tensor:
        first = m + m * (b - m) * x / (a + 2 * m - 1)
        return first + (a + m) * (distance + 1 + m * (2 - x)) / (a + 2 * m + 1)

    rest = numerator(1) / (denominator(1) + numerator(2) / denominator(2))
    fraction = a * (distance + 1) / (a + 1) + rest
    log_far = a * log_x + b * log_rest - pt.special.betaln(a, b) - pt.log(fraction)
    return _log_unless_far(value, log_far)


class _TwoTails(Latent):
    """A distribution from zero upwards, whose window is a difference in the nearer tail."""

    _mean: Tensor

    @abstractmethod
    def _log_tail(self, point: Tensor, is_upper: Tensor) -> Tensor:
        """Give log P(X > point) or log P(X ≤ point), at a point that has some mass below it."""

    def _has_mass_below(self, point: Tensor) -> Tensor:
        return point >= 0 if self.is_discrete else point > 0

    def _on_support(self, point: Tensor) -> Tensor:
        """Give the last possible value up to the point, or a harmless one if there is none."""
        point = pt.switch(self._has_mass_below(point), as_double(point), 1.0)
        return pt.floor(point) if self.is_discrete else point

    def between(self, low: Tensor, high: Tensor) -> Probability:
        # An empty window is moved off the support, where it costs least.
        is_open = high > low
        low = pt.switch(is_open, low, -1.0)
        high = pt.switch(is_open, high, -1.0)
        start = self._on_support(low)
        stop = self._on_support(high)
        is_cut_below = self._has_mass_below(low)
        is_upper = is_cut_below & (start > self._mean)
        at_start = self._log_tail(start, is_upper)
        at_stop = self._log_tail(stop, is_upper)
        gap = pt.switch(is_upper, at_stop - at_start, at_start - at_stop)
        share = -pt.expm1(pt.switch(stop > start, gap, 0.0))
        factor = pt.switch(is_cut_below, share, self._has_mass_below(high))
        return Probability(factor, pt.switch(is_upper, at_start, at_stop))

    def log_up_to(self, point: Tensor) -> Tensor:
        log_tail = self._log_tail(self._on_support(point), pt.constant(False))
        return pt.switch(self._has_mass_below(point), log_tail, -np.inf)

    def log_above(self, point: Tensor) -> Tensor:
        log_tail = self._log_tail(self._on_support(point), pt.constant(True))
        return pt.switch(self._has_mass_below(point), log_tail, 0.0)


class Gamma(_TwoTails):
    """P(X > x) = Q(shape, x / scale)."""

    is_discrete = False

    def __init__(self, shape: Tensor, scale: Tensor) -> None:
        self._shape = as_double(shape)
        self._scale = as_double(scale)
        self._mean = self._shape * self._scale
        self.conditions = (shape > 0, scale > 0)

    def _log_tail(self, point: Tensor, is_upper: Tensor) -> Tensor:
        return _log_incomplete_gamma(self._shape, point / self._scale, is_upper)


class Poisson(_TwoTails):
    """P(X ≤ k) = Q(k + 1, mean)."""

    is_discrete = True

    def __init__(self, mean: Tensor) -> None:
        self._is_always_zero = pt.eq(mean, 0)
        self._mean = pt.maximum(as_double(mean), _SMALLEST)
        self.conditions = (mean >= 0,)

    def log_mass(self, whole: Tensor) -> Tensor:
        count = as_double(pt.maximum(whole, 0))
        log_mass = count * pt.log(self._mean) - self._mean - pt.gammaln(count + 1)
        is_impossible = (whole < 0) | (self._is_always_zero & (whole > 0))
        return pt.switch(is_impossible, -np.inf, log_mass)

    def _log_tail(self, point: Tensor, is_upper: Tensor) -> Tensor:
        return _log_incomplete_gamma(point + 1, self._mean, ~is_upper)


class NegativeBinomial(_TwoTails):
    """P(X ≤ k) is the incomplete beta function of n and k + 1 at p."""

    is_discrete = True

    def __init__(self, n: Tensor, p: Tensor) -> None:
        self._n = as_double(n)
        self._p = as_double(p)
        # PyTensor keeps the digits of both logs if p is a sigmoid, as PyMC makes it from a mean.
        self._log_p = pt.log(self._p)
        self._log_rest = pt.log(1 - self._p)
        self._mean = self._n * pt.exp(self._log_rest - self._log_p)
        self.conditions = (n > 0, p >= 0, p <= 1)

    def log_mass(self, whole: Tensor) -> Tensor:
        dist = pm.NegativeBinomial.dist(n=self._n, p=self._p)
        return pt.switch(whole < 0, -np.inf, pm.logp(dist, pt.maximum(whole, 0), warn_rvs=False))

    def _log_tail(self, point: Tensor, is_upper: Tensor) -> Tensor:
        return _log_incomplete_beta(
            pt.switch(is_upper, point + 1, self._n),
            pt.switch(is_upper, self._n, point + 1),
            pt.switch(is_upper, self._log_rest, self._log_p),
            pt.switch(is_upper, self._log_p, self._log_rest),
        )
