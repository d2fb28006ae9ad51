"""From bytes to text, for data files and model files alike."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from heapbayes.errors import DataError, warn
from heapbayes.io.signatures import unsupported

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 200_000
_CHUNK_BYTES = 2**20
ERRORS = "backslashreplace"  # keeps apart the texts that differ only in a stray byte


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return None


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    while chunk := file.read(_CHUNK_BYTES):
        yield chunk


def _legacy(file: IO[bytes]) -> str:
    """Western text has single accented letters among plain ones; other scripts have runs."""
    raw = next(chunk for chunk in _chunks(file) if not chunk.isascii()) + file.read(_SAMPLE_BYTES)
    first = re.search(rb"[\x80-\xff]", raw)
    sample = raw[max(first.start() - 200, 0) :][:_SAMPLE_BYTES] if first else raw
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample[: sample.rfind(b"\n") + 1] or sample).best():
            return best.encoding
    unused = any(re.search(rb"[\x81\x8d\x8f\x90\x9d]", chunk) for chunk in _chunks(file))
    return "latin-1" if unused else "cp1252"


def _mostly_utf8(file: IO[bytes]) -> bool:
    good = bad = 0
    for text in codecs.iterdecode(_chunks(file), "utf-8", "replace"):
        bad += text.count("\ufffd")
        good += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
    return good > 10 * bad


def _check(file: IO[bytes], name: str, encoding: str, errors: str = "strict") -> None:
    "".encode(encoding)  # refuses the codecs that are not for text
    for text in codecs.iterdecode(_chunks(file), encoding, errors):
        if "\0" in text:
            raise unsupported(name, "binary of an unknown kind, or text with NUL bytes in it")


def find_encoding(file: IO[bytes], name: str, encoding: str | None = None) -> str:
    """An encoding under which the whole file is text, found without holding the file."""
    encoding = encoding or _marked(file.read(2000))
    try:
        try:
            _check(file, name, encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            if _mostly_utf8(file):
                warn(f"{name} is UTF-8 but for a few bytes, which are read as codes like \\xe9.")
                _check(file, name, "utf-8", ERRORS)
                return "utf-8"
            encoding = _legacy(file)
            _check(file, name, encoding)
            warn(
                f"{name} is not UTF-8 and was read as {encoding}. Numbers are not affected; "
                "if names look wrong, save it as UTF-8 or give encoding=."
            )
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{name} cannot be read as {encoding}: {error}. Save it as UTF-8."
        ) from None
    return encoding or "utf-8"


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with Unix line ends and without a byte-order mark."""
    text = raw.decode(find_encoding(io.BytesIO(raw), name, encoding), ERRORS)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
