"""A progress bar for terminals and notebooks. It leaves nothing behind, and logs get none."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

_NOTEBOOK_REFRESH_SECONDS = 0.5


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def progress_bar(label: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number done so far."""
    if show and _in_notebook():
        display = sys.modules["IPython"].display
        handle = display.display(display.HTML(""), display_id=True)
        drawn = time.monotonic()

        def redraw(done: int) -> None:
            nonlocal drawn
            if time.monotonic() - drawn > _NOTEBOOK_REFRESH_SECONDS:
                drawn = time.monotonic()
                bar = f'<progress value="{done}" max="{total}"></progress>'
                handle.update(display.HTML(f"{label} {bar} {done}/{total}"))

        try:
            yield redraw
        finally:
            handle.update(display.HTML(""))
    elif show and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
    else:
        yield lambda done: None


@contextmanager
def notice(text: str) -> Iterator[None]:
    """A line that explains a wait. A notebook shows it only while the wait lasts."""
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
