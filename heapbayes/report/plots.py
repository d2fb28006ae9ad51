"""Figures over the values of an outcome, from plain tables."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from heapbayes.report.canvas import (
    BAR,
    COLOURS,
    MANY_POINTS,
    canvas,
    colour_of,
    finish,
    literal,
    padded_range,
    style_of,
)
from heapbayes.validate.types import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOWERING = 2.5
"""A bar this many times as high as all the rest would flatten them, so it is cut off."""
_MOST_CUT = 3
_MANY_BARS = 10 * MANY_POINTS
"""More bars than this are too thin to tell apart, and are drawn as one area."""
_ARM_SUFFIXES = (", untreated", ", treated")
_DASHES = ("-", "--", "-.", ":")


def frequencies(
    frame: pd.DataFrame, outcome: str, top: str, *, ax: "Axes | None" = None
) -> "Figure":
    """Draw the reported shares as bars, and the corrected ones as points.

    The columns are value, reported, estimate, lower and upper. `top` labels the last value.
    """
    figure, ax = canvas(ax)
    x = frame["value"].to_numpy()
    points = frame[["estimate", "lower", "upper"]]
    _bars_and_points(ax, x, frame["reported"], "Reported", points, "Corrected, with 95% interval")
    finish(ax, outcome, "Share of records")
    _label_top(ax, x, top)
    return figure


def replicated(
    frame: pd.DataFrame, outcome: str, top: str = "", *, ax: "Axes | None" = None
) -> "Figure":
    """Draw the observed counts as bars, and the expected ones as points.

    The index is the value. The columns are observed, expected, and perhaps lower and upper.
    """
    figure, ax = canvas(ax)
    points = frame.filter(["expected", "lower", "upper"])
    point_label = "Replicated: mean and interval" if "lower" in frame else "Expected"
    _bars_and_points(ax, frame.index, frame["observed"], "Observed", points, point_label)
    finish(ax, outcome, "Reports")
    if top:
        _label_top(ax, frame.index, top)
    return figure


def replicated_dates(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Draw `replicated` for two dates, as panels inside `ax`. The index is date and month."""
    figure, ax = canvas(ax, height=5.6)
    ax.set_axis_off()
    for i, (date, part) in enumerate(frame.groupby(level=0, sort=False)):
        panel = ax.inset_axes((0, 0.58 * (1 - i), 1, 0.42))
        replicated(part.reset_index(drop=True), f"Month of the {date}", ax=panel)
        months_apart = 6 * math.ceil(len(part) / 60)  # whole half-years, and at most ten ticks
        months = part.index.get_level_values(1)[::months_apart]
        panel.set_xticks(range(0, len(part), months_apart), map(literal, months), fontsize="small")
        legend = panel.get_legend()
        if i > 0 and legend is not None:
            legend.remove()
    return figure


def histogram(frame: pd.DataFrame, outcome: str, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the reports with their heaps marked, under a smooth reference.

    The index is the value. The columns are observed, smooth and heap.
    """
    figure, ax = canvas(ax)
    x = frame.index.to_numpy()
    observed = frame["observed"]
    cut = _towering(observed.to_numpy(float), np.zeros(len(x)))
    _bars(ax, x[~cut], observed[~cut], "Reported")
    heaps = frame[frame["heap"]]
    if len(heaps):
        ax.bar(heaps.index, heaps["observed"], _bar_width(x), color=COLOURS[0], label="Heap")
    ax.plot(x[~cut], frame["smooth"][~cut], color=COLOURS[1], label="Smooth reference")
    captions = [f"{count:,.0f}" for count in observed[cut]]
    _cut_bars(ax, x, cut, captions, observed[~cut].max())
    finish(ax, outcome, "Reports")
    return figure


def residuals(frame: pd.DataFrame, outcome: str, top: str, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the deviance residuals. The columns are value, arm, residual and heap."""
    figure, ax = canvas(ax, height=3.2)
    ax.axhspan(-2, 2, color="#eceef1", linewidth=0, label="Chance, 19 times in 20")
    ax.axhline(0, color="grey", linewidth=0.8)
    has_arms = _has_arms(frame)
    marker_size = 4 if len(frame) < 5 * MANY_POINTS else 2.5
    for (arm, is_heap), part in frame.groupby(["arm", "heap"]):
        style = style_of(2 * arm + int(is_heap), size=marker_size)
        label = "Round values" if is_heap else "Other values"
        if has_arms:
            label += _ARM_SUFFIXES[arm]
        ax.vlines(part["value"], 0, part["residual"], color=style["color"], linewidth=0.6)
        ax.plot(part["value"], part["residual"], linestyle="none", label=label, **style)
    finish(ax, outcome, "Deviance residual")
    _label_top(ax, np.unique(frame["value"]), top)
    return figure


def chance_of_rounding(frame: pd.DataFrame, outcome: str, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the probability that each true value is misreported.

    The columns are value, arm, estimate, lower and upper.
    """
    figure, ax = canvas(ax, height=3.4)
    names = ["Untreated", "Treated"] if _has_arms(frame) else ["With 95% interval"]
    for arm, part in frame.groupby("arm"):
        # The arms stand side by side, around their value.
        shift = (arm - (len(names) - 1) / 2) * _bar_width(part["value"].to_numpy()) / 3
        x = part["value"] + shift
        style = style_of(arm, size=4 if len(part) <= 2 * MANY_POINTS else 2)
        ax.vlines(x, part["lower"], part["upper"], color=style["color"], linewidth=1, alpha=0.45)
        ax.plot(x, part["estimate"], linestyle="none", label=names[arm], **style)
    ax.set_ylim(-0.03, 1.03)
    finish(ax, f"True value of {outcome}", "Chance of reporting another value")
    return figure


def _finite_estimates(curves: Mapping[str, pd.DataFrame]) -> pd.Series:
    estimates = pd.concat(curves.values())["estimate"]
    return estimates[np.isfinite(estimates)]


def baseline_limits(curves: Mapping[str, pd.DataFrame]) -> tuple[float, float]:
    """The ends of a log axis that holds every positive, finite estimate."""
    estimates = _finite_estimates(curves)
    positive = estimates[estimates > 0]
    return positive.min() / 3, positive.max() * 3


def baselines(
    curves: Mapping[str, pd.DataFrame],
    outcome: str,
    label: str,
    heaps: Sequence[float],
    *,
    limits: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw baselines on a log scale: the first in full, and the others dashed for comparison.

    The columns of each curve are value, arm, estimate, lower and upper.
    """
    figure, ax = canvas(ax, height=4.2)
    floor, ceiling = baseline_limits(curves) if limits is None else limits
    has_arms = _has_arms(pd.concat(curves.values()))

    for i, (name, curve) in enumerate(curves.items()):
        is_first = i == 0
        for arm, part in curve.groupby("arm"):
            colour = COLOURS[arm if has_arms else i]
            style = style_of(arm, hollow=not is_first)
            style["color"] = colour
            style["markeredgecolor"] = colour
            style["linestyle"] = "-" if is_first else "--"
            style["label"] = name + _ARM_SUFFIXES[arm] if has_arms else name
            if len(part) > MANY_POINTS:
                style["markevery"] = len(part) // 15

            x = part["value"]
            shown = part[["estimate", "lower", "upper"]].clip(floor, ceiling)
            ax.plot(x, shown["estimate"], linewidth=1.2, **style)
            if is_first or not has_arms:  # a band for each arm of each curve would hide them all
                _band(ax, x, shown, colour)
            _mark_beyond(ax, x[part["estimate"] == 0], floor, "v", color=colour, markersize=8)
            _mark_beyond(
                ax, x[part["estimate"] == np.inf], ceiling, "^", color=colour, markersize=8
            )

    for heap in heaps:
        ax.axvline(heap, color=BAR, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(floor, ceiling))
    if (_finite_estimates(curves) == 0).any():
        label += " (▼ is zero)"
    finish(ax, outcome, label)
    return figure


def effects(frame: pd.DataFrame, outcome: str, label: str, *, ax: "Axes | None" = None) -> "Figure":
    """Draw an effect for each period of the index. Infinite ends run off the edge.

    The columns are estimate, lower and upper.
    """
    figure, ax = canvas(ax)
    values = frame[["estimate", "lower", "upper"]].astype(float)
    estimates = values["estimate"]
    low, high = padded_range(np.append(values.to_numpy(), 0), share=0.12)
    x = np.arange(len(frame))
    ax.axhline(0, color="grey", linewidth=0.8)
    _points(ax, x, estimates, values.clip(low, high), "Estimate with 95% interval")
    _mark_beyond(ax, x[estimates == -np.inf], low, "v", color=COLOURS[0], label="Infinite")
    _mark_beyond(ax, x[estimates == np.inf], high, "^", color=COLOURS[0], label="Infinite")

    periods_apart = math.ceil(len(x) / 20)  # at most twenty ticks
    periods = [literal(period) for period in frame.index[::periods_apart]]
    ax.set_xticks(x[::periods_apart], periods, fontsize="small")
    ax.set_ylim(low, high)
    finish(ax, outcome, label, whole_x=False)
    return figure


def survival(
    curves: Mapping[str, pd.DataFrame], outcome: str, *, ax: "Axes | None" = None
) -> "Figure":
    """Draw survival curves. The columns of each are value, estimate, lower and upper."""
    figure, ax = canvas(ax)
    for i, (name, curve) in enumerate(curves.items()):
        _line_with_band(ax, curve["value"], curve, "estimate", i, name)
    ax.set_ylim(0, 1.02)
    finish(ax, outcome, "Share remaining", whole_x=False)
    return figure


def quantile_effects(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the treatment's effect on the quantiles of a duration.

    The index is row and survival. The columns are effect, lower and upper.
    """
    figure, ax = canvas(ax)
    for i, (row, part) in enumerate(frame.groupby(level=0, sort=False)):
        percent_remaining = 100 * part.index.get_level_values(1)
        _line_with_band(ax, percent_remaining, part, "effect", i, row)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.invert_xaxis()
    finish(ax, "Share remaining, %", "Time taken, treated over untreated")
    return figure


# Points and lines


def _has_arms(frame: pd.DataFrame) -> bool:
    return bool(frame["arm"].max() != 0)


def _points(ax: "Axes", x: Any, y: Any, frame: pd.DataFrame, label: str) -> None:
    """Draw points, with intervals if the frame has the columns lower and upper."""
    style = style_of(0, size=4 if len(x) <= MANY_POINTS else 2.5)
    ax.plot(x, y, linestyle="none", label=label, **style)
    if "lower" in frame:
        ax.vlines(x, frame["lower"], frame["upper"], color=COLOURS[0], linewidth=1)


def _band(ax: "Axes", x: Any, frame: pd.DataFrame, colour: str) -> None:
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.16, linewidth=0)


def _line_with_band(
    ax: "Axes", x: Any, frame: pd.DataFrame, column: str, i: int, label: object
) -> None:
    """Draw series number i."""
    dashes = _DASHES[i % len(_DASHES)]
    ax.plot(x, frame[column], color=colour_of(i), linestyle=dashes, label=literal(label))
    _band(ax, x, frame, colour_of(i))


def _mark_beyond(ax: "Axes", x: Any, edge: float, marker: str, **style: Any) -> None:
    """Mark, on an edge of the axes, the values that lie beyond it."""
    if len(x):
        ax.plot(x, np.full(len(x), edge), marker, clip_on=False, **style)


def _label_top(ax: "Axes", x: Any, label: str) -> None:
    """Give the last value a label of its own, and drop the ticks that it would run into."""
    room = 0.03 * len(label) ** 0.5 * (x[-1] - x[0])
    ticks = [tick for tick in ax.get_xticks() if x[0] <= tick < x[-1] - room]
    labels = [f"{tick:.12g}" for tick in ticks]
    ax.set_xticks([*ticks, x[-1]], [*labels, label])


# Bars


def _bar_width(x: Any) -> float:
    """Most of the least gap between values, but never too thin to be seen."""
    if len(x) <= 1:
        return 0.85
    return max(0.85 * np.diff(x).min(), np.ptp(x) / 600)


def _bars(ax: "Axes", x: Any, heights: Any, label: str) -> None:
    if len(x) > _MANY_BARS:
        ax.fill_between(x, heights, step="mid", color=BAR, linewidth=0, label=label)
    else:
        ax.bar(x, heights, _bar_width(x), color=BAR, label=label)


def _bars_and_points(
    ax: "Axes", x: Any, bars: pd.Series, bar_label: str, points: pd.DataFrame, point_label: str
) -> None:
    """Draw data as bars and a model as points. The first column of `points` is the estimate."""
    fitted = points.iloc[:, 0]
    cut = _towering(bars.to_numpy(float), fitted.to_numpy(float))
    _bars(ax, x[~cut], bars[~cut], bar_label)
    _points(ax, x[~cut], fitted[~cut], points[~cut], point_label)

    are_counts = bars.max() > 1
    digits = ",.0f" if are_counts else ".3f"
    first_word = point_label.split()[0].strip(",:").lower()
    captions = [
        f"{bar:{digits}}\n{first_word} {point:{digits}}"
        for bar, point in zip(bars[cut], fitted[cut], strict=True)
    ]
    highest_uncut = np.nanmax(np.c_[bars, points][~cut], initial=0)
    _cut_bars(ax, x, cut, captions, highest_uncut)


def _towering(bars: Floats, fitted: Floats) -> Mask:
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


def _cut_bars(ax: "Axes", x: Any, cut: Mask, captions: Sequence[str], highest_uncut: float) -> None:
    """Draw bars that run off the top, with their heights in words beside them."""
    if not cut.any():
        return
    top = 1.3 * highest_uncut
    half_width = max(_bar_width(x) / 2, np.ptp(x) / 200)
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
