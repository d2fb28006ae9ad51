"""Which of the rows under a header are records. Every cell is seen, but few are kept."""

from array import array
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from heapbayes.errors import DataError, warn
from heapbayes.io.totals import LAST_ROWS, find_totals
from heapbayes.validate.cells import MISSING, any_numbers, clean, is_number
from heapbayes.validate.columns import plural
from heapbayes.validate.names import tidy

type NumberedRows = Iterable[tuple[int, list[str]]]
"""The cells of each row, after the number of its line."""

_CELLS_AT_ONCE = 200_000
_WITNESSES = 3  # leading columns that are always read, to tell what a row is
_EVIDENCE = 30  # the most columns that are searched for totals and headers
_SAMPLE_ROWS = 20
_EMPTY, _HOLLOW, _LONE, _FULL = range(4)  # no cells, only blank ones, only the first, more


@dataclass(frozen=True)
class Body:
    columns: dict[int, pa.Array]
    """Text by place in the header, null where missing."""
    lines: np.ndarray


class _Pass:
    """One pass over the rows. Whole rows are kept only from the start and the end."""

    def __init__(
        self, rows: NumberedRows, header: Sequence[str], places: list[int], name: str
    ) -> None:
        self.width, self.name = len(header), name
        self.named = [i for i, cell in enumerate(header) if tidy(cell)]
        self.chunks: list[pa.Array] = []
        self.first: dict[int, list[str]] = {}
        self.last: deque[tuple[int, list[str]]] = deque(maxlen=8 * LAST_ROWS)
        self.remarks: dict[int, str] = {}
        lines, odd, odd_kinds, odd_sizes = array("q"), array("q"), array("b"), array("q")
        flat: list[str] = []
        pick = itemgetter(*places) if len(places) > 1 else lambda row: (row[places[0]],)
        width, telling = self.width, self.named[1] if len(self.named) > 1 else None
        for line, row in rows:
            if len(row) != width or telling is None or not row[telling].strip():
                odd.append(len(lines))
                odd_sizes.append(len(row))
                odd_kinds.append(kind := self._kind(line, row))
                row = row + [""] * (width - len(row))
                if kind == _FULL:
                    self.last.append((line, row))
            else:
                self.last.append((line, row))
            if len(self.first) < _SAMPLE_ROWS and any(row):
                self.first[line] = row
            lines.append(line)
            flat += pick(row)
            if len(flat) >= _CELLS_AT_ONCE:
                self.chunks.append(pa.array(flat, pa.large_string()))
                flat.clear()
        self.chunks.append(pa.array(flat, pa.large_string()))
        self.lines = np.array(lines)
        self.kinds, self.sizes = np.full(len(lines), _FULL, np.int8), np.full(len(lines), width)
        self.kinds[odd], self.sizes[odd] = odd_kinds, odd_sizes

    def _kind(self, line: int, row: list[str]) -> int:
        if any(cell.strip() not in MISSING for cell in row[self.width :]):
            raise DataError(
                f"Line {line} of {self.name} has more cells than the header's {self.width}. Look "
                "there for a stray separator or quote; text or decimals that hold the separator "
                "need quotes around them."
            )
        lead = self.named[0] + 1
        if any(map(str.strip, row[lead:])):
            return _FULL
        filled = list(filter(None, map(str.strip, row[:lead])))
        if not filled:
            return _HOLLOW if row else _EMPTY
        if len(filled) > 1 or filled[0] in MISSING or is_number(filled[0]):
            return _FULL
        if len(self.named) > 1:
            self.remarks[line] = filled[0][:60]
        return _LONE

    def columns(self, places: list[int]) -> dict[int, pa.Array]:
        flat, count = clean(pa.concat_arrays(self.chunks)), len(places)
        self.chunks.clear()
        steps = np.arange(0, len(flat), count)
        return {place: flat.take(steps + i) for i, place in enumerate(places)}


def _where(lines: np.ndarray, unit: str) -> str:
    more = ", ..." if len(lines) > 3 else ""
    return f"{unit}{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:3]))}{more}"


def _without_blanks(scan: _Pass, single: bool) -> np.ndarray:
    """Drops blank rows, and remarks that stand alone under a blank row or start with '#'."""
    kinds, lines = scan.kinds, scan.lines
    keep = kinds >= _LONE
    if single:
        # With one column, a blank among the values can only be a missing value.
        stated = np.flatnonzero(keep | ((kinds == _HOLLOW) & (scan.sizes == 1)))
        if len(stated):
            keep[stated[0] : stated[-1]] = keep[stated[-1]] = True
    else:
        end = int(np.flatnonzero(kinds == _FULL).max(initial=-1)) + 1
        remarks = [scan.remarks[line] for line in lines[end:] if line in scan.remarks]
        if remarks and (
            kinds[end] < _LONE or all(text.startswith(("#", "```")) for text in remarks)
        ):
            warn(f"The remark under the table in {scan.name} is not data: {remarks[0]!r}.")
            keep[end:] = False
    return keep


def _warn_if_hollow(scan: _Pass, keep: np.ndarray, unit: str) -> None:
    inside = np.arange(len(keep)) < np.flatnonzero(keep).max(initial=0)
    if len(hollow := scan.lines[(scan.kinds == _HOLLOW) & ~keep & inside]):
        warn(
            f"Skipped {plural(len(hollow), 'row')} of {scan.name} with every cell empty "
            f"({_where(hollow, unit)}). If they are records, write NA in them."
        )


def _repeated_headers(
    columns: dict[int, pa.Array], header: Sequence[str], scan: _Pass, decimal: str, unit: str
) -> np.ndarray:
    """Rows that name the columns again, as when files are joined end to end."""
    own = {i: tidy(header[i]).lower() for i in columns if i in scan.named}
    names = pa.array([tidy(cell).lower() for cell in header], pa.large_string())
    rows, same = np.arange(len(scan.lines)), np.ones(len(scan.lines), dtype=bool)
    if all(map(is_number, own.values())):
        return ~same
    for i, title in own.items():
        text = pc.utf8_lower(pc.utf8_trim(columns[i].take(rows), '\ufeff"'))
        same[rows] &= pc.equal(text, title).fill_null(False).to_numpy(zero_copy_only=False)
        rows = rows[pc.is_in(text, names).to_numpy(zero_copy_only=False)]
    repeated = np.zeros(len(scan.lines), dtype=bool)
    repeated[rows] = same[rows]
    moved = rows[~same[rows]]
    if len(moved) and any(np.isfinite(any_numbers(columns[i], decimal)).mean() > 0.5 for i in own):
        raise DataError(
            f"{scan.name} names its columns again in another order "
            f"({_where(scan.lines[moved], unit)}). Read the parts apart, and join them by name."
        )
    if repeated.any():
        warn(f"Skipped the repeated header of {scan.name} ({_where(scan.lines[repeated], unit)}).")
    return repeated


def _warn_if_ragged(scan: _Pass, keep: np.ndarray) -> None:
    sizes = scan.sizes[keep & (scan.kinds >= _LONE)]
    usual = np.bincount(sizes, minlength=1).argmax()
    ragged = (sizes <= scan.named[-1]) | ((sizes > scan.width) & (sizes != usual))
    if ragged.any():
        lines = scan.lines[keep & (scan.kinds >= _LONE)][ragged]
        warn(
            f"{scan.name} has {plural(len(lines), 'row')} without the header's {scan.width} cells "
            f"({_where(lines, 'line')}). They are read from the left; if a separator is lost or "
            "stray there, values are in the wrong columns."
        )


def collect(
    rows: NumberedRows,
    header: Sequence[str],
    places: list[int],
    name: str,
    decimal: str,
    unit: str = "line",
) -> Body:
    """The records' cells at `places`. A column with neither a name nor a value is left out."""
    named = [i for i, cell in enumerate(header) if tidy(cell)]
    witnesses = [*range(named[0] + 1)[-_WITNESSES:], *named[:_WITNESSES]]
    read = sorted({*places, *witnesses})
    scan = _Pass(rows, header, read, name)
    columns, titled = scan.columns(read), set(named)
    columns = {i: text for i, text in columns.items() if i in titled or text.null_count < len(text)}
    keep = _without_blanks(scan, len(named) == len(columns) == 1)
    evidence = {i: columns[i] for i in [*witnesses, *places[:_EVIDENCE]] if i in columns}
    keep &= ~_repeated_headers(evidence, header, scan, decimal, unit)
    numbers = {i: any_numbers(text, decimal)[keep] for i, text in evidence.items()}
    whole_rows = scan.first | dict(scan.last)
    keep[keep] = ~find_totals(numbers, scan.lines[keep], whole_rows, name, unit)
    _warn_if_hollow(scan, keep, unit)
    _warn_if_ragged(scan, keep)
    evidence.clear()
    kept = pa.array(keep)
    return Body({i: columns.pop(i).filter(kept) for i in places if i in columns}, scan.lines[keep])
