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
from heapbayes.io.statistical import plain_labels
from heapbayes.validate import codebook
from heapbayes.validate.cells import warn_if_rounded, whole_with_gaps
from heapbayes.validate.names import Wanted
from heapbayes.validate.options import suggest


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
    columns: Mapping[str, Any]
    names: list[str]


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _factor(codes: Any, attrs: Mapping[str, Any]) -> pd.Categorical:
    levels = pd.Series(list(attrs["levels"]), dtype="str")
    values = levels.array.take(np.ma.filled(codes, 0) - 1, allow_fill=True)
    return pd.Categorical(values, levels.dropna(), ordered="ordered" in attrs["class"])


def _tags(column: pd.Series) -> pd.Series:
    """The codes, such as ".a", of the rows that hold one of haven's tagged NAs."""
    if column.dtype != np.float64:
        return pd.Series([], dtype=object)
    absent = column[column.isna()]
    # haven writes the letter into the lowest byte of the NaN's upper word.
    letters = pd.Series((absent.to_numpy().view(np.uint64) >> 32) & 0xFF, absent.index)
    return letters[letters > 0].map(lambda letter: f".{chr(letter).lower()}").astype(object)


def _labelled(values: Any, attrs: Mapping[str, Any]) -> _Labelled:
    column = _column(values)
    is_declared = column.isin(list(attrs.get("na_values", ())))
    if "na_range" in attrs:
        is_declared |= column.between(*attrs["na_range"])
    if (named := attrs.get("labels")) is None or not hasattr(named, "coords"):
        return _Labelled(column, {}, is_declared)
    codes = pd.Series(named.to_numpy())
    tags = _tags(codes)
    keys = [tags.get(i, code) for i, code in enumerate(codes.tolist())]
    labels = dict(zip(keys, map(str, named[named.dims[0]].to_numpy()), strict=True))
    return _Labelled(column, labels, is_declared)


def _without_missing(labelled: _Labelled) -> tuple[pd.Series, codebook.DeclaredMissing]:
    """The column with NaN for the values that are declared missing, and their codes."""
    column = labelled.column
    codes = _tags(column)
    if np.any(labelled.is_declared):
        codes = pd.concat([codes, column[labelled.is_declared].astype(object)])
        column = column.mask(labelled.is_declared)
    return column, codebook.DeclaredMissing(column, codes, labelled.labels)


def _deferred_strings(state: Any) -> tuple[Any, list[Any]]:
    """What `as.character` made of numbers. rdata spells their NA out as a word or a number."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    source = state.value[0]
    numbers = np.ma.asarray(source.value)
    # R's NaN does become the text "NaN", but that is a missing value in any of our files.
    is_missing = np.isnan(_floats(numbers))
    filled = replace(source, value=np.where(is_missing, 0, numbers.data))
    complete = replace(state, value=(filled, *state.value[1:]))
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](complete)
    for row in np.flatnonzero(is_missing):
        strings[row] = replace(strings[row], value=None)
    return info, strings


def _integer64(values: Any, attrs: Mapping[str, Any]) -> Any:
    whole = np.asarray(values, dtype=float).view(np.int64)
    return whole_with_gaps(whole, whole == np.iinfo(np.int64).min)


_CLASSES: dict[str | bytes, Any] = {
    "data.frame": lambda columns, attrs: _Frame(columns, list(map(str, attrs.get("names", ())))),
    "factor": _factor,
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
    "POSIXct": lambda seconds, attrs: (
        pd.to_datetime(_floats(seconds), unit="s", utc=True)
        .tz_convert(str(attrs.get("tzone", [""])[0]) or "UTC")
        .tz_localize(None)
    ),
}


def _column(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray):
        if values.dtype.kind == "b":
            return pd.Series(pd.arrays.BooleanArray(values.data, np.ma.getmaskarray(values)))
        values = _floats(values) if np.ma.is_masked(values) else values.data
    if hasattr(values, "coords"):  # a vector with names
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):  # as scale() leaves it
        values = values[:, 0]
    column = pd.Series(values).infer_objects()
    return column.astype(np.int64) if column.dtype.kind == "i" and not column.hasnans else column


def _pairs(pair: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """The names and objects of one of R's linked lists, as a workspace and attributes are."""
    while pair is not None and pair.info.type.name == "LIST":
        yield str(convert(pair.tag)), pair.value[0]
        pair = pair.value[1]


def _is_frame(one: Any, convert: Callable[[Any], Any]) -> bool:
    classes = dict(_pairs(one.attributes, convert)).get("class")
    return classes is not None and "data.frame" in convert(classes)


def _choose(frames: dict[str, _Frame], name: str, wanted: Wanted, sheet: str | None) -> _Frame:
    if not frames:
        raise DataError(f"{name} is an R file with no data frame. In R, save as.data.frame(x).")
    if sheet is not None:
        if sheet not in frames:
            raise DataError(f"{name} has no data frame {sheet!r}. {suggest(sheet, frames)}")
        return frames[sheet]
    titles = [title for title, one in frames.items() if wanted.found_in(one.names)] or list(frames)
    if len(titles) > 1:
        raise DataError(
            f"{name} has the data frames {', '.join(map(repr, titles))}. Give sheet= to "
            f'read_table, or in a model file: data = {{ path = "{name}", sheet = "..." }}.'
        )
    return frames[titles[0]]


def read_r(
    path: Path, kind: str, name: str, wanted: Wanted, encoding: str | None, sheet: str | None
) -> pd.DataFrame:
    import rdata

    with warnings.catch_warnings():
        # A tibble is read as the data frame that it also is.
        warnings.filterwarnings("ignore", "Missing constructor|Tag not implemented")
        expanders = {**rdata.parser.DEFAULT_ALTREP_MAP, b"deferred_string": _deferred_strings}
        parsed = rdata.parser.parse_file(
            path, altrep_constructor_dict=expanders, extension=f".{kind}"
        )
        encoding = encoding or parsed.extra.encoding or "utf-8"
        convert = partial(
            rdata.conversion.convert, constructor_dict=_CLASSES, default_encoding=encoding
        )
        # A workspace may hold functions and fitted models, which cannot all be converted.
        objects = _pairs(parsed.object, convert) if kind == "rda" else [("", parsed.object)]
        frames = {title: convert(one) for title, one in objects if _is_frame(one, convert)}
    table = _choose(frames, name, wanted, sheet if kind == "rda" else None)
    columns = {}
    labels = {}
    declared = {}
    for title in (table.names[i] for i in wanted.positions(table.names)):
        values = table.columns[title]
        if table.names.count(title) > 1:
            raise DataError(f"{name} has more than one column named {title!r}. Rename one.")
        if isinstance(values, _Frame | dict) or getattr(values, "shape", ())[1:] not in ((), (1,)):
            raise DataError(f"In {name}, {title!r} is a table in itself. Unnest it in R.")
        labelled = values if isinstance(values, _Labelled) else _Labelled(_column(values))
        column, missing_codes = _without_missing(labelled)
        columns[title] = column
        if codes := plain_labels(labelled.labels, column.dtype.kind in "iuf"):
            labels[title] = codes
        if missing_codes:
            declared[title] = missing_codes
        if column.dtype.kind == "f":
            warn_if_rounded(column.to_numpy(), 2**53, title, name)
    frame = pd.DataFrame(columns)
    frame.attrs[codebook.LABELS] = labels
    if declared:
        frame.attrs[codebook.DECLARED] = declared
    return frame
