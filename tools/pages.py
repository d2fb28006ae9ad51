"""Runs the Python in the README and the docs, and writes what it shows into them.

    python -m tools.pages

A `text` block straight after a `python` block holds what that prints, and an image straight after
one is the figure that it draws. Blocks marked `py` need something of the reader's, and are not run.
"""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]+)\)\n)?",
    re.DOTALL,
)


def refreshed(page: Path, draws: bool) -> str:
    """The page's text with today's outputs. With `draws`, its images are written too."""
    scope: dict[str, Any] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], scope)
        if example["image"] and draws:
            plt.gcf().savefig(page.parent / example["image"], dpi=110, metadata={"Software": None})
        plt.close("all")
        if example["printed"] is None:
            return example[0]
        start, end = (place - example.start() for place in example.span("printed"))
        return example[0][:start] + printed.getvalue() + example[0][end:]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return _EXAMPLE.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for one in PAGES:
        examples = _EXAMPLE.finditer(one.read_text("utf-8"))
        if any(found["printed"] is not None or found["image"] for found in examples):
            one.write_text(refreshed(one, draws=True), "utf-8")
