"""Every pair of a unit's periods, and the pairs of cuts at which it switches.

A pair switches at cuts (c, c′) if exactly one of y* ≥ c in the first period and y*′ ≥ c′ in the
second holds. Which cuts those are depends on its two brackets alone, so pairs are sorted into
cells by their brackets, and nothing of the size of pairs × cuts² is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from heapbayes.errors import DataError
from heapbayes.families.panel.brackets import Brackets, Schemes
from heapbayes.validate import limits
from heapbayes.validate.types import Floats, Ints

_TERMS_AT_ONCE = 30_000
"""A block of so many switches stays in the processor's cache."""
_OTHER_ARRAYS = 8
"""About how many numbers a pair needs besides its covariates."""


class Switches(NamedTuple):
    """The pairs of cuts at which a pair of periods switches, with equal ones merged."""

    sign: Floats
    """1 for a switch upwards and −1 for one downwards."""
    gap: Floats
    """c′ − c."""
    times: Floats
    """The number of pairs of cuts with this sign and gap."""


@lru_cache(maxsize=128)
def _switches(
    earlier_cuts: tuple[float, ...], later_cuts: tuple[float, ...], earlier: int, later: int
) -> Switches:
    """The switches of a move from the interval `earlier` to the interval `later`."""
    upwards = np.subtract.outer(later_cuts[:later], earlier_cuts[earlier:])
    downwards = np.subtract.outer(later_cuts[later:], earlier_cuts[:earlier])
    up_gaps, up_times = np.unique(upwards, return_counts=True)
    down_gaps, down_times = np.unique(downwards, return_counts=True)
    return Switches(
        sign=np.repeat([1.0, -1.0], [len(up_gaps), len(down_gaps)]),
        gap=np.concatenate([up_gaps, down_gaps], dtype=float),
        times=np.concatenate([up_times, down_times], dtype=float),
    )


def pair_rows(unit: Ints, period: Ints, n_variables: int) -> Ints:
    """The earlier and the later row of each pair, as two rows."""
    sizes = np.bincount(unit)
    n_pairs = int(sizes @ (sizes - 1)) // 2
    if n_pairs * (n_variables + _OTHER_ARRAYS) > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"The panel has {n_pairs:,} pairs of periods, too many to hold in memory; one unit has "
            f"{sizes.max():,} rows. Check unit=, or use fewer periods."
        )
    # In order of unit and period, each row is paired with every later row of its unit.
    order = np.lexsort((period, unit))
    position = np.arange(len(unit))
    n_later_rows = np.cumsum(sizes).repeat(sizes) - position - 1
    earlier = position.repeat(n_later_rows)
    first_pair = np.cumsum(n_later_rows) - n_later_rows
    lag = np.arange(n_pairs) - first_pair[earlier] + 1
    return order[[earlier, earlier + lag]]


def _cell_keys(scheme: Ints, band: Ints, cuts: Schemes) -> Ints:
    """A number for each pair, which is equal for pairs with the same two brackets."""
    n_bands = max(map(len, cuts)) + 1
    earlier, later = scheme * n_bands + band
    return earlier * (n_bands * len(cuts)) + later


@dataclass(frozen=True)
class Pairs:
    """Arrays have one column for each pair; `scheme` and `band` have a row for each period."""

    unit: Ints
    change: Floats
    """The later covariates less the earlier."""
    scale: Floats
    """The variables of the log scale, starting with a row of ones."""
    scheme: Ints
    band: Ints
    cuts: Schemes
    span: float = 1.0
    """The unit in which gaps are given."""

    @classmethod
    def of(cls, rows: Ints, unit: Ints, brackets: Brackets, x: Floats, scale_x: Floats) -> "Pairs":
        """The pairs of `pair_rows`, sorted into cells. The other arguments go by row."""
        keys = _cell_keys(brackets.scheme[rows], brackets.band[rows], brackets.cuts)
        rows = rows[:, np.argsort(keys, kind="stable")]
        earlier, later = rows
        return cls(
            unit=unit[earlier],
            change=x.take(later, axis=1) - x.take(earlier, axis=1),
            scale=scale_x.take(earlier, axis=1),
            scheme=brackets.scheme[rows],
            band=brackets.band[rows],
            cuts=brackets.cuts,
        )

    @cached_property
    def _cell_indptr(self) -> list[int]:
        keys = _cell_keys(self.scheme, self.band, self.cuts)
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return [*starts.tolist(), len(keys)]

    def blocks(self) -> Iterator[tuple[slice, Switches]]:
        """Runs of pairs that share their switches. Pairs that never switch are left out."""
        for start, stop in pairwise(self._cell_indptr):
            before, after = self.scheme[:, start]
            earlier, later = self.band[:, start].tolist()
            switches = _switches(self.cuts[before], self.cuts[after], earlier, later)
            if not len(switches.sign):
                continue
            switches = switches._replace(gap=switches.gap / self.span)
            size = max(_TERMS_AT_ONCE // len(switches.sign), 1)
            for first in range(start, stop, size):
                yield slice(first, min(first + size, stop)), switches

    def all_switches(self) -> tuple[Ints, Switches]:
        """The pair of every switch, and all switches in one list."""
        pair_by_block = []
        switches_by_block = []
        for run, switches in self.blocks():
            pair = np.arange(run.start, run.stop)
            pair_by_block.append(pair.repeat(len(switches.sign)))
            switches_by_block.append(np.tile(np.array(switches), len(pair)))
        sign, gap, times = np.concatenate(switches_by_block, axis=1)
        return np.concatenate(pair_by_block), Switches(sign, gap, times)

    def midpoints(self) -> Floats:
        """The middle of each bracket in units of `span`. An open one is given a typical width."""
        midpoints = np.zeros(self.band.shape)
        for i, cuts in enumerate(self.cuts):
            width = self.span / max(len(cuts) - 1, 1)
            edges = np.r_[cuts[0] - width, cuts, cuts[-1] + width] / self.span
            by_band = (edges[1:] + edges[:-1]) / 2
            in_scheme = self.scheme == i
            midpoints[in_scheme] = by_band[self.band[in_scheme]]
        return midpoints

    def by_unit(self, rows: Floats) -> Floats:
        """The sums over each unit's pairs of a table with a row for each pair."""
        return np.column_stack([np.bincount(self.unit, column) for column in rows.T])

    def unit_weights(self, weights: Floats) -> Floats:
        """Each unit's weight, which all its pairs share."""
        by_unit = np.zeros(self.unit.max() + 1)
        by_unit[self.unit] = weights
        return by_unit

    def coarsened(self, kept: list[list[int]]) -> "Pairs":
        """The same pairs in the same order, with only the cuts at these places of each scheme."""
        band = np.zeros_like(self.band)
        schemes = []
        for i, places in enumerate(kept):
            in_scheme = self.scheme == i
            band[in_scheme] = np.searchsorted(places, self.band[in_scheme])
            schemes.append(tuple(self.cuts[i][j] for j in places))
        return replace(self, band=band, cuts=tuple(schemes))
