"""Small helpers for sentences."""

from collections.abc import Iterable


def joined(words: Iterable[object]) -> str:
    """As in "a, b and c"."""
    *first, last = map(str, words)
    return " and ".join(filter(None, [", ".join(first), last]))


def figure(value: float) -> str:
    """Three significant digits, without an exponent for a large number."""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"
