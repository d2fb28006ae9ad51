"""Ages at death from a births recode of the Demographic and Health Surveys.

The recode's columns are:

    v000        the survey                    b3    the month of birth
    v001, v021  the cluster                   b5    whether the child is alive
    v005        the weight, times a million   b6    the age at death, as it was stated
    v008        the month of the interview    b7    the age at death in months, imputed if need be
    v022, v023  the stratum                   b19   the age in completed months at the interview
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.io.readers import Data, as_frame
from heapbayes.validate import columns
from heapbayes.validate.options import choice, known_keywords, listed, whole_number
from heapbayes.validate.types import Floats, Mask

_NEEDED = ("v005", "v008", "b3", "b5")
_AGES = ("b6", "b7")
_CLUSTERS = ("v021", "v001")
_STRATA = ("v022", "v023")
_OPTIONAL = ("v000", "b19")
_STANDARD = (*_NEEDED, *_AGES, *_CLUSTERS, *_STRATA, *_OPTIONAL)
ADDED = ("age", "died", "weight", "cluster", "entry", "stratum")
"""`entry` comes only with a period, and `stratum` with a period or with named strata."""
_WEIGHT_SCALE = 1e6
_LONGEST_VISIT = 12
"""In months. A team spends days in a cluster, so interviews a year apart are of two surveys."""
_DAYS_A_MONTH = 30
# Interviewers record days below one month and months below two years.
_HORIZON = {"days": _DAYS_A_MONTH, "months": 24}

# In b6, the hundreds give the unit, and the last two digits the number of such units.
_DAYS = 1
_MONTHS = 2
_YEARS = 3
_UNIT_CODES = {"day": 100 * _DAYS, "month": 100 * _MONTHS, "year": 100 * _YEARS}
_FIRST_UNKNOWN_NUMBER = 97  # as in 198: some days, but not known how many
_INCONSISTENT = 997
_NOT_KNOWN = 998
_MISSING = 999
_LABELS = {
    "died on day of birth": _UNIT_CODES["day"],
    "died on the day of birth": _UNIT_CODES["day"],
    "inconsistent": _INCONSISTENT,
    "don't know": _NOT_KNOWN,
    "dk": _NOT_KNOWN,
    "missing": _MISSING,
}


def _spelt_codes(text: pd.Series) -> pd.Series:
    """The codes of labels such as "months: 3"; NaN for any other text."""
    parts = text.str.extract(r"^(?P<unit>day|month|year)s?:?\s*(?P<number>\d{1,2}|number missing)$")
    number = pd.to_numeric(parts["number"].replace("number missing", "99"))
    return parts["unit"].map(_UNIT_CODES) + number


def _age_codes(column: pd.Series) -> np.ndarray:
    """Read b6 as numbers, whether it holds codes, labels or both."""
    text = column.astype(str).str.strip().str.casefold().str.replace("’", "'")
    codes = pd.to_numeric(text, errors="coerce")
    codes = codes.fillna(text.map(_LABELS))
    codes = codes.fillna(_spelt_codes(text))
    is_age = codes.between(100 * _DAYS, 100 * _YEARS + 99)
    is_no_age = codes.isin([_INCONSISTENT, _NOT_KNOWN, _MISSING]) | column.isna()
    columns.refuse(
        column,
        ~(is_age | is_no_age).to_numpy(),
        "not DHS codes for an age at death",
        "Codes are 1xx days, 2xx months, 3xx years, and 997 to 999. Load the file without labels.",
    )
    return codes.fillna(_MISSING).to_numpy(float)


def _imputed_months(column: pd.Series) -> Floats:
    """Read b7 as months, with NaN where it gives no age."""
    parsed = pd.to_numeric(column.astype(object), errors="coerce")
    months = parsed.to_numpy(float, na_value=np.nan)
    return np.where(months < _INCONSISTENT, months, np.nan)


@dataclass(frozen=True)
class Period:
    """The months in which exposure counts: from `closes` up to `opens` before the interview."""

    closes: int
    opens: int

    @classmethod
    def read(cls, period: Any) -> "Period | None":
        """Read the argument `period`: a number of months, or the nearer and the further end."""
        if period is None:
            return None
        ends = listed(period)
        if len(ends) == 1:
            return cls(closes=0, opens=whole_number("period", ends[0], 1))
        months = [whole_number("Each end of period", end) for end in ends]
        if len(months) != 2 or months[0] >= months[1]:
            raise SpecificationError(
                f"period={period!r} is not a stretch of months before the interview. Give a "
                "number, or the nearer end and then the further: (60, 120) is 5 to 9 years before."
            )
        return cls(closes=months[0], opens=months[1])

    def __str__(self) -> str:
        if self.closes:
            return f"from {self.opens} to {self.closes} months before the interview"
        return f"the {self.opens} months before the interview"


def _read(data: Data, keep: Sequence[str] | None, strata: Sequence[str]) -> pd.DataFrame:
    """Read the recode's own columns, the named strata, and those in `keep`; by default all."""
    if keep is None:
        frame = as_frame(data, [*_STANDARD, *strata], others=True)
        columns.select(frame, strata)  # refuses those that are absent
        return frame
    named = [*listed(keep), *strata]
    # In upper case too, since only a file's names are matched loosely.
    upper_case = [name.upper() for name in _STANDARD]
    frame = as_frame(data, [*upper_case, *_STANDARD, *named])
    columns.select(frame, named)
    kept = [name for name in frame.columns if name in named or str(name).lower() in _STANDARD]
    return frame[kept]


def _as_label(value: Any) -> str:
    """A value as text, without the ".0" of a whole number that is stored as a float."""
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value)


def _crossed(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Label each row by its combination of values. A single column keeps its own."""
    if len(factors) == 1:
        return factors[0]
    codes, combinations = pd.factorize(pd.MultiIndex.from_arrays(list(factors)))
    labels = [" / ".join(map(_as_label, combination)) for combination in combinations]
    return np.array(labels, dtype=object)[codes]


class Births:
    """A births recode, or several stacked. Each array has an entry for each birth.

    `months` and `days` are ages at death, and `in_days` marks those that were stated in days.
    `followed` is the age in months at the interview, and `surely_followed` the months of it that
    are known to be complete.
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
        self.cluster = self._read_clusters()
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
        meaning = "1 or yes for a child who is alive, 0 or no for one who died"
        self._is_dead = ~columns.binary(recode["b5"], meaning)
        self.has_stated_ages = "b6" in recode

        blank = pd.Series(np.nan, recode.index)
        unit, number = np.divmod(_age_codes(recode.get("b6", blank)), 100)
        self._is_stated = (unit <= _YEARS) & (number < _FIRST_UNKNOWN_NUMBER)
        stated_months = np.select(
            [unit == _DAYS, unit == _MONTHS], [number // _DAYS_A_MONTH, number], default=12 * number
        )
        imputed_months = _imputed_months(recode.get("b7", blank))
        self.months = np.where(self._is_stated, stated_months, imputed_months)

        self.in_days = self._is_stated & (unit == _DAYS)
        # Of an age in months or years, it is only known that the first month was survived.
        least_days = np.where(self.months >= 1, _DAYS_A_MONTH, np.nan)
        self.days = np.where(self.in_days, number, least_days)

    def _read_follow_up(self) -> None:
        recode = self._recode
        self._interview = columns.numbers(recode["v008"])
        self.followed = self._interview - columns.numbers(recode["b3"])
        is_late = self.followed < 0
        columns.refuse(recode["b3"], is_late, "after the interview, v008", "Check both columns.")
        # A difference of calendar months may count one that is not yet complete.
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
        is_blank = self._recode[name].isna().to_numpy()
        blanks_by_survey = np.bincount(self._survey, weights=is_blank)
        return blanks_by_survey[self._survey] == 0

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

    def _within_surveys(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Cross some columns with the survey, since each numbers its clusters and strata anew."""
        if len(self.surveys) == 1:
            return _crossed(factors)
        survey_names = np.array(self.surveys)[self._survey]
        return _crossed([survey_names, *factors])

    def _births_of(self, rows: Mask) -> str:
        """The subject of a message about these rows, naming their surveys if there are several."""
        if len(self.surveys) == 1:
            return "The births"
        names = [self.surveys[number] for number in np.unique(self._survey[rows])]
        return f"The births of {', '.join(names)}"

    def _read_clusters(self) -> np.ndarray:
        numbers, is_lacking = self._first_complete(_CLUSTERS)
        if is_lacking.any():
            raise DataError(
                f"{self._births_of(is_lacking)} have no complete 'v021' or 'v001', which hold the "
                "cluster. Keep one of them, and fill it in or leave out the rows that lack it."
            )
        cluster = self._within_surveys([numbers])
        interviews = pd.Series(self._interview).groupby(cluster)
        is_revisited = interviews.max() - interviews.min() >= _LONGEST_VISIT
        if is_revisited.any():
            warn(
                f"In {columns.plural(int(is_revisited.sum()), 'cluster')} the interviews (v008) "
                "lie a year or more apart. If surveys are stacked, give each a v000 of its own, "
                "or their clusters and strata are merged and the errors are wrong."
            )
        return cluster

    def _read_strata(self) -> np.ndarray:
        if self._strata:
            return self._read_named_strata()
        numbers, is_lacking = self._first_complete(_STRATA)
        if is_lacking.any():
            warn(
                f"{self._births_of(is_lacking)} have no complete v022 or v023, so they are taken "
                "as one stratum, which makes errors a little large. The survey's report says how "
                'its strata were formed: name them, as in strata=["v024", "v025"].'
            )
        return self._within_surveys([numbers])

    def _read_named_strata(self) -> np.ndarray:
        remedy = "Every birth needs a stratum: fill them in, or name other strata=."
        factors = []
        for _, column in columns.select(self.frame, self._strata).items():
            columns.refuse(column, column.isna().to_numpy(), "missing", remedy)
            factors.append(column.to_numpy())
        return self._within_surveys(factors)

    def exposure(self, period: Period | None) -> tuple[Floats, Floats]:
        """The ages in months at which the period opens and closes for each child."""
        if period is None:
            return np.zeros(len(self.frame)), self.followed
        opens = np.maximum(self.followed - period.opens, 0)
        closes = np.maximum(self.followed - period.closes, 0)
        return opens, closes

    def _is_at_risk(self, age: Floats, limit: Floats, entry: Floats | None) -> Mask:
        """Whether each child was alive and followed at some time in the period."""
        if entry is None:
            return np.ones(len(age), dtype=bool)
        died_before = self._is_dead & (age < entry)
        return (entry < limit) & ~died_before

    def table(self, age: Floats, limit: Floats, entry: Floats | None) -> pd.DataFrame:
        """The recode with the added columns, and only the children who were at risk.

        `age` is the age at death, and `limit` and `entry` are the ages at which follow-up closes
        and opens, all in one unit.
        """
        # A death in a period that survivors have not completed must be censored as they are.
        age = np.where(self._is_dead & (limit > 0), age, np.inf)
        is_censored = age >= limit  # a death at an unknown age is not
        table = self.frame.assign(
            age=pd.array(np.minimum(age, limit), "Int64"),
            died=(self._is_dead & ~is_censored).astype(int),
            weight=columns.non_negative(self._recode["v005"]) / _WEIGHT_SCALE,
            cluster=self.cluster,
        )
        if entry is not None:
            table = table.assign(entry=entry.astype(np.int64))
        if self.stratum is not None:
            table = table.assign(stratum=self.stratum)
        if entry is None:
            return table
        return table[self._is_at_risk(age, limit, entry)]

    def warn_of_ages(self, age: Floats, limit: Floats, entry: Floats | None, unit: str) -> None:
        """Warn of the deaths in `table` whose age is imputed or unknown."""
        is_counted = self._is_dead & (limit > 0) & self._is_at_risk(age, limit, entry)
        imputed = int((is_counted & ~self._is_stated & np.isfinite(age)).sum())
        if imputed and self.has_stated_ages:
            warn(
                f"{columns.plural(imputed, 'death')} with no stated age took the imputed age in b7."
            )
        unknown = int((is_counted & np.isnan(age)).sum())
        if unknown:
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
    choice("unit", unit, list(_HORIZON))
    window = Period.read(period)
    adds = ["age", "died", "weight", "cluster"]
    if window is not None:
        adds.append("entry")
    if window is not None or strata is not None:
        adds.append("stratum")
    births = Births(data, keep, strata, adds)

    age = births.months
    opens, closes = births.exposure(window)
    if unit == "days":
        if not births.has_stated_ages:
            raise DataError(
                "The data have no 'b6', and 'b7' gives the age at death in months only. Keep b6, "
                'or use unit="months".'
            )
        age = births.days
        opens = _DAYS_A_MONTH * opens
        closes = _DAYS_A_MONTH * np.minimum(closes, births.surely_followed)
    limit = np.minimum(closes, _HORIZON[unit])
    entry = None if window is None else opens
    births.warn_of_ages(age, limit, entry, unit)
    return births.table(age, limit, entry)
