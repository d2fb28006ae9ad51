"""The argument `recode=`, and the words in which codes are reported."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.validate import columns
from heapbayes.validate.codebook import Code, as_code

KEEP = "keep"
"""The meaning of a code that is a real value."""

type Meanings = dict[Code, Any]
"""By code or range of codes: a number, None for no answer, or `KEEP`."""
type Recode = dict[Any, Any]
"""The outcome's `Meanings`, and those of any other column under its name."""

_END = r"-?(?:\d+(?:\.\d+)?(?:e[+-]?\d+)?|inf)"
_RANGE = re.compile(rf"\s*({_END})\s*(?:to|thru|\.\.|[-–:/])\s*({_END})\s*")


def range_key(lowest: float, highest: float) -> str:
    """A range is text, so that model files and saved results can hold it as a key."""
    return f"{as_code(lowest)} to {as_code(highest)}"


def range_of(key: Code) -> tuple[float, float] | None:
    """Both ends are in the range. None if the key is a single code."""
    ends = _RANGE.fullmatch(key) if isinstance(key, str) else None
    return None if ends is None else (float(ends[1]), float(ends[2]))


def _read_key(key: Any) -> Code:
    if isinstance(key, range) and key.step == 1:
        key = (key.start, key.stop - 1)
    if not isinstance(key, tuple | range | pd.Interval):
        return as_code(key)
    if isinstance(key, tuple) and len(key) == 2:
        lowest = -math.inf if key[0] is None else key[0]
        highest = math.inf if key[1] is None else key[1]
        if isinstance(lowest, Real) and isinstance(highest, Real) and lowest <= highest:
            return range_key(float(lowest), float(highest))
    raise SpecificationError(
        f"In recode, {key!r} is no range. Give its lowest and its highest code, as (9000, 9998)."
    )


def _read_meaning(meaning: Any, given: Any) -> Code | None:
    if isinstance(meaning, str) and meaning in ("missing", KEEP):
        return KEEP if meaning == KEEP else None
    if meaning is None or meaning is pd.NA:
        return None
    if isinstance(meaning, Real):
        return None if math.isnan(meaning) else as_code(meaning)
    raise _unreadable(given)


def _unreadable(given: Any) -> SpecificationError:
    return SpecificationError(
        "recode must map each code to a number or to None, as in {88: 0, 77: None}, and a "
        'covariate\'s codes go under its name, as in {"school": {98: None}}. In a model file, '
        f'write "missing" for None. Got {given!r}.'
    )


def read_recode(given: Any) -> Recode:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise _unreadable(given)
    recode: Recode = {}
    for key, meaning in given.items():
        if isinstance(meaning, Mapping):
            recode[str(key)] = {
                _read_key(code): _read_meaning(new, given) for code, new in meaning.items()
            }
        else:
            recode[_read_key(key)] = _read_meaning(meaning, given)
    return recode


def columns_in(recode: Recode) -> list[str]:
    """Those that have codes under their own name."""
    return [name for name, meaning in recode.items() if isinstance(meaning, dict)]


def meanings_for(recode: Recode, name: str | None, is_outcome: bool) -> Meanings:
    named = columns_in(recode)
    meanings = {key: new for key, new in recode.items() if is_outcome and key not in named}
    return meanings | recode[name] if name in named else meanings


def is_settled(code: Code, meanings: Meanings) -> bool:
    """Whether the user has said that a value, or all of a range, is real."""
    lowest, highest = range_of(code) or (code, code)
    for key, new in meanings.items():
        ends = range_of(key)
        if new == code or (new == KEEP and key == code):
            return True
        if new == KEEP and ends and ends[0] <= float(lowest) and float(highest) <= ends[1]:
            return True
    return False


def each_meaning(recode: Recode) -> list[tuple[str, Any]]:
    """Each code in words, such as "98 of school", with its meaning."""
    pairs = [(str(code), new) for code, new in meanings_for(recode, None, True).items()]
    for name in columns_in(recode):
        pairs += [(f"{code} of {name}", new) for code, new in recode[name].items()]
    return pairs


def describe_recode(recode: Recode) -> list[str]:
    """A line for a model's heading, if it has any codes."""
    phrases = []
    for code, new in each_meaning(recode):
        if new is None:
            phrases.append(f"{code} left out")
        else:
            phrases.append(f"{code} kept" if new == KEEP else f"{code} as {new}")
    return [f"Codes: {', '.join(phrases)}"] if phrases else []


def codes_in_words(codes: Mapping[Any, int]) -> str:
    return ", ".join(f"{code} ({columns.plural(n, 'record')})" for code, n in codes.items())


def written(meanings: Mapping[Any, Any], covariate: str | None = None) -> str:
    """The argument as a user would type it."""
    return f"recode={meanings if covariate is None else {covariate: meanings}}"


def remedy_for(codes: Mapping[Any, int], covariate: str | None = None) -> str:
    commonest = max(codes, key=lambda code: codes[code])
    leave_out = f"Look them up in the codebook. {written(dict.fromkeys(codes), covariate)}"
    if range_of(commonest) is None:
        remedy = (
            f"{leave_out} leaves them out, {commonest}: 0 would count that one as none, and "
            f"{commonest}: {commonest} as a real value."
        )
    else:
        remedy = f"{leave_out} leaves them out, and {commonest!r}: {KEEP!r} would fit that range."
    if any(map(range_of, codes)):
        remedy += " A block may hold answers in another unit: convert those in the data."
    return remedy
