"""`Heaped`, which rounds the draws of any PyMC distribution."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.util import check_dist_not_registered

from heapbayes.distributions.moves import Moves, MovesRV
from heapbayes.distributions.recipe import is_discrete, is_univariate
from heapbayes.distributions.reports import PossibleReports
from heapbayes.distributions.steps import Steps, StepsRV
from heapbayes.distributions.tensors import as_double
from heapbayes.errors import SpecificationError
from heapbayes.parts.heaps import Heaps
from heapbayes.validate.options import positive_numbers
from heapbayes.validate.types import Tensor

_FORMS = "steps= and w=; heaps=, p= and q=; or destinations= and chances="


class _Table(NamedTuple):
    """A way of rounding, as `destinations=`, `chances=` and `start=` give it."""

    destinations: Any
    chances: Any
    start: int


def _require_distribution(dist: Any) -> None:
    if not is_univariate(dist):
        raise SpecificationError(
            "The law of the true value must be a univariate distribution from .dist(), such as "
            "pm.NegativeBinomial.dist(mu=mu, alpha=alpha)."
        )
    check_dist_not_registered(dist)


def _require_one_form(*forms: tuple[Any, ...], has_shifted_steps: bool) -> None:
    """Each form lists its arguments, and cannot do without the first."""
    used = [form for form in forms if any(argument is not None for argument in form)]
    if len(used) != 1 or used[0][0] is None or has_shifted_steps:
        raise SpecificationError(
            f"Give one way of rounding: {_FORMS}. Only the last two take shift=."
        )


def _last_length(tensor: Tensor) -> int:
    """Give the length of the last axis, or zero for a scalar."""
    if tensor.ndim == 0:
        return 0
    if tensor.type.shape[-1] is not None:
        return tensor.type.shape[-1]
    return int(tensor.shape[-1].eval(mode="FAST_COMPILE"))


def _read_minimum(minimum: Any) -> float:
    if minimum is None:
        return -np.inf
    is_number = isinstance(minimum, numbers.Real) and not isinstance(minimum, bool)
    if not (is_number and np.isfinite(minimum)):
        raise SpecificationError(
            f"minimum must be one finite number, such as 1, but {minimum!r} was given."
        )
    return float(minimum)


def _by_steps(dist: Tensor, steps: Any, w: Any, minimum: float, **options: Any) -> Tensor:
    sizes = np.array(positive_numbers("steps", steps), dtype=float)
    if not (sizes % 1).any():
        sizes = sizes.astype(np.int64)
    elif is_discrete(dist):
        raise SpecificationError("A discrete distribution takes steps that are whole numbers.")
    if w is None:
        w = [1.0]
    w = as_double(w)
    if len(sizes) == 0 or _last_length(w) != len(sizes):
        raise SpecificationError(
            f"w needs a last axis with a chance for each of the {len(sizes)} steps, such as "
            f'pm.Dirichlet("w", np.ones({len(sizes)})). A step of 1 stands for no rounding.'
        )
    return Steps.dist([dist, w, pt.constant(sizes), pt.constant(np.float64(minimum))], **options)


def _by_distance(name: str, given: Any, reach: int) -> Tensor:
    """Give `p` or `q` with the distances from a heap on the last axis."""
    if given is None:
        raise SpecificationError(f"heaps= needs {name}=, the chance of moving to a heap.")
    probabilities = as_double(given)
    length = _last_length(probabilities)
    if length == reach:
        return probabilities
    if reach > 1 and length > 1:
        raise SpecificationError(
            f"{name} needs a last axis with a chance for each distance from 1 to {reach}. For one "
            f"chance a record, pass {name}[:, None]."
        )
    if length != 1:
        probabilities = probabilities[..., None]
    return pt.repeat(probabilities, reach, axis=-1)


def _moving(name: str, given: Any, reach: int, distances: np.ndarray) -> Tensor:
    """Give each true value's probability of moving, which is zero at a distance up to zero."""
    if reach == 0:
        return pt.zeros(len(distances))
    probabilities = _by_distance(name, given, reach)[..., np.maximum(distances, 1) - 1]
    return probabilities * (distances > 0)


def _table_of(heaps: Any, p: Any, q: Any) -> _Table:
    if not isinstance(heaps, Heaps):
        raise SpecificationError(f"heaps must be like hb.Heaps([5, 10, 15]), not {heaps!r}.")
    reach_below = max(heaps.below)
    reach_above = max(heaps.above)
    if heaps.symmetric:
        if q is not None:
            raise SpecificationError("These heaps are symmetric, so q is p. Leave out q=.")
        q = p
        reach_below = reach_above = max(reach_below, reach_above)
    start = heaps.at[0] - heaps.below[0]
    true = np.arange(start, heaps.at[-1] + heaps.above[-1] + 1)
    destinations = true.copy()
    for heap, below, above in zip(heaps.at, heaps.below, heaps.above, strict=True):
        destinations[(true >= heap - below) & (true <= heap + above)] = heap
    up = _moving("p", p, reach_below, destinations - true)
    down = _moving("q", q, reach_above, true - destinations)
    return _Table(destinations[:, None, None], (up + down)[..., None], start)


def _by_table(dist: Tensor, table: _Table, shift: Any, minimum: float, **options: Any) -> Tensor:
    destinations = np.asarray(table.destinations)
    has_whole_reports = destinations.ndim == 3 and destinations.dtype.kind in "iu"
    if not has_whole_reports or table.chances is None or as_double(table.chances).ndim < 2:
        raise SpecificationError(
            "destinations must be whole numbers by true value, way and tie, and chances must have "
            "the true values and the ways as its last two axes."
        )
    true = table.start + np.arange(len(destinations))[:, None, None]
    destinations = np.where(destinations < minimum, true, destinations)
    truthful = np.broadcast_to(true, destinations[:, :1].shape)
    reports = np.concatenate([truthful, destinations], axis=1).astype(np.int64)
    if shift is None:
        shift = 0.0
    parameters = [dist, as_double(table.chances), as_double(shift), pt.constant(reports)]
    return Moves.dist(parameters, **options)


class Heaped(pm.Distribution):
    """The rounded report of a true value that has any PyMC distribution.

    It wraps a distribution as `pm.Censored` does. That may be discrete or continuous, and needs a
    `logcdf`. Give the rounding in one of three ways. Probabilities are any tensors, and their
    leading axes may run over the records.

    Parameters
    ----------
    name : str
        The variable's name. `Heaped.dist(dist, ...)` gives one without a name.
    dist : tensor
        The distribution of the true value, from `.dist()`.
    steps : sequence of float, optional
        The report is the nearest multiple of one of these, zero included. Ties split evenly.
    w : tensor, optional
        `w[..., k]` is the probability of using `steps[k]`.
    heaps : Heaps, optional
        `Heaps`. A continuous value is first rounded to a whole number.
    p : tensor, optional
        `p[..., l - 1]` is the probability that a value l below a heap moves up to it. With a reach
        of one, that last axis may be left out.
    q : tensor, optional
        The same for a value above a heap.
    destinations : array of int, optional
        For any other scheme, the report by true value, way of rounding and equally likely tie. The
        true values run from `start`, and all others stay as they are.
    chances : tensor, optional
        `chances[..., t, k]` is the probability that true value t takes way k or a later one.
    start : int, default 0
        The first true value of `destinations`.
    shift : tensor, optional
        Added to the logit of each of `p`, `q` or `chances`.
    minimum : float, optional
        Whoever would round to below this uses the finest step instead, or without `steps` tells
        the truth. With `minimum=1`, a smoker of two a day who counts in tens says two and not zero.
    **kwargs
        PyMC's own, such as `observed`, `dims` and `shape`.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     true = pm.Poisson.dist(pm.Gamma("mean", mu=12, sigma=6))
    ...     w = pm.Dirichlet("w", [1, 1])
    ...     report = hb.Heaped("report", true, steps=[1, 5], w=w, observed=[10, 15, 7, 10])
    >>> model.observed_RVs
    [report]
    """

    def __new__(cls, name: str, dist: Tensor, **kwargs: Any) -> Tensor:
        if kwargs.get("observed") is not None:
            steps = kwargs.get("steps")
            if steps is not None:
                steps = positive_numbers("steps", steps)
            PossibleReports(steps, _read_minimum(kwargs.get("minimum"))).watch(kwargs["observed"])
        return super().__new__(cls, name, dist, **kwargs)

    @classmethod
    def dist(
        cls,
        dist: Tensor,
        *,
        steps: Sequence[float] | None = None,
        w: Any = None,
        heaps: Heaps | None = None,
        p: Any = None,
        q: Any = None,
        destinations: Any = None,
        chances: Any = None,
        start: int = 0,
        shift: Any = None,
        minimum: float | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Give the distribution without a name, as `pm.Censored` and `pm.Truncated` take it.

        Parameters
        ----------
        dist : tensor
            The distribution of the true value, from `.dist()`.
        steps : sequence of float, optional
            The report is the nearest multiple of one of these, zero included. Ties split evenly.
        w : tensor, optional
            `w[..., k]` is the probability of using `steps[k]`.
        heaps : Heaps, optional
            `Heaps`. A continuous value is first rounded to a whole number.
        p : tensor, optional
            `p[..., l - 1]` is the probability that a value l below a heap moves up to it. With a
            reach of one, that last axis may be left out.
        q : tensor, optional
            The same for a value above a heap.
        destinations : array of int, optional
            For any other scheme, the report by true value, way of rounding and equally likely tie.
            The true values run from `start`, and all others stay as they are.
        chances : tensor, optional
            `chances[..., t, k]` is the probability that true value t takes way k or a later one.
        start : int, default 0
            The first true value of `destinations`.
        shift : tensor, optional
            Added to the logit of each of `p`, `q` or `chances`.
        minimum : float, optional
            Whoever would round to below this uses the finest step instead, or without `steps`
            tells the truth.
        **kwargs
            PyMC's own, such as `observed`, `dims` and `shape`.

        Returns
        -------
        tensor
            A random variable that belongs to no model.
        """
        _require_distribution(dist)
        _require_one_form(
            (steps, w),
            (heaps, p, q),
            (destinations, chances),
            has_shifted_steps=steps is not None and shift is not None,
        )
        lowest = _read_minimum(minimum)
        if steps is not None:
            return _by_steps(dist, steps, w, lowest, **kwargs)
        table = _Table(destinations, chances, start) if heaps is None else _table_of(heaps, p, q)
        return _by_table(dist, table, shift, lowest, **kwargs)


Heaped.register(StepsRV)
Heaped.register(MovesRV)
