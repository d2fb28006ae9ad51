"""The values that a model describes, and the classes into which a wide range is cut."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from heapbayes.errors import SpecificationError
from heapbayes.parts.ladders import nth_multiple
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Ints

MOST_SINGLE_VALUES = 1000
"""A wider range is cut into classes, if the parts allow it."""
_MULTIPLES_KEPT = 120
"""Past so many of its multiples, a step moves a value by under half a percent."""
_MOST_MULTIPLES = 600
"""Of a step that is followed further. Each costs three classes and a parameter."""
_SHARP_CONVERSION = 10
"""From so many units up, a converted step has room for heaps that are two values wide."""
_GROWTH = 1.04
_TAIL = 0.0025
"""The share of the reports that lies beyond each end of the busy range."""


def in_unit(whole: Any, resolution: float) -> Any:
    """From counts of the resolution to the user's unit; whole numbers stay so."""
    if resolution % 1 == 0:
        return whole * int(resolution)
    return np.round(np.multiply(whole, resolution), 12)


def counted(name: str, value: Any, resolution: float) -> int:
    """A user's value, in counts of the resolution."""
    if resolution == 1:
        return whole_number(name, value)
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    count = value / resolution if is_number else np.nan
    if not (0 <= count < 2**53 and abs(count - round(count)) < 1e-6):
        raise SpecificationError(
            f"{name} must be a multiple of resolution={resolution:g}, but {value!r} was given."
        )
    return round(count)


def busy_range(values: Ints, counts: Floats) -> tuple[int, int]:
    """Where nearly all reports lie. The two ends often hold a pile, so they are not counted."""
    if len(values) < 4:
        return int(values[0]), int(values[-1])
    shares = np.cumsum(counts[1:-1]) / counts[1:-1].sum()
    low, high = values[1:-1][np.searchsorted(shares, [_TAIL, 1 - _TAIL])]
    return int(low), int(high)


def as_text(value: float) -> str:
    return f"{value:.12g}"


def readable(value: float) -> str:
    """For a sentence: without the endless decimals of a sixtieth."""
    return as_text(value if round(value, 6) == round(value, 12) else round(value, 4))


@dataclass(frozen=True)
class Range:
    """The values `start` to `censor` − 1, and then `censor` or more, in counts of `resolution`.

    A period is one value, or with `edges` the class from one edge up to the next.
    """

    start: int
    censor: int
    is_bounded: bool = False
    """Nothing lies above `censor`, which is then a value like the others."""
    resolution: float = 1
    edges: tuple[int, ...] = ()
    busy: tuple[int, int] | None = None
    """Where nearly all reports lie."""
    commonest: tuple[int, ...] = ()
    """Among classes, the only heaps that have a pull of their own. If empty, all may have one."""

    @cached_property
    def periods(self) -> int:
        return self.edges.index(self.censor) if self.edges else self.censor - self.start

    def bounds(self, count: int) -> Ints:
        """The first value of each of `count` periods, and of the one after."""
        return (
            np.array(self.edges[: count + 1]) if self.edges else self.start + np.arange(count + 1)
        )

    def widths(self, count: int) -> Ints:
        return np.diff(self.bounds(count))

    def centres(self, count: int) -> Floats:
        return self.bounds(count)[:-1] + (self.widths(count) - 1) / 2

    def period_of(self, values: Any) -> Any:
        if not self.edges:
            return values - self.start
        return np.searchsorted(self.edges, values, "right") - 1

    def count_to(self, last: int) -> int:
        """The number of periods up to the one that holds this value, as far as there are any."""
        return min(int(self.period_of(last)) + 1, len(self.edges) - 1 if self.edges else last + 1)

    @cached_property
    def shown(self) -> np.ndarray:
        """In the user's unit: the first value of each period, and then `censor`."""
        return in_unit(self.bounds(self.periods), self.resolution)

    def label(self, value: float) -> str:
        return as_text(value * self.resolution)

    @cached_property
    def labels(self) -> list[str]:
        return [as_text(value) for value in self.shown]


def multiples(step: float, low: float, high: float) -> Ints:
    """round(k · step), from the last at or below `low` to the first at or above `high`."""
    return nth_multiple(np.arange(np.floor(low / step) - 1, np.ceil(high / step) + 2), step)


def last_moved(step: float, values: Range, median: int) -> int:
    """The value up to which a step's heaps have classes of their own."""
    last = values.start + int(_MULTIPLES_KEPT * step)
    # A converted step fits into no other's classes, and a step must reach the bulk of the reports.
    if step % 1 or last < median:
        busy_end = (values.busy or (0, values.censor))[1]
        for end, most in ((values.censor, _MOST_MULTIPLES / 2), (busy_end, _MOST_MULTIPLES)):
            if end - values.start <= most * step:
                return max(last, end + int(step))
    return last


def class_edges(
    values: Range, steps: Sequence[float], singles: Iterable[int], median: int
) -> tuple[int, ...]:
    """Classes that keep apart each heap, the ends of its window, and each of `singles`.

    Far from `start`, a fine step only sets how wide the class of a coarser heap is. So the number
    of classes grows with the log of the range.
    """
    start = values.start
    censor = values.censor
    steps = sorted(steps)
    end = censor + int(max(steps, default=0) // 2) + 1
    growth = np.arange(np.ceil(np.log(end - start) / np.log(_GROWTH)))
    plain = start + np.floor(_GROWTH**growth)
    reaches = [min(last_moved(step, values, median), end) for step in steps]
    zones = np.maximum.accumulate([start, *reaches, end])
    edges = []
    for k, grain in enumerate([1.0, *steps]):
        low, high = zones[k : k + 2]
        heaps = [multiples(step, low, high) for step in steps[k:]]
        marks = [
            plain,
            *heaps,
            *(h + grain for h in heaps),
            *(h[1:] - np.diff(h) // 2 for h in heaps),
        ]
        # Each mark moves down to where the grain's own window opens.
        opening = np.ceil((np.floor(np.concatenate(marks) / grain + 0.5) - 0.5) * grain)
        edges.append(opening[(opening >= low) & (opening < high)])
    inner = np.concatenate(edges)
    for step, reach in zip(steps, zones[1:], strict=False):
        if step % 1 and step > _SHARP_CONVERSION:
            # Some round a converted value and some cut its decimals off. Both go in one class.
            exact = step * np.arange(np.ceil(start / step), reach / step)
            upper = np.ceil(exact - 0.1)
            inner = np.setdiff1d(np.r_[inner, _where_single(upper, inner)], upper)
    fixed = [start, censor, end, *(value + side for value in singles for side in (0, 1))]
    all_edges = np.unique(np.r_[inner, fixed]).astype(np.int64)
    return tuple(all_edges[(all_edges >= start) & (all_edges <= end)].tolist())


def _where_single(upper: Floats, edges: Floats) -> Floats:
    """The edges about each pair (upper − 1, upper) of which one value is a class by itself."""
    is_edge = np.isin(upper[:, None] + np.arange(-1, 2), edges)
    pairs = upper[is_edge[:, 1] & (is_edge[:, 0] | is_edge[:, 2])]
    return np.r_[pairs - 1, pairs + 1]
