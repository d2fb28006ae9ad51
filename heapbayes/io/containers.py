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
from typing import IO, Any

from heapbayes.errors import DataError, warn
from heapbayes.io.signatures import HEAD_BYTES, head_of, kind_of, unsupported
from heapbayes.validate import limits

_COMPRESSED: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_TYPED = ("dta", "sav", "por", "xport", "sas7bdat", "parquet", "feather", "arrows", "rds", "rda")
_CHUNK_BYTES = 2**20
_MAX_LAYERS = 4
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


def _listed(members: Sequence[str]) -> str:
    return ", ".join(members[:8]) + (", ..." if len(members) > 8 else "")


def _data_member(members: Sequence[str], opener: Callable[[str], Any], name: str) -> str:
    """Formats with typed columns come first, then other tables, then any other text."""
    members = [member for member in members if not _CLUTTER.search(member)]
    if len(members) == 1:
        return members[0]
    ranks: tuple[list[str], ...] = ([], [], [])
    typed, tables, others = ranks
    for member in members:
        own = PurePosixPath(member.replace("\\", "/")).name.casefold()
        if _DOCUMENT_TYPE.search(own):
            continue
        with opener(member) as stream:
            if kind_of(stream.read(HEAD_BYTES)) in _TYPED:
                typed.append(member)
            elif not _DOCUMENT_NAME.search(own):
                (tables if _TABLE_TYPE.search(own) else others).append(member)
    found = next(filter(None, ranks), [])
    if len(found) != 1:
        what = f"{len(found)} data files ({_listed(found)})" if found else "no data file"
        raise DataError(
            f"{name} is an archive of {len(members)} files, with {what}. Unpack the one with the "
            "data, or save it as CSV or .xlsx."
        )
    if found is others and any(m.casefold().endswith((".dct", ".dcf")) for m in members):
        raise DataError(
            f"{found[0]} in {name} is fixed-width text, whose columns are in a separate "
            "dictionary. Use the Stata, SPSS or SAS version of the data."
        )
    if typed and tables:
        warn(f"{name} also holds {_listed(tables)}; {found[0]} was read. Unpack it for another.")
    return found[0]


def _inner(path: Path, kind: str | None, name: str, stack: ExitStack) -> IO[bytes] | None:
    """The stream one layer down, or None if this is the data file."""
    if kind in _COMPRESSED:
        return stack.enter_context(_COMPRESSED[kind](path))
    opener: Callable[[str], Any]
    if kind == "tar":
        tar = stack.enter_context(tarfile.TarFile(path))
        members, opener = [one.name for one in tar if one.isfile()], tar.extractfile
    elif kind == "zip":
        archive = stack.enter_context(zipfile.ZipFile(path))
        members, opener = [n for n in archive.namelist() if not n.endswith("/")], archive.open
        for member in _NOT_WORKBOOKS.keys() & members:
            raise unsupported(name, _NOT_WORKBOOKS[member])
        if any(entry.flag_bits & 1 for entry in archive.infolist()):
            raise DataError(f"{name} is locked with a password. Unpack it first.")
        if "[Content_Types].xml" in members:
            _check_size(sum(entry.file_size for entry in archive.infolist()), name)
            return None
    else:
        return None
    stream: Any = opener(_data_member(members, opener, name))
    return stack.enter_context(stream)


@contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, str | None]]:
    """The plain file and its format. It is unpacked to a private folder, not into memory."""
    name = path.name
    _check_size(path.stat().st_size, name)
    with ExitStack() as stack:
        for _ in range(_MAX_LAYERS):
            kind = kind_of(head_of(path))
            if (stream := _inner(path, kind, name, stack)) is None:
                yield path, "xlsx" if kind == "zip" else kind
                return
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "data"
            with path.open("wb") as plain:
                while chunk := stream.read(_CHUNK_BYTES):
                    _check_size(plain.tell() + len(chunk), name)
                    plain.write(chunk)
    raise DataError(f"{name} is an archive within archives. Unpack it first.")
