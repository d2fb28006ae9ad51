"""What a file is, going by its first bytes."""

import re
from pathlib import Path

import filetype

from heapbayes.errors import DataError

HEAD_BYTES = 8192
_READABLE = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb".{257}ustar(\x0000|  \x00)",
    "xls": rb"\xd0\xcf\x11\xe0",
    # Before Stata 13 a file opens with its release, its byte order and a 1.
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{0,200}SPSS PORT FILE|.{456,470}SPSSPORT",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "parquet": rb"PAR1[^\t\n\r -~]",
    "feather": rb"ARROW1\x00\x00|FEA1[^\t\n\r -~]",
    "arrows": rb"\xff{4}",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n",
    "rda": rb"RD[XA][23]\r?\n",
}
# What `filetype` does not know, or would miss because it is text.
_OTHERS = {
    "an HDF5 or netCDF file (hb.load opens a saved result)": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an Access database": rb".{4}Standard (Jet|ACE) DB",
    "a SQLite database": rb"SQLite format 3\x00",
    "a DuckDB database": rb".{8}DUCK.\x00",
    "a dBase table": rb"[\x03\x30\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f]...\x00",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC[^\t\r -~]",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*|LIB CONTROL",
    "a SAS catalogue of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "an encrypted SPSS file": rb"\x1c\x00{7}ENCRYPTED",
    "a PDF document": rb"%PDF-",
    "an RTF document": rb"\{\\rtf",
    "a web page or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)[\s>]",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
}


def _first_match(signatures: dict[str, bytes], head: bytes) -> str | None:
    for kind, signature in signatures.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    return None


def head_of(path: Path) -> bytes:
    """The first bytes of a file, enough for any signature."""
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def kind_of(head: bytes) -> str | None:
    """The format, if it is one that can be read and is not plain text."""
    return _first_match(_READABLE, head)


def unsupported(name: str, what: str) -> DataError:
    """The error for a file that is `what`, and no table."""
    return DataError(
        f"{name} is not a text file of rows, nor a table in a format that heapbayes reads: it is "
        f"{what}. Unpack or export the data as CSV, Excel, Parquet, Feather, Stata, SPSS, SAS or R."
    )


def _is_binary(head: bytes) -> bool:
    """Whether there are control bytes, other than the zeros of UTF-16 and UTF-32."""
    has_wide_mark = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    has_wide_letters = head[1:8:2] == bytes(4)
    if has_wide_mark or has_wide_letters:
        return False
    return re.search(rb"[\x00-\x08]", head) is not None


def refuse_other(head: bytes, name: str) -> None:
    """Raise if the file is known to be something other than a table in text."""
    what = _first_match(_OTHERS, head)
    if what is not None:
        raise unsupported(name, what)
    # Some of `filetype`'s signatures are two letters, which a header such as "BMI" has too.
    if not _is_binary(head):
        return
    guess = filetype.guess(head)
    if guess is not None:
        raise unsupported(name, f"a {guess.extension.upper()} file ({guess.mime})")
