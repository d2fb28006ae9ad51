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
    """An entry is a cluster; or, without clusters, a row that stands for `copies` people."""

    of: Ints
    """The stratum of each entry."""
    copies: Ints
    sizes: Ints
    """The units of each stratum in the whole design, those that hold nobody included."""

    @property
    def is_lonely(self) -> Mask:
        return self.sizes == 1

    @cached_property
    def factors(self) -> Floats:
        """n / (n − 1), by stratum. A lonely one has no variance within it."""
        return self.sizes / np.maximum(self.sizes - 1, 1) * ~self.is_lonely

    def sums(self, entries: sparse.csr_array) -> sparse.csr_array:
        """From a row for each entry to a row for each stratum."""
        places = self.of, np.arange(len(self.of))
        return sparse.csr_array((np.ones(len(self.of)), places)) @ entries

    def variance(self, squares: Floats, totals: Floats) -> Floats:
        """From the units' summed products, each times its factor, and the strata's totals.

        A lonely unit is centred on the mean of all units.
        """
        lonely = totals[self.is_lonely] - totals.sum(axis=0) / self.sizes.sum()
        return squares - (totals.T * (self.factors / self.sizes)) @ totals + lonely.T @ lonely

    @cached_property
    def _members(self) -> list[Ints]:
        return np.split(np.argsort(self.of, kind="stable"), np.cumsum(np.bincount(self.of))[:-1])

    def rao_wu(self, rng: np.random.Generator) -> Floats:
        """What multiplies each entry's weight when n − 1 of a stratum's n units are drawn.

        A lonely unit counts twice or not at all, which gives it the variance that it has above.
        """
        drawn = np.empty(len(self.of))
        for members, size in zip(self._members, self.sizes.tolist(), strict=True):
            if size == 1:
                drawn[members] = 2 * rng.integers(2)
            else:  # the last outcome is a unit that holds nobody
                chances = np.r_[self.copies[members] / size, 0]
                drawn[members] = rng.multinomial(size - 1, chances)[:-1] * size / (size - 1)
        return drawn / self.copies

    def left_out(
        self, weights: sparse.csr_array, groups: int, rng: np.random.Generator
    ) -> sparse.csr_array:
        """What each replicate of Kott's (2001) jackknife takes from `weights`, a row an entry.

        The rest of a stratum makes up for the units that go. In a stratum with fewer units than
        there are groups, a unit loses only part of its weight, or the variance would be too large.
        """
        entry = np.arange(len(self.of)).repeat(self.copies)
        empty = self.sizes - np.bincount(self.of, self.copies).astype(np.int64)
        stratum = np.r_[self.of[entry], np.arange(len(empty)).repeat(empty)]
        order = np.lexsort((rng.random(len(stratum)), rng.permutation(len(empty))[stratum]))
        group = np.argsort(order) % groups
        gone = np.zeros((groups, len(empty)))
        np.add.at(gone, (group, stratum), 1)
        size, rest = self.sizes, np.maximum(self.sizes - gone, 1)
        part = np.sqrt(groups / (groups - 1) / (size * rest))
        raised = gone * np.where(size < groups, part, 1 / rest) * ~self.is_lonely
        lowered = np.where((size < groups) & ~self.is_lonely, size * raised, 1 + raised)
        group, stratum = group[: len(entry)], stratum[: len(entry)]
        own = lowered[group, stratum] / self.copies[entry]
        taken = sparse.csr_array((own, (group, entry)), (groups, len(self.of))) @ weights
        return taken - sparse.csr_array(raised) @ self.sums(weights)
