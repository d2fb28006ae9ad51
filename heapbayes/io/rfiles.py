"""R's .rds and .rda files. Nothing in them is run."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.io.cells import warn_if_rounded, whole_with_gaps
from heapbayes.io.names import Wanted
from heapbayes.io.statistical import plain_labels
from heapbayes.validate import codebook
from heapbayes.validate.options import suggest
from heapbayes.validate.types import FLOATS_EXACT_BELOW

type _Attributes = Mapping[str, Any]
type _Converter = Callable[[Any], Any]
"""Turns one of rdata's parsed objects into Python's."""


@dataclass(frozen=True)
class _Labelled:
    """A column that haven read from Stata or SPSS."""

    column: pd.Series
    labels: dict[Any, str] = field(default_factory=dict)
    """Of every code, those that are missing too."""
    is_declared: pd.Series | bool = False
    """The rows that hold one of SPSS's user-missing values."""


@dataclass(frozen=True)
class _Frame:
    """One of R's data frames."""

    columns: Mapping[str, Any]
    names: list[str]
    """In order, and with any repeats, which `columns` cannot show."""


def _floats(values: Any) -> np.ndarray:
    """A vector as floats, with NaN for R's NA."""
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _has_names(vector: Any) -> bool:
    """Whether a vector has names, in which case rdata gives it as one of xarray's arrays."""
    return hasattr(vector, "coords")


def _column(values: Any) -> pd.Series:
    """One of R's plain vectors as a column."""
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind == "b":
            return pd.Series(pd.arrays.BooleanArray(values.data, np.ma.getmaskarray(values)))
        values = _floats(values) if np.ma.is_masked(values) else values.data
    if _has_names(values):
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):  # as scale() leaves it
        values = values[:, 0]
    column = pd.Series(values).infer_objects()
    if column.dtype.kind == "i" and not column.hasnans:
        return column.astype(np.int64)
    return column


def _tags(column: pd.Series) -> pd.Series:
    """The codes, such as ".a", of the rows that hold one of haven's tagged NAs."""
    if column.dtype != np.float64:
        return pd.Series([], dtype=object)
    missing = column[column.isna()]
    # haven writes the letter into the lowest byte of the NaN's upper word.
    bits = missing.to_numpy().view(np.uint64)
    letters = pd.Series((bits >> 32) & 0xFF, missing.index)
    return letters[letters > 0].map(lambda letter: f".{chr(letter).lower()}").astype(object)


def _data_frame(columns: Mapping[str, Any], attrs: _Attributes) -> _Frame:
    return _Frame(columns, [str(name) for name in attrs.get("names", ())])


def _factor(codes: Any, attrs: _Attributes) -> pd.Categorical:
    levels = pd.Series(list(attrs["levels"]), dtype="str")
    # R counts levels from one, and `take` reads -1 as missing.
    positions = np.ma.filled(codes, 0) - 1
    values = levels.array.take(positions, allow_fill=True)
    return pd.Categorical(values, levels.dropna(), ordered="ordered" in attrs["class"])


def _haven_labels(named_codes: Any) -> dict[Any, str]:
    """Value labels by code, from haven's vector of codes that has the labels as its names."""
    if not _has_names(named_codes):
        return {}
    codes = pd.Series(named_codes.to_numpy())
    tags = _tags(codes)
    keys = [tags.get(i, code) for i, code in enumerate(codes.tolist())]
    names = named_codes[named_codes.dims[0]].to_numpy()
    return {key: str(label) for key, label in zip(keys, names, strict=True)}


def _labelled(values: Any, attrs: _Attributes) -> _Labelled:
    column = _column(values)
    is_declared = column.isin(list(attrs.get("na_values", ())))
    if "na_range" in attrs:
        lowest, highest = attrs["na_range"]
        is_declared |= column.between(lowest, highest)
    return _Labelled(column, _haven_labels(attrs.get("labels")), is_declared)


def _integer64(values: Any, attrs: _Attributes) -> Any:
    """bit64's integers, which are stored in the bits of doubles, with the lowest for NA."""
    integers = np.asarray(values, dtype=float).view(np.int64)
    return whole_with_gaps(integers, integers == np.iinfo(np.int64).min)


def _dates(days: Any, attrs: _Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(days), unit="D")


def _local_times(seconds: Any, attrs: _Attributes) -> pd.DatetimeIndex:
    """Times as a clock in their own zone shows them, or in UTC if they name none."""
    zone = str(attrs.get("tzone", [""])[0])
    if not zone:
        zone = "UTC"
    times = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    return times.tz_convert(zone).tz_localize(None)


_CONSTRUCTORS: dict[str | bytes, Any] = {
    "data.frame": _data_frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": _dates,
    "POSIXct": _local_times,
}


def _deferred_strings(state: Any) -> tuple[Any, list[Any]]:
    """Expand what `as.character` made of numbers, keeping their NA missing.

    rdata alone spells it out as a word or a number.
    """
    from rdata.parser import DEFAULT_ALTREP_MAP

    source = state.value[0]
    numbers = np.ma.asarray(source.value)
    # R's NaN does become the text "NaN", but that is a missing value in any of our files.
    is_missing = np.isnan(_floats(numbers))
    filled_source = replace(source, value=np.where(is_missing, 0, numbers.data))
    filled_state = replace(state, value=(filled_source, *state.value[1:]))
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](filled_state)
    for row in np.flatnonzero(is_missing):
        strings[row] = replace(strings[row], value=None)
    return info, strings


def _pairs(node: Any, convert: _Converter) -> Iterator[tuple[str, Any]]:
    """The names and objects of one of R's linked lists, as a workspace and attributes are."""
    while node is not None and node.info.type.name == "LIST":
        item, rest = node.value
        yield str(convert(node.tag)), item
        node = rest


def _is_data_frame(r_object: Any, convert: _Converter) -> bool:
    attributes = dict(_pairs(r_object.attributes, convert))
    classes = attributes.get("class")
    return classes is not None and "data.frame" in convert(classes)


def _data_frames(path: Path, kind: str, encoding: str | None) -> dict[str, _Frame]:
    """The data frames in a file, by name. That of an .rds file has none."""
    import rdata

    with warnings.catch_warnings():
        # A tibble is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Tag not implemented")
        expanders = {**rdata.parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_strings}
        parsed = rdata.parser.parse_file(
            path, altrep_constructor_dict=expanders, extension=f".{kind}"
        )
        if not encoding:
            encoding = parsed.extra.encoding
        if not encoding:
            encoding = "utf-8"
        convert = partial(
            rdata.conversion.convert, constructor_dict=_CONSTRUCTORS, default_encoding=encoding
        )
        objects = _pairs(parsed.object, convert) if kind == "rda" else [("", parsed.object)]
        frames = {}
        for title, r_object in objects:
            # A workspace may hold functions and fitted models, which cannot all be converted.
            if _is_data_frame(r_object, convert):
                frames[title] = convert(r_object)
        return frames


def _choose(frames: dict[str, _Frame], name: str, wanted: Wanted, sheet: str | None) -> _Frame:
    """The data frame that was named, or else the only one, or the one with the wanted columns."""
    if not frames:
        raise DataError(f"{name} is an R file with no data frame. In R, save as.data.frame(x).")
    if sheet is not None:
        if sheet not in frames:
            raise DataError(f"{name} has no data frame {sheet!r}. {suggest(sheet, frames)}")
        return frames[sheet]
    titles = [title for title, frame in frames.items() if wanted.found_in(frame.names)]
    if not titles:
        titles = list(frames)
    if len(titles) > 1:
        raise DataError(
            f"{name} has the data frames {', '.join(map(repr, titles))}. Give sheet= to "
            f'read_table, or in a model file: data = {{ path = "{name}", sheet = "..." }}.'
        )
    return frames[titles[0]]


def _is_nested(values: Any) -> bool:
    """Whether a column is a data frame, a list with names, or a matrix of several columns."""
    if isinstance(values, _Frame | dict):
        return True
    return hasattr(values, "shape") and values.shape[1:] not in ((), (1,))


def _labelled_column(table: _Frame, title: str, name: str) -> _Labelled:
    """One column of a data frame, with whatever labels it has."""
    values = table.columns[title]
    if table.names.count(title) > 1:
        raise DataError(f"{name} has more than one column named {title!r}. Rename one.")
    if _is_nested(values):
        raise DataError(f"In {name}, {title!r} is a table in itself. Unnest it in R.")
    if isinstance(values, _Labelled):
        return values
    return _Labelled(_column(values))


def _without_missing(labelled: _Labelled) -> tuple[pd.Series, codebook.DeclaredMissing]:
    """The column with NaN for the values that are declared missing, and their codes."""
    column = labelled.column
    codes = _tags(column)
    if np.any(labelled.is_declared):
        codes = pd.concat([codes, column[labelled.is_declared].astype(object)])
        column = column.mask(labelled.is_declared)
    return column, codebook.DeclaredMissing(column, codes, labelled.labels)


def read_r(
    path: Path, kind: str, name: str, wanted: Wanted, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    """Read a data frame from an R file, with its codebook in `attrs`."""
    if kind == "rds":
        sheet = None  # it holds a single object, without a name
    table = _choose(_data_frames(path, kind, encoding), name, wanted, sheet)

    columns = {}
    labels = {}
    declared = {}
    for position in wanted.positions(table.names):
        title = table.names[position]
        labelled = _labelled_column(table, title, name)
        column, missing_codes = _without_missing(labelled)
        columns[title] = column
        value_labels = plain_labels(labelled.labels, numeric=column.dtype.kind in "iuf")
        if value_labels:
            labels[title] = value_labels
        if missing_codes:
            declared[title] = missing_codes
        if column.dtype.kind == "f":
            warn_if_rounded(column.to_numpy(), FLOATS_EXACT_BELOW, title, name)

    frame = pd.DataFrame(columns)
    frame.attrs[codebook.LABELS] = labels
    if declared:
        frame.attrs[codebook.DECLARED] = declared
    return frame
