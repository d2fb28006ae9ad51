"""Figures of digit preference: the last digits' shares, and the groups' indices against chance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from heapbayes.report.canvas import BAR, COLOURS, canvas, finish, legend, literal
from heapbayes.report.estimates import labels_in_words
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats, Ints, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SCORE = "digit_preference"
_LEVEL = 0.05
_MOST_ROWS = 50
"""More groups than this cannot each have a line with its name."""
_MOST_NAMED = 5
"""Points of a funnel plot."""
_ROW_INCHES = 0.2
_MARGIN_INCHES = 1.4
_CHANCE = "Chance, 19 times in 20"
_CHANCE_COLOUR = "#e1e4e8"
_NEUTRAL = {"whipple": 100}
"""Without a preference, every other index is zero."""


@dataclass(frozen=True)
class DigitFigures:
    """What the figures need beyond the table of indices. Arrays have a row for each label."""

    column: str
    names: Mapping[str, str]
    """Each index in words."""
    labels: pd.Index
    shares: Floats
    expected: Floats
    """Of the ten digits: as reported, and without a preference."""
    people: Floats
    """The number of equal weights that each group is worth."""

    @property
    def grouping(self) -> str:
        return ", ".join(map(str, self.labels.names))


def draw_indices(
    figures: DigitFigures, frame: pd.DataFrame, *, ax: "Axes | None" = None, show: str | None = None
) -> "Figure":
    """Draw the "digits", or one index of every group. By default one group shows its digits."""
    if show is None:
        show = "digits" if len(frame) == 1 else _SCORE
    choice("show", show, ["digits", *(name for name in figures.names if name in frame)])
    places = np.arange(len(frame))
    if not frame.index.equals(figures.labels):  # the table was sorted or cut in place
        places = figures.labels.get_indexer(frame.index)
    if show == "digits" and len(frame) == 1:
        return _digit_bars(figures, places[0], ax)
    if show == "digits":
        return _digit_map(figures, frame, places, ax)
    if len(frame) > _MOST_ROWS:
        return _funnel(figures, frame, figures.people[places], show, ax)
    return _ranked(figures, frame, show, ax)


def _digit_bars(figures: DigitFigures, place: int, ax: "Axes | None") -> "Figure":
    from scipy.stats import binom

    figure, ax = canvas(ax, height=3.4)
    digit = np.arange(10)
    expected = figures.expected[place]
    people = max(round(figures.people[place]), 1)
    lower, upper = 100 * np.array(binom.interval(1 - _LEVEL, people, expected)) / people
    ax.bar(digit, 100 * figures.shares[place], 0.7, color=BAR, label="Reported")
    reach = np.maximum([100 * expected - lower, upper - 100 * expected], 0)
    ax.errorbar(
        digit,
        100 * expected,
        reach,
        fmt="_",
        color=COLOURS[0],
        markersize=12,
        label="Without a preference, 19 times in 20",
    )
    finish(ax, f"Last digit of {figures.column}", "Percent of people", whole_x=False)
    ax.set_xticks(digit)
    return figure


def _rows_canvas(ax: "Axes | None", n_rows: int) -> "tuple[Figure, Axes]":
    return canvas(ax, height=_MARGIN_INCHES + _ROW_INCHES * min(max(n_rows, 4), _MOST_ROWS))


def _name_rows(ax: "Axes", labels: pd.Index) -> None:
    """Name the rows from the top down."""
    names = [literal(label) for label in labels_in_words(labels)]
    ax.set_yticks(np.arange(len(labels)), names, fontsize="small")
    ax.set_ylim(len(labels) - 0.5, -0.5)


def _highest_first(values: pd.Series) -> Ints:
    """The order of the rows, with blanks last."""
    return np.argsort(-values.to_numpy(), kind="stable")


def _digit_map(
    figures: DigitFigures, frame: pd.DataFrame, places: Ints, ax: "Axes | None"
) -> "Figure":
    """Draw each group's digits as a row of a heat map, from the highest score down."""
    from matplotlib.colors import CenteredNorm

    figure, ax = _rows_canvas(ax, len(frame))
    order = _highest_first(frame[_SCORE])
    percent = 100 * figures.shares[places[order]]
    scale = CenteredNorm(vcenter=10, halfrange=max(float(np.nanmax(percent)) - 10, 10))
    image = ax.imshow(percent, cmap="PuOr_r", norm=scale, aspect="auto", interpolation="nearest")
    bar = figure.colorbar(image, ax=ax, label="Percent of the group", aspect=30)
    bar.ax.set_ylim(bottom=0)
    ax.set_xticks(np.arange(10))
    ax.set(xlabel=literal(f"Last digit of {figures.column}"), ylabel=literal(figures.grouping))
    if len(frame) > _MOST_ROWS:
        ax.set(yticks=[], ylabel=literal(f"{figures.grouping}, from the highest score down"))
    else:
        _name_rows(ax, frame.index[order])
    return figure


def _stands_out(frame: pd.DataFrame) -> Mask:
    return (frame.get("qvalue", frame["pvalue"]) <= _LEVEL).to_numpy()


def _points(ax: "Axes", x: Floats, y: Floats, stands_out: Mask, size: float) -> None:
    """Draw the groups that prefer digits as full points, and the others as hollow ones."""
    kinds = [
        (~stands_out, "Not shown to prefer digits", COLOURS[0], "white"),
        (stands_out, "Prefers digits", COLOURS[1], COLOURS[1]),
    ]
    for is_kind, label, colour, fill in kinds:
        if is_kind.any():
            ax.plot(x[is_kind], y[is_kind], "o", color=colour, mfc=fill, ms=size, label=label)


def _ranked(figures: DigitFigures, frame: pd.DataFrame, index: str, ax: "Axes | None") -> "Figure":
    """Draw a line for each group, from the highest index down."""
    figure, ax = _rows_canvas(ax, len(frame))
    frame = frame.iloc[_highest_first(frame[index])]
    row = np.arange(len(frame), dtype=float)
    if index == _SCORE:
        ax.barh(row, frame["by_chance"].fillna(0), 0.7, color=_CHANCE_COLOUR, label=_CHANCE)
    else:
        ax.axvline(_NEUTRAL.get(index, 0), color="grey", linewidth=0.8, label="No preference")
    ax.grid(axis="y", color=_CHANCE_COLOUR, linewidth=0.5)
    ax.set_axisbelow(True)
    _points(ax, frame[index].to_numpy(), row, _stands_out(frame), size=5)
    _name_rows(ax, frame.index)
    ax.set(
        xlabel=literal(f"{figures.names[index]} of {figures.column}"),
        ylabel=literal(figures.grouping),
    )
    legend(ax)
    return figure


def _funnel(
    figures: DigitFigures, frame: pd.DataFrame, people: Floats, index: str, ax: "Axes | None"
) -> "Figure":
    """Draw each group's index against its size, since chance gives a small group a high one."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    figure, ax = canvas(ax, height=4.2)
    frame = frame[people > 0]
    people = people[people > 0]
    values = frame[index].to_numpy()
    if index == _SCORE:
        by_size = frame["by_chance"].groupby(people).max().dropna()
        ax.fill_between(by_size.index, 0, by_size, color=_CHANCE_COLOUR, lw=0, label=_CHANCE)
        ax.set_ylim(0, 1.08 * values.max())
    else:
        ax.axhline(_NEUTRAL.get(index, 0), color="grey", linewidth=0.8, label="No preference")
    stands_out = _stands_out(frame)
    _points(ax, people, values, stands_out, size=3.5)
    names = labels_in_words(frame.index)
    worst = [row for row in _highest_first(frame[index]) if stands_out[row]]
    for row in worst[:_MOST_NAMED]:
        point = (people[row], values[row])
        ax.annotate(literal(names[row]), point, (4, 2), textcoords="offset points", size="small")
    if people.max() > 10 * people.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    x_label = f"People, by {figures.grouping}"
    finish(ax, x_label, f"{figures.names[index]} of {figures.column}", whole_x=False)
    return figure
