"""The Python in the README and the docs prints what they show, and their links lead somewhere."""

import re

import pytest

from tools.pages import PAGES, refreshed

NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")


def words_and_numbers(text):
    numbers = [float(one.replace(",", "")) for one in NUMBER.findall(text)]
    return NUMBER.sub("#", text).split(), numbers


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text("utf-8")
    shown, now = words_and_numbers(text), words_and_numbers(refreshed(page, draws=False))
    assert shown[0] == now[0], "run make pages"
    assert shown[1] == pytest.approx(now[1], rel=0.01, abs=0.011), "run make pages"
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        assert (page.parent / link).exists(), link
