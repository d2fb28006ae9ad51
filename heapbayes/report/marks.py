"""The bars, points, lines and bands of which figures are made."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from heapbayes.report.canvas import (
    BAR,
    COLOURS,
    MANY_POINTS,
    colour_of,
    dashes_of,
    literal,
    style_of,
)
from heapbayes.validate.types import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOWERING = 2.5
"""A bar this many times as high as all the rest would flatten them, so it is cut off."""
_MOST_CUT = 3
_MANY_BARS = 10 * MANY_POINTS
"""More bars than this are too thin to tell apart, and are drawn as one area."""


def draw_points(ax: "Axes", x: Any, y: Any, frame: pd.DataFrame, label: str) -> None:
    """Draw points, with intervals if the frame has the columns lower and upper."""
    style = style_of(0, size=4 if len(x) <= MANY_POINTS else 2.5)
    ax.plot(x, y, linestyle="none", label=label, **style)
    if "lower" in frame:
        ax.vlines(x, frame["lower"], frame["upper"], color=COLOURS[0], linewidth=1)


def draw_band(
    ax: "Axes",
    x: Any,
    frame: pd.DataFrame,
    colour: str,
    alpha: float = 0.16,
    step: Literal["post"] | None = None,
) -> None:
    """Shade from the column lower to the column upper."""
    style: dict[str, Any] = {"color": colour, "alpha": alpha, "linewidth": 0, "step": step}
    ax.fill_between(x, frame["lower"], frame["upper"], **style)


def line_with_band(
    ax: "Axes", x: Any, frame: pd.DataFrame, column: str, i: int, label: object
) -> None:
    """Draw series number i."""
    ax.plot(x, frame[column], color=colour_of(i), linestyle=dashes_of(i), label=literal(label))
    draw_band(ax, x, frame, colour_of(i))


def mark_beyond(ax: "Axes", x: Any, edge: float, marker: str, **style: Any) -> None:
    """Mark, on an edge of the axes, the values that lie beyond it."""
    if len(x):
        ax.plot(x, np.full(len(x), edge), marker, clip_on=False, **style)


def label_top(ax: "Axes", x: Any, label: str) -> None:
    """Give the last value a label of its own, and drop the ticks that it would run into."""
    room = 0.03 * len(label) ** 0.5 * (x[-1] - x[0])
    ticks = [tick for tick in ax.get_xticks() if x[0] <= tick < x[-1] - room]
    labels = [f"{tick:.12g}" for tick in ticks]
    ax.set_xticks([*ticks, x[-1]], [*labels, label])


def bar_width(x: Any) -> float:
    """Most of the least gap between values, but never too thin to be seen."""
    if len(x) <= 1:
        return 0.85
    return max(0.85 * np.diff(x).min(), np.ptp(x) / 600)


def draw_bars(ax: "Axes", x: Any, heights: Any, label: str) -> None:
    if len(x) > _MANY_BARS:
        ax.fill_between(x, heights, step="mid", color=BAR, linewidth=0, label=label)
    else:
        ax.bar(x, heights, bar_width(x), color=BAR, label=label)


def bars_and_points(
    ax: "Axes", x: Any, bars: pd.Series, bar_label: str, points: pd.DataFrame, point_label: str
) -> None:
    """Draw data as bars and a model as points. The first column of `points` is the estimate."""
    fitted = points.iloc[:, 0]
    cut = towering(bars.to_numpy(float), fitted.to_numpy(float))
    draw_bars(ax, x[~cut], bars[~cut], bar_label)
    draw_points(ax, x[~cut], fitted[~cut], points[~cut], point_label)
    first_word = point_label.split()[0].strip(",:").lower()
    caption_cut_bars(ax, x, cut, bars, points, first_word)


def caption_cut_bars(
    ax: "Axes", x: Any, cut: Mask, bars: pd.Series, points: pd.DataFrame, point_name: str
) -> None:
    """Draw the bars that are cut, each with its height and that of its point in words."""
    fitted = points.iloc[:, 0]
    are_counts = bars.max() > 1
    digits = ",.0f" if are_counts else ".3f"
    captions = [
        f"{bar:{digits}}\n{point_name} {point:{digits}}"
        for bar, point in zip(bars[cut], fitted[cut], strict=True)
    ]
    highest_uncut = np.nanmax(np.c_[bars, points][~cut], initial=0)
    cut_bars(ax, x, cut, captions, highest_uncut)


def towering(bars: Floats, fitted: Floats) -> Mask:
    """The masses that would flatten the rest: at either end, and on real spikes between them.

    A heap is no such mass, since its fitted value is small. It is the point of the picture.
    """
    size = len(bars)
    heights = np.fmax(bars, fitted)
    masses = np.fmin(bars, fitted)
    masses[[0, -1]] = heights[[0, -1]]

    neighbours = np.fmax(masses[:-2], masses[2:])
    spikes = 1 + np.flatnonzero(masses[1:-1] > _TOWERING * neighbours)
    suspects = {0, size - 1, *spikes.tolist()}
    largest_first = sorted(suspects, key=lambda i: -masses[i])
    for count in range(min(len(suspects), _MOST_CUT), 0, -1):
        cut = np.isin(np.arange(size), largest_first[:count])
        highest_uncut = np.nanmax(heights[~cut], initial=0)
        if highest_uncut > 0 and masses[cut].min() > _TOWERING * highest_uncut:
            return cut
    return np.zeros(size, dtype=bool)


def cut_bars(ax: "Axes", x: Any, cut: Mask, captions: Sequence[str], highest_uncut: float) -> None:
    """Draw bars that run off the top, with their heights in words beside them."""
    if not cut.any():
        return
    top = 1.3 * highest_uncut
    half_width = max(bar_width(x) / 2, np.ptp(x) / 200)
    for value, caption in zip(np.asarray(x)[cut], captions, strict=True):
        ax.fill_between([value - half_width, value + half_width], top, color=BAR, linewidth=0)
        has_room_to_the_right = value < x[0] + 0.8 * np.ptp(x)
        if has_room_to_the_right:
            anchor = value + 1.5 * half_width
            alignment = "left"
        else:
            anchor = value - 1.5 * half_width
            alignment = "right"
        ax.text(anchor, top, f"↑ {caption}", ha=alignment, va="top", fontsize="small")
    ax.set_ylim(0, top)
