"""What one result gives to a report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from heapbayes.report.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only when it is wanted."""

    caption: str
    draw: Callable[..., "Figure"]
    takes_groups: bool = False
    """Whether `draw` takes `by`."""
    is_in_report: bool = True


@dataclass(frozen=True)
class Content:
    """One result's tables, pictures and methods paragraph."""

    title: str
    heading: str
    """The way of estimating, which tells results of one model apart."""
    answers: list[Table]
    pictures: dict[str, Picture]
    """The first is the one that shows the answer."""
    tables: dict[str, Table]
    """The one under "estimates" has the facts of the fit, and every warning."""
    methods: str
