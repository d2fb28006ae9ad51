"""Distributions of a whole number whose survival S is a function of the cumulative hazard.

That is u = H(τ) · exp(η), where H(τ) sums the baseline before period τ. The frailty variance is v.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.utils import normalize_size_param

from heapbayes.distributions.tensors import as_double, log_complement, pick
from heapbayes.errors import SpecificationError
from heapbayes.likelihood.links import log_normal_cdf
from heapbayes.validate.types import Tensor

_SERIES_BELOW = 1e-4
"""Below this, four terms of the series of log1p(x) / x are exact to the last digit."""
_TINY = 1e-300
"""It keeps the log of a cumulative hazard of zero finite."""


def _log_frailty_survival(u: Tensor, v: Tensor) -> Tensor:
    """Give −log1p(v u) / v, which is 0/0 at v = 0."""
    x = v * u
    safe = pt.switch(x < _SERIES_BELOW, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x / 4))
    return -u * pt.switch(x < _SERIES_BELOW, series, pt.log1p(safe) / safe)


class _Logs(NamedTuple):
    """The logs of three probabilities, for a period that adds `rise` to the cumulative hazard."""

    reaching: Tensor
    """S(u)"""
    leaving_before: Tensor
    """1 − S(u)"""
    leaving_in: Tensor
    """S(u) − S(u + rise)"""


class _SurvivalRV(pm.SymbolicRandomVariable):
    """The last value, `start` + the number of periods, stands for that much or more."""

    extended_signature = "[rng],[size],(t),(),(),()->[rng],()"

    @staticmethod
    def cumulative_hazard(waiting: Tensor, v: Tensor) -> Tensor:
        """Give the u at which −log S is `waiting`."""
        raise NotImplementedError

    @staticmethod
    def logs(u: Tensor, rise: Tensor, v: Tensor) -> _Logs:
        raise NotImplementedError

    @classmethod
    def value_at(
        cls, waiting: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor
    ) -> Tensor:
        """Give the value in whose period −log S passes `waiting`."""
        reached = cls.cumulative_hazard(waiting, v) * pt.exp(-eta)
        return start + (baseline.cumsum(axis=-1) < reached[..., None]).sum(axis=-1)

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        if rng is None:
            rng = pt.random.shared_rng(seed=None)
        inputs = [parameter.type() for parameter in parameters]
        size = normalize_size_param(size)
        shape = size
        if rv_size_is_none(size):
            baseline, *scalars = inputs
            shape = pt.broadcast_shape(baseline[..., 0], *scalars)
        next_rng, waiting = pt.random.exponential(size=shape, rng=rng, return_next_rng=True)
        outputs = [next_rng, cls.value_at(waiting, *inputs)]
        return cls(inputs=[rng, size, *inputs], outputs=outputs)(rng, size, *parameters)

    @classmethod
    def support_point(cls, rv: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """Give the median. Taking the shape of `rv` would leave it in the log-probability."""
        median = cls.value_at(pt.constant(np.log(2)), *parameters)
        return median if rv_size_is_none(size) else pt.full(size, median)

    @classmethod
    def _logs_at(cls, period: Tensor, baseline: Tensor, eta: Tensor, v: Tensor) -> _Logs:
        inside = pt.clip(period, 0, baseline.shape[-1]).astype("int64")
        zero = pt.zeros_like(baseline[..., :1])
        total = pick(pt.concatenate([zero, baseline.cumsum(axis=-1)], axis=-1), inside)
        rise = pick(pt.concatenate([baseline, zero + 1], axis=-1), inside)
        risk = pt.exp(eta)
        checked = [
            check_parameters(log, baseline >= 0, v >= 0, msg="baseline >= 0, frailty_var >= 0")
            for log in cls.logs(total * risk, rise * risk, v)
        ]
        return _Logs(*checked)

    @classmethod
    def logp(cls, value: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor) -> Tensor:
        period = value - start
        last = baseline.shape[-1]
        logs = cls._logs_at(period, baseline, eta, v)
        log_mass = pt.switch(period < last, logs.leaving_in, logs.reaching)
        is_possible = (period >= 0) & (period <= last) & pt.eq(period, pt.floor(period))
        return pt.switch(is_possible, log_mass, -np.inf)

    @classmethod
    def logcdf(
        cls, value: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor
    ) -> Tensor:
        next_period = pt.floor(value) - start + 1
        logs = cls._logs_at(next_period, baseline, eta, v)
        return pt.switch(next_period > baseline.shape[-1], 0.0, logs.leaving_before)

    @classmethod
    def logccdf(
        cls, value: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor
    ) -> Tensor:
        next_period = pt.floor(value) - start + 1
        logs = cls._logs_at(next_period, baseline, eta, v)
        return pt.switch(next_period > baseline.shape[-1], -np.inf, logs.reaching)


class FrailtyHazardRV(_SurvivalRV):
    """S = (1 + v u)^(−1/v)."""

    name = "frailty_hazard"
    _print_name = "FrailtyHazard", "\\operatorname{FrailtyHazard}"

    @staticmethod
    def cumulative_hazard(waiting: Tensor, v: Tensor) -> Tensor:
        return pt.switch(v > 0, pt.expm1(v * waiting) / pt.switch(v > 0, v, 1.0), waiting)

    @staticmethod
    def logs(u: Tensor, rise: Tensor, v: Tensor) -> _Logs:
        reaching = _log_frailty_survival(u, v)
        # Those who are left have the same distribution, with their mean frailty lower by 1 + v u.
        staying = _log_frailty_survival(rise / (1 + v * u), v)
        return _Logs(reaching, log_complement(reaching), reaching + log_complement(staying))


class ProbitRV(_SurvivalRV):
    """S = 1 − Φ(log u)."""

    name = "ordered_probit"
    _print_name = "OrderedProbit", "\\operatorname{OrderedProbit}"

    @staticmethod
    def cumulative_hazard(waiting: Tensor, v: Tensor) -> Tensor:
        return pt.exp(np.sqrt(2) * pt.erfcinv(2 * pt.exp(-waiting)))

    @staticmethod
    def logs(u: Tensor, rise: Tensor, v: Tensor) -> _Logs:
        low = pt.log(u + _TINY)
        high = pt.log(u + rise + _TINY)
        # The difference is taken in the nearer tail, where it keeps its digits.
        larger = log_normal_cdf(pt, pt.switch(high < 0, high, -low))
        smaller = log_normal_cdf(pt, pt.switch(high < 0, low, -high))
        return _Logs(
            reaching=log_normal_cdf(pt, -low),
            leaving_before=pt.switch(u > 0, log_normal_cdf(pt, low), -np.inf),
            leaving_in=larger + log_complement(smaller - larger),
        )


def _parameters(baseline: Any, eta: Any, frailty_var: Any, start: Any) -> list[Tensor]:
    baseline = as_double(baseline)
    if baseline.ndim == 0:
        raise SpecificationError("baseline needs a last axis with a value for each period.")
    return [baseline, as_double(eta), as_double(frailty_var), pt.as_tensor(start).astype("int64")]


class FrailtyHazard(pm.Discrete):
    """A duration in whole periods under a proportional hazard with gamma frailty.

    P(duration ≥ τ) = (1 + v H(τ) e^η)^(−1/v), where H(τ) sums the baseline before τ. At v = 0 that
    is exp(−H(τ) e^η), and at v = 1 an ordered logit. The value after the baseline's last period
    stands for that much or more.

    Parameters
    ----------
    name : str
        The variable's name. `FrailtyHazard.dist(baseline, ...)` gives one without a name.
    baseline : tensor
        The baseline of each period, on the last axis.
    eta : tensor, default 0.0
        The linear predictor η.
    frailty_var : tensor, default 0.0
        The variance v of the frailty, whose mean is one.
    start : int, default 0
        The value of the first period.
    **kwargs
        PyMC's own, such as `observed`, `dims` and `shape`.
    """

    rv_type = FrailtyHazardRV
    rv_op = FrailtyHazardRV.rv_op
    support_point = FrailtyHazardRV.support_point
    logp = FrailtyHazardRV.logp
    logcdf = FrailtyHazardRV.logcdf
    logccdf = FrailtyHazardRV.logccdf

    @classmethod
    def dist(
        cls, baseline: Any, eta: Any = 0.0, frailty_var: Any = 0.0, start: int = 0, **kwargs: Any
    ) -> Tensor:
        """Give the distribution without a name, as `Heaped` takes it.

        Parameters
        ----------
        baseline : tensor
            The baseline of each period, on the last axis.
        eta : tensor, default 0.0
            The linear predictor η.
        frailty_var : tensor, default 0.0
            The variance v of the frailty, whose mean is one.
        start : int, default 0
            The value of the first period.
        **kwargs
            PyMC's own, such as `observed`, `dims` and `shape`.

        Returns
        -------
        tensor
            A random variable that belongs to no model.
        """
        return super().dist(_parameters(baseline, eta, frailty_var, start), **kwargs)


class ProbitOrder(pm.Discrete):
    """An ordered probit that, unlike PyMC's own, builds no matrix of records by values."""

    rv_type = ProbitRV
    rv_op = ProbitRV.rv_op
    support_point = ProbitRV.support_point
    logp = ProbitRV.logp
    logcdf = ProbitRV.logcdf
    logccdf = ProbitRV.logccdf

    @classmethod
    def dist(cls, baseline: Any, eta: Any, start: int = 0, **kwargs: Any) -> Tensor:
        return super().dist(_parameters(baseline, eta, 0.0, start), **kwargs)
