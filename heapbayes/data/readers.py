"""Tables from files, in whatever form people saved them."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from heapbayes.data import limits
from heapbayes.data.cells import HEADER_ROWS, find_header, interpret, loosely, tidy
from heapbayes.data.delimited import read_delimited
from heapbayes.data.options import choice, known_keywords, suggest
from heapbayes.data.text import decode
from heapbayes.errors import DataError, SpecificationError

type Data = pd.DataFrame | str | os.PathLike[str]

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STATISTICAL = {
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_CHUNK_BYTES = 2**24


def _check_size(size: int, name: str) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise DataError(
            f"{name} holds more than the limit of {limits.MAX_FILE_BYTES / 1024**3:g} GB. Save "
            "only the columns that the model uses, or read it yourself and pass the DataFrame."
        )


def _inflate(stream: Any, name: str) -> bytes:
    """Measured before it is kept, so that a small file cannot fill the memory."""
    with stream:
        size = 0
        while chunk := stream.read(_CHUNK_BYTES):
            size += len(chunk)
            _check_size(size, name)
        stream.seek(0)
        return bytes(stream.read())


def _contents(path: Path) -> bytes:
    _check_size(path.stat().st_size, path.name)
    raw = path.read_bytes()
    for magic, opener in _COMPRESSED.items():
        if raw.startswith(magic):
            return _inflate(opener(io.BytesIO(raw)), path.name)
    if raw.startswith(_ZIP):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _check_size(sum(entry.file_size for entry in archive.infolist()), path.name)
        if "[Content_Types].xml" not in archive.namelist():
            files = [n for n in archive.namelist() if not (n.endswith("/") or "__MACOSX" in n)]
            if len(files) != 1:
                raise DataError(
                    f"{path.name} is an archive of {len(files)} files. Unpack the one with the "
                    "data, or save it as CSV or .xlsx."
                )
            return _inflate(archive.open(files[0]), path.name)
    return raw


def _read_excel(
    raw: bytes, name: str, wanted: Sequence[str], sheet: str | None, decimal: str | None
) -> pd.DataFrame:
    book = pd.ExcelFile(io.BytesIO(raw))
    plain = {"header": None, "dtype": object, "keep_default_na": False}
    heads = {
        title: pd.read_excel(book, title, nrows=HEADER_ROWS, **plain) for title in book.sheet_names
    }
    if sheet is None:
        titles = [title for title, head in heads.items() if head.size] or list(heads)[:1]
        sought = set(map(loosely, wanted))
        titles = [
            t for t in titles if sought <= set(map(loosely, heads[t].to_numpy().flat))
        ] or titles
        if len(titles) > 1:
            raise DataError(
                f"{name} has the sheets {', '.join(map(repr, titles))}. Give sheet= to "
                f'read_table, or in a model file: data = {{ path = "{name}", sheet = "..." }}.'
            )
        sheet = titles[0]
    if sheet not in heads:
        raise DataError(f"{name} has no sheet {sheet!r}. {suggest(sheet, heads)}")
    top = find_header(heads[sheet].to_numpy().tolist(), wanted, name)
    cells = pd.read_excel(book, sheet, **plain)
    body = cells.iloc[top + 1 :].replace("", None).infer_objects()
    return interpret(body, list(cells.iloc[top]), name, wanted, decimal, {".": "."})


def _read_typed(raw: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    """Formats that know their columns' types. Labels are left off, so codes stay numbers."""
    if kind == "parquet":
        frame = pd.read_parquet(io.BytesIO(raw))
        frame = frame.reset_index(drop=not any(frame.index.names))
    else:
        import pyreadstat

        frame = getattr(pyreadstat, f"read_{kind}")(io.BytesIO(raw), encoding=encoding)[0]
        frame = frame.replace(r"^\s*$", None, regex=True).infer_objects()
    return frame.rename(columns=tidy)


def _read(
    path: str | os.PathLike[str],
    wanted: Sequence[str],
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    choice("decimal", decimal, [None, ".", ","])
    if not (separator is None or (isinstance(separator, str) and len(separator) == 1)):
        raise SpecificationError(f"separator must be one character, not {separator!r}.")
    file = Path(path).expanduser()
    if not file.is_file():
        beside = [one.name for one in file.parent.iterdir()] if file.parent.is_dir() else []
        near = suggest(file.name, beside)
        raise DataError(
            f"There is no file {str(path)!r}. {near if near.endswith('?') else 'Check the path.'}"
        )
    try:
        raw = _contents(file)
        kind = next((kind for magic, kind in _STATISTICAL.items() if raw.startswith(magic)), None)
        if ".dta" in file.name.lower() and raw[2:4] == b"\x01\x00":
            kind = "dta"  # before Stata 13 the format had no signature
        if raw.startswith(b"PAR1"):
            kind = "parquet"
        if kind is not None:
            return _read_typed(raw, kind, encoding)
        if raw.startswith((_ZIP, _OLD_EXCEL)):
            return _read_excel(raw, file.name, wanted, sheet, decimal)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each format's library has errors of its own
        raise DataError(
            f"{file.name} cannot be read ({error}). If it is cut short or damaged, copy or "
            "export it again."
        ) from error
    return read_delimited(decode(raw, file.name, encoding), file.name, wanted, separator, decimal)


@known_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Stata, SPSS or SAS, compressed or not.

    The format, encoding, separator, decimal mark and header row are found from the contents.
    The keywords settle what the contents leave open; an error says when one is needed.
    Labelled numbers stay numbers, and `NA`, `.` and extended missing codes are missing.
    """
    return _read(path, (), encoding, separator, decimal, sheet)


def as_frame(data: Data, wanted: Sequence[str]) -> pd.DataFrame:
    """A DataFrame, whose index may hold wanted names; or a file, with headers matched loosely."""
    named = [name for name in wanted if isinstance(name, str)]
    if isinstance(data, pd.DataFrame):
        levels = [n for n in data.index.names if n in named and n not in data.columns]
        return data.assign(**{name: data.index.get_level_values(name) for name in levels})
    if not isinstance(data, str | os.PathLike):
        raise SpecificationError(
            f"data must be a pandas DataFrame or the path of a file, not a {type(data).__name__}."
        )
    return match_names(_read(data, named), named)


def match_names(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    absent = {loosely(name): name for name in wanted if name not in frame.columns}
    return frame.rename(columns=lambda c: c if c in wanted else absent.get(loosely(c), c))
