"""Figures of labelled estimates, from plain tables."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.report.canvas import (
    COLOURS,
    MANY_POINTS,
    canvas,
    legend,
    literal,
    style_of,
)
from heapbayes.validate.options import suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_ROWS = 40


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


def _rows(ax: "Axes", labels: Sequence[str]) -> None:
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    for row in range(0, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)
    legend(ax)


def forest(
    parts: Mapping[str, pd.DataFrame],
    *,
    row_label: str = "",
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Each part is indexed by label. Columns: estimate, lower, upper."""
    labels = _choose(
        list(dict.fromkeys(i for part in parts.values() for i in part.index)), parameters
    )
    figure, ax = canvas(ax, 1.2 + len(labels) * (0.14 + 0.11 * len(parts)))
    frames = [part.reindex(labels)[["estimate", "lower", "upper"]] for part in parts.values()]
    ends = np.concatenate([frame.to_numpy(float).ravel() for frame in frames])
    ends = ends[np.isfinite(ends)]
    margin = 0.05 * np.ptp(ends) or 1.0
    limits = ends.min() - margin, ends.max() + margin
    for i, (name, frame) in enumerate(zip(parts, frames, strict=True)):
        y = np.arange(len(labels)) + 0.8 * ((i + 0.5) / len(parts) - 0.5)
        shown, style = frame.clip(*limits), style_of(i)
        ax.hlines(y, shown["lower"], shown["upper"], color=style["color"], linewidth=1.3)
        ax.plot(frame["estimate"], y, linestyle="none", label=literal(name), **style)
    ax.set(xlim=limits, xlabel="Estimate with interval", ylabel=literal(row_label))
    _rows(ax, labels)
    return figure


def ranked(terms: Mapping[str, pd.DataFrame], *, ax: "Axes | None" = None) -> "Figure":
    """Each term is indexed by group. Columns: estimate, lower, upper."""
    figure, ax = canvas(ax)
    ax.axhline(0, color="grey", linewidth=0.8)
    ordered, first = [part.sort_values("estimate") for part in terms.values()], 0
    for i, (name, part) in enumerate(zip(terms, ordered, strict=True)):
        x, style = first + np.arange(len(part)), style_of(i)
        ax.vlines(x, part["lower"], part["upper"], color=style["color"], linewidth=1, alpha=0.5)
        style["markersize"] = 4 if len(part) <= 2 * MANY_POINTS else 1.5
        ax.plot(x, part["estimate"], linestyle="none", label=literal(name), **style)
        first += len(part)
    groups = [literal(group) for part in ordered for group in part.index] * (first <= MANY_POINTS)
    ax.set_xticks(range(len(groups)), groups, rotation=90, fontsize="small")
    ax.set(xlabel="Groups, from the lowest to the highest", ylabel="Intercept, with interval")
    legend(ax)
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
    figure, ax = canvas(ax, 1.4 + 0.24 * len(labels))
    for i, name in enumerate(columns):
        style: dict[str, Any] = style_of(i) | {"markersize": 5}
        ax.plot(
            frame.loc[labels, name], range(len(labels)), ls="none", label=literal(name), **style
        )
    for side in (-threshold, threshold):
        ax.axvline(side, color="grey", linewidth=0.8, linestyle=":")
    ax.set_xlabel("Shift of the posterior mean, in posterior standard deviations")
    _rows(ax, labels)
    return figure


def prior_and_posterior(
    prior: pd.DataFrame,
    posterior: pd.DataFrame,
    name: str,
    *,
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draws as rows. One small panel a parameter, laid out inside `ax`."""
    labels = _choose(list(posterior.columns), parameters)
    across = min(len(labels), 2 if len(labels) == 4 else 3)
    down = math.ceil(len(labels) / across)
    figure, ax = canvas(ax, 0.6 + 1.9 * down)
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
                {"fill": True, "color": COLOURS[0], "alpha": 0.55, "label": name},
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
            handles = panel.get_legend_handles_labels()
            ax.legend(*handles, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def who_rounds(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Indexed by a description of a person. Columns: estimate, lower, upper."""
    figure, ax = canvas(ax, 1.2 + 0.26 * len(frame))
    forest({"With 95% interval": frame}, parameters=list(frame.index), ax=ax)
    ax.set_xlabel("Share who do not report their true value")
    return figure
