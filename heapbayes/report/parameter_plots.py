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
    label_rows,
    legend,
    literal,
    padded_range,
    style_of,
)
from heapbayes.validate.options import suggest
from heapbayes.validate.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_ROWS = 40
"""The most labels that are drawn unasked."""
_BINS = 40


def forest(
    parts: Mapping[str, pd.DataFrame],
    *,
    row_label: str = "",
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a row for each label, and in it an estimate and interval from each part.

    Each part is indexed by label, with the columns estimate, lower and upper.
    """
    all_labels = []
    for part in parts.values():
        all_labels += list(part.index)
    labels = _choose(list(dict.fromkeys(all_labels)), parameters)
    row_height = 0.14 + 0.11 * len(parts)
    figure, ax = canvas(ax, height=1.2 + len(labels) * row_height)

    frames = [part.reindex(labels)[["estimate", "lower", "upper"]] for part in parts.values()]
    low, high = padded_range(np.array([frame.to_numpy(float) for frame in frames]), share=0.05)
    for i, (name, frame) in enumerate(zip(parts, frames, strict=True)):
        shift_in_row = 0.8 * ((i + 0.5) / len(parts) - 0.5)
        y = np.arange(len(labels)) + shift_in_row
        shown = frame.clip(low, high)
        style = style_of(i)
        ax.hlines(y, shown["lower"], shown["upper"], color=style["color"], linewidth=1.3)
        ax.plot(frame["estimate"], y, linestyle="none", label=literal(name), **style)
    ax.set(xlim=(low, high), xlabel="Estimate with interval", ylabel=literal(row_label))
    label_rows(ax, labels)
    return figure


def who_rounds(frame: pd.DataFrame, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the share who misreport, for each kind of person in the index.

    The columns are estimate, lower and upper.
    """
    figure, ax = canvas(ax, height=1.2 + 0.26 * len(frame))
    forest({"With 95% interval": frame}, parameters=list(frame.index), ax=ax)
    ax.set_xlabel("Share who do not report their true value")
    return figure


def ranked(terms: Mapping[str, pd.DataFrame], *, ax: "Axes | None" = None) -> "Figure":
    """Draw varying intercepts from the lowest to the highest, one term after another.

    Each term is indexed by group, with the columns estimate, lower and upper.
    """
    figure, ax = canvas(ax)
    ax.axhline(0, color="grey", linewidth=0.8)
    groups: list[str] = []
    for i, (name, term) in enumerate(terms.items()):
        ordered = term.sort_values("estimate")
        x = len(groups) + np.arange(len(ordered))
        style = style_of(i, size=4 if len(ordered) <= 2 * MANY_POINTS else 1.5)
        colour = style["color"]
        ax.vlines(x, ordered["lower"], ordered["upper"], color=colour, linewidth=1, alpha=0.5)
        ax.plot(x, ordered["estimate"], linestyle="none", label=literal(name), **style)
        groups += [literal(group) for group in ordered.index]
    tick_labels = groups if len(groups) <= MANY_POINTS else []
    ax.set_xticks(range(len(tick_labels)), tick_labels, rotation=90, fontsize="small")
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
    """Draw how far each label's posterior mean moves, with a series for each of the `columns`."""
    labels = list(frame.index)
    if parameters is not None or len(labels) > _MAX_ROWS:
        labels = _choose(labels, parameters)
    figure, ax = canvas(ax, height=1.4 + 0.24 * len(labels))
    for i, name in enumerate(columns):
        shifts = frame.loc[labels, name]
        style = style_of(i, size=5)
        ax.plot(shifts, range(len(labels)), linestyle="none", label=literal(name), **style)
    for x in (-threshold, threshold):
        ax.axvline(x, color="grey", linewidth=0.8, linestyle=":")
    ax.set_xlabel("Shift of the posterior mean, in posterior standard deviations")
    label_rows(ax, labels)
    return figure


def prior_and_posterior(
    prior: pd.DataFrame,
    posterior: pd.DataFrame,
    name: str,
    *,
    parameters: Sequence[str] | str | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a small panel for each parameter, inside `ax`. Both tables have draws as rows."""
    labels = _choose(list(posterior.columns), parameters)
    across = 2 if len(labels) == 4 else min(len(labels), 3)
    down = math.ceil(len(labels) / across)
    figure, ax = canvas(ax, height=0.6 + 1.9 * down)
    ax.set_axis_off()
    for i, label in enumerate(labels):
        row, column = divmod(i, across)
        left = (column + 0.05) / across
        bottom = 1 - (row + 0.82) / down
        panel = ax.inset_axes((left, bottom, 0.9 / across, 0.64 / down))
        _two_histograms(panel, prior[label].to_numpy(), posterior[label].to_numpy(), name)
        panel.set_title(literal(label), fontsize="medium")
        if i == 0:
            handles, names = panel.get_legend_handles_labels()
            ax.legend(
                handles, names, frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2
            )
    return figure


def _two_histograms(panel: "Axes", prior: Floats, posterior: Floats, name: str) -> None:
    edges = _bin_edges(prior, posterior)
    _density(panel, posterior, edges, fill=True, color=COLOURS[0], alpha=0.55, label=name)
    # Few of the prior's draws fall in view, so its bins are wider.
    _density(panel, prior, edges[::4], color="black", ls="--", baseline=None, label="Prior")
    panel.set_yticks([])
    panel.locator_params(axis="x", nbins=4)
    panel.tick_params(labelsize="small")
    panel.spines[["top", "right", "left"]].set_visible(False)


def _bin_edges(prior: Floats, posterior: Floats) -> Floats:
    """Bins over the posterior, and as far again on each side if the prior reaches there."""
    low, high = np.quantile(posterior, [0.001, 0.999])
    width = high - low
    first = min(max(low - width, prior.min()), low)
    last = max(min(high + width, prior.max()), high)
    return np.linspace(first, last, _BINS + 1)


def _density(panel: "Axes", draws: Floats, edges: Floats, **style: Any) -> None:
    """Draw a histogram that is scaled by all the draws, those out of view included."""
    counts, _ = np.histogram(draws, edges)
    panel.stairs(counts / len(draws) / np.diff(edges), edges, **style)


def _choose(labels: Sequence[str], parameters: Sequence[str] | str | None) -> list[str]:
    """The labels asked for, by name or in full; by default all but the many baselines."""
    if parameters is None:
        chosen = [label for label in labels if not _is_one_of_many(label)]
        if not chosen:
            chosen = list(labels)
        return chosen[:_MAX_ROWS]
    if isinstance(parameters, str):
        parameters = [parameters]
    chosen = []
    for wanted in parameters:
        matches = [label for label in labels if wanted in (label, _name_of(label))]
        if not matches:
            raise SpecificationError(f"There is no parameter {wanted!r}. {suggest(wanted, labels)}")
        chosen += matches
    return chosen


def _name_of(label: str) -> str:
    """The part before the brackets, as "beta" of "beta[age]"."""
    name, _, _ = label.partition("[")
    return name


def _is_one_of_many(label: str) -> bool:
    """Whether its kind has a label for each value, knot or group."""
    is_by_value = label.startswith(("baseline", "spline", "pull[", "place["))
    is_by_group = _name_of(label).endswith(("_effect", "_rounding"))
    return is_by_value or is_by_group
