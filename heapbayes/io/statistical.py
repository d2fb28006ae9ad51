"""Stata, SPSS and SAS files: their dates, durations, missing values and value labels."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.validate import codebook
from heapbayes.validate.cells import MISSING, warn_if_rounded
from heapbayes.validate.names import Wanted, is_identifier

KINDS = ("dta", "sav", "por", "xport", "sas7bdat")

# Display formats that mark a date: the origin, and the milliseconds in a unit.
_DAYS, _SECONDS = ("1960-01-01", 86_400_000), ("1960-01-01", 1000)
_SPSS = {r"([AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS)[\d.]*": ("1582-10-14", 1000)}
_SAS = {
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YYQC)|([BE]|IS)8601D[NTXZ]|NLDATM[A-Z]*)"
    r"[\d.]*": _SECONDS,
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*": _DAYS,
}
_CLOCKS = {
    "dta": {r"%-?t?d.*": _DAYS, r"%-?t[cC].*": ("1960-01-01", 1)},
    **dict.fromkeys(("sav", "por"), _SPSS),
    **dict.fromkeys(("xport", "sas7bdat"), _SAS),
}
# Display formats that mark a time, which may pass 24 hours, and the milliseconds in a unit.
_TIMES = {
    "dta": (r"%TCHH:MM(:SS)?", 1),
    **dict.fromkeys(("sav", "por"), (r"D?TIME[\d.]*", 1000)),
    **dict.fromkeys(
        ("xport", "sas7bdat"), (r"(TIME|HHMM|TOD|TIMEAMPM|([BE]|IS)8601TM)[\d.]*", 1000)
    ),
}
_WITH_DECLARED_MISSING = ("dta", "sav", "sas7bdat")  # pyreadstat reports them for no other kind
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def _dates(column: pd.Series, kind: str, shown_as: str, periods: bool) -> pd.Series:
    """The column as dates or durations if its format says so; a period becomes its first day."""
    known = column.notna().to_numpy()
    values = np.where(known, column.to_numpy(float), 0)
    time_format, milliseconds = _TIMES[kind]
    if re.fullmatch(time_format, shown_as.upper()):
        durations = np.round(values * milliseconds * 1000).astype("m8[us]")
        return pd.Series(durations, column.index).where(known)
    dates = None
    if periods and (found := re.match(r"%-?t([wmqh])", shown_as)):
        count = _PERIODS_A_YEAR[found[1]]
        year, part = np.divmod(np.floor(values).astype(np.int64), count)
        first = np.datetime64("1960-01") + 12 * year
        dates = first.astype("M8[D]") + 7 * part if count == 52 else first + 12 // count * part
    for pattern, (origin, unit) in _CLOCKS[kind].items():
        if re.fullmatch(pattern, shown_as if kind == "dta" else shown_as.upper()):
            dates = np.datetime64(origin, "ms") + np.round(values * unit).astype(np.int64)
    if dates is None:
        return column
    return pd.Series(dates.astype("M8[us]"), column.index).where(known)


def plain_labels(labels: Mapping[Any, Any], numeric: bool) -> dict[Any, str]:
    """Labels by plain Python code. Those of missing codes, such as Stata's .a, are left out."""
    if not numeric:
        return {str(code): str(label) for code, label in labels.items()}
    return {
        int(code) if code == int(code) else float(code): str(label)
        for code, label in labels.items()
        if not isinstance(code, str) and np.isfinite(code)
    }


def _in_ranges(column: pd.Series, ranges: Sequence[Mapping[str, Any]]) -> pd.Series:
    """The rows that hold one of SPSS's user-missing values."""
    is_declared = pd.Series(False, column.index)
    for ends in ranges:
        is_declared |= column.between(ends["lo"], ends["hi"])
    return is_declared


def _split_off_missing(
    frame: pd.DataFrame, about: Any, read: Callable[..., Any]
) -> dict[str, pd.Series]:
    """Put NaN for the values that are declared missing, and give their codes by column."""
    codes = {}
    for title, ranges in about.missing_ranges.items():
        is_declared = _in_ranges(frame[title], ranges)
        codes[title] = frame[title][is_declared]
        frame[title] = frame[title].mask(is_declared)
    if tagged := list(about.missing_user_values):
        # Among integers, pyreadstat gives an arbitrary number for a "." that follows a tag.
        without_tags = read(usecols=tagged)[0]
        for title in tagged:
            is_tag = frame[title].isin(about.missing_user_values[title])
            codes[title] = "." + frame[title][is_tag].astype(str).str.lower()
            frame[title] = without_tags[title]
    return {title: rows for title, rows in codes.items() if len(rows)}


def _with_dotted_tags(labels: Mapping[Any, str]) -> dict[Any, str]:
    return {
        f".{code.lower()}" if isinstance(code, str) else code: label
        for code, label in labels.items()
    }


def read_statistical(
    path: Path, kind: str, name: str, wanted: Wanted, encoding: str | None, periods: bool
) -> pd.DataFrame:
    """With `periods`, Stata's counts of weeks, months, quarters and half years become dates."""
    import pyreadstat

    # pyreadstat's own conversion wraps a duration at 24 hours.
    read = partial(getattr(pyreadstat, f"read_{kind}"), path, disable_datetime_conversion=True)
    if kind != "por":
        read = partial(read, encoding=encoding)
    options: dict[str, Any] = {"user_missing": True} if kind in _WITH_DECLARED_MISSING else {}
    if wanted.only:
        header = read(metadataonly=True)[1].column_names
        options["usecols"] = [header[i] for i in wanted.positions(header)]
    frame, about = read(**options)
    missing_codes = _split_off_missing(frame, about, read)
    columns = {}
    labels = {}
    declared = {}
    for title, column in frame.items():
        stored = about.readstat_variable_types[title]
        if stored == "string":
            column = column.astype("str")
            column = column.mask(column.str.strip().isin(MISSING))
        elif column.dtype == object:
            column = column.infer_objects() if column.notna().any() else column.astype(float)
        if column.dtype.kind in "iuf":
            column = _dates(column, kind, about.original_variable_types[title] or "", periods)
        if column.dtype.kind == "f":
            # Stata's default type holds seven digits, which is enough for amounts.
            exact = 2**24 if stored == "float" and is_identifier(title) else 2**53
            warn_if_rounded(column.to_numpy(), exact, title, name)
        columns[title] = column
        all_labels = about.variable_value_labels.get(title, {})
        if codes := plain_labels(all_labels, stored != "string"):
            labels[title] = codes
        if title in missing_codes:
            if stored != "string":
                all_labels = _with_dotted_tags(all_labels)
            declared[title] = codebook.DeclaredMissing(column, missing_codes[title], all_labels)
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs[codebook.LABELS] = labels
    if declared:
        frame.attrs[codebook.DECLARED] = declared
    return frame
