"""Stata, SPSS and SAS files: their dates, durations, missing values and value labels."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heapbayes.io.cells import MISSING, warn_if_rounded
from heapbayes.io.names import Wanted, is_identifier
from heapbayes.validate import codebook
from heapbayes.validate.types import FLOATS_EXACT_BELOW

KINDS = ("dta", "sav", "por", "xport", "sas7bdat")
_WITH_DECLARED_MISSING = ("dta", "sav", "sas7bdat")  # pyreadstat reports them for no other kind
_FLOAT32_EXACT_BELOW = 2**24

# In milliseconds.
_SECOND = 1000
_DAY = 86_400_000


class _DateFormat(NamedTuple):
    """The display formats that mark a count of some unit of time since an origin."""

    pattern: str
    origin: str
    unit: int
    """In milliseconds."""


class _Calendar(NamedTuple):
    """How one program marks dates, and durations, which may pass 24 hours."""

    dates: tuple[_DateFormat, ...]
    duration_pattern: str
    duration_unit: int
    """In milliseconds."""


_STATA = _Calendar(
    dates=(
        _DateFormat(r"%-?t?d.*", "1960-01-01", _DAY),
        _DateFormat(r"%-?t[cC].*", "1960-01-01", 1),
    ),
    duration_pattern=r"%TCHH:MM(:SS)?",
    duration_unit=1,
)
_SPSS = _Calendar(
    dates=(
        _DateFormat(r"([AEJS]?DATE|MOYR|QYR|WKYR|DATETIME|YMDHMS)[\d.]*", "1582-10-14", _SECOND),
    ),
    duration_pattern=r"D?TIME[\d.]*",
    duration_unit=_SECOND,
)
_SAS_DATETIMES = (
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YYQC)|([BE]|IS)8601D[NTXZ]|NLDATM[A-Z]*)"
    r"[\d.]*"
)
_SAS_DATES = (
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*"
)
_SAS = _Calendar(
    dates=(
        _DateFormat(_SAS_DATETIMES, "1960-01-01", _SECOND),
        _DateFormat(_SAS_DATES, "1960-01-01", _DAY),
    ),
    duration_pattern=r"(TIME|HHMM|TOD|TIMEAMPM|([BE]|IS)8601TM)[\d.]*",
    duration_unit=_SECOND,
)
_CALENDARS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "xport": _SAS, "sas7bdat": _SAS}
_STATA_PERIOD = re.compile(r"%-?t([wmqh])")
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def _first_days(counts: np.ndarray, period: str) -> np.ndarray:
    """The first day of each of Stata's weeks, months, quarters or half years since 1960."""
    per_year = _PERIODS_A_YEAR[period]
    years, within_year = np.divmod(np.floor(counts).astype(np.int64), per_year)
    january = np.datetime64("1960-01") + 12 * years
    if period == "w":
        return january.astype("datetime64[D]") + 7 * within_year
    return january + (12 // per_year) * within_year


def _times(
    values: np.ndarray, kind: str, display_format: str, periods_as_dates: bool
) -> np.ndarray | None:
    """The dates or durations that numbers stand for; None if their format marks neither."""
    calendar = _CALENDARS[kind]
    if re.fullmatch(calendar.duration_pattern, display_format.upper()):
        microseconds = np.round(values * calendar.duration_unit * 1000)
        return microseconds.astype("timedelta64[us]")
    spelling = display_format if kind == "dta" else display_format.upper()
    for date_format in calendar.dates:
        if re.fullmatch(date_format.pattern, spelling):
            milliseconds = np.round(values * date_format.unit).astype(np.int64)
            dates = np.datetime64(date_format.origin, "ms") + milliseconds
            return dates.astype("datetime64[us]")
    period = _STATA_PERIOD.match(display_format)
    if period and periods_as_dates:
        return _first_days(values, period.group(1)).astype("datetime64[us]")
    return None


def _with_times(
    column: pd.Series, kind: str, display_format: str, periods_as_dates: bool
) -> pd.Series:
    """A column of numbers as dates or durations, if its format says so."""
    is_known = column.notna().to_numpy()
    values = np.where(is_known, column.to_numpy(float), 0)
    times = _times(values, kind, display_format, periods_as_dates)
    if times is None:
        return column
    return pd.Series(times, column.index).where(is_known)


def plain_labels(labels: Mapping[Any, Any], numeric: bool) -> dict[Any, str]:
    """Key value labels by plain Python codes, leaving out missing codes such as Stata's .a."""
    if not numeric:
        return {str(code): str(label) for code, label in labels.items()}
    plain = {}
    for code, label in labels.items():
        if isinstance(code, str) or not np.isfinite(code):
            continue
        number = int(code) if code == int(code) else float(code)
        plain[number] = str(label)
    return plain


def _in_ranges(column: pd.Series, ranges: Sequence[Mapping[str, Any]]) -> pd.Series:
    """The rows that hold one of SPSS's user-missing values."""
    is_declared = pd.Series(False, column.index)
    for ends in ranges:
        is_declared |= column.between(ends["lo"], ends["hi"])
    return is_declared


def _split_off_missing(
    frame: pd.DataFrame, metadata: Any, read: Callable[..., Any]
) -> dict[str, pd.Series]:
    """Put NaN for the values that are declared missing, and give their codes by column."""
    codes = {}
    for title, ranges in metadata.missing_ranges.items():
        is_declared = _in_ranges(frame[title], ranges)
        codes[title] = frame[title][is_declared]
        frame[title] = frame[title].mask(is_declared)
    tagged_columns = list(metadata.missing_user_values)
    if tagged_columns:
        # Among integers, pyreadstat gives an arbitrary number for a "." that follows a tag.
        without_tags, _ = read(usecols=tagged_columns)
        for title in tagged_columns:
            is_tag = frame[title].isin(metadata.missing_user_values[title])
            codes[title] = "." + frame[title][is_tag].astype(str).str.lower()
            frame[title] = without_tags[title]
    return {title: rows for title, rows in codes.items() if len(rows)}


def _with_dotted_tags(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Write the tags among a numeric column's codes as Stata does: ".a" for "a"."""
    dotted = {}
    for code, label in labels.items():
        key = f".{code.lower()}" if isinstance(code, str) else code
        dotted[key] = label
    return dotted


def _with_plain_type(column: pd.Series, is_text: bool) -> pd.Series:
    """A column as text with its missing values marked, or as numbers and not objects."""
    if is_text:
        text = column.astype("str")
        return text.mask(text.str.strip().isin(MISSING))
    if column.dtype != object:
        return column
    if column.notna().any():
        return column.infer_objects()
    return column.astype(float)


def _exact_below(stored_type: str, title: str) -> int:
    """The size from which a column's lost digits deserve a warning."""
    # Stata's default type holds seven digits, which is enough for amounts but not for IDs.
    if stored_type == "float" and is_identifier(title):
        return _FLOAT32_EXACT_BELOW
    return FLOATS_EXACT_BELOW


def _reader(path: Path, kind: str, encoding: str | None) -> Callable[..., Any]:
    """pyreadstat's reader for this file. It gives the table and its metadata."""
    import pyreadstat

    readers: dict[str, Callable[..., Any]] = {
        "dta": pyreadstat.read_dta,
        "sav": pyreadstat.read_sav,
        "por": pyreadstat.read_por,
        "xport": pyreadstat.read_xport,
        "sas7bdat": pyreadstat.read_sas7bdat,
    }
    # pyreadstat's own conversion wraps a duration at 24 hours.
    read = partial(readers[kind], path, disable_datetime_conversion=True)
    if kind == "por":
        return read  # it takes no encoding
    return partial(read, encoding=encoding)


def read_statistical(
    path: Path, kind: str, name: str, wanted: Wanted, encoding: str | None, periods_as_dates: bool
) -> pd.DataFrame:
    """Read a Stata, SPSS or SAS file, with its codebook in `attrs`.

    With `periods_as_dates`, Stata's weeks, months, quarters and half years become their first days.
    """
    read = _reader(path, kind, encoding)
    options: dict[str, Any] = {}
    if kind in _WITH_DECLARED_MISSING:
        options["user_missing"] = True
    if wanted.only:
        _, metadata = read(metadataonly=True)
        header = metadata.column_names
        options["usecols"] = [header[i] for i in wanted.positions(header)]
    frame, metadata = read(**options)
    missing_codes = _split_off_missing(frame, metadata, read)

    columns = {}
    labels = {}
    declared = {}
    for title, column in frame.items():
        stored_type = metadata.readstat_variable_types[title]
        is_text = stored_type == "string"
        column = _with_plain_type(column, is_text)
        display_format = metadata.original_variable_types[title]
        if column.dtype.kind in "iuf" and display_format:
            column = _with_times(column, kind, display_format, periods_as_dates)
        if column.dtype.kind == "f":
            warn_if_rounded(column.to_numpy(), _exact_below(stored_type, title), title, name)
        columns[title] = column

        all_labels = metadata.variable_value_labels.get(title, {})
        value_labels = plain_labels(all_labels, numeric=not is_text)
        if value_labels:
            labels[title] = value_labels
        if title in missing_codes:
            if not is_text:
                all_labels = _with_dotted_tags(all_labels)
            declared[title] = codebook.DeclaredMissing(column, missing_codes[title], all_labels)

    frame = pd.DataFrame(columns, copy=False)
    frame.attrs[codebook.LABELS] = labels
    if declared:
        frame.attrs[codebook.DECLARED] = declared
    return frame
