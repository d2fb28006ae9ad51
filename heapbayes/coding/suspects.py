"""Values that look like codes, where neither the file nor the user says what they are."""

import re
from collections.abc import Mapping

import numpy as np
from scipy.special import bdtrc

from heapbayes.coding.codes import range_key
from heapbayes.coding.wording import states_its_number
from heapbayes.validate.codebook import Code, as_code

_WHOLE_CODE = re.compile(r"77|88|9[6-9]|([5-8])\1{2,}|99+\d|88+[7-9]")
_DECIMAL_CODE = re.compile(r"77+\.7+|88+\.8+|9\.9+|99+\.9*[5-9]|99+[6-8]\.9+")
_NEGATIVE_CODE = re.compile(r"-([7-9]|77+|88+|9+[6-9])")
_NEAR = 0.15
"""As a share of the value. That is far enough to take in the next weekly or decimal heap."""
_TAIL_RECORDS = 10
"""A long thin tail throws up a far value now and then, so the spread of the last few counts."""
_BLOCK_GAP = 4
"""The factor between a block and the rest. Even a Pareto tail of index 1 seldom jumps so far."""
_TIGHT_BLOCK_VALUES = 3
"""Fewer may be two giants, such as the populations of China and India among countries."""
_WIDE_BLOCK_VALUES = 8
"""That same tail has so many values past such a jump once in 65,000 columns."""
_OTHER_UNIT = 3
"""By so much, answers in another unit may exceed the rest: an inch has 2.54 centimetres."""
_LEAST_BELOW_BLOCK = 10
"""Distinct values. Fewer are the low steps of a scale, such as 0, 1 and 5 before 20."""


def _digits(value: float) -> str:
    """Seven digits undo single precision, in which 999.9 is 999.900024."""
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"


def _has_code_form(value: float) -> bool:
    if value % 1:
        return _DECIMAL_CODE.fullmatch(_digits(value)) is not None
    return value % 10 >= 1 and _WHOLE_CODE.fullmatch(_digits(value)) is not None


def _look_like_codes(values: np.ndarray) -> np.ndarray:
    # A code has few decimals and opens with 55 or more. That spares most values the test of text.
    places = np.flatnonzero((values > 1) & (np.abs(values - values.round(3)) <= 1e-7 * values))
    leading = values[places] / 10 ** np.floor(np.log10(values[places]))
    places = places[leading >= 5.5]
    looks = np.zeros(len(values), dtype=bool)
    looks[places] = [_has_code_form(value) for value in values[places].tolist()]
    return looks


def _far_limit(values: np.ndarray, counts: np.ndarray) -> float:
    """The value past which another lies far from all of these."""
    last = values[-1]
    tail = last - values[np.searchsorted(np.cumsum(counts), counts.sum() - _TAIL_RECORDS)]
    return float(max(1.5 * last, last + 3 * tail))


def _block_start(values: np.ndarray, counts: np.ndarray) -> int:
    """Where a block far above the rest begins; past the end if there is none."""
    jumps = (values[:-1] > 0) & (values[1:] >= _BLOCK_GAP * values[:-1])
    for start in np.flatnonzero(jumps) + 1:
        block = values[start:]
        rest = values[:start]
        is_minority = counts[start:].sum() < counts[:start].sum()
        gap = block[0] - rest[-1]
        # Where values lie on both sides of zero, a large ratio is no large gap.
        if len(rest) < _LEAST_BELOW_BLOCK or gap < np.ptp(rest) or not is_minority:
            continue
        is_tight = np.ptp(block) < gap / _BLOCK_GAP
        if len(block) >= (_TIGHT_BLOCK_VALUES if is_tight else _WIDE_BLOCK_VALUES):
            return int(start)
    return len(values)


def _has_flag_digit(block: np.ndarray, highest_answer: float) -> bool:
    """Whether a block is a round number plus values of the answers' size, as 9000 plus kilograms.

    Real giants, such as one city among a state's school districts, seldom have that form.
    """
    place = 10 ** np.floor(np.log10(block[0]))
    remainder = block[-1] - block[0] // place * place
    return bool(highest_answer < place and remainder < min(place, _OTHER_UNIT * highest_answer))


def far_block(values: np.ndarray, counts: np.ndarray) -> dict[Code, int]:
    """The range of any block far above the rest, whatever its digits, with its count."""
    is_ordinary = ~_look_like_codes(values)
    ordinary = values[is_ordinary]
    block = ordinary[_block_start(ordinary, counts[is_ordinary]) :]
    if not len(block):
        return {}
    in_block = (values >= block[0]) & (values <= block[-1])
    return {range_key(block[0], block[-1]): int(counts[in_block].sum())}


def _towers(count: int, highest_neighbour: int) -> bool:
    """Whether a count is significantly over twice its highest neighbour's."""
    level = 1e-4 if highest_neighbour else 0.02
    pvalue = bdtrc(count - 1, count + highest_neighbour, 0.5)
    return bool(count > 2 * highest_neighbour and pvalue < level)


def suspected_codes(
    values: np.ndarray, counts: np.ndarray, *, only_far: bool = False
) -> dict[Code, int]:
    """Of sorted distinct `values`, those that stand apart like codes, with their counts.

    One stands apart if it has the form of a code and lies far past the other values, or towers
    over all that are near it. A far block with a flag digit has one entry, for its range.
    """
    looks = _look_like_codes(values)
    if looks.all():
        return {}
    ordinary = values[~looks]
    ordinary_counts = counts[~looks]
    codes: dict[Code, int] = {}
    start = _block_start(ordinary, ordinary_counts)
    if start < len(ordinary) and _has_flag_digit(ordinary[start:], ordinary[start - 1]):
        codes |= far_block(values, counts)
        looks &= (values < ordinary[start]) | (values > ordinary[-1])
        ordinary = ordinary[:start]
        ordinary_counts = ordinary_counts[:start]
    limit = _far_limit(ordinary, ordinary_counts)
    for value, count in zip(values[looks], counts[looks].astype(int), strict=True):
        is_near = np.abs(ordinary - value) <= _NEAR * value
        # A price of 99.99 towers over its neighbours, and is real.
        may_tower = value % 1 == 0 and not only_far
        if value > limit or (
            may_tower and _towers(count, int(ordinary_counts[is_near].max(initial=0)))
        ):
            codes[as_code(_digits(value))] = int(count)
    return codes


def negative_codes(values: np.ndarray, counts: np.ndarray) -> dict[Code, int]:
    """The negative values, if all have the form of a code, as -9 and -99 do."""
    is_negative = values < 0
    has_form = (_NEGATIVE_CODE.fullmatch(_digits(value)) for value in values[is_negative])
    if is_negative.all() or not all(has_form):
        return {}
    pairs = zip(values[is_negative], counts[is_negative], strict=True)
    return {int(value): int(count) for value, count in pairs}


def labelled_apart(values: np.ndarray, labels: Mapping[Code, str]) -> list[Code]:
    """Those of sorted distinct `values` that have a label, and lie where codes do.

    This needs no knowledge of the label's language. The named end of a scale, such as 7 for "Every
    day", stands alone and next to the other values, and so is not among them.
    """
    named = [
        code
        for code, label in labels.items()
        if not isinstance(code, str) and not states_its_number(code, label)
    ]
    plain = values[~np.isin(values, named)]
    if len(plain) < 2:
        return []
    apart: list[Code] = [code for code in named if code < 0 <= plain[0]]
    above = np.array(sorted(code for code in named if code > plain[-1]), dtype=float)
    has_form = _look_like_codes(above) | np.isin(above, (7, 8, 9))
    if len(above) and has_form[-1] and (len(above) > 1 or above[0] > plain[-1] + 1):
        apart += map(as_code, above[has_form])
    return [code for code in apart if code in values]
