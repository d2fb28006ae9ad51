"""Tables from files, in whatever form people saved them, and from other libraries."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from heapbayes.errors import DataError, SpecificationError, is_full_disk
from heapbayes.io import statistical
from heapbayes.io.containers import unpacked
from heapbayes.io.delimited import read_delimited
from heapbayes.io.excel import read_excel
from heapbayes.io.rfiles import read_r
from heapbayes.io.signatures import head_of, refuse_other
from heapbayes.validate import arrow
from heapbayes.validate.columns import select
from heapbayes.validate.names import Wanted
from heapbayes.validate.options import choice, known_keywords, suggest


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
        sign = self.separator
        if not (sign is None or (isinstance(sign, str) and len(sign) == 1 and sign not in '"\r\n')):
            raise SpecificationError(f"separator must be one character, not {sign!r}.")
        for option in ("encoding", "sheet"):
            if not isinstance(value := getattr(self, option), str | None):
                raise SpecificationError(f"{option} must be a name in quotes, not {value!r}.")


class OtherTable(Protocol):
    """A polars DataFrame or LazyFrame, or an Arrow table."""

    def select(self, *args: Any, **kwargs: Any) -> Any: ...


type Data = pd.DataFrame | str | os.PathLike[str] | DataFile | OtherTable


def _existing(path: str | os.PathLike[str]) -> Path:
    file = Path(path).expanduser()
    if file.is_dir():
        raise DataError(f"There is no file {str(path)!r}: it is a folder. Name the file in it.")
    if not file.is_file():
        beside = [one.name for one in file.parent.iterdir()] if file.parent.is_dir() else []
        near = suggest(file.name, beside)
        raise DataError(
            f"There is no file {str(path)!r}. {near if near.endswith('?') else 'Check the path.'}"
        )
    return file


def _read(source: DataFile, wanted: Wanted, periods: bool) -> pd.DataFrame:
    file = _existing(source.path)
    name, encoding = file.name, source.encoding
    try:
        with unpacked(file) as (path, kind):
            if kind in statistical.KINDS:
                frame = statistical.read_statistical(path, kind, name, wanted, encoding, periods)
            elif kind in arrow.KINDS:
                frame = arrow.read_arrow(path, kind, wanted)
            elif kind in ("rds", "rda"):
                frame = read_r(path, kind, name, wanted, encoding, source.sheet)
            elif kind in ("xls", "xlsx"):
                frame = read_excel(path, name, wanted, source.sheet, source.decimal)
            else:
                refuse_other(head_of(path), name)
                frame = read_delimited(
                    path, name, wanted, encoding, source.separator, source.decimal
                )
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
        return _read(source, Wanted(), periods=True)
    names = [columns] if isinstance(columns, str) else list(columns)
    wanted = Wanted(tuple(name for name in names if isinstance(name, str)), only=True)
    return select(_read(source, wanted, periods=True), names)


def as_frame(data: Data, wanted: Sequence[str], *, others: bool = False) -> pd.DataFrame:
    """A DataFrame, whose index may hold wanted names; or a file, with headers matched loosely.

    Of a file or another library's table, only the wanted columns are read, unless `others`.
    An absent name is no error here: its nearest comes instead, for `columns.select` to offer.
    """
    named = Wanted(tuple(name for name in wanted if isinstance(name, str)), only=not others)
    if isinstance(data, pd.DataFrame):
        levels = [n for n in data.index.names if n in named.names and n not in data.columns]
        return data.assign(**{name: data.index.get_level_values(name) for name in levels})
    if isinstance(data, str | os.PathLike):
        data = DataFile(data)
    if isinstance(data, DataFile):
        # Stata's periods stay counts, which serve as a trend, a panel's time and a spell's months.
        return _read(data, named, periods=False)
    if (frame := arrow.from_other(data, named)) is None:
        raise SpecificationError(
            "data must be a pandas DataFrame or the path of a file, or else a polars or Arrow "
            f"table, not a {type(data).__name__}."
        )
    return frame
