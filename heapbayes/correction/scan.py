"""A first look at a column: its heaps, its digit preference, and a model to start from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from heapbayes.coding.codes import codes_in_words, read_recode, remedy_for
from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.core.replicates import one_blas_thread
from heapbayes.correction.column import Column, as_formula
from heapbayes.correction.detection import (
    heap_qvalues,
    local_shares,
    myers,
    smooth_reference,
    whipple,
)
from heapbayes.correction.model_text import model_file, python_call
from heapbayes.correction.search import SchemeSearch
from heapbayes.errors import DataError, warn
from heapbayes.families.heaped.scheme import AUTO
from heapbayes.families.heaped.specification import OrdinalSpecification
from heapbayes.io.arrow import as_column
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

_MAX_STEPS = 3
_HISTOGRAM_ROWS = 70
_MOST_LISTED = 60
_TOO_FEW = "{!r} spans fewer than five values, too few to tell a heap from a mode."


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
        chosen = self._given | self._column.chosen
        first = {name: chosen.pop(name) for name in ("heaping", "baseline")}
        return MappingProxyType(first | chosen)

    @property
    def heaping(self) -> Heaps | Grids | Preference | None:
        """That choice as the simplest scheme that comes near it, for use with `censor`."""
        scheme = self._search.best
        suits_grids = all(step % 1 == 0 and step <= 2 * limits.MAX_REACH for step in scheme.steps)
        if self._column.unit != 1 or not suits_grids:
            return self.options["heaping"]
        if scheme.steps:
            return Grids([int(step) for step in self._search.strongest_steps()[:_MAX_STEPS]])
        points: list[int] = []
        for point in (*(heap for heap, _ in scheme.at), *scheme.spikes):
            if point + 1 < self.censor and all(abs(point - other) > 2 for other in points):
                points.append(point)
        return Heaps(points) if points else None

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
        found = self.table.loc[self.table["heap"], ["observed", "expected", "qvalue"]]
        notes = [
            *self.notes,
            f"correct() would choose {self._search.best.name(self._column.unit)}. This is that "
            "model as a hazard; for a count or a score, use HeapedOrdinal:",
        ]
        frame = found if len(found) else pd.DataFrame()
        listed = ", ".join(map(as_text, self.heaps[:_MOST_LISTED])) or "none found"
        title = f"Heaps in {self.name}: {listed}{', ...' * (len(found) > _MOST_LISTED)}"
        if len(found) > _MOST_LISTED:
            notes.insert(0, f"These are the largest of {len(found):,} heaps; .table has them all.")
            frame = found.loc[found["observed"].nlargest(_MOST_LISTED).index.sort_values()]
        return titled(frame, title, self.facts, notes, code=code or self.specification)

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
        """A pile of censored values, or a long thin tail, would flatten the rest."""
        return max([self.table.index[self.table.index < self.censor][-1], *self.heaps])

    def text_histogram(self) -> str:
        """The reports as bars of text, for a terminal.

        Returns
        -------
        str
            A line for each value or class.
        """
        shown = self.table.loc[: self._last_shown]
        bins = shown.groupby(np.arange(len(shown)) // math.ceil(len(shown) / _HISTOGRAM_ROWS))
        top, lines = bins["observed"].sum().max(), []
        for _, part in bins:
            count, (first, last) = part["observed"].sum(), part.index[[0, -1]]
            label = f"{first}" if first == last else f"{first}-{last}"
            bar = "#" * math.ceil(50 * count / top) + " <- heap" * bool(part["heap"].any())
            lines.append(f"{label:>9} {count:>9,.0f} {bar}".rstrip())
        if rest := self.table["observed"].iloc[len(shown) :].sum():
            lines.append(f"{f'{self.table.index[len(shown)]}+':>9} {rest:>9,.0f}")
        return "\n".join(lines)


def _frame(given: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns side by side, and the name of each by its role."""
    given = {role: as_column(one) for role, one in given.items() if one is not None}
    if np.ndim(given.get("value", 0)) != 1 or len({np.shape(one) for one in given.values()}) > 1:
        raise DataError(
            "scan takes one column, such as data['age'], and counts or weights of the same length."
        )
    series = {role: pd.Series(one) for role, one in given.items()}
    names = {role: str(role if one.name is None else one.name) for role, one in series.items()}
    if len(set(names.values())) < len(names):
        names = {role: role for role in names}
    frame = pd.DataFrame({names[role]: one.array for role, one in series.items()})
    frame.attrs = getattr(given["value"], "attrs", {})  # the file's labels
    return frame.set_axis(series["value"].index), names


def _table(column: Column, fdr: float) -> tuple[pd.DataFrame, float, bool]:
    """The counts and their tests; the unit of its rows; and whether the last value is a pile."""
    reports = column.reports
    span = int(np.ptp(reports.value))
    if span < 4:
        raise DataError(_TOO_FEW.format(column.name))
    grain = 10 ** max(math.ceil(math.log10(span / limits.MAX_PERIODS)), 0)
    values = (reports.value + grain // 2) // grain
    people = np.bincount(values - values.min(), reports.row_weights)
    kish = SampleDesign(values, reports.counts, reports.weights).kish
    observed = np.round(people / kish).astype(np.int64)  # as many as they are worth
    # A top code would bend the reference, so it is replaced by its neighbour for the fit.
    piled = bool(bdtrc(observed[-1] - 1, observed[-1] + observed[-4:-1].max(), 2 / 3) < 1e-3)
    smooth = smooth_reference(np.append(observed[:-1], observed[-1 - piled]).astype(float))
    tested = slice(len(observed) - piled)
    qvalues = np.append(heap_qvalues(observed[tested], smooth[tested], fdr), np.ones(int(piled)))
    expected, shares = kish * smooth, local_shares(observed[tested], smooth[tested])
    expected[1 : len(shares) + 1] = shares * np.convolve(people[tested], np.ones(3), "valid")
    unit = grain * column.unit
    table = pd.DataFrame(
        {
            "observed": observed if reports.weights is None else people,
            "expected": expected,
            "qvalue": qvalues,
        },
        index=pd.Index(in_unit(values.min() + np.arange(len(people)), unit), name="value"),
    )
    return table.assign(heap=qvalues <= fdr, smooth=kish * smooth), unit, piled


@known_keywords
def scan(
    values: Any,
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
    values : array or pandas.Series
        The reports.
    counts : array, optional
        The frequency of each.
    fdr : float, default 0.05
        The false discovery rate.
    weights : array, optional
        The survey weight of each.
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
    >>> 20 in hb.scan(hb.datasets.smokers().cigarettes).heaps
    True
    """
    frame, names = _frame({"value": values, "counts": counts, "weights": weights})
    name, notes = names.pop("value"), []
    if not frame[name].notna().any():
        raise DataError(_TOO_FEW.format(name))
    given: dict[str, Any] = names | {
        key: one for key, one in (("recode", recode), ("resolution", resolution)) if one
    }
    if (blank := frame.isna().any(axis=1)).any():
        given["missing"] = "drop"
        # recode= may give a value to what the file declares missing.
        blank &= Decoded(frame, read_recode(recode), Uses([name])).table.isna().any(axis=1)
    if blank.any():
        absent = blank.sum() if counts is None else frame[names["counts"]][blank].sum()
        notes.append(f"Left out {columns.plural(int(absent), 'missing value')}.")
    column = Column(
        as_formula(name, frame), frame, OrdinalSpecification, given | {"baseline": AUTO}
    )
    for note in column.notes:
        notes.append(note)
        warn(note)
    if codes := column.codes():
        notes.append(
            f"Left out what look like codes for a missing answer: {codes_in_words(codes)}. "
            f"{remedy_for(codes)}"
        )
        warn(notes[-1])
        column.recode(dict.fromkeys(codes))
    for message in column.settle_strays():
        notes.append(message)
        warn(message)
    table, unit, piled = _table(column, fraction("fdr", fdr))
    grid, observed = table.index.to_numpy(), table["observed"].to_numpy()

    # Past the last percent the reports are too thin to shape a stiff baseline.
    last = int(np.searchsorted(np.cumsum(observed), 0.99 * observed.sum())) + 2
    censor = grid[-1 if piled else min(max(last, 6), len(grid) - 1)].item()
    if piled:
        notes.append(
            f"The largest value, {censor}, is a pile: a top code, censoring, or one more heap."
        )
    notes.append(
        "A spike may be real, as when benefits run out or a contract ends. The reports cannot "
        "tell that from rounding, so model only the heaps that you believe are rounding."
    )
    digits = np.round(grid / unit).astype(np.int64)
    indices = {"Whipple": whipple(digits, observed), "Myers": myers(digits, observed)}
    neutral = {
        "Whipple": "100 is no preference for 0 and 5",
        "Myers": "0 is no preference for any digit",
    }
    facts = [
        f"{observed.sum():,.0f} values from {grid[0]} to {grid[-1]}; false discovery rate {fdr:g}"
    ]
    facts += [
        f"{title}'s index {number(index)} over {as_text(low * unit)} to {as_text(high * unit)} "
        f"({neutral[title]})"
        for title, (index, (low, high)) in indices.items()
        if np.isfinite(index)
    ]
    return Scan(
        name,
        table,
        indices["Whipple"][0],
        indices["Myers"][0],
        list(codes),
        censor,
        tuple(facts),
        tuple(notes),
        getattr(counts, "name", None),
        column,
        given,
    )
