"""Values that look like codes, where neither the file nor the user says what they are.

Throughout, `values` are a column's distinct values in rising order, and `counts` their frequencies.
"""

import re
from collections.abc import Mapping

import numpy as np
from scipy.special import bdtrc

from heapbayes.coding.codes import range_key
from heapbayes.coding.wording import states_its_number
from heapbayes.validate.codebook import Code, as_code
from heapbayes.validate.types import Mask

_WHOLE_CODE = re.compile(r"77|88|9[6-9]|([5-8])\1{2,}|99+\d|88+[7-9]")
_DECIMAL_CODE = re.compile(r"77+\.7+|88+\.8+|9\.9+|99+\.9*[5-9]|99+[6-8]\.9+")
_NEGATIVE_CODE = re.compile(r"-([7-9]|77+|88+|9+[6-9])")
_ONE_DIGIT_CODES = (7, 8, 9)
"""These are suspected only where they have a label."""
_LEAST_OPENING = 5.5
"""The leading digits of the lowest code, 555."""
_SINGLE_PRECISION = 1e-7

_NEAR = 0.15
"""As a share of the value. That is far enough to take in the next weekly or decimal heap."""
_TOWER_LEVEL = 1e-4
"""The significance level for a count above its neighbours', strict since a real value may heap."""
_LONE_TOWER_LEVEL = 0.02
"""The level where no value is near. Six records reach it."""
_FAR_RATIO = 1.5
"""A far value is over so many times the last ordinary one."""
_TAIL_RECORDS = 10
_TAIL_SPREADS = 3
"""A long thin tail throws up a far value now and then. So a far value is also past the last
ordinary one by so many times the spread of the last few records."""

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
    """Write a value to seven digits, which undoes single precision's 999.900024 for 999.9."""
    return f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"


def _has_code_form(value: float) -> bool:
    if value % 1 != 0:
        return _DECIMAL_CODE.fullmatch(_digits(value)) is not None
    is_round = value % 10 == 0  # as 990 is, which is likelier a heap
    return not is_round and _WHOLE_CODE.fullmatch(_digits(value)) is not None


def _look_like_codes(values: np.ndarray) -> Mask:
    """Mark the values that have the form of a code, such as 88, 997 or 999.9."""
    # A code has few decimals and opens with 55 or more. That spares most values the test of text.
    has_few_decimals = np.abs(values - values.round(3)) <= _SINGLE_PRECISION * values
    candidates = np.flatnonzero((values > 1) & has_few_decimals)
    opening = values[candidates] / 10 ** np.floor(np.log10(values[candidates]))
    candidates = candidates[opening >= _LEAST_OPENING]
    has_form = np.zeros(len(values), dtype=bool)
    has_form[candidates] = [_has_code_form(value) for value in values[candidates].tolist()]
    return has_form


def _far_limit(values: np.ndarray, counts: np.ndarray) -> float:
    """Give the value past which another lies far from all of these."""
    last = values[-1]
    tail_start = values[np.searchsorted(np.cumsum(counts), counts.sum() - _TAIL_RECORDS)]
    return float(max(_FAR_RATIO * last, last + _TAIL_SPREADS * (last - tail_start)))


def _block_start(values: np.ndarray, counts: np.ndarray) -> int:
    """Find where a block far above the rest begins; past the end if there is none."""
    is_jump = (values[:-1] > 0) & (values[1:] >= _BLOCK_GAP * values[:-1])
    for start in np.flatnonzero(is_jump) + 1:
        block = values[start:]
        rest = values[:start]
        is_minority = counts[start:].sum() < counts[:start].sum()
        gap = block[0] - rest[-1]
        # Where values lie on both sides of zero, a large ratio is no large gap.
        if len(rest) < _LEAST_BELOW_BLOCK or gap < np.ptp(rest) or not is_minority:
            continue
        is_tight = np.ptp(block) < gap / _BLOCK_GAP
        values_needed = _TIGHT_BLOCK_VALUES if is_tight else _WIDE_BLOCK_VALUES
        if len(block) >= values_needed:
            return int(start)
    return len(values)


def _has_flag_digit(block: np.ndarray, highest_answer: float) -> bool:
    """Whether a block is a round number plus values of the answers' size, as 9000 plus kilograms.

    Real giants, such as one city among a state's school districts, seldom have that form.
    """
    power_of_ten = 10 ** np.floor(np.log10(block[0]))
    flag = block[0] // power_of_ten * power_of_ten
    highest_in_block = block[-1] - flag
    highest_allowed = min(power_of_ten, _OTHER_UNIT * highest_answer)
    return bool(highest_answer < power_of_ten and highest_in_block < highest_allowed)


def far_block(values: np.ndarray, counts: np.ndarray) -> dict[Code, int]:
    """Give the range of any block far above the rest, whatever its digits, with its count."""
    is_ordinary = ~_look_like_codes(values)
    ordinary = values[is_ordinary]
    start = _block_start(ordinary, counts[is_ordinary])
    block = ordinary[start:]
    if len(block) == 0:
        return {}
    in_block = (values >= block[0]) & (values <= block[-1])
    return {range_key(block[0], block[-1]): int(counts[in_block].sum())}


def _towers(count: int, highest_neighbour: int) -> bool:
    """Whether a count is over twice its highest neighbour's, and significantly above it."""
    level = _TOWER_LEVEL if highest_neighbour > 0 else _LONE_TOWER_LEVEL
    pvalue = bdtrc(count - 1, count + highest_neighbour, 0.5)
    return bool(count > 2 * highest_neighbour and pvalue < level)


def suspected_codes(
    values: np.ndarray, counts: np.ndarray, *, only_far: bool = False
) -> dict[Code, int]:
    """Find the values that stand apart like codes, with their counts.

    A value stands apart if it has the form of a code and lies far past the other values, or towers
    over all that are near it. A far block with a flag digit has one entry, for its range.
    """
    has_form = _look_like_codes(values)
    if has_form.all():
        return {}
    ordinary = values[~has_form]
    ordinary_counts = counts[~has_form]
    codes: dict[Code, int] = {}

    start = _block_start(ordinary, ordinary_counts)
    if start < len(ordinary) and _has_flag_digit(ordinary[start:], ordinary[start - 1]):
        codes |= far_block(values, counts)
        is_outside_block = (values < ordinary[start]) | (values > ordinary[-1])
        has_form &= is_outside_block
        ordinary = ordinary[:start]
        ordinary_counts = ordinary_counts[:start]

    far_limit = _far_limit(ordinary, ordinary_counts)
    for value, count in zip(values[has_form], counts[has_form].astype(int), strict=True):
        is_near = np.abs(ordinary - value) <= _NEAR * value
        highest_neighbour = int(ordinary_counts[is_near].max(initial=0))
        # A price of 99.99 towers over its neighbours, and is real.
        may_tower = value % 1 == 0 and not only_far
        if value > far_limit or (may_tower and _towers(count, highest_neighbour)):
            codes[as_code(_digits(value))] = int(count)
    return codes


def negative_codes(values: np.ndarray, counts: np.ndarray) -> dict[Code, int]:
    """Give the negative values and their counts, if all have the form of a code, as -99 does."""
    is_negative = values < 0
    if is_negative.all():
        return {}
    negatives = values[is_negative]
    if not all(_NEGATIVE_CODE.fullmatch(_digits(value)) for value in negatives):
        return {}
    pairs = zip(negatives, counts[is_negative], strict=True)
    return {int(value): int(count) for value, count in pairs}


def labelled_apart(values: np.ndarray, labels: Mapping[Code, str]) -> list[Code]:
    """Find the values that have a label, and lie where codes do.

    This needs no knowledge of the label's language. The named end of a scale, such as 7 for "Every
    day", stands alone and next to the other values, and so is not among them.
    """
    named = [
        code
        for code, label in labels.items()
        if not isinstance(code, str) and not states_its_number(code, label)
    ]
    unnamed = values[~np.isin(values, named)]
    if len(unnamed) < 2:
        return []
    lowest = unnamed[0]
    highest = unnamed[-1]
    apart: list[Code] = [code for code in named if code < 0 <= lowest]

    above = np.array(sorted(code for code in named if code > highest), dtype=float)
    if len(above) > 0:
        has_form = _look_like_codes(above) | np.isin(above, _ONE_DIGIT_CODES)
        is_end_of_scale = len(above) == 1 and above[0] <= highest + 1
        if has_form[-1] and not is_end_of_scale:
            apart += [as_code(code) for code in above[has_form]]
    return [code for code in apart if code in values]
