"""`Heaped`, which rounds the draws of any PyMC distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from heapbayes.distributions.latent import Latent
from heapbayes.distributions.moves import Moves, MovesRV
from heapbayes.distributions.steps import Steps, StepsRV
from heapbayes.distributions.wrapper import require_distribution
from heapbayes.errors import DataError, SpecificationError
from heapbayes.parts.heaps import Heaps
from heapbayes.validate.options import positive_numbers
from heapbayes.validate.types import Tensor

_FORMS = "steps= and w=; heaps=, p= and q=; or destinations= and chances="


def _tensor(given: Any) -> Tensor:
    found = pt.as_tensor(given)
    return found if found.dtype == "float64" else found.astype("float64")


def _last_length(tensor: Tensor) -> int:
    if not tensor.ndim:
        return 0
    known = tensor.type.shape[-1]
    return int(tensor.shape[-1].eval(mode="FAST_COMPILE")) if known is None else known


def _read_steps(steps: Any) -> np.ndarray:
    sizes = np.array(positive_numbers("steps", steps), dtype=float)
    return sizes if (sizes % 1).any() else sizes.astype(np.int64)


def _by_steps(dist: Tensor, steps: Any, w: Any, **options: Any) -> Tensor:
    sizes = _read_steps(steps)
    if sizes.dtype.kind == "f" and Latent(dist).is_discrete:
        raise SpecificationError("A discrete distribution takes steps that are whole numbers.")
    chances = _tensor([1.0] if w is None and len(sizes) == 1 else 0.0 if w is None else w)
    if not len(sizes) or _last_length(chances) != len(sizes):
        raise SpecificationError(
            f"w needs a last axis with a chance for each of the {len(sizes)} steps, such as "
            f'pm.Dirichlet("w", np.ones({len(sizes)})). A step of 1 stands for no rounding.'
        )
    return Steps.dist([dist, chances, pt.constant(sizes)], **options)


def _by_distance(name: str, given: Any, reach: int) -> Tensor:
    """With the distances from a heap on the last axis."""
    if given is None:
        raise SpecificationError(f"heaps= needs {name}=, the chance of moving to a heap.")
    chances = _tensor(given)
    if _last_length(chances) == reach:
        return chances
    if reach > 1 and _last_length(chances) > 1:
        raise SpecificationError(
            f"{name} needs a last axis with a chance for each distance from 1 to {reach}. For one "
            f"chance a record, pass {name}[:, None]."
        )
    return pt.repeat(chances if _last_length(chances) == 1 else chances[..., None], reach, axis=-1)


def _table_of(heaps: Any, p: Any, q: Any) -> tuple[np.ndarray, Tensor, int]:
    if not isinstance(heaps, Heaps):
        raise SpecificationError(f"heaps must be like hb.Heaps([5, 10, 15]), not {heaps!r}.")
    ups, downs = max(heaps.below), max(heaps.above)
    if heaps.symmetric:
        if q is not None:
            raise SpecificationError("These heaps are symmetric, so q is p. Leave out q=.")
        ups = downs = max(ups, downs)
    start = heaps.at[0] - heaps.below[0]
    true = np.arange(start, heaps.at[-1] + heaps.above[-1] + 1)
    destinations = true.copy()
    for heap, below, above in zip(heaps.at, heaps.below, heaps.above, strict=True):
        destinations[(true >= heap - below) & (true <= heap + above)] = heap
    gaps, chances = destinations - true, pt.zeros(len(true))
    for name, given, reach, side in (
        ("p", p, ups, 1),
        ("q", p if heaps.symmetric else q, downs, -1),
    ):
        if reach:
            distance = np.maximum(side * gaps, 1) - 1
            chances = chances + _by_distance(name, given, reach)[..., distance] * (side * gaps > 0)
    return destinations[:, None, None], chances[..., None], start


def _by_table(
    dist: Tensor, destinations: Any, chances: Any, start: int, shift: Any, **options: Any
) -> Tensor:
    table = np.asarray(destinations)
    if (
        table.ndim != 3
        or table.dtype.kind not in "iu"
        or chances is None
        or _tensor(chances).ndim < 2
    ):
        raise SpecificationError(
            "destinations must be whole numbers by true value, way and tie, and chances must have "
            "the true values and the ways as its last two axes."
        )
    truth = np.broadcast_to(start + np.arange(len(table))[:, None, None], table[:, :1].shape)
    whole = pt.constant(np.concatenate([truth, table], axis=1).astype(np.int64))
    return Moves.dist([dist, _tensor(chances), _tensor(shift), whole], **options)


def _check_reports(observed: Any, steps: Any) -> None:
    """PyMC would cut a fraction off in silence."""
    values = np.asarray(observed.get_value() if hasattr(observed, "get_value") else observed)
    if values.dtype.kind not in "iuf":
        return
    values = values[
        np.isfinite(values) & ~np.ma.getmaskarray(np.ma.array(values, mask=np.ma.getmask(observed)))
    ]
    sizes = _read_steps([1] if steps is None else steps)
    counts = values[:, None] / sizes
    if len(odd := values[(np.abs(counts - counts.round()) > 1e-6).all(axis=1)]):
        remedy = "Round them first." if steps is None else "Add the unit of the reports to steps=."
        raise DataError(
            f"{len(odd):,} of the reports, such as {odd[0]:g}, are no multiple of "
            f"{' or '.join(f'{size:g}' for size in sizes)}, so they would be impossible. {remedy}"
        )


class Heaped(pm.Distribution):
    """The rounded report of a true value that has any PyMC distribution.

    It wraps a distribution as `pm.Censored` does. That may be discrete or continuous, and needs a
    `logcdf`. Give the rounding in one of three ways. Chances are any tensors, and their leading
    axes may run over the records.

    Parameters
    ----------
    name : str
        The variable's name. `Heaped.dist(dist, ...)` gives one without a name.
    dist : tensor
        The law of the true value, from `.dist()`.
    steps : sequence of float, optional
        The report is the nearest multiple of one of these, zero included. Ties split evenly.
    w : tensor, optional
        `w[..., k]` is the chance of using `steps[k]`.
    heaps : Heaps, optional
        `Heaps`. A continuous value is first rounded to a whole number.
    p : tensor, optional
        `p[..., l - 1]` is the chance that a value l below a heap moves up to it. With a reach of
        one, that last axis may be left out.
    q : tensor, optional
        The same for a value above a heap.
    destinations : array of int, optional
        For any other scheme, the report by true value, way of rounding and equally likely tie. The
        true values run from `start`, and all others stay as they are.
    chances : tensor, optional
        `chances[..., t, k]` is the chance that the t-th true value takes way k or a later one.
    start : int, default 0
        The first true value of `destinations`.
    shift : tensor, optional
        Added to the logit of each of `p`, `q` or `chances`.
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
            _check_reports(kwargs["observed"], kwargs.get("steps"))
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
        **kwargs: Any,
    ) -> Tensor:
        """The same distribution without a name, for `pm.logp`, `pm.draw` or `pm.Censored`.

        Parameters
        ----------
        dist : tensor
            The law of the true value, from `.dist()`.
        steps : sequence of float, optional
            The report is the nearest multiple of one of these, zero included. Ties split evenly.
        w : tensor, optional
            `w[..., k]` is the chance of using `steps[k]`.
        heaps : Heaps, optional
            `Heaps`. A continuous value is first rounded to a whole number.
        p : tensor, optional
            `p[..., l - 1]` is the chance that a value l below a heap moves up to it. With a reach
            of one, that last axis may be left out.
        q : tensor, optional
            The same for a value above a heap.
        destinations : array of int, optional
            For any other scheme, the report by true value, way of rounding and equally likely tie.
            The true values run from `start`, and all others stay as they are.
        chances : tensor, optional
            `chances[..., t, k]` is the chance that the t-th true value takes way k or a later one.
        start : int, default 0
            The first true value of `destinations`.
        shift : tensor, optional
            Added to the logit of each of `p`, `q` or `chances`.
        **kwargs
            PyMC's own, such as `observed`, `dims` and `shape`.

        Returns
        -------
        tensor
            A random variable that belongs to no model.
        """
        require_distribution(dist)
        forms = (steps, w), (heaps, p, q), (destinations, chances)
        given = [form for form in forms if any(one is not None for one in form)]
        if len(given) != 1 or given[0][0] is None or not (steps is None or shift is None):
            raise SpecificationError(
                f"Give one way of rounding: {_FORMS}. Only the last two take shift=."
            )
        if steps is not None:
            return _by_steps(dist, steps, w, **kwargs)
        if heaps is not None:
            destinations, chances, start = _table_of(heaps, p, q)
        return _by_table(
            dist, destinations, chances, start, 0.0 if shift is None else shift, **kwargs
        )


Heaped.register(StepsRV)
Heaped.register(MovesRV)
