"""One picture drawn once for each of several groups, side by side and on the same scales."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from heapbayes.errors import SpecificationError
from heapbayes.report.canvas import canvas, footnote, literal, note_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_HEIGHT = 2.3
_PANEL_WIDTH = 3.5
_LEGEND_HEIGHT = 0.7
"""All in inches."""
_PANEL_LETTERS = 38
"""The letters that fit across a panel."""
MOST_PANELS = 40
"""More would not fit on a page."""


def require_room(n_groups: int) -> None:
    """Refuse more groups than can have a panel each."""
    if n_groups > MOST_PANELS:
        raise SpecificationError(
            f"by= makes {n_groups} groups, and a figure has room for {MOST_PANELS} panels. Join "
            "some groups, or draw one number for each, as in mean(by=...).plot()."
        )


def are_narrow(n_panels: int) -> bool:
    """Whether so many panels stand side by side, and not only one above another."""
    return n_panels > 3


def _grid(n_panels: int) -> tuple[int, int]:
    """Rows and columns. A page is taller than wide, so there are about twice as many rows."""
    n_columns = math.ceil(math.sqrt(n_panels / 2)) if are_narrow(n_panels) else 1
    return math.ceil(n_panels / n_columns), n_columns


def _in_new_figure(n_panels: int) -> "tuple[Figure, list[Axes]]":
    n_rows, n_columns = _grid(n_panels)
    width = max(n_columns, 2) * _PANEL_WIDTH
    figure, unused = canvas(None, n_rows * _PANEL_HEIGHT + _LEGEND_HEIGHT, width)
    unused.remove()
    grid = figure.add_gridspec(n_rows, n_columns)
    return figure, [figure.add_subplot(grid[i]) for i in range(n_panels)]


def _inside(ax: "Axes", n_panels: int) -> "list[Axes]":
    """Panels that share out the user's axes, with gaps for their titles and their ticks."""
    n_rows, n_columns = _grid(n_panels)
    ax.set_axis_off()
    panels = []
    for i in range(n_panels):
        row, column = divmod(i, n_columns)
        left = column / n_columns
        bottom = 1 - (row + 1) / n_rows
        panels.append(ax.inset_axes((left, bottom, 0.92 / n_columns, 0.75 / n_rows)))
    return panels


def _take_legends(panels: "Sequence[Axes]") -> dict[str, Any]:
    """Remove each panel's legend, and give the handles of all by their labels."""
    handle_by_label: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        handle_by_label |= dict(zip(labels, handles, strict=True))
        legend = panel.get_legend()
        if legend is not None:
            legend.remove()
    return handle_by_label


def _thin_ticks(panel: "Axes") -> None:
    """Keep as many ticks as fit across a narrow panel, with the last, which may name the top."""
    left, right = panel.get_xlim()
    ticks = panel.get_xticks()
    labels = np.array([label.get_text() for label in panel.get_xticklabels()])
    visible = np.flatnonzero((ticks >= left) & (ticks <= right))
    letters = len(visible) * (max(map(len, labels)) + 1)
    stride = math.ceil(letters / _PANEL_LETTERS)
    if stride > 1:
        kept = np.r_[visible[:-stride:stride], visible[-1]]
        panel.set_xticks(ticks[kept], labels[kept])


def _share_scales(panels: "Sequence[Axes]") -> None:
    """Give all panels the widest of their ranges, and label only the outer edges."""
    _, n_columns = _grid(len(panels))
    lefts, rights = zip(*(panel.get_xlim() for panel in panels), strict=True)
    bottoms, tops = zip(*(panel.get_ylim() for panel in panels), strict=True)
    # Words in a panel mark a bar that is cut at its top, and would look whole under a higher one.
    may_share_heights = not any(panel.texts for panel in panels)
    for i, panel in enumerate(panels):
        panel.set(xlim=(min(lefts), max(rights)), ylabel="")
        if n_columns > 1:
            _thin_ticks(panel)
        has_panel_below = i + n_columns < len(panels)
        if has_panel_below:
            panel.set_xlabel("")
        if may_share_heights:
            panel.set_ylim(min(bottoms), max(tops))
            panel.tick_params(labelleft=i % n_columns == 0)


def panels(
    titles: Sequence[str],
    draw: "Callable[[int, Axes], object]",
    *,
    notes: Sequence[str] = (),
    ax: "Axes | None" = None,
) -> "Figure":
    """Call `draw` with each panel's number and its axes. The panels get one legend.

    The sentences in `notes` go under them all.
    """
    if ax is None:
        figure, axes = _in_new_figure(len(titles))
    else:
        figure, _ = canvas(ax)
        axes = _inside(ax, len(titles))
    for number, (title, panel) in enumerate(zip(titles, axes, strict=True)):
        canvas(panel)
        draw(number, panel)
        wrapped = textwrap.fill(title, _PANEL_LETTERS)
        panel.set_title(literal(wrapped), loc="left", fontsize="medium")

    # A panel's label may add a key to its signs, so the longest serves all.
    y_label = max((panel.get_ylabel() for panel in axes), key=len)
    handle_by_label = _take_legends(axes)
    _share_scales(axes)
    entries = list(handle_by_label.values()), list(handle_by_label)
    if ax is None:
        figure.supylabel(y_label, fontsize="medium")
        figure.legend(*entries, frameon=False, ncols=3, loc="outside upper left")
        if notes:
            figure.supxlabel(note_text(notes), x=0.01, ha="left", fontsize="small")
    else:
        axes[0].set_ylabel(y_label)
        _, n_columns = _grid(len(axes))
        first_of_last_row = (len(axes) - 1) // n_columns * n_columns
        footnote(axes[first_of_last_row], notes)
        ax.legend(*entries, frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    return figure
