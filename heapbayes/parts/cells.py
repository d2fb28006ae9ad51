"""The things that can be observed of a report. Each is a cell, and has a number."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from heapbayes.validate.types import Ints, Mask


class Kind(IntEnum):
    """How a cell was observed."""

    CENSORED = 0
    """The report is known only to be so large or larger."""
    REPORTED = 1
    """The report itself was seen."""


@dataclass(frozen=True)
class Cells:
    """A table with a row for each cell. Periods count from the start of the range."""

    lowest: Ints
    """The lowest period in which the report may lie."""
    highest: Ints
    """The highest. The last period of a range stands for all that lies above it too."""
    kind: Ints

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def ended(self) -> Mask:
        """Whether the report itself was seen."""
        return self.kind == Kind.REPORTED

    @cached_property
    def is_complete(self) -> Mask:
        """Whether the report's period is known: it was seen, or it lies at the top."""
        return self.lowest == self.highest


@dataclass(frozen=True)
class ValueCells(Cells):
    """The cells of a whole number: "t or more" and then "t" for each period, and last the top.

    Only this class knows that order. PyMC's observed variable shows the numbers, so it must stay.
    """

    @classmethod
    def of(cls, periods: int) -> "ValueCells":
        lowest, kind = np.divmod(np.arange(2 * periods + 1), 2)
        highest = np.where(kind == Kind.REPORTED, lowest, periods)
        return cls(lowest, highest, kind)

    @staticmethod
    def number(period: Ints, ended: Mask | bool) -> Ints:
        """The cell of each report that ended in its period, or else was censored there."""
        return 2 * period + ended

    @cached_property
    def reported(self) -> Ints:
        """The cell "t" of each period below the top."""
        return np.flatnonzero(self.ended)

    @cached_property
    def at_least(self) -> Ints:
        """The cell "t or more" of each period, and last that of the top."""
        return np.flatnonzero(~self.ended)

    @property
    def censored(self) -> Ints:
        """The cell "t or more" of each period below the top."""
        return self.at_least[:-1]

    @property
    def top(self) -> int:
        return len(self) - 1

    @cached_property
    def complete(self) -> Ints:
        """The one cell of each period in which nothing is lost to follow-up, with the top."""
        return np.flatnonzero(self.is_complete)
