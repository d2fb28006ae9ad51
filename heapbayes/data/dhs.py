"""Ages at death from a births recode of the Demographic and Health Surveys."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.io.readers import Data, as_frame
from heapbayes.validate import columns
from heapbayes.validate.options import choice, known_keywords, listed, whole_number

type Floats = NDArray[np.floating]
type Mask = NDArray[np.bool_]

_NEEDED = ("v005", "v008", "b3", "b5")
_AGES = ("b6", "b7")
_CLUSTERS = ("v021", "v001")
_STRATA = ("v022", "v023")
_OPTIONAL = ("v000", "b19")
ADDED = ("age", "died", "weight", "cluster", "entry", "stratum")
"""`entry` comes only with a period, and `stratum` with a period or with named strata."""
_FIRST_CODE = 997
"""Of those that stand for no age."""
_LONGEST_VISIT = 12
"""In months. A team spends days in a cluster, so interviews a year apart are of two surveys."""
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


@dataclass(frozen=True)
class Period:
    """The months in which exposure counts: from `closes` up to `opens` before the interview."""

    closes: int
    opens: int

    @classmethod
    def read(cls, period: Any) -> "Period | None":
        if period is None:
            return None
        ends = listed(period)
        if len(ends) == 1:
            return cls(0, whole_number("period", ends[0], 1))
        months = [whole_number("Each end of period", end) for end in ends]
        if len(months) != 2 or months[0] >= months[1]:
            raise SpecificationError(
                f"period={period!r} is not a stretch of months before the interview. Give a "
                "number, or the nearer end and then the further: (60, 120) is 5 to 9 years before."
            )
        return cls(*months)

    def __str__(self) -> str:
        if self.closes:
            return f"from {self.opens} to {self.closes} months before the interview"
        return f"the {self.opens} months before the interview"


def _read(data: Data, keep: Sequence[str] | None, strata: Sequence[str]) -> pd.DataFrame:
    """The recode's own columns, the named strata, and those in `keep`; by default all."""
    standard = (*_NEEDED, *_AGES, *_CLUSTERS, *_STRATA, *_OPTIONAL)
    if keep is None:
        frame = as_frame(data, [*standard, *strata], others=True)
        columns.select(frame, strata)
        return frame
    named = [*listed(keep), *strata]
    # In upper case too, since only a file's names are matched loosely.
    frame = as_frame(data, [*map(str.upper, standard), *standard, *named])
    columns.select(frame, named)
    return frame[[name for name in frame.columns if name in named or str(name).lower() in standard]]


def _crossed(parts: Sequence[np.ndarray]) -> np.ndarray:
    """A label for each combination of values. A single column keeps its own."""
    if len(parts) == 1:
        return parts[0]
    codes, combinations = pd.factorize(pd.MultiIndex.from_arrays(list(parts)))
    labels = [
        " / ".join(f"{part:.12g}" if isinstance(part, float) else str(part) for part in combination)
        for combination in combinations
    ]
    return np.array(labels, dtype=object)[codes]


class Births:
    """A births recode, or several stacked.

    `months` and `days` are ages at death, and `followed` is the age in months at the interview.
    """

    def __init__(
        self,
        data: Data,
        keep: Sequence[str] | None,
        strata: str | Sequence[str] | None,
        adds: Sequence[str],
    ) -> None:
        """`adds` names the columns, of those in `ADDED`, that `table` is to add."""
        self._strata = [] if strata is None else listed(strata)
        self.frame = _read(data, keep, self._strata)
        for name in adds:
            if name in self.frame.columns and [name] != self._strata:
                raise DataError(f"The data already have a column {name!r}. Rename it first.")
        self._recode = self.frame.rename(columns=lambda name: str(name).lower())
        columns.complete(columns.select(self._recode, _NEEDED), "raise")
        self._read_surveys()
        self._read_deaths()
        self._read_follow_up()
        self.cluster = self._clusters()
        self.stratum = self._read_strata() if "stratum" in adds else None

    def _read_surveys(self) -> None:
        self._survey = np.zeros(len(self.frame), dtype=np.int64)
        self.surveys = [""]
        """The names of the stacked surveys, from v000."""
        if "v000" in self._recode:
            self._survey, names = pd.factorize(self._recode["v000"], use_na_sentinel=False)
            self.surveys = [str(name) for name in names]

    def _read_deaths(self) -> None:
        recode = self._recode
        if not any(name in recode for name in _AGES):
            raise DataError(
                "The data have neither 'b6' nor 'b7', which hold the age at death. Use a births "
                "recode, and keep one of them."
            )
        self.dead = ~columns.binary(
            recode["b5"], "1 or yes for a child who is alive, 0 or no for one who died"
        )
        self.has_stated_ages = "b6" in recode
        blank = pd.Series(np.nan, recode.index)
        scale, number = np.divmod(_codes(recode.get("b6", blank)), 100)
        self.known = (scale <= 3) & (number < 97)
        imputed = pd.to_numeric(recode.get("b7", blank).astype(object), errors="coerce")
        imputed = imputed.to_numpy(float, na_value=np.nan)
        imputed = np.where(imputed < _FIRST_CODE, imputed, np.nan)
        months = np.select([scale == 1, scale == 2], [number // 30, number], 12 * number)
        self.months = np.where(self.known, months, imputed)
        self.in_days = self.known & (scale == 1)
        self.days = np.where(self.in_days, number, np.where(self.months >= 1, 30, np.nan))

    def _read_follow_up(self) -> None:
        recode = self._recode
        self._interview = columns.numbers(recode["v008"])
        self.followed = self._interview - columns.numbers(recode["b3"])
        late = self.followed < 0
        columns.refuse(recode["b3"], late, "after the interview, v008", "Check both columns.")
        self.surely_followed = np.maximum(self.followed - 1, 0)
        has_exact_age = self._is_complete("b19")
        if has_exact_age.any():
            exact_age = columns.non_negative(recode["b19"][has_exact_age])
            self.followed[has_exact_age] = exact_age
            self.surely_followed[has_exact_age] = exact_age

    def _is_complete(self, name: str) -> Mask:
        """By birth, whether its own survey has this column in every row."""
        if name not in self._recode:
            return np.zeros(len(self.frame), dtype=bool)
        blanks = np.bincount(self._survey, self._recode[name].isna().to_numpy())
        return blanks[self._survey] == 0

    def _first_complete(self, names: Sequence[str]) -> tuple[np.ndarray, Mask]:
        """For each survey, the first of these columns that it has in full; and who has none."""
        values = np.ones(len(self.frame), dtype=np.int64)
        is_lacking = np.ones(len(self.frame), dtype=bool)
        for name in names:
            is_taken = is_lacking & self._is_complete(name)
            if is_taken.all():
                values = self._recode[name].to_numpy()
            elif is_taken.any():
                values = np.where(is_taken, self._recode[name].to_numpy(object), values)
            is_lacking &= ~is_taken
        return values, is_lacking

    def _within_surveys(self, *parts: np.ndarray) -> np.ndarray:
        """Each survey numbers its own clusters and strata from one."""
        if len(self.surveys) == 1:
            return _crossed(parts)
        return _crossed([np.array(self.surveys)[self._survey], *parts])

    def _births_of(self, rows: Mask) -> str:
        if len(self.surveys) == 1:
            return "The births"
        names = [self.surveys[number] for number in np.unique(self._survey[rows])]
        return f"The births of {', '.join(names)}"

    def _clusters(self) -> np.ndarray:
        numbers, is_lacking = self._first_complete(_CLUSTERS)
        if is_lacking.any():
            raise DataError(
                f"{self._births_of(is_lacking)} have no complete 'v021' or 'v001', which hold the "
                "cluster. Keep one of them, and fill it in or leave out the rows that lack it."
            )
        cluster = self._within_surveys(numbers)
        dates = pd.Series(self._interview).groupby(cluster)
        is_revisited = dates.max() - dates.min() >= _LONGEST_VISIT
        if is_revisited.any():
            warn(
                f"In {columns.plural(int(is_revisited.sum()), 'cluster')} the interviews (v008) "
                "lie a year or more apart. If surveys are stacked, give each a v000 of its own, "
                "or their clusters and strata are merged and the errors are wrong."
            )
        return cluster

    def _read_strata(self) -> np.ndarray:
        if self._strata:
            named = columns.select(self.frame, self._strata)
            for _, column in named.items():
                remedy = "Every birth needs a stratum: fill them in, or name other strata=."
                columns.refuse(column, column.isna().to_numpy(), "missing", remedy)
            return self._within_surveys(*(column.to_numpy() for _, column in named.items()))
        numbers, is_lacking = self._first_complete(_STRATA)
        if is_lacking.any():
            warn(
                f"{self._births_of(is_lacking)} have no complete v022 or v023, so they are taken "
                "as one stratum, which makes errors a little large. The survey's report says how "
                'its strata were formed: name them, as in strata=["v024", "v025"].'
            )
        return self._within_surveys(numbers)

    def exposure(self, period: Period | None) -> tuple[Floats, Floats]:
        """The ages in months at which the period opens and closes for each child."""
        if period is None:
            return np.zeros(len(self.frame)), self.followed
        entry = np.maximum(self.followed - period.opens, 0)
        return entry, np.maximum(self.followed - period.closes, 0)

    def table(self, age: Floats, limit: Floats, entry: Floats | None) -> pd.DataFrame:
        """From ages at death, and the ages at which follow-up closes and opens, in one unit."""
        # A death in a period that survivors have not completed must be censored as they are.
        age = np.where(self.dead & (limit > 0), age, np.inf)
        table = self.frame.assign(
            age=pd.array(np.minimum(age, limit), "Int64"),
            died=(self.dead & ~(age >= limit)).astype(int),
            weight=columns.non_negative(self._recode["v005"]) / 1e6,
            cluster=self.cluster,
        )
        if entry is not None:
            table = table.assign(entry=entry.astype(np.int64))
        if self.stratum is not None:
            table = table.assign(stratum=self.stratum)
        return table if entry is None else table[self.exposed(age, limit, entry)]

    def exposed(self, age: Floats, limit: Floats, entry: Floats | None) -> Mask:
        if entry is None:
            return np.ones(len(age), dtype=bool)
        return (entry < limit) & ~(self.dead & (age < entry))

    def warn_of_ages(self, age: Floats, limit: Floats, entry: Floats | None, unit: str) -> None:
        counted = self.dead & (limit > 0) & self.exposed(age, limit, entry)
        guessed = int((counted & ~self.known & np.isfinite(age)).sum())
        if guessed and self.has_stated_ages:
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
    period: int | Sequence[int] | None = None,
    strata: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """A DHS births recode with the columns `age`, `died`, `weight` and `cluster` added.

    `age` is the age at death in whole "months" or "days". Where `died` is 0 it is the age that
    the child is known to have reached, as `censored="at_least"` reads it. Follow-up ends at 24
    months or 30 days, where the survey turns to a coarser unit, or at the last whole period
    before the interview. "1 year" counts as 12 months, and an unknown age takes the survey's
    imputed `b7`, with a warning. It needs v005, v008, b3 and b5; v021 or v001; and b6 or b7. It
    uses b19, and keeps the clusters and strata of stacked surveys apart by v000. With `keep`, only
    these and the columns that it names are read, which is much faster.

    `period=60` keeps the children who were at risk in the 60 months before the interview. It adds
    `entry`, the age at which those months began for each, and `stratum`, from v022 or v023.
    `period=(60, 120)` takes the five years before those, and ends follow-up where they end.

    Parameters
    ----------
    data : table or path
        A births recode; the zip will do as it is downloaded.
    unit : {"months", "days"}, default "months"
        The unit of `age`.
    keep : sequence of str, optional
        Further columns to read; by default all.
    period : int or pair of int, optional
        The months before the interview in which exposure counts, or their nearer and further
        ends; by default all.
    strata : str or sequence of str, optional
        The columns whose combinations are the strata, such as ["v024", "v025"], in place of v022
        or v023. They give `stratum` even without a period.

    Returns
    -------
    pandas.DataFrame
        A row for each birth, ready for `HeapedHazard`.
    """
    horizon = _HORIZON[choice("unit", unit, list(_HORIZON))]
    months = Period.read(period)
    adds = ["age", "died", "weight", "cluster"]
    if months is not None:
        adds.append("entry")
    if months is not None or strata is not None:
        adds.append("stratum")
    births = Births(data, keep, strata, adds)
    age = births.months
    opens, closes = births.exposure(months)
    if unit == "days":
        if not births.has_stated_ages:
            raise DataError(
                "The data have no 'b6', and 'b7' gives the age at death in months only. Keep b6, "
                'or use unit="months".'
            )
        age = births.days
        opens = 30 * opens
        closes = 30 * np.minimum(closes, births.surely_followed)
    limit = np.minimum(closes, horizon)
    entry = None if months is None else opens
    births.warn_of_ages(age, limit, entry, unit)
    return births.table(age, limit, entry)
