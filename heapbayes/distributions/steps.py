"""Each record picks a step, and reports the multiple of it that is nearest to the true value.

Whoever would so report less than the minimum uses the finest step instead. Under any one step the
report then still rises with the true value, so each report has one window of true values.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import support_point

from heapbayes.distributions.compound import latent_of
from heapbayes.distributions.latent import Neighbours, log_sum
from heapbayes.distributions.recipe import is_discrete
from heapbayes.distributions.reports import TOLERANCE, as_reported
from heapbayes.distributions.tensors import (
    LARGEST_VALUE,
    as_double,
    as_whole,
    in_front,
    log_mixture,
    pick,
)
from heapbayes.distributions.wrapper import WrapperRV, require_real_distribution
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Tensor

_MOST_SUMMED = 100
"""Up to this step a count's probabilities are summed, which is cheaper than its cdf's gradient."""
_SUM_TOLERANCE = 1.001e-5
"""Probabilities that were typed to five digits still sum to one."""


def _nearest_multiple(true: Tensor, step: Tensor, is_tie_up: Tensor) -> Tensor:
    if is_discrete(true):
        # A quarter decides a tie and nothing else, whatever the error of the division.
        true = true + pt.switch(is_tie_up, 0.25, -0.25).astype("float64")
    count = pt.ceil(true / step - 0.5)
    if step.dtype == "int64":
        return count.astype("int64") * step
    # Fractions are cut to twelve digits, so that 3 · 0.1 is the 0.3 that a user types. PyTensor
    # would turn a division by a constant into a factor of 1e-12, which is not exact.
    digits = pt.switch(step > 0, 1e12, 1.0)
    return pt.round(count * step * digits) / digits


def _report(true: Tensor, step: Tensor, uniform: Tensor, steps: Tensor, minimum: Tensor) -> Tensor:
    """Round to a step. The first two binary digits of the uniform number decide two ties."""
    finest = steps.min()
    rounded = _nearest_multiple(true, step, uniform < 0.5)
    finely_rounded = _nearest_multiple(true, finest, uniform % 0.5 < 0.25)
    return pt.switch((rounded < minimum) & (step > finest), finely_rounded, rounded)


class StepsRV(WrapperRV):
    name = "heaped"
    extended_signature = "[rng],[size],(),(k),(k),()->[rng],()"
    core_axes = 1, 1, 0
    _print_name = "Heaped", "\\operatorname{Heaped}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        w, steps, minimum = parameters
        chosen = (w.cumsum(axis=-1)[..., :-1] <= uniform[0][..., None]).sum(axis=-1)
        return _report(inner, steps[chosen], uniform[1], steps, minimum)


class _Edge(NamedTuple):
    """For each step, the true value that parts the lower reports from the higher ones."""

    at: Tensor
    tie_share: Tensor
    """The probability that a true value exactly there gives a lower report."""

    def share_below(self, true: Tensor) -> Tensor:
        """Give the probability that a true value gives a lower report."""
        return pt.switch(pt.eq(true, self.at), self.tie_share, true < self.at)


class _Edges:
    """The edges on either side of a value, with the steps on a first axis."""

    def __init__(self, value: Tensor, steps: np.ndarray, minimum: float) -> None:
        self._value = as_double(value)
        if not is_discrete(value):
            self._value = pt.clip(self._value, -LARGEST_VALUE, LARGEST_VALUE)
        self._steps = steps
        self._minimum = minimum
        self._is_whole = steps.dtype.kind == "i"

    def after(self) -> _Edge:
        """Give the edge between the reports up to the value and those above it."""
        if self._is_whole:
            return self._past(pt.floor(self._value) + 0.5, 0.0)
        return self._past(self._value, TOLERANCE)

    def before(self) -> _Edge:
        """Give the edge between the reports below the value and the others."""
        if self._is_whole:
            return self._past(pt.ceil(self._value) - 0.5, 0.0)
        return self._past(self._value, -TOLERANCE)

    def _past(self, limit: Tensor, slack: float) -> _Edge:
        """Give the edge above the last report below a limit, which is moved by `slack` steps."""
        steps = in_front(self._steps.astype(float), limit)
        count = pt.floor(limit / steps + slack)
        coarse_edge = (count + 0.5) * steps
        if self._minimum == -np.inf:
            return _Edge(coarse_edge, pt.constant(0.5, dtype="float64"))

        finest = float(self._steps.min())
        fine_edge = (pt.floor(limit / finest + slack) + 0.5) * finest
        least_count = in_front(self._least_counts(), limit)
        fallback_edge = (least_count - 0.5) * steps
        falls_back = count < least_count
        at = pt.switch(falls_back, pt.minimum(fine_edge, fallback_edge), coarse_edge)
        is_tied_twice = falls_back & pt.eq(fine_edge, fallback_edge) & (steps > finest)
        return _Edge(at, as_double(pt.switch(is_tied_twice, 0.25, 0.5)))

    def _least_counts(self) -> np.ndarray:
        """Give for each step the first multiple that reaches the minimum, in steps."""
        slack = 0.0 if self._is_whole else TOLERANCE
        return np.ceil(self._minimum / self._steps - slack)


class _Rounding:
    """The probabilities of a report, of all up to it, and of all above it."""

    def __init__(
        self, value: Tensor, dist: Tensor, w: Tensor, steps: Tensor, minimum: Tensor
    ) -> None:
        require_real_distribution(dist)
        self._latent = latent_of(dist)
        self._value = pt.atleast_Nd(value, n=dist.ndim)
        self._edges = _Edges(self._value, steps.data, float(minimum.data))
        self._w = pt.moveaxis(pt.atleast_Nd(w, n=self._value.ndim + 1), -1, 0)
        sums_to_one = abs(w.sum(axis=-1) - 1) <= _SUM_TOLERANCE
        self._conditions = (w >= 0, sums_to_one, *self._latent.conditions)
        self._reach = int(steps.data.max() // 2)
        self._is_summed = self._latent.is_discrete and steps.data.max() <= _MOST_SUMMED

    def checked(self, logs: Tensor) -> Tensor:
        message = "w >= 0, sum(w) == 1, and the true value's parameters are valid"
        return check_parameters(logs, *self._conditions, msg=message)

    def _neighbours(self) -> Neighbours:
        return Neighbours(self._latent, as_whole(self._value), self._reach)

    def _averaged(self, shares: Tensor) -> Tensor:
        """Average shares by neighbour and step over the steps."""
        return (self._w * shares).sum(axis=1)

    def _log_at(self, true: Tensor, shares: Tensor) -> Tensor:
        """Give the log probability of one whole true value a step, each times its share."""
        return log_mixture(self._w * shares, self._latent.log_mass(as_whole(true)))

    def _log_window(self, low: Tensor, high: Tensor) -> Tensor:
        window = self._latent.between(low, high)
        return log_mixture(self._w * window.factor, window.log_scale)

    def log_exactly(self) -> Tensor:
        low = self._edges.before()
        high = self._edges.after()
        if not self._latent.is_discrete:
            return self._log_window(low.at, high.at)

        def share(true: Tensor) -> Tensor:
            return high.share_below(true) - low.share_below(true)

        if self._is_summed:
            neighbours = self._neighbours()
            return neighbours.log_total(self._averaged(share(neighbours.values[:, None])))
        first = pt.floor(low.at)
        last = pt.floor(high.at)
        return log_sum(
            self._log_at(first, share(first)),
            self._log_window(first, pt.maximum(last - 1, first)),
            self._log_at(last, pt.switch(last > first, share(last), 0.0)),
        )

    def log_up_to(self) -> Tensor:
        edge = self._edges.after()
        if not self._latent.is_discrete:
            return log_mixture(self._w, self._latent.log_up_to(edge.at))
        if self._is_summed:
            neighbours = self._neighbours()
            shares = edge.share_below(neighbours.values[:, None])
            return neighbours.log_total_and_below(self._averaged(shares))
        last = pt.floor(edge.at)
        lower = log_mixture(self._w, self._latent.log_up_to(last - 1))
        return log_sum(lower, self._log_at(last, edge.share_below(last)))

    def log_above(self) -> Tensor:
        edge = self._edges.after()
        if not self._latent.is_discrete:
            return log_mixture(self._w, self._latent.log_above(edge.at))
        if self._is_summed:
            neighbours = self._neighbours()
            shares = 1 - edge.share_below(neighbours.values[:, None])
            return neighbours.log_total_and_above(self._averaged(shares))
        last = pt.floor(edge.at)
        higher = log_mixture(self._w, self._latent.log_above(last))
        return log_sum(higher, self._log_at(last, 1 - edge.share_below(last)))


def _refuse_fractions(steps: Tensor, consequence: str) -> None:
    if steps.dtype != "int64":
        raise SpecificationError(
            f"With fractional steps PyMC takes the report as continuous, and {consequence}. Count "
            "the outcome in a unit in which all steps are whole numbers, such as tenths."
        )


class Steps(pm.Distribution):
    """The report of `Heaped` with `steps=`."""

    rv_type = StepsRV
    rv_op = StepsRV.rv_op
    change_dist_size = StepsRV.resized

    def support_point(
        rv: Tensor, size: Tensor, dist: Tensor, w: Tensor, steps: Tensor, minimum: Tensor
    ) -> Tensor:
        likeliest = pick(steps, w.argmax(axis=-1))
        return _report(support_point(dist), likeliest, pt.constant(0.0), steps, minimum)

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        rounding = _Rounding(as_reported(value), *parameters)
        return rounding.checked(rounding.log_exactly())

    def logcdf(value: Tensor, dist: Tensor, w: Tensor, steps: Tensor, minimum: Tensor) -> Tensor:
        if dist.owner is None:  # Only pm.Truncated asks with a placeholder.
            _refuse_fractions(steps, "pm.Truncated would lose the mass on its lower bound")
        rounding = _Rounding(value, dist, w, steps, minimum)
        return rounding.checked(rounding.log_up_to())

    def logccdf(value: Tensor, dist: Tensor, w: Tensor, steps: Tensor, minimum: Tensor) -> Tensor:
        _refuse_fractions(steps, "pm.Censored would lose the mass on its upper bound")
        rounding = _Rounding(value, dist, w, steps, minimum)
        return rounding.checked(rounding.log_above())
