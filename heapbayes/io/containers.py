"""The one data file inside a compressed file or an archive."""

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from heapbayes.errors import DataError, warn
from heapbayes.io.signatures import HEAD_BYTES, head_of, kind_of, unsupported
from heapbayes.validate import limits
from heapbayes.validate.options import first_few

type _Opener = Callable[[str], Any]
"""Opens a member of an archive by its name."""

_COMPRESSED: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_TYPED = ("dta", "sav", "por", "xport", "sas7bdat", "parquet", "feather", "arrows", "rds", "rda")
_CHUNK_BYTES = 2**20
_MAX_LAYERS = 4  # a .tar.gz within a .zip, and the data file itself
_SHOWN_MEMBERS = 8
_ENCRYPTED_FLAG = 1  # of a zip's entry
_CLUTTER = re.compile(r"__MACOSX|(^|/)(\.[^/]*|Thumbs\.db|desktop\.ini)$")
_DOCUMENT_TYPE = re.compile(
    r"\.(do|dct|dcf|map|frq|frw|docx?|pdf|rtf|odt|md|html?|xml|json|log|sps|sas|sas7bcat|r|py"
    r"|toml|ya?ml|bib|cff|cbk|var|png|jpe?g|gif)$"
)
_DOCUMENT_NAME = re.compile(
    r"read.?me|l[ei][ei].?[sm][em]|code.?book|licen[cs]e|dictionar|document|manifest|citation"
    r"|questionnaire|metadata|changelog|^(notes?|terms|variables|labels)\b"
)
_TABLE_TYPE = re.compile(r"\.(csv|tsv|tab|xls[xm]?|gz|bz2|xz|zip|rds|rda|rdata)$")
# Documents that are zips too, by the member that gives them away.
_NOT_WORKBOOKS = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint file",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "META-INF/manifest.xml": "an OpenDocument file (.ods)",
    "Index/Document.iwa": "an Apple Numbers file",
}


def _check_size(size: int, name: str) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise DataError(
            f"{name} holds more than the limit of {limits.MAX_FILE_BYTES / 1024**3:g} GB. Save "
            "only the columns that the model uses, or read it yourself and pass the DataFrame."
        )


class _Candidates(NamedTuple):
    """The members of an archive that may be the data, from the likeliest kind to the least."""

    typed: list[str]
    """In a format whose columns have types, such as Stata's."""
    tables: list[str]
    """Named as tables are, such as .csv."""
    others: list[str]

    def likeliest(self) -> list[str]:
        if self.typed:
            return self.typed
        if self.tables:
            return self.tables
        return self.others


def _candidates(members: Sequence[str], opener: _Opener) -> _Candidates:
    """Sort the members of an archive by kind, leaving out its documentation."""
    candidates = _Candidates(typed=[], tables=[], others=[])
    for member in members:
        file_name = PurePosixPath(member.replace("\\", "/")).name.casefold()
        if _DOCUMENT_TYPE.search(file_name):
            continue
        with opener(member) as stream:
            kind = kind_of(stream.read(HEAD_BYTES))
        if kind in _TYPED:
            candidates.typed.append(member)
        elif _DOCUMENT_NAME.search(file_name):
            continue
        elif _TABLE_TYPE.search(file_name):
            candidates.tables.append(member)
        else:
            candidates.others.append(member)
    return candidates


def _data_member(members: Sequence[str], opener: _Opener, name: str) -> str:
    """The member of an archive that holds the data."""
    members = [member for member in members if not _CLUTTER.search(member)]
    if len(members) == 1:
        return members[0]
    candidates = _candidates(members, opener)
    likeliest = candidates.likeliest()
    if len(likeliest) != 1:
        contents = "no data file"
        if likeliest:
            contents = f"{len(likeliest)} data files ({first_few(likeliest, _SHOWN_MEMBERS)})"
        raise DataError(
            f"{name} is an archive of {len(members)} files, with {contents}. Unpack the one with "
            "the data, or save it as CSV or .xlsx."
        )
    chosen = likeliest[0]
    has_dictionary = any(member.casefold().endswith((".dct", ".dcf")) for member in members)
    if chosen in candidates.others and has_dictionary:
        raise DataError(
            f"{chosen} in {name} is fixed-width text, whose columns are in a separate "
            "dictionary. Use the Stata, SPSS or SAS version of the data."
        )
    if candidates.typed and candidates.tables:
        tables = first_few(candidates.tables, _SHOWN_MEMBERS)
        warn(f"{name} also holds {tables}; {chosen} was read. Unpack it for another.")
    return chosen


def _open_in_tar(path: Path, name: str, stack: ExitStack) -> IO[bytes]:
    archive = stack.enter_context(tarfile.TarFile(path))
    members = [entry.name for entry in archive if entry.isfile()]
    stream: Any = archive.extractfile(_data_member(members, archive.extractfile, name))
    return stack.enter_context(stream)


def _open_in_zip(path: Path, name: str, stack: ExitStack) -> IO[bytes] | None:
    """Open the data file in a zip; None if the zip is an Excel workbook."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.namelist() if not member.endswith("/")]
    for member, document in _NOT_WORKBOOKS.items():
        if member in members:
            raise unsupported(name, document)
    if any(entry.flag_bits & _ENCRYPTED_FLAG for entry in archive.infolist()):
        raise DataError(f"{name} is locked with a password. Unpack it first.")
    if "[Content_Types].xml" in members:
        _check_size(sum(entry.file_size for entry in archive.infolist()), name)
        return None
    return stack.enter_context(archive.open(_data_member(members, archive.open, name)))


def _open_inner(path: Path, kind: str | None, name: str, stack: ExitStack) -> IO[bytes] | None:
    """Open the stream one layer down; None if this is the data file."""
    if kind in _COMPRESSED:
        return stack.enter_context(_COMPRESSED[kind](path))
    if kind == "tar":
        return _open_in_tar(path, name, stack)
    if kind == "zip":
        return _open_in_zip(path, name, stack)
    return None


def _copy(stream: IO[bytes], path: Path, name: str) -> None:
    """Write a stream to a file, stopping at the limit on size."""
    with path.open("wb") as file:
        while chunk := stream.read(_CHUNK_BYTES):
            _check_size(file.tell() + len(chunk), name)
            file.write(chunk)


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, str | None]]:
    """Give the plain file and its format. It is unpacked to a private folder, not into memory."""
    name = path.name
    _check_size(path.stat().st_size, name)
    with ExitStack() as stack:
        for _ in range(_MAX_LAYERS):
            kind = kind_of(head_of(path))
            stream = _open_inner(path, kind, name, stack)
            if stream is None:
                if kind == "zip":
                    kind = "xlsx"
                yield path, kind
                return
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            path = Path(folder) / "data"
            _copy(stream, path, name)
    raise DataError(f"{name} is an archive within archives. Unpack it first.")
