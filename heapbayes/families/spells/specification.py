"""The arguments of HeapedSpells, checked and frozen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from heapbayes.coding.months import Window
from heapbayes.core.specification import Specification
from heapbayes.errors import SpecificationError
from heapbayes.parts.baseline import flat_ranges
from heapbayes.parts.dates import DATES, Calendar
from heapbayes.parts.hazards import Baseline
from heapbayes.validate.options import whole_number

_MAX_TREND = 8
_MONTHS_PER_DEGREE = 3
"""With fewer months to a degree, the trend could imitate the heaps."""


@dataclass(frozen=True, kw_only=True)
class SpellsSpecification(Specification):
    """`HeapedSpells` describes each field."""

    begin: str
    end: str
    window: Sequence[Any]
    event: str | None = None
    last_seen: str | None = None
    begin_heaps: Sequence[Any] = ()
    end_heaps: Sequence[Any] = ()
    begin_trend: int = 0
    flat: Sequence[Sequence[int]] = ()
    baseline: str | Baseline = "free"

    @property
    def columns(self) -> list[str]:
        """Every column that the model reads."""
        roles = [self.begin, self.end, self.event, self.last_seen]
        names = [name for name in roles if name is not None]
        return [*names, *self.design_columns.names, *self.parsed_formula.variables]

    @cached_property
    def parsed_window(self) -> Window:
        return Window.between(self.window)

    @cached_property
    def calendar(self) -> Calendar:
        """The heaping months and the trend, with months counted from the window's first."""
        window = self.parsed_window
        begin_heaps = window.heaps("begin_heaps", self.begin_heaps)
        end_heaps = window.heaps("end_heaps", self.end_heaps)
        trend = whole_number("begin_trend", self.begin_trend)
        if trend > min(_MAX_TREND, window.size // _MONTHS_PER_DEGREE):
            raise SpecificationError(
                f"begin_trend={trend} is too high a degree for {window.size} months. Try 1 to 3."
            )
        return Calendar(window.size, (begin_heaps, end_heaps), trend)

    def checked(self) -> Self:
        if self.parsed_formula.outcome is not None:
            raise SpecificationError(
                'The dates are the outcome, so the formula has no left side: write "~ age + sex".'
            )
        self._check_identified()
        window = self.parsed_window
        begin_heaps, end_heaps = self.calendar.heaps
        return replace(
            self,
            window=(window.label(0), window.label(window.size - 1)),
            begin_heaps=tuple(window.label(month) for month in begin_heaps),
            end_heaps=tuple(window.label(month) for month in end_heaps),
            flat=flat_ranges(self.flat),
        )

    def _check_identified(self) -> None:
        """Rounding back must move some month, and so must rounding forward."""
        calendar = self.calendar
        for date, moves, heaps in zip(DATES, calendar.moves, calendar.heaps, strict=True):
            is_moved = moves[:, :2] != moves[:, 2:]
            if heaps and not is_moved.any(axis=0).all():
                raise SpecificationError(
                    f"With these {date}_heaps no month can be rounded both back and forward, so "
                    "one of the chances is not identified. Check the heaping months."
                )

    def without_heaping(self) -> Self:
        """The same model with every date taken as true."""
        priors = {name: prior for name, prior in self.priors.items() if name not in DATES}
        return replace(self, begin_heaps=(), end_heaps=(), priors=priors)
