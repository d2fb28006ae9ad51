"""Ages at death from a births recode of the Demographic and Health Surveys."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.data import columns
from heapbayes.data.options import choice, known_keywords
from heapbayes.data.readers import Data, as_frame
from heapbayes.errors import DataError, warn

_NEEDED = ("v001", "v005", "v008", "b3", "b5", "b6")
_USED = ("b7", "b19", "v021")
_ADDED = ("age", "died", "weight", "cluster")
# Interviewers record days below one month and months below two years.
_HORIZON = {"days": 30, "months": 24}
_UNITS = {"day": 100, "month": 200, "year": 300}
_LABELS = {
    "died on day of birth": 100,
    "died on the day of birth": 100,
    "inconsistent": 997,
    "don't know": 998,
    "dk": 998,
    "missing": 999,
}


def _codes(column: pd.Series) -> np.ndarray:
    """b6 as numbers, whether it holds codes, labels or both."""
    text = column.astype(str).str.strip().str.casefold().str.replace("’", "'")
    parts = text.str.extract(r"^(day|month|year)s?:?\s*(\d{1,2}|number missing)$")
    spelt = parts[0].map(_UNITS) + pd.to_numeric(parts[1].replace("number missing", "99"))
    codes = pd.to_numeric(text, errors="coerce").fillna(text.map(_LABELS)).fillna(spelt)
    valid = codes.between(100, 399) | codes.isin([997, 998, 999]) | column.isna()
    columns.refuse(
        column,
        ~valid.to_numpy(),
        "not DHS codes for an age at death",
        "Codes are 1xx days, 2xx months, 3xx years, and 997 to 999. Load the file without labels.",
    )
    return codes.fillna(999).to_numpy(float)


def _narrow(data: Data, keep: Sequence[str]) -> pd.DataFrame:
    kept, own = [keep] if isinstance(keep, str) else list(keep), (*_NEEDED, *_USED)
    # In upper case too, since only a file's names are matched loosely.
    frame = as_frame(data, [*map(str.upper, own), *own, *kept])
    columns.select(frame, kept)
    return frame[[name for name in frame.columns if name in kept or str(name).lower() in own]]


@known_keywords
def dhs_births(
    data: Data, *, unit: str = "months", keep: Sequence[str] | None = None
) -> pd.DataFrame:
    """A DHS births recode with the columns `age`, `died`, `weight` and `cluster` added.

    `age` is the age at death in whole "months" or "days". Where `died` is 0 it is the age that
    the child is known to have reached, as `censored="at_least"` reads it. Follow-up ends at 24
    months or 30 days, where the survey turns to a coarser unit, or at the last whole period
    before the interview. "1 year" counts as 12 months, and an unknown age takes the survey's
    imputed `b7`, with a warning. Needs v001, v005, v008, b3, b5 and b6; uses b7, b19 and v021.
    With `keep`, only these and the columns that it names are read, which is much faster.
    """
    choice("unit", unit, list(_HORIZON))
    frame = as_frame(data, _NEEDED, others=True) if keep is None else _narrow(data, keep)
    recode = frame.rename(columns=lambda name: str(name).lower())
    if taken := [name for name in _ADDED if name in frame.columns]:
        raise DataError(f"The data already have a column {taken[0]!r}. Rename it first.")
    columns.select(recode, _NEEDED)
    columns.complete(recode[list(_NEEDED[:-1])], "raise")
    dead = ~columns.binary(
        recode["b5"], "1 or yes for a child who is alive, 0 or no for one who died"
    )
    scale, number = np.divmod(_codes(recode["b6"]), 100)
    known = (scale <= 3) & (number < 97)
    imputed = pd.to_numeric(recode.get("b7", pd.Series(np.nan, recode.index)), errors="coerce")
    months = np.select([scale == 1, scale == 2], [number // 30, number], 12 * number)
    months = np.where(known, months, imputed)

    followed = columns.numbers(recode["v008"]) - columns.numbers(recode["b3"])
    columns.refuse(recode["b3"], followed < 0, "after the interview, v008", "Check both columns.")
    certain = np.maximum(followed - 1, 0)
    if "b19" in recode and recode["b19"].notna().all():
        followed = certain = columns.non_negative(recode["b19"])
    age = months
    if unit == "days":
        age = np.where(known & (scale == 1), number, np.where(months >= 1, 30, np.nan))
        followed = 30 * certain
    # A death in a period that survivors have not completed must be censored as they are.
    limit = np.minimum(followed, _HORIZON[unit])
    age = np.where(dead & (limit > 0), age, np.inf)

    if guessed := int((dead & ~known & np.isfinite(age)).sum()):
        warn(f"{columns.plural(guessed, 'death')} with no stated age took the imputed age in b7.")
    if unknown := int(np.isnan(age).sum()):
        warn(
            f"{columns.plural(unknown, 'death')} have no age in {unit}, so `age` is missing there. "
            'Leaving them out with missing="drop" lowers the mortality a little.'
        )
    psu = "v021" if "v021" in recode and recode["v021"].notna().all() else "v001"
    return frame.assign(
        age=pd.array(np.minimum(age, limit), "Int64"),
        died=(dead & ~(age >= limit)).astype(int),
        weight=columns.non_negative(recode["v005"]) / 1e6,
        cluster=recode[psu].to_numpy(),
    )
