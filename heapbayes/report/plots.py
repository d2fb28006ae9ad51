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
    finish,
    literal,
    style_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOWERING = 2.5
_MOST_CUT = 3


def _bar_width(x: Any) -> float:
    return max(0.85 * np.diff(x).min(), np.ptp(x) / 600) if len(x) > 1 else 0.85


def _bars(ax: "Axes", x: Any, heights: Any, label: str) -> None:
    if len(x) > 10 * MANY_POINTS:
        ax.fill_between(x, heights, step="mid", color=BAR, linewidth=0, label=label)
    else:
        ax.bar(x, heights, _bar_width(x), color=BAR, label=label)


def _points(ax: "Axes", x: Any, y: Any, frame: pd.DataFrame, label: str) -> None:
    style: dict[str, Any] = style_of(0) | {"markersize": 4 if len(x) <= MANY_POINTS else 2.5}
    ax.plot(x, y, linestyle="none", label=label, **style)
    if "lower" in frame:
        ax.vlines(x, frame["lower"], frame["upper"], color=COLOURS[0], linewidth=1)


def _towering(bars: Any, fitted: Any) -> np.ndarray:
    """Masses that would flatten the rest: at either end, and on real spikes between them.

    A heap is no such mass, since its fitted value is small. It is the point of the picture.
    """
    high, low = np.fmax(bars, fitted), np.fmin(bars, fitted)
    low[[0, -1]] = high[[0, -1]]
    is_spike = low[1:-1] > _TOWERING * np.fmax(low[:-2], low[2:])
    suspects = {0, len(low) - 1, *(1 + np.flatnonzero(is_spike)).tolist()}
    order = sorted(suspects, key=lambda i: -low[i])
    for count in range(min(len(order), _MOST_CUT), 0, -1):
        cut = np.isin(np.arange(len(low)), order[:count])
        if low[cut].min() > _TOWERING * np.nanmax(high[~cut], initial=0) > 0:
            return cut
    return np.zeros(len(low), dtype=bool)


def _cut_bars(ax: "Axes", x: Any, cut: Any, words: Sequence[str], others: float) -> None:
    """Bars that run off the top, with their heights in words beside them."""
    height, half = 1.3 * others, max(_bar_width(x) / 2, np.ptp(x) / 200)
    for at, text in zip(np.asarray(x)[cut], words, strict=True):
        ax.fill_between([at - half, at + half], height, color=BAR, linewidth=0)
        side = 1 if at < x[0] + 0.8 * np.ptp(x) else -1
        align: dict[str, Any] = {
            "ha": "left" if side > 0 else "right",
            "va": "top",
            "fontsize": "small",
        }
        ax.text(at + 1.5 * side * half, height, f"↑ {text}", **align)
    if cut.any():
        ax.set_ylim(0, height)


def _bars_and_points(
    ax: "Axes", x: Any, bars: pd.Series, points: pd.DataFrame, labels: tuple[str, str]
) -> None:
    """`points` has the estimate first."""
    fitted = points.iloc[:, 0]
    cut = _towering(bars.to_numpy(float), fitted.to_numpy(float))
    _bars(ax, x[~cut], bars[~cut], labels[0])
    _points(ax, x[~cut], fitted[~cut], points[~cut], labels[1])
    digits = ",.0f" if bars.max() > 1 else ".3f"
    words = [
        f"{bar:{digits}}\n{labels[1].split()[0].strip(',:').lower()} {point:{digits}}"
        for bar, point in zip(bars[cut], fitted[cut], strict=True)
    ]
    _cut_bars(ax, x, cut, words, np.nanmax(np.c_[bars, points][~cut], initial=0))


def _label_top(ax: "Axes", x: Any, label: str) -> None:
    room = 0.03 * len(label) ** 0.5 * (x[-1] - x[0])
    ticks = [tick for tick in ax.get_xticks() if x[0] <= tick < x[-1] - room]
    ax.set_xticks([*ticks, x[-1]], [*(f"{tick:.12g}" for tick in ticks), label])


def frequencies(
    frame: pd.DataFrame, outcome: str, top: str, *, ax: "Axes | None" = None
) -> "Figure":
    """Columns: value, reported, estimate, lower, upper. `top` labels the last value."""
    figure, ax = canvas(ax)
    x, labels = frame["value"].to_numpy(), ("Reported", "Corrected, with 95% interval")
    _bars_and_points(ax, x, frame["reported"], frame[["estimate", "lower", "upper"]], labels)
    finish(ax, outcome, "Share of records")
    _label_top(ax, x, top)
    return figure


def replicated(
    frame: pd.DataFrame, outcome: str, top: str = "", *, ax: "Axes | None" = None
) -> "Figure":
    """Indexed by value. Columns: observed, expected, and perhaps lower and upper."""
    figure, ax = canvas(ax)
    labels = "Observed", "Replicated: mean and interval" if "lower" in frame else "Expected"
    points = frame.filter(["expected", "lower", "upper"])
    _bars_and_points(ax, frame.index, frame["observed"], points, labels)
    finish(ax, outcome, "Reports")
    if top:
        _label_top(ax, frame.index, top)
    return figure


def replicated_dates(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Like `replicated`, indexed by date and month, with one panel a date inside `ax`."""
    figure, ax = canvas(ax, 5.6)
    ax.set_axis_off()
    for i, (date, part) in enumerate(frame.groupby(level=0, sort=False)):
        panel = ax.inset_axes((0, 0.58 * (1 - i), 1, 0.42))
        replicated(part.reset_index(drop=True), f"Month of the {date}", ax=panel)
        every = 6 * math.ceil(len(part) / 60)
        months = part.index.get_level_values(1)[::every]
        panel.set_xticks(range(0, len(part), every), map(literal, months), fontsize="small")
        if i and (shown := panel.get_legend()):
            shown.remove()
    return figure


def histogram(frame: pd.DataFrame, outcome: str, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by value. Columns: observed, smooth, heap."""
    figure, ax = canvas(ax)
    x, observed = frame.index.to_numpy(), frame["observed"]
    cut = _towering(observed.to_numpy(float), np.zeros(len(x)))
    _bars(ax, x[~cut], observed[~cut], "Reported")
    if len(heaps := frame[frame["heap"]]):
        ax.bar(heaps.index, heaps["observed"], _bar_width(x), color=COLOURS[0], label="Heap")
    ax.plot(x[~cut], frame["smooth"][~cut], color=COLOURS[1], label="Smooth reference")
    _cut_bars(ax, x, cut, [f"{count:,.0f}" for count in observed[cut]], observed[~cut].max())
    finish(ax, outcome, "Reports")
    return figure


def residuals(frame: pd.DataFrame, outcome: str, top: str, *, ax: "Axes | None" = None) -> "Figure":
    """Columns: value, arm, residual, heap."""
    figure, ax = canvas(ax, 3.2)
    ax.axhspan(-2, 2, color="#eceef1", linewidth=0, label="Chance, 19 times in 20")
    ax.axhline(0, color="grey", linewidth=0.8)
    arms = [""] if frame["arm"].max() == 0 else [", untreated", ", treated"]
    for (arm, is_heap), part in frame.groupby(["arm", "heap"]):
        style: dict[str, Any] = style_of(2 * arm + is_heap) | {
            "markersize": 4 if len(frame) < 200 else 2.5
        }
        label = ("Round values" if is_heap else "Other values") + arms[arm]
        ax.vlines(part["value"], 0, part["residual"], color=style["color"], linewidth=0.6)
        ax.plot(part["value"], part["residual"], linestyle="none", label=label, **style)
    finish(ax, outcome, "Deviance residual")
    _label_top(ax, np.unique(frame["value"]), top)
    return figure


def chance_of_rounding(frame: pd.DataFrame, outcome: str, *, ax: "Axes | None" = None) -> "Figure":
    """Columns: value, arm, estimate, lower, upper."""
    figure, ax = canvas(ax, 3.4)
    names = ["With 95% interval"] if frame["arm"].max() == 0 else ["Untreated", "Treated"]
    for arm, part in frame.groupby("arm"):
        x = part["value"] + (arm - (len(names) - 1) / 2) * _bar_width(part["value"].to_numpy()) / 3
        style: dict[str, Any] = style_of(arm) | {
            "markersize": 4 if len(part) <= 2 * MANY_POINTS else 2
        }
        ax.vlines(x, part["lower"], part["upper"], color=style["color"], linewidth=1, alpha=0.45)
        ax.plot(x, part["estimate"], linestyle="none", label=names[arm], **style)
    ax.set_ylim(-0.03, 1.03)
    finish(ax, f"True value of {outcome}", "Chance of reporting another value")
    return figure


def baselines(
    curves: Mapping[str, pd.DataFrame],
    outcome: str,
    label: str,
    heaps: Sequence[float],
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """Columns of each curve: value, arm, estimate, lower, upper."""
    figure, ax = canvas(ax, 4.2)
    everything = pd.concat(curves.values())
    estimates = everything["estimate"][np.isfinite(everything["estimate"])]
    positive = estimates[estimates > 0]
    floor, ceiling = positive.min() / 3, positive.max() * 3
    arms = ["", ""] if everything["arm"].max() == 0 else [", untreated", ", treated"]
    for i, (name, curve) in enumerate(curves.items()):
        for arm, part in curve.groupby("arm"):
            colour = COLOURS[arm if arms[0] else i]
            line, lower, upper = (
                part[c].clip(floor, ceiling) for c in ("estimate", "lower", "upper")
            )
            style: dict[str, Any] = style_of(arm, hollow=bool(i)) | {
                "color": colour,
                "markeredgecolor": colour,
            }
            if len(part) > MANY_POINTS:
                style["markevery"] = len(part) // 15
            dashes = "--" if i else "-"
            ax.plot(
                part["value"],
                line,
                linestyle=dashes,
                linewidth=1.2,
                label=name + arms[arm],
                **style,
            )
            if not (i and arms[0]):
                ax.fill_between(part["value"], lower, upper, color=colour, alpha=0.16, linewidth=0)
            for beyond, edge, sign in ((0, floor, "v"), (np.inf, ceiling, "^")):
                if len(at := part["value"][part["estimate"] == beyond]):
                    ax.plot(at, [edge] * len(at), sign, color=colour, markersize=8, clip_on=False)
    for heap in heaps:
        ax.axvline(heap, color=BAR, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(floor, ceiling))
    finish(ax, outcome, label + (" (▼ is zero)" if (estimates == 0).any() else ""))
    return figure


def effects(frame: pd.DataFrame, outcome: str, label: str, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by period. Columns: estimate, lower, upper; infinite ends run off the edge."""
    figure, ax = canvas(ax)
    values = frame[["estimate", "lower", "upper"]].astype(float)
    finite = np.append(values.to_numpy()[np.isfinite(values.to_numpy())], 0)
    margin = 0.12 * np.ptp(finite) or 1.0
    low, high = finite.min() - margin, finite.max() + margin
    x, shown = np.arange(len(frame)), values.clip(low, high)
    ax.axhline(0, color="grey", linewidth=0.8)
    _points(ax, x, values["estimate"], shown, "Estimate with 95% interval")
    for edge, beyond, sign in ((low, -np.inf, "v"), (high, np.inf, "^")):
        if len(at := x[values["estimate"] == beyond]):
            ax.plot(at, [edge] * len(at), sign, color=COLOURS[0], clip_on=False, label="Infinite")
    every = math.ceil(len(x) / 20)
    ax.set_xticks(x[::every], [literal(key) for key in frame.index[::every]], fontsize="small")
    ax.set_ylim(low, high)
    finish(ax, outcome, label, whole_x=False)
    return figure


def _band(ax: "Axes", x: Any, frame: pd.DataFrame, column: str, i: int, label: object) -> None:
    colour, dashes = COLOURS[i % len(COLOURS)], ("-", "--", "-.", ":")[i % 4]
    ax.plot(x, frame[column], color=colour, linestyle=dashes, label=literal(label))
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.16, linewidth=0)


def survival(
    curves: Mapping[str, pd.DataFrame], outcome: str, *, ax: "Axes | None" = None
) -> "Figure":
    """Columns of each curve: value, estimate, lower, upper."""
    figure, ax = canvas(ax)
    for i, (name, curve) in enumerate(curves.items()):
        _band(ax, curve["value"], curve, "estimate", i, name)
    ax.set_ylim(0, 1.02)
    finish(ax, outcome, "Share remaining", whole_x=False)
    return figure


def quantile_effects(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by row and survival. Columns: effect, lower, upper."""
    figure, ax = canvas(ax)
    for i, (row, part) in enumerate(frame.groupby(level=0, sort=False)):
        _band(ax, 100 * part.index.get_level_values(1), part, "effect", i, row)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.invert_xaxis()
    finish(ax, "Share remaining, %", "Time taken, treated over untreated")
    return figure
