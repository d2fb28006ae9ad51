"""Figures from plain tables. Series differ in marker and line as well as in colour."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from heapbayes.data.options import suggest
from heapbayes.errors import SpecificationError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#12436d", "#e07b00", "#2a9d8f", "#801650", "#6b6b6b", "#a285d1")
_MARKERS = "osD^vP"
_BAR = "#c9ccd1"
_MANY_POINTS = 40
_MAX_ROWS = 40
_TOWERING = 2.5


def literal(text: object) -> str:
    """Keeps Matplotlib from reading text as mathematics, or hiding it from a legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def _canvas(ax: "Axes | None", height: float = 3.8, width: float = 7.0) -> "tuple[Figure, Axes]":
    if ax is None:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(figsize=(width, height), layout="constrained")
        # A notebook shows the returned figure; left open in pyplot it would appear twice.
        if "inline" in plt.get_backend():
            plt.close(figure)
    ax.spines[["top", "right"]].set_visible(False)
    found: Any = ax.get_figure(root=True)
    return found, ax


def _finish(ax: "Axes", x: str, y: str, whole_x: bool = True) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set(xlabel=literal(x), ylabel=literal(y))
    if whole_x:
        ax.xaxis.set_major_locator(
            MaxNLocator(integer=np.ptp(ax.get_xlim()) > 4, steps=[1, 2, 5, 10])
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)


def _style(i: int, hollow: bool = False) -> dict[str, Any]:
    colour = _COLOURS[i % len(_COLOURS)]
    face = "white" if hollow or i % 2 else colour
    return {"color": colour, "marker": _MARKERS[i % 6], "markerfacecolor": face, "markersize": 4}


def _bar_width(x: Any) -> float:
    return max(0.85 * np.diff(x).min(), np.ptp(x) / 600) if len(x) > 1 else 0.85


def _bars(ax: "Axes", x: Any, heights: Any, label: str) -> None:
    if len(x) > 10 * _MANY_POINTS:
        ax.fill_between(x, heights, step="mid", color=_BAR, linewidth=0, label=label)
    else:
        ax.bar(x, heights, _bar_width(x), color=_BAR, label=label)


def _points(ax: "Axes", x: Any, y: Any, frame: pd.DataFrame, label: str) -> None:
    style: dict[str, Any] = _style(0) | {"markersize": 4 if len(x) <= _MANY_POINTS else 2.5}
    ax.plot(x, y, linestyle="none", label=label, **style)
    if "lower" in frame:
        ax.vlines(x, frame["lower"], frame["upper"], color=_COLOURS[0], linewidth=1)


def _bars_and_points(
    ax: "Axes", x: Any, bars: pd.Series, points: pd.DataFrame, labels: tuple[str, str], top: str
) -> None:
    """`points` has the estimate first. A last value that would flatten the rest is cut short."""
    others = np.nanmax(np.c_[bars, points][:-1], initial=0)
    is_cut = bool(top and bars.iloc[-1] > _TOWERING * others > 0)
    drawn = slice(len(x) - is_cut)
    _bars(ax, x[drawn], bars.iloc[drawn], labels[0])
    _points(ax, x[drawn], points.iloc[drawn, 0], points.iloc[drawn], labels[1])
    if is_cut:
        height, digits = 1.15 * others, ",.0f" if bars.iloc[-1] > 1 else ".3f"
        half = max(_bar_width(x) / 2, np.ptp(x) / 200)
        ax.fill_between([x[-1] - half, x[-1] + half], height, color=_BAR, linewidth=0)
        ax.set_ylim(0, height)
        words = f"↑ {bars.iloc[-1]:{digits}}\nfitted {points.iloc[-1, 0]:{digits}}"
        ax.text(x[-1], height, words, fontsize="small", ha="center", va="bottom")


def _label_top(ax: "Axes", x: Any, label: str) -> None:
    room = 0.03 * len(label) ** 0.5 * (x[-1] - x[0])
    ticks = [tick for tick in ax.get_xticks() if x[0] <= tick < x[-1] - room]
    ax.set_xticks([*ticks, x[-1]], [*(f"{tick:.12g}" for tick in ticks), label])
    if ax.texts:  # a bar that was cut fills the right side
        ax.legend(frameon=False, loc="upper center")


def frequencies(
    frame: pd.DataFrame, outcome: str, top: str, *, ax: "Axes | None" = None
) -> "Figure":
    """Columns: value, reported, estimate, lower, upper. `top` labels the last value."""
    figure, ax = _canvas(ax)
    x, labels = frame["value"].to_numpy(), ("Reported", "Corrected, with 95% interval")
    _bars_and_points(ax, x, frame["reported"], frame[["estimate", "lower", "upper"]], labels, top)
    _finish(ax, outcome, "Share of records")
    _label_top(ax, x, top)
    return figure


def replicated(
    frame: pd.DataFrame, outcome: str, top: str = "", *, ax: "Axes | None" = None
) -> "Figure":
    """Indexed by value. Columns: observed, expected, and perhaps lower and upper."""
    figure, ax = _canvas(ax)
    labels = "Observed", "Replicated: mean and interval" if "lower" in frame else "Expected"
    points = frame.filter(["expected", "lower", "upper"])
    _bars_and_points(ax, frame.index, frame["observed"], points, labels, top)
    _finish(ax, outcome, "Reports")
    if top:
        _label_top(ax, frame.index, top)
    return figure


def replicated_dates(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Like `replicated`, indexed by date and month, with one panel a date inside `ax`."""
    figure, ax = _canvas(ax, 5.6)
    ax.set_axis_off()
    for i, (date, part) in enumerate(frame.groupby(level=0, sort=False)):
        panel = ax.inset_axes((0, 0.58 * (1 - i), 1, 0.42))
        replicated(part.reset_index(drop=True), f"Month of the {date}", ax=panel)
        every = 6 * math.ceil(len(part) / 60)
        months = part.index.get_level_values(1)[::every]
        panel.set_xticks(range(0, len(part), every), map(literal, months), fontsize="small")
        panel.legend(frameon=False).set_visible(i == 0)
        panel.margins(y=0.25 * (i == 0) + 0.05)
    return figure


def histogram(frame: pd.DataFrame, outcome: str, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by value. Columns: observed, smooth, heap."""
    figure, ax = _canvas(ax)
    _bars(ax, frame.index, frame["observed"], "Reported")
    if len(heaps := frame[frame["heap"]]):
        ax.bar(
            heaps.index, heaps["observed"], _bar_width(frame.index), color=_COLOURS[0], label="Heap"
        )
    ax.plot(frame.index, frame["smooth"], color=_COLOURS[1], label="Smooth reference")
    _finish(ax, outcome, "Reports")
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
    figure, ax = _canvas(ax, 4.2)
    everything = pd.concat(curves.values())
    estimates = everything["estimate"][np.isfinite(everything["estimate"])]
    positive = estimates[estimates > 0]
    floor, ceiling = positive.min() / 3, positive.max() * 3
    arms = ["", ""] if everything["arm"].max() == 0 else [", untreated", ", treated"]
    for i, (name, curve) in enumerate(curves.items()):
        for arm, part in curve.groupby("arm"):
            colour = _COLOURS[arm if arms[0] else i]
            line, lower, upper = (
                part[c].clip(floor, ceiling) for c in ("estimate", "lower", "upper")
            )
            style: dict[str, Any] = _style(arm, hollow=bool(i)) | {
                "color": colour,
                "markeredgecolor": colour,
            }
            if len(part) > _MANY_POINTS:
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
        ax.axvline(heap, color=_BAR, linewidth=0.8, zorder=0)
    ax.set(yscale="log", ylim=(floor, ceiling))
    _finish(ax, outcome, label + (" (▼ is zero)" if (estimates == 0).any() else ""))
    return figure


def effects(frame: pd.DataFrame, outcome: str, label: str, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by period. Columns: estimate, lower, upper; infinite ends run off the edge."""
    figure, ax = _canvas(ax)
    values = frame[["estimate", "lower", "upper"]].astype(float)
    finite = np.append(values.to_numpy()[np.isfinite(values.to_numpy())], 0)
    margin = 0.12 * np.ptp(finite) or 1.0
    low, high = finite.min() - margin, finite.max() + margin
    x, shown = np.arange(len(frame)), values.clip(low, high)
    ax.axhline(0, color="grey", linewidth=0.8)
    _points(ax, x, values["estimate"], shown, "Estimate with 95% interval")
    for edge, beyond, sign in ((low, -np.inf, "v"), (high, np.inf, "^")):
        if len(at := x[values["estimate"] == beyond]):
            ax.plot(at, [edge] * len(at), sign, color=_COLOURS[0], clip_on=False, label="Infinite")
    every = math.ceil(len(x) / 20)
    ax.set_xticks(x[::every], [literal(key) for key in frame.index[::every]], fontsize="small")
    ax.set_ylim(low, high)
    _finish(ax, outcome, label, whole_x=False)
    return figure


def _choose(labels: Sequence[str], parameters: Sequence[str] | str | None) -> list[str]:
    """The labels asked for, by name or in full; by default all but the many baselines."""
    if parameters is None:
        rest = [
            label
            for label in labels
            if not label.startswith(("baseline", "spline", "pull[", "place["))
            and not label.partition("[")[0].endswith(("_effect", "_rounding"))
        ]
        return (rest or list(labels))[:_MAX_ROWS]
    chosen = []
    for wanted in [parameters] if isinstance(parameters, str) else parameters:
        found = [label for label in labels if wanted in (label, label.split("[")[0])]
        if not found:
            raise SpecificationError(f"There is no parameter {wanted!r}. {suggest(wanted, labels)}")
        chosen += found
    return chosen


def _rows(ax: "Axes", labels: Sequence[str], names: int) -> None:
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    for row in range(0, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=min(names, 3))


def forest(
    parts: Mapping[str, pd.DataFrame],
    *,
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Each part is indexed by label. Columns: estimate, lower, upper."""
    labels = _choose(
        list(dict.fromkeys(i for part in parts.values() for i in part.index)), parameters
    )
    figure, ax = _canvas(ax, 1.2 + len(labels) * (0.14 + 0.11 * len(parts)))
    frames = [part.reindex(labels)[["estimate", "lower", "upper"]] for part in parts.values()]
    ends = np.concatenate([frame.to_numpy(float).ravel() for frame in frames])
    ends = ends[np.isfinite(ends)]
    margin = 0.05 * np.ptp(ends) or 1.0
    limits = ends.min() - margin, ends.max() + margin
    for i, (name, frame) in enumerate(zip(parts, frames, strict=True)):
        y = np.arange(len(labels)) + 0.8 * ((i + 0.5) / len(parts) - 0.5)
        shown, style = frame.clip(*limits), _style(i)
        ax.hlines(y, shown["lower"], shown["upper"], color=style["color"], linewidth=1.3)
        ax.plot(frame["estimate"], y, linestyle="none", label=literal(name), **style)
    ax.set(xlim=limits, xlabel="Estimate with interval")
    _rows(ax, labels, len(parts))
    return figure


def ranked(terms: Mapping[str, pd.DataFrame], *, ax: "Axes | None" = None) -> "Figure":
    """Each term is indexed by group. Columns: estimate, lower, upper."""
    figure, ax = _canvas(ax)
    ax.axhline(0, color="grey", linewidth=0.8)
    ordered, first = [part.sort_values("estimate") for part in terms.values()], 0
    for i, (name, part) in enumerate(zip(terms, ordered, strict=True)):
        x, style = first + np.arange(len(part)), _style(i)
        ax.vlines(x, part["lower"], part["upper"], color=style["color"], linewidth=1, alpha=0.5)
        style["markersize"] = 4 if len(part) <= 2 * _MANY_POINTS else 1.5
        ax.plot(x, part["estimate"], linestyle="none", label=literal(name), **style)
        first += len(part)
    groups = [literal(group) for part in ordered for group in part.index] * (first <= _MANY_POINTS)
    ax.set_xticks(range(len(groups)), groups, rotation=90, fontsize="small")
    ax.set(xlabel="Groups, from the lowest to the highest", ylabel="Intercept, with interval")
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3)
    return figure


def shifts_in_sd(
    frame: pd.DataFrame,
    *,
    columns: Sequence[str],
    threshold: float,
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    few = parameters is None and len(frame) <= _MAX_ROWS
    labels = list(frame.index) if few else _choose(list(frame.index), parameters)
    figure, ax = _canvas(ax, 1.4 + 0.24 * len(labels))
    for i, name in enumerate(columns):
        style: dict[str, Any] = _style(i) | {"markersize": 5}
        ax.plot(
            frame.loc[labels, name], range(len(labels)), ls="none", label=literal(name), **style
        )
    for side in (-threshold, threshold):
        ax.axvline(side, color="grey", linewidth=0.8, linestyle=":")
    ax.set_xlabel("Shift of the posterior mean, in posterior standard deviations")
    _rows(ax, labels, len(columns))
    return figure


def prior_and_posterior(
    prior: pd.DataFrame,
    posterior: pd.DataFrame,
    *,
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draws as rows. One small panel a parameter, laid out inside `ax`."""
    labels = _choose(list(posterior.columns), parameters)
    across = min(len(labels), 2 if len(labels) == 4 else 3)
    down = math.ceil(len(labels) / across)
    figure, ax = _canvas(ax, 0.3 + 1.9 * down)
    ax.set_axis_off()
    for i, label in enumerate(labels):
        row, column = divmod(i, across)
        corner = ((column + 0.05) / across, 1 - (row + 0.82) / down)
        panel = ax.inset_axes((*corner, 0.9 / across, 0.64 / down))
        draws, before = posterior[label].to_numpy(), prior[label].to_numpy()
        low, high = np.quantile(draws, [0.001, 0.999])
        room = high - low
        edges = np.linspace(max(low - room, before.min()), min(high + room, before.max()), 41)
        if not edges[0] <= low < high <= edges[-1]:
            edges = np.linspace(min(edges[0], low), max(edges[-1], high), 41)
        for values, cuts, style in (
            (
                draws,
                edges,
                {"fill": True, "color": _COLOURS[0], "alpha": 0.55, "label": "Posterior"},
            ),
            (
                before,
                edges[::4],
                {"color": "black", "ls": "--", "baseline": None, "label": "Prior"},
            ),
        ):
            panel.stairs(np.histogram(values, cuts)[0] / len(values) / np.diff(cuts), cuts, **style)
        panel.set_title(literal(label), fontsize="medium")
        panel.set_yticks([])
        panel.locator_params(axis="x", nbins=4)
        panel.tick_params(labelsize="small")
        panel.spines[["top", "right", "left"]].set_visible(False)
        if i == 0:
            panel.legend(frameon=False, fontsize="small")
    return figure


def _band(ax: "Axes", x: Any, frame: pd.DataFrame, column: str, i: int, label: object) -> None:
    colour, dashes = _COLOURS[i % len(_COLOURS)], ("-", "--", "-.", ":")[i % 4]
    ax.plot(x, frame[column], color=colour, linestyle=dashes, label=literal(label))
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.16, linewidth=0)


def survival(
    curves: Mapping[str, pd.DataFrame], outcome: str, *, ax: "Axes | None" = None
) -> "Figure":
    """Columns of each curve: value, estimate, lower, upper."""
    figure, ax = _canvas(ax)
    for i, (name, curve) in enumerate(curves.items()):
        _band(ax, curve["value"], curve, "estimate", i, name)
    ax.set_ylim(0, 1.02)
    _finish(ax, outcome, "Share remaining", whole_x=False)
    return figure


def quantile_effects(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by row and survival. Columns: effect, lower, upper."""
    figure, ax = _canvas(ax)
    for i, (row, part) in enumerate(frame.groupby(level=0, sort=False)):
        _band(ax, 100 * part.index.get_level_values(1), part, "effect", i, row)
    ax.axhline(1, color="grey", linewidth=0.8)
    ax.invert_xaxis()
    _finish(ax, "Share remaining, %", "Time taken, treated over untreated")
    return figure
