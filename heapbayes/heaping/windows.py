"""For each thing that can be observed, the few true values that could have given it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from heapbayes.core.types import Floats, Ints, Mask
from heapbayes.heaping.kernel import Kernel


def cell_of(value: Ints, ended: Mask | bool) -> Ints:
    """Cell 2t is "reported t or more" and cell 2t + 1 is "reported t", counted from start."""
    return 2 * value + ended


@dataclass(frozen=True)
class Weights:
    """P(cell | true value) by place in the window and cell; derivatives add leading axes."""

    value: Floats
    first: Floats
    second: Floats | None


class Windows:
    """A cell's window is `width` consecutive true values from `first`.

    The last place stands for that value and all above it: its weight is 1 in a censored cell
    and 0 otherwise. Places past a cell's width repeat that weight, so windows can be padded.
    """

    def __init__(self, kernel: Kernel, periods: int) -> None:
        self.kernel, self.periods = kernel, periods
        reports = np.minimum(kernel.destinations, periods)
        self.latent, options = reports.shape
        true = np.broadcast_to(np.arange(self.latent)[:, None], reports.shape)
        lowest, after = np.full(periods + 1, self.latent), np.zeros(periods + 1, dtype=int)
        np.minimum.at(lowest, reports, true)
        np.maximum.at(after, reports, true + 1)

        self.first: Ints = np.empty(2 * periods + 1, dtype=int)
        self.first[1::2] = lowest[:-1]
        self.first[::2] = np.minimum.accumulate(lowest[::-1])[::-1]
        self.last: Ints = np.empty_like(self.first)
        self.last[1::2] = after[:-1]
        self.last[::2] = np.maximum(np.r_[0, np.maximum.accumulate(after[:-1])], self.first[::2])
        self.width: Ints = self.last - self.first + 1

        cells = np.arange(len(self.first))
        self.true: Ints = self.first + np.arange(self.width.max())[:, None]
        """The true value at each place of each cell."""
        inside = self.true < self.last
        seen = reports[np.minimum(self.true, self.latent - 1)]
        ended, value = (cells % 2 == 1)[:, None], (cells // 2)[:, None]
        gives = np.where(ended, seen == value, seen >= value) & inside[..., None]
        place, cell, option = np.nonzero(gives)
        self.gather = sparse.csr_array(
            (
                np.ones(len(cell)),
                (place * len(cells) + cell, self.true[place, cell] * options + option),
            ),
            shape=(self.true.size, reports.size),
        )
        """Sums the kernel's options into the weights of the windows, both flattened."""
        self.deliver = sparse.csr_array(
            (np.ones(reports.size), (reports.ravel(), np.arange(reports.size))),
            shape=(periods + 1, reports.size),
        )
        """Sums the kernel's options, flattened, into reports."""
        self.settled: Floats = (~inside & (cells % 2 == 0)).astype(float)

    def _collect(self, by_option: Floats) -> Floats:
        extra = by_option.shape[2:]
        flat = self.gather @ by_option.reshape(self.gather.shape[1], int(np.prod(extra)))
        return np.ascontiguousarray(flat.T).reshape(*extra, *self.true.shape)

    @cached_property
    def _line(self) -> tuple[Floats, Floats]:
        origin = self.kernel.no_heaping
        return (
            self._collect(self.kernel.probabilities(np, origin)) + self.settled,
            self._collect(self.kernel.derivatives(origin)[0]),
        )

    def weights(self, params: Floats) -> Floats:
        if self.kernel.is_linear:
            origin, slopes = self._line
            return origin + (params @ slopes.reshape(-1, origin.size)).reshape(origin.shape)
        return self._collect(self.kernel.probabilities(np, params)) + self.settled

    def with_derivatives(self, params: Floats) -> Weights:
        if self.kernel.is_linear:
            return Weights(self.weights(params), self._line[1], None)
        return Weights(self.weights(params), *map(self._collect, self.kernel.derivatives(params)))
