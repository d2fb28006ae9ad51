"""Rounding by a table: where each true value may go, and how likely that is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import support_point

from heapbayes.distributions.compound import latent_of
from heapbayes.distributions.latent import Neighbours
from heapbayes.distributions.reports import as_reported
from heapbayes.distributions.tensors import as_whole, pick
from heapbayes.distributions.wrapper import WrapperRV, require_real_distribution
from heapbayes.parts.kernel import shifted
from heapbayes.validate.types import Tensor

_ROUNDING_ERROR = 1e-12
"""A probability that was summed from parts may exceed one by this much."""


class _Ways(NamedTuple):
    """The ways in which true values may be reported, of which the first is to tell the truth."""

    probabilities: Tensor
    """The ways are on the last axis."""
    reports: Tensor
    """The ways and their equally likely ties are on the last two axes."""


def _ways(true: Tensor, at_least: Tensor, shift: Tensor, table: Tensor) -> _Ways:
    """Look up true values in a table of reports by consecutive true value, way and tie.

    `at_least[..., t, k]` is the probability of the k-th way of rounding or a later one.
    """
    n_rows, n_ways, _ = table.type.shape
    row = true - table[0, 0, 0]
    is_listed = (row >= 0) & (row < n_rows)
    row = pt.clip(row, 0, n_rows - 1)
    probabilities = []
    remaining = 1
    for way in range(n_ways - 1):
        later = shifted(pick(at_least[..., way], row), pt.exp(shift)) * is_listed
        probabilities.append(remaining - later)
        remaining = later
    reports = pt.switch(is_listed[..., None, None], table[row], true[..., None, None])
    return _Ways(pt.stack([*probabilities, remaining], axis=-1), reports)


class MovesRV(WrapperRV):
    name = "heaped"
    extended_signature = "[rng],[size],(),(t,k),(),(t,j,i)->[rng],()"
    core_axes = 2, 0, 3
    _print_name = "Heaped", "\\operatorname{Heaped}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        at_least, shift, table = parameters
        _, n_ways, n_ties = table.type.shape
        ways = _ways(pt.floor(inner + 0.5).astype("int64"), at_least, shift, table)
        way = (ways.probabilities.cumsum(axis=-1)[..., :-1] <= uniform[0][..., None]).sum(axis=-1)
        tie = (uniform[1] * n_ties).astype("int64")
        options = np.arange(n_ways * n_ties).reshape(n_ways, n_ties)
        is_chosen = pt.eq((way * n_ties + tie)[..., None, None], options)
        return (ways.reports * is_chosen).sum(axis=(-2, -1))


class _Sources:
    """The true values from which a report may have come, and their ways of being reported."""

    def __init__(
        self, value: Tensor, dist: Tensor, at_least: Tensor, shift: Tensor, table: Tensor
    ) -> None:
        require_real_distribution(dist)
        latent = latent_of(dist)
        reach = int(np.abs(table.data - table.data[:, :1]).max())
        self._value = pt.atleast_Nd(value, n=dist.ndim)
        self.neighbours = Neighbours(latent, as_whole(self._value), reach)
        self._ways = _ways(self.neighbours.values, at_least, shift, table)
        self._conditions = (at_least >= 0, at_least <= 1 + _ROUNDING_ERROR, *latent.conditions)

    def weights(self, compare: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Give for each neighbour the probability that `compare(its report, the value)` holds."""
        share_of_ties = compare(self._ways.reports, self._value[..., None, None]).mean(axis=-1)
        return (self._ways.probabilities * share_of_ties).sum(axis=-1)

    def checked(self, logs: Tensor) -> Tensor:
        message = "0 <= chances <= 1, and the true value's parameters are valid"
        return check_parameters(logs, *self._conditions, msg=message)


class Moves(pm.Distribution):
    """The report of `Heaped` with `heaps=` or `destinations=`."""

    rv_type = MovesRV
    rv_op = MovesRV.rv_op
    change_dist_size = MovesRV.resized

    def support_point(rv: Tensor, size: Tensor, dist: Tensor, *parameters: Tensor) -> Tensor:
        return MovesRV.draw(support_point(dist), pt.full((2,), 0.5), *parameters)

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        sources = _Sources(as_reported(value), *parameters)
        return sources.checked(sources.neighbours.log_total(sources.weights(pt.eq)))

    def logcdf(value: Tensor, *parameters: Tensor) -> Tensor:
        sources = _Sources(value, *parameters)
        return sources.checked(sources.neighbours.log_total_and_below(sources.weights(pt.le)))

    def logccdf(value: Tensor, *parameters: Tensor) -> Tensor:
        sources = _Sources(value, *parameters)
        return sources.checked(sources.neighbours.log_total_and_above(sources.weights(pt.gt)))
