"""Small helpers for sentences."""

from collections.abc import Iterable


def joined(words: Iterable[object]) -> str:
    """The words as a list in a sentence, as in "a, b and c"."""
    *leading, last = map(str, words)
    halves = [", ".join(leading), last]
    return " and ".join(half for half in halves if half)


def figure(value: float) -> str:
    """A number with three significant digits, or all its whole digits if it has more."""
    rounds_to_thousands = abs(value) >= 999.5
    return f"{value:,.0f}" if rounds_to_thousands else f"{value:.3g}"
