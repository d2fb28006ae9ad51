"""A first look at a column: its heaps, its digit preference, and a model to start from."""

import json
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from heapbayes.core.types import Ints
from heapbayes.data import columns, limits
from heapbayes.data.arrow import as_column
from heapbayes.data.options import fraction, known_keywords
from heapbayes.errors import DataError, warn
from heapbayes.heaping.detection import heap_qvalues, myers, smooth_reference, whipple
from heapbayes.heaping.grids import Grids
from heapbayes.heaping.heaps import Heaps
from heapbayes.report import plots
from heapbayes.report.tables import Printed, Table, number, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MISSING_CODES = sorted(
    {77, 88, 777, 888, 7777, 8888, 77777, 88888}
    | {10**digits - less for digits in range(2, 9) for less in (1, 2, 3)}
)
_USUAL_STEPS = (2, 3, 4, 5, 6, 7, 10, 12, 14, 15, 20, 24, 25, 30, 50, 60, 100)
_MAX_STEPS = 3
_HISTOGRAM_ROWS = 70


@dataclass(frozen=True, repr=False, eq=False)
class Scan(Printed):
    """`table` has each value's count, smooth reference, q-value, and whether it is a heap."""

    name: str
    table: pd.DataFrame
    whipple: float
    myers: float
    missing_codes: list[int]
    heaping: Heaps | Grids | None
    """A scheme to start from."""
    censor: int
    facts: tuple[str, ...]
    notes: tuple[str, ...]
    counts: str | None

    @property
    def heaps(self) -> list[int]:
        """The values that stand out."""
        return [int(value) for value in self.table.index[self.table["heap"]]]

    @property
    def _formula(self) -> str:
        return json.dumps(
            f"{self.name if self.name.isidentifier() else f'`{self.name}`'} ~ 1", ensure_ascii=False
        )

    @property
    def _df(self) -> int:
        periods = self.censor - self.table.index[0]
        return 6 if periods >= 18 else 5 if periods >= 12 else 4

    @property
    def specification(self) -> str:
        """Python to paste, with `data` the table that holds the column."""
        options = [f"censor={self.censor}"] + [f"counts={self.counts!r}"] * bool(self.counts)
        if self.heaping is not None:
            options = [f"heaping=hb.{self.heaping}", f"baseline=hb.Smooth(df={self._df})", *options]
        return f"hb.HeapedHazard({self._formula}, data, {', '.join(options)})"

    def model_file(self, data: str) -> str:
        """The same model as the text of a model file that reads `data`."""
        keys = {"model": "HeapedHazard", "data": data, "censor": self.censor, "counts": self.counts}
        lines = [
            f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in keys.items() if v is not None
        ]
        lines.insert(2, f"formula = {self._formula}")
        if self.heaping is not None:
            table = {"kind": type(self.heaping).__name__, **self.heaping.arguments()}
            listed = ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items())
            lines += [
                f"heaping = {{ {listed} }}",
                f'baseline = {{ kind = "Smooth", df = {self._df} }}',
            ]
        return "\n".join(lines)

    def summary(self, code: str | None = None) -> Table:
        """The heaps as a table, followed by `code`; by default the suggested specification."""
        found = self.table.loc[self.table["heap"], ["observed", "expected", "qvalue"]]
        notes = [*self.notes, "A model to start from; for a count or a score, use HeapedOrdinal:"]
        frame = found if len(found) else pd.DataFrame()
        title = f"Heaps in {self.name}: {', '.join(map(str, self.heaps)) or 'none found'}"
        return titled(frame, title, self.facts, notes, code=code or self.specification)

    def _tables(self) -> list[Table]:
        return [self.summary()]

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """The histogram, with the smooth reference and the heaps marked."""
        return plots.histogram(self.table.loc[: self._last_shown], self.name, ax=ax)

    @property
    def _last_shown(self) -> int:
        """A pile of censored values, or a long thin tail, would flatten the rest."""
        return max([self.censor - 1, *self.heaps])

    def text_histogram(self) -> str:
        """The reports as bars of text, for a terminal."""
        shown = self.table.loc[: self._last_shown]
        bins = shown.groupby(np.arange(len(shown)) // math.ceil(len(shown) / _HISTOGRAM_ROWS))
        top, lines = bins["observed"].sum().max(), []
        for _, part in bins:
            count, (first, last) = part["observed"].sum(), part.index[[0, -1]]
            label = f"{first}" if first == last else f"{first}-{last}"
            bar = "#" * math.ceil(50 * count / top) + " <- heap" * bool(part["heap"].any())
            lines.append(f"{label:>9} {count:>9,} {bar}".rstrip())
        if rest := self.table["observed"].sum() - shown["observed"].sum():
            lines.append(f"{f'{self._last_shown + 1}+':>9} {rest:>9,}")
        return "\n".join(lines)


def _missing_codes(tally: pd.Series) -> list[int]:
    """Codes that stand apart: far past the other values, or piled up among few neighbours."""
    ordinary = tally.drop(_MISSING_CODES, errors="ignore")
    found = []
    for code in tally.index.intersection(_MISSING_CODES):
        near = ordinary.loc[code - 4 : code + 4]
        alone = code > 1.5 * ordinary.index.max()
        if (
            alone
            or bdtrc(tally[code] - 1, tally[code] + near.max() if len(near) else tally[code], 0.5)
            < 0.02
        ):
            found.append(int(code))
    return found


def _steps(table: pd.DataFrame) -> list[int]:
    """Steps whose multiples stand out, judged one after another against the coarsening so far."""
    values, heap = table.index.to_numpy(), table["heap"].to_numpy()
    observed, expected = table["observed"].to_numpy(), table["expected"].to_numpy()
    testable = (expected >= 1) & (values > values[0]) & (values < values[-1])

    def misfit(steps: list[int]) -> float:
        level = np.max([0 * values, *(s * (values % s == 0) for s in steps)], axis=0)[testable]
        count, reference = (np.bincount(level, x[testable]) for x in (observed, expected))
        return float(-2 * count[count > 0] @ np.log(count[count > 0] / reference[count > 0]))

    usable = [s for s in _USUAL_STEPS if heap[values % s == 0].sum() >= 2]
    chosen: list[int] = []
    while len(chosen) < _MAX_STEPS and usable:
        best = min(usable, key=lambda step: misfit([*chosen, step]))
        if misfit(chosen) - misfit([*chosen, best]) < 10:
            break
        chosen.append(best)
        usable.remove(best)
    return sorted(chosen)


def _scheme(table: pd.DataFrame, censor: int) -> Heaps | Grids | None:
    points = [int(value) for value in table.index[table["heap"]] if value < censor]
    steps = _steps(table) if len(points) >= 3 else []
    if steps and np.mean([any(p % step == 0 for step in steps) for p in points]) >= 0.7:
        return Grids(steps)
    # A reach of one on each side, wherever the next heap and `censor` leave room for it.
    room = np.diff([-3, *points, censor + 1]) > 2
    below, above = room[:-1], room[1:]
    if not (below.any() or above.any()):
        return Grids([2]) if points else None
    return Heaps(points, below=below.astype(int).tolist(), above=above.astype(int).tolist())


def _tally(values: Any, counts: Any) -> tuple[pd.Series, int]:
    if np.ndim(values) != 1 or (counts is not None and np.shape(counts) != np.shape(values)):
        raise DataError(
            "scan takes one column, such as data['age'], and counts of the same length."
        )
    column = pd.Series(values)
    column = column.rename("value" if column.name is None else str(column.name))
    people: Ints = np.ones(len(column), dtype=np.int64)
    if counts is not None:
        people = columns.whole(pd.Series(counts), "Counts are numbers of people, not weights.")
    present = column.notna().to_numpy()
    whole = columns.whole(column[present], "Round them down, or use a finer unit.")
    tally = pd.Series(people[present], name=column.name).groupby(whole).sum()
    return tally[tally > 0], int(people[~present].sum())


@known_keywords
def scan(values: Any, *, counts: Any = None, fdr: float = 0.05) -> Scan:
    """Find the values that are reported more often than a smooth distribution allows.

    Each value is tested against its two neighbours, allowing for the curvature of a smooth
    reference, and the false discovery rate is held to `fdr` (Benjamini and Hochberg 1995).
    `counts` gives the frequency of each entry. Leave out censored records.
    """
    tally, absent = _tally(as_column(values), as_column(counts))
    name, notes = str(tally.name), []
    if absent:
        notes.append(f"Left out {columns.plural(absent, 'missing value')}.")
    if codes := _missing_codes(tally):
        listed = ", ".join(f"{code} ({columns.plural(tally[code], 'record')})" for code in codes)
        notes.append(
            f"Left out what look like codes for a missing answer: {listed}. If they are, make "
            "them missing before you fit."
        )
        warn(notes[-1])
        tally = tally.drop(codes)
    span = int(np.ptp(tally.index)) if len(tally) else 0
    if span > limits.MAX_PERIODS:
        raise DataError(
            f"{name!r} runs over {span:,} values; the limit is {limits.MAX_PERIODS:,}. "
            "Divide it by a coarser unit, such as 100, and round down."
        )
    if span < 4:
        raise DataError(
            f"{name!r} spans fewer than five values, too few to tell a heap from a mode."
        )

    grid = np.arange(tally.index[0], tally.index[-1] + 1)
    observed = tally.reindex(grid, fill_value=0).to_numpy()
    # A top code would bend the reference, so it is replaced by its neighbour for the fit.
    piled = bdtrc(observed[-1] - 1, observed[-1] + observed[-4:-1].max(), 2 / 3) < 1e-3
    reference = smooth_reference(np.append(observed[:-1], observed[-1 - piled]).astype(float))
    qvalues = heap_qvalues(
        observed[: len(grid) - piled], reference[: len(grid) - piled], fraction("fdr", fdr)
    )
    qvalues = np.append(qvalues, np.ones(int(piled)))
    table = pd.DataFrame(
        {"observed": observed, "expected": reference, "qvalue": qvalues},
        index=pd.Index(grid, name="value"),
    ).assign(heap=qvalues <= fdr)

    # Past the last percent the reports are too thin to shape a baseline.
    censor = int(
        min(grid[np.searchsorted(np.cumsum(observed), 0.99 * observed.sum())] + 2, grid[-1])
    )
    censor = max(censor, min(int(grid[0]) + 6, int(grid[-1])))
    if piled:
        censor = int(grid[-1])
        notes.append(
            f"The largest value, {censor}, is a pile: a top code, censoring, or one more heap."
        )
    notes.append(
        "A spike may be real, as when benefits run out or a contract ends. The reports cannot "
        "tell that from rounding, so model only the heaps that you believe are rounding."
    )
    indices = {"Whipple": whipple(grid, observed), "Myers": myers(grid, observed)}
    neutral = {
        "Whipple": "100 is no preference for 0 and 5",
        "Myers": "0 is no preference for any digit",
    }
    facts = [
        f"{observed.sum():,} values from {grid[0]} to {grid[-1]}; false discovery rate {fdr:g}"
    ]
    facts += [
        f"{title}'s index {number(index)} over {low} to {high} ({neutral[title]})"
        for title, (index, (low, high)) in indices.items()
        if np.isfinite(index)
    ]
    return Scan(
        name,
        table,
        indices["Whipple"][0],
        indices["Myers"][0],
        codes,
        _scheme(table, censor),
        censor,
        tuple(facts),
        tuple(notes),
        getattr(counts, "name", None),
    )
