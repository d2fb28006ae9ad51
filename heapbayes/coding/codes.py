"""The argument `recode=`, and the words in which codes are reported."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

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
_RANGE = re.compile(rf"\s*(?P<lowest>{_END})\s*(?:to|thru|\.\.|[-–:/])\s*(?P<highest>{_END})\s*")


class CodeRange(NamedTuple):
    """A range of codes, which includes both its ends."""

    lowest: float
    highest: float


def range_key(lowest: float, highest: float) -> str:
    """Write a range as text, so that model files and saved results can hold it as a key."""
    return f"{as_code(lowest)} to {as_code(highest)}"


def range_of(key: Code) -> CodeRange | None:
    """Read a key such as "9000 to 9998"; None if it is a single code."""
    if not isinstance(key, str):
        return None
    match = _RANGE.fullmatch(key)
    if match is None:
        return None
    return CodeRange(float(match["lowest"]), float(match["highest"]))


def _read_key(key: Any) -> Code:
    """Check a code, or a range given as a pair or a Python range. None is an open end."""
    if isinstance(key, range) and key.step == 1:
        key = (key.start, key.stop - 1)
    if not isinstance(key, tuple | range | pd.Interval):
        return as_code(key)
    if isinstance(key, tuple) and len(key) == 2:
        lowest, highest = key
        if lowest is None:
            lowest = -math.inf
        if highest is None:
            highest = math.inf
        if isinstance(lowest, Real) and isinstance(highest, Real) and lowest <= highest:
            return range_key(float(lowest), float(highest))
    raise SpecificationError(
        f"In recode, {key!r} is no range. Give its lowest and its highest code, as (9000, 9998)."
    )


def _read_meaning(meaning: Any, given: Any) -> Code | None:
    """Check what one code stands for. `given` is the whole argument, for the error."""
    if meaning is None or meaning is pd.NA:
        return None
    if isinstance(meaning, str):
        if meaning == KEEP:
            return KEEP
        if meaning == "missing":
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
    """Check the user's `recode=`, and put its keys and meanings in their one standard form."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise _unreadable(given)
    recode: Recode = {}
    for key, meaning in given.items():
        if isinstance(meaning, Mapping):
            recode[str(key)] = {
                _read_key(code): _read_meaning(value, given) for code, value in meaning.items()
            }
        else:
            recode[_read_key(key)] = _read_meaning(meaning, given)
    return recode


def columns_in(recode: Recode) -> list[str]:
    """List the columns that have codes under their own name."""
    return [name for name, meaning in recode.items() if isinstance(meaning, dict)]


def meanings_for(recode: Recode, name: str | None, is_outcome: bool) -> Meanings:
    """Give one column's meanings. An outcome also has those that stand under no name."""
    named_columns = columns_in(recode)
    meanings = {}
    if is_outcome:
        meanings = {key: meaning for key, meaning in recode.items() if key not in named_columns}
    if name in named_columns:
        meanings |= recode[name]
    return meanings


def is_settled(code: Code, meanings: Meanings) -> bool:
    """Whether the user has said that a value, or all of a range, is real."""
    for key, meaning in meanings.items():
        if meaning == code:
            return True
        if meaning == KEEP and (key == code or _covers(key, code)):
            return True
    return False


def _covers(key: Code, code: Code) -> bool:
    """Whether a key is a range that holds this value, or all of this range."""
    outer = range_of(key)
    if outer is None:
        return False
    inner = range_of(code)
    if inner is None:
        inner = CodeRange(float(code), float(code))
    return outer.lowest <= inner.lowest and inner.highest <= outer.highest


def each_meaning(recode: Recode) -> list[tuple[str, Any]]:
    """List each code in words, such as "98 of school", with its meaning."""
    of_outcome = meanings_for(recode, None, is_outcome=True)
    pairs = [(str(code), meaning) for code, meaning in of_outcome.items()]
    for name in columns_in(recode):
        pairs += [(f"{code} of {name}", meaning) for code, meaning in recode[name].items()]
    return pairs


def describe_recode(recode: Recode) -> list[str]:
    """Give a line for a model's heading, if it has any codes."""
    phrases = []
    for code, meaning in each_meaning(recode):
        if meaning is None:
            phrases.append(f"{code} left out")
        elif meaning == KEEP:
            phrases.append(f"{code} kept")
        else:
            phrases.append(f"{code} as {meaning}")
    return [f"Codes: {', '.join(phrases)}"] if phrases else []


def codes_in_words(codes: Mapping[Any, int]) -> str:
    """List codes with their counts, as in "88 (3 records), 99 (1 record)"."""
    return ", ".join(f"{code} ({columns.plural(count, 'record')})" for code, count in codes.items())


def written(meanings: Mapping[Any, Any], covariate: str | None = None) -> str:
    """Write the argument as a user would type it."""
    argument = meanings if covariate is None else {covariate: meanings}
    return f"recode={argument}"


def remedy_for(codes: Mapping[Any, int], covariate: str | None = None) -> str:
    """Say how `recode=` would settle these suspected codes, which come with their counts."""
    commonest = max(codes, key=lambda code: codes[code])
    leave_out = f"Look them up in the codebook. {written(dict.fromkeys(codes), covariate)}"
    if range_of(commonest) is None:
        remedy = (
            f"{leave_out} leaves them out, {commonest}: 0 would count that one as none, and "
            f"{commonest}: {commonest} as a real value."
        )
    else:
        remedy = f"{leave_out} leaves them out, and {commonest!r}: {KEEP!r} would fit that range."
    if any(range_of(code) is not None for code in codes):
        remedy += " A block may hold answers in another unit: convert those in the data."
    return remedy
