"""A progress bar for terminals and notebooks. It leaves nothing behind, and logs get none."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

type Update = Callable[[int], None]

_NOTEBOOK_REFRESH_SECONDS = 0.5


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(label: str, total: int, show: bool) -> AbstractContextManager[Update]:
    """Show a bar during a block, which gets a function to call with the number done so far."""
    if show and _in_notebook():
        return _notebook_bar(label, total)
    if show and sys.stderr.isatty():
        return _terminal_bar(label, total)
    return nullcontext(lambda done: None)


@contextmanager
def _notebook_bar(label: str, total: int) -> Iterator[Update]:
    display = sys.modules["IPython"].display
    handle = display.display(display.HTML(""), display_id=True)
    last_drawn = time.monotonic()

    def redraw(done: int) -> None:
        nonlocal last_drawn
        if time.monotonic() - last_drawn > _NOTEBOOK_REFRESH_SECONDS:
            last_drawn = time.monotonic()
            bar = f'<progress value="{done}" max="{total}"></progress>'
            handle.update(display.HTML(f"{label} {bar} {done}/{total}"))

    try:
        yield redraw
    finally:
        handle.update(display.HTML(""))


@contextmanager
def _terminal_bar(label: str, total: int) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)


@contextmanager
def notice(text: str) -> Iterator[None]:
    """Show a line that explains a wait. A notebook shows it only while the wait lasts."""
    if not _in_notebook():
        # Standard error may be a log on a full disk, and the work does not depend on the line.
        with suppress(OSError):
            print(text, file=sys.stderr, flush=True)
        yield
        return
    display = sys.modules["IPython"].display
    handle = display.display(display.HTML(text), display_id=True)
    try:
        yield
    finally:
        handle.update(display.HTML(""))
