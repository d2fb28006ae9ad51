"""What all figures share. Series differ in marker and line as well as in colour."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from heapbayes.report.tables import printable
from heapbayes.validate.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#12436d", "#e07b00", "#2a9d8f", "#801650", "#6b6b6b", "#a285d1")
BAR = "#c9ccd1"
MANY_POINTS = 40
"""With more points across a figure, full-size markers and labels would touch."""
MOST_LINES = 4
"""More lines than this cannot be told apart without colour, so each gets a panel."""
_MARKERS = "osD^vP"
_DASHES = ("-", "--", "-.", ":")
_LEGEND_LETTERS = 78
"""The letters that fit across a figure."""
_HANDLE_LETTERS = 6
"""The room that a legend's marker and gap take, in letters."""
_NOTE_LETTERS = 88
"""The small letters that fit across a figure."""


def literal(text: object) -> str:
    """Text that Matplotlib neither reads as mathematics nor hides from a legend.

    Control characters are spelt out: they have no glyph, and make an SVG file unreadable.
    """
    escaped = printable(str(text), keep="\n").replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def canvas(ax: "Axes | None", height: float = 3.8, width: float = 7.0) -> "tuple[Figure, Axes]":
    """The figure and axes to draw on: the user's, or else new ones of this size in inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(figsize=(width, height), layout="constrained")
        # A notebook shows the returned figure; left open in pyplot it would appear twice.
        if "inline" in plt.get_backend():
            plt.close(figure)
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.get_figure(root=True)), ax


def finish(ax: "Axes", x: str, y: str, whole_x: bool = True) -> None:
    """Label the axes and add the legend. With `whole_x`, ticks fall on round numbers."""
    from matplotlib.ticker import MaxNLocator

    ax.set(xlabel=literal(x), ylabel=literal(y))
    if whole_x:
        spans_several_integers = np.ptp(ax.get_xlim()) > 4
        locator = MaxNLocator(integer=spans_several_integers, steps=[1, 2, 5, 10])
        ax.xaxis.set_major_locator(locator)
    legend(ax)


def legend(ax: "Axes") -> None:
    """Put the legend above the axes, where it can cover nothing."""
    _, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    widest = max(map(len, labels)) + _HANDLE_LETTERS
    columns = max(_LEGEND_LETTERS // widest, 1)
    ax.legend(frameon=False, ncols=columns, loc="lower left", bbox_to_anchor=(0, 1))


def legend_text(text: str) -> str:
    """Users' text for a legend, wrapped to fit across a figure."""
    return literal(textwrap.fill(text, _LEGEND_LETTERS - 2 * _HANDLE_LETTERS))


def label_rows(ax: "Axes", labels: Sequence[str]) -> None:
    """Label the rows from the top down, shade every second one, and add the legend."""
    ax.set_yticks(range(len(labels)), [literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    for row in range(0, len(labels), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)
    legend(ax)


def note_text(sentences: Sequence[str]) -> str:
    """The sentences of a footnote, each on a new line and wrapped to fit across a figure."""
    return literal("\n".join(textwrap.fill(sentence, _NOTE_LETTERS) for sentence in sentences))


def footnote(ax: "Axes", sentences: Sequence[str]) -> None:
    """Write under the label of the horizontal axis, where it can cover nothing."""
    if sentences:
        ax.annotate(
            note_text(sentences),
            xy=(0, 0),
            xycoords=("axes fraction", ax.xaxis.label),
            xytext=(0, -5),
            textcoords="offset points",
            va="top",
            fontsize="small",
        )


def padded_range(values: Floats, share: float) -> tuple[float, float]:
    """The range of the finite values, with a `share` of it added on each side."""
    finite = values[np.isfinite(values)]
    margin = share * float(np.ptp(finite))
    if margin == 0:
        margin = 1.0
    return float(finite.min()) - margin, float(finite.max()) + margin


def colour_of(i: int) -> str:
    """The colour of series number i."""
    return COLOURS[i % len(COLOURS)]


def dashes_of(i: int) -> str:
    """The line style of series number i."""
    return _DASHES[i % len(_DASHES)]


def style_of(i: int, hollow: bool = False, size: float = 4) -> dict[str, Any]:
    """The colour and marker of series number i. Every second series is hollow in any case."""
    colour = colour_of(i)
    is_hollow = hollow or i % 2 == 1
    return {
        "color": colour,
        "marker": _MARKERS[i % len(_MARKERS)],
        "markerfacecolor": "white" if is_hollow else colour,
        "markersize": size,
    }
