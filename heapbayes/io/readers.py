"""Tables from files, in whatever form people saved them, and from other libraries."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from heapbayes.errors import DataError, SpecificationError, is_full_disk
from heapbayes.io import arrow, statistical
from heapbayes.io.containers import unpacked
from heapbayes.io.delimited import read_delimited
from heapbayes.io.excel import read_excel
from heapbayes.io.names import Wanted
from heapbayes.io.rfiles import read_r
from heapbayes.io.signatures import head_of, refuse_other
from heapbayes.validate.columns import select
from heapbayes.validate.options import choice, known_keywords, suggest


def _can_separate(sign: Any) -> bool:
    return isinstance(sign, str) and len(sign) == 1 and sign not in '"\r\n'


@dataclass(frozen=True)
class DataFile:
    """A path with its reading options. It is read once a model knows which columns it needs."""

    path: str | os.PathLike[str]
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise SpecificationError(f"Give the path of a file, not a {type(self.path).__name__}.")
        choice("decimal", self.decimal, [None, ".", ","])
        if self.separator is not None and not _can_separate(self.separator):
            raise SpecificationError(f"separator must be one character, not {self.separator!r}.")
        for option, value in {"encoding": self.encoding, "sheet": self.sheet}.items():
            if not isinstance(value, str | None):
                raise SpecificationError(f"{option} must be a name in quotes, not {value!r}.")


class OtherTable(Protocol):
    """A polars DataFrame or LazyFrame, or an Arrow table."""

    def select(self, *args: Any, **kwargs: Any) -> Any: ...


type Data = pd.DataFrame | str | os.PathLike[str] | DataFile | OtherTable


def _existing(path: str | os.PathLike[str]) -> Path:
    """The path of a file that exists. If there is none, the error offers a near name."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError(f"There is no file {str(path)!r}: it is a folder. Name the file in it.")
    if file.is_file():
        return file
    remedy = "Check the path."
    if file.parent.is_dir():
        suggestion = suggest(file.name, [entry.name for entry in file.parent.iterdir()])
        if suggestion.endswith("?"):  # a near name, and not a listing of the folder
            remedy = suggestion
    raise DataError(f"There is no file {str(path)!r}. {remedy}")


def _read_by_format(
    file: Path, source: DataFile, wanted: Wanted, periods_as_dates: bool
) -> pd.DataFrame:
    """Unpack a file, and hand it to the reader of its format."""
    name = file.name
    encoding = source.encoding
    with unpacked(file) as (path, kind):
        if kind in statistical.KINDS:
            return statistical.read_statistical(
                path, kind, name, wanted, encoding, periods_as_dates
            )
        if kind in arrow.KINDS:
            return arrow.read_arrow(path, kind, wanted)
        if kind in ("rds", "rda"):
            return read_r(path, kind, name, wanted, encoding, source.sheet)
        if kind in ("xls", "xlsx"):
            return read_excel(path, name, wanted, source.sheet, source.decimal)
        refuse_other(head_of(path), name)
        return read_delimited(path, name, wanted, encoding, source.separator, source.decimal)


def _read(source: DataFile, wanted: Wanted, periods_as_dates: bool) -> pd.DataFrame:
    """Read a file, and turn whatever goes wrong into a `DataError` with a remedy."""
    file = _existing(source.path)
    name = file.name
    try:
        frame = _read_by_format(file, source, wanted, periods_as_dates)
    except (DataError, Warning):  # a warning is raised where the caller made it an error
        raise
    except MemoryError:
        raise DataError(
            f"The columns of {name} do not fit in memory. Give its path to the model, which "
            "reads only what it uses, or give columns= to read_table."
        ) from None
    except PermissionError as error:
        raise DataError(
            f"{name} cannot be read ({error.strerror}). Close it in other programs, or check "
            "who may read it."
        ) from error
    except Exception as error:  # each format's library has errors of its own
        if is_full_disk(error):
            raise DataError(
                f"There is no room to unpack {name} ({error}). Make room in the temporary folder, "
                "or name another in TMPDIR."
            ) from error
        raise DataError(
            f"{name} cannot be read ({error}). If it is cut short or damaged, copy or "
            "export it again."
        ) from error
    return wanted.rename(frame)


def _strings(names: Iterable[Any]) -> tuple[str, ...]:
    """The names that are text. `columns.select` refuses the others later, with its reason."""
    return tuple(name for name in names if isinstance(name, str))


@known_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Excel, Parquet, Feather, Stata, SPSS, SAS or R data, compressed or not.

    The format, encoding, separator, decimal mark and header row are found from the contents.
    The keywords settle what the contents leave open; an error says when one is needed.
    `columns` names the only ones to read. Labelled numbers stay numbers, with their labels in
    `attrs["value_labels"]`, and `NA`, `.` and the codes that the file declares missing are
    missing; a model's `recode=` still reaches those codes.

    Parameters
    ----------
    path : str or path
        The file.
    encoding : str, optional
        Of a text file, such as "latin-1".
    separator : str, optional
        What stands between a text file's cells.
    decimal : {".", ","}, optional
        The decimal mark.
    sheet : str, optional
        The sheet of a workbook, or the table of an R file or an archive.
    columns : sequence of str, optional
        The only columns to read.

    Returns
    -------
    pandas.DataFrame
        The table.

    Examples
    --------
    >>> hb.datasets.smokers().to_stata("smokers.dta", write_index=False)
    >>> hb.read_table("smokers.dta", columns=["cigarettes", "age"]).shape
    (1629, 2)
    """
    source = DataFile(path, encoding, separator, decimal, sheet)
    if columns is None:
        return _read(source, Wanted(), periods_as_dates=True)
    names = [columns] if isinstance(columns, str) else list(columns)
    frame = _read(source, Wanted(_strings(names), only=True), periods_as_dates=True)
    return select(frame, names)


def _with_index_as_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Copy the levels of the index that have one of these names into columns."""
    levels = {}
    for name in frame.index.names:
        if name in names and name not in frame.columns:
            levels[name] = frame.index.get_level_values(name)
    return frame.assign(**levels)


def as_frame(data: Data, wanted: Sequence[str], *, others: bool = False) -> pd.DataFrame:
    """Turn any data that a model takes into a DataFrame with the wanted columns.

    A DataFrame's index may hold wanted names, and a file's headings are matched loosely. Of a
    file or another library's table, only the wanted columns are read, unless `others`.
    An absent name is no error here: its nearest comes instead, for `columns.select` to offer.
    """
    request = Wanted(_strings(wanted), only=not others)
    if isinstance(data, pd.DataFrame):
        return _with_index_as_columns(data, request.names)
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        # Stata's periods stay counts, which serve as a trend, a panel's time and a spell's months.
        return _read(data, request, periods_as_dates=False)
    frame = arrow.from_other(data, request)
    if frame is None:
        raise SpecificationError(
            "data must be a pandas DataFrame or the path of a file, or else a polars or Arrow "
            f"table, not a {type(data).__name__}."
        )
    return frame
