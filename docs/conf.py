"""The site. Its source is the whole repository, so that links work there too."""

import sys
from pathlib import Path

from sphinx.application import Sphinx

import heapbayes

sys.modules["heapbayes.datasets"] = heapbayes.datasets  # so that it appears under that name

project, release, html_title = "heapbayes", heapbayes.__version__, "heapbayes"
author = copyright = "The heapbayes project"
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
]
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = ["docs/templates"]
root_doc = "README"
templates_path = [str(Path(__file__).parent / "templates")]

html_theme = "sphinx_book_theme"
html_theme_options = {"navbar_persistent": [], "use_download_button": False}
html_static_path, html_css_files = ["static"], ["site.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make test` runs them, and `make notebooks` stores their outputs

default_role, smartquotes = "code", False
autodoc_typehints = "none"
numpydoc_show_class_members = False


def add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README is the front page, and stays free of directives."""
    if name == root_doc:
        source[0] += "\n" + (Path(__file__).parent / "templates" / "contents.md").read_text("utf-8")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
