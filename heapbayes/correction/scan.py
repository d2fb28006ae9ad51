"""A first look at a column: its heaps, its digit preference, and a model to start from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from heapbayes.coding.codes import read_recode
from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.core.replicates import one_blas_thread
from heapbayes.correction.alternatives import Weighing
from heapbayes.correction.column import Column, as_formula
from heapbayes.correction.detection import heap_qvalues, local_shares, smooth_reference
from heapbayes.correction.model_text import model_file, python_call
from heapbayes.correction.search import SchemeSearch
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.heaped.checking.digits import DigitIndex, is_a_pile, myers, whipple
from heapbayes.families.heaped.scheme import AUTO
from heapbayes.families.heaped.specification import OrdinalSpecification
from heapbayes.io.arrow import as_column
from heapbayes.io.readers import Data, as_frame
from heapbayes.parts.grids import Grids
from heapbayes.parts.heaps import Heaps
from heapbayes.parts.preference import Preference
from heapbayes.parts.values import as_text, in_unit
from heapbayes.report import plots
from heapbayes.report.tables import Printed, Table, number, titled
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns, limits
from heapbayes.validate.options import fraction, known_keywords

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_VALUES = 5
"""A value's test looks at two others on each side."""
_PILE_NEIGHBOURS = 3
"""The last value is a pile if it towers over so many before it."""
_SHARE_BELOW_CENSOR = 0.99
"""Past the last percent, the reports are too thin to shape a stiff baseline."""
_CENSOR_MARGIN = 2
"""Values past that point, so that a heap there keeps its upper neighbour."""
_FEWEST_BELOW_CENSOR = 6
"""Values. A baseline needs a few, even where nearly everyone reports the first."""

_MAX_STEPS = 3
"""The suggested `Grids` is meant to be simple, so it has only the strongest steps."""
_WINDOW_SPAN = 2
"""The windows of two `Heaps` overlap unless the heaps are further apart than this."""

_HISTOGRAM_ROWS = 70
_LONGEST_BAR = 50
_MOST_LISTED = 60
"""What a terminal shows with ease."""
_TOO_FEW = "{!r} spans fewer than five values, too few to tell a heap from a mode."
_MAY_BE_REAL = (
    "A spike may be real, as when benefits run out or a contract ends. The reports cannot "
    "tell that from rounding, so model only the heaps that you believe are rounding."
)


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Printed):
    """The heaps of one column.

    Attributes
    ----------
    name : str
        The column's name.
    table : pandas.DataFrame
        Each value's count, what its test `expected`, the `smooth` reference, the q-value and the
        verdict.
    whipple, myers : float
        The two indices of digit preference.
    missing_codes : sequence
        Values that stand apart like codes, and were left out.
    censor : float
        Where the reports thin out.
    facts, notes : tuple of str
        What it prints.
    counts : str or None
        The name of the column of frequencies.
    """

    name: str
    table: pd.DataFrame
    whipple: float
    myers: float
    missing_codes: list[int]
    censor: float
    facts: tuple[str, ...]
    notes: tuple[str, ...]
    counts: str | None
    _column: Column
    _given: dict[str, Any]
    """The arguments of a model that the call of `scan` implies."""

    @property
    def heaps(self) -> list[float]:
        """The values that stand out."""
        return self.table.index[self.table["heap"]].tolist()

    @cached_property
    def _search(self) -> SchemeSearch:
        with one_blas_thread():
            search = self._column.search()
            search.run()
        return search

    @cached_property
    def options(self) -> Mapping[str, Any]:
        """The arguments of the model that `correct` would choose."""
        self._column.adopt(self._search.best)
        chosen = self._given | self._column.chosen | {"groups_differ": True}
        alternatives = Weighing(self._search).alternatives(self._column.specification)
        if alternatives:
            chosen["alternatives"] = alternatives
        leading = {"heaping": chosen["heaping"], "baseline": chosen["baseline"]}
        return MappingProxyType(leading | chosen)

    @property
    def heaping(self) -> Heaps | Grids | Preference | None:
        """That choice as the simplest scheme that comes near it, for use with `censor`."""
        scheme = self._search.best
        suits_grids = all(step % 1 == 0 and step <= 2 * limits.MAX_REACH for step in scheme.steps)
        if self._column.unit != 1 or not suits_grids:
            return self.options["heaping"]
        if scheme.steps:
            strongest = self._search.strongest_steps()[:_MAX_STEPS]
            return Grids([int(step) for step in strongest])
        candidates = [heap for heap, _ in scheme.at] + list(scheme.spikes)
        heaps: list[int] = []
        for candidate in candidates:
            is_apart = all(abs(candidate - heap) > _WINDOW_SPAN for heap in heaps)
            if is_apart and candidate + 1 < self.censor:
                heaps.append(candidate)
        return Heaps(heaps) if heaps else None

    @property
    def specification(self) -> str:
        """Python to paste, with `data` the table that holds the column."""
        return python_call("HeapedHazard", self._column.formula, self.options)

    def model_file(self, data: str) -> str:
        """The same model as the text of a model file that reads `data`.

        Parameters
        ----------
        data : str
            The path of the data file.

        Returns
        -------
        str
            TOML, for `read_model`.
        """
        return model_file("HeapedHazard", data, self._column.formula, self.options)

    def summary(self, code: str | None = None) -> Table:
        """The heaps as a table, followed by `code`; by default the suggested specification.

        Parameters
        ----------
        code : str, optional
            The text to print under the table.

        Returns
        -------
        Table
            A row for each heap.
        """
        heaps = self.table.loc[self.table["heap"], ["observed", "expected", "qvalue"]]
        notes = [
            *self.notes,
            f"correct() would choose {self._search.best.name(self._column.unit)}. This is that "
            "model as a hazard; for a count or a score, use HeapedOrdinal:",
        ]
        listed = ", ".join(map(as_text, self.heaps[:_MOST_LISTED]))
        if heaps.empty:
            listed = "none found"
            heaps = pd.DataFrame()
        elif len(heaps) > _MOST_LISTED:
            listed += ", ..."
            notes.insert(0, f"These are the largest of {len(heaps):,} heaps; .table has them all.")
            largest = heaps["observed"].nlargest(_MOST_LISTED).index
            heaps = heaps.loc[largest.sort_values()]
        if not code:
            code = self.specification
        return titled(heaps, f"Heaps in {self.name}: {listed}", self.facts, notes, code=code)

    def _tables(self) -> list[Table]:
        return [self.summary()]

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The histogram, with the smooth reference and the heaps marked.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return plots.histogram(self.table.loc[: self._last_shown], self.name, ax=ax)

    @property
    def _last_shown(self) -> float:
        """Where pictures end, since a pile of censored values or a long tail flattens the rest."""
        below_censor = self.table.index[self.table.index < self.censor]
        return max([below_censor[-1], *self.heaps])

    def text_histogram(self) -> str:
        """The reports as bars of text, for a terminal.

        Returns
        -------
        str
            A line for each value or class.
        """
        shown = self.table.loc[: self._last_shown]
        values_per_line = math.ceil(len(shown) / _HISTOGRAM_ROWS)
        bins = shown.groupby(np.arange(len(shown)) // values_per_line)
        tallest = bins["observed"].sum().max()
        lines = []
        for _, rows in bins:
            count = rows["observed"].sum()
            first, last = rows.index[[0, -1]]
            label = f"{first}" if first == last else f"{first}-{last}"
            bar = "#" * math.ceil(_LONGEST_BAR * count / tallest)
            if rows["heap"].any():
                bar += " <- heap"
            lines.append(f"{label:>9} {count:>9,.0f} {bar}".rstrip())
        count_beyond = self.table["observed"].iloc[len(shown) :].sum()
        if count_beyond > 0:
            label = f"{self.table.index[len(shown)]}+"
            lines.append(f"{label:>9} {count_beyond:>9,.0f}")
        return "\n".join(lines)


@dataclass(frozen=True)
class _TestedCounts:
    """The count of each value with its test, as `Scan.table` shows them."""

    table: pd.DataFrame
    unit: float
    """The step from one row to the next."""
    ends_in_pile: bool

    @property
    def censor(self) -> float:
        """The value at which the reports thin out, or that of the pile."""
        values = self.table.index.to_numpy()
        if self.ends_in_pile:
            return values[-1].item()
        observed = self.table["observed"].to_numpy()
        thins_out = np.searchsorted(np.cumsum(observed), _SHARE_BELOW_CENSOR * observed.sum())
        row = max(int(thins_out) + _CENSOR_MARGIN, _FEWEST_BELOW_CENSOR)
        return values[min(row, len(values) - 1)].item()


def _columns_of(data: Data, *names: str | None) -> list[pd.Series | None]:
    """Read the columns that have a name, with their labels."""
    given = [name for name in names if name is not None]
    frame = columns.select(as_frame(data, given), given)
    return [None if name is None else frame[name] for name in names]


def _side_by_side(values: Any, counts: Any, weights: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    """Make a table of the arguments that were given, and name its column for each role."""
    by_role = {"value": values, "counts": counts, "weights": weights}
    given = {role: as_column(column) for role, column in by_role.items() if column is not None}
    shapes = {np.shape(column) for column in given.values()}
    if np.ndim(given.get("value", 0)) != 1 or len(shapes) > 1:
        raise DataError(
            "scan takes one column, as in scan('age', data) or scan(data['age']), and counts or "
            "weights of the same length."
        )
    series = {role: pd.Series(column) for role, column in given.items()}
    names = {
        role: role if column.name is None else str(column.name) for role, column in series.items()
    }
    if len(set(names.values())) < len(names):
        names = {role: role for role in names}
    frame = pd.DataFrame({names[role]: column.array for role, column in series.items()})
    frame.attrs = getattr(given["value"], "attrs", {})  # the file's labels
    return frame.set_axis(series["value"].index), names


def _missing_notes(frame: pd.DataFrame, name: str, arguments: Mapping[str, Any]) -> list[str]:
    """Say how many people are left out for a blank."""
    # recode= may give a value to what the file declares missing.
    decoded = Decoded(frame, read_recode(arguments.get("recode")), Uses([name])).table
    is_blank = frame.isna().any(axis=1) & decoded.isna().any(axis=1)
    if not is_blank.any():
        return []
    n_missing = is_blank.sum()
    if "counts" in arguments:
        n_missing = frame[arguments["counts"]][is_blank].sum()
    return [f"Left out {columns.plural(int(n_missing), 'missing value')}."]


def _test_counts(column: Column, fdr: float) -> _TestedCounts:
    """Count the reports of each value, and test each count against its neighbours'."""
    reports = column.reports
    span = int(np.ptp(reports.value))
    if span + 1 < _FEWEST_VALUES:
        raise DataError(_TOO_FEW.format(column.name))
    # A wide range is counted in tens, hundreds and so on.
    values_per_row = 10 ** max(math.ceil(math.log10(span / limits.MAX_PERIODS)), 0)
    values = (reports.value + values_per_row // 2) // values_per_row
    people = np.bincount(values - values.min(), reports.row_weights)
    # The tests count weighted people as the number of unweighted ones that they are worth.
    kish = SampleDesign(values, reports.counts, reports.weights).kish
    effective = np.round(people / kish).astype(np.int64)

    ends_in_pile = is_a_pile(effective[-1], effective[-1 - _PILE_NEIGHBOURS : -1])
    to_smooth = effective.astype(float)
    n_tested = len(effective)
    if ends_in_pile:
        to_smooth[-1] = to_smooth[-2]  # the pile would bend the reference
        n_tested -= 1
    reference = smooth_reference(to_smooth)

    qvalues = np.ones(len(effective))
    qvalues[:n_tested] = heap_qvalues(effective[:n_tested], reference[:n_tested], fdr)
    # The ends have no test of their own, and show the reference.
    expected = kish * reference
    shares = local_shares(effective[:n_tested], reference[:n_tested])
    local_totals = np.convolve(people[:n_tested], np.ones(3), "valid")
    expected[1 : n_tested - 1] = shares * local_totals

    unit = values_per_row * column.unit
    table = pd.DataFrame(
        {
            "observed": effective if reports.weights is None else people,
            "expected": expected,
            "qvalue": qvalues,
            "heap": qvalues <= fdr,
            "smooth": kish * reference,
        },
        index=pd.Index(in_unit(values.min() + np.arange(len(people)), unit), name="value"),
    )
    return _TestedCounts(table, unit, ends_in_pile)


def _index_facts(author: str, index: DigitIndex, unit: float, neutral: str) -> list[str]:
    """Give a line for an index of digit preference, if it could be computed."""
    if not np.isfinite(index.value):
        return []
    covered = f"{as_text(index.lowest * unit)} to {as_text(index.highest * unit)}"
    return [f"{author}'s index {number(index.value)} over {covered} ({neutral})"]


@known_keywords
def scan(
    values: Any,
    data: Data | None = None,
    *,
    counts: Any = None,
    fdr: float = 0.05,
    weights: Any = None,
    recode: Mapping[Any, float | None] | None = None,
    resolution: float | None = None,
) -> Scan:
    """Find the values that are reported more often than a smooth distribution allows.

    Each value is tested against its two neighbours, allowing for the curvature of a smooth
    reference, and the false discovery rate is held to `fdr` (Benjamini and Hochberg 1995).
    `counts` gives the frequency of each entry, and `weights` its survey weight. `recode` and
    `resolution` are as for `HeapedHazard`; the latter is inferred. Leave out censored records.

    Parameters
    ----------
    values : str, array or pandas.Series
        The name of a column of `data`; or, without `data`, the reports themselves.
    data : table or path, optional
        A pandas, polars or Arrow table, or the path of a file that `read_table` reads.
    counts : str or array, optional
        The frequency of each report. With `data`, the name of their column.
    fdr : float, default 0.05
        The false discovery rate.
    weights : str or array, optional
        The survey weight of each report. With `data`, the name of their column.
    recode : dict, optional
        Codes and what they stand for, such as {88: 0, 77: None}.
    resolution : float, optional
        The finest unit recorded, such as 0.1.

    Returns
    -------
    Scan
        The heaps, the indices of Whipple and Myers, and a model to start from.

    Examples
    --------
    >>> 20 in hb.scan("cigarettes", hb.datasets.smokers()).heaps
    True
    """
    if data is not None:
        values, counts, weights = _columns_of(data, values, counts, weights)
    elif isinstance(values, str):
        raise SpecificationError(f"Give the table too, as in scan({values!r}, data).")
    frame, names = _side_by_side(values, counts, weights)
    name = names.pop("value")
    if not frame[name].notna().any():
        raise DataError(_TOO_FEW.format(name))
    arguments: dict[str, Any] = dict(names)
    if recode:
        arguments["recode"] = recode
    if resolution:
        arguments["resolution"] = resolution
    notes = []
    if frame.isna().any(axis=None):
        arguments["missing"] = "drop"
        notes += _missing_notes(frame, name, arguments)

    column = Column(
        as_formula(name, frame), frame, OrdinalSpecification, arguments | {"baseline": AUTO}
    )
    missing_codes, warnings = column.leave_out_suspects()
    notes += warnings
    tested = _test_counts(column, fraction("fdr", fdr))
    if tested.ends_in_pile:
        notes.append(
            f"The largest value, {tested.censor}, is a pile: a top code, censoring, or one more "
            "heap."
        )
    notes.append(_MAY_BE_REAL)

    grid = tested.table.index.to_numpy()
    observed = tested.table["observed"].to_numpy()
    in_whole_units = np.round(grid / tested.unit).astype(np.int64)
    whipple_index = whipple(in_whole_units, observed)
    myers_index = myers(in_whole_units, observed)
    facts = (
        f"{observed.sum():,.0f} values from {grid[0]} to {grid[-1]}; false discovery rate {fdr:g}",
        *_index_facts("Whipple", whipple_index, tested.unit, "100 is no preference for 0 and 5"),
        *_index_facts("Myers", myers_index, tested.unit, "0 is no preference for any digit"),
    )
    return Scan(
        name=name,
        table=tested.table,
        whipple=whipple_index.value,
        myers=myers_index.value,
        missing_codes=missing_codes,
        censor=tested.censor,
        facts=facts,
        notes=tuple(notes),
        counts=getattr(counts, "name", None),
        _column=column,
        _given=arguments,
    )
