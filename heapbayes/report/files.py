"""Writing a file so that a failure leaves the old one whole."""

import io
import os
import tempfile
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from heapbayes.errors import SpecificationError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

type PathLike = str | os.PathLike[str]

_WRITE_BITS = 0o222
_BYTE_ORDER_MARK = "\ufeff"


class Unwritable(SpecificationError, PermissionError):
    """A refusal to write, which can be caught as either kind of error."""


def _is_read_only(file: Path) -> bool:
    # `os.access` lets an administrator write anything, so the file's own mode is read too.
    return not os.access(file, os.W_OK) or not file.stat().st_mode & _WRITE_BITS


def require_writable(path: PathLike) -> Path:
    """The file that `path` leads to, if it may be made or replaced."""
    target = Path(path).expanduser().resolve()
    name = repr(str(path))
    if not target.parent.is_dir():
        raise SpecificationError(f"The folder for {name} does not exist. Create it first.")
    if target.is_dir():
        raise SpecificationError(f"{name} is a folder. Give the name of a file.")
    # Renaming would replace a read-only file all the same.
    if target.exists() and _is_read_only(target):
        raise Unwritable(f"{name} is read-only. Give another name, or make it writable.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise Unwritable(
            f"{name} cannot be written in its folder ({error.strerror}). Choose another folder, "
            "or make this one writable."
        ) from None
    return target


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    """Put `content` in the place of `path`, or raise OSError and leave `path` as it was.

    Every output is made in memory and written here. Libraries that write for themselves do not all
    survive a full disk: HDF5 crashes the interpreter.
    """
    target = require_writable(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            # A network drive may report its quota only now.
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))


def write_csv(path: PathLike, text: str) -> None:
    """Write with a byte-order mark, without which Excel would use the system's code page."""
    write_text(path, _BYTE_ORDER_MARK + text)


def image_format(path: PathLike) -> str:
    """The format that the name asks for, if the image can be written."""
    from matplotlib.backend_bases import FigureCanvasBase

    known = sorted(FigureCanvasBase.get_supported_filetypes())
    ending = Path(path).suffix.removeprefix(".").lower()
    if ending not in known:
        raise SpecificationError(
            f"{str(path)!r} does not end in an image format. Choose from {', '.join(known)}."
        )
    require_writable(path)
    return ending


def write_figure(path: PathLike, figure: "Figure") -> None:
    """Write a figure in the format that the name asks for."""
    ending = image_format(path)
    image = io.BytesIO()
    try:
        figure.savefig(image, format=ending, dpi=150)
    except (RuntimeError, ValueError) as error:  # some formats need a program or a codec
        raise SpecificationError(
            f"{str(path)!r} cannot be drawn here ({error}). Use .png, .pdf or .svg."
        ) from None
    write_bytes(path, image.getvalue())
