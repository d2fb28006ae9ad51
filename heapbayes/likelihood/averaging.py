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
"""One for each group of people, such as the treated."""

_MOST_NODES = 40
_FEWEST_NODES = 4
_NODES_OF_ALL_GROUPS = 400
"""Each node of each group costs one evaluation of the summary."""
_SHIFT_BINS = 5
_ROWS_AT_ONCE = 10_000
_STEP = 1e-3
"""Of a finite difference, in standard errors."""


def _nodes(index: Floats, count: int) -> Floats:
    """At most so many values of the index. Quantiles follow the bulk, and even steps the tails."""
    distinct = np.unique(index)
    if len(distinct) <= count:
        return distinct
    levels = np.linspace(0, 1, count // 2)
    quantiles = np.quantile(index, levels)
    even_steps = distinct[0] + np.ptp(distinct) * levels
    return np.unique(np.r_[quantiles, even_steps])


def _binned(shift: Floats) -> tuple[Ints, Floats]:
    """Each row's bin, among a few of equal size, and the mean shift in each bin."""
    cuts = np.quantile(shift, np.arange(1, _SHIFT_BINS) / _SHIFT_BINS)
    bin_of_row = np.searchsorted(cuts, shift)
    sizes = np.bincount(bin_of_row, minlength=_SHIFT_BINS)
    return bin_of_row, np.bincount(bin_of_row, shift, _SHIFT_BINS) / np.maximum(sizes, 1)


def _shared_out(
    block: Ints, n_blocks: int, terms: Sequence[tuple[Floats, float]], nodes: Floats
) -> Iterator[tuple[slice, Floats]]:
    """For runs of rows, each row's share in every node. Each block has its own copy of them."""
    for first in range(0, len(block), _ROWS_AT_ONCE):
        run = slice(first, first + _ROWS_AT_ONCE)
        first_column = block[run] * len(nodes)
        row = np.arange(len(first_column))
        shares = np.zeros((len(row), n_blocks * len(nodes)))
        for index, coefficient in terms:
            position = np.interp(index[run], nodes, np.arange(len(nodes)))
            left = position.astype(np.intp)
            right = np.minimum(left + 1, len(nodes) - 1)
            shares[row, first_column + left] += coefficient * (1 - position + left)
            shares[row, first_column + right] += coefficient * (position - left)
        yield run, shares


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
    # A block is a group, or one bin of the shift within a group.
    n_groups = int(group.max()) + 1
    n_bins = 1
    block = group
    bin_shifts = None
    if shift is not None:
        n_bins = _SHIFT_BINS
        bin_of_row, bin_shifts = _binned(shift)
        block = group * n_bins + bin_of_row
    n_blocks = n_groups * n_bins
    n_nodes = int(np.clip(_NODES_OF_ALL_GROUPS // n_blocks, _FEWEST_NODES, _MOST_NODES))
    nodes = _nodes(np.concatenate([index for index, _ in terms]), n_nodes)

    totals = np.zeros(n_blocks * len(nodes))
    for run, rows in _shared_out(block, n_blocks, terms, nodes):
        totals += sample_design.row_weights[run] @ rows
    mean_shares = totals / sample_design.nobs
    by_row = replace(sample_design, pattern=np.arange(len(group)))
    deviations = (
        (run, rows - mean_shares) for run, rows in _shared_out(block, n_blocks, terms, nodes)
    )
    covariance = by_row.variance_of_total(deviations) / sample_design.nobs**2

    node_index = np.tile(nodes, n_bins)
    node_shift = None if bin_shifts is None else bin_shifts.repeat(len(nodes))

    def summary_at(shares: Floats) -> Floats:
        by_group = shares.reshape(n_groups, -1)
        return summary([Subsample(node_index, node_shift, in_group) for in_group in by_group])

    # The delta method, along each direction of a root of the shares' covariance.
    centre = summary_at(mean_shares)
    steps = root_of(covariance) * _STEP
    changes = [(summary_at(mean_shares + step) - centre) / _STEP for step in steps]
    root = np.nan_to_num(np.reshape(changes, (-1, len(centre))))
    return SamplingVariance.of_roots(np.linalg.norm(root, axis=0), lambda: [root])
