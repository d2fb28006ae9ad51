"""Rounding by a table: where each true value may go, and how likely that is."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from heapbayes.distributions.latent import Latent, in_front, log_mixture, pick
from heapbayes.distributions.wrapper import WrapperRV
from heapbayes.parts.kernel import shifted
from heapbayes.validate.types import Tensor


def _whole(true: Tensor) -> Tensor:
    return pt.floor(true + 0.5).astype("int64")


def _ways(true: Tensor, chances: Tensor, shift: Tensor, table: Tensor) -> tuple[Tensor, Tensor]:
    """For true values: the chance of each way, and the report of each way and tie, on last axes.

    `table` goes by consecutive true values, ways and ties. Its first way is to tell the truth.
    """
    rows, ways = table.type.shape[0], table.type.shape[1] - 1
    row = true - table[0, 0, 0]
    is_listed, row = (row >= 0) & (row < rows), pt.clip(row, 0, rows - 1)
    at_least = [
        shifted(pick(chances[..., way], row), pt.exp(shift)) * is_listed for way in range(ways)
    ]
    each = [a - b for a, b in zip([1, *at_least], [*at_least, 0], strict=True)]
    reports = pt.switch(is_listed[..., None, None], table[row], true[..., None, None])
    return pt.stack(each, axis=-1), reports


class MovesRV(WrapperRV):
    name = "heaped"
    extended_signature = "[rng],(),(t,k),(),(t,j,i)->[rng],()"
    core_axes = 2, 0, 3
    _print_name = "Heaped", "\\operatorname{Heaped}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        chances, reports = _ways(_whole(inner), *parameters)
        way = (chances.cumsum(axis=-1)[..., :-1] <= uniform[0][..., None]).sum(axis=-1)
        _, ways, ties = parameters[-1].type.shape
        option = way * ties + (uniform[1] * ties).astype("int64")
        is_chosen = pt.eq(option[..., None, None], np.arange(ways * ties).reshape(ways, ties))
        return (reports * is_chosen).sum(axis=(-2, -1))


def _log_chance(
    value: Tensor,
    dist: Tensor,
    parameters: tuple[Tensor, ...],
    holds: Callable[..., Tensor],
    side: int,
) -> Tensor:
    """That the report `holds` against the value, as it always does far to one `side`."""
    latent, table = Latent(dist), parameters[-1].data
    value, reach = pt.atleast_Nd(value, n=dist.ndim), int(np.abs(table - table[:, :1]).max())
    whole = pt.floor(value).astype("int64")
    true = whole + in_front(np.arange(-reach, reach + 1), value)
    chances, reports = _ways(true, *parameters)
    weights = (chances * holds(reports, value[..., None, None]).mean(axis=-1)).sum(axis=-1)
    logs = latent.log_mass(true)
    if side:
        far = (
            latent.log_above(whole + reach, True)
            if side > 0
            else latent.log_up_to(whole - reach - 1, True)
        )
        logs = pt.concatenate([logs, far[None]])
        weights = pt.concatenate([weights, pt.ones_like(weights[:1])])
    conditions = parameters[0] >= 0, parameters[0] <= 1 + 1e-12
    return check_parameters(log_mixture(weights, logs), *conditions, msg="0 <= chances <= 1")


class Moves(pm.Distribution):
    rv_type, rv_op, change_dist_size = MovesRV, MovesRV.rv_op, MovesRV.resized

    def support_point(rv: Tensor, dist: Tensor, *parameters: Tensor) -> Tensor:
        return MovesRV.draw(Latent(dist).typical, pt.full((2,), 0.5), *parameters)

    def logp(value: Tensor, dist: Tensor, *parameters: Tensor) -> Tensor:
        return _log_chance(value, dist, parameters, pt.eq, 0)

    def logcdf(value: Tensor, dist: Tensor, *parameters: Tensor) -> Tensor:
        return _log_chance(value, dist, parameters, pt.le, -1)

    def logccdf(value: Tensor, dist: Tensor, *parameters: Tensor) -> Tensor:
        return _log_chance(value, dist, parameters, pt.gt, 1)
