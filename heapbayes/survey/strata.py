"""Sampling within strata: its variance, its degrees of freedom and its resampling.

Units are drawn with replacement within each stratum, as survey software assumes by default.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.validate.types import Floats, Ints, Mask


def degrees_of_freedom(units: int, strata: int) -> float:
    """The units that hold anyone, less the strata that do, as `degf` in R's survey.

    Where each unit is alone in its stratum R has none, and no interval. One gives a wide one.
    """
    return float(max(units - strata, 1))


@dataclass(frozen=True)
class Strata:
    """The strata of a design's entries.

    An entry is a cluster; or, without clusters, a row that stands for `copies` people.
    """

    of: Ints
    """The stratum of each entry."""
    copies: Ints
    """The number of units in each entry."""
    sizes: Ints
    """The units of each stratum in the whole design, those that hold nobody included."""

    @property
    def is_lonely(self) -> Mask:
        """By stratum, whether it has only one unit."""
        return self.sizes == 1

    @cached_property
    def factors(self) -> Floats:
        """n / (n − 1), by stratum; and 0 for a lonely one, which has no variance within it."""
        return np.where(self.is_lonely, 0.0, self.sizes / np.maximum(self.sizes - 1, 1))

    def sums(self, entries: sparse.csr_array) -> sparse.csr_array:
        """Add up a row for each entry into a row for each stratum."""
        count = len(self.of)
        membership = sparse.csr_array((np.ones(count), (self.of, np.arange(count))))
        return membership @ entries

    def variance(self, squares: Floats, totals: Floats) -> Floats:
        """The variance of a total over all units.

        `squares` is the sum of the units' outer products, each times its stratum's factor, and
        `totals` has a row for each stratum. A lonely unit is centred on the mean of all units.
        """
        within_strata = squares - (totals.T * (self.factors / self.sizes)) @ totals
        mean_of_units = totals.sum(axis=0) / self.sizes.sum()
        lonely_deviations = totals[self.is_lonely] - mean_of_units
        return within_strata + lonely_deviations.T @ lonely_deviations

    @cached_property
    def _members(self) -> list[Ints]:
        """The entries of each stratum."""
        by_stratum = np.argsort(self.of, kind="stable")
        ends = np.cumsum(np.bincount(self.of))
        return np.split(by_stratum, ends[:-1])

    def rao_wu(self, rng: np.random.Generator) -> Floats:
        """What multiplies each entry's weight when n − 1 of a stratum's n units are drawn.

        A lonely unit counts twice or not at all, which gives it the variance that it has above.
        """
        counted = np.empty(len(self.of))
        for members, size in zip(self._members, self.sizes.tolist(), strict=True):
            if size == 1:
                counted[members] = 2 * rng.integers(2)
            else:
                # NumPy gives the last outcome what is left: here, the units that hold nobody.
                probabilities = np.r_[self.copies[members] / size, 0]
                times_drawn = rng.multinomial(size - 1, probabilities)[:-1]
                counted[members] = times_drawn * size / (size - 1)
        return counted / self.copies

    def left_out(
        self, weights: sparse.csr_array, groups: int, rng: np.random.Generator
    ) -> sparse.csr_array:
        """What each replicate of Kott's (2001) jackknife takes from `weights`, a row an entry.

        Each replicate leaves out one of `groups` groups of units, and the rest of a stratum makes
        up for the units that go.
        """
        # The units that hold anyone come first, and then those that hold nobody.
        unit_entry = np.arange(len(self.of)).repeat(self.copies)
        empty_units = self.sizes - np.bincount(self.of, self.copies).astype(np.int64)
        unit_stratum = np.r_[self.of[unit_entry], np.arange(len(self.sizes)).repeat(empty_units)]
        unit_group = self._deal_units(unit_stratum, groups, rng)

        units_left_out = np.zeros((groups, len(self.sizes)))
        np.add.at(units_left_out, (unit_group, unit_stratum), 1)
        added, removed = self._jackknife_shares(units_left_out)

        group = unit_group[: len(unit_entry)]
        stratum = unit_stratum[: len(unit_entry)]
        share_of_entry = removed[group, stratum] / self.copies[unit_entry]
        taken = sparse.csr_array((share_of_entry, (group, unit_entry)), (groups, len(self.of)))
        return taken @ weights - sparse.csr_array(added) @ self.sums(weights)

    def _deal_units(self, unit_stratum: Ints, groups: int, rng: np.random.Generator) -> Ints:
        """The group of each unit, when shuffled strata of shuffled units are dealt out in turn."""
        order_in_stratum = rng.random(len(unit_stratum))
        order_of_strata = rng.permutation(len(self.sizes))
        order = np.lexsort((order_in_stratum, order_of_strata[unit_stratum]))
        return np.argsort(order) % groups

    def _jackknife_shares(self, units_left_out: Floats) -> tuple[Floats, Floats]:
        """The share of weight that every unit gains, and that a unit which is left out then loses.

        Both are by group and stratum. In a stratum with fewer units than there are groups, a unit
        loses only part of its weight, or the variance would be too large.
        """
        groups = len(units_left_out)
        units_kept = np.maximum(self.sizes - units_left_out, 1)
        is_small = self.sizes < groups
        partial_share = np.sqrt(groups / (groups - 1) / (self.sizes * units_kept))
        added = units_left_out * np.where(is_small, partial_share, 1 / units_kept)
        added[:, self.is_lonely] = 0
        removed = np.where(is_small & ~self.is_lonely, self.sizes * added, 1 + added)
        return added, removed
