"""The error that an average over the sample owes to which people were sampled.

A person enters such an average through one number, the linear index. Each person is therefore
shared out between two neighbouring nodes, and the design gives the covariance of the nodes'
shares. Given the covariates the scores have mean zero, so this variance adds to the parameters'.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heapbayes.likelihood.structure import Structure
from heapbayes.results.sampling import SamplingVariance, root_of
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Ints


@dataclass(frozen=True)
class Subsample:
    """Some people: their linear indices, the shifts of their rounding, and their weights."""

    index: Floats
    shift: Floats | None
    shares: Floats

    @classmethod
    def of(cls, structure: Structure, theta: Floats, x: Floats, shares: Floats) -> "Subsample":
        return cls(structure.index(theta, x), structure.shift(theta, x), shares)


type Sample = Sequence[Subsample]
"""One for each group of people, such as an arm."""

_NODES = 40
_NODES_OF_ALL_GROUPS = 400
_SHIFT_BINS = 5
_ROWS_AT_ONCE = 10_000
_STEP = 1e-3


def _nodes(index: Floats, count: int) -> Floats:
    """Quantiles follow the bulk, and even steps follow the tails."""
    if len(distinct := np.unique(index)) <= count:
        return distinct
    levels = np.linspace(0, 1, count // 2)
    return np.unique(np.r_[np.quantile(index, levels), distinct[0] + np.ptp(distinct) * levels])


def sampling_errors(
    sample_design: SampleDesign,
    group: Ints,
    terms: Sequence[tuple[Floats, float]],
    summary: Callable[[Sample], Floats],
    shift: Floats | None = None,
) -> SamplingVariance:
    """How `summary` varies when other people are drawn and the parameters stay.

    Each row of the data belongs to a `group`, counted from 0, and has an index in each of
    `terms`, which also give that index a coefficient: 1 for a mean, −1 and 1 for a difference.
    Where the rounding has a `shift`, a few bins of it stand for its values.
    """
    bins = 1 if shift is None else _SHIFT_BINS
    groups, shifts = (int(group.max()) + 1) * bins, None
    if shift is not None:
        own = np.searchsorted(np.quantile(shift, np.arange(1, bins) / bins), shift)
        shifts = np.bincount(own, shift, bins) / np.maximum(np.bincount(own, minlength=bins), 1)
        group = group * bins + own
    count = int(np.clip(_NODES_OF_ALL_GROUPS // groups, 4, _NODES))
    nodes = _nodes(np.concatenate([index for index, _ in terms]), count)
    size = groups * len(nodes)

    def shared_out() -> Iterator[tuple[slice, Floats]]:
        for first in range(0, len(group), _ROWS_AT_ONCE):
            run = slice(first, first + _ROWS_AT_ONCE)
            rows = np.zeros((len(group[run]), size))
            each, opening = np.arange(len(rows)), group[run] * len(nodes)
            for index, coefficient in terms:
                place = np.interp(index[run], nodes, np.arange(len(nodes)))
                left = place.astype(np.intp)
                right = np.minimum(left + 1, len(nodes) - 1)
                rows[each, opening + left] += coefficient * (1 - place + left)
                rows[each, opening + right] += coefficient * (place - left)
            yield run, rows

    shares = np.asarray(sum(sample_design.row_weights[run] @ rows for run, rows in shared_out()))
    shares = shares / sample_design.nobs
    by_row = replace(sample_design, pattern=np.arange(len(group)))
    variance = by_row.variance_of_total((run, rows - shares) for run, rows in shared_out())

    def at(moved: Floats) -> Floats:
        index, each = np.tile(nodes, bins), None if shifts is None else shifts.repeat(len(nodes))
        return summary([Subsample(index, each, part) for part in moved.reshape(groups // bins, -1)])

    centre, steps = at(shares), root_of(variance / sample_design.nobs**2) * _STEP
    changes = [(at(shares + step) - centre) / _STEP for step in steps]
    root = np.nan_to_num(np.reshape(changes, (-1, len(centre))))
    return SamplingVariance.of_roots(np.linalg.norm(root, axis=0), lambda: [root])
