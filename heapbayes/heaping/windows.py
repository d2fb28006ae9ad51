"""For each thing that can be observed, the few true values that could have given it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from heapbayes.core.types import Floats, Ints, Mask
from heapbayes.heaping.kernel import Kernel

_MAX_DENSE_SLOPES = 2**23


def cell_of(value: Ints, ended: Mask | bool) -> Ints:
    """Cell 2t is "reported t or more" and cell 2t + 1 is "reported t", counted from start."""
    return 2 * value + ended


def summing(targets: Ints, sources: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """The matrix that adds each source to its target."""
    return sparse.csr_array((np.ones(len(targets)), (targets, sources)), shape=shape)


class _SparseSlopes:
    """Stands for an array of parameters by places by cells, of which only parts are ever read.

    A long reach has hundreds of parameters and places, but a weight depends on one parameter.
    """

    def __init__(self, by_weight: sparse.csr_array, shape: tuple[int, ...]) -> None:
        self.by_weight, self._rows = by_weight, np.arange(by_weight.shape[0]).reshape(shape)

    def __len__(self) -> int:
        return int(self.by_weight.shape[1])

    def __getitem__(self, key: tuple[Any, Any, Any]) -> Floats:
        """Every parameter, at the places and cells that the last two indices select."""
        rows = self._rows[key[1:]]
        return self.by_weight[rows.ravel()].T.toarray(order="C").reshape(len(self), *rows.shape)


@dataclass(frozen=True)
class Weights:
    """P(cell | true value) by place in the window and cell; `first` adds an axis of parameters."""

    value: Floats
    first: Floats
    curvature: Callable[[Floats], Floats] | None
    """Sums second derivatives with a factor for each place and cell; None if they are zero."""


@dataclass(frozen=True)
class Windows:
    """A cell's window is `width` consecutive true values from `first`.

    The last place stands for that value and all above it, so it has weight only in a censored
    cell. Places past a cell's width repeat that weight, so windows can be padded.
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
    """Sums the kernel's options into the weights of the windows, both flattened."""
    settled: Floats
    """The part of the weights that no parameter changes."""

    @cached_property
    def width(self) -> Ints:
        return self.last - self.first + 1

    @cached_property
    def true(self) -> Ints:
        """The true value at each place of each cell."""
        return self.first + np.arange(self.width.max())[:, None]

    @cached_property
    def deliver(self) -> sparse.csr_array:
        """Sums the options of a kernel over values, flattened, into reports."""
        reports = np.minimum(self.kernel.destinations, self.periods).ravel()
        return summing(reports, np.arange(len(reports)), (self.periods + 1, len(reports)))

    @cached_property
    def _scatter(self) -> sparse.csc_array:
        return self.gather.T

    def _collect(self, by_option: Floats) -> Floats:
        extra = by_option.shape[2:]
        flat = self.gather @ by_option.reshape(self.gather.shape[1], int(np.prod(extra)))
        return np.ascontiguousarray(flat.T).reshape(*extra, *self.true.shape)

    @cached_property
    def _line(self) -> tuple[Floats, Any]:
        origin = self.kernel.no_heaping
        value = self._collect(self.kernel.probabilities(np, origin)) + self.settled
        first = self.kernel.derivatives(origin)[0]
        if value.size * len(origin) <= _MAX_DENSE_SLOPES:
            return value, self._collect(first)
        by_option = sparse.csr_array(first.reshape(-1, len(origin)))
        return value, _SparseSlopes(self.gather @ by_option, value.shape)

    def weights(self, params: Floats) -> Floats:
        if self.kernel.is_linear:
            origin, slopes = self._line
            if isinstance(slopes, _SparseSlopes):
                return origin + (slopes.by_weight @ params).reshape(origin.shape)
            return origin + (params @ slopes.reshape(-1, origin.size)).reshape(origin.shape)
        return self._collect(self.kernel.probabilities(np, params)) + self.settled

    def with_derivatives(self, params: Floats) -> Weights:
        if self.kernel.is_linear:
            return Weights(self.weights(params), self._line[1], None)
        first, second = self.kernel.derivatives(params)

        def curvature(factors: Floats) -> Floats:
            return np.tensordot(
                (self._scatter @ factors.ravel()).reshape(first.shape[:2]), second, 2
            )

        return Weights(self.weights(params), self._collect(first), curvature)


def value_windows(kernel: Kernel, periods: int) -> Windows:
    """The windows of a rounded whole number, with cells numbered by `cell_of`."""
    reports = np.minimum(kernel.destinations, periods)
    latent, options = reports.shape
    source = np.broadcast_to(np.arange(latent)[:, None], reports.shape)
    lowest, after = np.full(periods + 1, latent), np.zeros(periods + 1, dtype=int)
    np.minimum.at(lowest, reports, source)
    np.maximum.at(after, reports, source + 1)

    first, last = np.empty((2, 2 * periods + 1), dtype=np.int64)
    first[1::2], last[1::2] = lowest[:-1], after[:-1]
    first[::2] = np.minimum.accumulate(lowest[::-1])[::-1]
    last[::2] = np.maximum(np.r_[0, np.maximum.accumulate(after[:-1])], first[::2])

    cells = np.arange(len(first))
    true = first + np.arange((last - first).max() + 1)[:, None]
    inside, ended, value = true < last, cells % 2 == 1, (cells // 2)[:, None]
    seen = reports[np.minimum(true, latent - 1)]
    gives = np.where(ended[:, None], seen == value, seen >= value) & inside[..., None]
    place, cell, option = np.nonzero(gives)
    gather = summing(
        place * len(cells) + cell, true[place, cell] * options + option, (true.size, reports.size)
    )
    settled = (~inside & ~ended).astype(float)
    return Windows(kernel, periods, latent, first, last, ended, cells // 2, gather, settled)
