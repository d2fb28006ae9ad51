"""A bound on the number of a formula's terms, from its text alone.

The parser multiplies interactions out before anything can count them, so a short formula could
fill the memory.
"""

import re
from collections.abc import Callable

from heapbayes.errors import SpecificationError
from heapbayes.validate import limits

_QUOTED = re.compile(r"`[^`]*`|\"[^\"]*\"|'[^']*'")
_CALL_OR_BRACES = re.compile(r"(?<=[\w.])\([^()]*\)|\{[^{}]*\}")
_ALL_OTHER_COLUMNS = re.compile(r"[~+]\s*\.\s*($|[-+*:])")
_BRACKETED_NUMBER = re.compile(r"\(\s*(\d+)\s*\)")
_INNERMOST_BRACKETS = re.compile(r"\(([^()]*)\)")
_COUNTED = re.compile(r"\s*#(\d+)\s*")
"""What takes the place of a part in brackets: #n stands for n terms."""

_HIGHEST_POWER = 50
_MOST_TERMS = 1e6
"""Both are far past any limit, and keep the arithmetic from overflowing."""
_LEAST_BASE = 1.5
"""The parser's work grows with the power even of a single term."""


def _replace_all(
    pattern: re.Pattern[str], replacement: str | Callable[[re.Match[str]], str], text: str
) -> str:
    """Replace until nothing changes, which takes nested brackets from the inside out."""
    while True:
        shorter = pattern.sub(replacement, text)
        if shorter == text:
            return text
        text = shorter


def _terms_of_power(factor: str) -> float:
    """Bound the terms of a factor such as `age` or `#3^2`."""
    base, *powers = factor.split("^")
    counted = _COUNTED.fullmatch(base)
    n_terms = float(counted.group(1)) if counted else 1.0
    for power in powers:
        exponent = _HIGHEST_POWER
        if power.strip().isdecimal():
            exponent = min(int(power), _HIGHEST_POWER)
        bounded = min(max(n_terms, _LEAST_BASE), _MOST_TERMS)
        n_terms = min(bounded**exponent, _MOST_TERMS)
    return n_terms


def _terms_of_sum(part: str) -> float:
    """Bound the terms of a part that has no brackets."""
    total = 0.0
    for summand in re.split(r"[-+]", part):
        with_carets = summand.replace("**", "^")
        product = 1.0
        for factor in re.split(r"[*:/]", with_carets):
            choices = _terms_of_power(factor)
            if "*" in with_carets:
                choices += 1  # a * b also has the terms that leave a factor out
            product = min(product * choices, _MOST_TERMS)
        total += product
    return total


def _as_count(brackets: re.Match[str]) -> str:
    return f"#{_terms_of_sum(brackets.group(1)):.0f}"


def refuse_unbounded(text: str) -> None:
    """Refuse a formula with a '.' for all other columns, or with far too many interactions."""
    # Only the formula's own operators matter, so names and Python become a plain x.
    outline = _QUOTED.sub("x", text)
    outline = _replace_all(_CALL_OR_BRACES, "x", outline)
    outline = outline.replace("%in%", "/")
    if _ALL_OTHER_COLUMNS.search(outline):
        raise SpecificationError(f"The formula {text!r} has a '.'. List the covariates by name.")

    outline = _replace_all(_BRACKETED_NUMBER, r"\1", outline)
    outline = _replace_all(_INNERMOST_BRACKETS, _as_count, outline)
    _, _, right_side = outline.rpartition("~")
    if _terms_of_sum(right_side) > limits.MAX_PARSED_TERMS:
        raise SpecificationError(
            f"The formula {text[:80]!r} has far too many interactions; the limit is "
            f"{limits.MAX_DESIGN_COLUMNS:,} columns. For a power of one variable, write I(x**2)."
        )
