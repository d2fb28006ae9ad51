"""From bytes to text, for data files and model files alike."""

import codecs
import re

from heapbayes.errors import DataError, warn

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 200_000


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    return None


def _legacy(raw: bytes) -> str:
    """Western text has single accented letters among plain ones; other scripts have runs."""
    first = re.search(rb"[\x80-\xff]", raw)
    sample = raw[max(first.start() - 200, 0) :][:_SAMPLE_BYTES] if first else raw
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample[: sample.rfind(b"\n") + 1] or sample).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with Unix line ends and without a byte-order mark."""
    encoding = encoding or _marked(raw)
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            encoding = _legacy(raw)
            text = raw.decode(encoding)
            if "\0" not in text:
                warn(
                    f"{name} is not UTF-8 and was read as {encoding}. Numbers are not affected; "
                    "if names look wrong, save it as UTF-8 or give encoding=."
                )
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{name} cannot be read as {encoding}: {error}. Save it as UTF-8."
        ) from None
    if "\0" in text:
        raise DataError(
            f"{name} is not a text file, nor one of Excel, Parquet, Stata, SPSS or SAS. "
            "Export it as CSV."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")
