"""Laws of a whole number whose survival is a function of the exposure u = H(τ) · exp(η)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.utils import normalize_size_param

from heapbayes.distributions.latent import pick
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Tensor

_SERIES_BELOW = 1e-4


def _log_frailty_survival(u: Tensor, v: Tensor) -> Tensor:
    """−log1p(v u) / v, which is 0/0 at v = 0."""
    x = v * u
    safe = pt.switch(x < _SERIES_BELOW, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x / 4))
    return -u * pt.switch(x < _SERIES_BELOW, series, pt.log1p(safe) / safe)


def _log_of_rest(log: Tensor) -> Tensor:
    """log(1 − exp(log)), with a gradient of zero where that is −inf."""
    return pt.switch(log < 0, pt.log1mexp(pt.switch(log < 0, log, -1.0)), -np.inf)


class _SurvivalRV(pm.SymbolicRandomVariable):
    """The last value, `start` + the number of periods, stands for that much or more."""

    extended_signature = "[rng],[size],(t),(),(),()->[rng],()"

    @staticmethod
    def exposure(waiting: Tensor, v: Tensor) -> Tensor:
        """At which −log survival is `waiting`."""
        raise NotImplementedError

    @staticmethod
    def logs(u: Tensor, rise: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logs of S(u), of 1 − S(u), and of S(u) − S(u + rise)."""
        raise NotImplementedError

    @classmethod
    def value_at(
        cls, waiting: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor
    ) -> Tensor:
        reached = cls.exposure(waiting, v) * pt.exp(-eta)
        return start + (baseline.cumsum(axis=-1) < reached[..., None]).sum(axis=-1)

    @classmethod
    def rv_op(cls, *parameters: Tensor, size: Any = None, rng: Any = None) -> Tensor:
        rng = pt.random.shared_rng(seed=None) if rng is None else rng
        inputs = [one.type() for one in parameters]
        size = normalize_size_param(size)
        shape = (
            pt.broadcast_shape(inputs[0][..., 0], *inputs[1:]) if rv_size_is_none(size) else size
        )
        next_rng, waiting = pt.random.exponential(size=shape, rng=rng, return_next_rng=True)
        outputs = [next_rng, cls.value_at(waiting, *inputs)]
        return cls(inputs=[rng, size, *inputs], outputs=outputs)(rng, size, *parameters)

    @classmethod
    def support_point(cls, rv: Tensor, *given: Tensor) -> Tensor:
        """The median. Taking the shape of `rv` would leave it in the log-probability."""
        median, size = cls.value_at(pt.constant(np.log(2)), *given[-4:]), rv.owner.inputs[1]
        return median if rv_size_is_none(size) else pt.full(size, median)

    @classmethod
    def _logs_at(cls, period: Tensor, baseline: Tensor, eta: Tensor, v: Tensor) -> list[Tensor]:
        inside = pt.clip(period, 0, baseline.shape[-1]).astype("int64")
        zero, risk = pt.zeros_like(baseline[..., :1]), pt.exp(eta)
        total = pick(pt.concatenate([zero, baseline.cumsum(axis=-1)], axis=-1), inside)
        rise = pick(pt.concatenate([baseline, zero + 1], axis=-1), inside)
        return [
            check_parameters(log, baseline >= 0, v >= 0, msg="baseline >= 0, frailty_var >= 0")
            for log in cls.logs(total * risk, rise * risk, v)
        ]

    @classmethod
    def logp(cls, value: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor) -> Tensor:
        period, last = value - start, baseline.shape[-1]
        alive, _, leaving = cls._logs_at(period, baseline, eta, v)
        is_possible = (period >= 0) & (period <= last) & pt.eq(period, pt.floor(period))
        return pt.switch(is_possible, pt.switch(period < last, leaving, alive), -np.inf)

    @classmethod
    def logcdf(
        cls, value: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor
    ) -> Tensor:
        after = pt.floor(value) - start + 1
        return pt.switch(after > baseline.shape[-1], 0.0, cls._logs_at(after, baseline, eta, v)[1])

    @classmethod
    def logccdf(
        cls, value: Tensor, baseline: Tensor, eta: Tensor, v: Tensor, start: Tensor
    ) -> Tensor:
        after = pt.floor(value) - start + 1
        return pt.switch(
            after > baseline.shape[-1], -np.inf, cls._logs_at(after, baseline, eta, v)[0]
        )


class FrailtyHazardRV(_SurvivalRV):
    name = "frailty_hazard"
    _print_name = "FrailtyHazard", "\\operatorname{FrailtyHazard}"

    @staticmethod
    def exposure(waiting: Tensor, v: Tensor) -> Tensor:
        return pt.switch(v > 0, pt.expm1(v * waiting) / pt.switch(v > 0, v, 1.0), waiting)

    @staticmethod
    def logs(u: Tensor, rise: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Those who are left have the same law, with their mean frailty lower by 1 + v u.
        alive, staying = _log_frailty_survival(u, v), _log_frailty_survival(rise / (1 + v * u), v)
        return alive, _log_of_rest(alive), alive + _log_of_rest(staying)


class ProbitRV(_SurvivalRV):
    """S = 1 − Φ(log u)."""

    name = "ordered_probit"
    _print_name = "OrderedProbit", "\\operatorname{OrderedProbit}"

    @staticmethod
    def exposure(waiting: Tensor, v: Tensor) -> Tensor:
        return pt.exp(np.sqrt(2) * pt.erfcinv(2 * pt.exp(-waiting)))

    @staticmethod
    def logs(u: Tensor, rise: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def log_cdf(score: Tensor) -> Tensor:
            depth = abs(score) / np.sqrt(2)
            tail = pt.log(pt.erfcx(depth) / 2) - depth * depth
            return pt.switch(score < 0, tail, pt.log1p(-pt.exp(tail)))

        low, high = pt.log(u + 1e-300), pt.log(u + rise + 1e-300)
        larger = log_cdf(pt.switch(high < 0, high, -low))
        smaller = log_cdf(pt.switch(high < 0, low, -high))
        gone = pt.switch(u > 0, log_cdf(low), -np.inf)
        return log_cdf(-low), gone, larger + _log_of_rest(smaller - larger)


def _parameters(baseline: Any, eta: Any, frailty_var: Any, start: Any) -> list[Tensor]:
    floats = [pt.as_tensor(one).astype("float64") for one in (baseline, eta, frailty_var)]
    if not floats[0].ndim:
        raise SpecificationError("baseline needs a last axis with a value for each period.")
    return [*floats, pt.as_tensor(start).astype("int64")]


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

    rv_type, rv_op, support_point = (
        FrailtyHazardRV,
        FrailtyHazardRV.rv_op,
        FrailtyHazardRV.support_point,
    )
    logp, logcdf, logccdf = FrailtyHazardRV.logp, FrailtyHazardRV.logcdf, FrailtyHazardRV.logccdf

    @classmethod
    def dist(
        cls, baseline: Any, eta: Any = 0.0, frailty_var: Any = 0.0, start: int = 0, **kwargs: Any
    ) -> Tensor:
        """The same distribution without a name, as `Heaped` takes it.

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
    """The same under the probit link. Unlike PyMC's own, it builds no records × values matrix."""

    rv_type, rv_op, support_point = ProbitRV, ProbitRV.rv_op, ProbitRV.support_point
    logp, logcdf, logccdf = ProbitRV.logp, ProbitRV.logcdf, ProbitRV.logccdf

    @classmethod
    def dist(cls, baseline: Any, eta: Any, start: int = 0, **kwargs: Any) -> Tensor:
        return super().dist(_parameters(baseline, eta, 0.0, start), **kwargs)
