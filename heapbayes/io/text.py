"""From bytes to text, for data files and model files alike."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from heapbayes.errors import DataError, warn
from heapbayes.io.signatures import unsupported

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_HEAD_BYTES = 2000
_SAMPLE_BYTES = 200_000
_CONTEXT_BYTES = 200  # of a sample, before its first byte that is not ASCII
_CHUNK_BYTES = 2**20
_GOOD_LETTERS_PER_STRAY = 10  # text in another encoding is valid UTF-8 far more seldom
_NOT_IN_CP1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
ERRORS = "backslashreplace"  # keeps apart the texts that differ only in a stray byte


def _evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or UTF-16's zero in every second byte."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    return None


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk


def _sample_beyond_ascii(file: IO[bytes]) -> bytes:
    """A stretch of the file from just before its first byte that is not ASCII."""
    chunk = next(chunk for chunk in _chunks(file) if not chunk.isascii())
    raw = chunk + file.read(_SAMPLE_BYTES)
    from_first = raw.lstrip(bytes(range(0x80)))
    first = len(raw) - len(from_first)
    start = max(first - _CONTEXT_BYTES, 0)
    return raw[start : start + _SAMPLE_BYTES]


def _legacy_encoding(file: IO[bytes]) -> str:
    """Guess the encoding of text that is not Unicode."""
    sample = _sample_beyond_ascii(file)
    # Western text has single accented letters among plain ones; other scripts have runs.
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if b"\n" in sample:
            sample = sample[: sample.rfind(b"\n") + 1]  # so as not to end inside a letter
        best = from_bytes(sample).best()
        if best:
            return best.encoding
    if any(_NOT_IN_CP1252.search(chunk) for chunk in _chunks(file)):
        return "latin-1"
    return "cp1252"


def _is_mostly_utf8(file: IO[bytes]) -> bool:
    """Whether nearly all that is not ASCII is valid UTF-8."""
    beyond_ascii = 0
    strays = 0
    for text in codecs.iterdecode(_chunks(file), "utf-8", "replace"):
        beyond_ascii += len(text) - len(text.encode("ascii", "ignore"))
        strays += text.count("\ufffd")
    return beyond_ascii - strays > _GOOD_LETTERS_PER_STRAY * strays


def _check(file: IO[bytes], name: str, encoding: str, errors: str = "strict") -> None:
    """Raise unless the whole file is text in this encoding."""
    "".encode(encoding)  # refuses the codecs that are not for text
    for text in codecs.iterdecode(_chunks(file), encoding, errors):
        if "\0" in text:
            raise unsupported(name, "binary of an unknown kind, or text with NUL bytes in it")


def _require(file: IO[bytes], name: str, encoding: str) -> None:
    """Check an encoding for which there is no other to try, so that failure is the user's error."""
    try:
        _check(file, name, encoding)
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{name} cannot be read as {encoding}: {error}. Save it as UTF-8."
        ) from None


def _is_utf8(file: IO[bytes], name: str) -> bool:
    try:
        _check(file, name, "utf-8")
    except UnicodeDecodeError:
        return False
    return True


def find_encoding(file: IO[bytes], name: str, encoding: str | None = None) -> str:
    """Find an encoding under which the whole file is text, without holding the file."""
    if not encoding:
        encoding = _evident_encoding(file.read(_HEAD_BYTES))
    if encoding is not None:
        _require(file, name, encoding)
        return encoding
    if _is_utf8(file, name):
        return "utf-8"
    if _is_mostly_utf8(file):
        warn(f"{name} is UTF-8 but for a few bytes, which are read as codes like \\xe9.")
        _check(file, name, "utf-8", ERRORS)
        return "utf-8"
    encoding = _legacy_encoding(file)
    _require(file, name, encoding)
    warn(
        f"{name} is not UTF-8 and was read as {encoding}. Numbers are not affected; "
        "if names look wrong, save it as UTF-8 or give encoding=."
    )
    return encoding


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with Unix line ends and without a byte-order mark or DOS's end-of-file mark."""
    encoding = find_encoding(io.BytesIO(raw), name, encoding)
    text = raw.decode(encoding, ERRORS)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
