"""The public interface is what was released, and its reference is up to date."""

from pathlib import Path

import heapbayes as hb
from tools import api

RELEASED = Path(__file__).parent / "fixtures" / "public_names.txt"


def test_the_public_names_are_those_in_all():
    assert [name for name in dir(hb) if not name.startswith("_")] == sorted(hb.__all__)
    bound = {n for n, v in vars(hb).items() if not n.startswith("_") and type(v) is not type(hb)}
    assert bound | {"datasets", "Heaped", "FrailtyHazard"} == set(hb.__all__)


def test_names_and_signatures_are_pinned():
    """A line of the file may be added, or gain a keyword with a default. None may go."""
    assert list(api.signatures()) == RELEASED.read_text("utf-8").splitlines()


def test_the_reference_matches_the_docstrings():
    page = api.page()
    assert page == api.PAGE.read_text("utf-8"), "run make docs"
    assert "`** \n" not in page, "a public member has no docstring"
