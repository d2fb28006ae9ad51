"""The one table printer: text, HTML, LaTeX and CSV. Users' text is escaped for each."""

import html
import numbers
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.report import contrasts
from heapbayes.report.contrasts import JointEstimates
from heapbayes.report.estimates import Estimates, has_named_index, with_draws
from heapbayes.report.latex import escape
from heapbayes.validate.options import flag, fraction, known_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LAYOUT = "\t\n"
"""The control characters that only lay text out, and that a page or a CSV file can hold."""
_LINE_WIDTH = 100


def number(value: Any) -> str:
    """A value as text, with four significant digits. A missing number is "n/a", never NaN."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        # Four digits take no comma, since they may be a year.
        return f"{value:,}" if abs(int(value)) >= 10_000 else str(value)
    if not isinstance(value, numbers.Real):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return "n/a"
    if 1e4 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    if value.is_integer() and abs(value) < 1e4:
        return f"{value:.0f}"
    return f"{value:#.4g}".rstrip(".")


def printable(text: str, keep: str = "") -> str:
    """Text with its control characters spelt out, apart from those in `keep`.

    Any output may end up in a terminal, where they would be commands.
    """

    def spelt_out(match: re.Match[str]) -> str:
        character = match[0]
        return character if character in keep else repr(character)[1:-1]

    return re.sub(r"[\x00-\x1f\x7f-\x9f]", spelt_out, text)


class Table(Estimates):
    """A DataFrame that prints with a heading and notes. Operations on it give plain DataFrames.

    Attributes
    ----------
    title : str
        The heading.
    facts : tuple of str
        The lines above the table.
    notes : tuple of str
        The lines under it, warnings included.
    code : str
        Code to paste, if there is any.
    decimals : mapping
        The decimals with which some columns are printed.
    folded : tuple of str
        The parameters whose rows it holds but does not print, such as a spline's coefficients.
        Selections, CSV, LaTeX and reports have them.
    """

    _metadata = ["title", "facts", "notes", "code", "decimals", "folded", "_draw"]  # noqa: RUF012
    title: str = ""
    facts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    code: str = ""
    decimals: Mapping[Any, int] = MappingProxyType({})
    folded: tuple[str, ...] = ()
    _draw: Callable[..., "Figure"] | None = None
    # It is not in `_metadata`, since it holds functions, which cannot be pickled.
    _joint: JointEstimates | None = None

    def _joint_estimates(self, call: str) -> JointEstimates:
        joint = self._joint
        if joint is None or len(joint.labels) < 2:
            raise SpecificationError(
                f"{call} compares the rows of a table with a row for each group, as share(), "
                "mean(), quantile() or statistic() gives it with by=. Call it on that table "
                "itself: a copy or a selection no longer has the covariance between its rows."
            )
        if not self.index.equals(joint.labels):
            raise SpecificationError(
                f"The table's rows were changed in place, so {call} cannot match them to their "
                "covariance. Make the table again."
            )
        return joint

    def _compared(
        self, figures: contrasts.Compared, title: str, level: float, no_difference: float = 0
    ) -> "Table":
        draw = None
        if self._draw is not None:
            draw = partial(self._draw, what=title, level=level, no_difference=no_difference)
        facts = ["The errors allow for what the rows share, such as the model's own error."]
        own_notes = self._joint_estimates("A comparison").own_notes
        notes = [note for note in self.notes if note not in own_notes]
        title = f"{title}, reported and corrected, with {level * 100:g}% intervals"
        return with_draws(titled(figures.frame, title, facts, notes, draw), figures.draws)

    @known_keywords
    def contrast(
        self,
        reference: Any = None,
        *,
        weights: Sequence[float] | None = None,
        ratio: bool = False,
        level: float = 0.95,
    ) -> "Table":
        """Each other group less a reference group, or over it; or one weighted sum of the rows.

        It needs a table with a row for each group, as `share`, `mean`, `quantile`, `statistic`
        and `child_mortality` give with `by=`. Several quantiles, or several rates, are each
        compared by themselves. The errors use the full covariance between the rows.

        Parameters
        ----------
        reference : label, optional
            The group with which the others are compared; by default the first. With several
            columns in `by=`, a tuple.
        weights : sequence of float, optional
            A weight for each row, in place of a reference. [1, -1, -1, 1] on four rows is a
            difference in differences.
        ratio : bool, default False
            Whether to divide, and not subtract. Weights are then powers.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        Table
            The columns `reported`, `estimate`, `std_error`, `lower`, `upper` and `pvalue`. The
            p-value is that of no difference, or of a ratio of one.

        Examples
        --------
        >>> fit = hb.correct("cigarettes", hb.datasets.smokers())
        >>> fit.mean(by="female").contrast().estimate.round().tolist()
        [-5.0]
        """
        joint = self._joint_estimates("contrast()")
        level = fraction("level", level)
        ratio = flag("ratio", ratio)
        if weights is None:
            sums = contrasts.against_reference(joint, reference)
            base = contrasts.reference_in_words(joint, reference)
            title = f"{_capitalised(joint.what)}, {'over' if ratio else 'less'} that for {base}"
        elif reference is None:
            sums = contrasts.weighted_sum(joint, weights)
            title = f"A weighted {'product' if ratio else 'sum'} of {joint.what} over the rows"
        else:
            raise SpecificationError("Give a reference or weights=, but not both.")
        if ratio and (joint.estimate[sums.weights.any(axis=0)] <= 0).any():
            raise SpecificationError(
                "A ratio needs figures above zero, and some of these are not. Take differences."
            )
        figures = contrasts.compared(joint, sums, level, ratio)
        return self._compared(figures, title, level, no_difference=1 if ratio else 0)

    @known_keywords
    def trend(self, over: str | None = None, *, level: float = 0.95) -> "Table":
        """The slope of the figures over groups that are numbers, such as years.

        It is that of the least-squares line through the rows, each of which counts alike. With
        several columns in `by=`, each combination of the others has a slope of its own.

        Parameters
        ----------
        over : str, optional
            The column of `by=` along which the trend runs; by default the first that holds numbers
            or dates. Dates count in years.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        Table
            The columns of `contrast`, for the change with each unit.
        """
        joint = self._joint_estimates("trend()")
        level = fraction("level", level)
        name = contrasts.trend_level(joint, over)
        figures = contrasts.compared(joint, contrasts.slopes(joint, name), level, in_logs=False)
        return self._compared(figures, f"The change in {joint.what} for each unit of {name}", level)

    def plot(self, *, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Draw the table's own figure, on `ax` if one is given.

        Corrected figures stand beside the reported ones, with their intervals. Several quantiles
        are drawn against q. Three or more groups that are numbers or dates, such as years, lie on
        a line, with a line for each value of any other column; all other groups get a row each.
        A contrast or a trend also has the line of no difference.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        **options
            For a table of estimates, `parameters` picks the labels to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        if self._draw is None:
            raise SpecificationError(
                "This table has no figure of its own. For pandas' plots, use table.copy().plot()."
            )
        return self._draw(pd.DataFrame(self), ax=ax, **options)

    def __repr__(self) -> str:
        table = _as_printed(self)
        heading = "\n".join(_wrapped(line) for line in (table.title, *table.facts))
        body = _text_grid(_grid(table))
        notes = "\n".join(_wrapped(note, bullet="* ") for note in table.notes)
        code = "\n".join(printable(line) for line in table.code.splitlines())
        return "\n\n".join(part for part in (heading, body, notes, code) if part)

    def _repr_html_(self) -> str:
        return as_html(_as_printed(self))

    def as_latex(self) -> str:
        """A `tabular` for the booktabs package.

        Returns
        -------
        str
            The LaTeX.
        """
        grid = _grid(self)
        alignments = "".join("r" if is_numeric else "l" for is_numeric in grid.is_numeric)
        lines = [
            rf"\begin{{tabular}}{{{alignments}}}",
            r"\toprule",
            _latex_row(grid.header),
            r"\midrule",
            *map(_latex_row, grid.rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join(lines) + "\n"

    def as_csv(self) -> str:
        """Every digit, with a missing number left blank.

        Returns
        -------
        str
            The text of the file.
        """
        frame = pd.DataFrame(self).reset_index(drop=not has_named_index(self))
        frame = frame.map(_spreadsheet_safe).rename(columns=_spreadsheet_safe)
        return frame.to_csv(index=False, lineterminator="\n")


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def with_joint(table: Table, joint: JointEstimates | None) -> Table:
    """The table with the covariance of its rows, so that it can compare them."""
    table._joint = joint  # noqa: SLF001
    return table


def with_figure(table: Table, draw: Callable[..., "Figure"]) -> Table:
    """The table with a `draw` as in `titled`, which must be picklable."""
    table._draw = draw  # noqa: SLF001
    return table


def joint_of(table: Table) -> JointEstimates | None:
    return table._joint  # noqa: SLF001


def titled(
    frame: pd.DataFrame,
    title: str,
    facts: Iterable[str] = (),
    notes: Iterable[str] = (),
    draw: Callable[..., "Figure"] | None = None,
    code: str = "",
    decimals: Mapping[Any, int] | None = None,
    folded: Iterable[str] = (),
) -> Table:
    """A `Table` of a frame's figures. `draw` makes its plot, from the frame and an `ax`."""
    table = Table(frame)
    table.title = title
    table.facts = tuple(facts)
    table.notes = tuple(notes)
    table.code = code
    table.decimals = {} if decimals is None else dict(decimals)
    table.folded = tuple(folded)
    table._draw = draw  # noqa: SLF001
    return table


def _as_printed(table: Table) -> Table:
    """The table without its folded rows, and with a note that says where they are."""
    if not table.folded:
        return table
    labels = pd.Index(table.get("parameter", table.index))
    is_folded = labels.isin(table.folded)
    if is_folded.all() or not is_folded.any():  # it was cut in place
        return table
    names = list(dict.fromkeys(label.partition("[")[0] for label in labels[is_folded]))
    note = (
        f"The table also holds {is_folded.sum():,} rows of {', '.join(names)}, which say little "
        "one by one. .to_string() prints every row."
    )
    notes = [*table.notes, note]
    return titled(
        table[~is_folded], table.title, table.facts, notes, code=table.code, decimals=table.decimals
    )


class Printed:
    """The base of results that show themselves as tables."""

    def _tables(self) -> list[Table]:
        return []

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._tables()))

    def _repr_html_(self) -> str:
        return "\n".join(map(as_html, self._tables()))


class _Grid(NamedTuple):
    """A table's cells as text, not yet escaped."""

    header: list[str]
    rows: list[list[str]]
    is_numeric: list[bool]
    """By column. Numbers align right, and all else left."""


def _grid(table: Table) -> _Grid:
    """The cells of a named index, and of each column that is not blank throughout."""
    header = []
    columns = []
    is_numeric = []
    if has_named_index(table):
        for level, name in enumerate(table.index.names):
            header.append(str(name))
            columns.append([str(label) for label in table.index.get_level_values(level)])
            is_numeric.append(False)
    for name, column in table.items():
        decimals = table.decimals.get(name)
        cells = [_cell(value, decimals) for value in column]
        if any(cells):
            header.append(str(name))
            columns.append(cells)
            is_numeric.append(column.dtype.kind in "iuf")
    rows = [list(row) for row in zip(*columns, strict=True)]
    return _Grid(header, rows, is_numeric)


def _cell(value: Any, decimals: int | None) -> str:
    if decimals is not None and np.isfinite(value):
        return f"{value:z,.{decimals}f}"
    return number(value)


def _wrapped(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        printable(text),
        _LINE_WIDTH,
        initial_indent=bullet,
        subsequent_indent="  ",
        break_long_words=False,
    )


def _text_grid(grid: _Grid) -> str:
    """The header and the rows, with each column padded to its widest cell."""
    rows = [list(map(printable, row)) for row in (grid.header, *grid.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = []
        for cell, width, is_numeric in zip(row, widths, grid.is_numeric, strict=True):
            padded.append(cell.rjust(width) if is_numeric else cell.ljust(width))
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _latex_row(cells: list[str]) -> str:
    return " & ".join(escape(printable(cell)) for cell in cells) + r" \\"


def _spreadsheet_safe(value: Any) -> Any:
    """Text that neither a spreadsheet nor a terminal will run. Other values stay as they are."""
    if not isinstance(value, str):
        return value
    # A leading apostrophe keeps a spreadsheet from reading a formula.
    if re.match(r"[=+\-@\t\r]", value):
        value = "'" + value
    return printable(value, keep=LAYOUT)


def as_html(table: Table) -> str:
    """The table with its heading, notes and code, for a notebook or a page."""
    heading = [f"<strong>{_html_text(table.title)}</strong>", *map(_html_text, table.facts)]
    parts = [f"<p>{'<br>'.join(heading)}</p>"]
    grid = _grid(table)
    if grid.header:
        head = _html_row("th", grid.header, grid.is_numeric)
        body = "\n".join(_html_row("td", row, grid.is_numeric) for row in grid.rows)
        parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
    if table.notes:
        items = "".join(f"<li>{_html_text(note)}</li>" for note in table.notes)
        parts.append(f"<ul>{items}</ul>")
    if table.code:
        parts.append(f"<pre>{_html_text(table.code)}</pre>")
    return f'<div class="heapbayes tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_text(text: str) -> str:
    escaped = html.escape(printable(text, keep=LAYOUT))
    # The span keeps a notebook's MathJax from pairing dollar signs.
    return escaped.replace("$", '<span class="tex2jax_ignore">$</span>')


def _html_row(tag: str, cells: list[str], is_numeric: list[bool]) -> str:
    elements = []
    for cell, aligns_right in zip(cells, is_numeric, strict=True):
        side = "right" if aligns_right else "left"
        elements.append(f'<{tag} style="text-align:{side}">{_html_text(cell)}</{tag}>')
    return f"<tr>{''.join(elements)}</tr>"
