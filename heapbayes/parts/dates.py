"""Rounding of a spell's begin and end months (Petoussis, Gill and Zeelenberg 1995)."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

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
_BEGIN, _END = range(2)
"""The two dates, as indices."""
_BACK, _FORWARD, _STAY = range(3)
"""What a respondent may do with a date, as indices."""
_STARTING_PROBABILITIES = (0.15, 0.35)
"""Where searches begin for each direction: with a little rounding, and with much."""


class Runs(NamedTuple):
    """Where the begin's probabilities, the end's and the trend lie among the parameters."""

    begin: slice
    end: slice
    trend: slice


@dataclass(frozen=True)
class Calendar:
    """The months in which spells are seen, counted from 0."""

    months: int
    heaps: tuple[tuple[int, ...], tuple[int, ...]]
    """The months that attract begins, and those that attract ends."""
    trend: int
    """The degree of the polynomial in the log of the rate at which spells begin."""

    @cached_property
    def moves(self) -> Ints:
        """The report by date, true month and choice: back, forward or stay."""
        moves = np.tile(np.arange(self.months)[:, None], (2, 1, 3))
        for by_month, heaps in zip(moves, self.heaps, strict=True):
            for heap in heaps:
                by_month[heap:, _BACK] = heap
            for heap in reversed(heaps):
                by_month[: heap + 1, _FORWARD] = heap
        return moves

    @cached_property
    def basis(self) -> Floats:
        """Legendre polynomials over the months, without the constant, for the trend."""
        position = np.linspace(-1, 1, self.months)
        return np.polynomial.legendre.legvander(position, self.trend)[:, 1:]

    @cached_property
    def runs(self) -> Runs:
        """Where the parameters lie. A date has two if it has heaps, and otherwise none."""
        begin = slice(0, 2 if self.heaps[_BEGIN] else 0)
        end = slice(begin.stop, begin.stop + 2 if self.heaps[_END] else begin.stop)
        return Runs(begin, end, slice(end.stop, end.stop + self.trend))

    def choices(self, xp: ModuleType, params: Tensor, date: int) -> Tensor:
        """The probabilities of back, forward and stay."""
        if not self.heaps[date]:
            return np.array([0.0, 0.0, 1.0])
        moving = params[self.runs[date]]
        return xp.concatenate([moving, 1 - moving.sum(keepdims=True)])

    def begins(self, xp: ModuleType, params: Tensor) -> Tensor:
        """The rate at which spells truly begin in each month, up to a factor."""
        if not self.trend:
            return xp.ones(self.months)
        return xp.exp((self.basis * params[self.runs.trend]).sum(axis=1))

    def trend_moments(self, params: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of the basis over the begins up to each month."""
        rate = self.begins(np, params)
        cumulative_rate = np.cumsum(rate)
        weighted = rate[:, None] * self.basis
        mean = np.cumsum(weighted, axis=0) / cumulative_rate[:, None]
        products = np.cumsum(weighted[:, :, None] * self.basis[:, None], axis=0)
        covariance = products / cumulative_rate[:, None, None] - mean[:, :, None] * mean[:, None]
        return mean, covariance

    def sources(self, date: int, report: Ints) -> tuple[Ints, Ints]:
        """The first and the number of the consecutive true months that can give each report."""
        moves = self.moves[date]
        months = np.arange(self.months)
        first_moved_forward = np.searchsorted(moves[:, _FORWARD], months)
        after_moved_back = np.searchsorted(moves[:, _BACK], months, side="right")
        # Before the first heap and after the last, a move that has nowhere to go is a stay.
        is_heap = np.isin(months, self.heaps[date])
        first = np.where(is_heap, first_moved_forward, months)
        after = np.where(is_heap, after_moved_back, months + 1)
        return first[report], (after - first)[report]


@dataclass(frozen=True)
class Spells:
    """Reported spells, one entry each. `end` is the last month of a spell that has not `ended`."""

    begin: Ints
    end: Ints
    ended: Mask
    last_seen: Ints

    def take(self, chosen: Ints | Mask) -> "Spells":
        return Spells(
            self.begin[chosen], self.end[chosen], self.ended[chosen], self.last_seen[chosen]
        )

    def true_begins(self, calendar: Calendar) -> tuple[Ints, Ints]:
        """The first and the number of the months in which each spell may truly have begun."""
        return calendar.sources(_BEGIN, self.begin)

    def true_ends(self, calendar: Calendar) -> tuple[Ints, Ints]:
        """The same for its end. The last month of a spell that has not ended is exact."""
        first, count = calendar.sources(_END, self.end)
        return np.where(self.ended, first, self.end), np.where(self.ended, count, 1)

    def durations(self, calendar: Calendar) -> tuple[Ints, Ints]:
        """The shortest and longest true durations; the longest is below 1 if there is none."""
        first_begin, n_begins = self.true_begins(calendar)
        first_end, n_ends = self.true_ends(calendar)
        last_begin = first_begin + n_begins - 1
        last_end = np.minimum(first_end + n_ends - 1, self.last_seen)
        shortest = np.maximum(first_end - last_begin + 1, 1)
        longest = np.where(last_end >= first_end, last_end - first_begin + 1, 0)
        return shortest, longest


def _true_pairs(calendar: Calendar, cells: Spells) -> tuple[Ints, Ints, Ints]:
    """Every pair of true months that could give one of the cells: its cell, begin and end."""
    first_begin, n_begins = cells.true_begins(calendar)
    first_end, n_ends = cells.true_ends(calendar)
    cell, place = ranges(n_begins * n_ends)
    begin = first_begin[cell] + place // n_ends[cell]
    end = first_end[cell] + place % n_ends[cell]
    is_possible = (begin <= end) & (end <= cells.last_seen[cell])
    return cell[is_possible], begin[is_possible], end[is_possible]


def _groups(calendar: Calendar) -> tuple[Group, ...]:
    groups = []
    for date, heaps in zip(DATES, calendar.heaps, strict=True):
        if heaps:
            groups.append(Group(f"{date}_back", None, limits=(0, 1)))
            groups.append(Group(f"{date}_forward", None, limits=(0, 1)))
    if calendar.trend:
        degrees = tuple(str(degree) for degree in range(1, calendar.trend + 1))
        groups.append(Group("begin_trend", degrees, "degree"))
    return tuple(groups)


class DateKernel(Kernel):
    """The probabilities of the pairs of true months that could give one of the distinct reports.

    `cell`, `begin`, `end` and `last_seen` have an entry for each pair.
    """

    gives: Floats
    """By date, pair and choice: 1 if that choice gives the report."""
    kind: Ints
    """For each pair, its place among the `values`."""

    def __init__(self, calendar: Calendar, cells: Spells) -> None:
        self.calendar = calendar
        self.cells = cells
        self.cell, self.begin, self.end = _true_pairs(calendar, cells)
        self.last_seen = cells.last_seen[self.cell]
        gives_begin = calendar.moves[_BEGIN, self.begin] == cells.begin[self.cell, None]
        gives_end = calendar.moves[_END, self.end] == cells.end[self.cell, None]
        is_censored = ~cells.ended[self.cell, None]
        self.gives = np.array([gives_begin, gives_end | is_censored], dtype=float)
        self._examples, self.kind = self._kinds_of_pairs()

        self.heaps = (*calendar.heaps[_BEGIN], *calendar.heaps[_END])
        self.groups = _groups(calendar)
        self.no_heaping = np.zeros(self.size)
        is_probability = np.arange(self.size) < calendar.runs.end.stop
        if self.heaps:
            self.starts = tuple(np.where(is_probability, p, 0.0) for p in _STARTING_PROBABILITIES)
        else:
            self.starts = (np.zeros(self.size),)

    def _kinds_of_pairs(self) -> tuple[Ints, Ints]:
        """An example of each kind of pair, and each pair's kind. A kind shares one probability."""
        codes = self.last_seen
        if self.calendar.trend:  # without one, all begins are equally likely
            codes = self.begin * self.calendar.months + codes
        # Which of a date's three choices give the report is a number below 8.
        begin_bits, end_bits = self.gives.astype(np.int64) @ [1, 2, 4]
        codes = (codes * 8 + begin_bits) * 8 + end_bits
        _, examples, kind = np.unique(codes, return_index=True, return_inverse=True)
        return examples, kind

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """A date's probabilities of rounding are one variable: with staying, they sum to one."""
        by_name = {group.name: group for group in self.groups}
        priors = []
        for date, heaps in zip(DATES, self.calendar.heaps, strict=True):
            if heaps:
                groups = by_name[f"{date}_back"], by_name[f"{date}_forward"]
                shares = Group(date, ("back", "forward"), "direction", (0, 1))
                flat = Prior("Dirichlet", a=[1, 1, 1])
                priors.append(DefaultPrior(groups, ((shares, flat),), remainder="stay"))
        if self.calendar.trend:
            priors.append(DefaultPrior.of(by_name["begin_trend"], Prior("Normal")))
        return priors

    def _factors(self, xp: ModuleType, params: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By kind of pair, the probabilities of its true begin and of each date's report."""
        pair = self._examples
        rate = self.calendar.begins(xp, params)
        true_begin = rate[self.begin[pair]] / xp.cumsum(rate)[self.last_seen[pair]]
        begin_report = xp.dot(self.gives[_BEGIN, pair], self.calendar.choices(xp, params, _BEGIN))
        end_report = xp.dot(self.gives[_END, pair], self.calendar.choices(xp, params, _END))
        return true_begin, begin_report, end_report

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        true_begin, begin_report, end_report = self._factors(xp, params)
        probabilities = true_begin * begin_report * end_report
        # An optimiser's box lets back and forward sum to more than one; a prior does not.
        if isinstance(params, np.ndarray):
            runs = self.calendar.runs
            if params[runs.begin].sum() > 1 or params[runs.end].sum() > 1:
                return probabilities * np.nan
        return probabilities

    def _report_slopes(self, date: int) -> Floats:
        """The slopes of the probability of a date's report. What moves is taken from staying."""
        gives = self.gives[date, self._examples]
        if not self.calendar.heaps[date]:
            return np.zeros((len(gives), 0))
        return gives[:, :_STAY] - gives[:, _STAY:]

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        true_begin, begin_report, end_report = self._factors(np, params)
        begin_slopes = self._report_slopes(_BEGIN)
        end_slopes = self._report_slopes(_END)
        begin, end, trend = self.calendar.runs

        first = np.empty((len(true_begin), trend.stop))
        first[:, begin] = begin_slopes * (true_begin * end_report)[:, None]
        first[:, end] = end_slopes * (true_begin * begin_report)[:, None]
        second = np.zeros((len(true_begin), trend.stop, trend.stop))
        second[:, begin, end] = _outer_rows(begin_slopes * true_begin[:, None], end_slopes)
        second[:, end, begin] = second[:, begin, end].transpose(0, 2, 1)

        if self.calendar.trend:
            mean, covariance = self.calendar.trend_moments(params)
            last_seen = self.last_seen[self._examples]
            score = self.calendar.basis[self.begin[self._examples]] - mean[last_seen]
            probabilities = true_begin * begin_report * end_report
            first[:, trend] = probabilities[:, None] * score
            second[:, :, trend] = _outer_rows(first, score)
            second[:, trend, :] = second[:, :, trend].transpose(0, 2, 1)
            second[:, trend, trend] -= probabilities[:, None, None] * covariance[last_seen]
        return first, lambda factors: np.tensordot(factors, second, 1)


def _outer_rows(left: Floats, right: Floats) -> Floats:
    """The outer product of each row of `left` with the same row of `right`."""
    return left[:, :, None] * right[:, None]


def date_windows(calendar: Calendar, cells: Spells) -> Windows:
    """The windows of reported spells, all of which must be possible.

    A true value is the number of months that a spell outlasts: for one that ended, its duration
    less one.
    """
    kernel = DateKernel(calendar, cells)
    shortest, longest = cells.durations(calendar)
    first = _months_outlasted(shortest, cells.ended)
    width = longest - first + 1
    first_place = np.cumsum(width) - width

    # A censored pair allows every duration beyond its own, so it counts in all later places.
    ended = cells.ended[kernel.cell]
    place = _months_outlasted(kernel.end - kernel.begin + 1, ended) - first[kernel.cell]
    pair, later = ranges(np.where(ended, 1, width[kernel.cell] - place))
    targets = first_place[kernel.cell[pair]] + place[pair] + later
    n_places = int(width.sum())
    n_kinds = int(kernel.kind.max(initial=-1)) + 1
    coefficients = sparse.csr_array(
        (np.ones(len(pair)), (targets, kernel.kind[pair])), (n_places, n_kinds)
    )

    # Taken at face value, a censored spell has outlived the last month in which it was seen.
    lowest = np.maximum(_months_outlasted(cells.end - cells.begin + 1, cells.ended), 0)
    highest = np.where(cells.ended, lowest, calendar.months)
    return Windows(
        kernel,
        periods=calendar.months,
        n_true=calendar.months,
        cells=Cells(lowest, highest, np.where(cells.ended, Kind.REPORTED, Kind.CENSORED)),
        first=first,
        last=longest,
        coefficients=coefficients,
        constant=np.zeros(n_places),
    )


def _months_outlasted(duration: Ints, ended: Mask) -> Ints:
    return np.where(ended, duration - 1, duration)
