"""Ages at death from a births recode of the Demographic and Health Surveys."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.data import columns
from heapbayes.data.options import choice, known_keywords, whole_number
from heapbayes.data.readers import Data, as_frame
from heapbayes.errors import DataError, warn

type Floats = NDArray[np.floating]
type Mask = NDArray[np.bool_]

_NEEDED = ("v001", "v005", "v008", "b3", "b5", "b6")
_USED = ("b7", "b19", "v021")
_STRATA = ("v022", "v023")
ADDED = ("age", "died", "weight", "cluster", "entry", "stratum")
"""The last two come only with a period."""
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


def _narrow(data: Data, keep: Sequence[str], with_strata: bool) -> pd.DataFrame:
    kept = [keep] if isinstance(keep, str) else list(keep)
    own = (*_NEEDED, *_USED, *_STRATA * with_strata)
    # In upper case too, since only a file's names are matched loosely.
    frame = as_frame(data, [*map(str.upper, own), *own, *kept])
    columns.select(frame, kept)
    return frame[[name for name in frame.columns if name in kept or str(name).lower() in own]]


class Births:
    """A births recode. `months` and `days` are ages at death, and `followed` is in months."""

    def __init__(self, data: Data, keep: Sequence[str] | None, with_strata: bool) -> None:
        frame = (
            as_frame(data, _NEEDED, others=True)
            if keep is None
            else _narrow(data, keep, with_strata)
        )
        self.frame, self._recode = frame, frame.rename(columns=lambda name: str(name).lower())
        recode = self._recode
        if taken := [name for name in ADDED[: 4 + 2 * with_strata] if name in frame.columns]:
            raise DataError(f"The data already have a column {taken[0]!r}. Rename it first.")
        columns.select(recode, _NEEDED)
        columns.complete(recode[list(_NEEDED[:-1])], "raise")
        self.dead = ~columns.binary(
            recode["b5"], "1 or yes for a child who is alive, 0 or no for one who died"
        )
        scale, number = np.divmod(_codes(recode["b6"]), 100)
        self.known = (scale <= 3) & (number < 97)
        imputed = pd.to_numeric(recode.get("b7", pd.Series(np.nan, recode.index)), errors="coerce")
        months = np.select([scale == 1, scale == 2], [number // 30, number], 12 * number)
        self.months = np.where(self.known, months, imputed)
        self.in_days = self.known & (scale == 1)
        self.days = np.where(self.in_days, number, np.where(self.months >= 1, 30, np.nan))

        self.followed = columns.numbers(recode["v008"]) - columns.numbers(recode["b3"])
        late = self.followed < 0
        columns.refuse(recode["b3"], late, "after the interview, v008", "Check both columns.")
        self.surely_followed = np.maximum(self.followed - 1, 0)
        if self._has("b19"):
            self.followed = self.surely_followed = columns.non_negative(recode["b19"])

    def _has(self, name: str) -> bool:
        return name in self._recode and bool(self._recode[name].notna().all())

    def entry(self, period: int | None) -> Floats:
        """The age in months at which the period opens for each child."""
        if period is None:
            return np.zeros(len(self.frame))
        return np.maximum(self.followed - whole_number("period", period, 1), 0)

    @cached_property
    def stratum(self) -> np.ndarray:
        for name in filter(self._has, _STRATA):
            return self._recode[name].to_numpy()
        warn(
            "The births have no complete v022 or v023, so they are taken as one stratum, which "
            "makes errors a little large. The survey's report says how its strata were formed."
        )
        return np.ones(len(self.frame), dtype=np.int64)

    def table(self, age: Floats, limit: Floats, entry: Floats | None) -> pd.DataFrame:
        """From ages at death, and the ages at which follow-up closes and opens, in one unit."""
        # A death in a period that survivors have not completed must be censored as they are.
        age = np.where(self.dead & (limit > 0), age, np.inf)
        table = self.frame.assign(
            age=pd.array(np.minimum(age, limit), "Int64"),
            died=(self.dead & ~(age >= limit)).astype(int),
            weight=columns.non_negative(self._recode["v005"]) / 1e6,
            cluster=self._recode["v021" if self._has("v021") else "v001"].to_numpy(),
        )
        if entry is None:
            return table
        return table.assign(entry=entry.astype(np.int64), stratum=self.stratum)[
            self.exposed(age, limit, entry)
        ]

    def exposed(self, age: Floats, limit: Floats, entry: Floats | None) -> Mask:
        if entry is None:
            return np.ones(len(age), dtype=bool)
        return (entry < limit) & ~(self.dead & (age < entry))

    def warn_of_ages(self, age: Floats, limit: Floats, entry: Floats | None, unit: str) -> None:
        counted = self.dead & (limit > 0) & self.exposed(age, limit, entry)
        if guessed := int((counted & ~self.known & np.isfinite(age)).sum()):
            warn(
                f"{columns.plural(guessed, 'death')} with no stated age took the imputed age in b7."
            )
        if unknown := int((counted & np.isnan(age)).sum()):
            warn(
                f"{columns.plural(unknown, 'death')} have no age in {unit}, so `age` is missing "
                'there. Leaving them out with missing="drop" lowers the mortality a little.'
            )


@known_keywords
def dhs_births(
    data: Data,
    *,
    unit: str = "months",
    keep: Sequence[str] | None = None,
    period: int | None = None,
) -> pd.DataFrame:
    """A DHS births recode with the columns `age`, `died`, `weight` and `cluster` added.

    `age` is the age at death in whole "months" or "days". Where `died` is 0 it is the age that
    the child is known to have reached, as `censored="at_least"` reads it. Follow-up ends at 24
    months or 30 days, where the survey turns to a coarser unit, or at the last whole period
    before the interview. "1 year" counts as 12 months, and an unknown age takes the survey's
    imputed `b7`, with a warning. Needs v001, v005, v008, b3, b5 and b6; uses b7, b19 and v021.
    With `keep`, only these and the columns that it names are read, which is much faster.

    `period=60` keeps the children who were at risk in the 60 months before the interview. It adds
    `entry`, the age at which those months began for each, and `stratum`, from v022 or v023.

    Parameters
    ----------
    data : table or path
        A births recode; the zip will do as it is downloaded.
    unit : {"months", "days"}, default "months"
        The unit of `age`.
    keep : sequence of str, optional
        Further columns to read; by default all.
    period : int, optional
        The months before the interview in which exposure counts; by default all.

    Returns
    -------
    pandas.DataFrame
        A row for each birth, ready for `HeapedHazard`.
    """
    horizon = _HORIZON[choice("unit", unit, list(_HORIZON))]
    births = Births(data, keep, period is not None)
    age, followed, entry = births.months, births.followed, births.entry(period)
    if unit == "days":
        age, followed, entry = births.days, 30 * births.surely_followed, 30 * entry
    own = age, np.minimum(followed, horizon), None if period is None else entry
    births.warn_of_ages(*own, unit)
    return births.table(*own)
