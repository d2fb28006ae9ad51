"""Rounding of a spell's begin and end months (Petoussis, Gill and Zeelenberg 1995)."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
from scipy import sparse

from heapbayes.core.parameters import Group
from heapbayes.core.parts import Curvature, DefaultPrior
from heapbayes.core.priors import Prior
from heapbayes.parts.cells import Cells, Kind
from heapbayes.parts.kernel import Kernel
from heapbayes.parts.windows import Windows, ranges
from heapbayes.validate.types import Floats, Ints, Mask, Tensor

DATES = ("begin", "end")


@dataclass(frozen=True)
class Calendar:
    """The months, counted from 0; those that attract begins and ends; the degree of the trend."""

    months: int
    heaps: tuple[tuple[int, ...], tuple[int, ...]]
    trend: int

    @cached_property
    def moves(self) -> Ints:
        """The report by date, true month and choice: back, forward or stay."""
        moves = np.tile(np.arange(self.months)[:, None], (2, 1, 3))
        for by_month, heaps in zip(moves, self.heaps, strict=True):
            for heap in heaps:
                by_month[heap:, 0] = heap
            for heap in reversed(heaps):
                by_month[: heap + 1, 1] = heap
        return moves

    @cached_property
    def basis(self) -> Floats:
        """Legendre polynomials over the window, for the log of the chance of beginning."""
        return np.polynomial.legendre.legvander(np.linspace(-1, 1, self.months), self.trend)[:, 1:]

    @cached_property
    def runs(self) -> tuple[slice, slice, slice]:
        """Where the begin's chances, the end's chances and the trend lie among the parameters."""
        begin = 2 * bool(self.heaps[0])
        end = begin + 2 * bool(self.heaps[1])
        return slice(0, begin), slice(begin, end), slice(end, end + self.trend)

    def choices(self, xp: ModuleType, params: Tensor, date: int) -> Tensor:
        """The chances of back, forward and stay."""
        if not self.heaps[date]:
            return np.array([0.0, 0.0, 1.0])
        moving = params[self.runs[date]]
        return xp.concatenate([moving, 1 - moving.sum(keepdims=True)])

    def begins(self, xp: ModuleType, params: Tensor) -> Tensor:
        """Proportional to the chance that a spell truly begins in each month."""
        if not self.trend:
            return xp.ones(self.months)
        return xp.exp((self.basis * params[self.runs[2]]).sum(axis=1))

    def trend_moments(self, params: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of the basis over the begins up to each month."""
        rate, basis = self.begins(np, params)[:, None], self.basis
        mean = np.cumsum(rate * basis, axis=0) / np.cumsum(rate, axis=0)
        products = np.cumsum((rate * basis)[:, :, None] * basis[:, None], axis=0)
        return mean, products / np.cumsum(rate)[:, None, None] - mean[:, :, None] * mean[:, None]

    def sources(self, date: int, report: Ints) -> tuple[Ints, Ints]:
        """The true months that can be reported so are consecutive: the first, and their number."""
        moves, months = self.moves[date], np.arange(self.months)
        first = np.searchsorted(moves[:, 1], months)
        after = np.searchsorted(moves[:, 0], months, side="right")
        on_heap = np.isin(months, self.heaps[date])
        # Before the first heap and after the last, a move that has nowhere to go is a stay.
        first, after = np.where(on_heap, first, months), np.where(on_heap, after, months + 1)
        return first[report], (after - first)[report]


@dataclass(frozen=True)
class Spells:
    """Reports, one entry each. `end` is the last month of a spell that has not `ended`."""

    begin: Ints
    end: Ints
    ended: Mask
    last_seen: Ints

    def take(self, chosen: Ints | Mask) -> "Spells":
        return Spells(
            self.begin[chosen], self.end[chosen], self.ended[chosen], self.last_seen[chosen]
        )

    def durations(self, calendar: Calendar) -> tuple[Ints, Ints]:
        """The shortest and longest true durations; the longest is below 1 if there is none."""
        begin, begins = calendar.sources(0, self.begin)
        end, ends = calendar.sources(1, self.end)
        end, ends = np.where(self.ended, end, self.end), np.where(self.ended, ends, 1)
        latest = np.minimum(end + ends - 1, self.last_seen)
        return np.maximum(end - (begin + begins - 1) + 1, 1), (latest - begin + 1) * (latest >= end)


class DateKernel(Kernel):
    """Its chances are of the pairs of true months that could give one of the distinct reports."""

    def __init__(self, calendar: Calendar, cells: Spells) -> None:
        self.calendar, self.cells = calendar, cells
        begin, begins = calendar.sources(0, cells.begin)
        end, ends = calendar.sources(1, cells.end)
        end, ends = np.where(cells.ended, end, cells.end), np.where(cells.ended, ends, 1)
        cell, place = ranges(begins * ends)
        begin, end = begin[cell] + place // ends[cell], end[cell] + place % ends[cell]
        possible = (begin <= end) & (end <= cells.last_seen[cell])
        self.cell, self.begin, self.end = cell[possible], begin[possible], end[possible]
        self.last_seen = cells.last_seen[self.cell]
        self.gives: Floats = np.array(
            [
                calendar.moves[0, self.begin] == cells.begin[self.cell, None],
                (calendar.moves[1, self.end] == cells.end[self.cell, None])
                | ~cells.ended[self.cell, None],
            ],
            dtype=float,
        )
        """By date, pair and choice: whether that choice gives the report."""

        # Many pairs share their chance, which is computed once.
        bits = self.gives.astype(np.int64) @ [1, 2, 4]
        opening = (self.begin * bool(calendar.trend)) * calendar.months + self.last_seen
        codes = (opening * 8 + bits[0]) * 8 + bits[1]
        _, self._examples, self.kind = np.unique(codes, return_index=True, return_inverse=True)
        """For each pair, its place among the `values`."""
        self.heaps: tuple[int, ...] = (*calendar.heaps[0], *calendar.heaps[1])
        groups = [
            Group(f"{date}_{way}", None, limits=(0, 1))
            for date, heaps in zip(DATES, calendar.heaps, strict=True)
            for way in ("back", "forward")
            if heaps
        ]
        degrees = tuple(str(degree + 1) for degree in range(calendar.trend))
        self.groups: tuple[Group, ...] = (
            *groups,
            *[Group("begin_trend", degrees, "degree")] * bool(degrees),
        )
        self.no_heaping: Floats = np.zeros(calendar.runs[2].stop)
        rounds = np.arange(len(self.no_heaping)) < len(groups)
        self.starts: tuple[Floats, ...] = tuple(
            rounds * p for p in (0.15, 0.35)[: 1 + bool(groups)]
        )

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """A date's two chances of rounding are one variable, since with staying they sum to one."""
        defaults = []
        for date in DATES:
            if own := tuple(
                g for g in self.groups if g.name in (f"{date}_back", f"{date}_forward")
            ):
                shares = Group(date, ("back", "forward"), "direction", (0, 1))
                flat = Prior("Dirichlet", a=[1, 1, 1])
                defaults.append(DefaultPrior(own, ((shares, flat),), remainder="stay"))
        trend = DefaultPrior.of(self.groups[-1], Prior("Normal")) if self.calendar.trend else None
        return defaults + ([] if trend is None else [trend])

    def _factors(self, xp: ModuleType, params: Tensor) -> list[Tensor]:
        """For each kind of pair: the chance of that begin, and of the report of each date."""
        rate, pair = self.calendar.begins(xp, params), self._examples
        beginning = rate[self.begin[pair]] / xp.cumsum(rate)[self.last_seen[pair]]
        chosen = (self.calendar.choices(xp, params, date) for date in (0, 1))
        return [beginning, *(xp.dot(self.gives[i, pair], c) for i, c in enumerate(chosen))]

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        beginning, begin, end = self._factors(xp, params)
        # An optimiser's box lets back and forward sum to more than one; a prior does not.
        runs = self.calendar.runs[:2] if isinstance(params, np.ndarray) else ()
        return beginning * begin * end * (np.nan if any(params[r].sum() > 1 for r in runs) else 1.0)

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        (beginning, begin, end), pair = self._factors(np, params), self._examples
        b, e, t = self.calendar.runs
        slopes = [
            (g[:, :2] - g[:, 2:])[:, : r.stop - r.start]
            for g, r in zip(self.gives[:, pair], (b, e), strict=True)
        ]
        first, second = np.empty((len(begin), t.stop)), np.zeros((len(begin), t.stop, t.stop))
        first[:, b] = slopes[0] * (beginning * end)[:, None]
        first[:, e] = slopes[1] * (beginning * begin)[:, None]
        second[:, b, e] = (slopes[0] * beginning[:, None])[:, :, None] * slopes[1][:, None]
        second[:, e, b] = second[:, b, e].transpose(0, 2, 1)
        if self.calendar.trend:
            mean, covariance = self.calendar.trend_moments(params)
            away, value = (
                self.calendar.basis[self.begin[pair]] - mean[self.last_seen[pair]],
                beginning * begin * end,
            )
            first[:, t] = value[:, None] * away
            second[:, :, t] = first[:, :, None] * away[:, None]
            second[:, t, :] = second[:, :, t].transpose(0, 2, 1)
            second[:, t, t] -= value[:, None, None] * covariance[self.last_seen[pair]]
        return first, lambda factors: np.tensordot(factors, second, 1)


def date_windows(calendar: Calendar, cells: Spells) -> Windows:
    """A report's window is its possible durations, less one; all reports must be possible."""
    kernel = DateKernel(calendar, cells)
    shortest, longest = cells.durations(calendar)
    first = shortest - cells.ended
    width = longest - first + 1
    # A censored pair allows every duration beyond its own, so it counts in all later places.
    ended = cells.ended[kernel.cell]
    place = kernel.end - kernel.begin + 1 - ended - first[kernel.cell]
    pair, later = ranges(np.where(ended, 1, width[kernel.cell] - place))
    targets = (np.cumsum(width) - width)[kernel.cell[pair]] + place[pair] + later
    shape = int(width.sum()), int(kernel.kind.max(initial=-1)) + 1
    # Taken at face value, a censored spell has outlived the last month in which it was seen.
    lowest = np.maximum(cells.end - cells.begin + ~cells.ended, 0)
    highest = np.where(cells.ended, lowest, calendar.months)
    return Windows(
        kernel,
        calendar.months,
        calendar.months,
        Cells(lowest, highest, np.where(cells.ended, Kind.REPORTED, Kind.CENSORED)),
        first,
        longest,
        sparse.csr_array((np.ones(len(pair)), (targets, kernel.kind[pair])), shape),
        np.zeros(shape[0]),
    )
