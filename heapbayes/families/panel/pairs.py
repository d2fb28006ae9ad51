"""Every pair of a unit's periods, and the pairs of cuts at which it switches.

A pair switches at cuts (c, c′) if exactly one of y* ≥ c in the first period and y*′ ≥ c′ in the
second holds. Which cuts those are depends on its two brackets alone, so pairs are sorted into
cells by their brackets, and nothing of the size of pairs × cuts² is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from heapbayes.errors import DataError
from heapbayes.families.panel.brackets import Brackets
from heapbayes.validate import limits
from heapbayes.validate.types import Floats, Ints

_TERMS_AT_ONCE = 30_000


class Switches(NamedTuple):
    sign: Floats
    """1 for a switch upwards and −1 for one downwards."""
    gap: Floats
    """c′ − c."""
    times: Floats
    """The number of pairs of cuts with this sign and gap."""


@lru_cache(maxsize=128)
def _switches(before: tuple[float, ...], after: tuple[float, ...], a: int, b: int) -> Switches:
    up = np.unique(np.subtract.outer(after[:b], before[a:]), return_counts=True)
    down = np.unique(np.subtract.outer(after[b:], before[:a]), return_counts=True)
    sign = np.repeat([1.0, -1.0], [len(up[0]), len(down[0])])
    gap, count = np.concatenate([up, down], axis=1)
    return Switches(sign, gap, count)


def pair_rows(unit: Ints, period: Ints, width: int) -> Ints:
    """The earlier and the later row of each pair, as two rows."""
    order = np.lexsort((period, unit))
    sizes = np.bincount(unit)
    if (count := int(sizes @ (sizes - 1)) // 2) * (width + 8) > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"The panel has {count:,} pairs of periods, too many to hold in memory; one unit has "
            f"{sizes.max():,} rows. Check unit=, or use fewer periods."
        )
    later_rows = np.cumsum(sizes).repeat(sizes) - np.arange(len(unit)) - 1
    first = np.arange(len(unit)).repeat(later_rows)
    lag = np.arange(count) - (np.cumsum(later_rows) - later_rows)[first] + 1
    return order[[first, first + lag]]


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
    cuts: tuple[tuple[float, ...], ...]
    span: float = 1.0
    """The unit in which gaps are given."""

    @classmethod
    def of(cls, rows: Ints, unit: Ints, brackets: Brackets, x: Floats, scale: Floats) -> "Pairs":
        cuts = brackets.cuts
        key = _keys(brackets.scheme[rows], brackets.band[rows], cuts)
        first, second = rows = rows[:, np.argsort(key, kind="stable")]
        change = x.take(second, axis=1) - x.take(first, axis=1)
        own = scale.take(first, axis=1)
        return cls(unit[first], change, own, brackets.scheme[rows], brackets.band[rows], cuts)

    @cached_property
    def _cells(self) -> list[tuple[int, int]]:
        opening = np.flatnonzero(np.diff(_keys(self.scheme, self.band, self.cuts), prepend=-1))
        return list(zip(opening.tolist(), [*opening[1:].tolist(), len(self.unit)], strict=True))

    def blocks(self) -> Iterator[tuple[slice, Switches]]:
        """Runs of pairs that share their switches. Pairs that never switch are left out."""
        for start, stop in self._cells:
            before, after = self.scheme[:, start]
            found = _switches(self.cuts[before], self.cuts[after], *self.band[:, start].tolist())
            if len(found.sign):
                found = found._replace(gap=found.gap / self.span)
                size = max(_TERMS_AT_ONCE // len(found.sign), 1)
                for first in range(start, stop, size):
                    yield slice(first, min(first + size, stop)), found

    def terms(self) -> tuple[Ints, Switches]:
        """All switches in one list, with the pair of each."""
        pair, parts = [], []
        for run, found in self.blocks():
            pair.append(np.arange(run.start, run.stop).repeat(len(found.sign)))
            parts.append(np.tile(np.array(found), run.stop - run.start))
        return np.concatenate(pair), Switches(*np.concatenate(parts, axis=1))

    def by_unit(self, rows: Floats) -> Floats:
        """The sums over each unit's pairs of a table with a row for each pair."""
        return np.column_stack([np.bincount(self.unit, column) for column in rows.T])

    def unit_weights(self, weights: Floats) -> Floats:
        """All pairs of a unit have one weight: the survey's, and the times that it was drawn."""
        times = np.zeros(self.unit.max() + 1)
        times[self.unit] = weights
        return times

    def coarsened(self, kept: list[list[int]]) -> "Pairs":
        """The same pairs in the same order, with only these cuts of each scheme."""
        band = np.zeros_like(self.band)
        for i, own in enumerate(kept):
            band[self.scheme == i] = np.searchsorted(own, self.band[self.scheme == i])
        cuts = tuple(tuple(c[j] for j in own) for c, own in zip(self.cuts, kept, strict=True))
        return replace(self, band=band, cuts=cuts)


def _keys(scheme: Ints, band: Ints, cuts: tuple[tuple[float, ...], ...]) -> Ints:
    width = max(map(len, cuts)) + 1
    first, second = scheme * width + band
    return first * (width * len(cuts)) + second
