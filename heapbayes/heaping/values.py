"""The values that a model describes, and the classes into which a wide range is cut."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from heapbayes.core.types import Floats, Ints
from heapbayes.data.options import whole_number
from heapbayes.errors import SpecificationError

MOST_SINGLE_VALUES = 1000
"""A wider range is cut into classes, if the parts allow it."""
MULTIPLES_KEPT = 120
"""Past so many of its multiples, a step moves a value by under half a percent."""
_GROWTH = 1.04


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


def as_text(value: float) -> str:
    return f"{value:.12g}"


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
    counts = np.arange(np.floor(low / step) - 1, np.ceil(high / step) + 2)
    return np.floor(counts * step + 0.5 + 1e-9).astype(np.int64)


def class_edges(
    start: int, censor: int, steps: Sequence[float], singles: Iterable[int]
) -> tuple[int, ...]:
    """Classes that keep apart each heap, the ends of its window, and each of `singles`.

    Far from `start`, a fine step only sets how wide the class of a coarser heap is. So the number
    of classes grows with the log of the range.
    """
    steps = sorted(steps)
    end = censor + int(max(steps, default=0) // 2) + 1
    growth = np.arange(np.ceil(np.log(end - start) / np.log(_GROWTH)))
    plain = start + np.floor(_GROWTH**growth)
    zones = [start, *(min(start + int(MULTIPLES_KEPT * step), end) for step in steps), end]
    edges = [np.array([start, censor, end, *(v + side for v in singles for side in (0, 1))])]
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
    found = np.unique(np.concatenate(edges)).astype(np.int64)
    return tuple(found[(found >= start) & (found <= end)].tolist())
