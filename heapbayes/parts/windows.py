"""For each thing that can be observed, the few true values that could have given it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.parts.kernel import Kernel, ValueKernel
from heapbayes.validate.types import Floats, Ints, Mask


def cell_of(value: Ints, ended: Mask | bool) -> Ints:
    """Cell 2t is "reported t or more" and cell 2t + 1 is "reported t", counted from start."""
    return 2 * value + ended


def ranges(sizes: Ints) -> tuple[Ints, Ints]:
    """For runs of these sizes laid end to end: each entry's run, and its place in the run."""
    run = np.arange(len(sizes)).repeat(sizes)
    return run, np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]


@dataclass(frozen=True)
class Windows:
    """A cell's window is the consecutive true values from `first` to `last`: its places.

    The last place stands for that value and all above it, so it has weight only in a censored
    cell. The places of all cells are laid end to end, and P(cell | true value) at each is
    `settled` + `gather` @ the kernel's chances.
    """

    kernel: Kernel
    periods: int
    latent: int
    """The number of true values with a baseline, which may run past `periods`."""
    first: Ints
    last: Ints
    ended: Mask
    reported: Ints
    """Each cell's report, taken at face value."""
    gather: sparse.csr_array
    settled: Floats

    @cached_property
    def width(self) -> Ints:
        return self.last - self.first + 1

    @cached_property
    def opening(self) -> Ints:
        """The first place of each cell, and then the number of places."""
        return np.r_[0, np.cumsum(self.width)]

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """The cell and the true value of each place."""
        cell, step = ranges(self.width)
        return cell, self.first[cell] + step

    def weights(self, params: Floats) -> Floats:
        return self.settled + self.gather @ self.kernel.values(np, params).ravel()

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """As the compiled likelihood takes them, each in one fixed type."""
        whole = self.first, self.opening, self.gather.indptr, self.gather.indices
        first, opening, starts, source = (np.array(one, dtype=np.int64) for one in whole)
        shares = np.array(self.gather.data, dtype=float)
        return first, opening, np.array(self.ended), np.array(self.settled), starts, source, shares

    @cached_property
    def transfers(self) -> sparse.csr_array:
        """What each chance of a `ValueKernel` adds to each report and takes from it."""
        assert isinstance(self.kernel, ValueKernel)
        reports = np.minimum(self.kernel.destinations, self.periods)
        latent, ways, ties = reports.shape
        truth = np.minimum(np.arange(latent), self.periods)[:, None, None].repeat(ties, axis=2)
        finer = np.concatenate([truth, reports], axis=1)[:, :-1]
        chance = np.arange(latent * ways).repeat(ties)
        shares = np.full(reports.size, 1 / ties)
        entries = np.r_[reports.ravel(), finer.ravel()], np.r_[chance, chance]
        return sparse.csr_array(
            (np.r_[shares, -shares], entries), (self.periods + 1, latent * ways)
        )


def value_windows(kernel: ValueKernel, periods: int) -> Windows:
    """The windows of a rounded whole number, with cells numbered by `cell_of`."""
    latent, ways, ties = kernel.destinations.shape
    truth = np.arange(latent)[:, None, None].repeat(ties, axis=2)
    reports = np.minimum(np.concatenate([truth, kernel.destinations], axis=1), periods)
    source = np.broadcast_to(truth[:, :1, :1], reports.shape)
    lowest, after = np.full(periods + 1, latent), np.zeros(periods + 1, dtype=int)
    np.minimum.at(lowest, reports, source)
    np.maximum.at(after, reports, source + 1)

    first, last = np.empty((2, 2 * periods + 1), dtype=np.int64)
    first[1::2], last[1::2] = lowest[:-1], after[:-1]
    first[::2] = np.minimum.accumulate(lowest[::-1])[::-1]
    last[::2] = np.maximum(np.r_[0, np.maximum.accumulate(after[:-1])], first[::2])

    cell, step = ranges(last - first + 1)
    true, ended, value = first[cell] + step, cell % 2 == 1, cell // 2
    inside, row = true < last[cell], np.minimum(true, latent - 1)

    def gives(way: int) -> Floats:
        """The share of a way's ties that fall in each place's cell. Way 0 is the truth."""
        seen = reports[row, way]
        return inside * np.where(
            ended[:, None], seen == value[:, None], seen >= value[:, None]
        ).mean(1)

    settled = finer = gives(0)
    gather = sparse.csr_array((len(cell), latent * ways))
    for way in range(ways):
        own = gives(way + 1)
        place, change, finer = np.flatnonzero(own != finer), own - finer, own
        gather += sparse.csr_array((change[place], (place, row[place] * ways + way)), gather.shape)
    cells = np.arange(len(first))
    settled = settled + (~inside & ~ended)
    return Windows(
        kernel, periods, latent, first, last, cells % 2 == 1, cells // 2, gather, settled
    )
