"""Text tables: which sign separates the cells, and where the table starts."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from heapbayes.data.cells import HEADER_ROWS, MISSING, find_header, interpret
from heapbayes.errors import DataError

_SEPARATORS = ("\t", ";", "|", ",")
_HEAD_CHARACTERS = 2_000_000
# What 1.234 and 1,234 usually mean. Semicolons come from places that write either.
_USUAL_DECIMAL = {",": {".": ".", ",": "."}, ";": {}}


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    """Each row, with the number of lines up to its end."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error:
        return []


def _separator(lines: list[str]) -> str:
    """The sign that gives most rows one width, a row of words among them."""

    def score(separator: str) -> int:
        rows = [row for _, row in _split(lines, separator) if any(row)]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        # In one column of decimal commas, only the header lacks the sign.
        worded = any(
            len(row) >= max(width - 1, 2) and not all(re.fullmatch(r"[\d\s.,+-]*", c) for c in row)
            for row in rows
        )
        return count if width > 1 and worded else 0

    best = max(_SEPARATORS, key=score)
    if score(best):
        return best
    ragged = [s for s in _SEPARATORS[:3] if sum(s in line for line in lines) > 1]
    return ragged[0] if ragged else " " if score(" ") else "\t"


def read_delimited(
    text: str, name: str, wanted: Sequence[str], separator: str | None, decimal: str | None
) -> pd.DataFrame:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    lines = text[:_HEAD_CHARACTERS].split("\n")[:HEADER_ROWS]
    separator = separator or _separator(lines)
    rows = _split(lines, separator)
    skipped, header = rows[find_header([row for _, row in rows], wanted, name)]
    body = [row for end, row in rows if end > skipped and any(row)]
    if len(body) > 1 and all(len(row) == len(header) + 1 and row[-1] for row in body[:-1]):
        numbered = len({row[0] for row in body}) == len(body) and '"' in lines[skipped][:1]
        header = ["", *header] if numbered else header  # R leaves its row names without a heading
    spare = max((len(row) for row in body), default=0) - len(header)
    width = len(header) + max(spare, 0) + 1
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(text.split("\n", skipped)[skipped:]) or "\n"),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            dtype=None if separator == "," and decimal != "," else str,
            keep_default_na=False,
            na_values=MISSING,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        reason = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + skipped), str(error))
        raise DataError(
            f"{name} is not a regular table: {reason.split('error: ')[-1].strip()}. "
            "Look there for a stray separator or quote."
        ) from None
    overflow = frame.iloc[:, len(header) :].notna().any(axis=1).to_numpy()
    if overflow.any():
        raise DataError(
            f"Line {skipped + 1 + overflow.argmax()} of {name} has more cells than the header's "
            f"{len(header)}. Put quotes around text or decimals that hold {separator!r}."
        )
    usual = _USUAL_DECIMAL.get(separator, {".": "."})
    return interpret(frame.iloc[:, : len(header)], header, name, wanted, decimal, usual)
